"""Message definitions, wherever they come from, and paths to their fields."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rspkf_ros.errors import RspkfError, suggest

SEQUENCE = -1
"""The `length` of a field whose size travels in the message."""


class Field(NamedTuple):
    """One field of a message type."""

    name: str
    type: str
    """A primitive as a .msg file spells it (`float64`, `string`), or `package/msg/Name`."""
    length: int | None = None
    """None for a single value, the size of a fixed array, or `SEQUENCE`."""


Schema = Mapping[str, Sequence[Field]]
"""The fields of each message type, by `package/msg/Name`."""


@dataclass(frozen=True)
class ByName:
    """In a path: the place at which the array `names`, beside this one, holds `text`."""

    names: str
    text: str


FieldPath = tuple[str | int | ByName | None, ...]
"""None stands for the place of the present element of `each`."""

HEADER_STAMP: list[FieldPath] = [("header", "stamp", "sec"), ("header", "stamp", "nanosec")]

_STEP = r"([A-Za-z]\w*)(?:\[(\d{1,9}|index|[A-Za-z]\w*=[^]]+)\])?"


def parse_path(text: str, has_index: bool = False) -> FieldPath:
    """Split `poses[2].position.x`, `velocity[name=left]` or `ids[index]` into its parts."""
    if not re.fullmatch(rf"{_STEP}(\.{_STEP})*", text, re.ASCII):
        forms = "'point.x', 'ranges[2]', 'velocity[name=left]' or, under 'each', '/ids[index]'"
        raise RspkfError(f"{text!r} is not a field path. Write it like {forms}.")
    path: list[str | int | ByName | None] = []
    for name, place in re.findall(_STEP, text, re.ASCII):
        path.append(name)
        if "=" in place:
            path.append(ByName(*place.split("=", 1)))
        elif place:
            path.append(None if place == "index" else int(place))
    if None in path and not has_index:
        raise RspkfError(f"{text!r} needs 'each', and a leading '/' to start at the message.")
    return tuple(path)


def format_path(path: FieldPath) -> str:
    """The inverse of `parse_path`."""

    def step(part: str | int | ByName | None) -> str:
        if isinstance(part, ByName):
            return f"[{part.names}={part.text}]"
        return f".{part}" if isinstance(part, str) else f"[{'index' if part is None else part}]"

    return "".join(map(step, path))[1:]


def in_element(each: FieldPath, path: FieldPath, index: int | None) -> FieldPath:
    """The whole path of a field of one element, or of an array that lies beside `each`."""
    if None in path:
        return tuple(index if part is None else part for part in path)
    return (*each, index, *path)


def names_path(path: FieldPath) -> tuple[int, FieldPath] | None:
    """If a path goes by name: which of its parts does, and the array of those names."""
    for at, part in enumerate(path):
        if isinstance(part, ByName):
            return at, (*path[: at - 1], part.names)
    return None


def find_field(schema: Schema, message_type: str, path: FieldPath) -> Field:
    """Follow a path from a message type, or say where it goes wrong."""
    field = Field(message_type, message_type)
    if (named := names_path(path)) and find_field(schema, message_type, (*named[1], 0))[
        1
    ] != "string":
        raise RspkfError(f"'{format_path(named[1])}' holds no names. Go by an array of text.")
    for part in path:
        if not isinstance(part, str):
            if field.length is None:
                place = format_path(("", part))
                raise RspkfError(f"'{field.name}' is not an array. Remove the {place}.")
            if isinstance(part, int) and 0 <= field.length <= part:
                raise RspkfError(f"'{field.name}' has {field.length} values. Count from 0.")
            field = field._replace(length=None)
            continue
        if field.length is not None:
            raise RspkfError(f"'{field.name}' is an array. Write '{field.name}[0]', or use 'each'.")
        members = {member.name: member for member in schema.get(field.type, ())}
        if part not in members:
            raise RspkfError(f"{field.type} has no field '{part}'. {suggest(part, members)}")
        field = members[part]
    return field


def has_header(schema: Schema, message_type: str) -> bool:
    """Whether messages of this type carry their own stamp."""
    return Field("header", "std_msgs/msg/Header") in schema[message_type]
