"""Whether a run can be trusted, in a sentence."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rspkf_ros.analysis.evaluation.assessment import Assessment
from rspkf_ros.analysis.scores import Track
from rspkf_ros.analysis.tables import figure
from rspkf_ros.health.levels import ERROR, OK, WARN
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.parameters.column_names import ANGLES, AXES

WORDS: dict[int, str] = {OK: "sound", WARN: "doubtful", ERROR: "failed"}

_FAR_OUT = 25.0  # A NEES, so five deviations.
_LOST_SHARE = 0.05


class Remark(NamedTuple):
    """One thing to know about a run."""

    level: int
    text: str
    stamp: int | None = None
    """When it began, if it has a time."""


class Verdict(NamedTuple):
    """`remarks` has the gravest first."""

    level: int
    summary: str
    remarks: list[Remark]
    word: str


def dated(remark: Remark, own: Assessment) -> str:
    """The text, with its time if it has one."""
    if remark.stamp is None:
        return remark.text
    return f"{remark.text} (From {max(remark.stamp - own.recording.stamps[0], 0) / 1e9:,.0f} s.)"


def extent(places: Matrix) -> float:
    """The size of a track, which a brief flight does not change."""
    return float(np.linalg.norm(np.ptp(np.quantile(places, [0.05, 0.95], axis=0), axis=0)))


def position_deviation(track: Track) -> Vector:
    """The root of the position's total variance, at each stamp."""
    return np.sqrt(np.maximum(np.trace(track.pose_covariances[:, :3, :3], axis1=1, axis2=2), 0))


def divergence(own: Assessment) -> Iterator[Remark]:
    """Of the position: an error far outside its band, or a band that runs away."""
    track, errors = own.track, own.errors.get("position")
    if track.poses is None or not len(track.stamps):
        return
    size = extent(track.poses[:, :3] if errors is None else errors.truth)
    deviation = position_deviation(track)
    # Against the least so far, or a wide prior would count.
    wild = (deviation > 10 * size) & (deviation > 100 * np.minimum.accumulate(deviation))
    wild &= deviation > 100 * np.quantile(deviation, 0.1)
    if wild.any():
        text = (
            f"The filter diverged: the position's deviation ran away to {figure(deviation.max())} "
            f"m, on a track {figure(size)} m across."
        )
        yield Remark(ERROR, text, int(track.stamps[wild.argmax()]))
    if errors is not None and size > 20 * np.quantile(deviation, 0.1):
        lengths = np.linalg.norm(errors.errors, axis=1)
        lost = (lengths > size / 10) & (errors.nees_series > _FAR_OUT)
        if lost.mean() > _LOST_SHARE:
            text = (
                f"The filter diverged from the truth: for {lost.mean():.0%} of the run it is far "
                f"outside its own band, by up to {figure(lengths[lost].max())} m."
            )
            yield Remark(ERROR, text, int(errors.stamps[lost.argmax()]))


def judge(own: Assessment, remarks: Sequence[Remark]) -> Verdict:
    """The level is that of the gravest remark."""
    ordered = sorted(remarks, key=lambda remark: -remark.level)
    level = ordered[0].level if ordered else OK
    summaries: dict[int, str] = {
        OK: "Nothing speaks against this estimate.",
        WARN: "Use this estimate with care.",
        ERROR: "Do not use this estimate.",
    }
    word, summary = WORDS[level], summaries[level]
    if not own.errors:
        word = "unverified" if level == OK else word
        summary += (
            " With no truth, its error and the honesty of its covariance were not checked: an "
            "error that the sensors share, or that persists, need not show. See --truth."
        )
    for name, errors in list(own.errors.items())[:1]:
        unit = {"position": " m", "orientation": " rad"}.get(name, "")
        summary += (
            f" The {name} RMSE is {figure(errors.rmse)}{unit}, and NEES {figure(errors.nees)}."
        )
    if unchecked := _unchecked(own):
        summary += f" Not checked, for want of truth: {', '.join(unchecked)}."
    return Verdict(level, summary, ordered, word)


def _unchecked(own: Assessment) -> list[str]:
    """What the model estimates, and the truth leaves out."""
    names: Sequence[str] = own.recording.estimator.model.states if own.errors else ()
    if own.errors and "state" not in own.errors:
        spreads = own.track.pose_covariances
        names = [name for i, name in enumerate((*AXES, *ANGLES)) if spreads[:, i, i].any()]
    return [name for name in names if not any(name in e.names for e in own.errors.values())]
