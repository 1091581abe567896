"""The filter's output messages as ready bytes, the same for the node and for a bag.

Building a message object costs more than a filter step, so each message is encoded once and
its numbers are then patched.
"""

import struct
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from rspkf_ros.expressions.program import Program
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.inputs.frames import IDENTITY, TF_TYPE, compose, invert
from rspkf_ros.fusion.outputs import output_layout as part
from rspkf_ros.fusion.outputs.geography import Geography, turn_about_z
from rspkf_ros.jit.records import Vector
from rspkf_ros.messages.encoder import encode, header, offset_of
from rspkf_ros.messages.schema import Schema
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.output_keys import TWIST_VALUES

STATE, COVARIANCE, TF = "~/state", "~/covariance", "/tf"
ODOMETRY, FIX = "odometry/filtered", "gps/filtered"
ACCELERATION, IMU = "accel/filtered", "imu/filtered"
TYPES = {
    STATE: "sensor_msgs/msg/JointState",
    COVARIANCE: "std_msgs/msg/Float64MultiArray",
    ODOMETRY: "nav_msgs/msg/Odometry",
    FIX: "sensor_msgs/msg/NavSatFix",
    ACCELERATION: "geometry_msgs/msg/AccelWithCovarianceStamped",
    IMU: "sensor_msgs/msg/Imu",
    TF: TF_TYPE,
}

Maker = Callable[[int, Vector, Vector], bytes | None]
"""Makes a message from its stamp, `Estimator.outputs`, and the belief behind those."""

_STAMP = struct.Struct("<iI").pack
_POSE = struct.Struct("<7d").pack
_POSE_BYTES, _KEPT_POSES = 56, 1000
_TWO = struct.Struct("<2d").pack
_ABSENT = np.array([0.0, 0, 0, -1, *[0] * 8])  # How an Imu marks a part that it lacks.


class OutputEncoder:
    """`topics` gives the type of each output that this model has.

    `makers` holds those that follow from `Estimator.outputs`: all but the state and covariance.
    """

    def __init__(self, estimator: Estimator, schema: Schema) -> None:
        self._estimator, self._schema = estimator, schema
        model, states = estimator.model, estimator.model.states
        outputs, n = model.settings["outputs"], len(states)
        self._world: str | None = None  # Of the ready bytes. A sensor may choose another.
        self._base = outputs["odometry"]["child_frame"]
        self._odom = outputs["tf"]["odom_frame"]
        self.topics = {topic: TYPES[topic] for topic in (STATE, COVARIANCE)}
        joints = {"name": states, "position": [0.0] * n}
        self._state = self._cut(self.topics[STATE], joints, "position[0]", n)
        label = ",".join(states)
        rows = [{"label": label, "size": n, "stride": stride} for stride in (n * n, n)]
        matrix = {"layout": {"dim": rows, "data_offset": 2}, "data": [0.0] * (2 + n * n)}
        raw = encode(schema, self.topics[COVARIANCE], matrix)
        self._covariance = raw[: offset_of(schema, self.topics[COVARIANCE], raw, "data[0]")]
        self._entries = np.ravel(estimator.layout.covariance_indices())
        self._n = n
        self.makers: dict[str, Maker] = {}
        self.geography: Geography | None = None
        if model.outputs is not None:
            if outputs["odometry"]["publish"]:
                self.makers[outputs["odometry"]["topic"]] = self.odometry
            if outputs["tf"]["publish"] and TF_TYPE in schema:
                self.makers[TF] = self.tf
            if model.outputs.places:
                self.geography = Geography(estimator)
                self.makers[FIX] = self.fix
                fix = {"header": header(0, self._base), "position_covariance_type": 3}
                self._fix = self._cut(TYPES[FIX], fix, "latitude", 12)
            self._add_accelerations(model.outputs.accelerations, outputs)
        self.topics |= {topic: TYPES.get(topic, TYPES[ODOMETRY]) for topic in self.makers}
        self._tf_version, self._tf_sent = -1, (-1, -1)
        self._tf_poses: deque[bytes] = deque(maxlen=_KEPT_POSES)
        self._is_turned = outputs["fix"]["heading"] != 0
        self._tf_ahead = round(outputs["tf"]["time_offset"] * 1e9)

    def _add_accelerations(self, programs: dict[str, Program], outputs: Tree) -> None:
        self._programs = programs
        for key in programs:  # Compile now, and not at the first message.
            self._estimator.output_values.acceleration(key, self._estimator.estimate.belief)
        framed = {"header": header(0, self._base)}
        if "acceleration" in programs:
            self.makers[ACCELERATION] = self.acceleration
            self._acceleration = self._cut(TYPES[ACCELERATION], framed, "accel.accel.linear.x", 42)
        if outputs["imu"]["publish"]:
            self.makers[IMU] = self.imu
            self._imu = self._cut(TYPES[IMU], framed, "orientation.x", 37)
            values = outputs["odometry"]["values"]
            self._has_rates = any(values[name] is not None for name in TWIST_VALUES[3:])

    def _vector_of(self, key: str, belief: Vector) -> Vector | None:
        """An acceleration and its covariance, in a reused array."""
        if (numbers := self._estimator.output_values.acceleration(key, belief)) is None:
            self._estimator.listener.output_failed(f"outputs.{key}")
        return numbers

    def _cut(self, type_: str, message: Any, path: str, count: int) -> tuple[bytes, bytes, bytes]:
        """The bytes before the stamp, between it and `count` numbers at `path`, and after those."""
        raw = encode(self._schema, type_, message)
        stamp = "transforms[0].header.stamp.sec" if type_ == TF_TYPE else "header.stamp.sec"
        first, second = (offset_of(self._schema, type_, raw, field) for field in (stamp, path))
        return raw[:first], raw[first + 8 : second], raw[second + 8 * count :]

    @staticmethod
    def _fill(parts: tuple[bytes, bytes, bytes], stamp: int, numbers: bytes) -> bytes:
        stamped = _STAMP(*divmod(min(max(stamp, 0), 2**31 * 10**9 - 1), 1_000_000_000))
        return b"".join((parts[0], stamped, parts[1], numbers, parts[2]))

    def state(self, estimate: Estimate) -> bytes:
        """A JointState."""
        return self._fill(self._state, estimate.stamp, estimate.belief[: self._n].tobytes())

    def covariance(self, estimate: Estimate) -> bytes:
        """A Float64MultiArray."""
        stamp = _TWO(*divmod(max(estimate.stamp, 0), 1_000_000_000))
        return self._covariance + stamp + estimate.belief.take(self._entries).tobytes()

    def odometry(self, stamp: int, outputs: Vector, _: Any = None) -> bytes:
        """An Odometry."""
        if (world := self._estimator.frames.world) != self._world:
            named = {"header": header(0, world), "child_frame_id": self._base}
            path, self._world = "pose.pose.position.x", world
            self._odometry = self._cut(TYPES[ODOMETRY], named, path, part.ODOMETRY_NUMBERS.stop)
        return self._fill(self._odometry, stamp, outputs[part.ODOMETRY_NUMBERS].tobytes())

    def fix(self, stamp: int, outputs: Vector, _: Any = None) -> bytes | None:
        """A NavSatFix, or None while there is no datum."""
        if not outputs[part.HAS_FIX]:
            return None
        covariance = outputs[part.POSE_COVARIANCE].reshape(6, 6)[:3, :3]
        if self._is_turned and self.geography:
            turn = turn_about_z(self.geography.heading)
            covariance = turn @ covariance @ turn.T
        return self._fill(self._fix, stamp, outputs[part.PLACE].tobytes() + covariance.tobytes())

    def acceleration(self, stamp: int, _: Vector, belief: Vector) -> bytes | None:
        """An AccelWithCovarianceStamped, whose angular part is zero."""
        if (vector := self._vector_of("acceleration", belief)) is None:
            return None
        numbers = np.zeros((7, 6))
        numbers[:4, :3] = vector.reshape(4, 3)
        return self._fill(self._acceleration, stamp, numbers.tobytes())

    def imu(self, stamp: int, outputs: Vector, belief: Vector) -> bytes | None:
        """An Imu."""
        key = "imu.acceleration"
        force = self._vector_of(key, belief) if key in self._programs else _ABSENT
        if force is None:
            return None
        pose = outputs[part.POSE_COVARIANCE].reshape(6, 6)
        twist = outputs[part.TWIST_COVARIANCE].reshape(6, 6)
        rates = (outputs[part.TWIST][3:], twist[3:, 3:]) if self._has_rates else (_ABSENT,)
        arrays = (outputs[part.ORIENTATION], pose[3:, 3:], *rates, force)
        return self._fill(self._imu, stamp, b"".join(array.tobytes() for array in arrays))

    @property
    def tf_child(self) -> str:
        """The frame that `tf` moves. A base that hangs from base_footprint is moved by that."""
        frames = self._estimator.frames
        return self._odom or frames.static_root(self._base, frames.world)

    def tf(self, stamp: int, outputs: Vector, _: Any = None) -> bytes | None:
        """A TFMessage, or None if it would repeat a stamp or odom to base is not known now."""
        estimator, frames = self._estimator, self._estimator.frames
        if (estimator.restarts, stamp) <= self._tf_sent:
            return None
        if self._tf_version != frames.version:
            self._tf_version = frames.version
            child = self.tf_child
            link = {"header": header(0, frames.world), "child_frame_id": child}
            path = "transforms[0].transform.translation.x"
            self._tf = self._cut(TF_TYPE, {"transforms": [link]}, path, 7)
            self._child_in_base = frames.look_up(self._base, child) or IDENTITY
        pose = outputs[part.POSE].tolist()
        if self._odom:
            base_in_odom = frames.look_up(self._odom, self._base, stamp)
            if base_in_odom is None:
                estimator.listener.odom_missing(self._odom, self._base)
                return None
            if frames.is_stale(self._base, stamp):
                estimator.listener.odom_stale(self._odom, self._base)
                return None
            pose = compose(pose, invert(base_in_odom))
        elif self._child_in_base != IDENTITY:
            pose = compose(pose, self._child_in_base)
        self._tf_sent = estimator.restarts, stamp
        self._tf_poses.append(numbers := _POSE(*pose))
        return self._fill(self._tf, stamp + self._tf_ahead, numbers)

    def has_sent(self, raw: bytes) -> bool:
        """Whether a TFMessage is one of the latest from `tf`."""
        at = len(self._tf[0]) + 8 + len(self._tf[1]) if self._tf_poses else 0
        return raw[at : at + _POSE_BYTES] in self._tf_poses
