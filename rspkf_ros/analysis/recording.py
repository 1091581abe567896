"""One pass of a model over a bag, kept in arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rspkf_ros.analysis.scores import Track
from rspkf_ros.analysis.truth import Truth
from rspkf_ros.bags.playback import play
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.inputs.frames import Pose
from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, pack_readings
from rspkf_ros.fusion.outputs.output_layout import POSE_WITH_COVARIANCE
from rspkf_ros.fusion.statuses import STATUSES
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.jit.records import Integers, Matrix
from rspkf_ros.model.model import Model

MESSAGE = np.dtype(
    [("stamp", "i8"), ("source", "i4"), ("status", "i4"), ("nis", "f8"), ("theta", "f8")]
    + [("values", "i8")]
)

_SPACING = 2_000_000  # Nanoseconds between kept estimates, to begin with.
_MOST_NUMBERS = 30_000_000


@dataclass(frozen=True)
class Recording:
    """Where the bag's clock jumps, the arrays hold its longest unbroken part."""

    estimator: MonitoredEstimator
    packed: PackedReadings
    messages: np.ndarray
    """A `MESSAGE` for each estimate."""
    stamps: Integers
    beliefs: Matrix
    """The last of each stamp, thinned to fit in memory."""
    parts: int

    def track(self) -> Track:
        """The kept estimates, ready to score."""
        return make_track(self.estimator, self.stamps, self.beliefs)

    def lever(self, truth: Truth) -> Pose | None:
        """Where the truth's own frame, such as an antenna's, sits on the base."""
        base = self.estimator.model.settings["outputs"]["odometry"]["child_frame"]
        return self.estimator.frames.look_up(base, truth.body_frame) if truth.body_frame else None


class _Part:
    def __init__(self) -> None:
        self.readings: list[Reading] = []
        self.messages: list[tuple[int, int, int, float, float, int]] = []
        self.kept: list[Estimate] = []
        self._spacing = _SPACING

    def keep(self, estimate: Estimate) -> None:
        kept = self.kept
        if kept and estimate.stamp == kept[-1].stamp:
            kept[-1] = estimate
        elif not kept or estimate.stamp - kept[-1].stamp >= self._spacing:
            kept.append(estimate)
            if len(kept) * len(estimate.belief) > _MOST_NUMBERS:
                del kept[1::2]
                self._spacing = (kept[-1].stamp - kept[0].stamp) // len(kept)


def record(
    model: Model, bag: Bag, progress: Callable[[int], object] | None = None, has_tf: bool = True
) -> Recording:
    """Filter the bag just as `rspkf run` does."""
    estimator, parts = MonitoredEstimator(model, has_tf), {}
    heard: list[Reading] = []
    events = estimator.health.events
    sources = {source.name: index for index, source in enumerate(model.sources)}
    statuses = {word: index for index, word in enumerate(STATUSES)}
    estimator.on_reading = heard.append
    for estimate in play(estimator, bag, progress):
        jumps = events.get("resets", 0), estimator.shifted
        if jumps not in parts:
            parts[jumps] = _Part()
        part = parts[jumps]
        part.readings += heard
        heard.clear()
        stamp, source, status, nis, theta, values, _, _ = estimate
        if part.readings and estimator.begun:
            part.messages.append((stamp, sources[source], statuses[status], nis, theta, values))
            part.keep(estimate)
    longest = max(parts.values(), key=lambda part: len(part.messages), default=_Part())
    if not longest.messages:
        raise RspkfError(
            f"The model could use no message of {bag.path}. See why with 'rspkf check MODEL BAG'."
        )
    return Recording(
        estimator,
        pack_readings(longest.readings),
        np.array(longest.messages, MESSAGE),
        np.array([estimate.stamp for estimate in longest.kept], np.int64),
        np.array([estimate.belief for estimate in longest.kept]),
        1 + events["resets"] + events["clock_jumps"],
    )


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
    means, covariances = beliefs[:, : len(model.states)], beliefs[:, layout.covariance_indices()]
    datum = model.datum(beliefs[-1]) if len(beliefs) else None
    return Track(stamps, means, covariances, poses, spreads, datum)


def gather(packed: PackedReadings, order: Integers) -> PackedReadings:
    """Some of the readings, in this order."""
    sizes = np.diff(packed.starts)[order]
    starts = np.concatenate([[0], np.cumsum(sizes)])
    places = np.repeat(packed.starts[order] - starts[:-1], sizes) + np.arange(starts[-1])
    stamps, sources, elements = (column[order] for column in packed[:3])
    return PackedReadings(stamps, sources, elements, starts, packed.values[places])
