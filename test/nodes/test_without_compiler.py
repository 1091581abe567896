"""The node on a folder from `rspkf cache`, where there is no compiler."""

# ruff: noqa: E402

import os
import re
import shutil
import sys
from pathlib import Path

import pytest
from builders import EPOCH, fix, stamp, xyz
from lean_robot import PYTHON, ROOT, lean_environment
from ros_support import Child

from rspkf_ros import Estimator, load_model
from rspkf_ros.cli.children import node_command
from rspkf_ros.parameters.parameter_file import format_parameters

pytest.importorskip("rclpy")
from geometry_msgs.msg import PoseWithCovarianceStamped, TwistStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix
from test_filter_node import exchange

SETTINGS = {
    "preset": "planar",
    "sensors": {
        "wheels": {"kind": "twist", "topic": "vel", "use": "vx", "default_variance": 0.01},
        "gnss": {"kind": "fix", "topic": "fix"},
    },
}
COMPILER = re.compile("llvm(?!lite0)|numba/", re.IGNORECASE)


def prepare_robot(folder, env):
    """The model's file, and the robot's variables."""
    (path := folder / "rover.yaml").write_text(format_parameters(SETTINGS))
    desk = ROOT / ".cache" / "for_a_robot"  # Kept, since it takes half a minute to fill.
    with Child(
        [sys.executable, "-m", "rspkf_ros", "cache", path, "-o", desk], limit=240
    ) as filling:
        assert filling.wait() == 0, filling.output
    shutil.copytree(desk, folder / "copied")
    return path, lean_environment(folder, env) | {"RSPKF_CACHE": str(folder / "copied")}


def lean_node(path, env, **parameters):
    command = node_command("filter_node", {"model_file": path, **parameters})
    return Child([*PYTHON, *command[1:]], env, own_group=False)


def test_it_adopts_a_type_takes_a_pose_and_a_fix_and_refuses_a_changed_model(probe):
    path, env = prepare_robot(probe.folder, os.environ)
    node = probe.enter_context(lean_node(path, env, frame_prefix="rover1/"))
    speed, place = probe.publisher(TwistStamped, "vel"), probe.publisher(NavSatFix, "fix")
    node.wait_for("Reading 'vel' as geometry_msgs/msg/TwistStamped")
    set_pose = probe.publisher(PoseWithCovarianceStamped, "set_pose")
    poses, fixes = (
        probe.listen(Odometry, "odometry/filtered"),
        probe.listen(NavSatFix, "gps/filtered"),
    )
    probe.connect()
    desk = Estimator(load_model(path).with_types({"vel": "geometry_msgs/msg/TwistStamped"}))
    for step in range(5):
        moving = {"linear": xyz(1.5, 0.0), "angular": xyz(0.0)}
        twist = {"header": stamp(EPOCH + step), "twist": moving}
        for topic, send, message in (
            ("vel", speed, twist),
            ("fix", place, fix(EPOCH + step + 0.5, 1.5 * step, 0.0)),
        ):
            heard = exchange(probe, send, message, poses)
            desk.process(topic, message)
    assert heard.twist.twist.linear.x == pytest.approx(desk.estimate.state["vx"], abs=1e-6)
    assert probe.until(lambda: fixes)
    set_pose({"pose": {"pose": {"position": {"x": 7.0}}}})
    node.wait_for("The pose was set")
    assert not COMPILER.search(Path(f"/proc/{node.process.pid}/maps").read_text())
    assert node.stop() == 0 and "ERROR" not in node.output

    path.write_text(path.read_text().replace("0.01", "0.02"))
    with lean_node(path, env, frame_prefix="rover1/") as stale:
        assert stale.wait() == 2
    assert "Numba is not installed" in stale.output and "'rspkf cache rover.yaml'," in stale.output
