"""The places that fit the latest range to each anchor."""

import math

from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Record, Vector

ANCHORS = 8
MOST_PLACES = 12

_STALE = 5.0  # Seconds.
_SEEDS = 8


class Range(Record):
    """The latest to one anchor. With no variance, there is none."""

    east: float
    north: float
    above: float
    distance: float
    variance: float
    time: float


class Place(Record):
    """Where the robot may be."""

    x: float
    y: float
    x_variance: float
    y_variance: float
    misfit: float  # χ²


class Ranges(Record):
    """`latest` lies in the belief."""

    latest: Matrix  # A `Range` in each row.
    weights: Vector
    places: Matrix  # A `Place` in each row.


range_of, place_of = Range.row_finder(), Place.row_finder()


@compiled
def remember(r: Ranges, anchor: Vector, distance: float, variance: float, now: float) -> None:
    """Replace this anchor's range, or else fill an empty row, or else replace the oldest."""
    chosen, oldest = 0, math.inf
    for i in range(ANCHORS):
        kept = range_of(r.latest, i)
        if kept.east == anchor[0] and kept.north == anchor[1]:
            chosen = i
            break
        time = kept.time if kept.variance != 0 else -math.inf
        if time < oldest:
            chosen, oldest = i, time
    kept = range_of(r.latest, chosen)
    kept.east, kept.north, kept.above = anchor[0], anchor[1], anchor[2]
    kept.distance, kept.variance, kept.time = distance, variance, now


@compiled
def weigh(r: Ranges, now: float, speed: float) -> int:
    """Allow for the distance driven since each range, and return how many are fresh."""
    count = 0
    for i in range(ANCHORS):
        kept = range_of(r.latest, i)
        variance, age = kept.variance, now - kept.time
        fresh = variance > 0 and age < _STALE
        r.weights[i] = 1 / (variance + ((speed + 0.1) * age) ** 2) if fresh else 0.0
        count += fresh
    return count


@compiled
def _descend(r: Ranges, x: float, y: float, out: Place) -> None:
    """Gauss-Newton from a seed. The curvature of each circle bounds a flat direction."""
    for _ in range(25):
        xx = xy = yy = along_x = along_y = misfit = bend = 0.0
        for i in range(ANCHORS):
            kept = range_of(r.latest, i)
            weight, dx, dy = r.weights[i], x - kept.east, y - kept.north
            length = math.sqrt(dx * dx + dy * dy + kept.above**2) + 1e-9
            dx, dy, miss = dx / length, dy / length, kept.distance - length
            xx, xy, yy = xx + weight * dx * dx, xy + weight * dx * dy, yy + weight * dy * dy
            along_x, along_y = along_x + weight * dx * miss, along_y + weight * dy * miss
            misfit += weight * miss * miss
            bend += weight * (abs(miss) + 0.25 / math.sqrt(weight + 1e-300)) / length
        xx, yy = xx + bend, yy + bend
        determinant = xx * yy - xy * xy
        out.x, out.y, out.misfit = x, y, misfit
        out.x_variance, out.y_variance = yy / determinant, xx / determinant
        x += (yy * along_x - xy * along_y) / determinant
        y += (xx * along_y - xy * along_x) / determinant


@compiled
def _circle(r: Ranges, step: int, steps: int) -> tuple[float, float, float]:
    """A point on the circle of the weightiest range, and that circle's radius."""
    best = 0
    for i in range(ANCHORS):
        best = i if r.weights[i] > r.weights[best] else best
    kept, angle = range_of(r.latest, best), 2 * math.pi * (step + 0.3) / steps
    radius = math.sqrt(max(kept.distance**2 - kept.above**2, kept.variance))
    return kept.east + radius * math.cos(angle), kept.north + radius * math.sin(angle), radius


@compiled
def _widen(place: Place, fitted: Place, factor: float) -> None:
    place.x, place.y, place.misfit = fitted.x, fitted.y, fitted.misfit
    place.x_variance, place.y_variance = factor * fitted.x_variance, factor * fitted.y_variance


@compiled
def fit(r: Ranges, count: int) -> int:
    """Fill `places` after `weigh`, and return how many: the best, a mirror image, or a ring."""
    if count == 1:
        for k in range(MOST_PLACES):
            place = place_of(r.places, k)
            place.x, place.y, radius = _circle(r, k, MOST_PLACES)
            place.x_variance = place.y_variance = (radius * math.pi / MOST_PLACES) ** 2
            place.misfit = 0.0
        return MOST_PLACES
    best = place_of(r.places, 2)  # The first two rows are for the result.
    for k in range(2, 2 + _SEEDS):
        x, y, _ = _circle(r, k, _SEEDS)
        place = place_of(r.places, k)
        _descend(r, x, y, place)
        best = place if place.misfit < best.misfit else best
    excess = max(best.misfit / max(count - 2, 1), 1.0)
    rival, limit, found = best, best.misfit + 9 * excess, 1
    for k in range(2, 2 + _SEEDS):
        place = place_of(r.places, k)
        apart = (place.x - best.x) ** 2 + (place.y - best.y) ** 2
        if apart > 4 * excess * (best.x_variance + best.y_variance) and place.misfit < limit:
            rival, limit, found = place, place.misfit, 2
    # Twice, for the correlation left out.
    _widen(place_of(r.places, 0), best, 2 * excess)
    _widen(place_of(r.places, 1), rival, 2 * excess)
    return found
