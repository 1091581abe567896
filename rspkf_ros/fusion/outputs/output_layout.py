"""Where each part lies among the numbers that `Estimator.outputs` gives."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rspkf_ros.jit.records import Record, Triple

Quaternion = Annotated[NDArray[np.float64], 4]
Twist = Annotated[NDArray[np.float64], 6]
SixBySix = Annotated[NDArray[np.float64], 36]
ThreeByThree = Annotated[NDArray[np.float64], 9]


class Published(Record):
    """The numbers of an Odometry, in its order, and then those of a fix."""

    position: Triple
    orientation: Quaternion
    pose_covariance: SixBySix
    twist: Twist
    twist_covariance: SixBySix
    has_fix: float
    place: Triple  # Latitude, longitude and altitude.


class Centre(Record):
    """What the kernel `Outputs.centre` gives."""

    position: Triple
    orientation: Quaternion
    twist: Twist
    has_fix: float
    place: Triple
    twist_noise: Twist


class Acceleration(Record):
    """One of `Outputs.accelerations`."""

    mean: Triple
    covariance: ThreeByThree


POSITION = Published.span("position")
ORIENTATION = Published.span("orientation")
POSE = Published.span("position", "orientation")
POSE_COVARIANCE = Published.span("pose_covariance")
POSE_WITH_COVARIANCE = Published.span("position", "pose_covariance")
TWIST = Published.span("twist")
TWIST_COVARIANCE = Published.span("twist_covariance")
ODOMETRY_NUMBERS = Published.span("position", "twist_covariance")
HAS_FIX = Published.span("has_fix").start
PLACE = Published.span("place")
