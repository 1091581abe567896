"""Ticks at `outputs.rate` in ROS time, which a simulation may run fast or slowly."""

import time
from collections.abc import Callable

from rspkf_ros.nodes.clock import Clock

_SOONEST = 0.001  # Seconds on the wall between two looks at a simulated clock.
_LOOKS = 4  # In each period.


class OutputTimer:
    """To wake for every tick of /clock would cost more than the filter does."""

    def __init__(self, rate: float, clock: Clock, tick: Callable[[int], bool]) -> None:
        self._period, self._clock, self._tick = round(1e9 / rate), clock, tick
        self._due, self._speed, self._seen = 0, 1.0, (time.monotonic(), 0)

    def poll(self) -> float | None:
        """Tick if it is time. Under a simulated clock, returns the seconds until the next look."""
        now = self._clock.now()
        if not self._clock.simulated:
            self._tick(now)
            return None
        if not 0 < self._due - now <= self._period and self._tick(now):
            self._due = (now // self._period + 1) * self._period
        (wall, stamp), at = self._seen, time.monotonic()
        if at - wall > self._period / 1e9:
            self._seen, self._speed = (at, now), (now - stamp) / 1e9 / (at - wall) if stamp else 1.0
        return max(self._period / 1e9 / _LOOKS / max(self._speed, 1.0), _SOONEST)
