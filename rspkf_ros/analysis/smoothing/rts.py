"""The backward pass of a sigma-point Rauch-Tung-Striebel smoother, over one block of readings."""

import math
from typing import Any

from rspkf_ros.analysis.smoothing.forward_record import ForwardRecord, result_of
from rspkf_ros.core.algorithm import is_sound
from rspkf_ros.core.linalg import add_product, cholesky, copy, product, solve_lower, solve_upper
from rspkf_ros.core.manifold import add, carry, detach, error_to_step, move, step_to_error, subtract
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter, turning_of
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.fusion.hypotheses import headings
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.parameters.limits import PLACED_VARIANCE

_ON_AN_ARC = 0.01
"""The share of a point's variance that the heading must explain, for even odds that a miss in
that point lies along an arc. Dead reckoning has most of it so explained, and an unknown start none.
"""


@compiled
def _split_off_shift(f: SigmaPointFilter, prior: Matrix, step: Vector, shift: Vector) -> None:
    """Move the plain part of each point's step into `shift`, where no turn will swing it."""
    for i in range(f.n):
        shift[i] = 0.0
    for k in range(len(f.turning)):
        t = turning_of(f.turning, k)
        explained = prior[t.x, t.heading] ** 2 + prior[t.y, t.heading] ** 2
        even = _ON_AN_ARC * (prior[t.x, t.x] + prior[t.y, t.y]) * prior[t.heading, t.heading]
        for i in (t.x, t.y, t.z):
            if t.is_point and i >= 0:
                shift[i] = step[i] * even / (even + explained) if explained > 0 else step[i]
                step[i] -= shift[i]


@compiled
def _compare(f: SigmaPointFilter, mean: Vector, prior: Matrix, cross: Matrix, miss: Matrix) -> None:
    """Take a prediction's errors about the smoothed mean. The first row of `miss` gets that mean's
    error from the prediction, and the second a plain shift beside it."""
    n, step, variances = f.n, miss[2], miss[3]
    subtract(f, step, f.scope, mean)
    _split_off_shift(f, prior, step, miss[1])
    for i in range(n):
        miss[0, i], variances[i] = step[i], prior[i, i]
    step_to_error(f, miss[0])
    carry(f, miss.T, 1, step, False)
    carry(f, prior, n, step, False)
    carry(f, prior.T, n, step, False)
    carry(f, cross, n, step, False)
    for i in range(n):
        for j in range(0 if variances[i] else n):  # A state that was set stays cut off.
            prior[i, j] = prior[j, i] = cross[i, j] = 0.0


@compiled
def _step_back(
    f: SigmaPointFilter,
    mean: Vector,
    prior: Matrix,
    cross: Matrix,
    earlier_mean: Vector,
    earlier: Matrix,
    work: Any,
) -> None:
    """From the smoothed estimate in `f`, which was predicted as `mean` and `prior`, to the one
    before it. `prior` and `cross` are used up."""
    n, miss, gained, spread = f.n, work[0], work[1], work[2]
    _compare(f, mean, prior, cross, miss)
    for i in range(n):
        for j in range(n):
            gained[i, j] = f.covariance[i, j] - prior[i, j]
    cholesky(prior, f.scratch_pivots, prior, n)
    solve_lower(cross, prior, f.scratch_pivots, n, n)
    solve_upper(cross, prior, f.scratch_pivots, n, n)  # Now the gain, Gᵀ.
    product(f.average, miss, cross, 2, n, n)
    for i in range(f.own, n):
        f.average[0, i] *= not f.considered[i]  # As the filter, it leaves these at their prior.
    product(spread, gained, cross, n, n, n)
    copy(f.covariance, earlier, n, n)
    add_product(f.covariance, cross.T, spread, n, n, n, 1.0)
    copy_belief(f.scope, earlier_mean)
    error_to_step(f, f.average[0])
    move(f, f.average[0], False)
    if len(f.turning):
        add(f, f.scope, f.average[1])


@compiled
def _reckon_back(
    rt: RuntimeRecord, predicted: Vector, step: Matrix, earlier: Vector, work: Any
) -> None:
    """Before its first fix, the robot is where its own motion leads back to from the next place."""
    f, b, mean, variance = rt.f, rt.bank, work[0][0], work[0][1]
    for i in range(f.n):
        mean[i], variance[i] = f.scope[i], f.covariance[i, i]
    subtract(f, b.gap, f.scope, predicted)
    angle = b.gap[b.heading]
    copy_belief(rt.belief, earlier)
    if variance[b.x] > PLACED_VARIANCE:
        return
    gained = step[b.heading, b.heading] - f.covariance[b.heading, b.heading]
    detach(f, b.heading, variance[b.heading] + max(gained, 0.0))
    headings.turn(b, f, angle)
    east, north = predicted[b.x] - earlier[b.x], predicted[b.y] - earlier[b.y]
    for i in range(f.n):
        if f.covariance[i, i] > PLACED_VARIANCE and variance[i] < PLACED_VARIANCE:
            f.scope[i] = mean[i] - (predicted[i] - earlier[i])
            # The steps' errors may all lie one way, so their deviations add.
            detach(f, i, (math.sqrt(variance[i]) + math.sqrt(step[i, i])) ** 2)
    f.scope[b.x] = mean[b.x] - (math.cos(angle) * east - math.sin(angle) * north)
    f.scope[b.y] = mean[b.y] - (math.sin(angle) * east + math.cos(angle) * north)


@compiled
def backward(rt: RuntimeRecord, forward: ForwardRecord, count: int, last: Vector) -> int:
    """Smooth `count` readings, given the smoothed belief after the last of them.

    Returns how many estimates had to stay as filtered, since rounding spoilt their covariance.
    """
    f, n, spoilt = rt.f, rt.f.n, 0
    side, at = f.covariance.shape[1], len(f.scope)
    filtered, mean = f.weighted, f.innovation_pivots[:n]
    copy_belief(rt.belief, forward.beliefs[count])
    for k in range(count, -1, -1):
        belief = forward.beliefs[k]
        copy_belief(mean, belief[:n])
        for i in range(n):
            for j in range(n):
                filtered[i, j] = belief[at + i * side + j]
        if k == count:
            copy_belief(rt.belief, last)
        elif rt.bank.searches and filtered[rt.bank.x, rt.bank.x] > PLACED_VARIANCE:
            _reckon_back(rt, forward.predicted[k], forward.priors[k], belief, forward.work)
        else:
            prior, cross = forward.priors[k], forward.crosses[k]
            _step_back(f, forward.predicted[k], prior, cross, mean, filtered, forward.work)
        sound = True
        for i in range(n):
            if -1e-9 * filtered[i, i] < f.covariance[i, i] < 0:
                f.covariance[i, i] = 0.0
            sound &= is_sound(f.scope[i], f.covariance[i, i])
        if not sound:
            copy_belief(rt.belief, belief)
            spoilt += 1
        for i in range(n):
            belief[i] = f.scope[i]
            for j in range(n):
                belief[at + i * side + j] = f.covariance[min(i, j), max(i, j)]
        if k and result_of(forward.results, k - 1).is_inflated:
            posterior = forward.posteriors[k - 1]
            copy(f.scratch, posterior, n, n)
            _step_back(f, mean, filtered, f.scratch, mean, posterior, forward.work)
    return spoilt
