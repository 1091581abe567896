"""What a sensor's innovations say of its noise: bias, whiteness, and slow errors."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from rspkf_ros.analysis.forecast import Residuals
from rspkf_ros.expressions.graph import reachable
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.messages.reads import Read
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source

LAGS = 20
LONGEST_HORIZON = 30.0
"""Seconds."""

_FEWEST_WINDOWS = 30
_WILD = 10.0  # Deviations past which one value counts no further.


def default_horizon(seconds: float) -> float:
    """The longest window of which a recording holds enough."""
    return min(LONGEST_HORIZON, seconds / _FEWEST_WINDOWS)


class Subjects:
    """What each element measures: a landmark by its table key, or else a place in the array.

    Errors persist within a subject, so correlation is sought there.
    """

    def __init__(self, model: Model, packed: PackedReadings) -> None:
        self._first = np.concatenate([[0], np.cumsum(packed.elements)])
        reading = np.repeat(np.arange(len(packed.elements)), packed.elements)
        element = np.arange(len(reading)) - self._first[reading]
        self._numbers = element.copy()
        for index, source in enumerate(model.sources):
            own = packed.sources[reading] == index
            start, width = packed.starts[reading[own]], len(source.element_reads)
            keys = [
                packed.values[start + slot + read.in_element * width * element[own]]
                for read, slot in _key_slots(source).items()
            ]
            if keys and own.any():
                rows = np.nan_to_num(np.column_stack(keys))
                self._numbers[own] = np.unique(rows, axis=0, return_inverse=True)[1].ravel()

    def of(self, rows: Residuals) -> Integers:
        """A small number for each row, which is unique within a source."""
        return self._numbers[self._first[rows.reading] + rows.element]


def _key_slots(source: Source) -> dict[Read, int]:
    lookups = [node for node in reachable(source.observe.outputs) if node.op == "row"]
    keys = {node.value for node in reachable(lookups) if node.op == "read"}
    order = enumerate((*source.reads, *source.element_reads), 7 * len(source.transforms))
    return {read: slot for slot, read in order if read in keys}


def normalised(rows: Residuals) -> Vector:
    """Innovations in their own deviations: white with variance 1, if the model is right."""
    scores = rows.miss / np.sqrt(rows.variance)
    limit = _WILD * max(1.0, float(np.mean(np.abs(scores))))
    return np.clip(scores, -limit, limit)


def overconfidence(scores: Vector, seconds: Vector, subjects: Integers, horizon: float) -> float:
    """How many times the filter overrates these innovations, at the time scale where it does most.

    The filter takes a sum of k of them to have variance k. For noise that is biased or slow, the
    true variance is larger by the integrated autocorrelation time.
    """
    worst, seconds = float(np.mean(scores**2)), seconds - seconds[0]
    for window in (horizon / 81, horizon / 27, horizon / 9, horizon / 3):
        cells: Integers = (seconds / window).astype(np.int64) * (subjects.max() + 1) + subjects
        if cells.max() > 8 * len(cells):
            cells = np.unique(cells, return_inverse=True)[1]
        sums = np.bincount(cells, scores)
        # Less a standard error, or the largest of several noisy figures would be too large.
        margin = 1 + (2 / max(int(np.count_nonzero(sums)), 1)) ** 0.5
        worst = max(worst, float(np.sum(sums**2)) / len(scores) / margin)
    return worst


class Whiteness(NamedTuple):
    """Autocorrelation of innovations about zero, so that a bias shows too."""

    correlations: Vector
    """At lags of 1 to `LAGS` sightings of one subject."""
    p_value: float
    """The chance of so much correlation in white noise, by Box and Pierce's test."""


def whiteness(scores: Vector, subjects: Integers) -> Whiteness:
    """Pooled over subjects. Each lag has its own variance, as noise levels change along a run."""
    order = np.argsort(subjects, kind="stable")
    scores, subjects = scores[order], subjects[order]
    correlations, statistic, freedom = np.zeros(LAGS), 0.0, 0
    for lag in range(1, min(LAGS, len(scores) - 1) + 1):
        same = subjects[lag:] == subjects[:-lag]
        early, late = scores[:-lag][same], scores[lag:][same]
        products = early * late
        if (squares := np.sum(products**2)) > 0:
            correlations[lag - 1] = products.sum() / np.sqrt(np.sum(early**2) * np.sum(late**2))
            statistic, freedom = statistic + products.sum() ** 2 / squares, freedom + 1
    return Whiteness(correlations, float(chdtrc(freedom, statistic)) if freedom else 1.0)
