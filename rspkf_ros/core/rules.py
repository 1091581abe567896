"""Sigma-point rules: where the points lie for a standard normal, and what they weigh."""

import math
from typing import NamedTuple

import numpy as np

from rspkf_ros.errors import RspkfError
from rspkf_ros.jit.records import Matrix, Vector

MAX_POINTS = 100_000


class Rule(NamedTuple):
    """Points for N(0, I). The first is always the centre, if need be with no weight."""

    points: Matrix
    """(states, points)"""
    weights: Vector
    """For the mean. They sum to one."""
    centre_extra: float
    """What the centre weighs in the covariance beyond its weight in the mean."""
    reach: float
    """How many standard deviations out the points that matter lie."""
    is_on_axes: bool = False
    """Whether the points are the centre, then `reach` along each axis, then against each."""


def unscented(states: int, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> Rule:
    """The scaled unscented transform."""
    spread = alpha**2 * (states + kappa)
    if not spread > 0:
        raise RspkfError(f"The unscented rule needs alpha > 0 and kappa > -{states}.")
    axes = math.sqrt(spread) * np.eye(states)
    weights = np.full(2 * states + 1, 0.5 / spread)
    weights[0] = 1 - states / spread
    points = np.hstack([np.zeros((states, 1)), axes, -axes])
    return Rule(points, weights, 1 - alpha**2 + beta, math.sqrt(spread), is_on_axes=True)


def cubature(states: int) -> Rule:
    """The third-degree spherical cubature rule."""
    return unscented(states, alpha=1.0, beta=0.0, kappa=0.0)


def gauss_hermite(states: int, order: int) -> Rule:
    """The product rule with `order` nodes in each dimension."""
    if order < 2:
        raise RspkfError("A Gauss-Hermite rule needs an order of 2 or more to see any variance.")
    count = order**states
    if count > MAX_POINTS:
        shown = f"{count:,}" if count < 10**18 else f"{order}^{states}"
        raise RspkfError(
            f"Gauss-Hermite of order {order} on {states} states needs {shown} points, over the "
            f"limit of {MAX_POINTS:,}. Lower the order, or use 'cubature'."
        )
    # Golub and Welsch's method: NumPy's own overflows at high orders.
    nodes, vectors = np.linalg.eigh(np.diag(np.sqrt(np.arange(1.0, order)), -1))
    grid = np.indices((order,) * states).reshape(states, count)
    points = np.hstack([np.zeros((states, 1)), nodes[grid]])
    weights = np.append(0.0, (vectors[0] ** 2)[grid].prod(axis=0))
    return Rule(points, weights, 0.0, math.sqrt(3))
