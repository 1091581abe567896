"""Small models and messages for tests."""

import numpy as np
from scipy.spatial.transform import Rotation

from rspkf_ros import Estimator, load_model
from rspkf_ros.fusion.state.saved_state import describe_state, write_state
from rspkf_ros.messages.encoder import header

POINT = "geometry_msgs/msg/PointStamped"
ARRAY = "sensor_msgs/msg/JointState"
EPOCH = 1_700_000_000


def stamp(seconds, frame=""):
    return header(round(seconds * 1e9), frame)


def xyz(*values):
    return dict(zip("xyzw", [*values, 0.0, 0.0][: max(3, len(values))], strict=False))


def point(seconds, *values, frame=""):
    return {"header": stamp(seconds, frame), "point": xyz(*values)}


def array(seconds, values):
    return {"header": stamp(seconds), "position": list(values)}


def array_sensor(models, variance=1.0, topic="z", **more):
    """A sensor with one channel for each expression, read from a JointState."""
    channels = {
        f"c{i}": {"field": f"position[{i}]", "model": model, "variance": variance}
        for i, model in enumerate(models)
    }
    return {"topic": topic, "type": ARRAY, "channels": channels, **more}


def walk(**changes):
    """The settings of a scalar random walk with P = Q = R = 1, measured on `z`."""
    channel = {"field": "point.x", "model": "x", "variance": 1.0}
    return {
        "states": "x",
        "initial": {"mean": {"x": 0.0}, "variance": {"x": 1.0}},
        "process": {"derivative": {"x": 0}, "noise": {"x": 1.0}},
        "sensors": {"z": {"topic": "z", "type": POINT, "channels": {"x": channel}}},
        **changes,
    }


def estimator(settings, **changes):
    """In `changes`, two underscores stand for a dot."""
    dotted = {key.replace("__", "."): value for key, value in changes.items()}
    return Estimator(load_model(settings).changed(dotted) if dotted else load_model(settings))


def save_state(filter_, path):
    write_state(describe_state(filter_), path)


def diagonal(variance, side):
    return (variance * np.eye(side)).ravel().tolist()


def quaternion(*roll_pitch_yaw):
    return xyz(*Rotation.from_euler("xyz", roll_pitch_yaw).as_quat())


def pose(position=(0, 0, 0), angles=(0, 0, 0), variance=0.01):
    inner = {"position": xyz(*position), "orientation": quaternion(*angles)}
    return {"pose": inner, "covariance": diagonal(variance, 6)}


def odometry(seconds, speed=0.0, turn=0.0, variance=1e-4, frame="odom", **pose_options):
    twist = {"linear": xyz(speed), "angular": xyz(0.0, 0.0, turn)}
    return {
        "header": stamp(seconds, frame),
        "child_frame_id": "base_link",
        "pose": pose(**pose_options),
        "twist": {"twist": twist, "covariance": diagonal(variance, 6)},
    }


def imu(seconds, gyro=(0, 0, 0), force=(0, 0, 9.80665), angles=None, variance=1e-5, frame=""):
    return {
        "header": stamp(seconds, frame),
        "orientation": xyz(0, 0, 0, 0) if angles is None else quaternion(*angles),
        "orientation_covariance": [-1.0] + [0.0] * 8 if angles is None else diagonal(1e-4, 3),
        "angular_velocity": xyz(*gyro),
        "angular_velocity_covariance": diagonal(variance, 3),
        "linear_acceleration": xyz(*force),
        "linear_acceleration_covariance": diagonal(1e-3, 3),
    }


def fix(seconds, east, north, datum=(47.0, 8.0, 400.0), variance=0.01, status=0, frame=""):
    """By the ellipsoid's radii of curvature, which is good to a millimetre over 100 m."""
    sine, squared = np.sin(np.radians(datum[0])), 0.00669437999014
    prime = 6378137.0 / np.sqrt(1 - squared * sine**2)
    meridian = prime * (1 - squared) / (1 - squared * sine**2)
    longitude = datum[1] + np.degrees(east / ((prime + datum[2]) * np.sqrt(1 - sine**2)))
    return {
        "header": stamp(seconds, frame),
        "status": {"status": status},
        "latitude": datum[0] + np.degrees(north / (meridian + datum[2])),
        "longitude": (longitude + 180) % 360 - 180,
        "altitude": datum[2],
        "position_covariance": diagonal(variance, 3),
    }


def feed(filter_, messages):
    """All the estimates for some (topic, message) pairs."""
    estimates = [e for topic, message in messages for e in filter_.process(topic, message)]
    return estimates + filter_.flush()
