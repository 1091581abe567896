"""When a message arrived, on middleware that does not say."""

from dataclasses import dataclass


@dataclass(slots=True)
class ArrivalGuess:
    """Cyclone DDS stamps a message as it is taken, so only the sender's time tells its age.

    The sender's clock may be off. But a message came after its queue was last seen empty, and
    before it was taken, and those two bounds teach the offset.
    """

    offset: int = 0

    def guess(self, sent: int, empty: int, taken: int) -> int:
        """All in nanoseconds. `sent` is 0 if it is not known."""
        if not sent:
            return taken
        arrival = min(max(sent + self.offset, empty), taken)
        self.offset = arrival - sent
        return arrival
