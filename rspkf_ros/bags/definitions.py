"""Message definitions: the standard ones, those inside a bag, and their form as a `Schema`."""

import re
from functools import cache
from typing import Any

from rosbags.interfaces import Nodetype
from rosbags.interfaces.typing import Typesdict
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.messages.schema import SEQUENCE, Field, Schema

HEADER = "std_msgs/msg/Header"
MAX_NESTING = 32

# ROS 1 has a signed `byte`, and gives an empty message no bytes.
_ROS1_PRIMITIVES = {"byte": "int8", "char": "uint8"}
_PLACEHOLDER = "structure_needs_at_least_one_member"


@cache
def standard_typestore() -> Typestore:
    """The standard types of Jazzy and Kilted. It is shared: register nothing in it."""
    return get_typestore(Stores.ROS2_JAZZY)


@cache
def standard_schema() -> Schema:
    """The fields of the standard types of Jazzy and Kilted."""
    return to_schema(standard_typestore().fielddefs)


def distribution_types(distro: str | None, ros1: bool) -> Typesdict:
    """The types to assume where a bag has no definition of its own."""
    if ros1:
        return dict(get_typestore(Stores.EMPTY).fielddefs)
    # Recorders since Iron name their distribution, so a nameless one is Humble or older.
    store = Stores.__members__.get(f"ROS2_{(distro or 'humble').upper()}", Stores.ROS2_JAZZY)
    return dict(get_typestore(store).fielddefs)


def parse_definition(message_type: str, text: str) -> Typesdict:
    """The types in one embedded definition, be it .msg or IDL."""
    sections = re.split(r"^={80}\nIDL: .*\n", text, flags=re.MULTILINE)
    if len(sections) == 1 and not re.search(r"^\s*module \w+\s*\{", text, re.MULTILINE):
        return get_types_from_msg(text, message_type)
    types: Typesdict = {}
    for section in filter(str.strip, sections):
        types.update(get_types_from_idl(section))
    return types


def to_schema(types: Typesdict, ros1: bool = False) -> Schema:
    """Turn rosbags' parse trees into fields."""
    return {
        name: tuple(
            _to_field(field, tree, ros1)
            for field, tree in fields
            if not (ros1 and field == _PLACEHOLDER)
        )
        for name, (_, fields) in types.items()
    }


def types_used(schema: Schema, message_type: str) -> set[str]:
    """A type and all that it contains. Raises if one is undefined or contains itself."""
    found: set[str] = set()

    def visit(name: str, depth: int) -> None:
        if name not in schema:
            raise RspkfError(f"There is no definition of {name}. {suggest(name, schema)}")
        if depth > MAX_NESTING:
            raise RspkfError(f"{message_type} nests more than {MAX_NESTING} types deep.")
        for field in schema[name]:
            if "/" in field.type and field.type not in found:
                visit(field.type, depth + 1)
        found.add(name)

    visit(message_type, 0)
    return found


def make_typestore(types: Typesdict) -> Typestore:
    """A new store of these types."""
    store = Typestore()
    store.register(types)
    return store


def cdr_typestore(schema: Schema, message_type: str) -> Typestore:
    """A store for the ROS 2 form of one type, whose header never has ROS 1's `seq`."""
    standard = standard_typestore().fielddefs
    types: Typesdict = {}
    for name in types_used(schema, message_type):
        if name == HEADER or tuple(schema[name]) == standard_schema().get(name):
            # Fields alone would lose the constants and bounds, and so change the type's hash.
            types[name] = standard[name]
        else:
            fields = schema[name] or [Field(_PLACEHOLDER, "uint8")]
            types[name] = ([], [(field.name, _to_tree(field)) for field in fields])
    return make_typestore(types)


def _to_field(name: str, tree: Any, ros1: bool) -> Field:
    length = None
    if tree[0] in (Nodetype.ARRAY, Nodetype.SEQUENCE):
        length = tree[1][1] if tree[0] == Nodetype.ARRAY else SEQUENCE
        tree = tree[1][0]
    kind = tree[1][0] if tree[0] == Nodetype.BASE else tree[1]
    return Field(name, _ROS1_PRIMITIVES.get(kind, kind) if ros1 else kind, length)


def _to_tree(field: Field) -> Any:
    tree = (Nodetype.NAME, field.type) if "/" in field.type else (Nodetype.BASE, (field.type, 0))
    if field.length is None:
        return tree
    if field.length == SEQUENCE:
        return Nodetype.SEQUENCE, (tree, 0)
    return Nodetype.ARRAY, (tree, field.length)
