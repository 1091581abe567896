"""How much something matters, and a report that says so."""

from enum import IntEnum
from typing import Any, NamedTuple


class Level(IntEnum):
    """As in `diagnostic_msgs`."""

    OK = 0
    WARN = 1
    ERROR = 2


OK, WARN, ERROR = Level


class Report(NamedTuple):
    """The state of one source, or of the filter, since the last report."""

    name: str
    level: int
    message: str
    values: dict[str, Any]
