"""Ground truth, from a topic or from a file."""

import logging
import math
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rspkf_ros.analysis.truth_files import PLACE, read_samples
from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.graph import OPERATIONS, node, reachable
from rspkf_ros.fusion.inputs.frames import Frames, Pose
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.parameters.column_names import ANGLES, AXES, QUATERNION
from rspkf_ros.parameters.declare import listed, number
from rspkf_ros.parameters.limits import LARGEST_VALUE

_STATES, _FIX = "sensor_msgs/msg/JointState", "sensor_msgs/msg/NavSatFix"
_POSES = {
    "geometry_msgs/msg/Point": "",
    "geometry_msgs/msg/PointStamped": "point",
    "geometry_msgs/msg/Pose": "",
    "geometry_msgs/msg/PoseStamped": "pose",
    "geometry_msgs/msg/PoseWithCovarianceStamped": "pose.pose",
    "nav_msgs/msg/Odometry": "pose.pose",
}
TRUTH_TYPES = (*_POSES, _FIX, _STATES)
MOUNT = listed(number(-LARGEST_VALUE, LARGEST_VALUE), 3, 6)

_ATTITUDE = ("attitude_x", "attitude_y", "attitude_z")  # The presets' rotation vector.
_NO_FIX = -1
_log = logging.getLogger("rspkf")


@dataclass(frozen=True)
class Truth:
    """Samples in order of stamp. It holds either states, or positions and maybe orientations."""

    label: str
    stamps: Integers
    """In nanoseconds."""
    positions: Matrix | None = None
    """(N, 3): metres, or latitude, longitude and altitude if `is_fix`."""
    orientations: Matrix | None = None
    """(N, 4): x y z w."""
    states: dict[str, Any] = field(default_factory=dict)
    is_fix: bool = False
    body_frame: str = ""
    """The frame whose position this is, if the messages name one."""
    mount: Sequence[float] | None = None
    """x y z and maybe roll pitch yaw of that frame on the base, if the user gave them."""
    measured: tuple[bool, ...] = (True,) * 6
    """Which of x, y, z, roll, pitch and yaw it gives. The others stand at zero."""

    def in_metres(self, datum: Sequence[float] | None) -> "Truth":
        """Fixes as east, north and up from the datum, or else from the first of them."""
        if self.positions is None or not self.is_fix:
            return self
        origin = self.positions[0] if datum is None else datum
        places = self.positions if self.measured[2] else self.positions + [0, 0, origin[2]]
        return replace(self, positions=_east_north_up(places, origin), is_fix=False)

    def lever(self, frames: Frames, base: str) -> Pose | None:
        """Where on the base it was measured, such as at an antenna. `mount` goes before tf."""
        if self.mount is None:
            return frames.look_up(base, self.body_frame) if self.body_frame else None
        return (*self.mount[:3], *Rotation.from_euler("xyz", self.mount[3:] or [0] * 3).as_quat())


def _east_north_up(places: Matrix, origin: Any) -> Matrix:
    """The models' own formula, worked on whole columns."""
    leaves = tuple(node("scope", value=name) for name in PLACE)
    local = geometry.enu(leaves, geometry.vector(*map(float, origin)))
    values = dict(zip(leaves, places.T, strict=True))
    for step in (step for step in reachable(local) if step not in leaves):
        arguments = [values[argument] for argument in step.args]
        values[step] = OPERATIONS[step.op](*arguments) if arguments else step.value
    return np.column_stack([values[part] for part in local])


def load_truth(bag: Bag, given: str, mount: Sequence[float] | None = None) -> Truth:
    """The bag's topic of this name, or else the file."""
    path = Path(given)
    is_file = (path.suffix or path.is_file()) and not bag.find(given)
    truth = read_file(path) if is_file else read_topic(bag, given)
    if mount and truth.states:
        raise RspkfError(f"{truth.label} holds states, which have no mount. Leave the mount out.")
    return replace(truth, mount=mount)


def read_topic(bag: Bag, topic: str = TRUTH_TOPIC) -> Truth:
    """Truth from a topic of one of `TRUTH_TYPES`. Messages with no stamps take their arrival."""
    name = bag.require(topic)
    kind = bag.topics[name].type
    if kind not in TRUTH_TYPES:
        known = ", ".join(known.rpartition("/")[2] for known in TRUTH_TYPES)
        raise RspkfError(f"{name} is {kind}, which cannot be truth. Choose a topic of: {known}.")
    stamps, arrivals, frame = array("q"), array("q"), ""
    columns: dict[str, array[float]] = {}
    for arrival, message in _whole_messages(bag, name):
        for key, value in _values(kind, message).items():
            _padded(columns.setdefault(key, array("d")), len(stamps)).append(value)
        stamp = message.header.stamp if hasattr(message, "header") else None
        stamps.append((stamp.sec * 10**9 + stamp.nanosec) if stamp else 0)
        arrivals.append(arrival)
        if len(stamps) == 1:
            is_fix = kind == _FIX
            frame = message.header.frame_id if is_fix else getattr(message, "child_frame_id", "")
    if not columns:
        raise RspkfError(f"{name} in {bag.path} has no messages to read. Choose other truth.")
    values = {key: np.frombuffer(_padded(column, len(stamps))) for key, column in columns.items()}
    build = _from_states if kind == _STATES else _from_poses
    return replace(build(name, stamps if any(stamps) else arrivals, values), body_frame=frame)


def read_file(path: Path) -> Truth:
    """Truth from a table of times and poses, or from the CSV of a run."""
    stamps, values, are_estimates = read_samples(path)
    if not are_estimates:
        return _from_poses(str(path), stamps, values)
    # A run has a row for each message, so many may share a stamp.
    last = np.flatnonzero(np.append(np.diff(stamps), 1))
    stamps, values = np.array(stamps)[last].tolist(), {key: v[last] for key, v in values.items()}
    if "x" not in values or "y" not in values:
        return _from_states(str(path), stamps, values)
    pose = {key: values[key] for key in (*AXES, *ANGLES) if key in values}
    if all(key in values for key in _ATTITUDE):
        turns = Rotation.from_rotvec(np.column_stack([values[key] for key in _ATTITUDE]))
        pose |= zip(QUATERNION, turns.as_quat().T, strict=True)
    return _from_poses(str(path), stamps, pose)


def _whole_messages(bag: Bag, name: str) -> Iterator[tuple[int, Any]]:
    damaged = 0
    for _, arrival, raw in bag.messages([name]):
        try:
            yield arrival, bag.decode(name, raw)
        except RspkfError:
            damaged += 1
    if damaged:
        _log.warning("Leaving out %d cut or damaged messages of %s.", damaged, name)


def _values(kind: str, message: Any) -> dict[str, float]:
    if kind == _STATES:
        return dict(zip(message.name, message.position, strict=False))
    if kind == _FIX:
        place = message.latitude, message.longitude, message.altitude
        return dict(zip(PLACE, place, strict=True), status=message.status.status)
    for part in filter(None, _POSES[kind].split(".")):
        message = getattr(message, part)
    at, turn = getattr(message, "position", message), getattr(message, "orientation", None)
    position = {"x": at.x, "y": at.y, "z": at.z}
    return position | ({"qx": turn.x, "qy": turn.y, "qz": turn.z, "qw": turn.w} if turn else {})


def _padded(column: "array[float]", length: int) -> "array[float]":
    """A message may lack a state that others have."""
    column.extend([math.nan] * (length - len(column)))
    return column


def _from_poses(label: str, stamps: Sequence[int], values: dict[str, Vector]) -> Truth:
    def columns(names: Sequence[str]) -> Matrix:
        return np.column_stack([values.get(name, np.zeros(len(stamps))) for name in names])

    is_fix = "latitude" in values
    names = PLACE if is_fix else AXES
    rows, turns = columns(names), columns(QUATERNION)
    if is_fix:
        rows[~np.isfinite(rows[:, 2]), 2] = 0
        rows[(values.get("status") == _NO_FIX) | (np.abs(rows[:, 0]) > 90)] = math.nan
    if "qw" not in values and "yaw" in values:
        known = np.isfinite(angles := columns(ANGLES)).all(axis=1)
        turns[known] = Rotation.from_euler("xyz", angles[known]).as_quat()
    # A recorder of positions alone leaves the quaternion zero, or the identity.
    if np.any(np.abs(turns[:, :3]) > 0):
        rows = np.hstack([rows, turns])
        rows[~(np.abs(np.linalg.norm(turns, axis=1) - 1) < 0.5)] = math.nan
    kept, rows = _tidy(label, stamps, rows)
    measured = [name in values for name in names] + [n in values or "qw" in values for n in ANGLES]
    orientations = rows[:, 3:] if rows.shape[1] > 3 else None
    return Truth(label, kept, rows[:, :3], orientations, is_fix=is_fix, measured=tuple(measured))


def _from_states(label: str, stamps: Sequence[int], values: dict[str, Vector]) -> Truth:
    """The states are those of the fullest sample."""
    rows = np.column_stack(list(values.values()))
    given = ~np.isnan(rows[np.argmin(np.isnan(rows).sum(axis=1))])
    names = [name for name, is_given in zip(values, given, strict=True) if is_given]
    kept, rows = _tidy(label, stamps, rows[:, given] if names else rows)
    return Truth(label, kept, states=dict(zip(names, rows.T, strict=True)))


def _tidy(label: str, stamps: Sequence[int], rows: Matrix) -> tuple[Integers, Matrix]:
    """Sorted, with the last sample of each stamp, and with none that is not finite."""
    times, good = np.array(stamps, np.int64), (np.abs(rows) < LARGEST_VALUE).all(axis=1)
    if not good.any():
        raise RspkfError(f"{label} holds no valid sample. Choose other truth.")
    if not good.all():
        _log.warning("Leaving out %d invalid samples of %s.", (~good).sum(), label)
    kept, last = np.unique(times[good][::-1], return_index=True)
    if len(kept) < good.sum() / 2:
        raise RspkfError(f"Most samples of {label} share a stamp. Were the times rounded?")
    return kept, rows[good][::-1][last]
