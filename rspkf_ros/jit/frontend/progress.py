"""Tell of a long compilation while it lasts."""

import sys
import time
from collections.abc import Callable
from typing import Any

from rspkf_ros.jit.source_keys import callees

_PERIOD = 4.0  # Seconds. Whole lines, since a launch file's log has no cursor to move.


class Progress:
    """Of one function, and all that it calls."""

    def __init__(self, root: Callable[..., Any]) -> None:
        self._all = callees(root, set())
        self._done: set[Any] = set()
        self._due = time.monotonic() + _PERIOD

    def advance(self, function: Callable[..., Any]) -> None:
        """That one is compiled, and so is all that it calls."""
        callees(function, self._done)
        if time.monotonic() >= self._due and sys.__stderr__:
            self._due = time.monotonic() + _PERIOD
            count = f"{len(self._done)} of {len(self._all)} functions"
            print(f"Compiling, once for this machine: {count}.", file=sys.__stderr__, flush=True)
