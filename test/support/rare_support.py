"""An outdoor robot, a drive of it with its truth, and ways to break its model."""

import copy
import math

import numpy as np
from attack_support import TWIST, write_bag

from rspkf_ros.parameters.document import merge, nest

FIX, IMU, POSE = "sensor_msgs/msg/NavSatFix", "sensor_msgs/msg/Imu", "geometry_msgs/msg/PoseStamped"
DATUM, ANTENNA = [45.0, 7.0, 0.0], 0.8
METRES = (111_131.8, 78_846.8)  # In a degree north and east, at that latitude.
OUTDOOR = {
    "preset": "planar",
    "datum": DATUM,
    "sensors": {
        "wheels": {
            "kind": "twist",
            "topic": "wheels",
            "type": TWIST,
            "use": "vx",
            "variance": 4e-4,
        },
        "gyro": {"kind": "imu", "topic": "imu", "use": "vyaw", "variance": 1e-4},
        "gnss": {
            "kind": "fix",
            "topic": "fix",
            "variance": 0.04,
            "mount": [ANTENNA, 0, 0, 0, 0, 0],
        },
    },
}
BREAKS = {
    "moved datum": {"datum": [45.001, 7.0, 0.0]},
    "missing sensor": {"sensors.gnss": None},
    "wrong mount": {"sensors.gnss.mount": [-ANTENNA, 0, 0, 0, 0, 0]},
    "flipped axis": {"sensors.gyro.factor": -1.0},
    "deaf sensor": {"sensors.gnss.variance": 1e4},
    "wrong factor": {"sensors.wheels.factor": 1.15},
}


def changed(settings, changes):
    """A value of None removes a sensor."""
    settings = merge(copy.deepcopy(settings), nest({k: v for k, v in changes.items() if v}))
    for key in (key for key, value in changes.items() if value is None):
        del settings["sensors"][key.partition(".")[2]]
    return settings


def write_outing(path, seconds=30, seed=0, truth=True):
    """It winds at a changing speed, with no fixes from 15 to 22 s. Returns its x and y at 10 Hz."""
    random, t = np.random.default_rng(seed), np.arange(100 * seconds) / 100
    speed, yaw, turn = 1.5 + 0.5 * np.sin(t / 2), 1 + 1.2 * np.sin(t / 3), 0.4 * np.cos(t / 3)
    steps = speed * np.exp(1j * yaw) / 100
    place, messages = 20 + np.cumsum(steps) - steps / 2, []
    for k in range(0, len(t), 10):
        wheels = {"twist": {"linear": {"x": speed[k] + random.normal(0, 0.02)}}}
        gyro = {"angular_velocity": {"z": turn[k] + random.normal(0, 0.01)}}
        messages += [("/wheels", TWIST, t[k], wheels), ("/imu", IMU, t[k], gyro)]
        if k % 50 == 0 and not 15 <= t[k] < 22:
            seen = place[k] + ANTENNA * np.exp(1j * yaw[k]) + random.normal(0, 0.2, 2) @ [1, 1j]
            north, east = seen.imag / METRES[0], seen.real / METRES[1]
            fix = {"latitude": DATUM[0] + north, "longitude": DATUM[1] + east}
            messages.append(("/fix", FIX, t[k], fix, 0.15))
        if truth:
            facing = {"z": math.sin(yaw[k] / 2), "w": math.cos(yaw[k] / 2)}
            pose = {"position": {"x": place[k].real, "y": place[k].imag}, "orientation": facing}
            messages.append(("/ground_truth", POSE, t[k], {"pose": pose}))
    write_bag(path, messages)
    return np.column_stack([place.real, place.imag])[::10]
