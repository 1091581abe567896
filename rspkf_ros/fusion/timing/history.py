"""The latest readings, each with the belief after it, so that a late one can take its place."""

import math
from bisect import bisect_left, bisect_right
from operator import itemgetter

from rspkf_ros.fusion.inputs.message_reader import Fields
from rspkf_ros.fusion.timing.timeline import Order
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.parameters.limits import HISTORY_BYTES, HISTORY_MESSAGES

Snapshot = tuple[Vector, Matrix | None]
"""A belief, and what `Runtime.copy_bank` gave with it."""

_BYTES_PER_VALUE = 8
_BATCH = 32  # Beliefs that are let go together. One at a time, that would slow every message.
_stamp_of, _size_of = itemgetter(0), itemgetter(1)


class History:
    """Starts from a belief, which no reading before `floor` may undo."""

    def __init__(self, order: Order, belief: Vector, floor: float = -math.inf) -> None:
        self._entries: list[tuple[int, int, Fields, Vector, Matrix | None]] = []
        """The stamp, the size, the reading and its snapshot."""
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
            self.trim()

    def trim(self) -> None:
        """Let go of what is older than the horizon, and of the oldest while there is too much."""
        entries, horizon = self._entries, self._order.horizon
        count = max(bisect_left(entries, horizon, key=_stamp_of), len(entries) - HISTORY_MESSAGES)
        self.bytes -= sum(map(_size_of, entries[:count]))
        while self.bytes > HISTORY_BYTES:
            self.bytes -= _size_of(entries[count])
            count += 1
        if count:
            self.floor, self._base = entries[count - 1][0], entries[count - 1][3:]
            self.is_full = self.floor >= horizon
            del entries[:count]
        self._trim_at = min(self.bytes + _BATCH * self._belief_size, HISTORY_BYTES)

    def rewind(self, stamp: int) -> tuple[Snapshot, list[Fields]]:
        """Take out the readings after a stamp. Returns what held before them, and them in order."""
        entries = self._entries
        first = bisect_right(entries, stamp, key=_stamp_of)
        later, entries[first:] = entries[first:], []
        self.bytes -= sum(map(_size_of, later))
        return entries[-1][3:] if entries else self._base, [entry[2] for entry in later]
