"""What each sensor has reported lately, as means over half seconds."""

import math
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.fusion.inputs.reported import Quantity, Report
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Record, Vector
from rspkf_ros.parameters.limits import LARGEST_VALUE
from rspkf_ros.parameters.model_keys import QUANTITIES

BIN, BINS = 0.5, 20
"""Seconds in a bin, and the bins that are compared."""

COLUMNS = {name: i for i, name in enumerate((*QUANTITIES, "time", "surprise", "miss"))}
"""`surprise` is NIS per value; `miss` the squared distance of a position or range from the mean."""

_COUNT, _SUM, _STEPS, _FLIPS, _CLAIMED, _SUMS = range(6)
_REPORTED, _WIDTH, _RING = len(QUANTITIES), len(COLUMNS), BINS + 1


class Tally(Record):
    """One source's sums, in a ring of bins."""

    report: Report  # As the filter left it.
    mean: Vector
    x: int  # Places in `mean`, or -1.
    y: int
    sums: Matrix  # A row for each bin.
    last: Matrix  # Each column's last value, and its last step.


@compiled
def _add(t: Tally, row: Vector, column: int, value: float, claimed: float) -> None:
    if not abs(value) < LARGEST_VALUE:
        return
    step, at = value - t.last[0, column], column * _SUMS
    step = 0.0 if math.isnan(step) else step
    row[at + _COUNT] += 1
    row[at + _SUM] += value
    row[at + _STEPS] += step * step
    row[at + _FLIPS] -= step * t.last[1, column]
    row[at + _CLAIMED] += claimed
    t.last[0, column], t.last[1, column] = value, step


@compiled
def add_report(t: Tally, seconds: float, surprise: float) -> None:
    """Count the report of the message that was just filtered."""
    values, anchor, row = t.report.values, t.report.anchor, t.sums[int(seconds // BIN) % _RING]
    for column in range(_REPORTED):
        value, last = values[column], t.last[0, column]
        if column == Quantity.YAW and not math.isnan(last):  # A heading goes on past ±π.
            value = last + (value - last + math.pi) % (2 * math.pi) - math.pi
        _add(t, row, column, value, t.report.variances[column])
    _add(t, row, _REPORTED, seconds, 0.0)
    _add(t, row, _REPORTED + 1, surprise, 0.0)
    if t.x >= 0 and values[Quantity.RANGE] >= 0:
        dx, dy, dz = t.mean[t.x] - anchor[0], t.mean[t.y] - anchor[1], anchor[2]
        miss = values[Quantity.RANGE] - math.sqrt(dx * dx + dy * dy + dz * dz)
        _add(t, row, _REPORTED + 2, 2 * miss * miss, 0.0)
    elif t.x >= 0:
        dx, dy = t.mean[t.x] - values[Quantity.X], t.mean[t.y] - values[Quantity.Y]
        _add(t, row, _REPORTED + 2, dx * dx + dy * dy, 0.0)


def make_tally(report: Report, mean: Vector, x: int, y: int) -> Tally:
    """An empty one."""
    t = Tally(report=report, mean=mean, x=x, y=y)
    t.sums, t.last = np.zeros((_RING, _WIDTH * _SUMS)), np.zeros((2, _WIDTH))
    clear(t)
    return t


def clear(t: Tally, first: int = 0, count: int = _RING) -> None:
    """Empty some bins, or else forget everything."""
    for index in range(first, first + min(count, _RING)):
        t.sums[index % _RING] = 0.0
    if count >= _RING:
        t.last[0], t.last[1] = math.nan, 0.0


class Series(NamedTuple):
    """One quantity of one sensor, with an entry for each bin that has any."""

    times: Vector
    values: Any
    noise: Vector
    """The variance of each mean, as the scatter between messages shows it."""
    claimed: Vector
    """The same, by the variances that the messages came with."""
    is_noisy: bool = False
    """Whether it goes back and forth between messages, as no smooth simulation does."""

    def scaled(self, factor: float, offset: float = 0.0) -> "Series":
        """factor * (values - offset)"""
        values, square = factor * (self.values - offset), factor**2
        return self._replace(
            values=values, noise=square * self.noise, claimed=square * self.claimed
        )

    def where(self, chosen: Any) -> "Series":
        """Some of its bins."""
        times, values, noise, claimed = (column[chosen] for column in self[:4])
        return Series(times, values, noise, claimed)

    def slope(self) -> "Series":
        """Its rate of change."""
        gaps = np.maximum(np.diff(self.times), 1e-3)
        noise, claimed = ((v[1:] + v[:-1]) / gaps**2 for v in (self.noise, self.claimed))
        return Series(self.times[1:] - gaps / 2, np.diff(self.values) / gaps, noise, claimed)


class Window:
    """A source's bins before `stop`, oldest first."""

    def __init__(self, t: Tally, stop: int) -> None:
        sums = t.sums.take(range(stop - BINS, stop), axis=0, mode="wrap").reshape(BINS, _WIDTH, -1)
        self._counts = sums[:, :, _COUNT]
        self._means = sums / np.maximum(self._counts, 1)[:, :, None]
        self._series: dict[str, Series] = {}

    def __getitem__(self, quantity: str) -> Series:
        if quantity not in self._series:
            column = COLUMNS[quantity]
            heard = self._counts[:, column] > 0
            means = self._means[heard]
            _, values, steps, flips, claimed = means[:, column].T
            counts, times = self._counts[heard, column], means[:, COLUMNS["time"], _SUM]
            noisy = bool(np.count_nonzero(flips > 0.2 * steps) >= 0.5 * np.count_nonzero(steps) > 1)
            series = Series(times, values, steps / (2 * counts), claimed / counts, noisy)
            self._series[quantity] = series
        return self._series[quantity]

    def pair(self, first: str, second: str) -> Series:
        """Two quantities as one complex number. The second is zero if it is not reported."""
        a, b = self[first], self[second]
        if len(a.times) != len(b.times):
            return a._replace(values=a.values + 0j)
        return Series(a.times, a.values + 1j * b.values, a.noise + b.noise, a.claimed + b.claimed)
