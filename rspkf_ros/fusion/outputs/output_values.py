"""The published pose, twist, fix and accelerations, with their covariances."""

from rspkf_ros.core.algorithm import centre, draw, scatter
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle import advance, copy_belief
from rspkf_ros.fusion.engine.runtime import STAMP, RuntimeRecord
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Vector

ODOMETRY_SIZE = 85
"""The numbers of an Odometry, in its order: pose 7, covariance 36, twist 6, covariance 36."""

_NOISE_AT = 17  # Where the `centre` kernel leaves the twist's noise.


@compiled
def _spread_of(f: SigmaPointFilter, first: int, rows: int, out: Vector, at: int) -> None:
    """Write the covariance of some rows of `images` to `out`, from `at` on."""
    centre(f, first, rows, True)
    scatter(f, f.scratch, rows)
    for i in range(rows):
        for j in range(rows):
            out[at + rows * i + j] = f.scratch[min(i, j), max(i, j)]


@compiled
def _is_finite(out: Vector) -> bool:
    check = 0.0
    for i in range(len(out)):
        check += out[i] * 0.0
    return check == 0


@compiled
def describe(rt: RuntimeRecord, stamp: int, out: Vector) -> bool:
    """The outputs at `stamp`: an Odometry's numbers, then a fix's four. The filter is unchanged.

    False if any is not finite.
    """
    f, ahead = rt.f, stamp > rt.clock[STAMP]
    if ahead:
        advance(rt, stamp)
    call(rt.centre, f.scope, out, out, out, 0)
    for i in range(4):
        out[ODOMETRY_SIZE + i] = out[13 + i] if out[13] != 0 else 0.0
    for i in range(6):
        out[43 + i] = out[7 + i]
    draw(f)
    call(rt.spread, f.scope, out, f.offsets, f.images, f.offsets.shape[1])
    for i in range(12):
        f.angular[i] = 3 <= i < 6
    _spread_of(f, 6, 6, out, 49)
    for i in range(6):
        out[49 + 7 * i] += out[_NOISE_AT + i]
    _spread_of(f, 0, 6, out, 7)
    if ahead:
        copy_belief(rt.belief, rt.backup)
    return _is_finite(out)


@compiled
def describe_vector(rt: RuntimeRecord, belief: Vector, kernel: int, out: Vector) -> bool:
    """A vector (3) and its covariance (9) under `belief`. False if any is not finite.

    The kernel gives the vector and its noise at each point. The filter is unchanged.
    """
    f = rt.f
    copy_belief(rt.backup, rt.belief)
    copy_belief(rt.belief, belief)
    draw(f)
    call(kernel, f.scope, out, f.offsets, f.images, f.offsets.shape[1])
    for i in range(3):
        f.angular[i] = 0
    _spread_of(f, 0, 3, out, 3)
    for i in range(3):
        out[i] = f.images[i, 0]
        out[3 + 4 * i] += f.images[3 + i, 0]
    copy_belief(rt.belief, rt.backup)
    return _is_finite(out)
