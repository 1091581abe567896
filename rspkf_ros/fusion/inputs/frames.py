"""The tf tree: static mounts, and the recent past of moving frames."""

import bisect
import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

from rspkf_ros.errors import RspkfError
from rspkf_ros.messages.decoder import Decoder, follow
from rspkf_ros.messages.schema import HEADER_STAMP, Schema, parse_path
from rspkf_ros.parameters.limits import LARGEST_VALUE

Pose = tuple[float, ...]
"""x y z qx qy qz qw of a child frame in its parent."""

IDENTITY: Pose = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
TF_TYPE = "tf2_msgs/msg/TFMessage"

_FIELDS = (
    *("header.stamp.sec", "header.stamp.nanosec", "header.frame_id", "child_frame_id"),
    *(f"transform.translation.{axis}" for axis in "xyz"),
    *(f"transform.rotation.{axis}" for axis in "xyzw"),
)
_MOST_FRAMES = 10_000
_KEPT_SAMPLES = 400
_TIMED, _MISSED = 10, 3  # Transforms that give the usual interval, and intervals without one.
_LATEST = 300_000_000  # Nanoseconds by which any transform may lag, as tf's listeners allow.


def compose(a: Sequence[float], b: Sequence[float]) -> Pose:
    """The pose `b`, given in the frame `a`, in the parent of `a`."""
    x, y, z, w = a[3:]
    tx, ty, tz = 2 * (y * b[2] - z * b[1]), 2 * (z * b[0] - x * b[2]), 2 * (x * b[1] - y * b[0])
    return (
        a[0] + b[0] + w * tx + y * tz - z * ty,
        a[1] + b[1] + w * ty + z * tx - x * tz,
        a[2] + b[2] + w * tz + x * ty - y * tx,
        w * b[3] + x * b[6] + y * b[5] - z * b[4],
        w * b[4] + y * b[6] + z * b[3] - x * b[5],
        w * b[5] + z * b[6] + x * b[4] - y * b[3],
        w * b[6] - x * b[3] - y * b[4] - z * b[5],
    )


def invert(a: Sequence[float]) -> Pose:
    """The parent's pose in the child."""
    return compose((0, 0, 0, -a[3], -a[4], -a[5], a[6]), (-a[0], -a[1], -a[2], 0, 0, 0, 1))


def normalised(pose: Sequence[float]) -> Pose | None:
    """With a unit quaternion, or None if this is no pose."""
    length = math.hypot(*pose[3:])
    if not (0.5 < length < 1.5 and all(abs(value) < LARGEST_VALUE for value in pose[:3])):
        return None
    return (*map(float, pose[:3]), *(value / length for value in pose[3:]))


def _at(samples: list[tuple[int, Pose]], stamp: int) -> Pose:
    after = bisect.bisect_left(samples, stamp, key=itemgetter(0))
    if after in (0, len(samples)):
        return samples[min(after, len(samples) - 1)][1]
    (early, a), (late, b) = samples[after - 1 : after + 1]
    if sum(p * q for p, q in zip(a[3:], b[3:], strict=True)) < 0:
        b = (*b[:3], *(-value for value in b[3:]))
    share = (stamp - early) / (late - early)
    return normalised([p + share * (q - p) for p, q in zip(a, b, strict=True)]) or a


def links_in(schema: Schema) -> Callable[[bytes], list[tuple[str, str]]]:
    """A function that gives the parent and the child of each transform in a serialised message."""
    decoder = Decoder(schema, TF_TYPE, [], ("transforms",), list(map(parse_path, _FIELDS[2:4])))

    def links(raw: bytes) -> list[tuple[str, str]]:
        names = [name.decode(errors="replace").lstrip("/") for name in decoder(raw)[0]]
        return list(zip(names[::2], names[1::2], strict=True))

    return links


class Frames:
    """Each frame has one parent. A leading slash, as ROS 1 wrote, is ignored."""

    def __init__(self, world: str = "") -> None:
        self.world = world
        """The filter's own frame."""
        self.version = 0
        """Counts changes to the static transforms, and to `world`."""
        self._static: dict[str, tuple[str, Pose]] = {}
        self._moving: dict[str, tuple[str, list[tuple[int, Pose]]]] = {}
        self._decoder: Decoder | None = None

    def add(self, parent: str, child: str, pose: Sequence[float], stamp: int | None = None) -> bool:
        """Add a transform, which is static if it has no stamp. False if it is unusable."""
        parent, child, clean = parent.lstrip("/"), child.lstrip("/"), normalised(pose)
        known = child in self._static or child in self._moving
        full = len(self._static) + len(self._moving) >= _MOST_FRAMES and not known
        if clean is None or parent == child or full:
            return False
        if stamp is None:
            self.version += self._static.get(child) != (parent, clean) or child in self._moving
            self._static[child] = parent, clean
            return True
        before, samples = self._moving.get(child, (parent, []))
        if before != parent or (samples and stamp < samples[0][0]):
            samples = []
        bisect.insort(samples, (stamp, clean))
        self._moving[child] = parent, samples[-_KEPT_SAMPLES:]
        return True

    def bind(self, schema: Schema, ros1: bool = False) -> None:
        """Learn the layout of a TFMessage, for `add_message`."""
        paths = [parse_path(field) for field in _FIELDS]
        self._decoder = Decoder(schema, TF_TYPE, [], ("transforms",), paths, ros1)

    def add_message(self, raw: bytes, static: bool) -> None:
        """Add all the usable transforms of a serialised TFMessage."""
        assert self._decoder is not None, "call bind first"
        values, _ = self._decoder(raw)
        for first in range(0, len(values), len(_FIELDS)):
            sec, nanosec, parent, child, *pose = values[first : first + len(_FIELDS)]
            names = (parent.decode(errors="replace"), child.decode(errors="replace"))
            self.add(*names, pose, None if static else sec * 10**9 + nanosec)

    def add_object(self, message: Any, static: bool) -> None:
        """The same for one from rclpy or rosbags, or nested dicts."""
        try:
            for link in follow(message, ("transforms",)):
                parent, child, *pose = (follow(link, parse_path(path)) for path in _FIELDS[2:])
                stamp = [] if static else [follow(link, path) for path in HEADER_STAMP]
                self.add(parent, child, pose, stamp[0] * 10**9 + stamp[1] if stamp else None)
        except (AttributeError, LookupError, TypeError) as error:
            raise RspkfError(f"That is no {TF_TYPE}: {error!r}. Give all its fields.") from None

    def is_stale(self, frame: str, stamp: int) -> bool:
        """Whether what moves a frame has missed several of its turns before this stamp."""
        samples = self._moving.get(self.static_root(frame, ""), ("", []))[1][-_TIMED:]
        if not samples:
            return False
        usual = (samples[-1][0] - samples[0][0]) / max(len(samples) - 1, 1)
        return stamp - samples[-1][0] > max(_MISSED * usual, _LATEST)

    def _ancestors(self, frame: str, stamp: int | None) -> dict[str, Pose]:
        """The frame's pose in itself and in each frame above it."""
        frame, pose, poses = frame.lstrip("/"), IDENTITY, {}
        while frame not in poses:
            poses[frame] = pose
            if frame in self._static:
                frame, link = self._static[frame]
            elif stamp is not None and frame in self._moving:
                frame, link = self._moving[frame][0], _at(self._moving[frame][1], stamp)
            else:
                break
            pose = compose(link, pose)
        return poses

    def look_up(self, parent: str, child: str, stamp: int | None = None) -> Pose | None:
        """The child's pose in the parent. Without a stamp, only static links are followed."""
        above_parent = self._ancestors(parent, stamp)
        for common, pose in self._ancestors(child, stamp).items():
            if common in above_parent:
                return compose(invert(above_parent[common]), pose)
        return None

    def static_root(self, frame: str, below: str) -> str:
        """The highest frame that is fixed to this one, short of `below`."""
        names = list(self._ancestors(frame, None))
        return names[max(names.index(below) - 1, 0)] if below in names else names[-1]
