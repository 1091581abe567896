"""The types of what Python hands to compiled code, described without Numba.

A kind is `int`, `float`, `bool`, None, or one of the classes here. Its `repr` is part of the
cache's key, so it is the same under every Python and NumPy.
"""

import zlib
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np


@dataclass(frozen=True)
class ArrayKind:
    dtype: str
    ndim: int
    order: Literal["C", "F", "A"] = "C"  # "A" is any strides.
    is_writable: bool = True


@dataclass(frozen=True)
class TupleKind:
    items: tuple[Any, ...]
    names: tuple[str, ...]
    cls: type = field(repr=False)


class Field(NamedTuple):
    """Where it lies in its record, in words."""

    kind: Any
    start: int
    stop: int
    is_inline: bool


class RecordKind(str):
    """A record's name, which changes when any field does."""

    fields: dict[str, Field]

    @classmethod
    def of(cls, name: str, fields: dict[str, Field]) -> "RecordKind":
        kind = cls(f"{name}_{zlib.crc32(repr(fields).encode()):08x}")
        kind.fields = fields
        return kind


def kind_of(value: Any) -> Any:
    """A `Record` class may stand for an instance."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        order: Any = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return ArrayKind(value.dtype.name, value.ndim, order, flags.writeable)
    if isinstance(value, bytes):
        return ArrayKind("uint8", 1, is_writable=False)
    if isinstance(value, tuple):
        return TupleKind(tuple(map(kind_of, value)), getattr(value, "_fields", ()), type(value))
    for kind, from_numpy in ((bool, np.bool_), (int, np.integer), (float, np.floating)):
        if isinstance(value, (kind, from_numpy)):
            return kind
    if value is None:
        return None
    if not isinstance(record := getattr(value, "KIND", None), RecordKind):
        raise TypeError(f"Compiled code cannot take a {type(value).__name__}.")
    return record
