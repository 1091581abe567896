"""A simulated ground robot whose sensors have known faults of calibration."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.messages.encoder import encode, header

ANCHORS = {"a": [-20.0, -20.0], "b": [25.0, -15.0], "c": [20.0, 25.0], "d": [-15.0, 20.0]}
TYPES = {
    "odom": "nav_msgs/msg/Odometry",
    "imu": "sensor_msgs/msg/Imu",
    "position": "geometry_msgs/msg/PointStamped",
    "uwb": "sensor_msgs/msg/Range",
    "ground_truth": "geometry_msgs/msg/PointStamped",
}
DEVIATIONS = {"vx": 0.03, "vyaw": 0.02, "gyro": 0.01, "position": 0.05, "range": 0.1}

Message = tuple[float, str, dict[str, Any]]
_STEP = 0.01


class Rover(NamedTuple):
    """Its drivers report no covariance."""

    topics: tuple[str, ...] = ("odom", "imu", "position")
    seconds: float = 240.0
    straight: bool = False
    """It drives on one line at one speed."""
    speed_scale: float = 1.0
    turn_scale: float = 1.0
    position_delay: float = 0.0
    wheel_delay: float = 0.0
    lever: complex = 0j
    range_scale: float = 1.0
    anchor_bias: float = 0.0
    """Of the anchor `b`."""
    compass_error: float = 0.0
    """Unless it is zero, the IMU's yaw is fused too."""

    def settings(self) -> dict[str, Any]:
        """A model with the right noise, which knows of no fault."""
        variances = {name: deviation**2 for name, deviation in DEVIATIONS.items()}
        wheels = {name: variances[name] for name in ("vx", "vyaw")}
        sensors: dict[str, dict[str, Any]] = {
            "odom": {"kind": "odometry", "default_variance": wheels},
            "imu": {"kind": "imu", "use": "vyaw", "default_variance": variances["gyro"]},
            "position": {"kind": "point", "default_variance": variances["position"]},
            "uwb": {"kind": "range", "anchors": "map", "default_variance": variances["range"]},
        }
        if self.compass_error:
            sensors["imu"]["use"] = "yaw vyaw"
        chosen = {topic: sensors[topic] | {"topic": topic} for topic in self.topics}
        tables = {"tables": {"map": ANCHORS}} if "uwb" in chosen else {}
        return {"preset": "planar", **tables, "sensors": chosen}

    def messages(self, seed: int = 0) -> Iterator[Message]:
        """Seconds, topic and fields, with the truth."""
        random, t = np.random.default_rng(seed), np.arange(0, self.seconds, _STEP)
        lively, phases = not self.straight, random.uniform(0, 6, 3)
        speed = 1 + lively * 0.6 * np.sin(0.4 * t + phases[0])
        turn = lively * (0.12 + 0.5 * np.sin(0.5 * t + phases[1]) + 0.2 * np.sin(t + phases[2]))
        facing = np.exp(1j * (1 + np.cumsum(turn) * _STEP))
        place = np.cumsum(speed * facing) * _STEP
        for k in range(100, len(t), 5):
            noise = {name: random.normal(0, deviation) for name, deviation in DEVIATIONS.items()}
            at = k - round(self.wheel_delay / _STEP)
            twist = {
                "linear": {"x": self.speed_scale * speed[at] + noise["vx"]},
                "angular": {"z": self.turn_scale * turn[at] + noise["vyaw"]},
            }
            yield t[k], "odom", {"child_frame_id": "base_link", "twist": {"twist": twist}}
            force = {"x": 0.0, "y": speed[k] * turn[k], "z": 9.81}
            rates = {"z": turn[k] + noise["gyro"]}
            imu = {"angular_velocity": rates, "linear_acceleration": force}
            if self.compass_error:
                half = (np.angle(facing[k]) + self.compass_error + noise["gyro"]) / 2
                imu["orientation"] = {"z": np.sin(half), "w": np.cos(half)}
            yield t[k], "imu", imu
            if k % 25 == 0:
                yield t[k], "ground_truth", {"point": {"x": place[k].real, "y": place[k].imag}}
                at = k - round(self.position_delay / _STEP)
                seen = place[at] + self.lever * facing[at] + noise["position"]
                seen += 1j * random.normal(0, DEVIATIONS["position"])
                yield t[k], "position", {"point": {"x": seen.real, "y": seen.imag}}
                name = "abcd"[k // 25 % 4]
                distance = self.range_scale * abs(place[k] - complex(*ANCHORS[name]))
                distance += noise["range"] + self.anchor_bias * (name == "b")
                yield t[k], "uwb", {"range": distance, "max_range": 1e3, "frame": name}

    def write_bag(self, path: Path, seed: int = 0) -> Path:
        """Its topics, and the truth."""
        wanted = (*self.topics, "ground_truth")
        return write_bag(path, TYPES, [one for one in self.messages(seed) if one[1] in wanted])


def write_bag(path: Path, types: dict[str, str], messages: list[Message]) -> Path:
    """A message's `frame` goes into its header, unless it has a header already."""
    usual = {"Odometry": "odom", "PointStamped": "map"}
    with BagWriter(path) as writer:
        for topic in dict.fromkeys(topic for _, topic, _ in messages):
            writer.add_topic(topic, types[topic])
        for seconds, topic, fields in messages:
            stamp = round((1000 + seconds) * 1e9)
            frame = fields.get("frame", usual.get(types[topic].rpartition("/")[2], "base_link"))
            whole = {"header": header(stamp, frame), **fields}
            writer.write(topic, stamp, encode(standard_schema(), types[topic], whole))
    return path
