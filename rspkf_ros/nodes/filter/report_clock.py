"""The steady clock of the health reports, which a player may lead at its bag's pace."""

import time

_LED_FOR = 5.0  # Seconds on the wall after a player's last request.


class ReportClock:
    """A bag that plays a hundred times too fast must still raise the warnings of the robot."""

    def __init__(self) -> None:
        self._ahead = self._last = 0.0
        self._led_until, self._stamp = -1.0, 0

    @property
    def is_led(self) -> bool:
        """Whether a player asks for the reports. The node's own timer then makes none."""
        return time.monotonic() < self._led_until

    def now(self) -> float:
        """In seconds, at the wall's pace."""
        return time.monotonic() + self._ahead

    def lead(self, stamp: int) -> float:
        """In seconds, as far past the last request as ROS time has gone since."""
        passed = max(stamp - self._stamp, 0) / 1e9
        self._last = self._last + passed if self.is_led else self.now()
        self._stamp, self._led_until = stamp, time.monotonic() + _LED_FOR
        self._ahead = self._last - time.monotonic()
        return self._last
