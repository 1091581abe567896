"""M_t, the integral that makes an update's tilted measurement law a density.

With x = mean + rootᵀ a, W = BᵀB and the whitened gain L, the sensor's noise integrates out to
N(a) = det(I - θHHᵀ)^(-1/2) exp(|d|²/2), where H = BL, d = V⁻ᵀ(B rootᵀ a - H g(a)), VᵀV = I/θ - HHᵀ,
and g is h less its prediction, whitened. M_t is the mean of N over standard normal a.
A bound on the tilt is put on N, which is nearly the same.
"""

import math

import numpy as np

from rspkf_ros.adversary.density.trace import BATCH, Trace
from rspkf_ros.adversary.density.true_state import observe
from rspkf_ros.core.linalg import add_product, cholesky, copy, product, solve_lower, solve_upper
from rspkf_ros.core.rules import gauss_hermite
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.jit.vectors import LANES, at, load, matrix, put, splat, store

_STRIDE = 37  # Batches between the first points of successive updates.


class Method(Code):
    """PROBE integrates nothing: it finds how fast N grows."""

    SKIP = 0
    QUADRATURE = 1
    MONTE_CARLO = 2
    PROBE = 3


class Normaliser(Record):
    """A method, its points, and room for k = n or m rows of B."""

    method: int
    always: int  # Whether to use the method even where the closed form holds.
    points: Matrix  # n rows for each batch.
    batches: int
    weights: Vector
    least: int  # The paper's initial r,
    most: int  # its cap,
    accuracy: float  # and its τ*.
    draws: Integers  # How many integrals took each r.
    growth: float  # The largest |d|²/|a|² that was probed. From 1 on, the integral diverges.
    steepest: int  # The message at which it was.

    direct: Matrix  # (k, n) V⁻ᵀ B rootᵀ
    through: Matrix  # (k, m) V⁻ᵀ H
    linear: Matrix  # (k, n) d's slope.
    root: Matrix
    pivots: Vector
    batch: Matrix
    offsets: Matrix
    images: Matrix
    observed: Matrix
    errors: Matrix
    squares: Matrix


def make_normaliser(t: Trace, method: int, points: Matrix) -> Normaliser:
    """For these points, (n, count), which are padded with zeros to whole batches."""
    (n, count), widest = points.shape, len(t.scratch)
    batches = -(-count // BATCH)
    whole = np.pad(points, ((0, 0), (0, batches * BATCH - count)))
    z = Normaliser(method=method, batches=batches, pivots=np.zeros(widest))
    z.points = whole.reshape(n, batches, BATCH).transpose(1, 0, 2).reshape(-1, BATCH).copy()
    z.weights, z.draws = np.zeros(batches * BATCH), np.zeros(1, np.int64)
    z.direct, z.through, z.linear, z.root = (matrix(widest, widest) for _ in range(4))
    z.batch, z.offsets, z.images, z.observed, z.errors, z.squares = (
        matrix(widest, BATCH) for _ in range(6)
    )
    return z


def by_quadrature(t: Trace, nodes: int) -> Normaliser:
    """Gauss-Hermite nodes, laid over the tilted Gaussian: only the bend of h is left to them."""
    rule = gauss_hermite(t.rt.f.n, nodes)
    z = make_normaliser(t, Method.QUADRATURE, rule.points[:, 1:])
    z.weights[: len(rule.weights) - 1] = rule.weights[1:]
    return z


def by_monte_carlo(
    t: Trace, least: int, most: int, accuracy: float, rng: np.random.Generator
) -> Normaliser:
    """The paper's estimate. Its points are drawn once, so that the target is a fixed function."""
    count = BATCH * (1024 + most // BATCH)
    z = make_normaliser(t, Method.MONTE_CARLO, rng.standard_normal((t.rt.f.n, count)))
    z.least, z.most, z.accuracy, z.draws = least, most, accuracy, np.zeros(most + 1, np.int64)
    return z


def by_probing(t: Trace, reach: float) -> Normaliser:
    """Points `reach` standard deviations out: both ways along each axis, and in between."""
    n = t.rt.f.n
    rays = np.hstack([np.eye(n), np.random.default_rng(0).standard_normal((n, BATCH))])
    rays *= reach / np.linalg.norm(rays, axis=0)
    z = make_normaliser(t, Method.PROBE, np.hstack([rays, -rays]))
    z.weights[:] = 1 / reach**2
    return z


@compiled
def _factor(z: Normaliser, size: int) -> float:
    """Factor `root` in place, and return minus half the log of its determinant."""
    if cholesky(z.root, z.pivots, z.root, size) != 0:
        return math.inf
    total = 0.0
    for i in range(size):
        total += math.log(z.pivots[i])
    return total


@compiled
def _integrate_noise(t: Trace, z: Normaliser, op: int, k: int) -> float:
    """Fill `direct`, `through` and `linear`. Returns the log of N's constant factor."""
    f, first, m = t.rt.f, t.first[op], t.size[op]
    n, direct, through = f.n, z.direct, z.through
    for i in range(k):
        for j in range(n):
            put(direct, i, j, f.weighting[i] * f.root[j, i] if len(f.weighting) else f.slope[i, j])
        for j in range(m):
            entry = f.weighting[i] * f.gain[j, i] if len(f.weighting) else 0.0
            for state in range(0 if len(f.weighting) else n):
                entry += at(t.seen, first + i, state) * at(f.gain, j, state)
            put(through, i, j, entry)
    for i in range(k):
        for j in range(i, k):
            entry = 1 / f.theta if i == j else 0.0
            for row in range(m):
                entry -= at(through, i, row) * at(through, j, row)
            put(z.root, i, j, entry)
    constant = _factor(z, k) - 0.5 * k * math.log(f.theta)
    solve_lower(direct, z.root, z.pivots, k, n)
    solve_lower(through, z.root, z.pivots, k, m)
    copy(z.linear, direct, k, n)
    add_product(z.linear, through, f.slope, k, m, n, -1.0)
    return constant


@compiled
def _add_squares(z: Normaliser, k: int, row: int) -> None:
    for j in range(0, BATCH, LANES):
        squares = splat(0.0)
        for i in range(k):
            squares += load(z.errors, i, j) * load(z.errors, i, j)
        store(z.squares, row, j, squares)


@compiled
def _evaluate(t: Trace, z: Normaliser, op: int, k: int, batch: int) -> None:
    """|d|² for a batch of points, into row 0 of `squares`; for quadrature, its linear part too."""
    f = t.rt.f
    copy(z.batch, z.points[batch * f.n :], f.n, BATCH)
    if z.method == Method.QUADRATURE:
        solve_upper(z.batch, z.root, z.pivots, f.n, BATCH)
        product(z.errors, z.linear, z.batch, k, f.n, BATCH)
        _add_squares(z, k, 1)
    product(z.offsets, f.root.T, z.batch, f.n, f.n, BATCH)
    observe(t, op, z.offsets, z.images, z.observed)
    product(z.errors, z.direct, z.batch, k, f.n, BATCH)
    add_product(z.errors, z.through, z.observed, k, t.size[op], BATCH, -1.0)
    _add_squares(z, k, 0)


@compiled
def _monte_carlo(t: Trace, z: Normaliser, op: int, k: int, most: float) -> float:
    mean = scatter = 0.0
    r = 0
    while r < z.most:
        if r % BATCH == 0:
            _evaluate(t, z, op, k, (t.message[op] * _STRIDE + r // BATCH) % z.batches)
        square = at(z.squares, 0, r % BATCH)
        value = 0.0 if math.isnan(square) else math.exp(0.5 * min(square, most))
        r += 1
        change = value - mean
        mean += change / r
        scatter += change * (value - mean)
        if r >= z.least and 1.96**2 * scatter <= (z.accuracy * mean) ** 2 * r * (r - 1):
            break
    z.draws[r] += 1
    return mean


@compiled
def log_normaliser(t: Trace, z: Normaliser, op: int, is_linear: bool) -> float:
    """log M_t for the update that the filter has just made. Where h has no value, N is zero."""
    f = t.rt.f
    if z.method == Method.SKIP or f.theta == 0:
        return 0.0
    n, k = f.n, f.n if len(f.weighting) else t.size[op]
    constant = _integrate_noise(t, z, op, k)
    closed, most = is_linear and not z.always, 2 * max(t.bound - constant, 0.0)
    if z.method == Method.MONTE_CARLO and not closed:
        return constant + math.log(_monte_carlo(t, z, op, k, most))
    product(z.root, z.linear.T, z.linear, n, k, n)
    for i in range(n):
        for j in range(i, n):
            put(z.root, i, j, (1.0 if i == j else 0.0) - at(z.root, i, j))
    constant += _factor(z, n)
    if closed:
        return constant
    total = 0.0
    for batch in range(z.batches):
        _evaluate(t, z, op, k, batch)
        for j in range(BATCH):
            weight, square = z.weights[batch * BATCH + j], at(z.squares, 0, j)
            if z.method == Method.PROBE:
                if weight * square > z.growth:
                    z.growth, z.steepest = weight * square, t.message[op]
            elif weight > 0 and not math.isnan(square):
                total += weight * math.exp(0.5 * (min(square, most) - at(z.squares, 1, j)))
    return constant if z.method == Method.PROBE else constant + math.log(total)
