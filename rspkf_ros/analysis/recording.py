"""One pass of a model over a bag, kept in arrays."""

import struct
from array import array
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from rspkf_ros.analysis.belief_file import BeliefFile
from rspkf_ros.analysis.predictions import predicted, scored_moments
from rspkf_ros.analysis.scores import Track
from rspkf_ros.analysis.truth import Truth
from rspkf_ros.bags.playback import play
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.inputs.frames import Pose
from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.fusion.outputs.output_layout import POSE_WITH_COVARIANCE
from rspkf_ros.fusion.statuses import STATUSES
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.jit.records import Integers, Matrix
from rspkf_ros.model.model import Model

MESSAGE = np.dtype(
    [("stamp", "i8"), ("source", "i4"), ("status", "i4"), ("nis", "f8"), ("theta", "f8")]
    + [("values", "i8")]
)
_pack = struct.Struct("=qiiddq").pack

_SPACING = 2_000_000  # Nanoseconds between kept estimates, to begin with.
_MOST_NUMBERS = 30_000_000  # In the kept beliefs, which lie on disk.
_MOST_TRACK_NUMBERS = 5_000_000  # In the beliefs that are read for scores, and again for plots.
_MOST_SCORED, _MOST_DRAWN = 30_000, 4000
_BLOCK = 4096  # Readings that are indexed at once.


@dataclass(frozen=True)
class Recording:
    """Where the bag's clock jumps, the arrays hold its longest unbroken part."""

    estimator: MonitoredEstimator
    packed: PackedReadings
    messages: np.ndarray
    """A `MESSAGE` for each estimate."""
    stamps: Integers
    beliefs: BeliefFile
    """The last of each stamp, thinned in a long run."""
    parts: int
    end: int
    """The stamp at which the bag ends. The model's topics may have fallen silent before."""

    def track(self, truth: Truth | None = None) -> Track:
        """Enough estimates to draw the run, or else those that this truth would score."""
        moments, most = self.stamps[self._first_placed() :], _MOST_DRAWN
        if truth is not None:
            # The last holds the datum.
            moments = np.union1d(scored_moments(moments, truth.stamps, self.end), moments[-1])
            most = _MOST_SCORED
        moments = _at_most(min(most, _MOST_TRACK_NUMBERS // self.beliefs.width), moments)
        rows = np.searchsorted(self.stamps, moments, "right") - 1
        kept = Runtime(self.estimator.model), self.beliefs[rows], self.stamps[rows]
        return make_track(self.estimator, moments, predicted(*kept, moments))

    def spread_rows(self, count: int) -> Integers:
        """Of `beliefs`, evenly spread in time. To read them one by one takes no memory."""
        moments = np.linspace(self.stamps[self._first_placed()], self.stamps[-1], count)
        return np.searchsorted(self.stamps, moments).clip(max=len(self.stamps) - 1)

    def _first_placed(self) -> int:
        at = self.estimator.model.space.held.get("has_datum")
        if at is None or not self.beliefs[-1][at]:
            return 0
        return bisect_left(self.beliefs, True, key=lambda belief: bool(belief[at]))

    def lever(self, truth: Truth) -> Pose | None:
        """Where the truth's own frame, such as an antenna's, sits on the base."""
        base = self.estimator.model.settings["outputs"]["odometry"]["child_frame"]
        return truth.lever(self.estimator.frames, base)


def _at_most(count: int, rows: Integers) -> Integers:
    """Evenly thinned, with the first and the last."""
    return rows if len(rows) <= count else rows[np.linspace(0, len(rows) - 1, count).astype(int)]


class _Part:
    """It holds no Python object for each message, since those take ten times the memory."""

    def __init__(self, jumps: tuple[int, int], width: int) -> None:
        self.jumps, self.messages = jumps, bytearray()
        self.stamps, self.beliefs = array("q"), BeliefFile(width)
        self.labels, self.values = array("q"), array("d")
        self._spacing = _SPACING

    def add_reading(self, reading: Reading) -> None:
        self.labels.extend((reading.stamp, reading.source, reading.elements, len(self.values)))
        self.values.extend(reading.values)

    def packed(self) -> PackedReadings:
        stamps, sources, elements, starts = np.reshape(self.labels, (-1, 4)).T
        starts, values = np.append(starts, len(self.values)), np.frombuffer(self.values)
        arrived = PackedReadings(stamps, sources, elements, starts, values)
        return gather(arrived, np.argsort(stamps, kind="stable"))

    def keep(self, estimate: Estimate) -> None:
        stamps = self.stamps
        if stamps and estimate.stamp == stamps[-1]:
            self.beliefs.replace_last(estimate.belief)
        elif not stamps or estimate.stamp - stamps[-1] >= self._spacing:
            stamps.append(estimate.stamp)
            self.beliefs.append(estimate.belief)
            if len(stamps) * len(estimate.belief) > _MOST_NUMBERS:
                del stamps[1::2], self.beliefs.places[1::2]
                self._spacing = (stamps[-1] - stamps[0]) // len(stamps)


def record(
    model: Model,
    bag: Bag,
    progress: Callable[[int], object] | None = None,
    has_tf: bool = True,
    most: int | None = None,
) -> Recording:
    """Filter the bag just as `rspkf run` does, or its first `most` messages."""
    estimator = MonitoredEstimator(model, has_tf)
    heard: list[Reading] = []
    events, width = estimator.health.events, len(estimator.estimate.belief)
    sources = {source.name: index for index, source in enumerate(model.sources)}
    statuses = {word: index for index, word in enumerate(STATUSES)}
    estimator.on_reading = heard.append
    longest = part = _Part((0, 0), width)
    for estimate in islice(play(estimator, bag, progress), most):
        if (jumps := (events.get("resets", 0), estimator.shifted)) != part.jumps:
            part = longest if jumps == longest.jumps else _Part(jumps, width)
        for reading in heard:
            part.add_reading(reading)
        heard.clear()
        stamp, source, status, nis, theta, values, _, _ = estimate
        if part.labels and estimator.begun:
            part.messages += _pack(stamp, sources[source], statuses[status], nis, theta, values)
            part.keep(estimate)
            if len(part.messages) > len(longest.messages):
                longest = part
    if not longest.messages:
        raise RspkfError(
            f"The model could use no message of {bag.path}. See why with 'rspkf check MODEL BAG'."
        )
    messages, stamps = np.frombuffer(longest.messages, MESSAGE), np.array(longest.stamps)
    parts = 1 + events["resets"] + events["clock_jumps"]
    last_arrival = max(source.arrival for source in estimator.health.sources)
    end = int(stamps[-1]) + (bag.end - last_arrival if parts == 1 else 0)
    return Recording(estimator, longest.packed(), messages, stamps, longest.beliefs, parts, end)


def make_track(estimator: MonitoredEstimator, stamps: Integers, beliefs: Matrix) -> Track:
    """Means, covariances and poses of some beliefs. Those with no finite pose are left out."""
    model, layout, poses, spreads = estimator.model, estimator.layout, None, None
    held = model.space.held
    if "has_datum" in held and (placed := beliefs[:, held["has_datum"]] != 0).any():
        # Until the first fix, the estimate is in no frame that truth could share.
        stamps, beliefs = stamps[placed], beliefs[placed]
    if model.outputs is not None:
        numbers = np.full((len(beliefs), 43), np.nan)
        for row, belief in zip(numbers, beliefs, strict=True):
            outputs = estimator.outputs_of(Estimate(0, "", "", 0.0, 0.0, 0, belief, layout))
            row[:] = np.nan if outputs is None else outputs[POSE_WITH_COVARIANCE]
        good = np.isfinite(numbers[:, 0])
        stamps, beliefs = stamps[good], beliefs[good]
        poses, spreads = numbers[good, :7], numbers[good, 7:].reshape(-1, 6, 6)
    means = beliefs[:, : len(model.states)].copy()  # A view would keep the beliefs in memory.
    covariances = beliefs[:, layout.covariance_indices()]
    datum = model.datum(beliefs[-1]) if len(beliefs) else None
    return Track(stamps, means, covariances, poses, spreads, datum)


def gather(packed: PackedReadings, order: Integers) -> PackedReadings:
    """Some of the readings, in this order."""
    sizes = np.diff(packed.starts)[order]
    starts = np.concatenate([[0], np.cumsum(sizes)])
    values, shifts = np.empty(starts[-1]), packed.starts[order] - starts[:-1]
    for first in range(0, len(order), _BLOCK):
        rows = slice(first, first + _BLOCK)
        places = np.arange(starts[first], starts[1:][rows][-1])
        values[places] = packed.values[places + np.repeat(shifts[rows], sizes[rows])]
    stamps, sources, elements = (column[order] for column in packed[:3])
    return PackedReadings(stamps, sources, elements, starts, values)
