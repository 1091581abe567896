"""Count what becomes of each source's messages, and say in words what is wrong."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from rspkf_ros.fusion.checks.findings import Findings
from rspkf_ros.fusion.checks.sensor_history import Finding
from rspkf_ros.fusion.statuses import (
    ADVICE,
    ERROR,
    GATED,
    OK,
    SKIPPED,
    STATUSES,
    STUCK,
    UNKNOWN_KEY,
    USED,
    WARN,
)
from rspkf_ros.model.model import Model

_ROUTINE = (SKIPPED, UNKNOWN_KEY, GATED)  # These are a fault only when little else happens.
_FROZEN_AFTER = 10
_log = logging.getLogger("rspkf")


class Report(NamedTuple):
    """The state of one source, or of the filter, since the last report."""

    name: str
    level: int
    message: str
    values: dict[str, Any]


class SourceHealth:
    """Running figures for one source."""

    def __init__(self, model: Model, index: int) -> None:
        self.source, self._model = model.sources[index], model
        self.counts = [0] * len(STATUSES)
        """Messages, by status."""
        self.dropped = [0] * len(STATUSES)
        """Elements and groups of channels that were left out, by status."""
        self.softened = 0
        """Messages that the soft gate weighed down."""
        self.offset = 0
        """Nanoseconds that are added to its stamps."""
        self.recoveries = self.rewinds = self.freedom = self.stamp = self.arrival = 0
        self.nis = self.theta = 0.0
        """The sum of NIS, over `freedom` values, and the last θ."""
        self.notice = ""
        """A lasting doubt about this source."""
        self._details: dict[int, str] = {}
        self._before = (self.counts.copy(), self.dropped.copy(), 0, 0.0, 0, 0)
        self._heard: float | None = None

    def explain(self, status: int) -> str:
        """Why messages get this status, and the mend."""
        key = self._model.written_key(self.source.key)
        section, _, name = key.partition(".")
        has_kind = "kind" in self._model.document.tree[section][name]
        variance = f"{key}.default_variance" if has_kind else f"{key}.channels.NAME.variance"
        if not has_kind and len(self.source.channels) == 1:
            variance = variance.replace("NAME", self.source.channels[0])
        written = self._model.document.tree[section][name]
        if written.get("kind") == "odometry" and "vx" in self.source.channels:
            variance += f"; or, if its driver fills only the pose, set {key}.differential: true"
        detail = self._details.get(status, "")
        advice = ADVICE[status].format(
            key=key, variance=variance, type=self.source.type, detail=detail
        )
        return f"{STATUSES[status]}: {advice}."

    def refuse(self, status: int, detail: str = "") -> None:
        """Count a refused message, and log the first of each kind."""
        self.counts[status] += 1
        self._details[status] = detail
        if self.counts[status] == 1 and status not in (SKIPPED, STUCK):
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
        self._before = (*self._before[:5], -1)

    def summary(self) -> dict[str, int]:
        """Messages by status, for the statuses that occurred."""
        return {STATUSES[status]: count for status, count in enumerate(self.counts) if count}

    def report(self, now: float, since: float, began: float, parked: bool) -> Report:
        """How the source has done from `since` until `now`, in seconds on any steady clock."""
        counts, dropped, recoveries, nis, freedom, stamp = self._before
        fresh = [new - old for new, old in zip(self.counts, counts, strict=True)]
        parts = [new - old for new, old in zip(self.dropped, dropped, strict=True)]
        total = sum(fresh)
        excused = parked and self.source.settings["quiet_at_rest"] and self._heard is not None
        if total or excused:
            self._heard = now
        age = now - (began if self._heard is None else self._heard)
        level, message = self._diagnose(fresh, parts, age)
        if level == OK and self.recoveries > recoveries:
            level, message = WARN, "recovered from a lock-out: the estimate stepped to the sensor."
        elif level == OK and fresh[USED] >= _FROZEN_AFTER and stamp == self.stamp:
            level, message = WARN, "its stamps do not advance. Check the driver's clock."
        elif level == OK and self.offset:
            level, message = WARN, self._explain_offset()
        elif level == OK and self.notice:
            level, message = WARN, self.notice
        values = {
            "topic": self.source.topic,
            "rate": total / max(now - since, 1e-9),
            "age": age,
            "used": self.counts[USED],
            "refused": sum(self.counts) - self.counts[USED],
            **{f"refused_{name}": n for name, n in self.summary().items() if name != "used"},
            **{f"parts_{STATUSES[status]}": n for status, n in enumerate(self.dropped) if n},
            "softened": self.softened,
            "clock_offset": self.offset / 1e9,
            "late": self.rewinds,
            "recoveries": self.recoveries,
            "nis": (self.nis - nis) / max(self.freedom - freedom, 1),
            "theta": self.theta,
            "latency": (self.arrival - self.stamp) / 1e9,
        }
        copies = (self.counts.copy(), self.dropped.copy())
        self._before = (*copies, self.recoveries, self.nis, self.freedom, self.stamp)
        return Report(self.source.name, level, message, values)

    def _diagnose(self, fresh: list[int], parts: list[int], age: float) -> tuple[int, str]:
        if age > self.source.settings["timeout"] and not self.source.settings["optional"]:
            if self._heard is None:
                return ERROR, f"no message yet on '{self.source.topic}'. Check the topic's name."
            return ERROR, f"dead: '{self.source.topic}' has gone silent. Check its driver."
        total = sum(fresh)
        for status in sorted(ADVICE, key=lambda status: -fresh[status]):
            routine = status in _ROUTINE
            if fresh[status] > (total / 2 if routine else 0):
                level = WARN if fresh[USED] or routine else ERROR
                return level, f"refused as {self.explain(status)}"
        if self.source.each is None and parts[GATED] > total / 2:
            return WARN, f"some channels are {self.explain(GATED)}"
        return OK, "ok" if self._heard is not None else "waiting for the first message"


class Health:
    """The health of every source, and of the filter itself."""

    def __init__(self, model: Model, findings: Findings, is_parked: Callable[[], bool]) -> None:
        self._findings = findings
        self._is_parked = is_parked
        self.sources = [SourceHealth(model, index) for index in range(len(model.sources))]
        self.learnt: Callable[[str | None], dict[str, float]] = lambda _: {}
        """What an adaptive filter has learnt of a sensor, or for None of the process."""
        self.events: Counter[str] = Counter()
        """How often each thing happened to the filter as a whole."""
        self.errors: dict[str, str] = {}
        """What was said of the events that make the estimate doubtful."""
        self._recent = (OK, "ok")
        self._times: tuple[float, float] | None = None

    def findings(self) -> list[Finding]:
        """All that were made so far, the first first."""
        return list(self._findings.made.values())

    def note(self, event: str, level: int, message: str, always: bool = False) -> None:
        """Count an event. It is logged the first time, and then ever more rarely."""
        self.events[event] += 1
        if always or str(self.events[event]).rstrip("0") == "1":
            _log.log((logging.INFO, logging.WARNING, logging.ERROR)[level], "%s", message)
        if level == ERROR:
            self.errors.setdefault(event, message)
        if level >= self._recent[0]:
            self._recent = level, message

    def report(self, now: float) -> list[Report]:
        """The filter's report, then each source's. `now` is in seconds, on any steady clock."""
        began, since = self._times or (now, now)
        self._times = began, now
        (level, message), self._recent = self._recent, (OK, "ok")
        whole = Report("filter", level, message, dict(self.events) | self.learnt(None))
        parked = self._is_parked()
        reports = [source.report(now, since, began, parked) for source in self.sources]
        for report in reports:
            report.values.update(self.learnt(report.name))
        return [whole, *map(self._with_findings, reports)]

    def _with_findings(self, report: Report) -> Report:
        """A finding gives the cause, where the counts show only symptoms."""
        active = self._findings.active.values()
        texts = dict.fromkeys(found.text for found in active if report.name in found.sensors)
        if not texts or report.message.startswith("dead"):
            return report
        message = " ".join(text.removeprefix(f"{report.name}: ") for text in texts)
        return report._replace(level=max(report.level, WARN), message=message)
