"""Parking as a conclusion from all credible sensors."""

import numpy as np
import pytest
from builders import estimator, feed, imu, odometry, pose, stamp

from rspkf_ros.health.levels import ERROR, OK

KINDS = {"odom": "odometry", "camera": "odometry", "imu": "imu", "pose": "pose"}


def robot(names, preset="planar"):
    sensors = {name: {"kind": KINDS[name], "topic": name} for name in names.split()}
    return estimator({"preset": preset, "sensors": sensors})


def drive(filter_, start, end, speed=0.0, turn=0.0, gyro=None, **others):
    """At 20 Hz. `others` gives more topics, each as a function of the time."""
    messages, random = [], np.random.default_rng(0)
    for t in np.arange(start, end, 0.05):
        messages.append(("odom", odometry(t, speed + 1e-4 * random.normal() * (speed != 0), turn)))
        if gyro is not None:
            messages.append(("imu", imu(t, (0, 0, random.normal(gyro, 3e-3)))))
        messages += [(topic, make(t)) for topic, make in others.items()]
    return feed(filter_, messages)[-1]


def test_a_stop_parks_the_robot_and_one_zero_does_not():
    filter_ = robot("odom")
    drive(filter_, 1, 2, speed=0.3)
    drive(filter_, 2, 2.01)
    assert not filter_.parked
    drive(filter_, 2.05, 2.5)
    assert filter_.parked
    drive(filter_, 2.5, 2.51, speed=0.05)
    assert not filter_.parked


@pytest.mark.parametrize("variance", [9999, 0.5])
def test_a_sensor_at_zero_does_not_park_a_robot_whose_wheels_turn(variance):
    filter_ = robot("odom camera")
    got = drive(filter_, 1, 2.01, 1.0, camera=lambda t: odometry(t, variance=variance))
    assert (filter_.parked, got.state["x"]) == (False, pytest.approx(1, abs=0.05))


def test_a_sensor_that_has_lost_track_does_not_unpark_it():
    filter_ = robot("odom camera")
    drive(filter_, 1, 2, camera=lambda t: odometry(t, np.sin(9 * t), variance=9999))
    assert filter_.parked


@pytest.mark.parametrize(
    ("topic", "message"),
    [
        ("odom", odometry(2, 900.0, 900.0)),
        ("imu", imu(2, (0, 0, 90.0))),
        ("odom", odometry(2, np.nan)),
    ],
)
def test_a_refused_message_leaves_it_parked(topic, message):
    filter_ = robot("odom imu")
    drive(filter_, 1, 2, gyro=0.0)
    assert filter_.process(topic, message)[0].status in ("gated", "invalid")
    assert filter_.parked


def test_a_vote_lapses_with_its_sensor():
    filter_ = robot("odom imu")
    drive(filter_, 1, 2, gyro=0.0)
    feed(filter_, [("imu", imu(t)) for t in np.arange(2, 3.2, 0.05)])
    assert not filter_.parked


@pytest.mark.parametrize("preset", ["planar", "inertial"])
@pytest.mark.parametrize("bias", [-0.2, 0.06, 0.2])
def test_any_bias_up_to_a_fifth_of_a_radian_is_learnt(preset, bias):
    got = drive(robot("odom imu", preset), 1, 11, gyro=bias)
    assert got.state["imu_bias_vyaw"] == pytest.approx(bias, abs=2e-3)
    assert abs(got.state.get("yaw", got.state.get("attitude_z"))) < 0.02


def test_a_bias_that_changed_on_the_way_is_learnt_at_the_next_stop():
    filter_ = robot("odom imu")
    drive(filter_, 1, 5, gyro=0.0)
    drive(filter_, 5, 6, 0.2, 0.2, gyro=0.2)
    got = drive(filter_, 6, 14, gyro=0.1)
    assert got.state["imu_bias_vyaw"] == pytest.approx(0.1, abs=3e-3)
    assert filter_.parked


@pytest.mark.parametrize("rate", [0.1, 0.6])
def test_a_turn_on_the_spot_is_no_bias_if_the_wheels_never_tell_turns(rate):
    filter_ = robot("odom imu")
    drive(filter_, 1, 5, gyro=0.0)
    drive(filter_, 5, 6, 0.2, gyro=0.0)
    got = drive(filter_, 6, 11, gyro=rate)
    assert got.state["yaw"] == pytest.approx(5 * rate, rel=0.05)


@pytest.mark.parametrize(("step", "turn"), [(0.8, 0), (2.0, 0), (50.0, 0), (0, 0.8)])
def test_parked_it_follows_an_absolute_sensor(step, turn):
    filter_ = robot("odom pose")

    def at(x, yaw):
        return lambda t: {"header": stamp(t), "pose": pose((x, 0, 0), (0, 0, yaw), 0.04)}

    drive(filter_, 1, 11, pose=at(0, 0))
    got = drive(filter_, 11, 13.5, pose=at(step, turn))
    assert (got.state["x"], got.state["yaw"]) == pytest.approx((step, turn), abs=0.1)


def test_a_pose_source_may_be_silent_while_the_robot_stands():
    filter_ = robot("odom pose")
    filter_.health.report(0.0)
    drive(filter_, 1, 2, pose=lambda t: {"header": stamp(t), "pose": pose()})
    filter_.health.report(1.0)
    drive(filter_, 2, 10)
    assert filter_.health.report(9.0)[2].level == OK
    drive(filter_, 10, 13, speed=0.5)
    assert filter_.health.report(12.0)[2].level == ERROR
