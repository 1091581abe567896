"""Definitions of custom message types, from the .msg files of sourced ROS packages."""

import os
import re
from collections.abc import Container, Iterable
from pathlib import Path

from rosbags.interfaces.typing import Typesdict

from rspkf_ros.bags.definitions import parse_definition, standard_schema, to_schema, types_used
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import read_text
from rspkf_ros.messages.schema import Schema


def installed_types(wanted: Iterable[str], known: Container[str]) -> Typesdict:
    """These types and all that they contain, but for those that are known."""
    found: Typesdict = {}
    prefixes = list(filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)))
    waiting = list(wanted)
    while waiting:
        if (name := waiting.pop()) in known or name in found:
            continue
        files = (Path(prefix, "share", f"{name}.msg") for prefix in prefixes)
        if not re.fullmatch(r"\w+/msg/\w+", name):  # A bag's word must not lead to other files.
            raise RspkfError(f"There is no definition of {name!r}, which is no type's name.")
        if (file := next((file for file in files if file.is_file()), None)) is None:
            raise RspkfError(
                f"There is no definition of {name}. Source the workspace that has it, or pass "
                "--like with a bag that holds it."
            )
        text = read_text(file, 1 << 20)
        try:
            found.update(parse_definition(name, text))
        except Exception as error:  # The parser has errors of its own.
            raise RspkfError(f"{file} is no message definition ({error}). Pass --like.") from None
        waiting += [field.type for field in to_schema(found)[name] if "/" in field.type]
    return found


def installed_schema(types: Iterable[str]) -> Schema:
    """The standard types, and these with all that they contain."""
    wanted = list(types)
    schema = {**standard_schema(), **to_schema(installed_types(wanted, standard_schema()))}
    for name in wanted:
        types_used(schema, name)
    return schema
