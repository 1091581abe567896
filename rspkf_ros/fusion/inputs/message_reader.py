"""From a message, serialised or not, to the stamp and numbers that the cycle takes."""

import math
import sys
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.fusion.inputs.frames import IDENTITY, Frames, Pose
from rspkf_ros.fusion.inputs.known_shape import OTHER_SHAPE, KnownShape, Shape, gather, shape_of
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.compiler import entry_point
from rspkf_ros.messages.decoder import ABSENT, DecodeError, Decoder, follow
from rspkf_ros.messages.reads import Read, parse_read, resolve_read
from rspkf_ros.messages.schema import (
    HEADER_STAMP,
    FieldPath,
    Schema,
    format_path,
    in_element,
    names_path,
    parse_path,
)
from rspkf_ros.model.model import Model

_MOST_REMEMBERED = 4096
_MOST_NAMED = 8  # Of the names in a message that is not the sensor's, for the log.
_MOST_SHAPES = 64  # To learn one takes as long as a hundred messages, so a restless topic stops.
_new = tuple.__new__  # Half the cost of a named tuple's own constructor.


class Reading(NamedTuple):
    """One message as one source sees it."""

    stamp: int
    """In nanoseconds, less the source's delay."""
    source: int
    values: Sequence[float]
    """An `array` of doubles, where the reading is filtered."""
    elements: int


Fields = tuple[int, int, Sequence[float], int]
"""Those of a `Reading`, in a plain tuple, which is made in a quarter of the time."""


class Refusal(Exception):
    """A message that cannot become a reading."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status, self.detail = status, detail


def _has(message: Any, name: str) -> bool:
    return name in message if isinstance(message, Mapping) else hasattr(message, name)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unrelated(names: Iterable[Any]) -> Refusal:
    return Refusal(Status.UNRELATED, ", ".join(map(_text, islice(names, _MOST_NAMED))) or "nothing")


class MessageReader:
    """Reads messages for one source.

    `on_missing` is called for a transform that is not known, and may allow the identity.
    """

    def __init__(
        self, model: Model, index: int, frames: Frames, on_missing: Callable[[str], bool]
    ) -> None:
        self.index, self.source, self._model = index, model.sources[index], model
        self.delay = self.source.delay
        self.stamped = self.source.settings["stamp"] == "header"
        self._frames, self._on_missing = frames, on_missing
        odometry = model.settings["outputs"]["odometry"]
        self._base, self._prefix = odometry["child_frame"], model.settings["frame_prefix"]
        self.enabled: bool = self.source.settings["enabled"]
        only = self.source.settings["only"]
        self._label = only["field"] and parse_read(only["field"], True).path
        self._own_keys = set(model.space.tables[only["table"]].keys) if only["table"] else set()
        self._named = [i for i, read in enumerate(self.source.reads) if names_path(read.path)]
        paths = {"mount": self.source.settings["mount_frame"], "origin": "header.frame_id"}
        self._frame_paths = [parse_path(paths[name]) for name in self.source.transforms]
        self._first = 2 + len(self._frame_paths)
        self._may_choose_world = odometry["follows_map"]
        self._poses: dict[tuple[Any, ...], Pose] = {}
        self._codes: dict[bytes | str, float] = {}
        self._has_text = False
        self._decoder: Decoder | None = None
        self.shapes: dict[int, KnownShape] = {}
        """By the length of the message."""
        self._gather = entry_point(gather, Shape, b"", 0)
        self._width = 1
        self._labels: Decoder | None = None
        """Of a shared topic: each element's name, and `_width` - 1 fields of its own header."""

    def bind(self, schema: Schema, ros1: bool) -> None:
        """Learn the layout of the source's type, for `from_bytes`."""
        source, self.shapes = self.source, {}
        shared, inner = (
            [resolve_read(schema, source.type, source.each, read) for read in reads]
            for reads in (source.reads, source.element_reads)
        )
        self._has_text = any(found and found[1].type == "string" for found in (*shared, *inner))
        header_at = source.header_at(schema)
        self.stamped = source.settings["stamp"] == "header" and header_at is not None
        head = [*(HEADER_STAMP if self.stamped else (None, None)), *self._frame_paths]
        paths = [None] * len(head) if header_at else head
        paths = [*paths, *(found[0] if found else None for found in shared)]
        element_paths = [found[0] if found else None for found in inner]
        self._decoder = Decoder(schema, source.type, paths, source.each, element_paths, ros1)
        if self._own_keys:
            labels = [self._label, *(head if header_at else ())]
            self._labels = Decoder(schema, source.type, [], source.each, labels, ros1)
            self._width = len(labels)
        elif self._named:
            self._labels = Decoder(schema, source.type, [], self._names_path(), [()], ros1)

    def from_bytes(self, raw: bytes, arrival: int) -> Reading:
        """Read a serialised message."""
        known = self.shapes.get(len(raw))
        if known and known.version == self._frames.version:
            stamp = self._gather(known.shape, raw, arrival)
            if stamp != OTHER_SHAPE:
                return _new(
                    Reading, (stamp - self.delay, self.index, known.values[:], known.elements)
                )
        return self._decode(raw, arrival)

    def _decode(self, raw: bytes, arrival: int) -> Reading:
        assert self._decoder is not None, "call bind first"
        try:
            found, elements = self._decoder(raw) if self._labels is None else self._own_part(raw)
        except DecodeError as error:
            raise Refusal(Status.UNDECODABLE, str(error)) from None
        values = found[self._first :]
        if self._has_text:
            values = tuple([self._code(v) if v.__class__ is bytes else v for v in values])
        if self._frame_paths:
            values = self._mounts(found[2 : self._first]) + values
        stamp = found[0] * 1_000_000_000 + found[1] if self.stamped else arrival
        known = self.shapes.get(len(raw))
        is_new = known.version != self._frames.version if known else len(self.shapes) < _MOST_SHAPES
        if is_new and self._labels is None:
            self._learn_shape(raw, values, elements)
        return _new(Reading, (stamp - self.delay, self.index, array("d", values), elements))

    def _learn_shape(self, raw: bytes, values: Sequence[float], elements: int) -> None:
        assert self._decoder is not None
        walk, places = self._decoder.locate(raw)
        if walk.order == "<" and sys.byteorder == "little":
            texts = {place for place in places if place and place[1].endswith("s")}
            stamp = [place for place in places[:2] if place]
            numbers = [None if place in texts else place for place in places[self._first :]]
            mounts = [None] * (len(values) - len(numbers))
            shape = shape_of(raw, walk.guards | texts, stamp, [*mounts, *numbers])
            own = array("d", values)
            shape.source, shape.delay, shape.elements = self.index, self.delay, elements
            shape.values = np.asarray(own)
            self.shapes[len(raw)] = KnownShape(shape, own, elements, self._frames.version)

    def _own_part(self, raw: bytes) -> tuple[tuple[Any, ...], int]:
        """Decode a message of a shared topic, unless it is another's."""
        assert self._decoder is not None and self._labels is not None
        if self._own_keys:
            labels, width = self._labels(raw)[0], self._width
            rows = [labels[first : first + width] for first in range(0, len(labels), width)]
            head = self._first_own(rows)[1:]
            found, elements = self._decoder(raw)
            return (*head, *found[len(head) :]), elements
        found, elements = self._decoder(raw)
        if all(found[self._first + i] is ABSENT for i in self._named):
            raise _unrelated(self._labels(raw)[0])
        return found, elements

    def _first_own(self, rows: Sequence[Sequence[Any]]) -> Sequence[Any]:
        """Each row is an element's name, and then perhaps its stamp and frames."""
        for row in rows:
            name, frame = row[0], _text(row[3]).lstrip("/") if len(row) > 3 else ""
            code = self._code(name) if isinstance(name, bytes | str) else name
            is_foreign = self._prefix and "/" in frame and not frame.startswith(self._prefix)
            if code in self._own_keys and not is_foreign:
                return row
        if not rows and self._width == 1:
            return (None,)  # A detector that sees nothing is alive all the same.
        raise _unrelated(row[0] for row in rows)

    def _names_path(self) -> FieldPath:
        named = names_path(self.source.reads[self._named[0]].path)
        return named[1] if named else ()

    def from_object(self, message: Any, arrival: int) -> Reading:
        """Read a message from rclpy or rosbags, or nested dicts of the same shape."""
        source, each = self.source, self.source.each or ()
        try:
            values = [self._field(message, read.path, read) for read in source.reads]
            if self._named and all(values[i] is ABSENT for i in self._named):
                raise _unrelated(follow(message, self._names_path()))
            elements = len(follow(message, each)) if each else 1
            headed = self._own_header(message, elements) if self._own_keys else message
            for index in range(elements):
                for read in source.element_reads:
                    values.append(self._field(message, in_element(each, read.path, index), read))
            names = tuple(follow(headed, path).encode() for path in self._frame_paths)
            if _has(headed, "header") and source.settings["stamp"] == "header":
                seconds, nanoseconds = (int(follow(headed, path)) for path in HEADER_STAMP)
                arrival = seconds * 10**9 + nanoseconds
                if abs(seconds) >= 2**32 or abs(nanoseconds) >= 2**32:
                    raise ValueError("the stamp does not fit a ROS message")
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise Refusal(Status.UNDECODABLE, f"{type(error).__name__}: {error}") from None
        numbers = array("d", (*self._mounts(names), *values))
        return Reading(arrival - self.delay, self.index, numbers, elements)

    def _own_header(self, message: Any, elements: int) -> Any:
        """The message or, if that has no header, the first element that is this sensor's."""
        each, rows = self.source.each or (), list[tuple[Any, ...]]()
        for index in range(elements):
            element = follow(message, (*each, index))
            frame = follow(element, ("header", "frame_id")) if _has(element, "header") else ""
            rows.append((follow(message, in_element(each, self._label, index)), element, 0, frame))
        if _has(message, "header"):
            self._first_own([row[:1] for row in rows])
            return message
        return self._first_own(rows or [("nothing",)])[1]

    def _field(self, message: Any, path: FieldPath, read: Read) -> float:
        try:
            value = follow(message, path)
        except (AttributeError, KeyError):
            if read.optional:
                return 0.0
            raise LookupError(f"no field {format_path(read.path)}") from None
        if read.cell is not None:
            value = value[read.cell[0] * math.isqrt(len(value)) + read.cell[1]]
        return self._model.space.words.find(value) if isinstance(value, str) else float(value)

    def _code(self, text: bytes | str) -> float:
        if text not in self._codes:
            if len(self._codes) > _MOST_REMEMBERED:
                self._codes.clear()
            self._codes[text] = self._model.space.words.find(_text(text))
        return self._codes[text]

    def _world_for(self, frame: str) -> str:
        """A sensor in a `map` frame makes that the world, unless the user chose another."""
        frames, is_map = self._frames, frame.rpartition("/")[2] == "map"
        untied = is_map and frames.look_up(frames.world, frame) is None
        if untied and self._may_choose_world and frames.world in (f"{self._prefix}odom", "map"):
            frames.world = frame.lstrip("/")
            frames.version += 1
        return frames.world

    def _mounts(self, names: tuple[bytes, ...]) -> Pose:
        key = (self._frames.version, names)
        poses = self._poses.get(key)
        if poses is None:
            poses = ()
            for transform, name in zip(self.source.transforms, names, strict=True):
                child = name.decode(errors="replace")
                parent = self._base if transform == "mount" else self._world_for(child)
                pose = self._frames.look_up(parent, child) if child else IDENTITY
                pose = pose or self._frames.look_up(parent, self._prefix + child.lstrip("/"))
                missing = f"from {parent!r} to {child[:100]!r}"
                if pose is None and not self._on_missing(missing):
                    raise Refusal(Status.NO_TRANSFORM, missing)
                poses += pose or IDENTITY
            if len(self._poses) > _MOST_REMEMBERED:
                self._poses.clear()
            self._poses[key] = poses
        return poses
