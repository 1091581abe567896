"""The places that fit the latest range to each anchor."""

import math

from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Record, Vector

ANCHORS = 8
EAST, NORTH, ABOVE, DISTANCE, VARIANCE, TIME, RANGE_SIZE = range(7)
"""Columns of `Ranges.latest`. A row with no variance is empty."""

MOST_PLACES = 12
MISFIT = 4
"""A row of `Ranges.places` is x, y, the variance of x, that of y, and χ²."""

_STALE = 5.0  # Seconds.
_SEEDS = 8


class Ranges(Record):
    """`latest` lies in the belief."""

    latest: Matrix
    weights: Vector
    places: Matrix


@compiled
def remember(r: Ranges, anchor: Vector, distance: float, variance: float, now: float) -> None:
    """Replace this anchor's range, or else the oldest."""
    latest, chosen, age = r.latest, 0, -1.0
    for i in range(ANCHORS):
        same = latest[i, EAST] == anchor[0] and latest[i, NORTH] == anchor[1]
        old = math.inf if same else 1e300 if latest[i, VARIANCE] == 0 else now - latest[i, TIME]
        if old > age:
            chosen, age = i, old
    for axis in range(3):
        latest[chosen, axis] = anchor[axis]
    latest[chosen, DISTANCE], latest[chosen, VARIANCE] = distance, variance
    latest[chosen, TIME] = now


@compiled
def weigh(r: Ranges, now: float, speed: float) -> int:
    """Allow for the distance driven since each range, and return how many are fresh."""
    count = 0
    for i in range(ANCHORS):
        variance, age = r.latest[i, VARIANCE], now - r.latest[i, TIME]
        fresh = variance > 0 and age < _STALE
        r.weights[i] = 1 / (variance + ((speed + 0.1) * age) ** 2) if fresh else 0.0
        count += fresh
    return count


@compiled
def _descend(r: Ranges, x: float, y: float, out: Vector) -> None:
    """Gauss-Newton from a seed. The curvature of each circle bounds a flat direction."""
    for _ in range(25):
        xx = xy = yy = along_x = along_y = misfit = bend = 0.0
        for i in range(ANCHORS):
            weight, dx, dy = r.weights[i], x - r.latest[i, EAST], y - r.latest[i, NORTH]
            length = math.sqrt(dx * dx + dy * dy + r.latest[i, ABOVE] ** 2) + 1e-9
            dx, dy, miss = dx / length, dy / length, r.latest[i, DISTANCE] - length
            xx, xy, yy = xx + weight * dx * dx, xy + weight * dx * dy, yy + weight * dy * dy
            along_x, along_y = along_x + weight * dx * miss, along_y + weight * dy * miss
            misfit += weight * miss * miss
            bend += weight * (abs(miss) + 0.25 / math.sqrt(weight + 1e-300)) / length
        xx, yy = xx + bend, yy + bend
        determinant = xx * yy - xy * xy
        out[0], out[1], out[MISFIT] = x, y, misfit
        out[2], out[3] = yy / determinant, xx / determinant
        x += (yy * along_x - xy * along_y) / determinant
        y += (xx * along_y - xy * along_x) / determinant


@compiled
def _circle(r: Ranges, step: int, steps: int) -> tuple[float, float, float]:
    """A point on the circle of the weightiest range, and that circle's radius."""
    best = 0
    for i in range(ANCHORS):
        best = i if r.weights[i] > r.weights[best] else best
    row, angle = r.latest[best], 2 * math.pi * (step + 0.3) / steps
    radius = math.sqrt(max(row[DISTANCE] ** 2 - row[ABOVE] ** 2, row[VARIANCE]))
    return row[EAST] + radius * math.cos(angle), row[NORTH] + radius * math.sin(angle), radius


@compiled
def fit(r: Ranges, count: int) -> int:
    """Fill `places` after `weigh`, and return how many: the best, a mirror image, or a ring."""
    places = r.places
    if count == 1:
        for k in range(MOST_PLACES):
            places[k, 0], places[k, 1], radius = _circle(r, k, MOST_PLACES)
            places[k, 2] = places[k, 3] = (radius * math.pi / MOST_PLACES) ** 2
            places[k, MISFIT] = 0.0
        return MOST_PLACES
    best = 2
    for k in range(2, 2 + _SEEDS):
        x, y, _ = _circle(r, k, _SEEDS)
        _descend(r, x, y, places[k])
        best = k if places[k, MISFIT] < places[best, MISFIT] else best
    excess = max(places[best, MISFIT] / max(count - 2, 1), 1.0)
    rival, limit = best, places[best, MISFIT] + 9 * excess
    for k in range(2, 2 + _SEEDS):
        apart = (places[k, 0] - places[best, 0]) ** 2 + (places[k, 1] - places[best, 1]) ** 2
        if apart > 4 * excess * (places[best, 2] + places[best, 3]) and places[k, MISFIT] < limit:
            rival, limit = k, places[k, MISFIT]
    for j in range(places.shape[1]):
        scale = 2 * excess if 2 <= j < MISFIT else 1.0  # Twice, for the correlation left out.
        places[0, j], places[1, j] = scale * places[best, j], scale * places[rival, j]
    return 1 if rival == best else 2
