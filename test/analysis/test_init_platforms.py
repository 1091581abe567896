"""`rspkf init` on robots with joints, steering or markers."""

from pathlib import Path

import numpy as np
import pytest
from drive_cases import Case
from platform_cases import OPTICAL, add, with_joints, with_markers, write_case
from test_init import drafted, folder, sensors_of  # noqa: F401

from rspkf_ros import run_bag
from rspkf_ros.cli.main import main

TYPES = {
    "base": "sensor_msgs/msg/JointState",
    "imu": "sensor_msgs/msg/Imu",
    "gnss": "sensor_msgs/msg/NavSatFix",
    "wheels": "geometry_msgs/msg/TwistWithCovarianceStamped",
    "car": "ackermann_msgs/msg/AckermannDriveStamped",
    "tf": "tf2_msgs/msg/TFMessage",
}


def bag_of(case):
    topics = {topic for _, topic, _ in case.records}
    return write_case(Path("bag"), case, {topic: TYPES[topic] for topic in topics})


@pytest.mark.parametrize("others", ["gnss", "imu gnss"])
def test_the_wheels_are_found_among_the_joints_and_sized(others):
    case = with_joints(others, sigma=0.05)
    for message in case.messages("base"):
        message["name"] = ["left_caster", "front_left_wheel", "front_right_wheel", "pan"]
        message.update(position=[0.0, *message["position"], 0.0], velocity=[])
    wheels = sensors_of(drafted(bag_of(case)))["base"]
    assert (wheels["left"], wheels["right"]) == ("front_left_wheel", "front_right_wheel")
    assert (wheels["radius"], wheels["track"]) == pytest.approx((0.1, 0.5), rel=0.06)


def test_sizes_that_nothing_shows_are_called_guesses(capsys):
    assert sensors_of(drafted(bag_of(with_joints("", seconds=10))))["base"]["kind"] == "joints"
    assert "Measure it, and set sensors.wheels.radius" in capsys.readouterr().out


def test_a_cars_wheelbase_is_fitted_to_its_track():
    case = Case("gnss", speed=3.0, sigma=0.1)
    add(case, "car", case.drive.steering("car", 20, 2.6))
    assert sensors_of(drafted(bag_of(case)))["car"]["wheelbase"] == pytest.approx(2.6, rel=0.05)


def test_markers_on_tf_ask_for_their_poses_and_then_place_the_robot(capsys):
    case = with_markers(seconds=12, seed=1)
    case.records = [(t, "tf" if topic == "eye" else topic, m) for t, topic, m in case.records]
    for message in case.messages("tf"):
        for link in message["transforms"]:
            link["header"]["frame_id"] = "camera"
    case.change("wheels", "twist.twist.linear.z", lambda _: 0.0)
    assert "/tf" not in sensors_of(drafted(bag := bag_of(case)))
    assert "markers on /tf: tag" in capsys.readouterr().out
    rows = [
        f"{name},{np.degrees(yaw)},{x},{y},{z},90\n"
        for name, (x, y, z, _, _, yaw) in case.model["tables"]["tags"].items()
    ]
    Path("tags.csv").write_text("id,yaw (deg),x,y,z,roll (deg)\n" + "".join(rows))
    model = drafted(bag, "--markers", "tags.csv", "--force")
    assert sensors_of(model)["/tf"]["mount"][3:] == pytest.approx(OPTICAL[3:], abs=1e-3)
    *_, last = run_bag(model, bag)
    assert last.mean[:2] == pytest.approx(case.drive.position[2400, :2], abs=0.3)
    Path("other.csv").write_text("id,x,y\ndoor,1,2\n")
    assert main(["init", "bag", "-o", "other.yaml", "--markers", "other.csv"]) == 1
    assert "names no marker of the bag" in capsys.readouterr().err
