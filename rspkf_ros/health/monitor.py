"""Listens to an `Estimator`, and reports on it and on each of its sources."""

import logging
from collections import Counter

from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.listener import Listener
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.health.event_notes import NOTEWORTHY, event_notes
from rspkf_ros.health.findings import Finding, Findings
from rspkf_ros.health.invalid_causes import why_invalid
from rspkf_ros.health.levels import ERROR, OK, WARN, Report
from rspkf_ros.health.source_health import SourceHealth
from rspkf_ros.health.term_words import diagnostic_values
from rspkf_ros.parameters.limits import HISTORY_BYTES, HISTORY_MESSAGES

_USED = int(Status.USED)  # Looking up a member would slow every message.
_log = logging.getLogger("rspkf")


class Health(Listener):
    """The health of every source, and of the filter itself."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, model = estimator, estimator.model
        self.sources = [SourceHealth(model, index) for index in range(len(model.sources))]
        self._findings = Findings(estimator, estimator.runtime, self.sources)
        self.events: Counter[str] = Counter()
        """How often each thing happened to the filter as a whole."""
        self.errors: dict[str, str] = {}
        """What was said of the events that make the estimate doubtful."""
        self._recent: tuple[int, str] = (OK, "ok")
        self._times: tuple[float, float] | None = None
        self._has_heard = False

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
        if not self._has_heard and any(any(own.counts) for own in self.sources):
            self._has_heard, began = True, since  # Drivers that start together get their time.
        self._times = began, now
        (level, message), self._recent = self._recent, (OK, "ok")
        learnt, parked = self._estimator.runtime.adaptation.values, self._estimator.parked
        is_enabled = self._estimator.is_enabled
        whole = Report("filter", level, message, dict(self.events) | learnt(None))
        reports = [
            own.report(now, since, began, parked, is_enabled(own.source.name))
            for own in self.sources
        ]
        model, terms = self._estimator.model, self._estimator.terms()
        chances = self._estimator.faults().sensors if model.settings["filter"]["faults"] else {}
        for report in reports:
            report.values.update({"fault_chance": chances[report.name]} if chances else {})
            report.values.update(learnt(report.name))
            for own in (own for own in terms if own.term.source == report.name):
                report.values.update(diagnostic_values(model, own))
        return [whole, *map(self._with_findings, reports)]

    def has_finding(self, sensor: str) -> bool:
        """Whether one is active, and so is what its report says."""
        return any(sensor in found.sensors for found in self._findings.active)

    def _with_findings(self, report: Report) -> Report:
        """A finding gives the cause, where the counts show only symptoms."""
        active = self._findings.active
        texts = dict.fromkeys(found.text for found in active if report.name in found.sensors)
        if not texts or report.message.startswith(("dead", "disabled")):
            return report
        message = " ".join(text.removeprefix(f"{report.name}: ") for text in texts)
        return report._replace(level=max(report.level, WARN), message=message)

    def heard(self, source: int, stamp: int, arrival: int) -> None:
        own = self.sources[source]
        own.stamp, own.arrival = stamp, arrival

    def filtered(
        self, source: int, status: int, events: int, nis: float, theta: float, values: int
    ) -> None:
        own = self.sources[source]
        if status == _USED:
            own.counts[status] += 1
        elif status == Status.INVALID:
            own.refuse(status, why_invalid(own.source, self._estimator.runtime.sensors[source]))
        else:
            own.refuse(status)
        if values:
            own.nis += nis
            own.freedom += values
            own.theta = theta
        if events & NOTEWORTHY:
            self._count_events(source, events)

    def _count_events(self, source: int, events: int) -> None:
        own, runtime = self.sources[source], self._estimator.runtime
        if events & Event.DROPPED:
            for status, count in enumerate(runtime.sensors[source].dropped.tolist()):
                own.dropped[status] += count
        if events & Event.REVIEWED:
            self._findings.look(runtime.clock.stamp)
        own.downweighted += bool(events & Event.DOWNWEIGHTED)
        own.recoveries += bool(events & Event.RECOVERED)
        for note in event_notes(runtime, events, source):
            self.note(*note)

    def refused(self, source: int, status: int, detail: str = "") -> None:
        self.sources[source].refuse(status, detail)

    def rewound(self, source: int) -> None:
        self.sources[source].rewinds += 1

    def history_fell_short(self, source: int) -> None:
        message = (
            f"{self.sources[source].source.name}: a message came within time.history, but the "
            f"history holds only {HISTORY_MESSAGES:,} messages or {HISTORY_BYTES / 1e6:.0f} MB, "
            "and no longer reaches it. Lower the sensors' rates, or this one's delay."
        )
        self.note("short_history", WARN, message)

    def clock_offset_changed(self, source: int, offset: int) -> None:
        self.sources[source].set_offset(offset)

    def time_jumped(self, leap: int, was_reset: bool) -> None:
        seconds = f"{abs(leap) / 1e9:,.1f} s"
        if was_reset:
            message = f"Time jumped back by {seconds}, so the filter was reset."
        else:
            message = f"Time jumped forward by {seconds}. The state was kept as it was."
        self.note("resets" if was_reset else "clock_jumps", WARN, message, always=True)

    def restarted(self) -> None:
        for own in self.sources:
            own.forget_stamp()

    def mount_assumed(self, source: int, missing: str) -> None:
        own = self.sources[source]
        key = self._estimator.model.written_key(own.source.key)
        own.notice = f"tf is off, so the transform {missing} is taken as none. Set {key}.mount."
        self.note("assumed_mounts", WARN, f"{own.source.name}: {own.notice}")

    def output_failed(self, key: str) -> None:
        self.note("bad_outputs", ERROR, f"An expression in '{key}' is not finite. Check it.")

    def odom_stale(self, odom: str, base: str) -> None:
        message = f"The transform from '{odom}' to '{base}' on /tf has stopped, so none is sent."
        self.note("stale_odom", WARN, f"{message} Check the odometry.")

    def odom_missing(self, odom: str, base: str) -> None:
        message = f"No transform from '{odom}' to '{base}' has come on /tf, so none is sent."
        self.note("no_odom", WARN, f"{message} Start the odometry.")
