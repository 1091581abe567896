"""Whether two accounts of one motion agree, and if not, what would make them."""

import math
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.fusion.checks.evidence import BIN, Series
from rspkf_ros.jit.records import Vector

AGREES, LAG, SCALE, OFFSET, OTHER = "agrees", "lag", "scale", "offset", "other"

SHARE = 0.2
"""Readings that differ by less than this share agree: no calibration is that exact."""

_ENOUGH = 5  # Bins.
_LAGS = np.arange(-2.0, 2.01, 0.05)
_LEAST_LAG = 0.15


class Relation(NamedTuple):
    """How a second series follows from a first: by a lag, a factor or an offset of `amount`."""

    kind: str
    amount: float
    times: Vector
    gaps: Vector
    """The second less the first, where that is beyond their noise, and else zero."""


def sample(series: Series, times: Any) -> tuple[Any, Any]:
    """Values between a series' own times, and whether it has any near enough to say."""
    own = series.times
    after = np.searchsorted(own, times).clip(1, len(own) - 1)
    near = (
        (own[after] - own[after - 1] < 2.5 * BIN)
        & (times > own[0] - 0.05)
        & (times < own[-1] + 0.05)
    )
    return np.interp(times, own, series.values), near


def relate(a: Series, b: Series, floor: float) -> Relation | None:
    """None without evidence either way. Differences under `floor` never count."""
    if min(len(a.times), len(b.times)) < _ENOUGH:
        return None
    x, near = sample(a, b.times)
    x, y, times = x[near], b.values[near], b.times[near]
    noise = b.noise[near] + np.interp(times, a.times, a.noise) + (floor / 5) ** 2
    noise += _between_bins(a, times)
    gaps, size = y - x, np.maximum(np.abs(x), np.abs(y))
    apart = (gaps**2 > 16 * noise) & (np.abs(gaps) > np.maximum(floor, SHARE * size))
    misfit, count = np.sum(gaps**2 / noise), np.count_nonzero(apart)
    shown = np.where(apart, gaps, 0.0)
    if misfit > 60 + 2 * len(x) and (lag := _lag(a, times, y, noise, misfit)):
        return Relation(LAG, lag, times, shown)
    if count < _ENOUGH:
        # Agreement counts only where the motion is large enough to have shown a difference.
        telling = size > np.maximum(2 * floor, 6 * np.sqrt(noise))
        stirred = np.count_nonzero(telling) >= 2 * _ENOUGH and count == 0
        return Relation(AGREES, 0.0, times, shown) if stirred else None
    p, q = x[apart], y[apart]
    factor, offset = float(np.median(q / (p + 1e-12))), float(np.median(q - p))
    # Judged on all bins, so that a stretch of rest tells a factor from an offset.
    by_factor, by_offset = (
        np.count_nonzero(np.abs(y - guess) > 3 * np.sqrt(spread * noise) + SHARE * np.abs(gaps))
        for guess, spread in ((factor * x, max(factor**2, 1)), (x + offset, 1))
    )
    informed = np.median(np.abs(p)) > floor / 2 and abs(factor) > 0.005
    if informed and by_factor <= min(by_offset, count / 4):
        return Relation(SCALE, factor, times, shown)
    if by_offset <= count / 4:
        return Relation(OFFSET, offset, times, shown)
    return Relation(OTHER, 0.0, times, shown)


def _between_bins(a: Series, times: Vector) -> Vector:
    """The variance of reading a lively series between its own times."""
    bends = np.interp(times, a.times[1:-1], np.abs(np.diff(a.values, 2)))
    away = np.abs(times[:, None] - a.times).min(axis=1) / BIN
    return ((bends + bends.mean()) * np.minimum(away, 1)) ** 2 / 4


def _lag(a: Series, times: Vector, y: Vector, noise: Vector, misfit: float) -> float:
    """The seconds by which `y` trails, if that explains it far better than a factor does."""
    x = np.interp(times - _LAGS[:, None], a.times, a.values)
    factors = ((x * y / noise).sum(axis=1) / ((x * x / noise).sum(axis=1) + 1e-12))[:, None]
    misfits = ((y - factors * x) ** 2 / noise).sum(axis=1)
    best, unlagged = int(misfits.argmin()), min(misfits[len(_LAGS) // 2], misfit)
    clear = unlagged - misfits[best] > 60 and misfits[best] < 0.15 * unlagged
    plain = abs(factors[best, 0] - 1) < SHARE and _LEAST_LAG - 0.01 < abs(_LAGS[best]) < _LAGS[-2]
    return float(_LAGS[best]) if clear and plain else 0.0


class Fit(NamedTuple):
    """A reckoned path, moved onto measured positions by a shift and a complex factor."""

    factor: complex
    deviation: float
    """Of the factor."""
    misfit: float
    """The mean squared distance that is left,"""
    noise: float
    """what the positions' own noise would leave,"""
    extent: float
    """and the positions' mean squared distance from their centre."""

    @property
    def is_good(self) -> bool:
        """Whether the shapes match, and are large enough to tell a size and a direction."""
        sharp = self.deviation < 0.08 * abs(self.factor)
        return sharp and self.misfit < 3 * self.noise + 0.005 * self.extent

    def beats(self, other: "Fit") -> bool:
        """Whether it matches, and the other plainly does not."""
        return (
            self.is_good and other.misfit > 4 * self.misfit + 4 * self.noise + 0.004 * self.extent
        )


def fit_path(times: Vector, velocities: Any, positions: Series, lag: float = 0.0) -> Fit:
    """`velocities` are complex, at `times` that cover the positions'."""
    steps = (velocities[1:] + velocities[:-1]) / 2 * np.diff(times)
    path = np.interp(positions.times - lag, times, np.append(0, np.cumsum(steps)))
    path, seen = path - path.mean(), positions.values - positions.values.mean()
    size = np.vdot(path, path).real + 1e-12
    factor = np.vdot(path, seen) / size
    left, count = seen - factor * path, len(seen)
    misfit, noise = np.vdot(left, left).real / (count - 2), float(positions.claimed.mean())
    deviation = math.sqrt(max(misfit, noise) / size)
    return Fit(complex(factor), deviation, misfit, noise, np.vdot(seen, seen).real / count)


def path_lag(times: Vector, velocities: Any, positions: Series, fit: Fit) -> float:
    """The seconds by which positions trail a path, if that explains them far better."""
    if fit.misfit < 3 * fit.noise + 1e-4:
        return 0.0
    inner = (positions.times > times[0] + 1.5) & (positions.times < times[-1] - 0.5)
    if np.count_nonzero(inner) < 2 * _ENOUGH - 2:
        return 0.0
    positions = positions.where(inner)
    fits = {lag: fit_path(times, velocities, positions, lag) for lag in np.arange(-5, 16) / 10}
    best = min(fits, key=lambda lag: fits[lag].misfit)
    sharp = fits[best].misfit < min(0.15 * fits[0.0].misfit, 2 * fit.noise + 1e-4 * fit.extent)
    sized = abs(abs(fits[best].factor) - 1) < SHARE / 2
    return float(best) if sharp and sized and _LEAST_LAG < abs(best) < 1.5 else 0.0
