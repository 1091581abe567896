"""The two passes of a sigma-point Rauch-Tung-Striebel smoother, over one block of readings.

The robust filter carries P̃ forward, so the gains back through a prediction are built on P̃. An
inflation P̃ - P that is small beside what the update took off P only discounts that measurement,
and leaves the past given the present as it was. One that gives it all back stands in for process
noise, so it must count as noise that moved the state, and is a step back of its own. The share
that counts so is the share that was given back.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.core.linalg import add_product, cholesky, copy, product, solve_lower, solve_upper
from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE, compose, move, transport, wrap
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.cycle import advance, copy_belief, plan_steps, process
from rspkf_ros.fusion.packed_readings import PackedReadings, load_reading
from rspkf_ros.fusion.runtime import ORIGIN, STAMP, STEPS, Runtime, RuntimeRecord
from rspkf_ros.health.statuses import INVALID, PREDICTION_FAILED
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.jit.vectors import matrix, padded


class Trail(NamedTuple):
    """What the forward pass leaves of each reading. The backward pass smooths `beliefs`."""

    beliefs: Matrix
    """Before the first reading, and after each."""
    predicted: Matrix
    """The mean before the update."""
    priors: Any
    crosses: Any
    """The covariance of the state before the update with that after the last reading."""
    posteriors: Any
    """P̃, less the part of the inflation that counts as noise."""
    stamps: Integers
    results: Matrix
    """Status, NIS, θ and the number of values."""
    work: Any


def numbers_per_reading(runtime: Runtime) -> int:
    """The memory that a `Trail` takes."""
    return len(runtime.belief) + 3 * padded(runtime.filter.n) ** 2


def make_trail(runtime: Runtime, readings: int) -> Trail:
    """Room for a block of so many readings."""
    n = runtime.filter.n
    side = padded(n)
    priors, crosses, posteriors, work = (
        matrix(count * side, n).reshape(count, side, side) for count in (*[readings] * 3, 3)
    )
    beliefs, predicted = np.zeros((readings + 1, len(runtime.belief))), np.zeros((readings, n))
    stamps, results = np.zeros(readings, np.int64), np.zeros((readings, 4))
    return Trail(beliefs, predicted, priors, crosses, posteriors, stamps, results, work)


@compiled
def _turn(new: Vector, old: Vector, i: int) -> Any:
    return compose((new[i], new[i + 1], new[i + 2]), (-old[i], -old[i + 1], -old[i + 2]))


@compiled
def _carry(rt: RuntimeRecord, cross: Matrix, work: Any) -> None:
    """After one step of the process, multiply `cross` by that step's statistical linearisation."""
    f, n = rt.f, rt.f.n
    slope, whitened = work[0], work[1]
    product(slope, f.spread, f.unit_weighted, n, f.p, n)
    copy(whitened, cross, n, n)
    solve_lower(whitened, f.root, f.root_pivots, n, n)
    product(cross, slope, whitened, n, n, n)
    for k in range(len(f.rotations)):
        transport(cross, f.rotations[k], n, _turn(f.scope, rt.backup, f.rotations[k]))
    for i in range(n):
        if abs(f.covariance[i, i] - MAX_ANGLE_VARIANCE) < 1e-12:
            # The filter capped this variance, which shrank the angle's error.
            free = rt.step_noise[i]
            for j in range(n):
                free += slope[i, j] ** 2
            for j in range(n):
                cross[i, j] *= math.sqrt(MAX_ANGLE_VARIANCE / max(free, MAX_ANGLE_VARIANCE))


@compiled
def _predict(rt: RuntimeRecord, stamp: int, cross: Matrix, work: Any) -> None:
    """Advance a step at a time, and follow the covariance with the state that was left."""
    copy(cross, rt.f.covariance, rt.f.n, rt.f.n)
    steps, first = plan_steps(rt, stamp)[0], rt.clock[STAMP]
    for step in range(1, steps + 1):
        until = first + int((stamp - first) * (step / steps)) if step < steps else stamp
        if rt.period > 0:
            until = rt.clock[ORIGIN] + int((rt.clock[STEPS] + 1) * rt.period * 1e9)
        if advance(rt, until):
            _carry(rt, cross, work)


@compiled
def _cut(prior: Matrix, cross: Matrix, state: int, n: int) -> None:
    """A state that was set from outside says nothing of its past."""
    for j in range(n):
        prior[state, j] = prior[j, state] = cross[state, j] = 0.0


@compiled
def _differs(a: float, b: float, scale: float) -> bool:
    return abs(a - b) > 1e-6 * scale + 1e-14 * abs(a)


@compiled
def _take_off_noise(f: SigmaPointFilter, inflated: Matrix, prior: Matrix, rows: int) -> None:
    """The inflation is `seen`ᵀ `seen`. Variances are summed as shares of the prior's."""
    given = taken = 0.0
    for i in range(f.n):
        if prior[i, i] > 0:
            for row in range(rows):
                given += f.seen[row, i] ** 2 / prior[i, i]
            taken += 1 - inflated[i, i] / prior[i, i]
    if given > 0:
        add_product(inflated, f.seen.T, f.seen, f.n, rows, f.n, -given / (given + max(taken, 0.0)))


@compiled
def forward(rt: RuntimeRecord, packed: PackedReadings, trail: Trail) -> None:
    """Filter on from the present belief."""
    f, n = rt.f, rt.f.n
    copy_belief(trail.beliefs[0], rt.belief)
    for k in range(len(packed.stamps)):
        prior, cross, posterior = trail.priors[k], trail.crosses[k], trail.posteriors[k]
        predicted = trail.predicted[k]
        before = rt.clock[STAMP]
        _predict(rt, packed.stamps[k], cross, trail.work)
        copy_belief(predicted, f.scope[:n])
        copy(prior, f.covariance, n, n)
        copy_belief(rt.belief, trail.beliefs[k])
        sensor = load_reading(rt, packed, k)
        status, events, nis, theta, values, stamp = process(
            rt, sensor, packed.stamps[k], packed.elements[k]
        )
        if events & PREDICTION_FAILED or (status >= INVALID and stamp == before):
            # The prediction was taken back.
            kept = trail.beliefs[k]
            copy_belief(predicted, kept[:n])
            for i in range(n):
                for j in range(n):
                    prior[i, j] = cross[i, j] = kept[len(f.scope) + i * prior.shape[1] + j]
        if values:
            # The points were drawn after any widening, which so counts as process noise.
            product(prior, f.root.T, f.root, n, n, n)
        for i in range(0 if values else n):
            variance = f.covariance[i, i]
            moved = _differs(f.scope[i], predicted[i], math.sqrt(variance))
            if moved or _differs(variance, prior[i, i], variance):
                _cut(prior, cross, i, n)
        copy(posterior, f.covariance, n, n)
        if theta > 0:
            _take_off_noise(f, posterior, prior, n if len(f.weighting) else values)
        copy_belief(trail.beliefs[k + 1], rt.belief)
        trail.stamps[k], result = stamp, trail.results[k]
        result[0], result[1], result[2], result[3] = status, nis, theta, values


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
    for i in range(n):
        miss[0, i] = f.scope[i] - mean[i]
    for k in range(len(f.angles)):
        miss[0, f.angles[k]] = wrap(miss[0, f.angles[k]])
    for k in range(len(f.rotations)):
        # Compare in the smoothed rotation's tangent space.
        i = f.rotations[k]
        miss[0, i], miss[0, i + 1], miss[0, i + 2] = turn = _turn(f.scope, mean, i)
        transport(prior, i, n, turn)
        transport(prior.T, i, n, turn)
        transport(cross, i, n, turn)
    for i in range(n):
        for j in range(n):
            gained[i, j] = f.covariance[i, j] - prior[i, j]
    cholesky(prior, f.scratch_pivots, prior, n)
    solve_lower(cross, prior, f.scratch_pivots, n, n)
    solve_upper(cross, prior, f.scratch_pivots, n, n)  # Now the gain, Gᵀ.
    product(f.average, miss, cross, 1, n, n)
    product(spread, gained, cross, n, n, n)
    copy(f.covariance, earlier, n, n)
    add_product(f.covariance, cross.T, spread, n, n, n, 1.0)
    copy_belief(f.scope, earlier_mean)
    move(f)


@compiled
def backward(rt: RuntimeRecord, trail: Trail, count: int, last: Vector) -> int:
    """Smooth `count` readings, given the smoothed belief after the last of them.

    Returns how many estimates had to stay as filtered, since rounding spoilt their covariance.
    """
    f, n, spoilt = rt.f, rt.f.n, 0
    side, at = f.covariance.shape[1], len(f.scope)
    filtered, mean = f.weighted, f.innovation_pivots[:n]
    copy_belief(rt.belief, trail.beliefs[count])
    for k in range(count, -1, -1):
        belief = trail.beliefs[k]
        copy_belief(mean, belief[:n])
        for i in range(n):
            for j in range(n):
                filtered[i, j] = belief[at + i * side + j]
        if k == count:
            copy_belief(rt.belief, last)
        else:
            prior, cross = trail.priors[k], trail.crosses[k]
            _step_back(f, trail.predicted[k], prior, cross, mean, filtered, trail.work)
        sound = True
        for i in range(n):
            if -1e-9 * filtered[i, i] < f.covariance[i, i] < 0:
                f.covariance[i, i] = 0.0
            sound &= abs(f.scope[i]) < 1e150 and 0 <= f.covariance[i, i] < 1e300
        if not sound:
            copy_belief(rt.belief, belief)
            spoilt += 1
        for i in range(n):
            belief[i] = f.scope[i]
            for j in range(n):
                belief[at + i * side + j] = f.covariance[min(i, j), max(i, j)]
        if k and trail.results[k - 1, 2] > 0:
            posterior = trail.posteriors[k - 1]
            copy(f.scratch, posterior, n, n)
            _step_back(f, mean, filtered, f.scratch, mean, posterior, trail.work)
    return spoilt
