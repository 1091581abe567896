"""The filter node's publishers."""

from typing import Any

from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.outputs.output_encoder import COVARIANCE, STATE, Maker, OutputEncoder
from rspkf_ros.health.levels import WARN
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.jit.records import Vector
from rspkf_ros.nodes.filter.fix_odometry import FIX_ODOMETRY, FIX_TYPE, FixOdometry
from rspkf_ros.nodes.interfaces import message_class

_LARGEST_OFFSET = 1_000_000_000  # Between stamps and the node's clock, before it is followed.
_DEPTH = 100


class Publishers:
    """Sends ready bytes, and makes none for a topic that nobody hears."""

    def __init__(self, node: Any, estimator: MonitoredEstimator, encoder: OutputEncoder) -> None:
        self._node, self._estimator, self._encoder = node, estimator, encoder
        self.publishers = {
            topic: node.create_publisher(message_class(type_), topic, _DEPTH)
            for topic, type_ in encoder.topics.items()
        }
        self.answers = 0
        """How many estimates went out, or would have if anyone had listened."""
        self._state, self._covariance = self.publishers[STATE], self.publishers[COVARIANCE]
        self._poses = [(self.publishers[topic], make) for topic, make in encoder.makers.items()]
        settings = estimator.model.settings["outputs"]
        self._per_message = not settings["rate"]
        self._after, self._longest = (
            round(settings[f"predict_{k}"] * 1e9) for k in ("after", "for")
        )
        self.fixes: FixOdometry | None = None
        if encoder.geography and FIX_TYPE in estimator.model.topics.values():
            self.fixes = FixOdometry(node, estimator, encoder.geography)
            self.publishers[FIX_ODOMETRY] = self.fixes.publisher
        self._newest, self._arrival = 0, 0
        self._sent = (-1, -1)

    def follow(self, estimator: MonitoredEstimator, encoder: OutputEncoder) -> None:
        """Publish for another estimator with the same outputs."""
        self._estimator, self._encoder = estimator, encoder
        self._poses = [(self.publishers[topic], make) for topic, make in encoder.makers.items()]
        if self.fixes and encoder.geography:
            self.fixes.follow(estimator, encoder.geography)

    def close(self) -> None:
        """Remove the publishers."""
        for publisher in self.publishers.values():
            self._node.destroy_publisher(publisher)

    def answer(self, estimate: Estimate, arrival: int) -> None:
        """Publish the estimate after one message. The state goes last, and so marks the end."""
        if not self._per_message:
            if estimate.stamp != self._newest:
                self._newest, self._arrival = estimate.stamp, arrival
        elif heard := self._heard():
            self._send(heard, estimate.stamp, self._estimator.outputs_of(estimate), estimate.belief)
        if self._covariance.get_subscription_count():
            self._covariance.publish(self._encoder.covariance(estimate))
        if self._state.get_subscription_count():
            self._state.publish(self._encoder.state(estimate))
        self.answers += 1

    def tick(self, now: int) -> bool:
        """Publish the pose as predicted for `now`. False if there is nothing new to publish."""
        estimator = self._estimator
        if not (estimator.begun and (heard := self._heard())):
            return False
        late = self._arrival - self._newest
        offset = late if abs(late) > _LARGEST_OFFSET else 0
        if not -_LARGEST_OFFSET <= now - offset - self._newest <= self._longest:
            message = f"No new measurement for {self._longest / 1e9:g} s, so odometry and tf have"
            estimator.health.note("paused_outputs", WARN, f"{message} paused. Check the sensors.")
            return False
        if offset:
            message = "Stamps are over a second from the node's clock, so odometry follows them."
            mend = "Check use_sim_time, or synchronise the clocks."
            estimator.health.note("offset_outputs", WARN, f"{message} {mend}")
        stamp = now - offset if now - offset - self._newest >= self._after else self._newest
        if (estimator.restarts, stamp) <= self._sent:
            return False
        self._sent = estimator.restarts, stamp
        self._send(heard, stamp, estimator.outputs(stamp), estimator.estimate.belief)
        return True

    def _heard(self) -> list[tuple[Any, Maker]]:
        return [pair for pair in self._poses if pair[0].get_subscription_count()]

    @staticmethod
    def _send(
        heard: list[tuple[Any, Maker]], stamp: int, outputs: Vector | None, belief: Vector
    ) -> None:
        if outputs is not None:
            for publisher, make in heard:
                if (raw := make(stamp, outputs, belief)) is not None:
                    publisher.publish(raw)
