"""What one filter holds: its estimate, its rule, and all the memory that a step needs."""

from collections.abc import Sequence

import numpy as np

from rspkf_ros.core.rules import Rule
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.jit.vectors import matrix, padded


class Axes(Code):
    """Along which a sensor reads a point or a vector."""

    NONE = 0
    BODY = 1
    """Or any that turn with the robot."""
    WORLD = 2


class Turning(Record):
    """The places of a point or a vector that turns with a rotation or an angle."""

    heading: int  # Of the turn about z.
    x: int
    y: int
    z: int  # -1 for a pair, which follows that turn alone.
    is_point: int
    axes: int  # The `Axes` of the present sensor.


turning_of = Turning.row_finder()


class SigmaPointFilter(Record):
    """Shapes are given without padding, for n states, m measured values and p points.

    An update works on whitened measurements, whose noise is the identity.
    """

    n: int
    own: int  # The first states, which have sigma points. For the rest, see `linear_terms`.
    p: int
    scope: Vector  # What kernels read: the mean (n), then whatever the model keeps beside it.
    covariance: Matrix  # (n, n)
    angles: Integers  # The states that lie on a circle.
    rotations: Integers  # The first state of each rotation vector.
    turning: Matrix  # A `Turning` in each row.
    sees_world: int  # Whether the present update would see the whole robot turn.
    weighting: Vector  # (own,) Square roots of W's diagonal; empty for `measured`.
    follows_centre: int  # Predict the mean by the centre point alone.
    max_angle: float  # Points further round the circle would soon pass for nearer ones.
    couplings: Integers  # Pairs: a state with process noise, and another that it moves.
    spared: Integers  # States that the update may not move: the first `spared_count` of these.
    spared_count: int
    theta: float  # Of the last update.
    repairs: int

    unit: Matrix  # (own, p) The rule's points.
    unit_weighted: Matrix  # (p, own)
    weights: Matrix  # (2, p) For the mean and the covariance of differences from the centre.
    reach: float
    axis_step: float  # The same, if the rule `is_on_axes`. Else 0.
    may_be_indefinite: int

    root: Matrix  # (n, n) Upper Cholesky factor of the covariance that the points were drawn from.
    root_pivots: Vector
    shrink: float  # Under 1 when the points were pulled in to keep angles from wrapping.
    offsets: Matrix  # (n, p) The points, less the mean.
    points_by_row: Matrix  # (p, own) For `axis_points`.
    images: Matrix  # (n or m, p) What a kernel made of them.
    spread: Matrix  # (n or m, p)
    spread_weighted: Matrix  # (p, n or m)
    average: Matrix  # (1, n or m) The mean of the images, and then the step that the mean took.

    measured: Vector  # (m,)
    angular: Integers  # (m,) Which measured values lie on a circle.
    noise: Matrix  # (m, m) R
    correlated: int  # Whether R has entries off its diagonal. If not, those are never read.
    noise_root: Matrix  # (m, m)
    noise_pivots: Vector
    innovation: Matrix  # (m, 1) Whitened.
    slope: Matrix  # (m, own) C rootᵀ, whitened, where C is the statistical linearisation of h.
    unexplained: Matrix  # (m, m) The noise, and the variance of h that the slope misses.
    innovation_root: Matrix  # (m, m)
    innovation_pivots: Vector
    gain: Matrix  # (m, n) Transposed, for the whitened innovation.
    seen: Matrix  # (n or m, n) A root of W times the posterior covariance.
    weighted: Matrix  # Square, with the eigenvalues of P W.
    tridiagonal: Matrix
    scratch: Matrix
    scratch_pivots: Vector

    process_terms: Integers  # Those that f reads.
    considered: Integers  # (n,) Whether a term only widens, and never moves (Schmidt, 1966).
    kept: Matrix  # (1, n) The share of each term that the next step keeps.
    stacked_term_slope: Matrix  # (m, n) J, beside `measured`.
    term_slope: Matrix  # (m, n) J, whitened.
    joint_slope: Matrix  # (m, own) With no terms, this is `slope`,
    joint_noise: Matrix  # (m, m) and this is `unexplained`.
    with_rest: Matrix  # (m, n) The covariance of the measurement with r.
    with_terms: Matrix


def make_filter(
    rule: Rule,
    scope: Vector,
    covariance: Matrix,
    angles: Sequence[int] = (),
    rotations: Sequence[int] = (),
    weights: Sequence[float] | None = None,
    terms: int = 0,
) -> SigmaPointFilter:
    """A filter that works in place on `scope` and on the padded `covariance`.

    `weights` is the diagonal of W, or None for `measured`.
    """
    own, p = rule.points.shape
    n = own + terms
    f = SigmaPointFilter(n=n, own=own, p=p, scope=scope, covariance=covariance, reach=rule.reach)
    f.process_terms, f.kept = np.zeros(0, np.int64), matrix(1, n) + 1
    f.considered = np.zeros(n, np.int64)
    f.max_angle, f.couplings = 2.5, np.zeros(0, np.int64)
    f.angles, f.rotations = np.array(angles, np.int64), np.array(rotations, np.int64)
    f.spared, f.turning = np.zeros(n, np.int64), np.zeros((0, Turning.SIZE))
    f.weighting = np.sqrt(np.array(() if weights is None else weights, float))
    f.unit, f.offsets, f.unit_weighted = matrix(own, p), matrix(n, p + terms), matrix(p, own)
    f.unit[:own, :p] = rule.points
    f.unit_weighted[:p, :own] = (rule.points * rule.weights).T
    if rule.is_on_axes:
        f.axis_step, f.points_by_row = rule.reach, matrix(p, own)
    # About the centre, the covariance is Σ w d dᵀ + (extra - 1) d̄ d̄ᵀ. Unlike the usual sum, it
    # has no huge negative weight when alpha is small.
    f.weights = matrix(2, p)
    f.weights[:2, 1:p] = rule.weights[1:]
    f.weights[1, 0] = rule.centre_extra - 1
    f.may_be_indefinite = (1 - rule.centre_extra) * (1 - rule.weights[0]) > 1 + 1e-12
    f.root, f.root_pivots = matrix(n, n), np.zeros(n)
    reserve(f, 1)
    return f


def reserve(f: SigmaPointFilter, values: int) -> None:
    """Make room for an update with this many measured values."""
    size = padded(max(f.n, values))
    f.images = matrix(size, f.offsets.shape[1])
    # A spare row, since `axis_points` reads whole vectors from the middle of one.
    f.spread, f.spread_weighted = matrix(size + 1, f.p)[:size], matrix(f.p, size)
    f.average, f.tridiagonal, f.innovation = matrix(1, size), matrix(4, size), matrix(size, 1)
    f.slope, f.gain, f.seen = matrix(size, f.n), matrix(size, f.n), matrix(size, size)
    f.noise, f.noise_root, f.unexplained = (matrix(size, size) for _ in range(3))
    f.innovation_root, f.weighted, f.scratch = (matrix(size, size) for _ in range(3))
    f.measured, f.noise_pivots, f.innovation_pivots, f.scratch_pivots = np.zeros((4, size))
    f.angular = np.zeros(size, np.int64)
    f.joint_slope, f.joint_noise = f.slope, f.unexplained
    if f.n > f.own:
        f.stacked_term_slope, f.term_slope, f.with_rest = (matrix(size, f.n) for _ in range(3))
        f.joint_slope, f.joint_noise = matrix(size, f.n), matrix(size, size)
        f.with_terms = matrix(size, size)
