"""`filter.adaptive`, on simulated robots whose true noise is known."""

import json

import numpy as np
import pytest
from builders import (
    array,
    array_sensor,
    estimator,
    feed,
    fix,
    imu,
    odometry,
    point,
    save_state,
    walk,
)
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

from rspkf_ros import Estimator, load_model
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.errors.noise_learning import LARGEST_SCALE, SMALLEST_SCALE
from rspkf_ros.fusion.state.saved_state import restore_state
from rspkf_ros.share import share_path

DT, NOISE, VARIANCE = 0.1, 0.01, 0.25


def cart(noise=1.0, variance=1.0, **changes):
    """An adaptive filter of a cart, whose figures are wrong by these factors."""
    settings = {
        "states": "x v",
        "initial": {"variance": 1.0},
        "process": {"derivative": {"x": "v"}, "noise": {"v": NOISE * noise}, "max_step": DT},
        "sensors": {"z": array_sensor(["x"], VARIANCE * variance)},
        "filter": {"adaptive": True},
    }
    return estimator(settings, **changes)


def drive(seed, steps=4000):
    """True positions, and noise for them."""
    pushes, noise = np.random.default_rng(seed).standard_normal((2, steps))
    return DT * np.cumsum(1 + np.cumsum((NOISE * DT) ** 0.5 * pushes)), VARIANCE**0.5 * noise


def messages(values, start=0):
    return [("z", array(1 + DT * k, np.atleast_1d(v))) for k, v in enumerate(values, start)]


def errors_and_variances(filter_, true, measured):
    estimates = feed(filter_, messages(measured))
    means = np.array([estimate.mean[0] for estimate in estimates])
    return means - true, np.array([estimate.covariance[0, 0] for estimate in estimates])


@pytest.mark.parametrize("noise", [1, 0.01, 100])
@pytest.mark.parametrize("variance", [1, 0.01, 100])
def test_wrong_figures_are_learnt_and_the_error_nears_the_riccati_optimum(noise, variance):
    step, sees = np.array([[1, DT], [0, 1]]), np.array([[1.0], [0]])
    prior = solve_discrete_are(step.T, sees, np.diag([0, NOISE * DT]), [[VARIANCE]])[0, 0]
    best = prior * VARIANCE / (prior + VARIANCE)
    (true, errors), filter_ = drive(round(noise + 7 * variance)), cart(noise, variance)
    errors, variances = errors_and_variances(filter_, true, true + errors)
    process, sensors = filter_.learnt()
    assert 1 / 3 < process["v"] * noise < 3 and 0.7 < sensors["z"]["c0"] * variance < 1.5
    assert np.sqrt(np.mean(errors[1000:] ** 2) / best) < 1.15
    assert 0.6 < np.mean(errors[1000:] ** 2 / variances[1000:]) < 1.5


@pytest.mark.parametrize("seed", range(6))
def test_a_start_that_was_too_sure_is_not_blamed_on_the_sensor(seed):
    true, noise = drive(seed, 500)
    wrong, right = (
        np.std(errors_and_variances(filter_, true, true + noise)[0])
        for filter_ in (cart(0.01, 0.01), cart(filter__adaptive=False))
    )
    assert wrong < 1.5 * right


@pytest.mark.parametrize("seed", range(3))
def test_right_figures_lose_under_five_percent(seed):
    true, noise = drive(seed, 3000)
    adaptive, fixed = (
        np.std(errors_and_variances(cart(filter__adaptive=on), true, true + noise)[0])
        for on in (True, False)
    )
    assert adaptive < 1.05 * fixed


def test_of_two_sensors_the_one_that_degrades_is_blamed():
    (true, first), second = drive(0), drive(1)[1]
    second[2000:] *= 10
    filter_ = cart(sensors__z=array_sensor(["x", "x"], VARIANCE))
    feed(filter_, messages(np.column_stack([true + first, true + second])))
    learnt = filter_.learnt()[1]["z"]
    assert 0.7 < learnt["c0"] < 1.5 and 60 < learnt["c1"] < 160


def test_a_sudden_push_raises_the_tolerance_and_not_the_sensor_variance():
    true, noise = drive(2, 1100)
    true[1000:] += 5 * DT * np.arange(100)
    adaptive, fixed = cart(), cart(filter__adaptive=False)
    estimates = [feed(filter_, messages(true + noise)) for filter_ in (adaptive, fixed)]
    worst = [np.abs([e.mean[0] for e in run] - true)[1000:].max() for run in estimates]
    raised = np.array([estimate.theta > 0 for estimate in estimates[0]])
    assert raised[:1000].mean() < 0.05 and raised[1002:1008].any()
    assert worst[0] < 0.85 * worst[1] and adaptive.learnt()[1]["z"]["c0"] < 2


def test_outliers_teach_little():
    true, noise = drive(3)
    noise[100::100] = 1000
    filter_ = cart(sensors__z__gate=0.999)
    feed(filter_, messages(true + noise))
    process, sensors = filter_.learnt()
    assert 1 / 3 < process["v"] < 3 and 0.7 < sensors["z"]["c0"] < 1.5


@pytest.mark.parametrize("correlation", [0.9, 0.998])
def test_a_smooth_error_is_not_taken_for_accuracy(correlation):
    true, noise = drive(4)
    smooth = lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise)
    filter_ = cart()
    feed(filter_, messages(true + smooth))
    assert filter_.learnt()[1]["z"]["c0"] > 0.5


@pytest.mark.parametrize(
    "correlation, white, variance",
    [(0.9, 0, VARIANCE), (0.998, 0, VARIANCE), (0.998, 0.3, "stated")],
)
def test_slow_errors_leave_it_as_honest_as_a_fixed_filter(correlation, white, variance):
    """Under white noise they look like a variance that is too large, but for who states it."""
    (true, noise), other = drive(4), drive(5)[1]
    slow = lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise)
    measured = np.column_stack([true + slow + white * other, np.full(len(true), VARIANCE)])
    sensor = array_sensor(["x"], variance) | {"read": {"stated": "position[1]"}}
    nees = []
    for on in (True, False):
        filter_ = cart(sensors__z=sensor, filter__adaptive=on)
        errors, variances = errors_and_variances(filter_, true, measured)
        assert np.std(errors) < 1
        nees.append(np.mean(errors**2 / variances))
    assert 0.3 < nees[0] < 1.1 * nees[1]


def test_a_long_stop_does_not_teach_that_motion_is_gentle():
    filter_ = cart()
    feed(filter_, messages(drive(5, 10_000)[1]))
    assert filter_.learnt()[0]["v"] > 0.1


def test_a_parked_preset_learns_nothing_of_its_motion():
    sensors = {
        "wheels": {"kind": "odometry", "topic": "odom"},
        "gnss": {"kind": "fix", "topic": "fix"},
    }
    filter_ = estimator({"preset": "planar", "sensors": sensors, "filter": {"adaptive": True}})
    places = 0.01 * np.random.default_rng(12).standard_normal((1000, 2))
    for k, place in enumerate(places):
        feed(
            filter_, [("odom", odometry(1 + k / 10)), ("fix", fix(1 + k / 10, *place, variance=1))]
        )
    process, sensors = filter_.learnt()
    learnt = [*process.values(), *sensors["wheels"].values()]
    assert len(learnt) >= 3 and np.allclose(learnt, 1, rtol=0.3)


def test_dead_reckoning_keeps_the_noise_of_its_pose():
    """Smooth wheels say nothing of slip, nor of their own slow errors."""
    slip = 0.5
    filter_ = cart(process__noise={"x": slip, "v": NOISE}, sensors__z=array_sensor(["v"], VARIANCE))
    speeds = 1 + 0.01 * np.random.default_rng(6).standard_normal(3000)
    variance = feed(filter_, messages(speeds))[-1].covariance[0, 0]
    process, sensors = filter_.learnt()
    assert "x" not in process and sensors["z"]["c0"] >= 1
    assert variance > (slip + 0.9 * VARIANCE * DT) * DT * len(speeds)


def test_a_long_cruise_does_not_make_the_filter_miss_the_next_turn():
    model, times = load_model(share_path("config/planar.yaml")), 1 + np.arange(1300) / 20
    speeds, turns = 0.003 * np.random.default_rng(11).standard_normal((2, len(times)))
    turns[1200:] += 1.5
    drive_ = [
        message
        for t, speed, turn in zip(times, 1 + speeds, turns, strict=True)
        for message in (("odom", odometry(t, speed, turn)), ("imu", imu(t, (0, 0, turn))))
    ]
    adaptive, fixed = (
        feed(Estimator(model.changed({"filter.adaptive": on})), drive_) for on in (True, False)
    )
    assert {estimate.status for estimate in adaptive} == {"used"}
    assert adaptive[-1].mean[:3] == pytest.approx(fixed[-1].mean[:3], abs=0.02)


def test_a_constraint_keeps_its_variance():
    channel = {"value": 0, "model": "v - 1", "variance": 100.0}
    filter_ = cart(sensors__z__channels__steady=channel)
    true, noise = drive(7, 1000)
    feed(filter_, messages(true + noise))
    assert list(filter_.learnt()[1]["z"]) == ["c0"]
    assert filter_.runtime.sensors[0].learning.scales[1] == 1


@pytest.mark.parametrize("size, decades", [(1e-6, 1), (1e9, 2)])
def test_scales_are_bounded(size, decades):
    filter_ = estimator(walk(), filter__adaptive=True)
    values = size * np.random.default_rng(8).standard_normal(5000)
    estimates = feed(filter_, [("z", point(1 + DT * k, x)) for k, x in enumerate(values)])
    process, sensors = filter_.learnt()
    assert all(SMALLEST_SCALE <= x <= LARGEST_SCALE for x in (process["x"], sensors["z"]["x"]))
    assert max(abs(np.log10([process["x"], sensors["z"]["x"]]))) > decades
    assert {estimate.status for estimate in estimates} == {"used"}


def test_late_messages_give_the_same_belief_to_the_last_bit():
    ordered = messages(sum(drive(9, 600)))
    arrival = np.argsort(
        np.arange(600) + np.random.default_rng(9).uniform(0, 5, 600) * (np.arange(600) > 9)
    )
    on_time, late = cart(0.01, 100), cart(0.01, 100)
    feed(on_time, ordered)
    feed(late, [ordered[k] for k in arrival])
    assert late.health.sources[0].rewinds > 100
    assert late.runtime.belief.tobytes() == on_time.runtime.belief.tobytes()


@pytest.fixture
def taught():
    filter_ = cart(0.01, 100)
    feed(filter_, messages(sum(drive(10, 1000))))
    return filter_


def test_scales_are_saved_with_the_state_and_cleared_by_a_reset(taught, tmp_path):
    save_state(taught, path := tmp_path / "state.json")
    restore_state(restored := cart(0.01, 100), path, "/rspkf")
    assert restored.learnt() == taught.learnt() != cart().learnt()
    restore_state(plain := cart(filter__adaptive=False), path, "/rspkf")
    assert plain.learnt() == ({}, {})
    save_state(plain, path)
    restore_state(restored, path, "/rspkf")
    taught.reset()
    assert restored.learnt() == taught.learnt() == ({"v": 1}, {"z": {"c0": 1}})


@pytest.mark.parametrize("damage", [{"v": -1}, {"v": "1"}, {"v": float("nan")}, [1], None])
def test_damaged_scales_are_refused_and_nothing_is_lost(taught, tmp_path, damage):
    save_state(taught, path := tmp_path / "state.json")
    saved, before = json.loads(path.read_text()), taught.runtime.belief.copy()
    saved["learnt"]["noise_scale"] = damage
    path.write_text(json.dumps(saved))
    with pytest.raises(RspkfError, match="damaged"):
        restore_state(taught, path, "/rspkf")
    assert taught.runtime.belief.tobytes() == before.tobytes()


def test_the_reports_show_what_was_learnt(taught):
    whole, sensor = taught.health.report(0)
    assert whole.values["noise_scale.v"] == taught.learnt()[0]["v"] > 10
    assert sensor.values["variance_scale.c0"] < 0.02 and sensor.values["added_tolerance"] >= 0
