"""The message types that are installed, and their layouts."""

import importlib
import re
from collections.abc import Iterable
from typing import Any

from rspkf_ros.errors import RspkfError
from rspkf_ros.messages.schema import SEQUENCE, Field, Schema

_PRIMITIVES = {"double": "float64", "float": "float32", "boolean": "bool", "octet": "byte"}


def message_class(type_: str) -> Any:
    """The class of `package/msg/Name` or `package/srv/Name`."""
    package, kind, name = type_.split("/")
    try:
        found = getattr(importlib.import_module(f"{package}.{kind}"), name)
        found.__class__.__import_type_support__()
    except Exception:  # A package that is half installed has errors of its own.
        raise RspkfError(
            f"The message type {type_} is not installed. Check its spelling, or build {package} "
            "and source its workspace."
        ) from None
    return found


def is_installed(type_: str) -> bool:
    """Whether messages of this type can be sent and received."""
    try:
        message_class(type_)
    except RspkfError:
        return False
    return True


def _field(name: str, text: str) -> Field:
    """From IDL as rclpy spells it: `double[9]`, `sequence<string<8>, 3>`, `std_msgs/Header`."""
    length = None
    if found := re.fullmatch(r"sequence<(.+?)(, ?\d+)?>", text):
        text, length = found[1], SEQUENCE
    elif found := re.fullmatch(r"(.+)\[(\d+)\]", text):
        text, length = found[1], int(found[2])
    text = text.partition("<")[0]
    return Field(name, _PRIMITIVES.get(text, text.replace("/", "/msg/")), length)


def schema_of(types: Iterable[str]) -> Schema:
    """These types and all that they contain, as this distribution lays them out."""
    schema: dict[str, tuple[Field, ...]] = {}
    waiting = list(types)
    while waiting:
        if (type_ := waiting.pop()) not in schema:
            fields = message_class(type_).get_fields_and_field_types()
            schema[type_] = tuple(_field(*item) for item in fields.items())
            waiting += [field.type for field in schema[type_] if "/" in field.type]
    return schema
