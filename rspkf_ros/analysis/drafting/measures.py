"""What a signal shows of itself, and of another: noise, size, agreement."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rspkf_ros.analysis.scores import nearest
from rspkf_ros.jit.records import Matrix, Vector

_WINDOW = 12
_FEWEST = 20
_STRETCH = 10.0  # Seconds for which dead reckoning keeps its shape.


class Series(NamedTuple):
    """One component over time."""

    seconds: Vector
    values: Vector

    def finite(self) -> "Series":
        """Without the messages that had no value."""
        good = np.isfinite(self.values)
        return Series(self.seconds[good], self.values[good])

    def averaged(self, edges: Vector) -> Vector:
        """The median in each span, which spikes and small delays hardly move. NaN if empty."""
        seconds, values = self.finite()
        parts = np.split(values, np.searchsorted(seconds, edges))[1:-1]
        return np.array([np.median(part) if len(part) else np.nan for part in parts])


def size(values: Vector) -> float:
    """How large the larger values are."""
    finite = np.abs(values[np.isfinite(values)])
    return float(np.quantile(finite, 0.9)) if len(finite) else 0.0


def white_variance(values: Vector, quiet: bool = False) -> float:
    """The variance of white noise, from second differences, which steady motion does not enter.

    It is that of the typical stretch. With `quiet` it is of a calm one, for a signal that is
    sampled so slowly that its motion would pass for noise. Stretches of one value do not count.
    """
    squares = np.diff(values[np.isfinite(values)], 2) ** 2 / 6
    if not len(squares):
        return 0.0
    window = min(_WINDOW, len(squares))
    means = sliding_window_view(squares, window).mean(axis=1)
    if not len(means := means[means > 0]):
        return 0.0
    # For white noise, these quantiles of the means are so much of the variance.
    return float(np.quantile(means, 0.03) / 0.28 if quiet else np.median(means) / 0.88)


def is_copy(one: Series, other: Series, offset: bool = False) -> bool:
    """Whether they agree far better than their own noise allows, perhaps but for an offset."""
    (seconds, values), (times, others) = sorted(
        (one.finite(), other.finite()), key=lambda series: len(series.values)
    )
    if len(values) < _FEWEST:
        return False
    closest, best = nearest(times, seconds), math.inf  # type: ignore[arg-type]
    moving = np.diff(values) != 0
    if moving.sum() < _FEWEST:
        return False
    for lag in (-1, 0, 1):
        apart = values - others[np.clip(closest + lag, 0, len(times) - 1)]
        misses = np.diff(apart) if offset else apart[1:]
        best = min(best, float(np.median(np.abs(misses[moving]))))
    return best < 0.05 * math.sqrt(white_variance(values))


def _paired(one: Series, other: Series) -> Matrix | None:
    """Both on one coarse grid of time, as two rows."""
    start, end = max(one.seconds[0], other.seconds[0]), min(one.seconds[-1], other.seconds[-1])
    step = max(
        0.5, (end - start) / 2000, *(2 * np.median(np.diff(s.seconds)) for s in (one, other))
    )
    if not 10 * step < end - start < 1e7:
        return None
    pairs = np.array([series.averaged(np.arange(start, end, step)) for series in (one, other)])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    return pairs if pairs.shape[1] >= 10 else None


def mismatch(one: Series, other: Series) -> float:
    """Their difference as a share of the other's variation. 0 if it is within their noise."""
    if (pairs := _paired(one, other)) is None:
        return 0.0
    apart, noise = np.var(pairs[0] - pairs[1]), sum(white_variance(s.values) for s in (one, other))
    return math.sqrt(apart / max(np.var(pairs[1]), 1e-12)) if apart > noise / 2 else 0.0


def proportion(one: Series, other: Series) -> float:
    """The same as `ratio`, where zero means zero to both. NaN if that does not fit."""
    if (pairs := _paired(one, other)) is None:
        return math.nan
    (own, shared), (_, theirs) = pairs @ pairs.T
    return float(shared / theirs) if shared**2 > 0.8 * own * theirs else math.nan


def scales_along(speed: Series, turn: Series, places: Series) -> tuple[float, float]:
    """The factors on two rates with which dead reckoning best follows stretches of a track.

    `places` are complex. Each factor is NaN if the track does not show it.
    """
    (seconds, speeds), (times, track) = speed.finite(), places.finite()
    is_covered = (times > seconds[0]) & (times < seconds[-1]) if len(seconds) > 1 else times < 0
    times, track = times[is_covered], track[is_covered]
    if len(times) < _FEWEST:
        return math.nan, math.nan
    gaps, stretch = (
        np.diff(seconds, prepend=seconds[0]),
        ((times - times[0]) // _STRETCH).astype(int),
    )
    angles = np.cumsum(np.interp(seconds, *turn.finite()) * gaps)

    def sums(values: Vector) -> Vector:
        return np.bincount(stretch, values.real) + 1j * np.bincount(stretch, values.imag)

    def centred(values: Vector) -> Vector:
        return values - (sums(values) / np.maximum(np.bincount(stretch), 1))[stretch]

    def fit(factor: float) -> tuple[float, float]:
        """What is left of the track's variance, and the factor on the speed."""
        path = np.cumsum(speeds * gaps * np.exp(1j * factor * angles))
        path = centred(np.interp(times, seconds, path))
        shared, own = np.abs(sums(seen * path.conj())).sum(), np.sum(np.abs(path) ** 2) + 1e-12
        return float(spread - shared**2 / own), float(shared / own)

    seen = centred(track)
    spread = np.sum(np.abs(seen) ** 2)
    best = min(np.outer([1, -1], np.geomspace(0.01, 10, 40)).ravel(), key=fit)
    best = min(best * np.geomspace(0.8, 1.25, 45), key=fit)
    left, scale = fit(best)
    if not left < 0.2 * spread:
        return math.nan, math.nan
    return scale, best if min(fit(best / 2)[0], fit(best * 2)[0]) > 1.2 * left else math.nan


def ratio(one: Series, other: Series) -> float | None:
    """How many times the other the first reads. None if they do not move together."""
    if (pairs := _paired(one, other)) is None:
        return None
    (own, shared), (_, theirs) = np.cov(pairs)
    if not shared**2 > 0.5 * own * theirs:
        return None
    return math.copysign(math.sqrt(own / theirs), shared)
