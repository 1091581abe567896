"""Each recipe of docs/presets.md follows a simulated robot of its kind."""

import numpy as np
import pytest
from builders import quaternion, xyz
from platform_cases import OPTICAL, in_own_frame
from test_docs import ROOT, blocks

from benchmarks.drives import run
from benchmarks.simulator import Drive, header
from rspkf_ros import Estimator, load_model

RECIPES = blocks(ROOT / "docs/presets.md", "yaml")
POSE = np.diag([0.01] * 3 + [1e-3] * 3)


def odometry(drive):
    return [
        (t, topic, m | {"child_frame_id": ""}) for t, topic, m in drive.wheels("odom", 20, 0.02)
    ]


def imu(drive, **options):
    return drive.imu("imu", 50, [0.005, 0.05, 0.02], **options)


def fixes(drive):
    return drive.fixes("fix", 5, 0.25 * np.eye(3))


def indoor(drive, _):
    names = {"name": ["left_wheel_joint", "right_wheel_joint"]}
    wheels = [(t, topic, m | names) for t, topic, m in drive.joints("joint_states", 25, 0.1, 0.5)]
    return wheels + imu(drive) + drive.poses("amcl_pose", 2, POSE)


def markers(drive, model):
    seen = drive.sightings("/tf", 10, model.settings["tables"]["tags"], OPTICAL)
    for link in (link for _, _, message in seen for link in message["transforms"]):
        link["header"]["frame_id"] = "camera"
    pose = {"translation": xyz(*OPTICAL[:3]), "rotation": quaternion(*OPTICAL[3:])}
    mount = {"header": header(0, "base_link"), "child_frame_id": "camera", "transform": pose}
    return [(-1, "/tf_static", {"transforms": [mount]}), *odometry(drive), *imu(drive), *seen]


def car(drive, _):
    return drive.steering("drive", 20, 2.7) + fixes(drive)


def outdoors(drive, _):
    records = drive.poses("pose", 5, POSE)
    in_own_frame(type("Recorded", (), {"drive": drive, "records": records}), 1.0, topic="pose")
    return odometry(drive) + imu(drive) + fixes(drive) + records


def drone(drive, _):
    limits = {"min_range": 0.0, "max_range": 9.0, "variance": 0.0}
    beam = [
        (t, "range", {"header": header(t), "range": 2.0, **limits})
        for t in np.arange(0.02, 20, 0.1)
    ]
    return imu(drive, integrates=True) + drive.wheels("flow", 20, 0.03) + beam


def boat(drive, _):
    through_water = drive.wheels("log", 5, 0.05) + imu(drive)
    drive.position[:, 1] += 0.5 * drive.times
    return through_water + fixes(drive)


def one_of_two(drive, _):
    return odometry(drive) + imu(drive) + drive.poses("amcl_pose", 2, POSE)


ROBOTS = [
    (indoor, {"heading": 1.0}, 0.3),
    (markers, {"turn_noise": 1e-4, "speed": 0.7}, 0.3),
    (car, {"heading": 1.0, "speed": 5.0}, 1.2),
    (outdoors, {"heading": 1.0}, 0.8),
    (drone, {"start": (0, 0, 2)}, 1.0),
    (boat, {"heading": 1.0}, 1.0),
    (one_of_two, {"heading": 1.0}, 0.3),
]


@pytest.mark.parametrize(
    ("text", "robot"), list(zip(RECIPES, ROBOTS, strict=True)), ids=[r[0].__name__ for r in ROBOTS]
)
def test_a_recipe_is_short_and_follows_its_robot(text, robot, tmp_path):
    sensors, options, metres = robot
    (tmp_path / "model.yaml").write_text(text)
    model, drive = load_model(tmp_path / "model.yaml", "/left/rspkf"), Drive(3, 20, **options)
    result = run(drive, Estimator(model), sensors(drive, model))
    assert text.count("\n") < 20 and not result.warnings
    assert result.worst(10)[0] < metres and result.nees([0, 1], 10).mean() < 3
    is_prefixed = model.settings["outputs"]["odometry"]["child_frame"] == "left/base_link"
    assert is_prefixed == (sensors is one_of_two)
