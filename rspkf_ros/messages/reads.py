"""The numbers that a source takes from its messages, and their check against a message type."""

import math
import re
from typing import Any, NamedTuple

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions.graph import node
from rspkf_ros.messages.schema import Field, FieldPath, Schema, find_field, in_element, parse_path
from rspkf_ros.parameters import limits


class Read(NamedTuple):
    """One field of a message."""

    path: FieldPath
    in_element: bool = False
    """The path starts at an element of `each`, or else goes by that element's index."""
    optional: bool = False
    """It is 0 where the type lacks the field, as `Range.variance` does in Humble."""
    cell: tuple[int, int, int] | None = None
    """Row, column and expected side (0 for any) in the square matrix at `path`."""


def parse_read(text: str, has_each: bool) -> Read:
    """Under `each`, a leading `/` starts at the message, and `.` is the element itself."""
    bare = text.removeprefix("/").removesuffix("?")
    is_inner = has_each and not text.startswith("/")
    path = () if is_inner and bare == "." else parse_path(bare, has_each and not is_inner)
    return Read(path, is_inner or None in path, text.endswith("?"))


def read_value(given: str | list[str], has_each: bool, found: list[Read]) -> Any:
    """A `read` entry as a node, or as a vector for a list of paths or a slice `a[0:9]`."""
    if isinstance(given, str) and (match := re.fullmatch(r"(.*)\[(\d{1,6}):(\d{1,6})\]", given)):
        given = [f"{match[1]}[{i}]" for i in range(int(match[2]), int(match[3]))]
    texts = [given] if isinstance(given, str) else given
    if not 0 < len(texts) <= limits.VECTOR_LENGTH:
        raise RspkfError(f"a vector holds 1 to {limits.VECTOR_LENGTH} numbers.")
    reads = [parse_read(text, has_each) for text in texts]
    found += reads
    nodes = tuple(node("read", value=read) for read in reads)
    return nodes[0] if isinstance(given, str) else nodes


def require_type(schema: Schema, message_type: str) -> None:
    """Refuse a type that is not known."""
    if message_type not in schema:
        raise RspkfError(f"the type {message_type} is not known. {suggest(message_type, schema)}")


def resolve_read(
    schema: Schema, message_type: str, each: FieldPath | None, read: Read
) -> tuple[FieldPath, Field] | None:
    """The path of a single value and its field, or None for an optional one that is absent."""
    path = read.path
    whole = in_element(each, path, 0) if each and read.in_element else path
    try:
        field = find_field(schema, message_type, whole)
    except RspkfError:
        if read.optional:
            return None
        raise
    if read.cell is not None:
        row, column, expected = read.cell
        side = math.isqrt(field.length) if field.length and field.length > 0 else expected
        if field.length is None or not side or (field.length > 0 and side**2 != field.length):
            raise RspkfError(f"'{field.name}' is not a square matrix of a fixed size.")
        if expected not in (0, side) or max(row, column) >= side:
            raise RspkfError(
                f"'{field.name}' is {side} by {side}, which does not fit the channels. "
                f"Give each channel its row as 'index', from 0 to {side - 1}."
            )
        path, field = (*path, row * side + column), field._replace(length=None)
    if field.length is not None:
        raise RspkfError(f"'{field.name}' is an array. Write '{field.name}[0]', or use 'each'.")
    if field.type in schema:
        members = ", ".join(member.name for member in schema[field.type])
        raise RspkfError(f"'{field.name}' is not a number. Add one of its fields: {members}.")
    return path, field
