"""Turn one filter to another heading."""

import math

from rspkf_ros.core import manifold
from rspkf_ros.core.sigma_point_filter import Axes, SigmaPointFilter, turning_of
from rspkf_ros.fusion.hypotheses.bank_records import Bank, copy_belief
from rspkf_ros.jit.compiler import compiled

HEADINGS = 12
SPACING = 2 * math.pi / HEADINGS
SETTLED, LOST = 0.2, 0.35
"""Radians of deviation with which one filter can go on alone, and with which it cannot."""
MAX_ANGLE = 0.3
"""For sigma points in a search. Further out, they would read a heading into mere curvature."""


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
def narrow(b: Bank, f: SigmaPointFilter, variance: float) -> None:
    """Take the heading's error out of all that it swings, and put a new one in its place."""
    _find_swing(b, f)
    covariance, swing, shared = f.covariance, b.gap, f.average[0]
    copy_belief(shared, covariance[b.heading, : f.n])
    both = shared[b.heading] + variance
    for i in range(f.n):
        for j in range(f.n):
            covariance[i, j] += swing[i] * (both * swing[j] - shared[j]) - shared[i] * swing[j]
