"""A robot with real contact steers by the live node."""

import importlib
import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from builders import fix, imu, stamp
from ros_support import Child

from rspkf_ros import Estimator, load_model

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


@pytest.mark.parametrize("seed", range(1, 9))
def test_whatever_the_noise_a_slide_is_not_put_down_to_the_fixes_or_the_gyro(seed, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    simulation = importlib.import_module("robot")
    estimator = Estimator(load_model(EXAMPLE.with_name("model.yaml")))

    def locate(readings):
        now, place = 1 + readings.seconds, readings.fix
        joints = {"name": ["left_wheel", "right_wheel"], "position": readings.angles}
        estimator.process("joint_states", {"header": stamp(now), "velocity": [], **joints})
        turning = 0, 0, readings.turn_rate
        estimator.process("imu", imu(now, turning, variance=simulation.GYRO_NOISE**2))
        if place is not None:
            noise = simulation.FIX_NOISE**2
            estimator.process("fix", fix(now, place.real, place.imag, variance=noise))
        odometry = estimator.odometry()
        return complex(*odometry.position[:2]), 2 * math.atan2(*odometry.orientation[2:])

    assert max(simulation.Robot(seed).follow_route(locate)) < 0.5
