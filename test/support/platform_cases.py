"""Robots with joints, steering, markers or a SLAM beside fixes, on simulated drives."""

import numpy as np
from drive_cases import Case
from scipy.spatial.transform import Rotation

from benchmarks.simulator import EPOCH, STEP
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.messages.encoder import encode
from rspkf_ros.messages.schema import SEQUENCE, Field

JOINTS = {"kind": "joints", "left": "left", "right": "right", "radius": 0.1, "track": 0.5}
OPTICAL = [0.2, 0.05, 0.4, -np.pi / 2, 0.0, -np.pi / 2]
"""A camera that looks ahead along its z axis."""


def add(case, name, records, **options):
    case.records += records
    case.model["sensors"][name] = {"topic": name, **options}
    return case


def with_joints(sensors="gnss", hz=25, **options):
    case = Case(sensors, **options)
    return add(case, "base", case.drive.joints("base", hz, 0.1, 0.5), **JOINTS)


def markers_beside(drive, every=2.0, aside=1.5):
    """On either side of the route in turn, each facing back along it and a little inwards."""
    way = np.cumsum(np.abs(drive.velocity[:, 0])) * STEP
    table = {}
    for k, metres in enumerate(np.arange(3, way[-1] + 6, every)):
        tick, side = min(np.searchsorted(way, metres), len(way) - 1), (-1) ** k
        place = drive.position[tick] + drive.attitude[tick].apply(
            [max(metres - way[-1], 0), side * aside, 0.6]
        )
        table[f"tag{k}"] = [
            *place.tolist(),
            np.pi / 2,
            0.0,
            drive.yaw[tick] - np.pi / 2 + side * 0.7,
        ]
    return {name: list(map(float, row)) for name, row in table.items()}


def with_markers(sensors="wheels imu", every=2.0, true=None, flipped=lambda _: False, **options):
    """`true` changes a copy of the table into where the markers really are."""
    where = {"heading": 2.0, "start": (40.0, -25.0, 0.0), "turn_noise": 0.01, "speed": 0.7}
    case = Case(sensors, **where | options)
    table = markers_beside(case.drive, every)
    real = {name: list(row) for name, row in table.items()}
    if true:
        true(real)
    case.model["tables"] = {"tags": table}
    del case.model["datum"]
    seen = case.drive.sightings("eye", 10, real, OPTICAL, flipped)
    return add(case, "eye", seen, kind="marker", markers="tags", mount=OPTICAL)


def carry(case, start, end, shift, turn):
    """The robot is picked up while it stands. Its gyro and its camera say nothing meanwhile."""
    drive, first = case.drive, round((start + end) / 2 / STEP)
    spin, pivot = Rotation.from_euler("z", turn), drive.position[first].copy()
    drive.position[first:] = pivot + [*shift, 0] + spin.apply(drive.position[first:] - pivot)
    drive.yaw[first:] += turn
    drive.attitude = Rotation.from_euler("z", drive.yaw[:, None])
    return case.drop("imu", start, end)


def in_own_frame(case, turn, shift=None, steps=(), topic="slam"):
    """Move the poses into a frame that starts at the robot, or at `shift`. `steps` move it."""
    for time, name, message in case.records:
        if name != topic:
            continue
        pose = message["pose"]["pose"]
        origin = case.drive.position[0] if shift is None else np.array([*shift, 0.0])
        passed = np.sum([[0.0] * 3, *(step[1:] for step in steps if step[0] <= time)], axis=0)
        back = Rotation.from_euler("z", -turn - passed[2])
        place = back.apply([*pose["position"].values()] - origin) + [*passed[:2], 0]
        facing = (back * Rotation.from_quat([*pose["orientation"].values()])).as_quat()
        pose["position"] = dict(zip("xyz", place.tolist(), strict=True))
        pose["orientation"] = dict(zip("xyzw", facing.tolist(), strict=True))
    return case


def drifting(preset, current, **options):
    """A boat with a log, a compass and fixes. Its log was read before the current was added."""
    case = Case("wheels imu", preset, heading=1.0, **options)
    drive = case.drive
    drive.position[:, :2] += np.outer(drive.times, current)
    case.model["sensors"]["imu"]["use"] = "yaw" if preset == "inertial" else "roll pitch yaw vyaw"
    if preset == "planar":
        case.model["sensors"]["imu"]["use"] = "yaw vyaw"
    return add(case, "gnss", drive.fixes("gnss", 5, 0.09 * np.eye(3)), kind="fix")


def _definitions():
    header, pose = Field("header", "std_msgs/msg/Header"), "geometry_msgs/msg/Pose"
    markers = Field("markers", "aruco_opencv_msgs/msg/MarkerPose", SEQUENCE)
    drive = ["steering_angle", "steering_angle_velocity", "speed", "acceleration", "jerk"]
    return {
        "aruco_opencv_msgs/msg/MarkerPose": [Field("marker_id", "uint16"), Field("pose", pose)],
        "aruco_opencv_msgs/msg/ArucoDetection": [header, markers],
        "my_msgs/msg/Tags": [header, markers],
        "ros2_aruco_interfaces/msg/ArucoMarkers": [
            header,
            Field("marker_ids", "int64", SEQUENCE),
            Field("poses", pose, SEQUENCE),
        ],
        "ackermann_msgs/msg/AckermannDrive": [Field(name, "float32") for name in drive],
        "ackermann_msgs/msg/AckermannDriveStamped": [
            header,
            Field("drive", "ackermann_msgs/msg/AckermannDrive"),
        ],
    }


SCHEMA = {**standard_schema(), **_definitions()}


def write_case(path, case, types):
    """Its messages as a bag. `types` gives the type of each topic."""
    with BagWriter(path) as bag:
        for topic, kind in types.items():
            bag.add_topic(f"/{topic}", kind, SCHEMA)
        for time, topic, message in sorted(case.records, key=lambda record: record[0]):
            raw = encode(SCHEMA, types[topic], message)
            bag.write(f"/{topic}", EPOCH * 10**9 + round(time * 1e9), raw)
    return path
