"""The latest readings, each with the belief after it, so that a late one can take its place."""

import math
from collections import deque

from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.parameters.limits import HISTORY_BYTES, HISTORY_MESSAGES

Snapshot = tuple[Vector, Matrix | None]
"""A belief, and what `Runtime.copy_bank` gave with it."""

_BYTES_PER_VALUE = 32  # A Python float, and its place in a tuple.


class History:
    """Starts from a belief, which no reading before `floor` may undo."""

    def __init__(self, belief: Vector, floor: float = -math.inf) -> None:
        self._entries: deque[tuple[Reading, Snapshot, int]] = deque()
        self._base: Snapshot = belief, None
        self.bytes = 0
        self.floor = floor
        """The earliest stamp to which it can go back."""
        self.is_full = False
        """Whether its size has set the floor, and not the passing of time."""

    def add(self, reading: Reading, belief: Vector, bank: Matrix | None) -> None:
        """Keep these arrays, which must not change afterwards."""
        size = belief.nbytes + _BYTES_PER_VALUE * len(reading.values)
        size += 0 if bank is None else bank.nbytes
        self._entries.append((reading, (belief, bank), size))
        self.bytes += size

    def trim(self, horizon: int) -> None:
        """Let go of what is older than `horizon`, and of the oldest while there is too much."""
        entries = self._entries
        while entries and (
            entries[0][0].stamp < horizon
            or self.bytes > HISTORY_BYTES
            or len(entries) > HISTORY_MESSAGES
        ):
            reading, self._base, size = entries.popleft()
            self.floor, self.is_full = reading.stamp, reading.stamp >= horizon
            self.bytes -= size

    def rewind(self, stamp: int) -> tuple[Snapshot, list[Reading]]:
        """Take out the readings after a stamp. Returns what held before them, and them in order."""
        entries, later = self._entries, []
        while entries and entries[-1][0].stamp > stamp:
            reading, _, size = entries.pop()
            later.append(reading)
            self.bytes -= size
        return entries[-1][1] if entries else self._base, later[::-1]
