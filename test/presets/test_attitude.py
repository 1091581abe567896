"""`preset: attitude`, on simulated motions whose true orientation is known."""

import numpy as np
import pytest
from builders import estimator, feed, imu
from scipy.spatial.transform import Rotation

from benchmarks.imu_motions import BIAS, bag_errors, degrees_rms, errors, settings, simulate
from benchmarks.recordings import DATA
from rspkf_ros import load_model
from rspkf_ros.errors import RspkfError


def bias_of(filter_):
    return [filter_.estimate.state[f"imu_bias_{name}"] for name in ("vroll", "vpitch", "vyaw")]


@pytest.mark.parametrize(
    ("motion", "rate", "whole", "tilt"),
    [
        ("still", 25, 0.5, 0.2),
        ("tumble", 200, 1.0, 0.6),
        ("shake", 50, 1.5, 0.5),
        ("magnet", 100, 1.5, 0.3),
    ],
)
def test_the_error_is_small_and_within_the_covariance(motion, rate, whole, tilt):
    missed, variances = errors(simulate(motion, seed=rate, rate=rate, seconds=50))
    assert degrees_rms(missed) < whole and degrees_rms(missed[:, :2]) < tilt
    assert np.mean(missed**2 / variances) < 2


def test_a_gyros_scale_is_learnt_and_an_accelerometers_bias_is_allowed_for():
    trial, scales = simulate("tumble", seed=3), np.array([0.008, -0.008, 0.005])
    trial = trial._replace(gyro=trial.gyro * (1 + scales))
    filter_, plain = (estimator(settings(), filter__calibrate=on) for on in (True, False))
    assert degrees_rms(errors(trial, filter_)[0]) < 0.7 * degrees_rms(errors(trial, plain)[0])
    learnt = [term.mean for term in filter_.terms() if "scale" in term.name]
    assert learnt == pytest.approx(scales, abs=0.003)
    still = simulate("still", seconds=20)
    missed, variances = errors(still._replace(force=still.force + [0.1, -0.1, 0]))
    assert 0.5 < np.mean((missed**2 / variances)[:, :2]) < 2


def test_a_car_tilts_it_far_less_than_its_accelerometer():
    missed, _ = errors(simulate("car", seed=1, rate=50))
    assert np.abs(missed[:, :2]).max() < 0.4 * np.arctan(3 / 9.81)


def test_a_turn_that_the_gyro_missed_is_made_good():
    missed, _ = errors(simulate("clipped gyro", seed=2, seconds=40))
    assert np.degrees(np.abs(missed[1500:1600, :2]).max()) > 15
    assert degrees_rms(missed[2500:, :2]) < 1.5


@pytest.mark.parametrize(
    ("motion", "rate", "start", "seed"), [("still", 50, 15, 15), ("magnet", 25, 20, 36)]
)
def test_a_passing_magnet_is_no_mistake_in_the_file(motion, rate, start, seed):
    trial, filter_ = simulate(motion, seed, rate, seconds=60), estimator(settings())
    passing = slice(start * rate + 1, (start + 3) * rate)
    trial.field[passing] += 2e-5 * np.random.default_rng(seed).standard_normal(3)
    assert np.abs(errors(trial, filter_)[0][:, 2]).max() < 0.3
    assert max(filter_.faults().mistakes.values()) < 0.01


def test_without_a_compass_the_bias_is_learnt_at_rest_and_the_heading_holds():
    filter_ = estimator(settings(compass=False))
    trial = simulate("still", seed=3, seconds=40)
    missed, variances = errors(trial, filter_)
    assert bias_of(filter_) == pytest.approx(BIAS, abs=2e-4)
    assert abs(missed[-1, 2] - missed[0, 2]) < min(0.01, 3 * variances[-1, 2] ** 0.5)


def test_the_bias_is_learnt_with_no_rest_at_all():
    whole, filter_ = simulate("tumble", seed=4, seconds=70), estimator(settings())
    gyro, force, field = (part[700:] for part in whole[1:4])
    moving = whole._replace(gyro=gyro, force=force, field=field, truth=whole.truth[200:])
    missed, _ = errors(moving._replace(scored=np.arange(len(gyro))), filter_)
    assert bias_of(filter_) == pytest.approx(BIAS, abs=3e-3)
    assert degrees_rms(missed[-1000:]) < 2


def test_a_mount_and_a_declination_are_allowed_for():
    trial, angles = simulate("shake", seed=5, seconds=15), [np.pi, 0.3, 1.0]
    back = Rotation.from_euler("xyz", angles).inv()
    turned = trial._replace(
        **{n: back.apply(getattr(trial, n)) for n in ("gyro", "force", "field")}
    )
    mounts = {f"sensors__{name}__mount": [0, 0, 0, *angles] for name in ("imu", "compass")}
    missed, _ = errors(turned, estimator(settings(), **mounts, sensors__compass__declination=0.2))
    assert degrees_rms(missed + [0, 0, 0.2]) < 1


@pytest.mark.parametrize("angles", [(np.pi, 0, 0), (0, np.pi / 2, 0), (-2, 1, 0)])
def test_it_starts_any_way_up(angles):
    force = Rotation.from_euler("xyz", angles).inv().apply([0, 0, 9.80665])
    filter_ = estimator(settings(compass=False))
    feed(filter_, [("imu", imu(1 + k / 100, force=force)) for k in range(20)])
    up = Rotation.from_quat(filter_.outputs()[3:7]).apply(force)
    assert up == pytest.approx([0, 0, 9.80665], abs=0.01)


def test_a_silent_imu_widens_the_covariance():
    filter_ = estimator(settings(compass=False))
    times = [*(1 + np.arange(300) / 100), 6.0]
    before, after = feed(filter_, [("imu", imu(t)) for t in times])[-2:]
    assert before.covariance[0, 0] < 1e-3 and after.covariance.diagonal()[:3].min() > 0.1


@pytest.mark.parametrize(
    ("sensors", "said"),
    [
        ({"compass": {"kind": "magnetic_field", "topic": "mag"}}, "needs an IMU"),
        ({"imu": {"kind": "imu", "topic": "imu", "gravity": False}}, "raw topic"),
        (settings()["sensors"] | {"gnss": {"kind": "fix", "topic": "fix"}}, "preset: inertial"),
    ],
)
def test_what_it_cannot_use_is_refused(sensors, said):
    with pytest.raises(RspkfError, match=said):
        load_model({"preset": "attitude", "sensors": sensors})


@pytest.mark.skipif(not (DATA / "broad").is_dir(), reason="no recordings; set RSPKF_DATA")
def test_a_first_file_follows_a_real_imu_through_fast_turns():
    model = load_model(DATA.parent / "examples" / "first" / "broad.yaml")
    assert degrees_rms(bag_errors(model, DATA / "broad")) < 2.0
