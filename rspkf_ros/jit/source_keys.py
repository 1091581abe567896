"""Keys that change whenever compiled code would, and are the same on every machine.

Numba's own cache misses a change in a callee's file, so these cover every source that goes in.
"""

import functools
import os
from collections.abc import Callable, Iterator
from enum import EnumMeta
from pathlib import Path
from types import ModuleType
from typing import Any

from rspkf_ros.digests import digest
from rspkf_ros.jit.intrinsics import Intrinsic

_JIT = Path(__file__).resolve().parent


@functools.cache
def _file_key(path: Path) -> str:
    return digest(path.read_bytes().replace(b"\r\n", b"\n"))


@functools.cache
def compiler_key() -> str:
    """Of the code that generates code."""
    files = [_JIT / "compiler.py", _JIT / "vectors.py", *sorted(_JIT.glob("*end/*.py"))]
    return digest(repr([*map(_file_key, files), os.environ.get("NUMBA_BOUNDSCHECK")]))


def _globals_of(function: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    """What it may read from its module, or from another that it names."""
    names = function.__code__.co_names
    for name in names:
        value = function.__globals__.get(name)
        if getattr(value, "py_func", None) is not function:  # A field may share its name.
            yield name, value
        if isinstance(value, ModuleType) and value.__name__.startswith("rspkf_ros"):
            yield from ((f"{name}.{inner}", getattr(value, inner, None)) for inner in names)


def _describe(value: Any) -> str | None:
    if isinstance(value, float):
        return repr(float(value))  # NumPy 2 would name its type.
    if isinstance(value, tuple):
        return repr([_describe(item) or item for item in value])
    if isinstance(value, int | Intrinsic):
        return repr(value)
    if isinstance(value, EnumMeta):
        return repr(list(value))
    return function_key(value.py_func) if hasattr(value, "py_func") else None


@functools.cache
def function_key(function: Callable[..., Any]) -> str:
    """Of its file, its constants, and those of all that it calls."""
    used = {(name, text) for name, value in _globals_of(function) if (text := _describe(value))}
    file = _file_key(Path(function.__code__.co_filename))
    return digest(repr((function.__qualname__, file, sorted(used), compiler_key())))


def callees(function: Callable[..., Any], found: set[Any]) -> set[Any]:
    """Add it to `found`, with every compiled function that it may reach."""
    if function not in found:
        found.add(function)
        for _, value in _globals_of(function):
            if hasattr(value, "py_func"):
                callees(value.py_func, found)
    return found
