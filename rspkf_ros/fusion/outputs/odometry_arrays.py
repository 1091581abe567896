"""The published odometry, as plain arrays."""

from typing import NamedTuple

from rspkf_ros.fusion.outputs import output_layout as part
from rspkf_ros.jit.records import Matrix, Vector


class Odometry(NamedTuple):
    """What `odometry/filtered` holds."""

    stamp: int
    frame: str
    position: Vector
    orientation: Vector
    """x y z w"""
    pose_covariance: Matrix
    twist: Vector
    """vx vy vz vroll vpitch vyaw, along the base's axes."""
    twist_covariance: Matrix


def odometry_of(stamp: int, frame: str, outputs: Vector) -> Odometry:
    """From `Estimator.outputs`, with which it shares nothing."""
    own = outputs.copy()
    pose = own[part.POSITION], own[part.ORIENTATION], own[part.POSE_COVARIANCE].reshape(6, 6)
    return Odometry(stamp, frame, *pose, own[part.TWIST], own[part.TWIST_COVARIANCE].reshape(6, 6))
