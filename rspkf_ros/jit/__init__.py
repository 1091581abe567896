"""Everything that touches Numba's or LLVM's insides. Numba is first imported here."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module, metadata

from rspkf_ros.errors import RspkfError

TESTED_NUMBA = (0, 59), (0, 69)
"""The first release that works, and the first that is untried."""


@contextmanager
def numba_insides() -> Iterator[None]:
    """If an untested Numba fails in this block, say which one to install."""
    try:
        yield
    except RspkfError:
        raise
    except Exception as error:
        found, (low, high) = metadata.version("numba"), TESTED_NUMBA
        if low <= tuple(int(part) for part in found.split(".")[:2]) < high:
            raise
        raise RspkfError(
            f"Numba {found} is untested, and failed with {error!r}. "
            f'Run: pip install "numba>={low[0]}.{low[1]},<{high[0]}.{high[1]}"'
        ) from error


# Numba's import dies on an old `coverage`, as colcon brings. None makes it seem absent.
_hidden = "numba" not in sys.modules
_coverage = sys.modules.get("coverage")
if _hidden:
    sys.modules["coverage"] = None  # type: ignore[assignment]
try:
    with numba_insides():
        for _name in ("compiler", "codes", "records", "vectors", "kernel", "lowering"):
            import_module(f"{__name__}.{_name}")
finally:
    if _hidden and sys.modules.pop("coverage") is None and _coverage:
        sys.modules["coverage"] = _coverage
