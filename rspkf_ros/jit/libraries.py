"""Machine code as shared libraries in the cache, which load with no compiler.

A file's name is NAME-ARCHITECTURE-PROCESSOR-COMPILER, and NAME holds the key of its sources.
"""

import ctypes
import functools
import logging
import pickle
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from rspkf_ros.errors import RspkfError
from rspkf_ros.jit import cache, processors, toolchain

_SHARED, _UNLINKED = ".so", ".objects"
_LINKERS = ("ld", "ld.bfd", "ld.lld", "ld.gold")
_log = logging.getLogger("rspkf")


class NotCompiled(RspkfError):
    """The cache lacks some code, and there is no compiler."""

    def __init__(self, what: str = "this filter", file: str = "MODEL", note: str = "") -> None:
        folder = cache.chosen_folder()
        is_foreign = folder.exists() and folder not in cache.trusted_folders()
        lack = "must be readable, and yours or root's, to give" if is_foreign else "has no"
        super().__init__(
            f"{folder} {lack} code for {what} as it is now, and "
            f"{toolchain.absence()}. On an {platform.machine()} machine with Numba and this "
            f"version of rspkf_ros, run 'rspkf cache {file}'{note}, copy its folder here, and "
            f"name that in RSPKF_CACHE. Or run: {toolchain.INSTALL}"
        )


class Library(Protocol):
    """Its code stays in memory while it lives."""

    def address(self, symbol: str) -> int: ...


class _SharedLibrary:
    def __init__(self, path: Path) -> None:
        self._library = ctypes.CDLL(str(path.absolute()))

    def address(self, symbol: str) -> int:
        return ctypes.cast(self._library[symbol], ctypes.c_void_p).value or 0


@functools.cache
def say_once(text: str, level: int = logging.INFO) -> None:
    """Log it, unless this process already has."""
    _log.log(level, "%s", text)


def _stem(name: str, processor: str) -> str:
    return f"{name}-{platform.machine()}-{processor}"


def find(name: str) -> Path | None:
    """The best entry that this processor can run.

    Code that was made here is made again by another compiler. Portable code is taken whatever
    made it, since a robot's compiler, if it has one, is seldom the desk's.
    """
    own, compiler = processors.target(), toolchain.installed()
    patterns, folders = [(own, f"{compiler or '*'}{_SHARED}")], [cache.chosen_folder()]
    if not processors.is_ahead_of_time():
        portable = processors.runnable(processors.host_features())
        patterns += [(own, f"{compiler}{_UNLINKED}"), *((cpu, f"*{_SHARED}") for cpu in portable)]
        folders = cache.trusted_folders()
    for processor, rest in patterns:
        for folder in folders:
            if path := max(folder.glob(f"{_stem(name, processor)}-{rest}"), default=None):
                if processor != own:
                    hint = "'rspkf cache --cpu native' may be faster."
                    say_once(f"Using code compiled for '{processor}'. {hint}")
                return path
    return None


def is_stored(name: str) -> bool:
    """What is compiled ahead is checked too, since the robot could not make it again."""
    path = find(name)
    return bool(path and (not processors.is_ahead_of_time() or cache.load_entry(path)))


def obtain(name: str, compile_: Callable[[], list[bytes]], keep: bool = True) -> Library:
    """The cache's library, or else one of the object files that `compile_` gives."""
    objects = None
    if (path := find(name)) and (stored := cache.load_entry(path)):
        if path.suffix == _UNLINKED:
            objects = pickle.loads(stored)
        else:
            try:
                return _SharedLibrary(path)
            except OSError as error:
                _log.warning("Compiled code does not load: %s.", error)
    if not toolchain.installed():
        raise NotCompiled
    with toolchain.numba_insides():
        made = objects or compile_()
        return (keep and _keep(name, made, has_objects=bool(objects))) or in_memory(made)


def in_memory(objects: list[bytes]) -> Library:
    """LLVM links them in this process, and stays in it."""
    from rspkf_ros.jit.backend.machine_code import LoadedObjects

    return LoadedObjects(objects)


def _keep(name: str, objects: list[bytes], has_objects: bool) -> Library | None:
    stem, path = f"{_stem(name, processors.target())}-{toolchain.installed()}", None
    try:
        path = cache.save_entry(f"{stem}{_SHARED}", _link(objects))
        return _SharedLibrary(path) if path else None
    except (OSError, RspkfError) as error:
        if processors.is_ahead_of_time():
            raise
        if path:  # Such as on a disk that is mounted noexec.
            path.unlink(missing_ok=True)
        say_once(f"LLVM stays in memory, for want of a shared library. {error}", logging.WARNING)
    if not has_objects:
        cache.save_entry(f"{stem}{_UNLINKED}", pickle.dumps(objects))
    return None


def linker() -> str:
    """Its path."""
    for path in filter(None, map(shutil.which, _LINKERS)):
        return path
    raise RspkfError("There is no linker. Install binutils.")


def _link(objects: list[bytes]) -> bytes:
    """It names no other library, so that it takes Python and libm from whatever loads it."""
    with tempfile.TemporaryDirectory(prefix="rspkf_link_") as folder:
        names = [f"{index}.o" for index in range(len(objects))]
        for name, code in zip(names, objects, strict=True):
            Path(folder, name).write_bytes(code)
        command = [linker(), "-shared", "-Bsymbolic", "-z", "noexecstack", "-o", "linked", *names]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RspkfError(f"{command[0]} failed: {done.stderr.strip()}")
        return Path(folder, "linked").read_bytes()
