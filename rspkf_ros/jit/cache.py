"""The cache of machine code.

Numba's own cache misses a change in a callee's file and trusts damaged files, so this one is
keyed by every source that goes into a function, and each entry carries a checksum.
"""

import functools
import hashlib
import logging
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numba.extending
import numpy as np
from numba.core import caching, compiler, dispatcher, serialize
from numba.core.runtime import rtsys

_JIT = Path(__file__).resolve().parent
_INTRINSICS = ("compiler.py", "kernel.py", "records.py", "vectors.py")
_log = logging.getLogger("rspkf")


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place for compiled code. It is never inside the installation."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("RSPKF_CACHE") or Path(home, "rspkf_ros")
    for folder in (Path(chosen), Path(tempfile.gettempdir(), f"rspkf_ros-{os.getuid()}")):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Entries are executed, so a folder that another user owns is not trusted.
            if folder.stat().st_uid in (0, os.getuid()) and os.access(folder, os.W_OK):
                return folder
        except OSError:
            continue
    _log.warning("No folder can hold compiled code, so each start is slow. Set RSPKF_CACHE.")
    return None


@functools.cache
def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@functools.cache
def _ingredients(function: Callable[..., Any]) -> frozenset[str]:
    """What is compiled into a function: its file, its constants, and those of its callees."""
    found = {_file_digest(Path(function.__code__.co_filename))}
    names = function.__code__.co_names
    used = {name: function.__globals__.get(name) for name in names}
    for module in [value for value in used.values() if isinstance(value, ModuleType)]:
        if module.__name__.startswith("rspkf_ros"):
            used |= {f"{module.__name__}.{name}": getattr(module, name, None) for name in names}
    for name, value in used.items():
        if isinstance(value, int | float | tuple):
            found.add(f"{name}={value!r}")
        elif isinstance(value, dispatcher.Dispatcher) and value.py_func is not function:
            found |= _ingredients(value.py_func)
    return frozenset(found)


class Cache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        folder, function = cache_folder(), self._function
        if folder is None:
            return None
        sources = [*sorted(_ingredients(function)), *(_file_digest(_JIT / n) for n in _INTRINSICS)]
        versions = (
            sys.version,
            numba.__version__,
            np.__version__,
            os.environ.get("NUMBA_BOUNDSCHECK"),
        )
        key = repr((sources, versions, str(signature), codegen.magic_tuple()))
        digest = hashlib.sha256(key.encode()).hexdigest()[:24]
        return folder / f"{function.__module__}.{function.__qualname__}-{digest}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        path = self._path(signature, context.codegen())
        if path is None or not path.exists():
            return None
        try:
            stored = path.read_bytes()
            if hashlib.sha256(stored[32:]).digest() != stored[:32]:
                raise ValueError("wrong checksum")
            rtsys.initialize(context)
            return compiler.CompileResult._rebuild(context, *pickle.loads(stored[32:]))
        except Exception as error:
            _log.warning("Compiling again, since %s is damaged (%s).", path, error)
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.codegen)
        if path is None or result.library.has_dynamic_globals:
            return
        payload = serialize.dumps(result._reduce())
        # A rename is atomic, so processes that start together never see half an entry.
        draft = path.with_name(f"{path.name}.{os.getpid()}.{threading.get_ident()}")
        try:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)
        except OSError as error:
            draft.unlink(missing_ok=True)
            _log.warning("Cannot keep compiled code in %s (%s). Set RSPKF_CACHE.", path, error)
