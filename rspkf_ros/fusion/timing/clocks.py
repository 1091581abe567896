"""Learn which sensors stamp by another clock, from how long after its stamp each message arrives.

Sensors are compared with each other over the same stretch of arrival, so a bag that is played on
another day, or at another speed, moves no stamp. Times are in nanoseconds.
"""

from dataclasses import dataclass

import numpy as np

from rspkf_ros.jit.compiler import compiled, entry_point
from rspkf_ros.jit.records import Integers, Record

AHEAD = 300_000_000
"""A stamp this far ahead of its arrival cannot be right."""

_SHARED = 1_000_000_000  # A sensor whose latency is within this shares the clock of arrival.
_BUCKET = 250_000_000  # The least latency in each such span stands for it, free of queueing.
_STEADY = 1_000_000_000
_JITTER = 150_000_000


@dataclass(slots=True)
class _Run:
    """A stretch over which one source's latency has stayed level."""

    level: int
    first: int
    last: int
    opening: int
    buckets: int = 1

    @property
    def is_steady(self) -> bool:
        return self.buckets > 2 and self.last - self.first >= _STEADY


class Buckets(Record):
    """Each source's open bucket."""

    least: Integers  # Its least latency so far.
    closed: Integers  # When the one before it ended.
    is_calm: int


@compiled
def stays_in_bucket(buckets: Buckets, source: int, stamp: int, arrival: int) -> bool:
    """Note a message's latency. False if it closes its source's bucket."""
    latency = arrival - stamp
    buckets.least[source] = min(buckets.least[source], latency)
    # Closing a bucket costs as much as a filter step, so they are long while all is well.
    span = _STEADY if buckets.is_calm and -AHEAD < latency < AHEAD else _BUCKET
    return 0 <= arrival - buckets.closed[source] < span


class Clocks:
    """`offsets` holds what to add to each source's stamps."""

    def __init__(self, count: int, history: int) -> None:
        self.offsets = [0] * count
        self.confirmed = [False] * count
        """Whether each offset has been seen to be steady."""
        self.least_latency: int | None = None
        """After the offsets, a message with less is from the future. None while unknown."""
        self._history = max(history, _SHARED)
        self._runs: dict[int, _Run] = {}
        self.buckets = Buckets(least=np.zeros(count, np.int64), closed=np.full(count, -(2**62)))
        self._stays = entry_point(stays_in_bucket, Buckets, 0, 0, 0)

    def hear(self, source: int, stamp: int, arrival: int) -> bool:
        """Note a message. True if that changed an offset."""
        buckets, latency = self.buckets, arrival - stamp
        if self._stays(buckets, source, stamp, arrival):
            return False
        before, is_new = self.offsets.copy(), source not in self._runs
        level = latency if is_new else buckets.least.item(source)
        buckets.least[source], buckets.closed[source] = 2**63 - 1, arrival
        self._extend(source, level, arrival)
        if abs(latency) < AHEAD and abs(self.offsets[source]) > 2 * AHEAD:
            self.offsets[source], self.confirmed[source] = 0, False  # Its clock has been set.
        elif is_new and abs(latency) < AHEAD:
            self._trust(source)
        on_time = not any(self.offsets) and all(abs(r.level) < AHEAD for r in self._runs.values())
        buckets.is_calm = on_time and self._runs[source].is_steady
        if not on_time:
            self._compare(source)
        self._expect(arrival)
        return self.offsets != before

    def _extend(self, source: int, level: int, arrival: int) -> None:
        run = self._runs.get(source)
        # A large offset need not be known finely, and often comes over a jittery link.
        apart = abs(level - (level if self.least_latency is None else self.least_latency))
        allowed = min(max(_JITTER, apart // 10), _SHARED)
        if run and abs(level - run.opening) <= allowed and arrival >= run.last:
            run.level, run.last, run.buckets = (
                min(level, (3 * run.level + level) // 4),
                arrival,
                run.buckets + 1,
            )
        else:
            self._runs[source] = _Run(level, arrival, arrival, level)

    def _trust(self, source: int) -> None:
        """The first sensor on the clock of arrival overrules at once those that cannot be."""
        for other, run in self._runs.items():
            if not self.offsets[other] and not -_SHARED < run.level < 10 * self._history:
                self.offsets[other] = run.level - min(self._runs[source].level, 0)

    def _compare(self, source: int) -> None:
        own = self._runs[source]
        levels = {
            other: run.level
            for other, run in self._runs.items()
            if run.is_steady and min(run.last, own.last) - max(run.first, own.first) > _STEADY / 2
        }
        if source not in levels or len(levels) < 2:
            return

        def rank(other: int) -> tuple[bool, bool, int, int]:
            level = levels[other]
            allies = sum(abs(level - theirs) <= self._history for theirs in levels.values())
            if abs(level) < _SHARED:
                return False, level < -AHEAD, 0, abs(level)
            return True, bool(self.offsets[other]), -allies, abs(level)

        best = min(levels, key=rank)
        shared = abs(levels[best]) < _SHARED
        if self.offsets[best] and not shared:
            return  # Only corrected sensors are left, and they stay as they are.
        target = min(levels[best], 0) if shared else levels[best]
        # If even the best is ahead of arrival, that is the recorder's clock, and proves nothing.
        lead = AHEAD if shared and levels[best] >= -AHEAD else self._history
        for other, level in levels.items():
            offset, known = level - target, self.offsets[other]
            wrong = not -lead <= offset <= self._history
            if other == best or abs(offset) < _JITTER:
                self.offsets[other], self.confirmed[other] = 0, False
            elif wrong or known:
                self.offsets[other] = offset if abs(offset - known) > _JITTER / 3 else known
                self.confirmed[other] = True

    def _expect(self, arrival: int) -> None:
        live = [
            (run.level - self.offsets[source], run.is_steady)
            for source, run in self._runs.items()
            if arrival - run.last < 3 * _STEADY
        ]
        shared = [level for level, _ in live if abs(level) < _SHARED]
        steady = [level for level, is_steady in live if is_steady]
        if shared:
            self.least_latency = min(max(shared), 0) - AHEAD
        else:
            self.least_latency = min(steady) - self._history if steady else None
