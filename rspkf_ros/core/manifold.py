"""Moving a mean that holds angles and rotations.

A rotation is stored as its rotation vector. Its error is a small rotation about the fixed axes,
R = exp(error) R̂, so the covariance has three degrees of freedom and no gimbal lock.
"""

import math

import numpy as np

from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix

Triple = tuple[float, float, float]

MAX_ANGLE_VARIANCE = math.pi**2 / 3
"""That of an angle about which nothing is known."""


@compiled
def wrap(angle: float) -> float:
    """The same angle within ±π."""
    if abs(angle) <= math.pi:
        return angle
    # LLVM would work out a % on every call, and that is a slow call into the C library.
    return angle - 2 * math.pi * np.rint(angle / (2 * math.pi))


@compiled
def _cross(a: Triple, b: Triple) -> Triple:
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
    across = _cross(a, b)
    w = cos_a * cos_b - sin_a * sin_b * (a[0] * b[0] + a[1] * b[1] + a[2] * b[2])
    x = cos_b * sin_a * a[0] + cos_a * sin_b * b[0] + sin_a * sin_b * across[0]
    y = cos_b * sin_a * a[1] + cos_a * sin_b * b[1] + sin_a * sin_b * across[1]
    z = cos_b * sin_a * a[2] + cos_a * sin_b * b[2] + sin_a * sin_b * across[2]
    sine = _length((x, y, z))
    scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w)
    return scale * x, scale * y, scale * z


@compiled
def transport(rows: Matrix, first: int, n: int, step: Triple) -> None:
    """Multiply three rows by the left Jacobian of the step."""
    angle = _length(step)
    once, twice = 0.5, 1 / 6
    if angle > 1e-4:
        once, twice = (1 - math.cos(angle)) / angle**2, (angle - math.sin(angle)) / angle**3
    for j in range(n):
        turned = _cross(step, (rows[first, j], rows[first + 1, j], rows[first + 2, j]))
        again = _cross(step, turned)
        for axis in range(3):
            rows[first + axis, j] += once * turned[axis] + twice * again[axis]


@compiled
def move(f: SigmaPointFilter) -> None:
    """Move the mean by `average`, and carry the covariance to the new mean's tangent space."""
    mean, step = f.scope, f.average
    for k in range(len(f.rotations)):
        i = f.rotations[k]
        turn = (step[0, i], step[0, i + 1], step[0, i + 2])
        mean[i], mean[i + 1], mean[i + 2] = compose(turn, (mean[i], mean[i + 1], mean[i + 2]))
        step[0, i] = step[0, i + 1] = step[0, i + 2] = 0.0
        transport(f.covariance, i, f.n, turn)
        transport(f.covariance.T, i, f.n, turn)
    for i in range(f.n):
        mean[i] += step[0, i]
    for k in range(len(f.angles)):
        mean[f.angles[k]] = wrap(mean[f.angles[k]])


@compiled
def _cap(f: SigmaPointFilter, i: int) -> None:
    if f.covariance[i, i] > MAX_ANGLE_VARIANCE:
        scale = math.sqrt(MAX_ANGLE_VARIANCE / f.covariance[i, i])
        for j in range(f.n):
            f.covariance[i, j] *= scale
            f.covariance[j, i] *= scale


@compiled
def cap_angles(f: SigmaPointFilter) -> None:
    """Keep the variance of an angle from growing past knowing nothing."""
    for k in range(len(f.angles)):
        _cap(f, f.angles[k])
    for k in range(3 * len(f.rotations)):
        _cap(f, f.rotations[k // 3] + k % 3)


@compiled
def is_angular(f: SigmaPointFilter, state: int) -> bool:
    """Whether a state is an angle, or part of a rotation."""
    found = False
    for k in range(len(f.angles)):
        found |= f.angles[k] == state
    for k in range(len(f.rotations)):
        found |= 0 <= state - f.rotations[k] < 3
    return found


@compiled
def detach(f: SigmaPointFilter, state: int, variance: float) -> None:
    """Give a state this variance, and no correlations."""
    for j in range(f.n):
        f.covariance[state, j] = f.covariance[j, state] = 0.0
    f.covariance[state, state] = variance


@compiled
def widest_angle(f: SigmaPointFilter) -> float:
    """The largest variance of any angle or rotation."""
    covariance, widest = f.covariance, 0.0
    for k in range(len(f.angles)):
        widest = max(widest, covariance[f.angles[k], f.angles[k]])
    for k in range(len(f.rotations)):
        i = f.rotations[k]
        widest = max(widest, covariance[i, i] + covariance[i + 1, i + 1] + covariance[i + 2, i + 2])
    return widest
