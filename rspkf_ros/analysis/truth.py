"""Ground truth, from a topic or from a TUM file."""

import logging
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions import geometry
from rspkf_ros.files import read_text
from rspkf_ros.jit.records import Integers, Matrix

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

_TUM = ("t", "x", "y", "z", "qx", "qy", "qz", "qw")
_TIME_NAMES = ("t", "time", "timestamp", "stamp", "ts")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?|nan|inf)", re.ASCII | re.I)
_MOST_BYTES = 1 << 29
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

    def in_metres(self, datum: Sequence[float] | None) -> "Truth":
        """Fixes as east, north and up from the datum, or else from the first of them."""
        if self.positions is None or not self.is_fix:
            return self
        origin = geometry.vector(*map(float, self.positions[0] if datum is None else datum))
        local = [geometry.enu(geometry.vector(*place), origin) for place in self.positions.tolist()]
        positions = np.array([[part.value for part in place] for place in local])
        return replace(self, positions=positions, is_fix=False)


def load_truth(bag: Bag, given: str) -> Truth:
    """The bag's topic of this name, or else the TUM file."""
    path = Path(given)
    looks_like_file = bool(path.suffix) or path.is_file()
    return read_tum(path) if looks_like_file and not bag.find(given) else read_topic(bag, given)


def read_topic(bag: Bag, topic: str = TRUTH_TOPIC) -> Truth:
    """Truth from a topic of one of `TRUTH_TYPES`. Messages with no stamps take their arrival."""
    name = bag.require(topic)
    kind = bag.topics[name].type
    if kind not in TRUTH_TYPES:
        known = ", ".join(known.rpartition("/")[2] for known in TRUTH_TYPES)
        raise RspkfError(f"{name} is {kind}, which cannot be truth. Choose a topic of: {known}.")
    stamps, arrivals, messages = [], [], []
    for _, arrival, raw in bag.messages([name]):
        messages.append(message := bag.decode(name, raw))
        stamp = message.header.stamp if hasattr(message, "header") else None
        stamps.append((stamp.sec * 10**9 + stamp.nanosec) if stamp else 0)
        arrivals.append(arrival)
    stamps = stamps if any(stamps) else arrivals
    if not messages:
        raise RspkfError(f"{name} in {bag.path} has no messages. Choose other truth.")
    if kind == _STATES:
        return _from_states(name, stamps, messages)
    if kind == _FIX:
        kept, rows = _tidy(name, stamps, map(_place, messages))
        return Truth(name, kept, rows, is_fix=True, body_frame=messages[0].header.frame_id)
    truth = _from_poses(name, stamps, [_pose(message, _POSES[kind]) for message in messages])
    return replace(truth, body_frame=getattr(messages[0], "child_frame_id", ""))


def read_tum(path: Path) -> Truth:
    """Lines of `t x y z qx qy qz qw`, or of the first four, with t in seconds.

    A header that names the columns may give another order, and more of them.
    """
    stamps: list[int] = []
    rows: list[list[float]] = []
    headers: list[tuple[str, list[str]]] = []
    columns: list[int] = []
    width = 0
    for number, line in enumerate(read_text(path, _MOST_BYTES).split("\n"), 1):
        cells, place = _cells(line), f"{path}:{number}"
        if not width and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) <= len(cells):
            headers.append((place, _cells(line.strip().lstrip("#"))))
            continue
        if not any(cells):
            continue
        if not width:
            width, columns = len(cells), _columns(headers, len(cells))
        if len(cells) != width or not columns:
            raise RspkfError(
                f"{place}: found {len(cells)} values. Every line needs '{' '.join(_TUM)}', or "
                "every line the first four, or what a header names."
            )
        cells = [cells[column] for column in columns]
        if wrong := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            what = repr(wrong[0][:40]) if wrong[0] else "an empty cell"
            raise RspkfError(f"{place}: {what} is not a number. Write it like -1.25.")
        if not abs(float(cells[0])) < 9e9:
            raise RspkfError(f"{place}: the time {cells[0]} is out of range. Give seconds.")
        rows.append([float(cell) for cell in cells[1:]])
        stamps.append(round(Decimal(cells[0]) * 10**9))
        if any(turn := rows[-1][3:]) and abs(math.hypot(*turn) - 1) > 0.1:
            raise RspkfError(f"{place}: qx qy qz qw is not a unit quaternion. Check the columns.")
    if not rows:
        raise RspkfError(f"{path} holds no poses. Each line needs '{' '.join(_TUM)}'.")
    return _from_poses(str(path), stamps, rows)


def _cells(line: str) -> list[str]:
    line = line.partition("#")[0].strip()
    if line.lower().startswith("sep=") or line.strip('"') == "":
        return []
    if ";" in line or re.search(r"\t|\d +[-+\d]", line) and not re.search(r",\s", line):
        # Beside these separators, a comma is a spreadsheet's decimal mark.
        cells = re.split(r"\s*;\s*|\s+", line.replace(",", "."))
    else:
        cells = re.split(r"\s*,\s*|\s+", line)
    cells = [cell.strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _columns(headers: list[tuple[str, list[str]]], width: int) -> list[int]:
    """Where TUM's columns are, by the last line above the data that names them, or by position."""
    for place, cells in reversed(headers):
        names = [re.sub(r"^[tp]_?(?=[xyz]$)|_", "", cell.lower()) for cell in cells]
        names = ["t" if name in _TIME_NAMES else name for name in names]
        if len(names) != width:
            continue
        wanted = _TUM if set(names) & set(_TUM[4:]) else _TUM[:4]
        if all(names.count(name) == 1 for name in wanted):
            return [names.index(name) for name in wanted]
        known = {name: i for i, name in enumerate(names) if name in _TUM}
        in_order = all(_TUM.index(name) == i for name, i in known.items())
        if len(known) > 1 and not (in_order and ("x" in known) == ("z" in known)):
            raise RspkfError(f"{place}: name each column once, as in '{' '.join(_TUM)}'.")
    return list(range(width)) if width in (4, 8) else []


def _place(fix: Any) -> list[float]:
    if fix.status.status == -1 or not abs(fix.latitude) <= 90:
        return [math.nan] * 3
    return [fix.latitude, fix.longitude, fix.altitude if math.isfinite(fix.altitude) else 0.0]


def _pose(message: Any, path: str) -> list[float]:
    for part in filter(None, path.split(".")):
        message = getattr(message, part)
    if not hasattr(message, "position"):
        return [message.x, message.y, message.z]
    at, turn = message.position, message.orientation
    return [at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w]


def _from_poses(label: str, stamps: list[int], poses: list[list[float]]) -> Truth:
    rows = np.array(poses, float)
    # A recorder of positions alone leaves the quaternion zero, or the identity.
    if not np.any(np.abs(rows[:, 3:6]) > 0):
        return Truth(label, *_tidy(label, stamps, rows[:, :3]))
    rows[~(np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) < 0.5)] = math.nan
    kept, rows = _tidy(label, stamps, rows)
    return Truth(label, kept, rows[:, :3], rows[:, 3:])


def _from_states(label: str, stamps: list[int], messages: list[Any]) -> Truth:
    samples = [dict(zip(m.name, m.position, strict=False)) for m in messages]
    names = max(map(list, samples), key=len)
    kept, rows = _tidy(label, stamps, ([s.get(n, math.nan) for n in names] for s in samples))
    return Truth(label, kept, states=dict(zip(names, rows.T, strict=True)))


def _tidy(label: str, stamps: list[int], samples: Iterable[Any]) -> tuple[Integers, Matrix]:
    """Sorted, with the last sample of each stamp, and with none that is not finite."""
    times, rows = np.array(stamps, np.int64), np.array(list(samples), float)
    good = (np.abs(rows) < 1e15).all(axis=1)
    if not good.any():
        raise RspkfError(f"{label} holds no valid sample. Choose other truth.")
    if not good.all():
        _log.warning("Leaving out %d invalid samples of %s.", (~good).sum(), label)
    kept, last = np.unique(times[good][::-1], return_index=True)
    if len(kept) < good.sum() / 2:
        raise RspkfError(f"Most samples of {label} share a stamp. Were the times rounded?")
    return kept, rows[good][::-1][last]
