"""Decide from stamps whether a message is in order, late, stray, or the start of a clock jump.

One odd stamp cannot be told from a jump until more arrive, so it waits for them.
"""

import functools
from array import array
from enum import Enum, auto
from typing import Any

import numpy as np

from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.fusion.timing.clocks import AHEAD
from rspkf_ros.jit.compiler import compiled, entry_point
from rspkf_ros.jit.records import Integers, Record

_NONE = -(2**63)  # In place of a time.
_SETTLED = 2_000_000_000  # A sensor that is quiet for this long has no say in a jump.
_MOST_WAITING = 2000
_SMALL_JUMP_STAMPS = 5


class Jump(Enum):
    """Which way the clock was set."""

    BACK = auto()
    FORWARD = auto()


Verdict = tuple[Reading, int | Jump]
"""A reading with USED or a refusal, or with the jump that must be made before it."""


class Order(Record):
    """What tells whether a message simply comes next."""

    newest: int
    arrival: int  # Of the newest.
    horizon: int  # Anything older is too late.
    history: int
    stride: int
    least_latency: int  # A message that arrives sooner after its stamp is from the future.
    is_waiting: int
    latest: Integers  # Each source's stamp,
    zeros: Integers  # and what a stamp of zero becomes.


@compiled
def is_early(order: Order, stamp: int, arrival: int) -> bool:
    """Whether a stamp is from the future."""
    is_ahead = stamp - order.newest > arrival - order.arrival + AHEAD
    return is_ahead and arrival - stamp < order.least_latency


@compiled
def follows(order: Order, source: int, stamp: int, arrival: int) -> bool:
    """Take a reading that simply comes next, as nearly all do. Else it goes to `Timeline.judge`."""
    if order.newest == _NONE or order.is_waiting or not 0 <= stamp - order.newest <= order.stride:
        return False
    if stamp == order.zeros[source] or is_early(order, stamp, arrival):
        return False
    order.newest = order.latest[source] = stamp
    order.horizon, order.arrival = stamp - order.history, arrival
    return True


class Timeline:
    """Times are in nanoseconds."""

    def __init__(self, settings: dict[str, Any], delays: list[int]) -> None:
        self.history, self.jump, self.max_gap = (
            round(settings[key] * 1e9) for key in ("history", "jump", "max_gap")
        )
        self._latest = array("q", delays)
        self.order = Order(
            history=self.history,
            stride=min(self.history, self.jump),
            least_latency=_NONE,
            latest=np.asarray(self._latest),
            zeros=-np.array(delays, np.int64),
        )
        self.follows = functools.partial(entry_point(follows, Order, 0, 0, 0), self.order)
        self._is_early = functools.partial(entry_point(is_early, Order, 0, 0), self.order)
        self.waiting: list[Reading] = []
        self.reset()

    @property
    def newest(self) -> int | None:
        """The stamp, if there has been one."""
        return None if (newest := self.order.newest) == _NONE else newest

    def reset(self) -> None:
        """Forget all but the readings that wait."""
        order = self.order
        order.newest, order.horizon, order.arrival, order.latest[:] = _NONE, 0, 0, _NONE

    def expect(self, least_latency: int | None) -> None:
        """A message that arrives sooner after its stamp than this is from the future."""
        self.order.least_latency = _NONE if least_latency is None else least_latency

    def take_waiting(self) -> list[Reading]:
        """The readings that wait, and now no longer do."""
        readings, self.waiting, self.order.is_waiting = self.waiting, [], False
        return readings

    def move(self, source: int, change: int) -> bool:
        """Allow for a change in one source's stamps. True if the whole line was following them."""
        latest, self._latest[source] = self._latest[source], _NONE
        leads = latest == self.newest and abs(change) > AHEAD
        if leads and (change < 0 or max(self._latest) == _NONE):
            self.order.newest += change
            self.order.horizon = self.order.newest - self.history
            return True
        return False

    def judge(self, reading: Reading, arrival: int) -> list[Verdict]:
        """Verdicts on this reading and on those that waited, in order. It may have to wait too."""
        stamp, source = reading.stamp, reading.source
        # Time may start at zero, but it does not stay there.
        if self._is_unstamped(reading) and (
            self._latest[source] == stamp or reading[:2] in (r[:2] for r in self.waiting)
        ):
            return [(reading, Status.ZERO_STAMP)]
        if self._fits(stamp, arrival):
            self._accept(reading, arrival)
            return [*self._refuse_waiting(), (reading, Status.USED)]
        if self.waiting and self._continues(stamp):
            self.waiting.append(reading)
            return self._make_jump(arrival) if self._is_confirmed() else []
        verdicts = self._refuse_waiting()
        if _NONE < self._latest[source] < stamp < self.order.horizon:
            # The sensor's own clock still runs forward, so it is only behind.
            self._latest[source] = stamp
            return [*verdicts, (reading, Status.TOO_LATE)]
        self.waiting, self.order.is_waiting = [reading], True
        return verdicts

    def flush(self) -> list[Verdict]:
        """Verdicts on the readings that wait, when no more will come."""
        if self.waiting and 0 < self._leap() <= self.max_gap:
            return self._make_jump(self.order.arrival)
        return self._refuse_waiting()

    def _is_unstamped(self, reading: Reading) -> bool:
        return bool(reading.stamp == self.order.zeros[reading.source])

    def _leap(self) -> int:
        return self.waiting[0].stamp - (self.newest or 0)

    def _fits(self, stamp: int, arrival: int) -> bool:
        if (newest := self.newest) is None:
            return True
        if self._is_early(stamp, arrival) or stamp < self.order.horizon:
            return False
        ahead = stamp - newest
        # After a true silence, the time of arrival has moved on as far as the stamp.
        waited = abs(ahead - (arrival - self.order.arrival)) <= self.jump
        return ahead <= max(self.jump, self.max_gap if waited else 0)

    def _accept(self, reading: Reading, arrival: int) -> None:
        stamp = self._latest[reading.source] = reading.stamp
        if stamp >= (newest := self.order.newest):
            # A short leap may yet prove stray: keep the history that the others will need.
            leapt = self.history < stamp - newest <= self.jump
            self.order.horizon = (newest if leapt else stamp) - self.history
            self.order.newest, self.order.arrival = stamp, arrival

    def _continues(self, stamp: int) -> bool:
        step = stamp - self.waiting[-1].stamp
        return abs(step) <= self.jump or (0 < step <= self.max_gap and self._leap() > 0)

    def _is_confirmed(self) -> bool:
        stamps = {reading.stamp for reading in self.waiting}
        if len(self.waiting) >= _MOST_WAITING:
            return True
        if len(stamps) < (2 if abs(self._leap()) > self.jump else _SMALL_JUMP_STAMPS):
            return False
        live = {s for s, stamp in enumerate(self._latest) if stamp >= (self.newest or 0) - _SETTLED}
        return live <= {r.source for r in self.waiting} or max(stamps) - min(stamps) >= _SETTLED

    def _make_jump(self, arrival: int) -> list[Verdict]:
        leap = self._leap()
        readings = sorted(self.take_waiting(), key=lambda reading: reading.stamp)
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
        status = Status.TOO_LATE if -self.max_gap <= self._leap() < 0 else Status.STRAY_STAMP
        return [
            (reading, Status.ZERO_STAMP if self._is_unstamped(reading) else status)
            for reading in self.take_waiting()
        ]
