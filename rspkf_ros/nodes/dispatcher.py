"""Hand serialised messages to their handlers in order of arrival, all on one thread.

rclpy's executor builds a wait set over every service for each message, which costs many filter
steps. So it is left with the services, on a thread of its own, and the subscriptions wait here.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.executors import SingleThreadedExecutor

from rspkf_ros.nodes.arrival import ArrivalGuess
from rspkf_ros.nodes.interfaces import message_class
from rspkf_ros.nodes.lifetime import stop_gently, stopping

Result = TypeVar("Result")

_LONGEST_WAIT = 0.2  # Python handles a signal only between waits.
_log = logging.getLogger("rspkf")


class _Hidden(MutuallyExclusiveCallbackGroup):
    """The executor leaves the members of this group alone."""

    def can_execute(self, entity: Any) -> bool:
        return False


@dataclass(eq=False, slots=True)
class Feed:
    """One subscription. Its handler gets the bytes, and the wall time of their arrival in ns."""

    topic: str
    type: str
    handler: Callable[[bytes, int], None]
    subscription: Any = None
    take: Any = None
    received: int = 0
    first: int | None = None
    last: int | None = None
    """The publisher's numbers of the first and the last message, where ROS gives them."""
    lag: int = 0
    """The longest that a message lay in the queue, in ns, since this was last cleared."""
    head: Any = None
    arrival: int = 0
    stamps_on_arrival: bool = False
    """Whether the middleware has shown that its receive times are true."""
    guess: ArrivalGuess = field(default_factory=ArrivalGuess)


class Dispatcher:
    """Without `lean`, or where rclpy's wait set is not as expected, the executor does it all."""

    def __init__(self, node: Any, on_error: Callable[[Exception], object], lean: bool) -> None:
        self._node, self._on_error = node, on_error
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(node)
        self._hidden = _Hidden()
        self._guard = node.create_guard_condition(None, self._hidden)
        self._feeds: list[Feed] = []
        self._jobs: list[list[Any]] = []
        self._calls: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._helper: threading.Thread | None = None
        self._busy = False
        self._running_since = 0  # What waited for the node to start says nothing of its load.
        self._empty_at = 0  # When every queue was last seen empty.
        self._lean = lean and self._probe()

    def subscribe(self, topic: str, type_: str, qos: Any, handler: Any) -> Feed:
        """Start to hand a topic's messages to `handler`."""
        feed = Feed(topic, type_, handler)

        def by_executor(raw: bytes) -> None:
            feed.head, feed.arrival = (raw, {}), time.time_ns()
            self._deliver(feed)

        group = self._hidden if self._lean else None
        feed.subscription = self._node.create_subscription(
            message_class(type_), topic, by_executor, qos, callback_group=group, raw=True
        )
        if self._lean:
            self._empty_at = self._empty_at or time.time_ns()
            feed.take = feed.subscription.handle.take_message
            self._feeds.append(feed)
            self._make_wait_set()
        return feed

    def unsubscribe(self, feed: Feed) -> None:
        """Stop, and drop what is queued."""
        if self._lean:
            self._feeds.remove(feed)
            self._make_wait_set()
        self._node.destroy_subscription(feed.subscription)

    def newest(self, topic: str, type_: str, qos: Any) -> Callable[[], bytes | None]:
        """A function that gives a topic's next message, if any. The topic then wakes nobody."""
        if not self._lean:
            box: deque[bytes] = deque(maxlen=qos.depth)
            self.subscribe(topic, type_, qos, lambda raw, _: box.append(raw))
            return lambda: box.popleft() if box else None
        kind = message_class(type_)
        subscription = self._node.create_subscription(
            kind, topic, lambda _: None, qos, callback_group=self._hidden, raw=True
        )
        take = subscription.handle.take_message
        return lambda: (take(kind, True) or (None,))[0]

    def every(self, period: float, job: Callable[[], float | None]) -> None:
        """Have `run` call `job` by the steady clock. A job may return its next wait, in seconds."""
        self._jobs.append([time.monotonic() + period, period, job])

    def call(self, job: Callable[[], Result]) -> Result:
        """From a service: run `job` between two messages, and give its result."""
        if threading.current_thread() is not self._helper:
            return job()
        future: Future[Result] = Future()
        self._calls.append((job, future))
        self._guard.trigger()
        return future.result()

    def run(self) -> None:
        """Serve messages, jobs and services until a signal comes."""
        stop_gently()
        if self._lean:
            self._helper = threading.Thread(target=self._serve, daemon=True)
            self._helper.start()
        due, self._running_since = 0.0, time.time_ns()
        while not stopping.is_set():
            if (now := time.monotonic()) >= due:
                due = self._run_jobs(now)
            if self._calls:
                self._run_calls()
            try:
                self.step(due - now)
            except Exception as error:
                self._on_error(error)
        self.executor.create_task(lambda: None)
        while self._helper and self._helper.is_alive():
            self._run_calls()
            self._helper.join(0.01)

    def step(self, timeout: float) -> bool:
        """Deliver the oldest message, waiting for at most `timeout` s. True if more may follow."""
        if not self._lean:
            self.executor.spin_once(timeout_sec=max(timeout, 0.0))
            return False
        oldest, began = None, time.time_ns()
        for feed in self._feeds if self._busy else self._wait(timeout):
            if feed.head is None:
                before = 0 if feed.stamps_on_arrival else time.time_ns()
                feed.head = head = feed.take(feed.subscription.msg_type, True)
                if head is None:
                    continue
                feed.arrival = head[1]["received_timestamp"]
                if before:
                    self._date(feed, before)
            if oldest is None or feed.arrival < oldest.arrival:
                oldest = feed
        self._busy = oldest is not None
        if oldest is not None:
            self._deliver(oldest)
        else:
            self._empty_at = began
        return self._busy

    def _date(self, feed: Feed, before: int) -> None:
        """Check a receive time. One that is zero, or after the take began, is not true."""
        feed.stamps_on_arrival = 0 < feed.arrival < before
        if not feed.stamps_on_arrival:
            sent = feed.head[1]["source_timestamp"]
            feed.arrival = feed.guess.guess(sent, self._empty_at, time.time_ns())

    def _deliver(self, feed: Feed) -> None:
        (raw, info), feed.head = feed.head, None
        feed.received += 1
        feed.last = info.get("publication_sequence_number")
        if feed.received == 1:
            feed.first = feed.last
        feed.lag = max(feed.lag, time.time_ns() - max(feed.arrival, self._running_since))
        feed.handler(raw, feed.arrival)

    def _wait(self, timeout: float) -> list[Feed]:
        wait_set = self._wait_set
        wait_set.clear_entities()
        wait_set.add_guard_condition(self._guard.handle)
        for handle in self._handles:
            wait_set.add_subscription(handle)
        wait_set.wait(max(int(timeout * 1e9), 0))
        return [self._by_pointer[ready] for ready in wait_set.get_ready_entities("subscription")]

    def _make_wait_set(self) -> None:
        from rclpy.impl.implementation_singleton import rclpy_implementation

        context = self._node.context.handle
        self._wait_set = rclpy_implementation.WaitSet(len(self._feeds), 1, 0, 0, 0, 0, context)
        self._handles = [feed.subscription.handle for feed in self._feeds]
        self._by_pointer = {feed.subscription.handle.pointer: feed for feed in self._feeds}

    def _probe(self) -> bool:
        try:
            self._make_wait_set()
            self._wait(0.0)
        except (AttributeError, ImportError, TypeError) as error:
            _log.warning("Using rclpy's executor, which is slower, since: %s", error)
            return False
        return True

    def _run_jobs(self, now: float) -> float:
        """Run those that are due, and say when to come again."""
        for entry in self._jobs:
            due, period, job = entry
            if now >= due:
                entry[0] = due + period * (1 + (now - due) // period)
                try:
                    entry[0] = entry[0] if (wait := job()) is None else now + wait
                except Exception as error:
                    self._on_error(error)
        return min([now + _LONGEST_WAIT, *(entry[0] for entry in self._jobs)])

    def _run_calls(self) -> None:
        while self._calls:
            job, future = self._calls.popleft()
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)

    def _serve(self) -> None:
        while not stopping.is_set():
            try:
                self.executor.spin_once()
            except Exception as error:
                self._on_error(error)
