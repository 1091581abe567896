"""Message definitions, wherever they come from, and paths to their fields."""

import re
from collections.abc import Mapping, Sequence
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

FieldPath = tuple[str | int, ...]

_PATH = re.compile(r"[A-Za-z]\w*(\[\d{1,9}\])?(\.[A-Za-z]\w*(\[\d{1,9}\])?)*", re.ASCII)


def parse_path(text: str) -> FieldPath:
    """Split `poses[2].position.x` into names and indices."""
    if not _PATH.fullmatch(text):
        raise RspkfError(f"{text!r} is not a field path. Write it like 'point.x' or 'ranges[2]'.")
    return tuple(int(part) if part.isdigit() else part for part in re.findall(r"\w+", text))


def format_path(path: FieldPath) -> str:
    """The inverse of `parse_path`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]


def find_field(schema: Schema, message_type: str, path: FieldPath) -> Field:
    """Follow a path from a message type, or say where it goes wrong."""
    field = Field(message_type, message_type)
    for part in path:
        if isinstance(part, int):
            if field.length is None:
                raise RspkfError(f"'{field.name}' is not an array. Remove the [{part}].")
            if 0 <= field.length <= part:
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
