"""Decide from stamps whether a message is in order, late, stray, or the start of a clock jump.

One odd stamp cannot be told from a jump until more arrive, so it waits for them.
"""

from enum import Enum, auto
from typing import Any

from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.fusion.timing.clocks import AHEAD

_SETTLED = 2_000_000_000  # A sensor that is quiet for this long has no say in a jump.
_MOST_WAITING = 2000
_SMALL_JUMP_STAMPS = 5


class Jump(Enum):
    """Which way the clock was set."""

    BACK = auto()
    FORWARD = auto()


Verdict = tuple[Reading, int | Jump]
"""A reading with USED or a refusal, or with the jump that must be made before it."""


class Timeline:
    """Times are in nanoseconds."""

    def __init__(self, settings: dict[str, Any], delays: list[int]) -> None:
        self.history, self.jump, self.max_gap = (
            round(settings[key] * 1e9) for key in ("history", "jump", "max_gap")
        )
        self._stride = min(self.history, self.jump)
        self._zeros = [-delay for delay in delays]
        self.waiting: list[Reading] = []
        self.least_latency: int | None = None
        """A message that arrives sooner after its stamp than this is from the future."""
        self.reset()

    def reset(self) -> None:
        """Forget all but the readings that wait."""
        self.newest: int | None = None
        self.horizon = 0
        """Anything older is too late."""
        self._arrival = 0
        self._latest: dict[int, int] = {}

    def move(self, source: int, change: int) -> bool:
        """Allow for a change in one source's stamps. True if the whole line was following them."""
        latest = self._latest.pop(source, None)
        leads = latest is not None and latest == self.newest and abs(change) > AHEAD
        if leads and self.newest is not None and (change < 0 or not self._latest):
            self.newest += change
            self.horizon = self.newest - self.history
            return True
        return False

    def follows(self, reading: Reading, arrival: int) -> bool:
        """Take a reading that simply comes next, as nearly all do. Else it goes to `judge`."""
        stamp, newest = reading[0], self.newest
        if newest is None or not 0 <= stamp - newest <= self._stride or self.waiting:
            return False
        if stamp == self._zeros[reading[1]] or self._is_early(stamp, arrival):
            return False
        self.newest = self._latest[reading[1]] = stamp
        self.horizon, self._arrival = stamp - self.history, arrival
        return True

    def judge(self, reading: Reading, arrival: int) -> list[Verdict]:
        """Verdicts on this reading and on those that waited, in order. It may have to wait too."""
        stamp, source = reading.stamp, reading.source
        # Time may start at zero, but it does not stay there.
        if stamp == self._zeros[source] and (
            self._latest.get(source) == stamp or reading[:2] in (r[:2] for r in self.waiting)
        ):
            return [(reading, Status.ZERO_STAMP)]
        if self._fits(stamp, arrival):
            self._accept(reading, arrival)
            return [*self._refuse_waiting(), (reading, Status.USED)]
        if self.waiting and self._continues(stamp):
            self.waiting.append(reading)
            return self._make_jump(arrival) if self._is_confirmed() else []
        verdicts = self._refuse_waiting()
        if self._latest.get(source, stamp) < stamp < self.horizon:
            # The sensor's own clock still runs forward, so it is only behind.
            self._latest[source] = stamp
            return [*verdicts, (reading, Status.TOO_LATE)]
        self.waiting.append(reading)
        return verdicts

    def flush(self) -> list[Verdict]:
        """Verdicts on the readings that wait, when no more will come."""
        if self.waiting and 0 < self._leap() <= self.max_gap:
            return self._make_jump(self._arrival)
        return self._refuse_waiting()

    def _leap(self) -> int:
        return self.waiting[0].stamp - (self.newest or 0)

    def _is_early(self, stamp: int, arrival: int) -> bool:
        if self.least_latency is None or arrival - stamp >= self.least_latency:
            return False
        return stamp - (self.newest or 0) > arrival - self._arrival + AHEAD

    def _fits(self, stamp: int, arrival: int) -> bool:
        if self.newest is None:
            return True
        if self._is_early(stamp, arrival):
            return False
        ahead = stamp - self.newest
        # After a true silence, the time of arrival has moved on as far as the stamp.
        waited = abs(ahead - (arrival - self._arrival)) <= self.jump
        return stamp >= self.horizon and ahead <= max(self.jump, self.max_gap if waited else 0)

    def _accept(self, reading: Reading, arrival: int) -> None:
        stamp = self._latest[reading.source] = reading.stamp
        if self.newest is None or stamp >= self.newest:
            # A short leap may yet prove stray: keep the history that the others will need.
            leapt = self.newest is not None and self.history < stamp - self.newest <= self.jump
            self.horizon = (self.newest or 0 if leapt else stamp) - self.history
            self.newest, self._arrival = stamp, arrival

    def _continues(self, stamp: int) -> bool:
        step = stamp - self.waiting[-1].stamp
        return abs(step) <= self.jump or (0 < step <= self.max_gap and self._leap() > 0)

    def _is_confirmed(self) -> bool:
        stamps = {reading.stamp for reading in self.waiting}
        if len(self.waiting) >= _MOST_WAITING:
            return True
        if len(stamps) < (2 if abs(self._leap()) > self.jump else _SMALL_JUMP_STAMPS):
            return False
        live = {s for s, stamp in self._latest.items() if stamp >= (self.newest or 0) - _SETTLED}
        return live <= {r.source for r in self.waiting} or max(stamps) - min(stamps) >= _SETTLED

    def _make_jump(self, arrival: int) -> list[Verdict]:
        leap, readings = self._leap(), sorted(self.waiting, key=lambda reading: reading.stamp)
        self.waiting = []
        verdicts: list[Verdict] = []
        if not 0 < leap <= self.max_gap:
            verdicts.append((readings[0], Jump.BACK if leap < 0 else Jump.FORWARD))
            self.reset()
        for reading in readings:
            self._accept(reading, arrival)
        return [*verdicts, *((reading, Status.USED) for reading in readings)]

    def _refuse_waiting(self) -> list[Verdict]:
        if not self.waiting:
            return []
        late = -self.max_gap <= self._leap() < 0
        verdicts: list[Verdict] = [
            (
                r,
                Status.ZERO_STAMP
                if r.stamp == self._zeros[r.source]
                else Status.TOO_LATE
                if late
                else Status.STRAY_STAMP,
            )
            for r in self.waiting
        ]
        self.waiting = []
        return verdicts
