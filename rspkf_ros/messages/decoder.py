"""Read just the fields in use from a serialised message, CDR or ROS 1.

Offsets depend only on the lengths of strings and sequences, which rarely change on a topic. So
each shape is walked once, and becomes one `struct` call that also checks those lengths.
"""

import struct
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from rspkf_ros.errors import RspkfError
from rspkf_ros.messages.schema import (
    SEQUENCE,
    ByName,
    Field,
    FieldPath,
    Schema,
    in_element,
    names_path,
)

CODES = {
    **{"bool": "?", "byte": "B", "char": "B", "octet": "B", "float32": "f", "float64": "d"},
    **{"int8": "b", "int16": "h", "int32": "i", "int64": "q"},
    **{"uint8": "B", "uint16": "H", "uint32": "I", "uint64": "Q"},
}
"""The `struct` code of each primitive but `string`."""

CDR_HEADER = b"\x00\x01\x00\x00"

ABSENT_BITS = struct.pack("=Q", 0x7FF8_0000_0000_0AB5)
(ABSENT,) = struct.unpack("=d", ABSENT_BITS)
"""The value of an entry that an array lacks: a NaN whose bits tell it from a driver's."""

Place = tuple[int, str]
"""An offset into a message, and the `struct` code of what lies there."""

_MOST_PLANS = 512


class DecodeError(RspkfError):
    """The bytes are not a message of this type."""


def follow(message: Any, path: FieldPath) -> Any:
    """The value at a path in a message from rclpy or rosbags, or in nested dicts."""
    holder = message
    for part in path:
        if isinstance(part, ByName):
            names = list(follow(holder, (part.names,)))
            part = names.index(part.text) if part.text in names else len(message)
        holder = message
        if isinstance(part, str):
            message = message[part] if isinstance(message, Mapping) else getattr(message, part)
        elif part < len(message):  # type: ignore[operator]
            message = message[part]
        else:
            return ABSENT
    return message


def _without_names(path: FieldPath) -> list[FieldPath]:
    """All that must be found, to follow a path that may go by name."""
    if not (named := names_path(path)):
        return [path]
    at, names = named
    return [(*names, None), (*path[:at], None, *path[at + 1 :])]


class Walk:
    """Where the wanted fields lie in one message. None in a path stands for every element."""

    def __init__(
        self, schema: Schema, type_: str, raw: bytes, paths: Sequence[Any], ros1: bool = False
    ) -> None:
        self.found: dict[FieldPath, Place] = {}
        self.lengths: dict[FieldPath, int] = {}
        self.guards: set[Place] = set()
        """The places that decide all the offsets."""
        self._schema, self._raw, self._ros1 = schema, raw, ros1
        self.order, self._at = "<", 0
        if not ros1:
            if raw[:2] not in (b"\x00\x00", b"\x00\x01"):
                raise DecodeError("it is not plain CDR")
            self.order, self._at, self.guards = "<" if raw[1] else ">", 4, {(0, "H")}
        wanted: dict[Any, Any] = {}
        for path in (whole for given in paths for whole in _without_names(given)):
            branch = wanted
            for part in path:
                branch = branch.setdefault(part, {})
        self._message(type_, (), [wanted], last=True)
        for path in paths:
            self._find_by_name(path)

    def _find_by_name(self, path: Any) -> None:
        if not (named := names_path(path)):
            return
        at, names = named
        for index in range(self.lengths.get(names, 0)):
            self.guards.add(place := self.found[(*names, index)])
            (name,) = struct.unpack_from(place[1], self._raw, place[0])
            plain = (*path[:at], index, *path[at + 1 :])
            if name == path[at].text.encode() and plain in self.found:
                self.found.setdefault(path, self.found[plain])

    def _take(self, size: int, count: int = 1) -> int:
        if count and not self._ros1:
            self._at += (4 - self._at) % size
        start, self._at = self._at, self._at + size * count
        if self._at > len(self._raw):
            raise DecodeError("it ends too soon")
        return start

    def _length(self) -> int:
        start = self._take(4)
        self.guards.add((start, "I"))
        length = struct.unpack_from(f"{self.order}I", self._raw, start)[0]
        if length > len(self._raw) - self._at:
            raise DecodeError("a length runs past its end")
        return length

    def _message(self, type_: str, path: FieldPath, wanted: list[Any], last: bool) -> None:
        fields = self._schema[type_]
        if not fields and not self._ros1:
            self._take(1)
        left = {name for branch in wanted for name in branch}
        for field in fields:
            if last and not left:
                return
            left.discard(field.name)
            inner = [branch[field.name] for branch in wanted if field.name in branch]
            visit = self._value if field.length is None else self._array
            visit(field, (*path, field.name), inner, last and not left)

    def _array(self, field: Field, path: FieldPath, wanted: list[Any], last: bool) -> None:
        count = self._length() if field.length == SEQUENCE else field.length or 0
        if wanted:
            self.lengths[path] = count
        if field.type in CODES:
            size = struct.calcsize(f"<{CODES[field.type]}")
            start = self._take(size, count)
            for key in (key for branch in wanted for key in branch):
                for index in range(count) if key is None else range(key, min(key + 1, count)):
                    self.found[(*path, index)] = start + index * size, CODES[field.type]
            return
        for index in range(count):
            inner = [branch[key] for branch in wanted for key in (None, index) if key in branch]
            self._value(field, (*path, index), inner, last and index == count - 1)

    def _value(self, field: Field, path: FieldPath, wanted: list[Any], last: bool) -> None:
        if field.type == "string":
            length = self._length()
            place = self._take(1, length), f"{max(length - (not self._ros1), 0)}s"
        elif field.type in CODES:
            place = self._take(struct.calcsize(f"<{CODES[field.type]}")), CODES[field.type]
        elif field.type in self._schema:
            self._message(field.type, path, wanted, last)
            return
        else:
            raise DecodeError(f"fields of type {field.type} cannot be read")
        if wanted:
            self.found[path] = place


class _Plan(NamedTuple):
    unpack: Callable[[bytes], tuple[Any, ...]]
    guards: Callable[[Any], tuple[Any, ...]]
    expected: tuple[Any, ...]
    pick: Callable[[Any], tuple[Any, ...]]
    elements: int


def _getter(indices: list[int]) -> Callable[[Any], tuple[Any, ...]]:
    if len(indices) > 1:
        return itemgetter(*indices)
    return itemgetter(slice(indices[0], indices[0] + 1 or None) if indices else slice(0))


class Decoder:
    """Gives the values at `paths`, then those at `element_paths` for each element of `each`.

    Text comes as bytes. A path of None gives 0, and an index past a sequence's end `ABSENT`.
    """

    def __init__(
        self,
        schema: Schema,
        type_: str,
        paths: Sequence[FieldPath | None],
        each: FieldPath | None = None,
        element_paths: Sequence[FieldPath | None] = (),
        ros1: bool = False,
    ) -> None:
        self._schema, self._type, self._ros1 = schema, type_, ros1
        self._paths, self._each, self._element_paths = paths, each, element_paths
        self._wanted: list[Any] = [path for path in paths if path is not None]
        if each is not None:
            inner = [in_element(each, path, None) for path in element_paths if path is not None]
            self._wanted += [*inner, each]
        self._plans: dict[int, list[_Plan]] = {}
        self._count = 0

    def __call__(self, raw: bytes) -> tuple[tuple[Any, ...], int]:
        """The values, and the number of elements (1 without `each`)."""
        for unpack, guards, expected, pick, elements in self._plans.get(len(raw), ()):
            values = unpack(raw)
            if guards(values) == expected:
                return pick(values + (0, ABSENT)), elements
        plan = self._plan(raw)
        self._count += 1
        if self._count % _MOST_PLANS == 0:
            self._plans.clear()
        self._plans.setdefault(len(raw), []).insert(0, plan)
        return plan.pick(plan.unpack(raw) + (0, ABSENT)), plan.elements

    def locate(self, raw: bytes) -> tuple[Walk, list[Place | None]]:
        """The walk through a message, and where each of its values lies, if in the message."""
        walk, paths, _ = self._walk(raw)
        return walk, [None if path is None else walk.found.get(path) for path in paths]

    def _walk(self, raw: bytes) -> tuple[Walk, list[FieldPath | None], int]:
        walk = Walk(self._schema, self._type, raw, self._wanted, self._ros1)
        paths, elements = list(self._paths), 1
        if (each := self._each) is not None:
            elements = walk.lengths.get(each, 0)
            for index in range(elements):
                paths += [
                    p if p is None else in_element(each, p, index) for p in self._element_paths
                ]
        return walk, paths, elements

    def _plan(self, raw: bytes) -> _Plan:
        walk, paths, elements = self._walk(raw)
        # An empty string shares its offset with whatever follows it.
        places = sorted({*walk.guards, *walk.found.values()}, key=lambda p: (p[0], p[1] != "0s"))
        parts, at = [walk.order], 0
        for offset, code in places:
            parts.append(f"{offset - at}x{code}")
            at = offset + struct.calcsize(f"<{code}")
        unpack = struct.Struct("".join(parts)).unpack_from
        position = {place: index for index, place in enumerate(places)}
        guards = _getter([position[place] for place in walk.guards])
        picks = [
            -2 if p is None else position[walk.found[p]] if p in walk.found else -1 for p in paths
        ]
        return _Plan(unpack, guards, guards(unpack(raw)), _getter(picks), elements)
