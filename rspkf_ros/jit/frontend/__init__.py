"""From Python functions to LLVM's text. Numba is first imported here."""

import sys
from importlib import import_module

from rspkf_ros.jit.toolchain import numba_insides

# Numba's import dies on an old `coverage`, as colcon brings. None makes it seem absent.
_hidden = "numba" not in sys.modules
_coverage = sys.modules.get("coverage")
if _hidden:
    sys.modules["coverage"] = None  # type: ignore[assignment]
try:
    with numba_insides():
        for _name in ("byte_types", "code_types", "record_types", "vector_types"):
            import_module(f"{__name__}.{_name}")
finally:
    if _hidden and sys.modules.pop("coverage") is None and _coverage:
        sys.modules["coverage"] = _coverage
