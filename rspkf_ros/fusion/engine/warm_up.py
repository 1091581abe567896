"""Fill a cold cache from a child process.

Numba never gives back the 140 MB that compiling takes, and a node would hold them for good.
"""

import multiprocessing
import signal
from collections.abc import Callable
from typing import Any

import numpy as np

from rspkf_ros.core.manifold import replace_states
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine import cycle
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.hypotheses import review
from rspkf_ros.fusion.outputs import output_values
from rspkf_ros.jit.cache import Cache
from rspkf_ros.jit.compiler import awaits_caching, entry_point

_ENTRIES: list[tuple[Any, tuple[Any, ...]]] = [
    (cycle.process, (RuntimeRecord, SensorRecord, 0, 0)),
    (review.close, (RuntimeRecord,)),
    (replace_states, (SigmaPointFilter, np.zeros(1), np.zeros(1))),
    (output_values.describe, (output_values.Workspace, np.zeros(1), 0, np.zeros(1))),
    (output_values.describe_acceleration, (output_values.Workspace, np.zeros(1), 0)),
]


def is_cold() -> bool:
    """Whether an `Estimator` would have to compile something that the cache could keep."""
    return any(awaits_caching(function, *example) for function, example in _ENTRIES)


def fill_cache() -> None:
    """Compile all that the node needs, for exactly the processor that Numba has settled on."""
    Cache.takes_portable = False
    _compile()
    if is_cold():
        raise SystemExit("The code could not be stored.")


def _compile() -> None:
    for function, example in _ENTRIES:
        entry_point(function, *example)


def _compile_as_child() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends this process as it exits.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _compile()


def start_warm_up() -> Callable[[], None]:
    """Call this before there are threads. The result waits until the cache is warm."""
    if not is_cold():
        return lambda: None
    child = multiprocessing.get_context("fork").Process(target=_compile_as_child, daemon=True)
    child.start()
    return child.join
