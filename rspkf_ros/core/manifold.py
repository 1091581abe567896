"""Moving a mean that holds angles, rotations, and states that turn with them.

A rotation is stored as its rotation vector. Its error is a small rotation about the fixed axes,
R = exp(error) R̂, so the covariance has three degrees of freedom and no gimbal lock.
"""

import math

from rspkf_ros.core.invariant import add_coning, bend, shear, turn_along
from rspkf_ros.core.rotation import compose, transport, turn_rows, wrap
from rspkf_ros.core.sigma_point_filter import Axes, SigmaPointFilter, turning_of
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Vector

MAX_ANGLE_VARIANCE = math.pi**2 / 3
"""That of an angle about which nothing is known."""


@compiled
def add(f: SigmaPointFilter, states: Vector, step: Vector) -> None:
    """Compose the rotations, wrap the angles, and sum the rest."""
    for i in range(f.n):
        states[i] += 0.0 if is_in_rotation(f, i) else step[i]
    for k in range(len(f.rotations)):
        i = f.rotations[k]
        turn = step[i], step[i + 1], step[i + 2]
        before = states[i], states[i + 1], states[i + 2]
        states[i], states[i + 1], states[i + 2] = compose(turn, before)
    for k in range(len(f.angles)):
        states[f.angles[k]] = wrap(states[f.angles[k]])


@compiled
def subtract(f: SigmaPointFilter, step: Vector, states: Vector, base: Vector) -> None:
    """The `step` that `add` would take from `base` to `states`."""
    for i in range(f.n):
        step[i] = states[i] - base[i]
    for k in range(len(f.angles)):
        step[f.angles[k]] = wrap(step[f.angles[k]])
    for k in range(len(f.rotations)):
        i = f.rotations[k]
        back = (-base[i], -base[i + 1], -base[i + 2])
        step[i], step[i + 1], step[i + 2] = compose((states[i], states[i + 1], states[i + 2]), back)


@compiled
def error_to_step(f: SigmaPointFilter, error: Vector) -> None:
    """In place."""
    for k in range(len(f.turning)):
        bend(turning_of(f.turning, k), error, False)


@compiled
def step_to_error(f: SigmaPointFilter, step: Vector) -> None:
    """In place."""
    for k in range(len(f.turning)):
        bend(turning_of(f.turning, k), step, True)


@compiled
def carry(f: SigmaPointFilter, rows: Matrix, columns: int, step: Vector, world: bool) -> None:
    """Take the error in each column along, when the mean moves by a step.

    Where states turn, an error that turns the whole robot stays just that, so that no sensor
    aboard comes to see it. But a step that was told along the `world`'s axes ties nothing to the
    heading: what that sensor read keeps its errors, and the others turn as the robot does.
    """
    for k in range(len(f.rotations)):
        i = f.rotations[k]
        if world:
            turn_rows(rows, i, i + 1, columns, step[i + 2])
        elif len(f.turning) == 0:
            transport(rows, i, columns, (step[i], step[i + 1], step[i + 2]))
    for k in range(len(f.turning)):
        t = turning_of(f.turning, k)
        if not world or t.axes == Axes.BODY or (t.is_point and t.axes == Axes.NONE):
            shear(t, rows, columns, step)
        elif t.axes == Axes.NONE:
            turn_rows(rows, t.x, t.y, columns, step[t.heading])
    for k in range(len(f.rotations) if len(f.turning) else 0):
        add_coning(f, rows, columns, f.rotations[k], step, world)


@compiled
def move(f: SigmaPointFilter, step: Vector, world: bool) -> None:
    """Add a step to the mean, and carry the covariance along."""
    add(f, f.scope, step)
    carry(f, f.covariance, f.n, step, world)
    carry(f, f.covariance.T, f.n, step, world)


@compiled
def scale_angle(f: SigmaPointFilter, rows: Matrix, state: int, scale: float) -> None:
    """Scale an angle's error in each of n columns, with its part in the vectors that it turns."""
    for j in range(f.n):
        turn_along(f, rows[:, j], state, (scale - 1) * rows[state, j], False)
        rows[state, j] *= scale


@compiled
def _cap(f: SigmaPointFilter, i: int) -> None:
    if f.covariance[i, i] > MAX_ANGLE_VARIANCE:
        scale = math.sqrt(MAX_ANGLE_VARIANCE / f.covariance[i, i])
        scale_angle(f, f.covariance, i, scale)
        scale_angle(f, f.covariance.T, i, scale)


@compiled
def cap_angles(f: SigmaPointFilter) -> None:
    """Keep the variance of an angle from growing past knowing nothing."""
    for k in range(len(f.angles)):
        _cap(f, f.angles[k])
    for k in range(3 * len(f.rotations)):
        _cap(f, f.rotations[k // 3] + k % 3)


@compiled
def is_in_rotation(f: SigmaPointFilter, state: int) -> bool:
    """Whether a state is one of a rotation's three."""
    found = False
    for k in range(len(f.rotations)):
        found |= 0 <= state - f.rotations[k] < 3
    return found


@compiled
def is_angular(f: SigmaPointFilter, state: int) -> bool:
    """Whether a state is an angle, or part of a rotation."""
    found = is_in_rotation(f, state)
    for k in range(len(f.angles)):
        found |= f.angles[k] == state
    return found


@compiled
def detach(f: SigmaPointFilter, state: int, variance: float) -> None:
    """Give a state this variance, and no correlations."""
    for j in range(f.n):
        f.covariance[state, j] = f.covariance[j, state] = 0.0
    f.covariance[state, state] = variance


@compiled
def replace_states(f: SigmaPointFilter, means: Vector, variances: Vector) -> None:
    """Give all states these means, and each whose variance is not -1 that variance alone.

    A vector that is left as it is follows a new heading, as far as it was tied to the old one.
    """
    covariance, change, tied = f.covariance, f.average[0], f.average[1]
    subtract(f, change, means, f.scope)
    for k in range(len(f.turning)):
        t = turning_of(f.turning, k)
        spread = covariance[t.heading, t.heading]
        is_left = variances[t.x] == variances[t.y] == -1 and change[t.x] == change[t.y] == 0
        follows = is_left and not t.is_point and variances[t.heading] != -1 and spread > 0
        tied[t.x] = -covariance[t.y, t.heading] / spread if follows else 0.0
        tied[t.y] = covariance[t.x, t.heading] / spread if follows else 0.0
        if t.z >= 0:
            tied[t.z] = 0.0
        shear(t, covariance, f.n, tied)  # By minus the tied part, which leaves errors of its own.
        shear(t, covariance.T, f.n, tied)
    for i in range(f.n):
        f.scope[i] = means[i]
        if variances[i] != -1:
            detach(f, i, variances[i])
    for k in range(len(f.turning)):
        t = turning_of(f.turning, k)
        x, y, angle = -tied[t.x], -tied[t.y], change[t.heading]
        tied[t.x] = math.cos(angle) * x - math.sin(angle) * y
        tied[t.y] = math.sin(angle) * x + math.cos(angle) * y
        f.scope[t.x] += tied[t.x] - x
        f.scope[t.y] += tied[t.y] - y
        shear(t, covariance, f.n, tied)
        shear(t, covariance.T, f.n, tied)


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
