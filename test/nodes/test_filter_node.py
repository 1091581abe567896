"""The filter node as a real process, over real DDS."""

# ruff: noqa: E402

import json
import math
import os
import signal
import time

import numpy as np
import pytest
from builders import EPOCH, estimator, feed, imu, odometry, point, pose, quaternion, stamp, walk
from ros_support import Child

from rspkf_ros.cli.children import node_command
from rspkf_ros.fusion.state.leg_start import encode_start
from rspkf_ros.parameters.parameter_file import format_parameters

pytest.importorskip("rclpy")
from geometry_msgs.msg import (
    PointStamped,
    PoseWithCovarianceStamped,
    TransformStamped,
    TwistStamped,
)
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from rclpy.serialization import deserialize_message
from ros_probe import BEST_EFFORT, LATCHED, fill, nanoseconds
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, JointState
from std_msgs.msg import Float64MultiArray, String

OK, WARN, ERROR = range(3)
ODOMETRY = {"odometry": {"values": {"x": "x"}}}
PLANAR = {
    "preset": "planar",
    "sensors": {
        "wheels": {"kind": "odometry", "topic": "odom", "use": "vx"},
        "imu": {"kind": "imu", "topic": "imu", "use": "vyaw"},
    },
}


def set_parameter(probe, name, value):
    request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
    return probe.call(SetParameters, "/rspkf/set_parameters", request).results[0]


def transform(parent, child, seconds=0, x=0.0, roll=0.0):
    from tf2_msgs.msg import TFMessage

    link = {"translation": {"x": x}, "rotation": quaternion(roll, 0, 0)}
    values = {"header": stamp(seconds, parent), "child_frame_id": child, "transform": link}
    return TFMessage(transforms=[fill(TransformStamped(), values)])


def exchange(probe, send, message, heard):
    """The answer to one message."""
    count = len(heard)
    send(message)
    return probe.until(lambda: heard[count:])[0]


@pytest.mark.parametrize("lean", [True, False])
def test_each_message_gives_state_covariance_and_odometry(probe, lean):
    node = probe.start(walk(outputs=ODOMETRY, filter={"tolerance": 0.0}), lean_loop=lean)
    send = probe.publisher(PointStamped, "z", BEST_EFFORT)
    states = probe.listen(JointState, "/rspkf/state")
    covariances = probe.listen(Float64MultiArray, "/rspkf/covariance")
    poses = probe.listen(Odometry, "odometry/filtered")
    probe.connect()
    exchange(probe, send, point(EPOCH, 2.0), states)
    exchange(probe, send, point(EPOCH + 0.5, 3.0), states)
    probe.until(lambda: len(covariances) == len(poses) == 2)
    # By hand: P = 1/2 after the first, 1 when predicted, and 1/2 again.
    assert [state.position[0] for state in states] == pytest.approx([1.0, 2.0])
    assert states[1].name == ["x"]
    assert nanoseconds(states[1].header.stamp) == EPOCH * 10**9 + 500_000_000
    assert list(covariances[1].data) == pytest.approx([EPOCH, 5e8, 0.5], rel=1e-12)
    layout = covariances[1].layout
    assert (layout.data_offset, [(d.label, d.size) for d in layout.dim]) == (2, [("x", 1)] * 2)
    assert (poses[1].header.frame_id, poses[1].child_frame_id) == ("odom", "base_link")
    assert (poses[1].pose.pose.position.x, poses[1].pose.covariance[0]) == pytest.approx((2, 0.5))

    assert set_parameter(probe, "tolerance", 0.1).successful
    assert not set_parameter(probe, "tolerance", -1.0).successful
    assert not set_parameter(probe, "process.noise.x", 2.0).successful
    assert probe.trigger("reset").success
    assert exchange(probe, send, point(EPOCH, 2.0), states).position[0] == pytest.approx(1.0)
    probe.until(lambda: len(covariances) == 3)
    growth = covariances[2].data[2] / 0.5
    assert (growth - 1 - math.log(growth)) / 2 == pytest.approx(0.1)
    assert node.stop(signal.SIGINT if lean else signal.SIGTERM) == 0
    assert "Traceback" not in node.output


@pytest.mark.parametrize(
    ("moment", "number"), [("Loading", signal.SIGINT), ("Ready", signal.SIGTERM)]
)
def test_with_no_model_it_runs_until_a_signal(bare_ros_env, tmp_path, moment, number):
    if moment == "Loading":  # While the compiler is at work.
        bare_ros_env["RSPKF_CACHE"] = str(tmp_path)
    with Child(node_command("filter_node", {}), bare_ros_env) as node:
        node.wait_for(moment)
        assert node.stop(number) == 0
        with pytest.raises(ProcessLookupError):
            os.killpg(node.process.pid, 0)
    assert "planar.yaml" in node.output and "Traceback" not in node.output


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("/**", "ekf_node", "keyed to the node '/ekf_node'"),
        ("derivative", "derivativ", "process.derivativ: unknown key. Did you mean 'derivative'"),
        ("point.x", "pont.x", "Did you mean 'point'"),
        ("geometry_msgs", "absent_msgs", "absent_msgs/msg/PointStamped is not installed"),
    ],
)
def test_a_bad_file_ends_the_node_with_its_cause(bare_ros_env, tmp_path, old, new, said):
    path = tmp_path / "model.yaml"
    path.write_text(format_parameters(walk()).replace(old, new))
    command = [*node_command("filter_node", {}), "--params-file", path]
    with Child(command, bare_ros_env) as node:
        assert node.wait() == 2
    assert said in node.output and "Traceback" not in node.output


def test_a_file_that_ros_cannot_parse_still_runs(bare_ros_env, tmp_path):
    path = tmp_path / "model.yaml"
    settings = walk(states="STATES", initial={"variance": {"x": 30, "y": 1}})
    settings["process"]["derivative"]["y"] = 0
    path.write_text(format_parameters(settings).replace("STATES", "[x, y]"))
    with Child([*node_command("filter_node", {}), "--params-file", path], bare_ros_env) as node:
        node.wait_for("Ready: 2 states")


def test_each_silent_fault_is_named(probe):
    sensors = {
        "absent": {"kind": "odometry", "topic": "absent", "use": "vx", "timeout": 0.5},
        "strict": {"kind": "odometry", "topic": "strict", "use": "vx", "qos": "reliable"},
        "mistyped": {"kind": "odometry", "topic": "mistyped", "use": "vx"},
        "unmounted": {"kind": "imu", "topic": "unmounted", "use": "vyaw"},
        "unstamped": {"kind": "imu", "topic": "unstamped", "use": "vyaw"},
        "dying": {"kind": "odometry", "topic": "dying", "use": "vx", "timeout": 1.5},
    }
    node = probe.start({"preset": "planar", "sensors": sensors}, use_sim_time=True)
    unmounted, unstamped = (probe.publisher(Imu, name) for name in ("unmounted", "unstamped"))
    dying = probe.publisher(Odometry, "dying")
    probe.connect()
    probe.publisher(Odometry, "strict", BEST_EFFORT)
    probe.publisher(PointStamped, "mistyped")
    for step in range(5):
        dying(odometry(EPOCH + step / 10))
    probe.node.create_timer(0.1, lambda: unmounted(imu(EPOCH + 1, frame="imu_link")))
    probe.node.create_timer(0.1, lambda: unstamped(imu(0)))
    for name, text in {
        "absent": "no message yet on 'absent'",
        "strict": "QoS mismatch",
        "mistyped": "wrong type",
        "unmounted": "imu_link",
        "unstamped": "its stamp is zero",
        "filter": "nothing has come on /clock",
        "dying": "dead",
    }.items():
        level, values = probe.diagnosis(name, text)
        assert level == ERROR
        node.wait_for(f"{name}: .*{text}")
    assert values["used"] == "5"
    assert {"rate", "age", "refused", "nis", "theta", "latency", "lost"} <= values.keys()


def test_terms_are_in_the_diagnostics_and_outlast_a_restart_but_are_no_states(probe, tmp_path):
    settings = walk(filter={"calibrate": True}, state_file=str(tmp_path / "state.json"))
    settings["sensors"]["z"] |= {"terms": {"offset_x": {"deviation": 2.0}}, "infer_terms": False}
    node = probe.start(settings)
    send, states = probe.publisher(PointStamped, "z"), probe.listen(JointState, "/rspkf/state")
    probe.connect()
    assert exchange(probe, send, point(EPOCH, 6.0), states).name == ["x"]
    assert node.stop() == 0
    probe.start(settings)
    probe.diagnosis("z", "no message yet")
    values = probe.diagnosis("z", "")[1]
    assert float(values["term.offset_x"]) == pytest.approx(4)
    assert float(values["term.offset_x.deviation"]) == pytest.approx((4 / 3) ** 0.5, rel=1e-5)
    assert values["term.offset_x.text"] == "values of x read 4 ± 1 high"


def test_mount_comes_from_tf_static_and_odom_goes_to_tf(probe):
    from tf2_msgs.msg import TFMessage

    mount = transform("base_link", "imu_link", roll=math.pi)
    probe.publisher(TFMessage, "/tf_static", LATCHED)(mount)
    probe.start(PLANAR)
    wheels, gyro = probe.publisher(Odometry, "odom"), probe.publisher(Imu, "imu")
    links, poses = probe.listen(TFMessage, "/tf"), probe.listen(Odometry, "odometry/filtered")
    probe.connect()
    for step in range(51):
        exchange(probe, wheels, odometry(EPOCH + step / 50, speed=1.0), poses)
        exchange(probe, gyro, imu(EPOCH + step / 50, (0, 0, -0.5), frame="imu_link"), poses)
    probe.until(lambda: len(links) == 51)
    assert len({nanoseconds(link.transforms[0].header.stamp) for link in links}) == 51
    last = links[-1].transforms[0]
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    at, turn = last.transform.translation, last.transform.rotation
    arc = (2 * math.sin(0.5), 2 - 2 * math.cos(0.5), 0.5)
    assert (at.x, at.y, 2 * math.atan2(turn.z, turn.w)) == pytest.approx(arc, abs=0.02)


def test_map_to_odom_is_what_the_odometry_lacks(probe):
    from tf2_msgs.msg import TFMessage

    outputs = {"odometry": {"frame": "map", "values": {"x": "x"}}, "tf": {"odom_frame": "odom"}}
    probe.start(walk(outputs=outputs))
    send, wheels = probe.publisher(PointStamped, "z"), probe.publisher(TFMessage, "/tf")
    links = probe.listen(TFMessage, "/tf")
    probe.connect()
    exchange(probe, wheels, transform("odom", "base_link", EPOCH, x=2.0), links)
    time.sleep(0.2)
    link = exchange(probe, send, point(EPOCH, 10.0), links).transforms[0]
    assert (link.header.frame_id, link.child_frame_id) == ("map", "odom")
    assert link.transform.translation.x == pytest.approx(5.0 - 2.0)


def test_a_kind_takes_its_topics_type_and_a_pose_in_map_makes_that_the_world(probe):
    sensors = {
        "wheels": PLANAR["sensors"]["wheels"],
        "gyro": {"kind": "twist", "topic": "rates", "use": "vyaw", "variance": 1e-4},
        "bare": {"kind": "twist", "topic": "bare"},
        "scan": {"kind": "pose", "topic": "scan"},
    }
    node = probe.start({"preset": "planar", "sensors": sensors})
    wheels, poses = probe.publisher(Odometry, "odom"), probe.listen(Odometry, "odometry/filtered")
    scan = probe.publisher(PoseWithCovarianceStamped, "scan")
    probe.connect()
    exchange(probe, scan, {"header": stamp(EPOCH, "robot/map"), "pose": pose((5, 0, 0))}, poses)
    exchange(probe, wheels, odometry(EPOCH + 0.1, 1.0), poses)
    rates = probe.publisher(TwistStamped, "rates")
    node.wait_for("Reading 'rates' as geometry_msgs/msg/TwistStamped")
    probe.connect()
    turning = {"header": stamp(EPOCH + 0.2), "twist": {"angular": {"z": 0.3}}}
    got = exchange(probe, rates, turning, poses)
    twist = got.twist.twist
    assert got.header.frame_id == "robot/map"
    assert got.pose.pose.position.x == pytest.approx(5.2, abs=0.05)
    assert (twist.linear.x, twist.angular.z) == pytest.approx((1, 0.3), abs=0.01)
    probe.publisher(TwistStamped, "bare")
    node.wait_for("(?s)type cannot be taken.*sensors.bare.variance")


def test_a_pose_is_set_saved_and_restored(probe):
    settings = PLANAR | {"state_file": str(probe.folder / "state.json")}
    node = probe.start(settings)
    wheels, poses = probe.publisher(Odometry, "odom"), probe.listen(Odometry, "odometry/filtered")
    setters = [probe.publisher(PoseWithCovarianceStamped, t) for t in ("set_pose", "initialpose")]
    probe.connect()
    setters[0]({"header": stamp(0, "elsewhere"), "pose": pose((9, 9, 0))})
    node.wait_for("It is in the frame 'elsewhere'")
    for x, (topic, send) in enumerate(zip(("set_pose", "initialpose"), setters, strict=True), 1):
        send({"header": stamp(0, "odom"), "pose": pose((x, 2, 0), (0, 0, math.pi))})
        node.wait_for(f"set from '{topic}'")
        found = exchange(probe, wheels, odometry(EPOCH + x / 10), poses).pose.pose
        assert (found.position.x, abs(found.orientation.z)) == pytest.approx((x, 1), abs=1e-3)
    assert probe.trigger("save").success
    assert node.stop() == 0
    probe.start(settings)
    probe.connect()
    restored = exchange(probe, wheels, odometry(EPOCH + 500), poses).pose.pose.position
    assert (restored.x, restored.y) == pytest.approx((2, 2), abs=1e-3)


def test_each_way_of_stopping_leaves_a_state_and_only_its_owner_takes_it(probe):
    path = probe.folder / "state.json"
    settings = walk(outputs=ODOMETRY, state_file=str(path))
    send, states = probe.publisher(PointStamped, "z"), probe.listen(JointState, "/rspkf/state")
    shutdown = ChangeState.Request(transition=Transition(id=Transition.TRANSITION_ACTIVE_SHUTDOWN))
    for way in (signal.SIGINT, signal.SIGTERM, shutdown, signal.SIGKILL):
        node = probe.start(settings)
        assert "widened" not in node.output
        probe.connect()
        first = exchange(probe, send, point(EPOCH, 5.0), states).position
        probe.until(lambda: path.exists() and json.loads(path.read_text())["running"])
        last = exchange(probe, send, point(EPOCH + 0.5, 9.0), states).position
        if way is shutdown:
            assert probe.call(ChangeState, "/rspkf/change_state", shutdown).success
            assert json.loads(path.read_text())["mean"] == list(last)
        # Only the last is killed: DDS would offer its services to the probe for some time yet.
        node.stop(signal.SIGINT if way is shutdown else way)
        saved = json.loads(path.read_text())["mean"]
        assert saved == list(last) or (way == signal.SIGKILL and saved == list(first))
    before = path.read_bytes()
    command = node_command("filter_node", {"model_file": probe.folder / "model.yaml"}, "/second")
    with Child(command, own_group=False) as other:
        assert other.wait() == 2 and "of /rspkf, and this node is /second/rspkf" in other.output
    node = probe.start(settings, r"saved 0:0\d:\d\d ago. Its covariance is widened(?s:.*)Ready")
    assert node.stop() == 0 and path.read_bytes() == before


@pytest.mark.parametrize("accepts", [True, False])
def test_the_start_of_a_leg_is_reported_and_can_be_refused(probe, accepts):
    far, path = estimator(walk()), probe.folder / "state.json"
    far.process("z", point(EPOCH, 1160.0))
    node = probe.start(
        walk(state_file=str(path)) | ({} if accepts else {"accept_leg_starts": False})
    )
    send, states = probe.publisher(PointStamped, "z"), probe.listen(JointState, "/rspkf/state")
    start = probe.publisher(String, "/rspkf/leg_start")
    probe.connect()
    probe.diagnosis("filter", "ok")
    start(deserialize_message(encode_start(far.runtime), String))
    level, values = probe.diagnosis("filter", "accept_leg_starts")
    assert (level, values) == (WARN, {"leg_starts" if accepts else "refused_leg_starts": "1"})
    node.wait_for("WARN.*~/leg_start")
    found = exchange(probe, send, point(EPOCH, 0.0), states).position[0]
    assert found == pytest.approx(580 * 2 / 3 if accepts else 0)
    assert node.stop() == 0 and path.exists() != accepts


def test_the_lifecycle_can_be_managed(probe):
    def change(transition):
        request = ChangeState.Request(transition=Transition(id=transition))
        assert probe.call(ChangeState, "/rspkf/change_state", request).success
        return probe.call(GetState, "/rspkf/get_state").current_state.label

    node = probe.start(walk(autostart=False), ready="autostart is off")
    send, states = probe.publisher(PointStamped, "z"), probe.listen(JointState, "/rspkf/state")
    assert probe.diagnosis("filter", "not active")[0] == WARN
    assert "state_file" in probe.trigger("save").message
    assert change(Transition.TRANSITION_CONFIGURE) == "inactive"
    assert change(Transition.TRANSITION_ACTIVATE) == "active"
    probe.connect()
    exchange(probe, send, point(EPOCH, 2.0), states)
    assert change(Transition.TRANSITION_DEACTIVATE) == "inactive"
    send(point(EPOCH + 0.25, 100.0))
    assert change(Transition.TRANSITION_ACTIVATE) == "active"
    probe.connect()
    assert len(states) == 1
    assert exchange(probe, send, point(EPOCH + 0.5, 1.0), states).position[0] == pytest.approx(1)
    assert change(Transition.TRANSITION_ACTIVE_SHUTDOWN) == "finalized"
    assert node.stop() == 0


def test_fixed_rate_output_predicts_ahead_and_leaves_the_filter_alone(probe):
    process = {"derivative": {"x": 2.0}, "noise": {"x": 1.0}}
    settings = walk(process=process, outputs={**ODOMETRY, "rate": 50.0})
    probe.start(settings, use_sim_time=True)
    send, clock = probe.publisher(PointStamped, "z"), probe.publisher(Clock, "/clock")
    states = probe.listen(JointState, "/rspkf/state")
    poses = probe.listen(Odometry, "odometry/filtered")
    probe.connect()
    messages = [point(EPOCH, 2.0), point(EPOCH + 0.25, 3.0)]
    probe.node.create_timer(0.001, lambda: clock({"clock": stamp(EPOCH + 0.5)["stamp"]}))
    probe.until(lambda: json.loads(probe.trigger("status").message)["clock"])
    exchange(probe, send, messages[0], states)
    ahead = probe.until(lambda: poses)[-1]
    assert nanoseconds(ahead.header.stamp) == EPOCH * 10**9 + 500_000_000
    assert ahead.pose.pose.position.x == pytest.approx(1.0 + 2.0 * 0.5)
    offline = feed(estimator(settings), [("z", message) for message in messages])
    assert np.array_equal(exchange(probe, send, messages[1], states).position, offline[1].mean)


def test_overload_drops_the_oldest_and_says_so(probe):
    settings = walk()
    settings["sensors"]["z"] |= {"depth": 10, "qos": "reliable"}
    node = probe.start(settings)
    send = probe.publisher(PointStamped, "z", 1000)
    states = probe.listen(JointState, "/rspkf/state")
    probe.connect()
    exchange(probe, send, point(EPOCH), states)
    probe.diagnosis("z", "")
    node.process.send_signal(signal.SIGSTOP)
    for step in range(1, 501):
        send(point(EPOCH + step / 1024))
    node.process.send_signal(signal.SIGCONT)
    last = nanoseconds(fill(PointStamped(), point(EPOCH + 500 / 1024)).header.stamp)
    probe.until(lambda: nanoseconds(states[-1].header.stamp) == last)
    values = probe.diagnosis("z", "")[1]
    assert int(values["used"]) == len(states) < 501
    if os.environ.get("ROS_DISTRO") != "humble":  # Its rclpy gives no sequence numbers.
        node.wait_for("z: overloaded")
        assert int(values["lost"]) == 501 - len(states)
