"""Keep the published estimates that a score needs, and no others."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import numpy as np

from rspkf_ros.analysis.scores import Track
from rspkf_ros.fusion.outputs.output_encoder import COVARIANCE, ODOMETRY, STATE, TYPES
from rspkf_ros.messages.decoder import Decoder
from rspkf_ros.messages.schema import Schema, parse_path

_STAMP = ["header.stamp.sec", "header.stamp.nanosec"]
_POSE = [
    *(f"pose.pose.position.{axis}" for axis in "xyz"),
    *(f"pose.pose.orientation.{axis}" for axis in "xyzw"),
    *(f"pose.covariance[{i}]" for i in range(36)),
]


class _Stream:
    """The last message of each stamp that lies next to a true sample."""

    def __init__(self, schema: Schema, topic: str, paths: list[str], wanted: list[int]) -> None:
        self._decode = Decoder(schema, TYPES[topic], [parse_path(path) for path in paths])
        self._wanted, self._before, self._last = wanted, -1, -1
        self.kept: dict[int, Sequence[float]] = {}

    def add(self, raw: bytes) -> tuple[int, Sequence[float]]:
        (sec, nanosec, *values), _ = self._decode(raw)
        stamp = int(sec) * 10**9 + int(nanosec)
        if stamp != self._last:
            if bisect_left(self._wanted, self._before) == bisect_right(self._wanted, stamp):
                self.kept.pop(self._last, None)
            self._before, self._last = self._last, stamp
        self.kept[stamp] = values
        return stamp, values

    def rows(self, stamps: list[int]) -> np.ndarray:
        return np.array([self.kept[stamp] for stamp in stamps])


class Collector:
    """Takes the serialised outputs of a filter with `n` states."""

    def __init__(self, schema: Schema, n: int, truth_stamps: list[int]) -> None:
        paths = {
            STATE: [*_STAMP, *(f"position[{i}]" for i in range(n))],
            COVARIANCE: [f"data[{i}]" for i in range(2 + n * n)],
            ODOMETRY: [*_STAMP, *_POSE],
        }
        self._n = n
        self._streams = {t: _Stream(schema, t, paths[t], truth_stamps) for t in paths}

    def add(self, topic: str, raw: bytes) -> tuple[int, Sequence[float]]:
        """The message's stamp and numbers."""
        return self._streams[topic].add(raw)

    def track(self, poses: bool, datum: Sequence[float] | None) -> Track:
        """Of the odometry if `poses` and there is any, or else of the states."""
        states, covariances, odometry = self._streams.values()
        origin = tuple(datum) if datum else None
        if poses and odometry.kept:
            stamps = sorted(odometry.kept)
            rows, none = odometry.rows(stamps), np.empty((len(stamps), 0))
            spreads = rows[:, 7:].reshape(-1, 6, 6)
            return Track(np.array(stamps, np.int64), none, none, rows[:, :7], spreads, origin)
        stamps, n = sorted(states.kept.keys() & covariances.kept.keys()), self._n
        means, spreads = states.rows(stamps), covariances.rows(stamps).reshape(-1, n, n)
        return Track(np.array(stamps, np.int64), means.reshape(-1, n), spreads, datum=origin)
