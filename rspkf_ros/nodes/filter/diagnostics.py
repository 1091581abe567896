"""Publish /diagnostics, by REP 107, and log each problem as it appears."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rspkf_ros.health.levels import ERROR, OK, WARN, Report
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.nodes.clock import Clock
from rspkf_ros.nodes.connections import mismatch, own_name
from rspkf_ros.nodes.dispatcher import Feed
from rspkf_ros.nodes.filter.report_clock import ReportClock
from rspkf_ros.nodes.interfaces import message_class, schema_of

PERIOD = 1.0

_TYPE = "diagnostic_msgs/msg/DiagnosticArray"
_LONG_QUEUE = 0.25  # Seconds in the queue, above which the node is called overloaded.
_CLOCK_PATIENCE = 1.5
_LOG_AGAIN = 60.0
_LEG_STARTED = (
    "A message on '~/leg_start' replaced the whole state, which is no longer saved by itself. "
    "That is right in the replay of an attack. On a robot, set accept_leg_starts to false."
)
_log = logging.getLogger("rspkf")


@dataclass
class _Tally:
    """A feed at the last report, from which gaps in its publisher's numbering are found."""

    received: int = 0
    last: int | None = None
    publishers: Any = None
    lost: int = 0

    def count(self, feed: Feed, publishers: list[Any]) -> int:
        """How many messages were lost since. Each publisher numbers its own, so only one may be."""
        now, missing = [bytes(publisher.endpoint_gid) for publisher in publishers], 0
        if not self.received:
            self.received, self.last, self.publishers = min(feed.received, 1), feed.first, now
        if len(now) == 1 and now == self.publishers and feed.last and self.last:
            missing = max(feed.last - self.last - (feed.received - self.received), 0)
        if feed.received > self.received:
            self.received, self.last, self.publishers = feed.received, feed.last, now
        self.lost += missing
        return missing


class Diagnostics:
    """Adds what only a live node can see to the estimator's own reports."""

    def __init__(self, node: Any, estimator: MonitoredEstimator, clock: Clock) -> None:
        self._node, self._estimator, self._clock = node, estimator, clock
        self._publisher = node.create_publisher(message_class(_TYPE), "/diagnostics", 10)
        self._schema, self._name = schema_of([_TYPE]), own_name(node)
        self._tallies: dict[Feed, _Tally] = {}
        self._logged: dict[tuple[str, str], float] = {}
        self._began = time.monotonic()
        self._health_clock = ReportClock()
        self._leg_starts = 0

    def follow(self, estimator: MonitoredEstimator) -> None:
        """Report on another estimator from now on."""
        self._estimator = estimator

    def report(self, feeds: dict[str, Feed] | None, paused: str) -> None:
        """Look at everything. There are no feeds while the node is not active.

        `paused` says why an active node fuses nothing, if so.
        """
        if feeds is None:
            text = "not active. Configure and activate the node, or set autostart."
            self._publish([Report("filter", WARN, text, {})])
        elif paused:
            self._publish([Report("filter", WARN, paused, {})])
            self._say("filter", WARN, paused, time.monotonic())
        elif not self._health_clock.is_led:
            health = self._estimator.health.report(self._health_clock.now())
            self._publish(list(self._reports(feeds, health)))

    def diagnose(self, feeds: dict[str, Feed]) -> dict[str, str]:
        """Report now, in ROS time, for a player. Returns the estimator's own warnings."""
        health = self._estimator.health.report(self._health_clock.lead(self._clock.now()))
        self._publish(list(self._reports(feeds, health)))
        return {report.name: report.message for report in health if report.level != OK}

    def _publish(self, reports: list[Report]) -> None:
        stamp = self._clock.now()
        if self._publisher.get_subscription_count():
            message = {"header": header(stamp), "status": [self._status(r) for r in reports]}
            self._publisher.publish(encode(self._schema, _TYPE, message))

    def _reports(self, feeds: dict[str, Feed], health: list[Report]) -> Iterator[Report]:
        now, model = time.monotonic(), self._estimator.model
        whole, *sources = health
        keys = {source.topic: model.written_key(source.key) for source in model.sources}
        self._tallies = {feed: self._tallies.get(feed, _Tally()) for feed in feeds.values()}
        links = {topic: self._link(feed, keys.get(topic)) for topic, feed in feeds.items()}
        faults = [(WARN, link.message) for t, link in links.items() if link.level and t not in keys]
        clock = self._clock
        if clock.simulated and not clock.heard and now - self._began > _CLOCK_PATIENCE:
            text = "use_sim_time is set, but nothing has come on /clock. Publish it, or unset that."
            faults.append((ERROR, text))
        if (leg_starts := whole.values.get("leg_starts", 0)) > self._leg_starts:
            faults.append((WARN, _LEG_STARTED))
        self._leg_starts = leg_starts
        for level, text in faults:
            self._say("filter", level, text, now)
            whole = whole._replace(level=level, message=text) if level >= whole.level else whole
        yield whole
        for report in sources:
            link = links[report.values["topic"]]
            report.values.update(link.values)
            if link.level and link.level >= report.level:
                report = report._replace(level=link.level, message=link.message)
            self._say(report.name, report.level, report.message, now)
            yield report

    def _link(self, feed: Feed, key: str | None) -> Report:
        publishers = self._node.get_publishers_info_by_topic(feed.topic)
        tally, lag, feed.lag = self._tallies[feed], feed.lag / 1e9, 0
        missing = tally.count(feed, publishers)
        values = {"publishers": len(publishers), "lost": tally.lost, "queue_time": lag}
        if fault := next(filter(None, (mismatch(feed, one, key) for one in publishers)), None):
            return Report(feed.topic, ERROR, fault, values)
        if key and (missing or lag > _LONG_QUEUE):
            what = "were lost: a full queue drops the oldest" if missing else "wait in the queue"
            mend = f"Lower the rate or the model's cost; for bursts, raise {key}.depth."
            return Report(feed.topic, WARN, f"overloaded: messages {what}. {mend}", values)
        return Report(feed.topic, OK, "ok", values)

    def _say(self, name: str, level: int, text: str, now: float) -> None:
        self._logged = {key: at for key, at in self._logged.items() if now - at < _LOG_AGAIN}
        if level != OK and (name, text) not in self._logged:
            self._logged[name, text] = now
            _log.log(logging.ERROR if level == ERROR else logging.WARNING, "%s: %s", name, text)

    def _status(self, report: Report) -> dict[str, Any]:
        values = [
            {"key": key, "value": f"{value:.6g}" if isinstance(value, float) else str(value)}
            for key, value in report.values.items()
        ]
        return {
            "level": report.level,
            "name": f"{self._name[1:]}: {report.name}",
            "message": report.message,
            "hardware_id": self._name,
            "values": values,
        }
