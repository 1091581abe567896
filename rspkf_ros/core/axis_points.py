"""Products with the points of a rule that has two on each axis, as the unscented one does.

Its `unit` is [0, sI, -sI], so they need no sums.
"""

from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.vectors import LANES, at, between, load, splat, store, transpose_block


@compiled
def lay_out_points(f: SigmaPointFilter) -> None:
    """offsets = rootᵀ unit"""
    n, root, points, offsets = f.own, f.root, f.points_by_row, f.offsets
    for j in range(0, n, LANES):
        for k in range(n):
            row = between(load(root, k, j), 0, n - j)
            store(points, 1 + k, j, row)
            store(points, 1 + n + k, j, splat(-1.0) * row)
    for j in range(0, n, LANES):
        for k in range(0, f.p, LANES):
            transpose_block(offsets, points, k, j, splat(f.axis_step))


@compiled
def find_slope(f: SigmaPointFilter, m: int) -> None:
    """slope = spread unit_weighted"""
    n, spread, slope, weight = f.own, f.spread, f.slope, splat(at(f.unit_weighted, 1, 0))
    for j in range(0, n, LANES):
        for i in range(m):
            difference = load(spread, i, 1 + j) - load(spread, i, 1 + n + j)
            store(slope, i, j, weight * between(difference, 0, n - j))
