"""What can become of a message, and what else can happen on its way."""

from rspkf_ros.jit.codes import Code


class Status(Code):
    """Every message ends as exactly one of these. All but the first are refusals.

    From INVALID on, the message leaves the belief as it was. From TOO_LARGE on, it never reaches
    the filter.
    """

    USED = 0
    SKIPPED = 1
    UNKNOWN_KEY = 2
    GATED = 3
    SUSPECT = 4
    STUCK = 5
    INVALID = 6
    NO_VARIANCE = 7
    NUMERICAL = 8
    TOO_LARGE = 9
    TOO_LATE = 10
    STRAY_STAMP = 11
    ZERO_STAMP = 12
    NO_TRANSFORM = 13
    UNDECODABLE = 14
    DISABLED = 15
    UNRELATED = 16


STATUSES = tuple(status.name.lower() for status in Status)
"""The word for each, as users see it."""


class Event(Code):
    """Bits for what else happened while a message was filtered."""

    RECOVERED = 1 << 0
    """A sensor that the gate had locked out was let in."""
    RUNAWAY = 1 << 1
    REPAIRED = 1 << 2
    PREDICTION_FAILED = 1 << 3
    DROPPED = 1 << 4
    """A part of the message was left out."""
    DOWNWEIGHTED = 1 << 5
    """The soft gate weighed a part of the message down."""
    RESET = 1 << 6
    """Some states were set or widened other than by an update."""
    MOVED = 1 << 7
    """A story has taken the lead in which a sensor's step was the robot's."""
    TURNED = 1 << 8
    """The heading was wrong, and has been replaced."""
    RELOCATED = 1 << 9
    """Ranges have placed the robot anew."""
    RIVALS = 1 << 10
    """Several filters run, and the belief is their mixture."""
    REVIEWED = 1 << 11
    """The bank was looked over, as it is a few times a second."""
    RENEWED = 1 << 12
    """A slow error's state was started anew."""
