"""The steady clock of the health reports, which runs at a simulation's or a bag's pace."""

import time

from rspkf_ros.nodes.clock import Clock

_LED_FOR = 5.0  # Seconds on the wall after a player's last request.


class ReportClock:
    """No sensor is dead while time stands, and a fast bag raises the warnings of the robot."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._now, self._led_until = clock, 0.0, -1.0
        self._last = self._read()

    @property
    def is_led(self) -> bool:
        """Whether a player asks for the reports. The node's own timer then makes none."""
        return time.monotonic() < self._led_until

    def lead(self) -> None:
        """A player has asked."""
        self._led_until = time.monotonic() + _LED_FOR

    def now(self, stalled: float = 0.0) -> float:
        """In seconds. If the node has `stalled` since the last reading, that time is left out."""
        (wall, stamp), self._last = self._last, self._read()
        if not stalled:
            self._now += max(self._last[1] - stamp, 0) / 1e9 if stamp else self._last[0] - wall
        return self._now

    def _read(self) -> tuple[float, int]:
        """The wall, and the simulated time: 0 if there is none yet."""
        return time.monotonic(), self._clock.now() if self._clock.simulated else 0
