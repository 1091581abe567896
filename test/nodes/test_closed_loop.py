"""A robot with real contact steers by the live node."""

import re
import sys
from pathlib import Path

import numpy as np
from ros_support import Child

EXAMPLE = Path(__file__).resolve().parents[2] / "examples/closed_loop/drive.py"


def test_the_robot_truly_reaches_its_waypoints_and_on_its_wheels_alone_does_not(
    bare_ros_env, tmp_path
):
    command = [sys.executable, EXAMPLE, "--domain", bare_ros_env["ROS_DOMAIN_ID"]]
    with Child(command, bare_ros_env, cwd=tmp_path) as example:
        assert example.wait() == 0
    rows = re.findall(r" (\d+\.\d\d) +(\d+\.\d\d)$", example.output, re.MULTILINE)
    filtered, raw = np.array(rows, float).T
    assert len(rows) == 7 and filtered.max() < 0.5 and raw[2:].min() > 1
    assert float(re.search(r"spun for (\S+) m", example.output)[1]) > 1
    assert (tmp_path / "closed_loop.png").read_bytes().startswith(b"\x89PNG")
