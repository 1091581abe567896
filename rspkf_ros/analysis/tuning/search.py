"""Look for the best positions of the tunables, in rounds whose trials run side by side."""

from collections.abc import Callable

import numpy as np

from rspkf_ros.analysis.tuning.tunables import PROCESS, Tunable
from rspkf_ros.jit.records import Vector

_FIRST_STEP, _LAST_STEP = 1.0, 0.125  # Decades. A variance that is a third off costs little.
_STRAYING = 0.01  # Nats a value that a decade away from the file's figure must gain.


def search(
    tunables: list[Tunable], costs_of: Callable[[list[Vector]], list[float]], most: int
) -> tuple[Vector, int]:
    """The best positions that at most so many trials find, and how many it took.

    This is a pattern search (Hooke and Jeeves, 1961): probe each tunable both ways, then make all
    the moves that gained at once. The step is halved when nothing gains. `costs_of` may
    answer for fewer settings than it was given, and the rest then count as worse.
    """
    start = best = np.array([tunable.start for tunable in tunables])
    low, high = np.reshape([tunable.limits for tunable in tunables], (-1, 2)).T
    # One state's noise can stand in for another's, so these are also raised all together.
    is_process = np.array([tunable.kind == PROCESS for tunable in tunables])
    known: dict[bytes, float] = {}

    def costs(settings: list[Vector]) -> Vector:
        inside = [np.clip(setting, low, high) for setting in settings]
        new = {x.tobytes(): x for x in inside if x.tobytes() not in known}
        tried = list(new.values())[: max(most - len(known), 0)]
        for x, cost in zip(tried, costs_of(tried), strict=False):
            known[x.tobytes()] = cost + _STRAYING * np.abs(x - start).sum()
        return np.array([known.get(x.tobytes(), np.inf) for x in inside])

    step = _FIRST_STEP
    while step >= _LAST_STEP and len(known) < most:
        moves = step * np.vstack([np.eye(len(best)), -np.eye(len(best))])
        tries = [best, *(best + moves)]
        found = costs(tries)
        together = moves[found[1:] < found[0]].sum(axis=0)
        tries += [best + together, best + 2 * together, best + 2 * step * is_process]
        winner = int(np.argmin(costs(tries)))
        best, step = np.clip(tries[winner], low, high), step if winner else step / 2
    return best, len(known)
