"""The folder of compiled code. Each entry ends in its checksum, since entries are executed."""

import contextlib
import errno
import fcntl
import functools
import logging
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from rspkf_ros.digests import sha256

_ROOM = 50_000_000  # Bytes that a cold start stores, with some to spare.
_CHECKSUM = len(sha256(b""))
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
    """A folder that another user owns is not."""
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


@contextlib.contextmanager
def turn_to_compile(folder: Path) -> Iterator[None]:
    """Processes that start together would each do the same work."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # Without a lock it is only slower.
            lock = stack.enter_context((folder / "compiling.lock").open("w"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                print("Waiting for another process, which is compiling.", file=sys.__stderr__)
                fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def trusted_folders() -> list[Path]:
    """Where to look for code. One that is read-only, as an image's may be, will do."""
    folders = dict.fromkeys([chosen_folder(), _temporary_folder()])
    return [folder for folder in folders if _is_trusted(folder)]


def load_entry(path: Path) -> bytes | None:
    """What was stored, or None if that is damaged."""
    try:
        stored = path.read_bytes()
        if sha256(stored[:-_CHECKSUM]) != stored[-_CHECKSUM:]:
            raise OSError("wrong checksum")
    except OSError as error:
        _log.warning("%s is damaged (%s), and is not used.", path, error)
        return None
    return stored[:-_CHECKSUM]


def save_entry(name: str, payload: bytes) -> Path | None:
    """Returns where it went, if there was room anywhere."""
    if (folder := cache_folder()) is None:
        return None
    # A rename is atomic, so processes that start together never see half an entry.
    path = folder / name
    draft = path.with_name(f"{path.name}.{os.getpid()}.{threading.get_ident()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(payload + sha256(payload))
        return draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        _give_up(folder, error.strerror or "")
        cache_folder.cache_clear()
        return save_entry(name, payload)
