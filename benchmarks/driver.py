"""Feed Imu messages to a node in another process, and time its Odometry."""

import os
import struct
import subprocess
import time
from pathlib import Path
from typing import Any

from rspkf_ros.messages.encoder import encode
from rspkf_ros.nodes.clock import leading_stamp
from rspkf_ros.nodes.connections import qos_profile
from rspkf_ros.nodes.dispatcher import Dispatcher
from rspkf_ros.nodes.interfaces import message_class, schema_of

_IMU, _ODOMETRY = "sensor_msgs/msg/Imu", "nav_msgs/msg/Odometry"
_VARIANCE = [1e-4, 0, 0, 0, 1e-4, 0, 0, 0, 1e-4]
_TURNING = {
    "orientation_covariance": [-1.0],
    "angular_velocity": {"z": 0.05},
    "angular_velocity_covariance": _VARIANCE,
    "linear_acceleration": {"z": 9.80665},
    "linear_acceleration_covariance": _VARIANCE,
}


class Driver:
    """It sends and takes ready bytes, so that the node's own cost is what shows."""

    def __init__(self, node: Any, dispatcher: Dispatcher, namespace: str) -> None:
        self._dispatcher, self._raw = dispatcher, encode(schema_of([_IMU]), _IMU, _TURNING)
        qos = qos_profile({"best_effort"}, 100)
        self._publisher = node.create_publisher(message_class(_IMU), f"{namespace}/imu", qos)
        qos = qos_profile({"reliable"}, 10_000)
        dispatcher.subscribe(f"{namespace}/odometry/filtered", _ODOMETRY, qos, self._hear)
        self.sent = self._answered = self._since = 0
        self.latencies: list[float] = []
        """In µs, for each answer."""

    def send(self) -> int:
        """The stamp, which is the time of sending."""
        stamp = time.time_ns()
        stamped = struct.pack("<iI", *divmod(stamp, 10**9))
        self._publisher.publish(self._raw[:4] + stamped + self._raw[12:])
        self.sent += 1
        return stamp

    def round_trip(self, patience: float = 1.0) -> bool:
        """Whether a message was answered."""
        stamp, deadline = self.send(), time.monotonic() + patience
        while self._answered < stamp and time.monotonic() < deadline:
            self._dispatcher.step(patience)
        return self._answered >= stamp

    def await_first(self) -> None:
        """Knock until the node answers."""
        deadline = time.monotonic() + 120
        while not self.round_trip(0.01):
            if time.monotonic() > deadline:
                raise TimeoutError("The node never answered.")

    def stream(self, rate: float, seconds: float) -> None:
        """Count afresh, send at a steady rate, and wait for the last answers."""
        self.idle(0.2)
        self._since = time.time_ns()
        self.sent, self.latencies, start = 0, [], time.monotonic()
        while self.sent < rate * seconds and (now := time.monotonic() - start) < seconds + 1:
            if (early := self.sent / rate - now) > 0:
                self._dispatcher.step(early)
            else:
                self.send()
        self.idle(0.5)

    def idle(self, seconds: float) -> None:
        """Only take answers."""
        deadline = time.monotonic() + seconds
        while (
            self._dispatcher.step(max(deadline - time.monotonic(), 0))
            or time.monotonic() < deadline
        ):
            pass

    def _hear(self, raw: bytes, _: int) -> None:
        self._answered = leading_stamp(raw)
        if self._answered >= self._since:
            self.latencies.append((time.time_ns() - self._answered) / 1e3)


def cpu_seconds(process: subprocess.Popen) -> float:
    """Of all its threads."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def megabytes(process: subprocess.Popen) -> tuple[float, ...]:
    """Resident now and at the peak, in millions of bytes."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return tuple(
        int(status.partition(key)[2].split()[0]) * 1024 / 1e6 for key in ("VmRSS:", "VmHWM:")
    )
