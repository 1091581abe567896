"""What nodes beside robot_localization rely on, over real DDS."""

# ruff: noqa: E402

import math

import pytest
from builders import EPOCH, fix, odometry, pose, quaternion, stamp, walk
from ros_support import Child

from rspkf_ros.cli.children import node_command
from rspkf_ros.parameters.parameter_file import format_parameters

pytest.importorskip("rclpy")
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from nav_msgs.msg import Odometry
from ros_probe import fill
from sensor_msgs.msg import NavSatFix
from std_srvs.srv import Empty
from test_filter_node import exchange

WHEELS = {"kind": "odometry", "topic": "odom", "use": "vx vyaw"}
WITH_FIXES = {
    "preset": "planar",
    "initial": {"mean": {"yaw": 0.0}},
    "sensors": {"gps": {"kind": "fix", "topic": "fix"}},
}


def call(probe, name, kind, **values):
    return probe.call(kind, name, fill(kind.Request(), values))


def place(east, north):
    return {key: fix(0, east, north)[key] for key in ("latitude", "longitude", "altitude")}


def xy(point):
    return point.x, point.y


def test_a_waypoint_is_converted_to_where_the_filter_puts_a_fix_there(probe):
    from geographic_msgs.msg import GeoPoint
    from robot_localization.srv import FromLL, FromLLArray, SetDatum, ToLL

    node = probe.start(WITH_FIXES)
    send = probe.publisher(NavSatFix, "fix")
    poses, fixes = (probe.listen(Odometry, f"odometry/{name}") for name in ("filtered", "gps"))
    probe.connect()
    assert math.isnan(call(probe, "fromLL", FromLL, ll_point=place(0, 0)).map_point.x)
    node.wait_for("no datum yet")
    exchange(probe, send, fix(EPOCH, 0, 0), poses)
    waypoint = call(probe, "fromLL", FromLL, ll_point=place(10, 0)).map_point
    assert xy(waypoint) == pytest.approx((10, 0), abs=1e-3)
    for step in range(1, 161):  # There at 1 m/s, and then still.
        there = exchange(probe, send, fix(EPOCH + step / 10, min(step / 10, 10), 0), poses)
    assert xy(there.pose.pose.position) == pytest.approx(xy(waypoint), abs=0.02)
    probe.until(lambda: len(fixes) == 161)
    assert xy(fixes[-1].pose.pose.position) == pytest.approx(xy(waypoint), abs=1e-6)
    assert (fixes[-1].header.frame_id, fixes[-1].pose.covariance[7]) == ("map", 0.01)

    points = [GeoPoint(**place(-20, 70)), GeoPoint(**place(3, 4))]
    found = call(probe, "fromLLArray", FromLLArray, ll_points=points).map_points
    assert [*xy(found[0]), *xy(found[1])] == pytest.approx([-20, 70, 3, 4], abs=2e-3)
    back = call(probe, "toLL", ToLL, map_point={"x": -20, "y": 70}).ll_point
    assert back.latitude == pytest.approx(points[0].latitude, abs=2e-8)
    assert back.longitude == pytest.approx(points[0].longitude, abs=2e-8)

    call(probe, "datum", SetDatum, geo_pose={"position": place(4, 3)})
    moved = exchange(probe, send, fix(EPOCH + 16.1, 10, 0), poses).pose.pose.position
    assert xy(moved) == pytest.approx((6, -3), abs=0.02)
    call(probe, "reset", Empty)
    kept = call(probe, "fromLL", FromLL, ll_point=place(10, 0)).map_point
    assert xy(kept) == pytest.approx((6, -3), abs=1e-3)
    turned = {"position": place(0, 0), "orientation": quaternion(0, 0, 1)}
    call(probe, "datum", SetDatum, geo_pose=turned)
    node.wait_for("not the yaw")


def test_enable_toggle_set_pose_and_reset(probe):
    from robot_localization.srv import SetPose, ToggleFilterProcessing

    probe.start({"preset": "planar", "sensors": {"wheels": WHEELS}}, disabled_at_startup=True)
    wheels, poses = probe.publisher(Odometry, "odom"), probe.listen(Odometry, "odometry/filtered")
    probe.connect()

    def drive(steps):
        """At 1 m/s, with stamps from the clock, as on a robot."""
        for _ in range(steps):
            now = probe.node.get_clock().now().nanoseconds / 1e9
            answer = exchange(probe, wheels, odometry(now, 1.0), poses)
        return answer.pose.pose.position.x, now

    wheels(odometry(EPOCH, 5.0))
    probe.diagnosis("filter", "disabled at startup")
    assert not poses
    call(probe, "enable", Empty)
    call(probe, "set_pose", SetPose, pose={"header": stamp(0, "odom"), "pose": pose((7, 0, 0))})
    before, _ = drive(5)
    assert before == pytest.approx(7, abs=0.3)
    assert call(probe, "toggle", ToggleFilterProcessing, on=False).status
    assert not call(probe, "toggle", ToggleFilterProcessing, on=False).status
    probe.diagnosis("filter", "toggled off")
    assert call(probe, "toggle", ToggleFilterProcessing, on=True).status
    call(probe, "toggle", ToggleFilterProcessing, on=False)
    still, paused_at = drive(3)
    assert still == before
    assert poses[-1].header.stamp.sec + poses[-1].header.stamp.nanosec / 1e9 > paused_at - 0.3
    call(probe, "toggle", ToggleFilterProcessing, on=True)
    after, now = drive(3)
    assert after - before == pytest.approx(now - paused_at, abs=0.15)
    call(probe, "reset", Empty)
    assert drive(1)[0] == pytest.approx(0, abs=1e-6)


def test_without_the_types_one_line_says_what_is_off(bare_ros_env, tmp_path):
    (tmp_path / "model.yaml").write_text(format_parameters(WITH_FIXES))
    # An installed robot_localization is hidden behind an empty package.
    (tmp_path / "robot_localization.py").touch()
    command = node_command("filter_node", {"model_file": "model.yaml"})
    with Child(command, bare_ros_env, cwd=tmp_path) as node:
        node.wait_for("Ready")
    [line] = [line for line in node.output.splitlines() if "services are off" in line]
    assert "toggle, set_pose, fromLL, fromLLArray, toLL, datum" in line


def change(probe, transition):
    return call(probe, "/rspkf/change_state", ChangeState, transition={"id": transition}).success


def test_a_managed_node_keeps_a_bond_while_it_is_active(probe):
    from bond.msg import Status

    probe.start(walk(autostart=False), ready="autostart is off")
    beats = probe.listen(Status, "bond")
    assert change(probe, Transition.TRANSITION_CONFIGURE)
    assert not beats
    assert change(probe, Transition.TRANSITION_ACTIVATE)
    probe.until(lambda: len(beats) > 3)
    assert {(beat.id, beat.instance_id, beat.active) for beat in beats} == {
        ("rspkf", beats[0].instance_id, True)
    }
    assert change(probe, Transition.TRANSITION_DEACTIVATE)
    probe.until(lambda: not beats[-1].active)


def test_configuring_an_active_node_is_refused_with_the_reason(probe):
    node = probe.start(walk())
    assert not change(probe, Transition.TRANSITION_CONFIGURE)
    node.wait_for("set autostart to false")
    assert "report it" not in node.output
