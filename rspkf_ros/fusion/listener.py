"""What an `Estimator` tells of its work. Nothing comes back: a listener decides nothing."""


class Listener:
    """Ignores it all. A `source` is a place in `Model.sources`, and times are in nanoseconds."""

    def heard(self, source: int, stamp: int, arrival: int) -> None:
        """A message was read."""

    def filtered(
        self, source: int, status: int, events: int, nis: float, theta: float, values: int
    ) -> None:
        """A message has been through the filter, which may have refused it."""

    def refused(self, source: int, status: int, detail: str = "") -> None:
        """A message did not reach the filter."""

    def rewound(self, source: int) -> None:
        """A message came late, so the filter went back to its stamp."""

    def history_fell_short(self, source: int) -> None:
        """A message came within `time.history`, but the history was full and no longer reaches."""

    def clock_offset_changed(self, source: int, offset: int) -> None:
        """This much is now added to the source's stamps."""

    def time_jumped(self, leap: int, was_reset: bool) -> None:
        """All stamps have moved by this much."""

    def restarted(self) -> None:
        """The state was changed from outside, so earlier stamps may come again."""

    def mount_assumed(self, source: int, missing: str) -> None:
        """There is no tf, so a transform that is not known is taken as none."""

    def output_failed(self, key: str) -> None:
        """The expressions under this key of the model gave no finite result."""

    def odom_stale(self, odom: str, base: str) -> None:
        """No transform was sent, since the one between these frames is too old."""

    def odom_missing(self, odom: str, base: str) -> None:
        """No transform was sent, for want of the one between these frames."""
