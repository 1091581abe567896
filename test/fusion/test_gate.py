"""The soft gate, recovery within bounds, and runaways."""

import numpy as np
import pytest
from builders import array, array_sensor, estimator, feed, odometry, point, walk
from drive_cases import Case
from oracle import gamma

from rspkf_ros.share import share_path


@pytest.mark.parametrize(
    ("value", "status", "noise"), [(5, "used", 1), (12, "used", 72 / 16), (29, "gated", np.inf)]
)
def test_a_surprise_is_weighed_down_and_the_absurd_refused(value, status, noise):
    (got,) = estimator(walk(), sensors__z__gate="soft").process("z", point(1, value))
    assert (got.status, got.mean[0]) == (status, pytest.approx(value / (1 + noise)))
    assert got.nis == pytest.approx(value**2 / 2)


def test_a_gate_that_the_user_wrote_still_refuses():
    filter_ = estimator(share_path("config/planar.yaml"), sensors__wheels__gate=0.999)
    speeds = [1.0, 1.0, 2.5, 1.0]
    estimates = feed(
        filter_, [("odom", odometry(1 + k / 20, v, v - 1)) for k, v in enumerate(speeds)]
    )
    assert [estimate.status for estimate in estimates] == ["used", "used", "gated", "used"]


@pytest.mark.parametrize("speed", [3.0, 10.0])
def test_a_glitch_of_a_fast_sensor_costs_little_and_a_true_step_is_followed(speed):
    def last(speeds):
        messages = [("odom", odometry(1 + k / 10, v)) for k, v in enumerate(speeds)]
        return feed(estimator(share_path("config/planar.yaml")), messages)[-1].state

    assert last([speed] * 5 + [0.0] + [speed] * 5)["x"] == pytest.approx(speed, abs=0.06)
    assert last([speed] * 5 + [speed - 2] * 3)["vx"] == pytest.approx(speed - 2, abs=0.02)


def test_recovery_does_not_widen_a_state_that_h_hardly_sees():
    sensor = array_sensor(["hypot(x, y)"], 1e-2, gate=0.999)
    settings = {"states": "x y", "initial": {"mean": [1e-3, 0], "variance": 100.0}}
    filter_ = estimator(settings | {"sensors": {"z": sensor}}, filter__rule="unscented")
    estimates = feed(filter_, [("z", array(1 + k / 5, [300.0])) for k in range(100)])
    assert max(estimate.covariance.max() for estimate in estimates) < 1e6


@pytest.mark.parametrize("weighting", ["measured", "identity"])
def test_a_runaway_is_reported_under_every_weighting(weighting):
    settings = walk(states="x y", initial={"variance": 1.0}, process={"derivative": {"y": "y"}})
    filter_ = estimator(settings, filter={"weighting": weighting, "tolerance": 1e-3})
    feed(filter_, [("z", point(1 + k / 4, 0.0)) for k in range(60)])
    assert "'y' is running away" in filter_.health.errors["runaways"]


def test_the_tolerance_inflates_only_what_is_not_spared():
    def covariance(tolerance):
        sensor = array_sensor(["a + 3*b"], spare={"states": "b"})
        settings = {"states": "a b", "initial": {"variance": 1.0}, "sensors": {"z": sensor}}
        return estimator(settings, filter__tolerance=tolerance).process("z", array(1, [1.0]))[0]

    plain, robust, weight = covariance(0).covariance, covariance(0.05), np.outer([1, 3], [1, 3])
    assert gamma(plain @ weight, robust.theta) == pytest.approx(0.05, rel=1e-5)
    wanted = plain.copy()
    wanted[0, 0] = np.linalg.inv(np.linalg.inv(plain) - robust.theta * weight)[0, 0]
    assert wanted[0, 0] > plain[0, 0] + 1e-4 and plain[1, 1] == 1
    np.testing.assert_allclose(robust.covariance, wanted, rtol=1e-9)


def test_a_state_that_is_spared_twice_is_spared_once():
    sensor = array_sensor(["rotvec(q)[0]"], spare={"states": "q q_x q_y q_z"})
    settings = {"states": "q", "rotations": "q", "initial": {"variance": 0.1}}
    filter_ = estimator(settings | {"sensors": {"z": sensor}})
    assert filter_.model.sources[0].spared == (0, 1, 2)
    assert not filter_.process("z", array(1, [0.3]))[0].mean.any()


def test_a_step_that_the_filter_follows_by_degrees_is_not_silent():
    case = Case("imu gnss", "inertial", 3, heading=1.0)
    result = case.change("gnss", "latitude", lambda degrees: degrees + 8 / 111_200, 12).run()
    assert "gnss" in result.warnings[0] or "A step in the readings" in result.warnings[0]
