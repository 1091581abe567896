"""The latest readings, with the beliefs after them, so that a late one can take its place."""

import math
from bisect import bisect_left, bisect_right
from operator import itemgetter
from typing import Any

from rspkf_ros.fusion.inputs.message_reader import Fields
from rspkf_ros.fusion.timing.timeline import Order
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.parameters.limits import HISTORY_BYTES, HISTORY_MESSAGES

Snapshot = tuple[Vector, Matrix | None]
"""A belief, and what `Runtime.copy_bank` gave with it."""

_STAMP, _SIZE, _READING, _BELIEF = range(4)
"""The places in an entry, which ends in the bank. It is a plain tuple, for speed."""
_stamp_of, _size_of = itemgetter(_STAMP), itemgetter(_SIZE)

_BYTES_PER_VALUE = 8
_BATCH = 32  # Beliefs that are let go together, which is quicker.
_LITTLE = 1_000_000  # Bytes. Below this, every snapshot is kept.
_SHORTEST_GAP, _LONGEST_GAP = 20_000_000, 500_000_000
"""Nanoseconds between the snapshots that are kept: just behind the newest, and at most."""


class History:
    """Starts from a belief, which no reading before `floor` may undo.

    A snapshot is up to 37 beliefs, so it keeps the fewer of them the older they are. A late message
    then repeats up to twice as many readings as it must.
    """

    def __init__(self, order: Order, belief: Vector, floor: float = -math.inf) -> None:
        self._entries: list[tuple[Any, ...]] = []
        self._thinned, self._spared = 0, list[int]()
        """How many entries have been thinned out, and the places of those that were spared."""
        self._order, self._belief_size = order, belief.nbytes
        self._base: Snapshot = belief, None
        self.bytes = self._trim_at = 0
        self.floor = floor
        """After `trim`: the earliest stamp to which it can go back."""
        self.is_full = False
        """Whether its size has set the floor, and not the passing of time."""

    def add(self, reading: Fields, belief: Vector, bank: Matrix | None) -> None:
        """Keep these arrays, which must not change afterwards."""
        size = self._belief_size + _BYTES_PER_VALUE * len(reading[2])
        if bank is not None:
            size += bank.nbytes
        self._entries.append((reading[0], size, reading, belief, bank))
        self.bytes += size
        if self.bytes > self._trim_at:
            if self.bytes > _LITTLE:
                self._thin_out()
            self.trim()
            self._trim_at = min(self.bytes + _BATCH * self._belief_size, HISTORY_BYTES)

    def _thin_out(self) -> None:
        entries, spared, now = self._entries, self._spared, self._entries[-1][_STAMP]
        spared += range(self._thinned, len(entries))
        self._thinned = len(entries)
        for k in range(len(spared) - 2, 0, -1):
            before, after = entries[spared[k - 1]][_STAMP], entries[spared[k + 1]][_STAMP]
            if after - before <= min(now - after + _SHORTEST_GAP, _LONGEST_GAP):
                stamp, size, reading, _, _ = entries[place := spared.pop(k)]
                entries[place] = stamp, _BYTES_PER_VALUE * len(reading[2]), reading, None, None
                self.bytes -= size - entries[place][_SIZE]

    def _last_whole(self, count: int) -> int:
        """The most entries, up to `count`, that end in a snapshot."""
        if count > self._thinned:
            return count
        found = bisect_left(self._spared, count)
        return self._spared[found - 1] + 1 if found else 0

    def trim(self) -> None:
        """Let go of what is older than the horizon, and of the oldest while there is too much."""
        entries, horizon = self._entries, self._order.horizon
        count = self._last_whole(bisect_left(entries, horizon, key=_stamp_of))
        self.bytes -= sum(map(_size_of, entries[:count]))
        while (
            self.bytes > HISTORY_BYTES
            or len(entries) - count > HISTORY_MESSAGES
            or (count and entries[count - 1][_BELIEF] is None)
        ):
            self.bytes -= entries[count][_SIZE]
            count += 1
        if count:
            self.floor, self._base = entries[count - 1][_STAMP], entries[count - 1][_BELIEF:]
            self.is_full = self.floor >= horizon
            del entries[:count]
            self._thinned = max(self._thinned - count, 0)
            self._spared = [place - count for place in self._spared if place >= count]

    def rewind(self, stamp: int) -> tuple[Snapshot, list[Fields], list[Fields]]:
        """Go back to the last snapshot up to a stamp.

        Returns it, and the readings that followed it: those up to the stamp, and those after.
        """
        entries = self._entries
        after = bisect_right(entries, stamp, key=_stamp_of)
        first = self._last_whole(after)
        undone, entries[first:] = entries[first:], []
        self.bytes -= sum(map(_size_of, undone))
        self._thinned = min(self._thinned, first)
        del self._spared[bisect_left(self._spared, first) :]
        readings = [entry[_READING] for entry in undone]
        snapshot = entries[-1][_BELIEF:] if entries else self._base
        return snapshot, readings[: after - first], readings[after - first :]
