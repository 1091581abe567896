"""Play one bag into a running filter, and count what gets through."""

import json
import math
import time
from array import array
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rspkf_ros.bags.playback import find_tf, match_types
from rspkf_ros.bags.reader import Bag
from rspkf_ros.bags.transcode import transcoder
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.outputs.output_encoder import COVARIANCE, STATE
from rspkf_ros.fusion.state.leg_start import LEGS_REFUSED, START_IN_BAGS, START_TOPIC
from rspkf_ros.messages.schema import has_header
from rspkf_ros.nodes.clock import clock_message, leading_stamp
from rspkf_ros.nodes.interfaces import schema_of
from rspkf_ros.nodes.replay.filter_link import FilterLink

_PROMPT = 0.02  # Seconds after which the filter is asked why a message has no answer.
_GIVEN_UP = 2.0  # Seconds without progress after which the rest count as lost.
_TICK = 0.01
_MOST_TIMED = 50_000
_REPORT_EVERY = 10**9  # Nanoseconds of the bag, as the filter's own timer would have it.


class Player:
    """`on_output` gets each output's topic and bytes. `watch` asks for the filter's warnings."""

    def __init__(
        self,
        link: FilterLink,
        bag: Bag,
        settings: Mapping[str, Any],
        on_output: Callable[[str, bytes], None],
        watch: bool,
    ) -> None:
        self._link, self._bag, self._settings, self._on_output = link, bag, settings, on_output
        self._inputs = inputs = link.about["inputs"]
        sensors = {topic: end["type"] for topic, end in inputs.items() if end["delays"]}
        self._topics = match_types(sensors, bag)
        for topic in ("/tf_static", "/tf"):
            if topic in inputs and (name := find_tf(bag, topic[1:])):
                self._topics[name] = topic
        if bag.find(START_IN_BAGS) and bag.topics[START_IN_BAGS].count:
            if not link.about["accepts_leg_starts"]:
                raise RspkfError(f"The bag holds the starts of legs. {LEGS_REFUSED}")
            self._topics[START_IN_BAGS] = START_TOPIC
        schema = schema_of(inputs[topic]["type"] for topic in self._topics.values())
        self._convert = {name: transcoder(bag, name, schema) for name in self._topics}
        self._stamped = {t for t, kind in sensors.items() if has_header(schema, kind)}
        self._stamp_leads = {t for t in self._stamped if schema[sensors[t]][0].name == "header"}
        self.sent: Counter[str] = Counter()
        self.heard: Counter[str] = Counter()
        self.latencies = array("d")
        self.warnings: list[tuple[int, dict[str, str]]] = []
        """The newest estimate's stamp at each report, and the warning of each source."""
        self.leg_starts: list[int] = []
        """The newest estimate's stamp as each leg began."""
        self._next_report = 0 if watch else math.inf
        self._newest = 0
        self._sent_at: OrderedDict[int, int] = OrderedDict()
        self._missing = self._due = self._time = 0
        self._unanswered = False

    @property
    def lost(self) -> int:
        """Messages that the filter never got, and estimates that never came from it."""
        return self._outstanding(self.after)

    def play(self, progress: Callable[[int], None]) -> None:
        """`before` and `after` then hold the filter's status. `progress` hears the bag's time."""
        link, settings = self._link, self._settings
        link.connect(list(self._topics.values()))
        if settings["reset"]:
            link.call("reset")
        link.wait(lambda: False, _PROMPT)  # Outputs from before are not this bag's.
        self.before = link.status()
        link.on_output = self._hear
        static = [name for name, topic in self._topics.items() if topic == "/tf_static"]
        for name, _, raw in self._bag.messages(static) if static else ():
            self._send(name, raw)
            self._settle()
        rate = float(not settings["lockstep"]) if settings["rate"] is None else settings["rate"]
        start = None
        for name, arrival, raw in self._messages(static):
            start = start or (time.monotonic(), arrival)
            if rate:
                self._pause_until(arrival, *start, rate)
            self._set_clock(arrival)
            if arrival >= self._next_report:
                self._ask_for_warnings(arrival)
            if name == START_IN_BAGS:
                self._start_leg(raw)
            elif settings["lockstep"]:
                self._step(name, raw)
            else:
                self._send(name, raw)
                while link.dispatcher.step(0.0):
                    pass
            progress(arrival)
        if start is None:
            raise RspkfError(f"{self._bag.path} has nothing to play. Lower 'offset'.")
        self.after = self._settle()
        link.wait(lambda: self.heard[COVARIANCE] >= self.heard[STATE], _GIVEN_UP)
        link.wait(lambda: False, _PROMPT)
        link.on_output = lambda *_: None

    def _messages(self, static: list[str]) -> Iterator[tuple[str, int, bytes]]:
        start = self._bag.start + round(self._settings["offset"] * 1e9)
        end = start + round((self._settings["duration"] or 1e10) * 1e9)
        begun = START_IN_BAGS not in self._topics  # A leg cannot be joined in its middle.
        for message in self._bag.messages(self._topics.keys() - set(static), start):
            if message[1] > end:
                return
            if begun := begun or message[0] == START_IN_BAGS:
                yield message

    def _start_leg(self, raw: bytes) -> None:
        """DDS keeps no order between topics, so nothing else may be on its way."""
        self._settle()
        self.leg_starts.append(self._newest)
        self._send(START_IN_BAGS, raw)
        self._settle()

    def _ask_for_warnings(self, arrival: int) -> None:
        link = self._link
        if link.clock and link.about["sim_time"]:
            self._await_clock()
        said = json.loads(link.call("diagnose"))
        if self._next_report:  # The first report is of the time before the bag.
            self.warnings.append((self._newest, said))
        self._next_report = arrival + _REPORT_EVERY

    def _pause_until(self, arrival: int, began: float, first: int, rate: float) -> None:
        while (left := began + (arrival - first) / 1e9 / rate - time.monotonic()) > 0:
            self._link.wait(lambda: False, min(left, _TICK))
            if left > _TICK:
                self._set_clock(min(first + int((time.monotonic() - began) * rate * 1e9), arrival))

    def _set_clock(self, stamp: int) -> None:
        if self._link.clock and stamp != self._time:
            self._link.clock.publish(clock_message(stamp))
        self._time = stamp

    def _send(self, name: str, stored: bytes) -> None:
        topic, raw = self._topics[name], self._convert[name](stored)
        if topic in self._stamp_leads and len(raw) >= 12:
            self._sent_at.setdefault(
                leading_stamp(raw) - self._inputs[topic]["delays"][0], time.time_ns()
            )
            if len(self._sent_at) > _MOST_TIMED:
                self._sent_at.popitem(last=False)
        self._link.publishers[topic].publish(raw)
        if topic != "/tf":  # The filter also hears its own messages there.
            self.sent[topic] += 1

    def _step(self, name: str, raw: bytes) -> None:
        link, topic = self._link, self._topics[name]
        answers = len(self._inputs[topic]["delays"])
        if answers and topic not in self._stamped and link.clock and link.about["sim_time"]:
            self._await_clock()
        began = time.time_ns()
        self._send(name, raw)
        self._due += answers
        # One message without an answer is mostly followed by more, so do not wait for each.
        prompt = 0.0 if self._unanswered else _PROMPT
        prompt = _PROMPT / 10 if self._inputs[topic].get("is_shared") else prompt
        if not link.wait(lambda: self.heard[STATE] >= self._due, prompt):
            heard = self.heard[STATE]
            self._due = self._settle()["waiting"] + self.heard[STATE]
            self._unanswered = self.heard[STATE] == heard and not self._inputs[topic].get(
                "is_shared"
            )
        elif answers and topic not in self._stamp_leads:
            self.latencies.append((time.time_ns() - began) / 1e9)

    def _await_clock(self) -> None:
        """A message with no header is stamped by /clock, which must get there first."""
        deadline = time.monotonic() + _GIVEN_UP
        while self._link.clock and self._link.status()["clock"] != self._time:
            if time.monotonic() > deadline:
                raise RspkfError("The filter's clock is not the bag's. Stop whatever sends /clock.")
            self._link.clock.publish(clock_message(self._time))

    def _hear(self, topic: str, raw: bytes, arrival: int) -> None:
        self.heard[topic] += 1
        if topic == STATE:
            self._newest = max(self._newest, stamp := leading_stamp(raw))
            if sent := self._sent_at.pop(stamp, None):
                self.latencies.append((arrival - sent) / 1e9)
        self._on_output(topic, raw)

    def _outstanding(self, status: dict[str, Any]) -> int:
        got, had = status["inputs"], self.before["inputs"]
        unheard = (n - got[t]["received"] + had[t]["received"] for t, n in self.sent.items())
        unseen = status["answers"] - self.before["answers"] - self.heard[STATE]
        return sum(max(count, 0) for count in (*unheard, unseen))

    def _settle(self) -> dict[str, Any]:
        """The filter's status, once all that was sent either way has arrived or is given up."""
        link, least, deadline = self._link, None, 0.0
        while True:
            status = link.status()
            while link.dispatcher.step(0.0):
                pass
            left = self._outstanding(status)
            if least is None or left < least:
                least, deadline = left, time.monotonic() + _GIVEN_UP
            if left <= self._missing or time.monotonic() > deadline:
                self._missing = left
                return status
            link.dispatcher.step(0.002)
