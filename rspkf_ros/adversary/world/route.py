"""What stays the same in every run of a search: the true motion, and the sizes of the errors."""

from typing import NamedTuple

from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Matrix, Vector


class ErrorSizes(NamedTuple):
    """Factors on the file's variances. They are the means of what the filter learnt on the
    recording. Only those of rates, whose readings show their noise, may be under 1.
    """

    white: list[Vector]
    """For each source, by channel."""
    slow: dict[str, float]
    """By term, such as `gps.slow_position`."""
    process: Vector
    """By state."""


class Route(NamedTuple):
    """K recorded readings, and the truth at each."""

    packed: PackedReadings
    states: Matrix
    """(K, n) Those that are errors of sensors are drawn anew."""
    persisted: dict[str, float]
    """The held values that define the frame, such as the datum."""
    sizes: ErrorSizes
    started: int
    """The reading at which the filter had settled after its start, on the recording."""
