"""The filter node's publishers."""

from typing import Any

from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.output_encoder import COVARIANCE, STATE, Maker, OutputEncoder
from rspkf_ros.health.monitor import WARN
from rspkf_ros.jit.records import Vector
from rspkf_ros.nodes.interfaces import message_class

MOST_AHEAD = 1_000_000_000
"""How far fixed-rate output predicts, in nanoseconds."""

_DEPTH = 100


class Publishers:
    """Sends ready bytes, and makes none for a topic that nobody hears."""

    def __init__(self, node: Any, estimator: Estimator, encoder: OutputEncoder) -> None:
        self._node, self._estimator, self._encoder = node, estimator, encoder
        self.publishers = {
            topic: node.create_publisher(message_class(type_), topic, _DEPTH)
            for topic, type_ in encoder.topics.items()
        }
        self.answers = 0
        """How many estimates went out, or would have if anyone had listened."""
        self._state, self._covariance = self.publishers[STATE], self.publishers[COVARIANCE]
        self._poses = [(self.publishers[topic], make) for topic, make in encoder.makers.items()]
        self._per_message = not estimator.model.settings["outputs"]["rate"]
        self._newest, self._arrival = 0, 0
        self._sent = (-1, -1)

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

    def tick(self, now: int) -> None:
        """Publish the pose as predicted for `now`."""
        estimator = self._estimator
        if not (estimator.begun and (heard := self._heard())):
            return
        if abs(now - self._newest) > MOST_AHEAD:
            if not 0 <= now - self._arrival <= MOST_AHEAD:
                message = "No new measurement for over a second, so odometry and tf have paused."
                estimator.health.note("paused_outputs", WARN, f"{message} Check the sensors.")
                return
            message = "Stamps are over a second from the node's clock, so odometry follows them."
            mend = "Check use_sim_time, or synchronise the clocks."
            estimator.health.note("offset_outputs", WARN, f"{message} {mend}")
            now += self._newest - self._arrival
        stamp = max(now, self._newest)
        if (estimator.restarts, stamp) > self._sent:
            self._sent = estimator.restarts, stamp
            self._send(heard, stamp, estimator.outputs(stamp), estimator.estimate.belief)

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
