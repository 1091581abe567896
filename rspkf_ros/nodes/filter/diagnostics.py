"""Publish /diagnostics, by REP 107, and log each problem as it appears."""

import logging
import re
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
_START_UP = 10.0  # Seconds for which a node that has heard nothing at all logs that only as news.
_LOG_AGAIN = 60.0  # Seconds without a warning, after which its return is logged.
_STALL = 1.0  # Seconds without a turn on the processor.
_AFTER_STALL = 3  # Reports in which a loss is put down to that.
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
        self._health_clock = ReportClock(clock)
        self._leg_starts = self._blames_stall = 0
        self._ran = time.monotonic(), time.process_time()
        self._is_starting, self._rival = True, ""

    def follow(self, estimator: MonitoredEstimator) -> None:
        """Report on another estimator from now on."""
        self._estimator = estimator

    def report(self, feeds: dict[str, Feed] | None, paused: str, rival: str = "") -> None:
        """Look at everything. There are no feeds while the node is not active.

        `paused` says why an active node fuses nothing, if so, and `rival` who else moves its frame.
        """
        self._rival, stalled = rival, self._stalled()
        if feeds is None:
            text = "not active. Configure and activate the node, or set autostart."
            self._publish([Report("filter", WARN, text, {})])
        elif paused:
            self._publish([Report("filter", WARN, paused, {})])
            self._say("filter", WARN, paused, time.monotonic())
        elif not self._health_clock.is_led:
            health = self._estimator.health.report(self._health_clock.now(stalled))
            self._publish(list(self._reports(feeds, health)))

    def diagnose(self, feeds: dict[str, Feed]) -> dict[str, str]:
        """Report now, in ROS time, for a player. Returns the estimator's own warnings."""
        self._health_clock.lead()
        health = self._estimator.health.report(self._health_clock.now())
        self._publish(list(self._reports(feeds, health)))
        return {report.name: report.message for report in health if report.level != OK}

    def _stalled(self) -> float:
        """The seconds since the last report, if the process was not run for much of them."""
        before, self._ran = self._ran, (time.monotonic(), time.process_time())
        seconds, worked = (new - old for new, old in zip(self._ran, before, strict=True))
        self._blames_stall = max(self._blames_stall - 1, 0)
        if seconds - worked < PERIOD + _STALL:
            return 0.0
        text = f"The node was not run for about {seconds:.0f} s: it was stopped, or its machine "
        self._estimator.health.note("stalls", WARN, f"{text}stalled.", always=True)
        self._blames_stall = _AFTER_STALL
        return seconds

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
        faults += [(WARN, self._rival)] * bool(self._rival)
        clock, has_data = self._clock, any(feeds[topic].received for topic in keys)
        self._is_starting = not has_data and now - self._began < _START_UP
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
            is_logged = self._estimator.health.has_finding(report.name)
            self._say(report.name, report.level, report.message, now, is_logged)
            yield report

    def _link(self, feed: Feed, key: str | None) -> Report:
        publishers = self._node.get_publishers_info_by_topic(feed.topic)
        tally, lag, feed.lag = self._tallies[feed], feed.lag / 1e9, 0
        taken, missing = feed.received - tally.received, tally.count(feed, publishers)
        values = {"publishers": len(publishers), "lost": tally.lost, "queue_time": lag}
        types, name = {one.topic_type for one in publishers}, (key or "").partition(".")[2]
        is_open = not feed.received and len(types) == 1
        if is_open and types & set(self._estimator.model.open_types.get(name, ())):
            publishers = []  # That type is about to be taken.
        if fault := next(filter(None, (mismatch(feed, one, key) for one in publishers)), None):
            return Report(feed.topic, ERROR, fault, values)
        if key and missing and taken < feed.subscription.qos_profile.depth:
            where = "while the node was not run" if self._blames_stall else "on their way"
            text = f"{missing:,} messages were lost {where}, since best effort sends none again."
            return Report(
                feed.topic, WARN, f"lost: {text} To keep them, set {key}.qos: reliable.", values
            )
        if key and (missing or (lag > _LONG_QUEUE and not self._blames_stall)):
            what = "were lost: a full queue drops the oldest" if missing else "wait in the queue"
            mend = f"Lower the rate or the model's cost; for bursts, raise {key}.depth."
            return Report(feed.topic, WARN, f"overloaded: messages {what}. {mend}", values)
        return Report(feed.topic, OK, "ok", values)

    def _say(self, name: str, level: int, text: str, now: float, is_logged: bool = False) -> None:
        """A warning that lasts is logged once, whatever its figures. `is_logged` if it was then."""
        if level == OK:
            return
        is_waiting = self._is_starting and text.startswith(("no message yet", "use_sim_time"))
        key = name, " ".join([str(is_waiting), *re.sub(r"[\d.,]", "", text).split()[:5]])
        last, self._logged[key] = self._logged.get(key, now if is_logged else -_LOG_AGAIN), now
        if now - last >= _LOG_AGAIN:
            severity = logging.ERROR if level == ERROR else logging.WARNING
            _log.log(logging.INFO if is_waiting else severity, "%s: %s", name, text)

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
