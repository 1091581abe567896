"""What a sensor reports of the robot, beside what it gives the update."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.records import Record, Triple
from rspkf_ros.parameters.model_keys import QUANTITIES

ByQuantity = Annotated[NDArray[np.float64], len(QUANTITIES)]


class Quantity(Code):
    """Places in a `Report`. A vector's other axes follow its first."""

    VX = QUANTITIES.index("vx")
    VROLL = QUANTITIES.index("vroll")
    AX = QUANTITIES.index("ax")
    X = QUANTITIES.index("x")
    Y = QUANTITIES.index("y")
    YAW = QUANTITIES.index("yaw")
    RANGE = QUANTITIES.index("range")


class Report(Record):
    """What `Source.reports` gives. A quantity that is absent is NaN."""

    values: ByQuantity
    variances: ByQuantity
    anchor: Triple  # From which a range was measured.
    misfit: float


class Device(Code):
    """How a sensor votes on whether the robot stands."""

    OTHER = 0
    ODOMETER = 1
    IMU = 2
