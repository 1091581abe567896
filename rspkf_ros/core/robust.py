"""Steps 8 and 9: find θ with γ(PW, θ) = c, then inflate P to (P⁻¹ - θW)⁻¹."""

import math

from rspkf_ros.core.invariant import spare
from rspkf_ros.core.linalg import (
    add_product,
    cholesky,
    copy,
    product,
    solve_lower,
    solve_upper,
    tridiagonalise,
)
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix
from rspkf_ros.jit.vectors import LANES, at, between, load, put, splat, store

BLIND = 1e-4
"""A sensor is nearly blind when the state explains less than this share of its noise variance."""


@compiled
def _gamma(tridiagonal: Matrix, size: int, theta: float) -> tuple[float, float]:
    """γ and its derivative, from det(I - θT) and its own two. γ is -1 past the pole."""
    det, slope, bend = 1.0, 0.0, 0.0
    det_before, slope_before, bend_before = 0.0, 0.0, 0.0
    for k in range(size):
        diagonal, square = at(tridiagonal, 0, k), at(tridiagonal, 1, k)
        own, link = 1 - theta * diagonal, theta * square
        det, slope, bend, det_before, slope_before, bend_before = (
            own * det - theta * link * det_before,
            own * slope - diagonal * det - link * (theta * slope_before + 2 * det_before),
            own * bend
            - 2 * diagonal * slope
            - link * (theta * bend_before + 4 * slope_before)
            - 2 * square * det_before,
            det,
            slope,
            bend,
        )
        if not det > 0:
            return -1.0, 0.0
    slope, bend = slope / det, bend / det
    return 0.5 * (math.log(det) - theta * slope), 0.5 * theta * (slope * slope - bend)


@compiled
def solve_theta(tridiagonal: Matrix, size: int, tolerance: float) -> float:
    """θ for a matrix as `tridiagonalise` leaves it, with a trace near one."""
    squares = cubes = 0.0
    for k in range(size):
        diagonal, square = at(tridiagonal, 0, k), at(tridiagonal, 1, k)
        squares += diagonal * diagonal + 2 * square
        cubes += diagonal**3 + 3 * square * (diagonal + at(tridiagonal, 0, max(k - 1, 0)))
    # 1/√γ is nearly a straight line in 1/θ: the series gives the start, and Newton follows it.
    root = math.sqrt(tolerance)
    theta = 1 / (0.5 * math.sqrt(squares) / root + (2 / 3) * cubes / squares)
    if tolerance < 1e-10:
        return theta
    low, high = 0.0, squares / cubes
    for _ in range(100):
        gamma, slope = _gamma(tridiagonal, size, theta)
        if 0 <= gamma < tolerance:
            low = theta
        else:
            high = theta
        better = -1.0
        if gamma > 0:
            change = 2 * gamma * (math.sqrt(gamma) / root - 1)
            better = theta * theta * slope / (theta * slope + change)
            if abs(gamma - tolerance) < 1e-6 * tolerance:
                return better
        theta = better if low < better < high else 0.5 * (low + high)
    return low


@compiled
def _weigh_measured(f: SigmaPointFilter, m: int) -> None:
    """C P Cᵀ = N - N K_y⁻¹ N, with N the unexplained variance. `seen` already holds C P."""
    copy(f.scratch, f.unexplained, m, m)
    solve_lower(f.scratch, f.innovation_root, f.innovation_pivots, m, m)
    copy(f.weighted, f.unexplained, m, m)
    add_product(f.weighted, f.scratch.T, f.scratch, m, m, m, -1.0)


@compiled
def _weigh_spared(f: SigmaPointFilter, m: int) -> None:
    """The same from C itself, since that identity needs the best gain."""
    n, slope = f.n, f.scratch
    for i in range(n):
        for j in range(m):
            put(slope, i, j, at(f.slope, j, i) if i < f.own else at(f.term_slope, j, i))
    solve_upper(slope, f.root, f.root_pivots, f.own, m)
    product(f.seen, slope.T, f.covariance, m, n, n)
    product(f.weighted, f.seen, slope, m, n, m)


@compiled
def _weigh_states(f: SigmaPointFilter) -> None:
    n, roots, covariance, seen, weighted = f.own, f.weighting, f.covariance, f.seen, f.weighted
    for i in range(n):
        put(f.tridiagonal, 0, i, roots[i])
    for j in range(0, f.n, LANES):
        columns = load(f.tridiagonal, 0, j)
        for i in range(n):
            row = splat(roots[i]) * load(covariance, i, j)
            store(seen, i, j, row)
            store(weighted, i, j, row * columns)


@compiled
def inflate(f: SigmaPointFilter, m: int, tolerance: float) -> None:
    """Turn the posterior covariance of an update with m values into the least favorable one."""
    measured = len(f.weighting) == 0
    size = m if measured else f.own
    if measured and f.spared_count:
        _weigh_spared(f, m)
    elif measured:
        _weigh_measured(f, m)
    else:
        _weigh_states(f)
    weighted, scratch, trace = f.weighted, f.scratch, 0.0
    for i in range(size):
        trace += at(weighted, i, i)
    if not trace > (1e-13 if measured else 1e-300):
        return
    for j in range(0, size, LANES):
        for i in range(size):
            store(scratch, i, j, splat(1 / trace) * load(weighted, i, j))
    tridiagonalise(scratch, size, f.tridiagonal)
    theta = solve_theta(f.tridiagonal, size, tolerance) / trace  # 8: γ(PW, θ) = c
    if measured and trace < BLIND:
        # At θ = 1 the inflation returns the covariance to what it was before the update.
        theta = min(theta, 1.0)
    # 9: P̃ = P + P Bᵀ (I/θ - B P Bᵀ)⁻¹ B P, for W = BᵀB, needs no inverse of P.
    for i in range(size):
        for j in range(0, size, LANES):
            diagonal = between(splat(1 / theta), i - j, i - j + 1)
            store(scratch, i, j, diagonal - load(weighted, i, j))
    cholesky(scratch, f.scratch_pivots, scratch, size)
    solve_lower(f.seen, scratch, f.scratch_pivots, size, f.n)
    # No later update could take back what a spared state gained here.
    spare(f, f.seen, size)
    add_product(f.covariance, f.seen.T, f.seen, f.n, size, f.n, 1.0)
    f.theta = theta
