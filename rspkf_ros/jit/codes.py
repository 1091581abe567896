"""Enumerations that compiled code reads as plain integers."""

from enum import EnumMeta, IntEnum


class CodeClass(EnumMeta):
    """The class of every `Code` class, by which Numba tells them from other enumerations."""


class Code(IntEnum, metaclass=CodeClass):
    """Subclass this as an IntEnum. In compiled code, `Class.MEMBER` is a constant."""
