"""What changes around a running node: its parameters, its clock, tf, and its own turn to run."""

# ruff: noqa: E402

import re
import signal
import time

import pytest
from builders import EPOCH, fix, odometry, point, stamp, walk
from ros_support import Child

from rspkf_ros.cli.children import node_command
from rspkf_ros.jit.cache import chosen_folder
from rspkf_ros.parameters.parameter_file import format_parameters

pytest.importorskip("rclpy")
from geometry_msgs.msg import PointStamped, TwistStamped
from nav_msgs.msg import Odometry
from ros_probe import fill, nanoseconds
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState, NavSatFix
from test_drop_in import WHEELS, WITH_FIXES, call, place, xy
from test_filter_node import ODOMETRY, OK, exchange, set_parameter, transform


def complaints(node):
    lines = node.output.splitlines()
    return [line for line in lines if re.match(r"\[(WARN|ERROR)", line)]


def test_a_sensor_is_switched_off_and_weighed_anew_while_the_node_runs(probe):
    node = probe.start(walk(process={"noise": 0.0}))
    send, states = probe.publisher(PointStamped, "z"), probe.listen(JointState, "/rspkf/state")
    probe.connect()

    def answer(step, value):
        return exchange(probe, send, point(EPOCH + step, value), states).position[0]

    assert answer(0, 4.0) == pytest.approx(2)
    assert set_parameter(probe, "sensors.z.enabled", False).successful
    assert answer(1, 99.0) == pytest.approx(2)
    assert probe.diagnosis("z", "disabled")[0] == OK
    assert set_parameter(probe, "sensors.z.enabled", True).successful
    assert set_parameter(probe, "sensors.z.variance_scale", 1.5).successful
    assert answer(2, 6.0) == pytest.approx(2 + 4 * 0.5 / 2)
    assert "above 0" in set_parameter(probe, "sensors.z.variance_scale", 0.0).reason
    assert "true or false" in set_parameter(probe, "sensors.z.enabled", 3).reason
    assert "read-only" in set_parameter(probe, "sensors.z.topic", "other").reason
    assert not [line for line in complaints(node) if "z:" in line and "dead" not in line]


def test_the_rate_is_in_simulated_time_and_no_sensor_dies_while_that_stands(probe):
    outputs = ODOMETRY | {"rate": 20.0}
    node = probe.start(walk(outputs=outputs, use_sim_time=True))
    clock, send = probe.publisher(Clock, "/clock"), probe.publisher(PointStamped, "z")
    poses = probe.listen(Odometry, "odometry/filtered")
    clock({"clock": stamp(100)["stamp"]})
    probe.connect()
    began = time.monotonic()
    for step in range(600):  # At three times the wall's pace.
        time.sleep(max(began + step / 300 - time.monotonic(), 0))
        clock({"clock": stamp(100 + step / 100)["stamp"]})
        if step % 10 == 0:
            send(point(100 + step / 100))
        probe.executor.spin_once(timeout_sec=0)
    paused = time.monotonic()
    probe.until(lambda: time.monotonic() > paused + 3.2)
    assert 90 <= len({nanoseconds(pose.header.stamp) for pose in poses}) <= 121
    assert probe.diagnosis("z", "")[0] == OK and "dead" not in node.output


def test_another_broadcaster_of_the_base_is_named_once_with_the_key(probe):
    from tf2_msgs.msg import TFMessage

    outputs = {"odometry": {"frame": "map", "values": {"x": "x"}}}
    node = probe.start(walk(outputs=outputs))
    send, broadcast = probe.publisher(PointStamped, "z"), probe.publisher(TFMessage, "/tf")

    def drive(child, seconds, is_done=lambda: False):
        end = time.monotonic() + seconds
        while time.monotonic() < end and not is_done():
            send(point(time.time(), time.time() % 1))
            broadcast(transform("odom", child, time.time()))
            time.sleep(0.05)

    drive("wheel", 3)
    assert "also broadcasts" not in node.output
    drive("base_link", 20, lambda: "also broadcasts" in node.output)
    drive("base_link", 1.2)
    (line,) = (line for line in complaints(node) if "also broadcasts" in line)
    assert "/probe also" in line and "outputs.tf.odom_frame: odom" in line


def test_a_pause_widens_the_covariance_by_the_way_that_was_missed(probe):
    from robot_localization.srv import ToggleFilterProcessing

    probe.start({"preset": "planar", "use_sim_time": True, "sensors": {"wheels": WHEELS}})
    clock, wheels = probe.publisher(Clock, "/clock"), probe.publisher(Odometry, "odom")
    poses = probe.listen(Odometry, "odometry/filtered")
    probe.connect()
    for step in range(13):
        if step in (2, 10):
            call(probe, "toggle", ToggleFilterProcessing, on=step == 10)
        clock({"clock": stamp(50 + step / 2)["stamp"]})
        time.sleep(0.05)
        pose = exchange(probe, wheels, odometry(50 + step / 2, 2.0), poses).pose
    missed = 12 - pose.pose.position.x
    assert missed == pytest.approx(8, abs=1.1) and 0.5 < pose.covariance[0] / missed**2 < 2


def test_a_waypoint_waits_for_the_datum_and_holds_up_no_other_service(probe):
    from robot_localization.srv import FromLL

    probe.start(WITH_FIXES)
    send, client = probe.publisher(NavSatFix, "fix"), probe.node.create_client(FromLL, "fromLL")
    probe.connect()
    probe.until(client.service_is_ready)
    asked = client.call_async(fill(FromLL.Request(), {"ll_point": place(10, 0)}))
    assert probe.trigger("status").success and not asked.done()
    send(fix(EPOCH, 0, 0))
    probe.until(asked.done, 3)
    assert xy(asked.result().map_point) == pytest.approx((10, 0), abs=1e-3)


def test_each_stall_is_logged_and_no_sensor_is_blamed_for_it(probe):
    node = probe.start(walk())
    send = probe.publisher(PointStamped, "z")
    probe.connect()
    for stall in (1, 2):
        node.process.send_signal(signal.SIGSTOP)
        for _ in range(60):
            send(point(time.time()))
            time.sleep(0.04)
        node.process.send_signal(signal.SIGCONT)
        probe.until(lambda n=stall: node.output.count("was not run for") == n)
    send(point(time.time()))
    probe.diagnosis("z", "")
    assert not re.search("overloaded|dead|depth", node.output)


def test_a_type_is_adopted_through_a_chain_of_remappings(probe):
    settings = {"preset": "planar", "sensors": {"log": {"kind": "twist", "topic": "vel"}}}
    settings["sensors"]["log"]["variance"] = 0.01
    (probe.folder / "model.yaml").write_text(format_parameters(settings))
    probe.publisher(TwistStamped, "a")
    command = node_command("filter_node", {"model_file": probe.folder / "model.yaml"})
    with Child([*command, "-r", "vel:=a", "-r", "a:=b"], own_group=False) as node:
        node.wait_for("Reading 'vel' as geometry_msgs/msg/TwistStamped")
    assert "wrong type" not in node.output


def test_with_no_home_the_error_names_the_variable(bare_ros_env, tmp_path):
    env = {k: v for k, v in bare_ros_env.items() if k not in ("HOME", "ROS_LOG_DIR", "ROS_HOME")}
    env["RSPKF_CACHE"] = str(chosen_folder())
    with Child(node_command("filter_node", {}), env, cwd=tmp_path) as node:
        assert node.wait() == 2
    assert "Set ROS_LOG_DIR" in node.output
