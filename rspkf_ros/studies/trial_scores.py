"""Errors of trials, summed up so that a heavy tail shows."""

from typing import NamedTuple

import numpy as np

from rspkf_ros.studies.batch import Array

DIVERGED = 100.0
"""A trial whose mean squared error is above this has lost the track."""

RESAMPLES = 1000


class Score(NamedTuple):
    """Over trials, of each trial's mean squared error. Intervals are 95%, by the bootstrap."""

    trials: int
    mean: float
    """Diverged trials count in it. Only failed ones, which have no number, do not."""
    mean_interval: tuple[float, float]
    median: float
    """A failed trial counts as infinite."""
    median_interval: tuple[float, float]
    worst: float
    """Of the trials in the mean. Divided by their number, it is what that one trial adds."""
    diverged: int
    """Failed trials included."""
    failed: int


def squared_errors(states: Array, means: Array) -> Array:
    """Of shape (trials, steps), and infinite where the filter or the plant failed."""
    with np.errstate(over="ignore", invalid="ignore"):
        errors = ((states - means) ** 2).sum(axis=2)
    return np.where(errors < 1e300, errors, np.inf)


def mean_with_interval(values: Array) -> tuple[float, tuple[float, float]]:
    """Of the finite values."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return np.inf, (np.inf, np.inf)
    return float(finite.mean()), _interval(_resampled(finite).mean(axis=1))


def score(errors: Array) -> Score:
    """From one mean squared error for each trial."""
    return Score(
        len(errors),
        *mean_with_interval(errors),
        float(np.median(errors)),
        _interval(np.median(_resampled(errors), axis=1)),
        float(max(errors[np.isfinite(errors)], default=np.inf)),
        int((errors > DIVERGED).sum()),
        int(np.isinf(errors).sum()),
    )


def _resampled(values: Array) -> Array:
    return np.random.default_rng(0).choice(values, (RESAMPLES, len(values)))


def _interval(statistics: Array) -> tuple[float, float]:
    low, high = np.quantile(statistics, (0.025, 0.975), method="nearest")
    return float(low), float(high)
