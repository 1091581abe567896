"""A bank of filters that differ in heading or place, weighed by how well each foresees the data.

The belief holds the leader's mean, with a covariance that covers all the others.
"""

import math

from rspkf_ros.core import manifold
from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE, subtract
from rspkf_ros.core.rotation import wrap
from rspkf_ros.core.sigma_point_filter import Axes, SigmaPointFilter, turning_of
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Record, Vector
from rspkf_ros.parameters.limits import PLACED_VARIANCE

HEADINGS = 12
SPACING = 2 * math.pi / HEADINGS
MOST_FILTERS = 2 * HEADINGS + 1

_HOPELESS = -16.0  # A log weight, against the leader's.
_SETTLED = 0.2  # Radians of deviation with which one filter can go on alone.


class Header(Record):
    """What a belief says of its bank. All are whole numbers."""

    serial: float
    leader: float
    incumbent: float  # The filter that was challenged, counted from 1.


class Bank(Record):
    """`own` and `header` lie in the belief; `filters` and `weights` beside it."""

    own: Vector  # The part of the belief of which each filter has a copy.
    header: Header
    count_at: int  # The place of `searching` in the scope, which counts the filters.
    filters: Matrix
    weights: Vector  # Logarithms; -inf for a filter that was dropped. Then a copy of the serial.
    x: int
    y: int
    heading: int
    prior: Vector  # (n,) The initial variances.
    gap: Vector  # (n,)
    covariance_at: int


@compiled
def copy_belief(out: Vector, belief: Vector) -> None:
    """out[:] = belief"""
    for i in range(len(belief)):
        out[i] = belief[i]


@compiled
def running(b: Bank, f: SigmaPointFilter) -> int:
    """How many filters there are. A belief that was loaded without its bank has none."""
    if f.scope[b.count_at] != 0 and b.header.serial != b.weights[MOST_FILTERS]:
        f.scope[b.count_at] = 0.0
    return int(f.scope[b.count_at])


@compiled
def is_placed(b: Bank, f: SigmaPointFilter) -> bool:
    """Whether anything is known of the position."""
    return f.covariance[b.x, b.x] + f.covariance[b.y, b.y] < PLACED_VARIANCE


@compiled
def _find_swing(b: Bank, f: SigmaPointFilter) -> None:
    """`gap` gets how far the attitude and the states that turn go, per radian of its error."""
    with_heading = f.covariance[b.heading]
    for i in range(f.n):
        swings = manifold.is_in_rotation(f, i)
        for k in range(len(f.turning)):
            t = turning_of(f.turning, k)
            swings |= t.x == i or t.y == i or t.z == i
        b.gap[i] = with_heading[i] / with_heading[b.heading] if swings and with_heading[i] else 0.0
    b.gap[b.heading] = 1.0


@compiled
def turn(b: Bank, f: SigmaPointFilter, angle: float) -> None:
    """Turn the robot about the vertical, with the place and velocity that hang on its heading."""
    _find_swing(b, f)
    for i in range(f.n):
        b.gap[i] *= angle
    for k in range(len(f.turning)):
        turning_of(f.turning, k).axes = Axes.NONE
    manifold.error_to_step(f, b.gap)
    manifold.move(f, b.gap, True)


@compiled
def _narrow_heading(b: Bank, f: SigmaPointFilter, variance: float) -> None:
    """Take the heading's error out of all that it swings, and put a new one in its place."""
    _find_swing(b, f)
    covariance, swing, shared = f.covariance, b.gap, f.average[0]
    copy_belief(shared, covariance[b.heading, : f.n])
    both = shared[b.heading] + variance
    for i in range(f.n):
        for j in range(f.n):
            covariance[i, j] += swing[i] * (both * swing[j] - shared[j]) - shared[i] * swing[j]


@compiled
def add(b: Bank, f: SigmaPointFilter, count: int, weight: float) -> int:
    """Make the present belief the next filter, and return the new count."""
    copy_belief(b.filters[count], b.own)
    b.weights[count] = weight
    return count + 1


@compiled
def add_headings(b: Bank, f: SigmaPointFilter, count: int, weight: float, spread: float) -> int:
    """Add filters all round the circle, weighed by a variance about the present heading."""
    _narrow_heading(b, f, (SPACING / 2) ** 2)
    first, known = count, spread < 0.9 * MAX_ANGLE_VARIANCE
    for k in range(HEADINGS):
        angle = wrap(k * SPACING)
        turn(b, f, angle)
        count = add(b, f, count, weight - (0.5 * angle**2 / spread if known else 0.0))
        copy_belief(b.own, b.filters[first])
    return count


@compiled
def _move_among_neighbours(b: Bank, f: SigmaPointFilter, count: int, top: float) -> None:
    """Average the leader with its neighbours, so that its heading is not tied to their grid."""
    total = 0.0
    for i in range(f.n):
        f.average[0, i] = 0.0
    room = 9 * (f.covariance[b.x, b.x] + f.covariance[b.y, b.y])
    for k in range(count):
        if not b.weights[k] - top > _HOPELESS:
            continue
        subtract(f, b.gap, b.filters[k], f.scope)
        if abs(b.gap[b.heading]) < 2.5 * SPACING and b.gap[b.x] ** 2 + b.gap[b.y] ** 2 < room:
            weight = math.exp(b.weights[k] - top)
            total += weight
            for i in range(f.n):
                f.average[0, i] += weight / total * (b.gap[i] - f.average[0, i])
    manifold.add(f, f.scope, f.average[0])


@compiled
def publish(b: Bank, f: SigmaPointFilter, count: int) -> bool:
    """Drop hopeless filters, put the rest in the belief, and end the search if they agree.

    Returns whether the incumbent has just lost to a different heading.
    """
    weights, covariance, gap, width = b.weights, f.covariance, b.gap, f.covariance.shape[1]
    leader = int(b.header.leader)
    for k in range(count):
        # Without a margin, rounding would pass the lead among filters that fit alike.
        leader = k if weights[k] > weights[leader] + 1e-6 else leader
    top, total, agreed, turned = weights[leader], 0.0, True, False
    copy_belief(b.own, b.filters[leader])
    if is_placed(b, f):
        _move_among_neighbours(b, f, count, top)
    room = 9 * (covariance[b.x, b.x] + covariance[b.y, b.y])
    for k in range(count):
        weights[k] -= top
        if weights[k] == -math.inf:
            continue
        other = b.filters[k]
        subtract(f, gap, other, f.scope)
        if not weights[k] > _HOPELESS:
            turned |= k + 1 == b.header.incumbent and abs(gap[b.heading]) > _SETTLED
            weights[k] = -math.inf
            continue
        agreed &= abs(gap[b.heading]) < 2 * _SETTLED and gap[b.x] ** 2 + gap[b.y] ** 2 <= room
        weight = math.exp(weights[k])
        total += weight
        share = weight / total
        for i in range(f.n):
            for j in range(f.n):
                entry = other[b.covariance_at + i * width + j] + gap[i] * gap[j]
                covariance[i, j] += share * (entry - covariance[i, j])
    settled = agreed and covariance[b.heading, b.heading] < _SETTLED**2
    f.scope[b.count_at] = 0 if settled else count
    b.header.leader = leader
    return turned


@compiled
def seal(b: Bank) -> None:
    """Mark the belief and the bank as belonging together, after a change to the bank."""
    b.header.serial = b.weights[MOST_FILTERS] = b.header.serial + 1
