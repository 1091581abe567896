"""Small dense linear algebra on padded matrices, with no allocation and no BLAS threads."""

import math
from typing import Any

from rspkf_ros.jit.compiler import compiled, inlined
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.jit.vectors import (
    LANES,
    at,
    between,
    is_wide,
    load,
    mirror_block,
    splat,
    store,
    total,
    transpose_block,
)

_ROUNDING = 4e-16  # A pivot below this share of its diagonal is rounding error.
_INDEFINITE = -1e-9


@inlined
def _finish(out: Matrix, i: int, j: int, s0: Any, s1: Any, s2: Any, s3: Any, scale: float) -> None:
    if scale != 0.0:
        s0 = load(out, i, j) + splat(scale) * s0
        s1 = load(out, i + 1, j) + splat(scale) * s1
        s2 = load(out, i + 2, j) + splat(scale) * s2
        s3 = load(out, i + 3, j) + splat(scale) * s3
    store(out, i, j, s0)
    store(out, i + 1, j, s1)
    store(out, i + 2, j, s2)
    store(out, i + 3, j, s3)


@inlined
def _multiply(
    out: Matrix, a: Matrix, b: Matrix, rows: int, inner: int, columns: int, scale: float
) -> None:
    """Four rows at a time. It takes eight registers of sums to keep the multipliers busy, which
    is one vector for each row on most processors, and two on the widest."""
    paired = (columns + LANES - 1) // (2 * LANES) * (2 * LANES) if is_wide() else 0
    for i in range(0, rows, 4):
        for j in range(0, paired, 2 * LANES):
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
            for k in range(inner):
                left, right = load(b, k, j), load(b, k, j + LANES)
                a0, a1 = splat(at(a, i, k)), splat(at(a, i + 1, k))
                a2, a3 = splat(at(a, i + 2, k)), splat(at(a, i + 3, k))
                s0, s1, s2, s3 = s0 + a0 * left, s1 + a1 * left, s2 + a2 * left, s3 + a3 * left
                t0, t1, t2, t3 = t0 + a0 * right, t1 + a1 * right, t2 + a2 * right, t3 + a3 * right
            _finish(out, i, j, s0, s1, s2, s3, scale)
            _finish(out, i, j + LANES, t0, t1, t2, t3, scale)
        for j in range(paired, columns, LANES):
            s0 = s1 = s2 = s3 = splat(0.0)
            for k in range(inner):
                row = load(b, k, j)
                s0 += splat(at(a, i, k)) * row
                s1 += splat(at(a, i + 1, k)) * row
                s2 += splat(at(a, i + 2, k)) * row
                s3 += splat(at(a, i + 3, k)) * row
            _finish(out, i, j, s0, s1, s2, s3, scale)


@compiled
def product(out: Matrix, a: Matrix, b: Matrix, rows: int, inner: int, columns: int) -> None:
    """out = a @ b. `a` may be a transposed view."""
    _multiply(out, a, b, rows, inner, columns, 0.0)


@compiled
def add_product(
    out: Matrix, a: Matrix, b: Matrix, rows: int, inner: int, columns: int, scale: float
) -> None:
    """out += scale * a @ b, for a scale that is not zero."""
    _multiply(out, a, b, rows, inner, columns, scale)


@compiled
def copy(out: Matrix, a: Matrix, rows: int, columns: int) -> None:
    """out = a"""
    for j in range(0, columns, LANES):
        for i in range(rows):
            store(out, i, j, load(a, i, j))


@compiled
def cholesky(root: Matrix, inverse_pivots: Vector, a: Matrix, size: int) -> int:
    """The upper factor of a = rootᵀ root, from a's upper triangle. `root` may be `a`.

    A direction with no variance left gets a zero row. Returns 0 when `a` is positive definite,
    1 when it is singular, and 2 when it is indefinite or not finite.
    """
    return factor_rows(root, inverse_pivots, a, size, size)


@compiled
def factor_rows(root: Matrix, inverse_pivots: Vector, a: Matrix, rows: int, size: int) -> int:
    """The first rows of `cholesky`.

    Each row waits for the pivot before it, so the square roots are left to the end, as in LDLᵀ.
    """
    verdict = 0
    for i in range(rows):
        pivot = diagonal = at(a, i, i)
        first = i - i % LANES
        row = load(a, i, first)
        for k in range(i):
            factor = at(root, k, i) * inverse_pivots[k]
            pivot -= factor * at(root, k, i)  # Sooner than it could be taken out of the row.
            row -= splat(factor) * load(root, k, first)
        store(root, i, first, row)
        for j in range(first + LANES, size, LANES):
            row = load(a, i, j)
            for k in range(i):
                row -= splat(at(root, k, i) * inverse_pivots[k]) * load(root, k, j)
            store(root, i, j, row)
        if pivot > _ROUNDING * diagonal and pivot > 1e-300:
            inverse_pivots[i] = 1.0 / pivot
        else:
            inverse_pivots[i] = 0.0
            verdict = max(verdict, 1 if pivot >= _INDEFINITE * diagonal else 2)
    for i in range(rows):
        inverse = inverse_pivots[i] = math.sqrt(inverse_pivots[i])
        for j in range(0, size, LANES):
            store(root, i, j, between(splat(inverse) * load(root, i, j), i - j, size - j))
    return verdict


@compiled
def solve_lower(b: Matrix, root: Matrix, inverse_pivots: Vector, size: int, columns: int) -> None:
    """b = root⁻ᵀ b, for a factor from `cholesky`."""
    for i in range(size):
        for j in range(0, columns, LANES):
            row = load(b, i, j)
            for k in range(i):
                row -= splat(at(root, k, i)) * load(b, k, j)
            store(b, i, j, splat(inverse_pivots[i]) * row)


@compiled
def solve_upper(b: Matrix, root: Matrix, inverse_pivots: Vector, size: int, columns: int) -> None:
    """b = root⁻¹ b, for a factor from `cholesky`."""
    for i in range(size - 1, -1, -1):
        for j in range(0, columns, LANES):
            row = load(b, i, j)
            for k in range(size - 1, i, -1):
                row -= splat(at(root, i, k)) * load(b, k, j)
            store(b, i, j, splat(inverse_pivots[i]) * row)


@compiled
def mirror(a: Matrix, size: int) -> None:
    """Copy the upper triangle to the lower, so that `a` is symmetric to the last bit."""
    for first in range(0, size, LANES):
        for j in range(0, first, LANES):
            transpose_block(a, a, j, first, splat(1.0))
        mirror_block(a, first)


@compiled
def tridiagonalise(a: Matrix, size: int, out: Matrix) -> None:
    """Reduce the symmetric `a`, which is destroyed, by Householder reflections.

    Row 0 of `out` gets the diagonal, and row 1 the squares of the entries to its left. Rows 2
    and 3 are scratch.
    """
    out[1, 0] = 0.0
    for i in range(size - 2):
        start = i + 1
        first = start - start % LANES
        squares = splat(0.0)
        for j in range(first, size, LANES):
            part = between(load(a, i, j), start - j, size - j)
            store(out, 2, j, part)
            squares += part * part
        square = total(squares)
        out[0, i], out[1, start] = a[i, i], square
        if square < 1e-290:
            continue
        # The reflection is I - weight u uᵀ, where u is the row with `shift` added to its head.
        head = at(a, i, start)
        shift = math.copysign(math.sqrt(square), head)
        weight = 1.0 / (square + shift * head)
        bump = between(splat(shift), start - first, start - first + 1)
        store(out, 2, first, load(out, 2, first) + bump)
        products = splat(0.0)
        for j in range(first, size, LANES):
            image = splat(0.0)
            for k in range(start, size):
                image += splat(at(a, i, k)) * load(a, k, j)
            image = between(image + splat(shift) * load(a, start, j), start - j, size - j)
            store(out, 3, j, image)
            products += image * load(out, 2, j)
        half = splat(0.5 * weight * total(products))
        for j in range(first, size, LANES):
            store(out, 3, j, splat(weight) * (load(out, 3, j) - half * load(out, 2, j)))
        for j in range(first, size, LANES):
            u, w = load(out, 2, j), load(out, 3, j)
            for k in range(start, size):
                store(a, k, j, load(a, k, j) - splat(at(out, 2, k)) * w - splat(at(out, 3, k)) * u)
    if size > 1:
        out[0, size - 2] = a[size - 2, size - 2]
        out[1, size - 1] = a[size - 2, size - 1] ** 2
    out[0, size - 1] = a[size - 1, size - 1]
