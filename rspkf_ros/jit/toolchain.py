"""The installed compiler, as far as that can be told without importing it."""

import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rspkf_ros.errors import RspkfError

TESTED_NUMBA = (0, 59), (0, 69)
"""The first release that works, and the first that is untried."""

INSTALL = 'pip install "numba>={}.{},<{}.{}"'.format(*TESTED_NUMBA[0], *TESTED_NUMBA[1])


@functools.cache
def _version(package: str) -> str | None:
    """By the name of its folder of metadata: `importlib.metadata` would cost a node 2 MB."""
    for found in (found for folder in sys.path for found in Path(folder).glob(f"{package}-*-info")):
        return found.stem.split("-")[1]
    return None


def _release() -> tuple[int, ...]:
    return tuple(int(part) for part in (_version("numba") or "0.0").split(".")[:2])


def installed() -> str | None:
    """A name for the compiler, or None if there is none that works. llvmlite fixes LLVM."""
    if _release() < TESTED_NUMBA[0]:
        return None
    return f"numba{_version('numba')}-llvmlite{_version('llvmlite')}"


def absence() -> str:
    """Why there is no compiler."""
    found = _version("numba")
    return f"Numba {found} is too old" if found else "Numba is not installed"


@contextmanager
def numba_insides() -> Iterator[None]:
    """If an untested Numba fails in this block, say which one to install."""
    try:
        yield
    except RspkfError:
        raise
    except Exception as error:
        if _release() < TESTED_NUMBA[1]:
            raise
        found = _version("numba")
        raise RspkfError(
            f"Numba {found} is untested, and failed with {error!r}. Run: {INSTALL}"
        ) from error
