"""The cache of machine code.

Numba's own cache misses a change in a callee's file and trusts damaged files, so this one is
keyed by every source that goes into a function, and each entry carries a checksum.
"""

import errno
import functools
import hashlib
import logging
import os
import pickle
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from enum import EnumMeta
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numba.extending
import numpy as np
from numba.core import caching, compiler, dispatcher, serialize
from numba.core.runtime import rtsys

from rspkf_ros.jit.processors import runnable

_JIT = Path(__file__).resolve().parent
_INTRINSICS = ("codes.py", "compiler.py", "kernel.py", "records.py", "vectors.py")
_ROOM = 50_000_000  # Bytes that a cold start stores, with some to spare.
_full: set[Path] = set()
_log = logging.getLogger("rspkf")


def _temporary_folder() -> Path:
    return Path(tempfile.gettempdir(), f"rspkf_ros-{os.getuid()}")


def chosen_folder() -> Path:
    """Where compiled code belongs. A service may have no home."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    usual = Path(home, "rspkf_ros") if os.path.isabs(home) else _temporary_folder()
    return Path(os.environ.get("RSPKF_CACHE") or usual)


def _is_trusted(folder: Path) -> bool:
    """Entries are executed, so a folder that another user owns is not."""
    try:
        return folder.stat().st_uid in (0, os.getuid()) and os.access(folder, os.R_OK | os.X_OK)
    except OSError:
        return False


def _give_up(folder: Path, why: str) -> None:
    if not _full:
        text = "Cannot keep compiled code in %s (%s), so it goes to %s. Free some space, or set "
        _log.warning(f"{text}RSPKF_CACHE.", folder, why, _temporary_folder())
    _full.add(folder)


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place for compiled code. It is never inside the installation."""
    for folder in (f for f in (chosen_folder(), _temporary_folder()) if f not in _full):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not (_is_trusted(folder) and os.access(folder, os.W_OK)):
                continue
            if shutil.disk_usage(folder).free > _ROOM:
                return folder
            _give_up(folder, "its disk is full")
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                _give_up(folder, error.strerror or "")
    if _full:
        return None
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
        elif isinstance(value, EnumMeta):
            found.add(f"{name}={list(value)!r}")
        elif isinstance(value, dispatcher.Dispatcher) and value.py_func is not function:
            found |= _ingredients(value.py_func)
        elif isinstance(value, numba.extending._Intrinsic):  # A record's finder holds its layout.
            held = (cell.cell_contents for cell in value._defn.__closure__ or ())
            found |= {kind.name for kind in held if isinstance(kind, numba.types.Type)}
    return frozenset(found)


def load_entry(path: Path, rebuild: Callable[[Any], Any]) -> Any:
    """What `rebuild` makes of a stored value, or None if that is damaged."""
    try:
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            raise ValueError("wrong checksum")
        return rebuild(pickle.loads(stored[32:]))
    except Exception as error:
        _log.warning("Compiling again, since %s is damaged (%s).", path, error)
        return None


def save_entry(path: Path, value: Any) -> None:
    """Store a value, with its checksum."""
    payload = serialize.dumps(value)
    # A rename is atomic, so processes that start together never see half an entry.
    draft = path.with_name(f"{path.name}.{os.getpid()}.{threading.get_ident()}")
    try:
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        _give_up(path.parent, error.strerror or "")
        cache_folder.cache_clear()
        if (folder := cache_folder()) and folder not in _full:
            save_entry(folder / path.name, value)


@functools.cache
def _mention(processor: str) -> None:
    _log.info("Using code compiled for '%s'. 'rspkf cache --cpu native' may be faster.", processor)


class Cache(caching.NullCache):
    takes_portable = True
    """Whether code for a lesser processor may stand in."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def find(self, signature: Any, codegen: Any) -> Path | None:
        """The best entry that this processor can run. An image's cache may be read-only."""
        own = triple, _, features = codegen.magic_tuple()
        portable = [(triple, name, "") for name in runnable(features) if self.takes_portable]
        folders = [f for f in (cache_folder(), chosen_folder()) if f and _is_trusted(f)]
        for target in (own, *portable):
            name = self._name(signature, target)
            paths = (folder / name for folder in folders)
            if path := next((path for path in paths if path.exists()), None):
                if target != own:
                    _mention(target[1])
                return path
        return None

    def _name(self, signature: Any, target: tuple[str, ...]) -> str:
        function = self._function
        sources = [*sorted(_ingredients(function)), *(_file_digest(_JIT / n) for n in _INTRINSICS)]
        versions = (
            sys.version,
            numba.__version__,
            np.__version__,
            os.environ.get("NUMBA_BOUNDSCHECK"),
        )
        key = repr((sources, versions, str(signature), target))
        digest = hashlib.sha256(key.encode()).hexdigest()[:24]
        return f"{function.__module__}.{function.__qualname__}-{digest}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        def rebuild(parts: Any) -> Any:
            # Numba's runtime is compiled at each start, so load it only for code that calls it.
            _, _, (machine_code, _) = parts[0]
            if b"NRT_" in machine_code:
                rtsys.initialize(context)
            return compiler.CompileResult._rebuild(context, *parts)

        path = self.find(signature, context.codegen())
        return path and load_entry(path, rebuild)

    def save_overload(self, signature: Any, result: Any) -> None:
        if (folder := cache_folder()) and not result.library.has_dynamic_globals:
            name = self._name(signature, result.codegen.magic_tuple())
            save_entry(folder / name, result._reduce())
