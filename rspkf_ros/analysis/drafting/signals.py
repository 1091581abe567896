"""The numbers on each topic that a sensor kind could read."""

import sys
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from scipy.spatial.transform import Rotation

from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.messages.decoder import DecodeError, Decoder
from rspkf_ros.messages.schema import find_field, has_header, parse_path
from rspkf_ros.parameters.limits import LARGEST_VALUE
from rspkf_ros.presets.kind import Fields
from rspkf_ros.presets.sensors import KINDS

_MOST_MESSAGES = 200_000
_NEWS = ("force", "linear", "position", "geodetic", "range", "field", "pressure", "markers")
"""The first of these that a type holds says how it is drafted."""

FORMS = {
    type_: (name, fields)
    for is_usual in (False, True)  # A type that several kinds read goes to the one that it suits.
    for name, kind in KINDS.items()
    for type_, fields in kind.types.items()
    if (type_ == kind.usual_type) == is_usual and {*_NEWS, "joints", "steering"} & fields.keys()
}
"""The kind of each type that can be drafted, and the fields of each of its quantities."""


@dataclass
class Signal:
    """One topic. Quantities have a row a message, with NaN where there was no value."""

    topic: str
    type: str
    kind: str
    seconds: Vector
    """Since the bag's start: by the stamps, or by arrival if they are of no use."""
    stamped: bool
    """False if the type has stamps that do not advance."""
    frames: list[str]
    """The header's, for each message."""
    child_frame: str
    quantities: dict[str, Matrix]
    options: dict[str, str | bool] = field(default_factory=dict)
    """Of its kind, as far as the topic alone tells them."""
    labels: list[str] = field(default_factory=list)
    """The markers that it names."""
    is_asked_for: bool = False

    def __getitem__(self, name: str) -> Matrix:
        return self.quantities[name]

    @property
    def news(self) -> str:
        """The quantity that it is chiefly good for."""
        return next(name for name in _NEWS if name in self.quantities)

    @property
    def is_geodetic(self) -> bool:
        """Whether its position came as latitude and longitude."""
        return "geodetic" in self.quantities

    @property
    def is_odometry(self) -> bool:
        """Whether it has a pose beside its speeds. Its header's frame is then a world."""
        return self.news == "linear" and "position" in self.quantities

    @property
    def is_unsized(self) -> bool:
        """Whether its rates are those of wheels whose sizes are 1."""
        return any(map(KINDS[self.kind].reads, ("joints", "steering")))

    @property
    def is_in_a_frame(self) -> bool:
        """Whether it is chiefly a position, in the frame that its header names."""
        return self.news == "position" and not self.is_geodetic

    @property
    def frame(self) -> str:
        """The header's usual frame."""
        return Counter(self.frames).most_common(1)[0][0]

    @property
    def rate(self) -> float:
        """Messages a second."""
        return (len(self.seconds) - 1) / max(float(np.ptp(self.seconds)), 1e-9)

    def has(self, name: str, axes: slice | int = slice(None)) -> bool:
        """Whether the driver fills a quantity in: it is not marked absent, and is not all zero."""
        if name not in self.quantities:
            return False
        values = self[name][:, :3] if name == "orientation" else self[name]
        return bool(np.any(np.abs(values[:, axes]) > 0))

    def reports(self, name: str, axis: int) -> bool:
        """Whether nearly every message has a variance for this component."""
        variances = self.quantities.get(f"{name}_variance")
        return variances is not None and bool(np.mean(variances[:, axis] == 0) < 0.01)

    def angles(self) -> Matrix:
        """Roll, pitch and yaw, unwrapped."""
        quaternions = self["orientation"]
        good = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.5
        angles = np.full((len(good), 3), np.nan)
        if good.any():
            angles[good] = np.unwrap(Rotation.from_quat(quaternions[good]).as_euler("xyz"), axis=0)
        return angles


def _frame(raw: object) -> str:
    return raw.decode(errors="replace").lstrip("/") if isinstance(raw, bytes) else ""


def read_signal(bag: Bag, topic: str, fields: Fields | None = None) -> Signal:
    """The kind's fields, or these. Messages that cannot be decoded are skipped."""
    type_ = bag.topics[topic].type
    kind, fields = FORMS[type_][0], fields or FORMS[type_][1]
    present = {member.name for member in bag.schema[type_]}
    if "variance" not in present:  # Older distributions have none in a Range.
        fields = {name: paths for name, paths in fields.items() if paths != ["variance"]}
    stamped = has_header(bag.schema, type_)
    head = ["header.stamp.sec", "header.stamp.nanosec", "header.frame_id"] * stamped
    head += ["child_frame_id"] * ("child_frame_id" in present)
    paths = [parse_path(path) for path in (*head, *(p for own in fields.values() for p in own))]
    for path in paths:  # A bag may define a standard type in a way of its own.
        find_field(bag.schema, type_, path)
    decoder, first = Decoder(bag.schema, type_, paths, None, [], bag.ros1), len(head)
    count = min(bag.topics[topic].count, _MOST_MESSAGES)
    numbers, clocks = np.empty((count, len(paths) - first)), np.empty((count, 2), np.int64)
    frames, child = list[str](), ""
    for _, arrival, raw in islice(bag.messages([topic]), count):
        try:
            found = decoder(raw)[0]
        except DecodeError:
            continue
        seconds, nanoseconds, frame, child_frame = (*found[:first], 0, 0, 0, 0)[:4]
        numbers[len(frames)] = found[first:]
        clocks[len(frames)] = seconds * 10**9 + nanoseconds, arrival
        child = child if frames else _frame(child_frame)
        frames.append(sys.intern(_frame(frame)))
    if len(frames) < 3:
        raise RspkfError("it has too few messages that can be read.")
    stamps, arrivals = clocks[: len(frames)].T
    advance = len(np.unique(stamps)) > len(stamps) / 10 + 1
    times = stamps if advance else arrivals
    if abs(offset := np.median(times - arrivals)) > 5e9:
        times = times - int(offset)
    order = np.argsort(times, kind="stable")
    numbers = numbers[order]
    numbers[(numbers <= -LARGEST_VALUE) | (numbers >= LARGEST_VALUE)] = np.nan
    edges = np.cumsum([len(own) for own in fields.values()])
    quantities = dict(zip(fields, np.split(numbers, edges, axis=1), strict=False))
    _blank_absent(quantities)
    frames = [frames[i] for i in order]
    seconds = (times[order] - bag.start) / 1e9
    return Signal(topic, type_, kind, seconds, advance or not stamped, frames, child, quantities)


def _blank_absent(quantities: dict[str, Matrix]) -> None:
    """And turn fixes into metres, well enough to measure their noise."""
    if "geodetic" in quantities:
        quantities["position"] = quantities["geodetic"]
    for name, values in quantities.items():
        if f"{name}_variance" in quantities:
            values[quantities[f"{name}_variance"][:, 0] < 0] = np.nan
    if "geodetic" in quantities:
        place = quantities["position"]
        place[(quantities["status"][:, 0] == -1) | ~place[:, :2].any(axis=1)] = np.nan
        if len(found := place[np.isfinite(place[:, :2]).all(axis=1)]):
            place[:, :2] = ((place[:, :2] - found[0, :2] + 180) % 360 - 180) * 111_300
            place[:, 0] *= np.cos(np.radians(found[0, 1]))
