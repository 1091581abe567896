"""Find the one reason for which a message was refused as invalid."""

import math
import struct
from collections.abc import Iterable

from rspkf_ros.expressions.graph import Node, reachable
from rspkf_ros.fusion.engine.cycle_records import SensorRecord
from rspkf_ros.messages.decoder import ABSENT_BITS
from rspkf_ros.messages.reads import Read
from rspkf_ros.messages.schema import format_path
from rspkf_ros.model.source import Source
from rspkf_ros.parameters.limits import LARGEST_VALUE

ANY_CAUSE = "a value that it gives the model is not finite"


def _reads(outputs: Iterable[Node]) -> list[Read]:
    found = (node.value for node in reachable(outputs) if node.op == "read")
    return [read for read in found if isinstance(read, Read)]


def _bad_field(source: Source, sensor: SensorRecord, outputs: Iterable[Node]) -> str:
    for read in _reads(outputs):
        value, path = float(sensor.row[source.prepare.reads[read]]), format_path(read.path)
        if struct.pack("=d", value) == ABSENT_BITS:
            return f"it has no {path}, since that array is too short"
        if not abs(value) < LARGEST_VALUE:
            return f"its {path or 'element'} is {'NaN' if math.isnan(value) else f'{value:g}'}"
    return ""


def _no_value(source: Source, sensor: SensorRecord, outputs: list[Node]) -> str:
    if field := _bad_field(source, sensor, outputs):
        return field
    values = {read.path: sensor.row[source.prepare.reads[read]] for read in _reads(outputs)}
    for holder in (path[:-1] for path in values if path[-1:] == ("w",)):
        length = math.hypot(*(values.get((*holder, part), 0) for part in "xyzw"))
        if not 0.5 < length < 1.5:
            name = format_path(holder) or "quaternion"
            return f"its {name} is no rotation, since its length is {length:.3g}"
    return ANY_CAUSE


def why_invalid(source: Source, sensor: SensorRecord) -> str:
    """From the element that was prepared last."""
    checks, m = source.preparation, len(source.channels)
    if failed := int(sensor.conditions.failed_check):
        return list(source.settings["checks"].values())[failed - 1]["says"]
    if not abs(sensor.conditions.valid) > 0:
        return _bad_field(source, sensor, [checks.valid]) or f"{source.key}.valid is false"
    active = [i for i in range(m) if sensor.active[i]]
    for i in active:
        at = i * (m + 1) if source.correlated else i
        if not abs(sensor.measured[i]) < LARGEST_VALUE:
            return _no_value(source, sensor, [checks.measured[i]])
        if not 0 <= (variance := sensor.noise[at]) < math.inf:
            own = f"its variance of {source.channels[i]} is {variance:g}"
            return own if variance < 0 else _no_value(source, sensor, [checks.noise[at]])
    return _no_value(
        source, sensor, [*(source.observe.outputs[i] for i in active), *source.keep.outputs]
    )
