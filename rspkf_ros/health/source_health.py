"""Count what becomes of one source's messages, and say in words what is wrong."""

import logging
from typing import NamedTuple

from rspkf_ros.fusion.statuses import STATUSES, Status
from rspkf_ros.health.levels import ERROR, OK, WARN, Report
from rspkf_ros.health.mends import ADVICE
from rspkf_ros.model.model import Model
from rspkf_ros.presets.sensors import KINDS

_ROUTINE = (Status.SKIPPED, Status.UNKNOWN_KEY, Status.GATED, Status.SUSPECT)
"""These are a fault only when little else happens."""
_SILENT = (Status.SKIPPED, Status.SUSPECT, Status.STUCK, Status.DISABLED)
"""These are asked for, or the findings tell of them."""
_FROZEN_AFTER = 10
_log = logging.getLogger("rspkf")


class _Totals(NamedTuple):
    """A source's figures at the time of a report."""

    counts: list[int]
    dropped: list[int]
    recoveries: int = 0
    nis: float = 0.0
    freedom: int = 0
    stamp: int = 0


class SourceHealth:
    """Running figures for one source."""

    def __init__(self, model: Model, index: int) -> None:
        self.source, self._model = model.sources[index], model
        section, _, name = model.written_key(self.source.key).partition(".")
        kind = self._kind = KINDS.get(model.document.tree[section][name].get("kind"))
        self.has_pose_too = kind and "differential" in kind.options and "vx" in self.source.channels
        """Whether its messages hold a pose beside the twist that is used."""
        self.counts = [0] * len(STATUSES)
        """Messages, by status."""
        self.dropped = [0] * len(STATUSES)
        """Elements and groups of channels that were left out, by status."""
        self.downweighted = 0
        """Messages that the soft gate weighed down."""
        self.offset = 0
        """Nanoseconds that are added to its stamps."""
        self.recoveries = self.rewinds = self.freedom = self.stamp = self.arrival = 0
        self.nis = self.theta = 0.0
        """The sum of NIS, over `freedom` values, and the last θ."""
        self.unrelated = 0
        """Messages on its topic that were another's. They have no part in `counts`."""
        self.notice = ""
        """A lasting doubt about this source."""
        self._details: dict[int, str] = {}
        self._before = _Totals(self.counts.copy(), self.dropped.copy())
        self._heard: float | None = None

    def explain(self, status: int) -> str:
        """Why messages get this status, and the mend."""
        key, kind = self._model.written_key(self.source.key), self._kind
        variance = f"{key}.default_variance" if kind else f"{key}.channels.NAME.variance"
        if not kind and len(self.source.channels) == 1:
            variance = variance.replace("NAME", self.source.channels[0])
        if self.has_pose_too:
            variance += f"; or, if its driver fills only the pose, set {key}.differential: true"
        detail = self._details.get(status, "")
        advice = ADVICE[status].format(
            key=key, variance=variance, type=self.source.type, detail=detail
        )
        return f"{STATUSES[status]}: {advice}."

    def refuse(self, status: int, detail: str = "") -> None:
        """Count a refused message, and log the first of each kind."""
        self._details[status] = detail
        if status == Status.UNRELATED:
            self.unrelated += 1
            return
        self.counts[status] += 1
        if self.counts[status] == 1 and status not in _SILENT:
            level = logging.INFO if status in _ROUTINE else logging.WARNING
            _log.log(level, "%s: refused a message as %s", self.source.name, self.explain(status))

    def set_offset(self, offset: int) -> None:
        """Note that the source is on another clock, or no longer is."""
        is_news, self.offset = offset and not self.offset, offset
        if is_news:
            _log.warning("%s: %s", self.source.name, self._explain_offset())

    def _explain_offset(self) -> str:
        key = self._model.written_key(self.source.key)
        way = "behind" if self.offset > 0 else "ahead of"
        late = " If its messages are truly that late, raise time.history." * (
            0 < self.offset < 6e11
        )
        return (
            f"its clock is {abs(self.offset) / 1e9:,.1f} s {way} the others', so its stamps are "
            f"corrected. Synchronise the clocks, or set {key}.stamp: arrival.{late}"
        )

    def forget_stamp(self) -> None:
        """After a restart, the same stamp may come again in good faith."""
        self._before = self._before._replace(stamp=-1)

    def summary(self) -> dict[str, int]:
        """Messages by status, for the statuses that occurred."""
        return {STATUSES[status]: count for status, count in enumerate(self.counts) if count}

    def absence(self) -> str:
        """Why it has had no message."""
        if self.unrelated:
            return f"no message yet: {self.explain(Status.UNRELATED).partition(': ')[2]}"
        return f"no message yet on '{self.source.topic}'. Check the topic's name."

    def report(self, now: float, since: float, began: float, parked: bool, enabled: bool) -> Report:
        """How the source has done from `since` until `now`, in seconds on any steady clock."""
        counts, dropped, recoveries, nis, freedom, stamp = self._before
        fresh = [new - old for new, old in zip(self.counts, counts, strict=True)]
        parts = [new - old for new, old in zip(self.dropped, dropped, strict=True)]
        total = sum(fresh)
        excused = parked and self.source.settings["quiet_at_rest"] and self._heard is not None
        if total or excused or not enabled:
            self._heard = now
        age = now - (began if self._heard is None else self._heard)
        level, message = self._diagnose(fresh, parts, age)
        if not enabled:
            level, message = OK, "disabled"
        elif level == OK and self.recoveries > recoveries:
            level, message = WARN, "recovered from a lock-out: the estimate stepped to the sensor."
        elif level == OK and fresh[Status.USED] >= _FROZEN_AFTER and stamp == self.stamp:
            level, message = WARN, "its stamps do not advance. Check the driver's clock."
        elif level == OK and self.offset:
            level, message = WARN, self._explain_offset()
        elif level == OK and self.notice:
            level, message = WARN, self.notice
        values = {
            "topic": self.source.topic,
            "rate": total / (now - since) if now > since else 0.0,
            "age": age,
            "used": self.counts[Status.USED],
            "refused": sum(self.counts) - self.counts[Status.USED],
            **{f"refused_{name}": n for name, n in self.summary().items() if name != "used"},
            **{f"parts_{STATUSES[status]}": n for status, n in enumerate(self.dropped) if n},
            **({"unrelated": self.unrelated} if self.unrelated else {}),
            "softened": self.downweighted,
            "clock_offset": self.offset / 1e9,
            "late": self.rewinds,
            "recoveries": self.recoveries,
            "nis": (self.nis - nis) / max(self.freedom - freedom, 1),
            "theta": self.theta,
            "latency": (self.arrival - self.stamp) / 1e9,
        }
        copies = (self.counts.copy(), self.dropped.copy())
        self._before = _Totals(*copies, self.recoveries, self.nis, self.freedom, self.stamp)
        return Report(self.source.name, level, message, values)

    def _diagnose(self, fresh: list[int], parts: list[int], age: float) -> tuple[int, str]:
        if age > self.source.settings["timeout"] and not self.source.settings["optional"]:
            if self._heard is None:
                return ERROR, self.absence()
            return ERROR, f"dead: '{self.source.topic}' has gone silent. Check its driver."
        total = sum(fresh)
        for status in sorted(ADVICE, key=lambda status: -fresh[status]):
            routine = status in _ROUTINE
            if fresh[status] > (total / 2 if routine else 0):
                level = WARN if fresh[Status.USED] or routine else ERROR
                return level, f"refused as {self.explain(status)}"
        if self.source.each is None and parts[Status.GATED] > total / 2:
            return WARN, f"some channels are {self.explain(Status.GATED)}"
        return OK, "ok" if self._heard is not None else "waiting for the first message"
