"""The filter node's subscriptions: sensors, transforms, and poses set from outside."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from rclpy.serialization import deserialize_message

from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.frames import TF_TYPE
from rspkf_ros.fusion.state.leg_start import LEGS_REFUSED, START_TOPIC, START_TYPE, set_start
from rspkf_ros.fusion.state.overrides import set_pose
from rspkf_ros.fusion.state.pause import Pause
from rspkf_ros.health.levels import ERROR, WARN
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.messages.decoder import DecodeError
from rspkf_ros.nodes.clock import Clock
from rspkf_ros.nodes.connections import qos_profile
from rspkf_ros.nodes.dispatcher import Dispatcher, Feed
from rspkf_ros.nodes.filter.publishers import Publishers
from rspkf_ros.nodes.interfaces import message_class

POSE_TYPE = "geometry_msgs/msg/PoseWithCovarianceStamped"

_log = logging.getLogger("rspkf")


@dataclass
class Switches:
    """What the services `enable` and `toggle` set. Measurements are fused while both are true."""

    enabled: bool
    on: bool = True

    @property
    def notice(self) -> str:
        """Why nothing is fused, if so."""
        if not self.enabled:
            return "disabled at startup. Call the service 'enable'."
        return "" if self.on else "toggled off, so the state stands still. Call 'toggle'."


def apply_pose(estimator: MonitoredEstimator, message: Any) -> None:
    """Set the pose from a PoseWithCovarianceStamped."""
    world = estimator.frames.world
    at, turn = message.pose.pose.position, message.pose.pose.orientation
    # A pose for the map must not make a filter in the odom frame jump.
    if (frame := message.header.frame_id.lstrip("/")) not in ("", world.lstrip("/")):
        raise RspkfError(f"It is in the frame {frame[:100]!r}. Send it in '{world}'.")
    pose = (at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w)
    set_pose(estimator, pose, message.pose.covariance)


class Subscriptions:
    """`feeds` holds the subscriptions, by topic as the model writes it."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        estimator: MonitoredEstimator,
        publishers: Publishers,
        clock: Clock,
        has_tf: bool,
        switches: Switches,
    ) -> None:
        self._dispatcher, self._estimator = dispatcher, estimator
        self._publishers, self._clock = publishers, clock
        self._switches, self._arrival = switches, 0
        self._pause: Pause | None = None
        self._fix_topic = publishers.fixes and publishers.fixes.topic
        self.feeds: dict[str, Feed] = {}
        model = estimator.model
        odom = model.settings["outputs"]["tf"]["odom_frame"]
        self._tf_topics = {"/tf"} & model.topics.keys() if odom else set()
        """A sensor's, if it takes the place of the node's own subscription."""
        if has_tf:
            self._add("/tf_static", TF_TYPE, {"transient_local"}, partial(self._on_tf, True))
            if odom:
                self._add("/tf", TF_TYPE, {"best_effort"}, partial(self._on_tf, False))
        for topic in ("set_pose", "initialpose") if model.outputs else ():
            self._add(topic, POSE_TYPE, {"reliable"}, partial(self._on_pose, topic))
        self._add(START_TOPIC, START_TYPE, {"reliable"}, self._on_leg_start)
        for topic in model.topics:
            self._listen(topic)

    def follow(self, estimator: MonitoredEstimator) -> None:
        """Feed another estimator, whose topics are the same but for their types."""
        self._estimator = estimator
        for topic, type_ in estimator.model.topics.items():
            if self.feeds[topic].type != type_:
                self._listen(topic)
                _log.info("Reading '%s' as %s, which its publisher has.", topic, type_)

    def _listen(self, topic: str) -> None:
        model = self._estimator.model
        settings = [source.settings for source in model.sources if source.topic == topic]
        names, depth = {s["qos"] for s in settings}, max(s["depth"] for s in settings)
        self._add(topic, model.topics[topic], names, partial(self._on_message, topic), depth)

    def close(self) -> None:
        """Remove the subscriptions."""
        for feed in self.feeds.values():
            self._dispatcher.unsubscribe(feed)

    def _add(
        self, topic: str, type_: str, qos: set[str], handler: Callable[..., None], depth: int = 100
    ) -> None:
        if topic in self.feeds:  # The model reads this topic itself.
            self._dispatcher.unsubscribe(self.feeds[topic])
        self.feeds[topic] = self._dispatcher.subscribe(
            topic, type_, qos_profile(qos, depth), handler
        )

    def _on_message(self, topic: str, raw: bytes, arrival: int) -> None:
        if self._clock.simulated:
            arrival = self._clock.now()
        estimator, publishers = self._estimator, self._publishers
        if topic in self._tf_topics:
            self._on_tf(False, raw, arrival)
        if self._switches.on and self._switches.enabled:
            self._pause = None
            estimates = estimator.process_raw(topic, raw, arrival)
        else:
            self._pause = self._pause or Pause(estimator)
            self._pause.extend(estimator, arrival - (self._arrival or arrival))
            estimates = [estimator.estimate]
        self._arrival = arrival
        if estimator.begun:
            if topic == self._fix_topic and publishers.fixes:
                publishers.fixes.answer(raw)
            for estimate in estimates:
                publishers.answer(estimate, arrival)

    def _on_tf(self, static: bool, raw: bytes, _: int) -> None:
        try:
            self._estimator.frames.add_message(raw, static)
        except DecodeError as error:
            self._estimator.health.note("bad_tf", WARN, f"Skipping a tf message: {error}.")

    def _on_leg_start(self, raw: bytes, _: int) -> None:
        health = self._estimator.health
        if not self._estimator.model.settings["accept_leg_starts"]:
            health.note("refused_leg_starts", WARN, f"Ignoring '{START_TOPIC}'. {LEGS_REFUSED}")
            return
        try:
            set_start(self._estimator, raw)
        except RspkfError as error:
            health.note("refused_leg_starts", ERROR, str(error))
        else:
            # `Diagnostics` warns of it. A warning from `health` would excuse errors in a replay.
            health.events["leg_starts"] += 1

    def _on_pose(self, topic: str, raw: bytes, _: int) -> None:
        try:
            apply_pose(self._estimator, deserialize_message(raw, message_class(POSE_TYPE)))
        except RspkfError as error:
            text = f"Ignoring a pose on '{topic}'. {error}"
            self._estimator.health.note("refused_poses", WARN, text, always=True)
        else:
            _log.info("The pose was set from '%s'.", topic)
