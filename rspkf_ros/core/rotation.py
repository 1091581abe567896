"""Angles, and rotations as rotation vectors."""

import math

import numpy as np

from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix

Triple = tuple[float, float, float]

_SMALL = 1e-4  # Radians below which a series is exact to rounding, and the closed form is not.


@compiled
def wrap(angle: float) -> float:
    """The same angle within ±π."""
    if abs(angle) <= math.pi:
        return angle
    # LLVM would work out a % on every call, and that is a slow call into the C library.
    return angle - 2 * math.pi * np.rint(angle / (2 * math.pi))


@compiled
def cross(a: Triple, b: Triple) -> Triple:
    """a × b"""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def _length(a: Triple) -> float:
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2] + 1e-200)


@compiled
def compose(a: Triple, b: Triple) -> Triple:
    """The rotation vector of exp(a) exp(b)."""
    angle_a, angle_b = _length(a), _length(b)
    cos_a, sin_a = math.cos(angle_a / 2), math.sin(angle_a / 2) / angle_a
    cos_b, sin_b = math.cos(angle_b / 2), math.sin(angle_b / 2) / angle_b
    across = cross(a, b)
    w = cos_a * cos_b - sin_a * sin_b * (a[0] * b[0] + a[1] * b[1] + a[2] * b[2])
    x = cos_b * sin_a * a[0] + cos_a * sin_b * b[0] + sin_a * sin_b * across[0]
    y = cos_b * sin_a * a[1] + cos_a * sin_b * b[1] + sin_a * sin_b * across[1]
    z = cos_b * sin_a * a[2] + cos_a * sin_b * b[2] + sin_a * sin_b * across[2]
    sine = _length((x, y, z))
    scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w)
    return scale * x, scale * y, scale * z


@compiled
def jacobian_terms(turn: Triple, inverse: bool) -> tuple[float, float]:
    """a and b of the left Jacobian J v = v + a turn × v + b turn × (turn × v), or of J⁻¹."""
    angle = _length(turn)
    if angle <= _SMALL:
        return (-0.5, 1 / 12) if inverse else (0.5, 1 / 6)
    if inverse:
        return -0.5, (1 - 0.5 * angle / math.tan(0.5 * angle)) / angle**2
    return (1 - math.cos(angle)) / angle**2, (angle - math.sin(angle)) / angle**3


@compiled
def transport(rows: Matrix, first: int, n: int, step: Triple) -> None:
    """Multiply three rows by the left Jacobian of the step."""
    once, twice = jacobian_terms(step, False)
    for j in range(n):
        turned = cross(step, (rows[first, j], rows[first + 1, j], rows[first + 2, j]))
        again = cross(step, turned)
        for axis in range(3):
            rows[first + axis, j] += once * turned[axis] + twice * again[axis]


@compiled
def turn_rows(rows: Matrix, x: int, y: int, n: int, angle: float) -> None:
    """Turn two rows about the vertical."""
    cos, sin = math.cos(angle), math.sin(angle)
    for j in range(n):
        along, across = rows[x, j], rows[y, j]
        rows[x, j], rows[y, j] = cos * along - sin * across, sin * along + cos * across
