"""States without sigma points: error terms, which enter f and h nearly linearly.

They follow the `own` states. With P_xx = UᵀU, the top rows of `root` are [U B], where B = U⁻ᵀ P_xb,
and its other rows are the covariance's own. An error is then (Uᵀu, Bᵀu + r), for a standard normal
u and a rest r that is independent of it. Sigma points follow u. A kernel's slope J in the few terms
that it reads comes from one more column for each. Where f and h are linear, this is Algorithm 1 on
all the states, at a cost that grows with the square of the terms and not with their cube.
"""

from typing import Any

from rspkf_ros.core.linalg import add_product, copy, product, solve_lower
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.jit.vectors import LANES, at, between, load, put, splat, store

NUDGE = 1e-6
"""In a term's own unit. It is far below any prior, and above the rounding of a place on Earth."""


@compiled
def _add_row(out: Matrix, row: int, factor: float, rows: Matrix, other: int, columns: int) -> None:
    for j in range(0, columns, LANES):
        store(out, row, j, load(out, row, j) + splat(factor) * load(rows, other, j))


@compiled
def _set_term_row(f: SigmaPointFilter, row: int, j: int, values: Any) -> None:
    """Write the lanes from column j on that belong to terms."""
    left = between(load(f.covariance, row, j), 0, f.own - j)
    store(f.covariance, row, j, left + between(values, f.own - j, LANES))


@compiled
def _mirror_cross(f: SigmaPointFilter) -> None:
    """P_xb = P_bxᵀ"""
    covariance = f.covariance
    for i in range(f.own):
        for j in range(f.own, f.n):
            put(covariance, i, j, at(covariance, j, i))


@compiled
def complete_root(f: SigmaPointFilter) -> None:
    """After the points are drawn. They leave the terms at their mean."""
    for i in range(f.own, f.n):
        for j in range(0, f.n, LANES):
            store(f.root, i, j, load(f.covariance, i, j))
    for i in range(f.own, f.own + -f.own % 4):  # A product writes whole fours of rows.
        for j in range(0, f.p, LANES):
            store(f.offsets, i, j, splat(0.0))


@compiled
def call_at_points(
    f: SigmaPointFilter, kernel: int, reads: Vector, images: Matrix, terms: Integers
) -> None:
    """Run a kernel at the sigma points, and then at the mean with each of these terms nudged."""
    for k in range(len(terms)):
        put(f.offsets, terms[k], f.p + k, NUDGE)
    call(kernel, f.scope, reads, f.offsets, images, f.offsets.shape[1])
    for k in range(len(terms)):
        put(f.offsets, terms[k], f.p + k, 0.0)


@compiled
def slope_in_term(f: SigmaPointFilter, images: Matrix, row: int, k: int) -> float:
    """After `call_at_points`: J, of one output in the k-th of its terms."""
    change = at(images, row, f.p + k) - at(images, row, 0)
    # So large a change is a leap, as where an angle wraps, and no slope.
    return change * (1 / NUDGE) if abs(change) < 1 else 0.0


@compiled
def add_terms(f: SigmaPointFilter, out: Matrix, first: int, rows: int, terms: Integers) -> None:
    """After `scatter` of some rows of `images` into `out`, add what these terms contribute.

    The terms' rows of `with_terms` get their covariance with those outputs.
    """
    cross, slopes = f.with_terms, f.seen
    product(slopes, f.unit, f.spread_weighted, f.own, f.p, rows)
    product(cross, f.root.T, slopes, f.n, f.own, rows)
    for k in range(len(terms)):
        for i in range(rows):
            put(slopes, k, i, slope_in_term(f, f.images, first + i, k))
        for i in range(rows):
            _add_row(out, i, at(cross, terms[k], i), slopes, k, rows)
    for k in range(len(terms)):
        for i in range(f.own, f.n):
            _add_row(cross, i, at(f.root, terms[k], i), slopes, k, rows)
    for k in range(len(terms)):
        for i in range(rows):
            _add_row(out, i, at(slopes, k, i), cross, terms[k], rows)


@compiled
def predict_terms(f: SigmaPointFilter) -> None:
    """After the own states' scatter. Each term only fades, to the share in `kept`."""
    add_terms(f, f.covariance, 0, f.own, f.process_terms)
    for i in range(f.own, f.n):
        kept = at(f.kept, 0, i)
        for j in range(0, f.own, LANES):
            store(f.covariance, i, j, splat(kept) * load(f.with_terms, i, j))
        for j in range(f.own - f.own % LANES, f.n, LANES):
            _set_term_row(f, i, j, splat(kept) * load(f.kept, 0, j) * load(f.root, i, j))
        step = (kept - 1) * f.scope[i]
        put(f.images, i, 0, step)
        put(f.average, 0, i, step)
    _mirror_cross(f)


@compiled
def innovate_terms(f: SigmaPointFilter, first: int, m: int) -> None:
    """Split J δb into a part that follows u, for `joint_slope`, and J r, for `joint_noise`."""
    own, n, sight, lifted, with_rest = f.own, f.n, f.term_slope, f.joint_slope, f.with_rest
    for i in range(m):
        scale = 1.0 if f.correlated else f.noise_pivots[i]
        for j in range(0, n, LANES):
            store(sight, i, j, splat(scale) * load(f.stacked_term_slope, first + i, j))
            store(lifted, i, j, splat(0.0))
            store(with_rest, i, j, splat(0.0))
    if f.correlated:
        solve_lower(sight, f.noise_root, f.noise_pivots, m, n)
    for i in range(m):
        for term in range(own, n):
            slope = at(sight, i, term)
            if slope != 0:
                _add_row(with_rest, i, slope, f.root, term, n)
                for j in range(own):
                    put(lifted, i, j, at(lifted, i, j) + slope * at(f.root, j, term))
    add_product(with_rest, lifted, f.root, m, own, n, -1.0)
    copy(f.joint_noise, f.unexplained, m, m)
    for i in range(m):
        _add_row(lifted, i, 1.0, f.slope, i, own)
        for term in range(own, n):
            slope = at(sight, i, term)
            if slope != 0:
                for j in range(m):
                    f.joint_noise[i, j] += slope * at(with_rest, j, term)


@compiled
def add_rest_to_gain(f: SigmaPointFilter, gain: Matrix, m: int) -> None:
    """Complete K_xyᵀ, and keep it in `with_terms`."""
    for i in range(m):
        _add_row(gain, i, 1.0, f.with_rest, i, f.n)
    copy(f.with_terms, gain, m, f.n)


@compiled
def correct_terms(f: SigmaPointFilter, m: int) -> None:
    """After Joseph's form gave the own states' columns. No term is wide enough to need it."""
    add_product(f.covariance, f.with_rest.T, f.gain, f.n, m, f.own, -1.0)
    for i in range(f.own, f.n):
        # L K_xyᵀ is symmetric, but for the rows of L that were cleared.
        left, right = (f.with_terms, f.gain) if f.considered[i] else (f.gain, f.with_terms)
        for j in range(f.own - f.own % LANES, f.n, LANES):
            row = load(f.root, i, j)
            for k in range(m):
                row -= splat(at(left, k, i)) * load(right, k, j)
            _set_term_row(f, i, j, row)
    _mirror_cross(f)
    product(f.seen, f.unexplained, f.gain, m, m, f.n)


@compiled
def tie(f: SigmaPointFilter, state: int, factor: float, term: int) -> None:
    """Add a multiple of a term's error to a state's."""
    covariance = f.covariance
    _add_row(covariance, state, factor, covariance, term, f.n)
    put(covariance, state, state, at(covariance, state, state) + factor * covariance[state, term])
    for i in range(f.n):
        put(covariance, i, state, at(covariance, state, i))


@compiled
def resize(f: SigmaPointFilter, term: int, factor: float) -> None:
    """Multiply a term's variance, with the part of each state's that it explains."""
    variance, row = at(f.covariance, term, term), f.with_terms
    if variance > 0:
        for j in range(0, f.n, LANES):
            store(row, 0, j, load(f.covariance, term, j))
        for i in range(f.n):
            _add_row(f.covariance, i, (factor - 1) / variance * at(row, 0, i), row, 0, f.n)
