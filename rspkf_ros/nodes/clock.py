"""ROS time for the filter node, at no cost while nobody asks for it."""

import struct
import time
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from rspkf_ros.messages.decoder import CDR_HEADER
from rspkf_ros.nodes.dispatcher import Dispatcher

CLOCK_TOPIC, CLOCK_TYPE = "/clock", "rosgraph_msgs/msg/Clock"


def leading_stamp(raw: bytes) -> int:
    """The time with which a serialised header or clock message starts, in nanoseconds."""
    sec, nanosec = struct.unpack_from("<iI" if raw[1] else ">iI", raw, 4)
    return sec * 1_000_000_000 + nanosec


def clock_message(stamp: int) -> bytes:
    """A serialised clock message, from nanoseconds."""
    return CDR_HEADER + struct.pack("<iI", *divmod(stamp, 1_000_000_000))


class Clock:
    """The wall clock, or else the newest message on /clock: 0 until there is one."""

    def __init__(self, node: Any, dispatcher: Dispatcher) -> None:
        self.simulated = bool(node.get_parameter("use_sim_time").value)
        self.heard = False
        self._time = 0
        if self.simulated:
            # rclpy would run Python for every tick, and a simulator sends a thousand a second.
            for subscription in list(node.subscriptions):
                if subscription.topic == CLOCK_TOPIC:
                    node.destroy_subscription(subscription)
            qos = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
            self._take = dispatcher.newest(CLOCK_TOPIC, CLOCK_TYPE, qos)

    def now(self) -> int:
        """In nanoseconds."""
        if not self.simulated:
            return time.time_ns()
        if (raw := self._take()) is not None:
            self._time, self.heard = leading_stamp(raw), True
        return self._time
