"""From a message, serialised or not, to the stamp and numbers that the cycle takes."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rspkf_ros.fusion.inputs.frames import IDENTITY, Frames, Pose
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.messages.decoder import DecodeError, Decoder
from rspkf_ros.messages.reads import Read, resolve_read
from rspkf_ros.messages.schema import FieldPath, Schema, format_path, has_header, parse_path
from rspkf_ros.model.model import Model

_STAMP: list[FieldPath | None] = [("header", "stamp", "sec"), ("header", "stamp", "nanosec")]
_MOST_REMEMBERED = 4096


class Reading(NamedTuple):
    """One message as one source sees it."""

    stamp: int
    """In nanoseconds, less the source's delay."""
    source: int
    values: tuple[float, ...]
    elements: int


class Refusal(Exception):
    """A message that cannot become a reading."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status, self.detail = status, detail


def _follow(message: Any, path: FieldPath) -> Any:
    for part in path:
        if isinstance(part, int):
            if part >= len(message):
                return math.nan
            message = message[part]
        else:
            message = message[part] if isinstance(message, Mapping) else getattr(message, part)
    return message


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
        self._base = odometry["child_frame"]
        paths = {"mount": self.source.settings["mount_frame"], "origin": "header.frame_id"}
        self._frame_paths = [parse_path(paths[name]) for name in self.source.transforms]
        self._first = 2 + len(self._frame_paths)
        self._may_choose_world = odometry["follows_map"]
        self._poses: dict[tuple[Any, ...], Pose] = {}
        self._codes: dict[bytes, float] = {}
        self._has_text = False
        self._decoder: Decoder | None = None

    def bind(self, schema: Schema, ros1: bool) -> None:
        """Learn the layout of the source's type, for `from_bytes`."""
        source = self.source
        shared, inner = (
            [resolve_read(schema, source.type, source.each, read) for read in reads]
            for reads in (source.reads, source.element_reads)
        )
        self._has_text = any(found and found[1].type == "string" for found in (*shared, *inner))
        self.stamped = source.settings["stamp"] == "header" and has_header(schema, source.type)
        paths = [*(_STAMP if self.stamped else (None, None)), *self._frame_paths]
        paths += [found[0] if found else None for found in shared]
        element_paths = [found[0] if found else None for found in inner]
        self._decoder = Decoder(schema, source.type, paths, source.each, element_paths, ros1)

    def from_bytes(self, raw: bytes, arrival: int) -> Reading:
        """Read a serialised message."""
        assert self._decoder is not None, "call bind first"
        try:
            found, elements = self._decoder(raw)
        except DecodeError as error:
            raise Refusal(Status.UNDECODABLE, str(error)) from None
        values = found[self._first :]
        if self._has_text:
            values = tuple([self._code(v) if v.__class__ is bytes else v for v in values])
        if self._frame_paths:
            values = self._mounts(found[2 : self._first]) + values
        stamp = found[0] * 1_000_000_000 + found[1] if self.stamped else arrival
        return tuple.__new__(Reading, (stamp - self.delay, self.index, values, elements))

    def from_object(self, message: Any, arrival: int) -> Reading:
        """Read a message from rclpy or rosbags, or nested dicts of the same shape."""
        source = self.source
        try:
            values = [self._field(message, read) for read in source.reads]
            elements = [None] if source.each is None else _follow(message, source.each)
            for element in elements:
                values += [self._field(element, read) for read in source.element_reads]
            names = tuple(_follow(message, path).encode() for path in self._frame_paths)
            headed = (
                "header" in message if isinstance(message, Mapping) else hasattr(message, "header")
            )
            if headed and source.settings["stamp"] == "header":
                stamp = _follow(message, ("header", "stamp"))
                arrival = int(_follow(stamp, ("sec",))) * 10**9 + int(_follow(stamp, ("nanosec",)))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise Refusal(Status.UNDECODABLE, f"{type(error).__name__}: {error}") from None
        numbers = (*self._mounts(names), *values)
        return Reading(arrival - self.delay, self.index, numbers, len(elements))

    def _field(self, message: Any, read: Read) -> float:
        try:
            value = _follow(message, read.path)
        except (AttributeError, KeyError):
            if read.optional:
                return 0.0
            raise LookupError(f"no field {format_path(read.path)}") from None
        if read.cell is not None:
            value = value[read.cell[0] * math.isqrt(len(value)) + read.cell[1]]
        return self._model.space.words.find(value) if isinstance(value, str) else float(value)

    def _code(self, text: bytes) -> float:
        if text not in self._codes:
            if len(self._codes) > _MOST_REMEMBERED:
                self._codes.clear()
            self._codes[text] = self._model.space.words.find(text.decode(errors="replace"))
        return self._codes[text]

    def _world_for(self, frame: str) -> str:
        """A sensor in a `map` frame makes that the world, unless the user chose another."""
        frames, is_map = self._frames, frame.rpartition("/")[2] == "map"
        untied = is_map and frames.look_up(frames.world, frame) is None
        if untied and self._may_choose_world and frames.world in ("odom", "map"):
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
                missing = f"from {parent!r} to {child[:100]!r}"
                if pose is None and not self._on_missing(missing):
                    raise Refusal(Status.NO_TRANSFORM, missing)
                poses += pose or IDENTITY
            if len(self._poses) > _MOST_REMEMBERED:
                self._poses.clear()
            self._poses[key] = poses
        return poses
