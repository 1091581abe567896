"""The messages into which drawn measurements go: those of a recording, or blank ones."""

import functools
import struct
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.adversary.density.measurement_fields import MeasurementFields
from rspkf_ros.adversary.routes.schedule import select
from rspkf_ros.adversary.world.world_records import Precision
from rspkf_ros.bags.installed import installed_schema
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.messages.decoder import Walk
from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.messages.reads import Read, resolve_read
from rspkf_ros.messages.schema import (
    HEADER_STAMP,
    Field,
    FieldPath,
    Schema,
    in_element,
    names_path,
    parse_path,
)
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source

_PRECISIONS = {"float64": Precision.DOUBLE, "string": Precision.DOUBLE, "float32": Precision.SINGLE}


class Message(NamedTuple):
    """One message, in CDR. The topic is as the model writes it."""

    topic: str
    arrival: int
    raw: bytes


@dataclass
class Template:
    """Readings, and the messages that they were read from."""

    model: Model
    packed: PackedReadings
    schema: Schema
    messages: list[Message]
    """In order of arrival."""
    owners: list[int]
    """The message of each reading."""
    names: dict[str, str]
    """What each of the model's topics is called in a bag."""
    origin: int
    """The stamp at which the recording begins."""
    start: Vector | None = None
    """The belief before the first reading, unless that is the prior."""
    static: list[bytes] = field(default_factory=list)
    """/tf_static"""
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        measurement_fields = [
            MeasurementFields(self.model, source) for source in self.model.sources
        ]
        self._free = [{*own.free, *own.driving} for own in measurement_fields]
        self._places = functools.cache(self._find_places)

    def _find_places(self, reading: int) -> list[tuple[int, int, str]]:
        """The number among a reading's values, the offset and the format of what may change."""
        index, raw = self.packed.sources[reading], self.messages[self.owners[reading]].raw
        source = self.model.sources[index]
        fields = _fields(self.schema, source, self.packed.elements[reading], self._free[index])
        walk = Walk(self.schema, source.type, raw, [path for _, path, _ in fields])
        found = [(slot, *walk.found[path]) for slot, path, _ in fields if path in walk.found]
        return [(slot, offset, walk.order + code) for slot, offset, code in found]

    def precisions(self) -> list[Integers]:
        """For each source, the `Precision` of each number of its row."""
        found = []
        for source in self.model.sources:
            own = np.zeros(len(source.prepare.reads), np.int64)
            for slot, _, kind in (
                _fields(self.schema, source, 1) if source.topic in self.names else ()
            ):
                own[slot] = _PRECISIONS.get(kind.type, Precision.WHOLE)
            found.append(own)
        return found

    def on_time(self) -> "Template":
        """The same messages in the order of their readings, and all equally late."""
        sources, stamps = self.model.sources, self.packed.stamps.tolist()
        latency, messages = max(0, *(source.delay for source in sources)), dict[int, Message]()
        for owner, stamp, index in zip(self.owners, stamps, self.packed.sources, strict=True):
            late = latency if is_stamped(self.schema, sources[index]) else sources[index].delay
            messages.setdefault(owner, self.messages[owner]._replace(arrival=stamp + late))
        order = sorted(messages, key=lambda owner: messages[owner].arrival)
        places = {owner: place for place, owner in enumerate(order)}
        owners = [places[owner] for owner in self.owners]
        return replace(self, messages=[messages[owner] for owner in order], owners=owners)

    def filled(self, readings: Any, values: Any) -> dict[int, bytes]:
        """The messages of these readings, in that order, with their values one after another."""
        out: dict[int, bytearray] = {}
        lengths, numbers, first = np.diff(self.packed.starts).tolist(), values.tolist(), 0
        before = select(self.packed, readings).values
        changed = ((values != before) & ~np.isnan(values)).tolist()
        for reading in readings.tolist():
            owner = self.owners[reading]
            raw = out.setdefault(owner, bytearray(self.messages[owner].raw))
            stale = any(changed[first : first + lengths[reading]])
            for slot, offset, code in self._places(reading) if stale else ():
                if not changed[first + slot]:
                    continue
                value = numbers[first + slot]
                try:
                    struct.pack_into(code, raw, offset, value if code[1] in "fd" else round(value))
                except (struct.error, OverflowError, ValueError):
                    raise RspkfError(
                        f"A field on '{self.messages[owner].topic}' cannot hold the value "
                        f"{value:g}. Write an .npz instead, or use a type with float64 fields."
                    ) from None
            first += lengths[reading]
        return {owner: bytes(raw) for owner, raw in out.items()}


def is_stamped(schema: Schema, source: Source) -> bool:
    """Whether the source's stamps come from its headers, rather than from their arrival."""
    return source.settings["stamp"] == "header" and source.header_at(schema) is not None


def restamped(schema: Schema, source: Source, message: Message, change: int) -> Message:
    """The message, as the source would read it this many nanoseconds later."""
    if not (change and is_stamped(schema, source)):
        return message._replace(arrival=message.arrival + change)
    raw, path = bytearray(message.raw), (*(source.header_at(schema) or ()), *HEADER_STAMP[0])
    layout = struct.Struct("<iI" if raw[1] else ">iI")
    for at, _ in Walk(schema, source.type, message.raw, [path]).found.values():
        seconds, nanoseconds = layout.unpack_from(raw, at)
        stamp = min(max(seconds * 10**9 + nanoseconds + change, 0), (2**31 - 1) * 10**9)
        layout.pack_into(raw, at, *divmod(stamp, 10**9))
    return message._replace(raw=bytes(raw))


def _fields(
    schema: Schema, source: Source, elements: int, only: set[Read] | None = None
) -> list[tuple[int, FieldPath, Field]]:
    """The number among a reading's values, the whole path, and the field, of each read."""
    reads = [(0, read) for read in source.reads]
    reads += [(element, read) for element in range(elements) for read in source.element_reads]
    each = source.each or ()
    return [
        (slot, in_element(each, found[0], element) if read.in_element else found[0], found[1])
        for slot, (element, read) in enumerate(reads, 7 * len(source.transforms))
        if (only is None or read in only)
        and (found := resolve_read(schema, source.type, source.each, read))
    ]


def _set(tree: Any, path: Any, value: Any) -> None:
    if named := names_path(path):
        (at, names), holder = named, tree
        for part in names[:-1]:
            holder = holder.setdefault(part, {})
        known = holder.setdefault(names[-1], [])
        known += [path[at].text] * (path[at].text not in known)
        path = (*path[:at], known.index(path[at].text), *path[at + 1 :])
    for part, following in zip(path, (*path[1:], None), strict=True):
        if isinstance(part, int):
            tree.extend([None] * (part + 1 - len(tree)))
        present = tree[part] if isinstance(part, int) else tree.get(part)
        empty: Any = [] if isinstance(following, int) else {}
        tree[part] = value if following is None else empty if present is None else present
        tree = tree[part]


def blank_template(model: Model, packed: PackedReadings, start: Vector | None = None) -> Template:
    """Messages that read as these readings. Sources on one topic share theirs."""
    schema = installed_schema(model.topics.values())
    model.check_fields(schema)
    words = {code: text for text, code in model.space.words.codes.items()}
    odometry = model.settings["outputs"]["odometry"]
    layout = functools.cache(lambda i, elements: _fields(schema, model.sources[i], elements))
    trees: dict[tuple[int, str], dict[str, Any]] = {}
    keys, values = [], packed.values.tolist()
    for stamp, index, elements, first in zip(
        *(column.tolist() for column in packed[:4]), strict=False
    ):
        source = model.sources[index]
        keys.append((stamp + source.delay, source.topic))
        tree = trees.setdefault(keys[-1], {})
        header_at = source.header_at(schema)
        for at in [(*header_at[:-1], i) for i in range(elements)] if header_at else [()]:
            if header_at is not None:
                _set(tree, (*at, "header", "stamp"), header(keys[-1][0])["stamp"])
            if "origin" in source.transforms:
                _set(tree, (*at, "header", "frame_id"), odometry["frame"])
            if "mount" in source.transforms:
                frame = parse_path(source.settings["mount_frame"])
                _set(tree, (*at, *frame), odometry["child_frame"])
        for slot, path, kind in layout(index, elements):
            value = values[first + slot]
            if kind.type == "string":
                _set(tree, path, words.get(value, ""))
            else:
                _set(tree, path, value if kind.type.startswith("float") else round(value))
    order = {key: place for place, key in enumerate(sorted(trees, key=lambda key: key[0]))}
    try:
        messages = [
            Message(t, at, encode(schema, model.topics[t], trees[at, t])) for at, t in order
        ]
    except (struct.error, OverflowError) as error:
        raise RspkfError(f"A table key or an input does not fit its field ({error}).") from None
    names = {topic: "/" + topic.replace("~", "rspkf").lstrip("/") for topic in model.topics}
    return Template(
        model,
        packed,
        schema,
        messages,
        [order[key] for key in keys],
        names,
        int(packed.stamps[0]),
        start,
    )
