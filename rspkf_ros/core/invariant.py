"""States that turn with a rotation: the right-invariant error of Barrau and Bonnabel (2017).

An error (φ, d) stands for R = exp(φ) R̂ and v = v̂ + J(φ) d, with J the left Jacobian. That is their
v = exp(φ) v̂ + J(φ) ρ, written in d = ρ + φ × v̂. So the covariance keeps the coordinates of a plain
sum, and no origin costs it digits. Keeping ρ when the mean moves by a step is then a `shear`.
"""

import math

from rspkf_ros.core.rotation import Triple, cross, jacobian_terms
from rspkf_ros.core.sigma_point_filter import Axes, SigmaPointFilter, Turning, turning_of
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Vector


@compiled
def _turn_in(t: Turning, error: Vector) -> Triple:
    if t.z < 0:
        return 0.0, 0.0, error[t.heading]
    return error[t.heading - 2], error[t.heading - 1], error[t.heading]


@compiled
def _part_in(t: Turning, states: Vector) -> Triple:
    return states[t.x], states[t.y], states[t.z] if t.z >= 0 else 0.0


@compiled
def _add_to(t: Turning, states: Vector, factor: float, more: Triple) -> None:
    states[t.x] += factor * more[0]
    states[t.y] += factor * more[1]
    if t.z >= 0:
        states[t.z] += factor * more[2]


@compiled
def _swings(t: Turning, world: bool) -> bool:
    """Whether it goes along when the robot is turned where it stands."""
    return not (t.is_point or (world and t.axes == Axes.WORLD))


@compiled
def _add_bend(t: Turning, error: Vector, turn: Triple, part: Triple, inverse: bool) -> None:
    once, twice = jacobian_terms(turn, inverse)
    turned = cross(turn, part)
    _add_to(t, error, once, turned)
    _add_to(t, error, twice, cross(turn, turned))


@compiled
def bend(t: Turning, error: Vector, inverse: bool) -> None:
    """Replace d by J(φ) d, which is what adds to the mean. Or the `inverse`."""
    _add_bend(t, error, _turn_in(t, error), _part_in(t, error), inverse)


@compiled
def bend_correction(f: SigmaPointFilter, error: Vector) -> None:
    """Turn the error that an update has found into a step.

    A sensor of the world's axes finds plain sums, also in states that it does not read. Of those,
    only the part that the heading's error explains lies along an arc.
    """
    for k in range(len(f.turning)):
        t = turning_of(f.turning, k)
        if not f.sees_world or t.axes == Axes.BODY:
            bend(t, error, False)
        elif t.axes == Axes.NONE:
            with_x = with_y = variance = 0.0
            for row in range(t.heading + 1):
                entry = f.root[row, t.heading]
                with_x += entry * f.root[row, t.x]
                with_y += entry * f.root[row, t.y]
                variance += entry * entry
            share = error[t.heading] / variance if variance > 0 else 0.0
            explained = share * with_x, share * with_y, 0.0
            _add_bend(t, error, (0.0, 0.0, error[t.heading]), explained, False)


@compiled
def shear(t: Turning, rows: Matrix, n: int, step: Vector) -> None:
    """Add φ × step to d, for the error in each of n columns."""
    moved = _part_in(t, step)
    if moved[0] == moved[1] == moved[2] == 0:
        return
    if t.z < 0:
        for j in range(n):
            rows[t.x, j] -= moved[1] * rows[t.heading, j]
            rows[t.y, j] += moved[0] * rows[t.heading, j]
        return
    x, y, z, about = t.x, t.y, t.z, t.heading - 2
    for j in range(n):
        more = cross((rows[about, j], rows[about + 1, j], rows[about + 2, j]), moved)
        rows[x, j] += more[0]
        rows[y, j] += more[1]
        rows[z, j] += more[2]


@compiled
def add_coning(
    f: SigmaPointFilter, rows: Matrix, n: int, first: int, step: Vector, world: bool
) -> None:
    """Two tilts in a row leave a turn, so a step in tilt adds ½ step × φ to the heading's error.

    That is the part of the step's Jacobian that lets no heading pass for a tilt.
    """
    of_x, of_y = -0.5 * step[first + 1], 0.5 * step[first]
    for j in range(n):
        rows[first + 2, j] += of_x * rows[first, j] + of_y * rows[first + 1, j]
    for k in range(len(f.turning)):
        t = turning_of(f.turning, k)
        x, y = t.x, t.y
        for j in range(n if t.heading == first + 2 and _swings(t, world) else 0):
            turn = of_x * rows[first, j] + of_y * rows[first + 1, j]
            rows[x, j] -= turn * f.scope[y]
            rows[y, j] += turn * f.scope[x]


@compiled
def cover_arc(t: Turning, covariance: Matrix) -> None:
    """A doubtful heading spreads a point along an arc. Leave its variance room for the sag.

    The covariance follows the arc's tangent. With c the point's covariance with a heading φ of
    variance s, the arc has the radius |c| / s, and leaves the tangent by that times 1 - cos φ.
    """
    x, y, spread = t.x, t.y, covariance[t.heading, t.heading]
    c_x, c_y = covariance[x, t.heading], covariance[y, t.heading]
    xx, xy, yy = covariance[x, x], covariance[x, y], covariance[y, y]
    along = c_x * c_x * xx + 2 * c_x * c_y * xy + c_y * c_y * yy
    if not (along > 0 and spread > 0):
        return
    lost = -math.expm1(-0.5 * spread)  # The mean of 1 - cos φ. Its mean square follows.
    sag = (lost / spread) ** 2 * (3 - 2 * lost + 0.5 * lost * lost)
    lacking = sag - (xx * yy - xy * xy) / along  # Both are over |c|².
    if lacking > 0:
        covariance[x, x] += lacking * c_y * c_y
        covariance[y, y] += lacking * c_x * c_x
        covariance[x, y] = covariance[y, x] = xy - lacking * c_x * c_y


@compiled
def spare(f: SigmaPointFilter, changes: Matrix, count: int) -> None:
    """Take the spared states and considered terms out of some rows, each a change of all.

    A turn that is held back is held back from the vectors too. The robot then keeps the speed
    along its own axes that the whole change would have given it.
    """
    for i in range(f.n if f.n > f.own else 0):
        for row in range(count if f.considered[i] else 0):
            changes[row, i] = 0.0
    for row in range(count if f.spared_count else 0):
        change = changes[row]
        for k in range(f.spared_count):
            turn_along(f, change, f.spared[k], -change[f.spared[k]], f.sees_world != 0)
        for k in range(f.spared_count):
            change[f.spared[k]] = 0.0


@compiled
def turn_along(f: SigmaPointFilter, error: Vector, state: int, angle: float, world: bool) -> None:
    """Give the vectors their part of an `angle` more in one state."""
    for k in range(len(f.turning)):
        t = turning_of(f.turning, k)
        behind = t.heading - state
        if 0 <= behind < (1 if t.z < 0 else 3) and _swings(t, world):
            axis = 1.0 * (behind == 2), 1.0 * (behind == 1), 1.0 * (behind == 0)
            _add_to(t, error, angle, cross(axis, _part_in(t, f.scope)))
