"""Which fields of a message carry a source's measurement, and which drive the process."""

from collections.abc import Iterable

from rspkf_ros.expressions.graph import Node
from rspkf_ros.messages.reads import Read
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source


def _smooth_nodes(outputs: Iterable[Node]) -> set[Node]:
    """What these depend on, other than as keys or in conditions."""
    seen: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node not in seen and node.op not in ("row", "<", "<=", "==", "!="):
            seen.add(node)
            waiting += node.args[1:] if node.op == "select" else node.args
    return seen


def _smooth_reads(outputs: Iterable[Node]) -> set[Read]:
    found = (node.value for node in _smooth_nodes(outputs) if node.op == "read")
    return {read for read in found if isinstance(read, Read)}


class MeasurementFields:
    """Of one source. Fields are in the order of its reads.

    With `measures_first`, a sensor's field is its channel's, even if it may drive in an emergency.
    """

    def __init__(self, model: Model, source: Source, measures_first: bool = False) -> None:
        moving = _smooth_nodes(model.process.move.outputs)
        places = {node.value for node in moving if node.op == "scope"}
        kept = zip(source.keep_places, source.keep.outputs, strict=True)
        driving = _smooth_reads(value for place, value in kept if place in places)
        if measures_first and not source.is_input:
            driving -= _smooth_reads(source.preparation.measured)
        reads = source.element_reads if source.each else source.reads
        by_channel = [
            (_smooth_reads([value]) or _smooth_reads([h])).intersection(reads) - driving
            for value, h in zip(source.preparation.measured, source.observe.outputs, strict=True)
        ]
        self.driving = [read for read in reads if read in driving]
        """They move the robot, and so stay as they are."""
        self.free = [read for read in reads if any(read in own for own in by_channel)]
        """They take what is drawn: the fields of a channel's value, or else of its h."""
        self.given = [not own for own in by_channel]
        """For each channel, whether it is a constraint: no free field carries it."""


def quaternions(reads: Iterable[Read]) -> list[list[Read]]:
    """The groups of these that are the x, y, z and w of one field."""
    known = list(reads)
    groups = [
        [read._replace(path=(*read.path[:-1], axis)) for axis in "xyzw"]
        for read in known
        if read.path[-1:] == ("w",)
    ]
    return [group for group in groups if all(part in known for part in group)]


def directions(source: Source, free: list[Read]) -> list[Read]:
    """The parts of a magnetic field of which only the direction is measured."""
    parts = [read for read in free if read.path[:1] == ("magnetic_field",)]
    return parts if len(parts) == 3 and len(source.channels) == 1 else []
