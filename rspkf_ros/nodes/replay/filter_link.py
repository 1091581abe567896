"""The replay node's side of a running filter: its services, its topics, and waiting on them."""

import json
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from std_srvs.srv import Trigger

from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.outputs.output_encoder import COVARIANCE, ODOMETRY, STATE, TYPES
from rspkf_ros.nodes.clock import CLOCK_TOPIC, CLOCK_TYPE
from rspkf_ros.nodes.connections import own_name, publishers_of, qos_profile, subscribers_of
from rspkf_ros.nodes.dispatcher import Dispatcher, Feed
from rspkf_ros.nodes.interfaces import message_class

PATIENCE = 20.0
"""Seconds for which a filter that has started may be silent."""

_DEPTH = 2000
_ASK_AGAIN = 1.0
_log = logging.getLogger("rspkf")


def _raise(error: Exception) -> None:
    raise error


class FilterLink:
    """Once made, the filter is active and hears this node, and this node hears it."""

    def __init__(self, node: Any, name: str, clock: bool, timeout: float) -> None:
        self._node, self.dispatcher = node, Dispatcher(node, _raise, lean=True)
        self._gone = False
        self.name = node.resolve_topic_name(name)
        self._clients = {
            service: node.create_client(Trigger, f"{self.name}/{service}")
            for service in ("status", "reset", "diagnose")
        }
        self.on_output: Callable[[str, bytes, int], None] = lambda *_: None
        """Called with an output's topic, its bytes and the wall time of their arrival."""
        self.about = about = self._await_filter(timeout)
        if about["sim_time"] and not clock:
            _log.warning("%s uses simulated time, and 'clock' is off. Publish /clock.", self.name)
        self.clock = self._publisher(CLOCK_TYPE, CLOCK_TOPIC, "reliable", 1) if clock else None
        self.publishers: dict[str, Any] = {}
        """By topic as the model writes it."""
        self.feeds: dict[str, Feed] = {}
        qos = qos_profile({"reliable"}, _DEPTH)
        for topic in (STATE, COVARIANCE, ODOMETRY):
            if output := about["outputs"].get(topic):
                hear = partial(self._hear, topic)
                self.feeds[topic] = self.dispatcher.subscribe(
                    output["name"], TYPES[topic], qos, hear
                )

    def connect(self, topics: list[str]) -> None:
        """Publish on these inputs. DDS drops what is sent before both ends have matched."""
        for topic in set(topics) - self.publishers.keys():
            end = self.about["inputs"][topic]
            qos = "transient_local" if end["latched"] else "reliable"
            self.publishers[topic] = self._publisher(end["type"], end["name"], qos, _DEPTH)
        deadline = time.monotonic() + PATIENCE
        while unmatched := self._unmatched(self.status()):
            if time.monotonic() > deadline:
                names = ", ".join(unmatched)
                raise RspkfError(f"Cannot connect to {self.name} on {names}. Check the network.")
            time.sleep(0.02)

    def status(self) -> dict[str, Any]:
        """See `status_service.describe`."""
        return json.loads(self.call("status"))

    def call(self, service: str) -> str:
        """The message of a service that succeeds."""
        self._gone = self._gone or (response := self._ask(service, PATIENCE)) is None
        if self._gone:
            raise RspkfError(f"{self.name} has stopped answering. See its log.")
        if not response.success:
            raise RspkfError(f"{self.name}: {response.message}")
        return response.message

    def wait(self, done: Callable[[], bool], seconds: float) -> bool:
        """Take outputs until `done`, or for at most this long."""
        deadline = time.monotonic() + seconds
        while not done():
            if (left := deadline - time.monotonic()) <= 0:
                return False
            self.dispatcher.step(min(left, 0.1))
        return True

    def _hear(self, topic: str, raw: bytes, arrival: int) -> None:
        self.on_output(topic, raw, arrival)

    def _publisher(self, type_: str, name: str, qos: str, depth: int) -> Any:
        return self._node.create_publisher(message_class(type_), name, qos_profile({qos}, depth))

    def _ask(self, service: str, seconds: float) -> Any:
        """Each service can be repeated, and a reply is lost if it overtakes discovery."""
        client, deadline = self._clients[service], time.monotonic() + seconds
        while time.monotonic() < deadline:
            if client.wait_for_service(0.1):
                future, again = client.call_async(Trigger.Request()), time.monotonic() + _ASK_AGAIN
                while not future.done() and time.monotonic() < again:
                    self.dispatcher.executor.spin_once(timeout_sec=0.1)
                if future.done():
                    return future.result()
                client.remove_pending_request(future)
        return None

    def _await_filter(self, timeout: float) -> dict[str, Any]:
        _log.info("Waiting for %s.", self.name)
        deadline, cause = time.monotonic() + timeout, "Start it, or set 'filter' to its name."
        while (left := deadline - time.monotonic()) > 0:
            if (response := self._ask("status", left)) is None:
                break
            if response.success:
                return json.loads(response.message)
            cause = response.message
            time.sleep(0.1)
        raise RspkfError(f"{self.name} was not ready within {timeout:g} s. {cause}")

    def _unmatched(self, status: dict[str, Any]) -> list[str]:
        node, ours, theirs = self._node, own_name(self._node), status["node"]
        sending = [
            publisher.topic_name
            for topic, publisher in self.publishers.items()
            if ours not in status["inputs"][topic]["publishers"]
            or theirs not in subscribers_of(node, publisher)
        ]
        hearing = [
            feed.topic
            for topic, feed in self.feeds.items()
            if ours not in status["outputs"][topic]["subscribers"]
            or theirs not in publishers_of(node, feed.subscription)
        ]
        return sending + hearing
