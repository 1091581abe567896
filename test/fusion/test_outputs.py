"""The published messages, decoded by rosbags and held against closed forms."""

import numpy as np
import pytest
from builders import EPOCH, estimator, point, walk
from numpy.testing import assert_allclose
from rosbags.typesys import Stores, get_typestore

from rspkf_ros import RspkfError
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.fusion.outputs.output_encoder import OutputEncoder

STORE = get_typestore(Stores.LATEST)


def published(**outputs):
    """After one measurement of 0.2, the walk's x is 0.1 with variance 0.5."""
    filter_ = estimator(walk(outputs=outputs))
    encoder = OutputEncoder(filter_, standard_schema())
    [first] = filter_.process("z", point(EPOCH, 0.2))
    filter_.process("z", point(EPOCH + 0.1, 1.0))
    newest = filter_.runtime.belief.copy()
    numbers = filter_.outputs_of(first)
    made = {t: make(first.stamp, numbers, first.belief) for t, make in encoder.makers.items()}
    assert (filter_.runtime.belief == newest).all()
    return {t: raw and STORE.deserialize_cdr(raw, encoder.topics[t]) for t, raw in made.items()}


def test_outputs_neither_read_nor_write_the_live_filters_memory():
    filter_ = estimator(walk(outputs={"odometry": {"values": {"x": "x"}}}))
    [first] = filter_.process("z", point(EPOCH, 0.2))
    live = filter_.runtime
    arrays = live.belief, live.record.backup, live.filter.offsets, live.filter.images
    for array in arrays:
        array[:] = np.nan
    ahead = filter_.outputs(first.stamp + 2 * 10**9)
    assert (ahead[0], ahead[7]) == pytest.approx((0.1, 0.5 + 2))
    assert all(np.isnan(array).all() for array in arrays)


def test_noise_is_added_to_the_twist_alone():
    odometry = {"values": {"x": "x", "vx": "2*x"}, "noise": {"vx": "x", "vyaw": 0.3}}
    message = published(odometry=odometry)["odometry/filtered"]
    assert_allclose(message.twist.covariance.reshape(6, 6), np.diag([2.1, 0, 0, 0, 0, 0.3]))
    assert_allclose(message.pose.covariance.reshape(6, 6), np.diag([0.5, 0, 0, 0, 0, 0]))


def test_the_acceleration_has_its_covariance():
    got = published(
        odometry={"values": {"x": "x"}}, acceleration="vector(x, -2*x, 3)", acceleration_noise=0.25
    )["accel/filtered"]
    linear = got.accel.accel.linear
    assert_allclose([linear.x, linear.y, linear.z], [0.1, -0.2, 3])
    slope = np.array([1, -2, 0, 0, 0, 0])
    expected = 0.5 * np.outer(slope, slope) + np.diag([0.25] * 3 + [0] * 3)
    assert_allclose(got.accel.covariance.reshape(6, 6), expected)
    assert got.header.frame_id == "base_link"


def test_an_imu_carries_the_orientation_and_marks_what_it_lacks():
    odometry = {"values": {"yaw": "x", "vpitch": "3*x"}, "publish": False}
    got = published(odometry=odometry, imu={"publish": True, "acceleration": [0, "x", 9.8]})
    assert "odometry/filtered" not in got
    imu = got["imu/filtered"]
    assert_allclose([imu.orientation.z, imu.angular_velocity.y], [np.sin(0.05), 0.3])
    assert_allclose([imu.linear_acceleration.y, imu.linear_acceleration.z], [0.1, 9.8])
    assert_allclose(imu.orientation_covariance, np.diag([0, 0, 0.5]).ravel())
    assert_allclose(imu.angular_velocity_covariance, np.diag([0, 4.5, 0]).ravel())
    assert_allclose(imu.linear_acceleration_covariance, np.diag([0, 0.5, 0]).ravel())
    bare = published(odometry={"values": {"yaw": "x"}}, imu={"publish": True})["imu/filtered"]
    assert bare.angular_velocity_covariance[0] == bare.linear_acceleration_covariance[0] == -1


def test_the_transform_is_dated_ahead():
    got = published(odometry={"values": {"x": "x"}}, tf={"time_offset": 0.25})
    stamp = got["/tf"].transforms[0].header.stamp
    assert (stamp.sec, stamp.nanosec) == (EPOCH, 250_000_000)
    assert got["odometry/filtered"].header.stamp.nanosec == 0


def test_an_acceleration_that_is_not_finite_is_not_published():
    got = published(odometry={"values": {"x": "x"}}, acceleration=["sqrt(-x)", 0, 0])
    assert got["accel/filtered"] is None


@pytest.mark.parametrize(
    ("outputs", "text"),
    [
        ({"odometry": {"values": {"x": "x"}, "noise": {"vx": -1}}}, "noise.vx: is negative"),
        ({"acceleration": [0, 0, 0]}, "acceleration: needs outputs.odometry.values"),
        ({"odometry": {"values": {"x": "x"}}, "acceleration": "x"}, "vector of 3"),
    ],
)
def test_bad_outputs_are_named(outputs, text):
    with pytest.raises(RspkfError, match=text):
        estimator(walk(outputs=outputs))
