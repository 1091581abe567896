"""The published pose, twist and fix, with their covariances."""

from rspkf_ros.core.algorithm import centre, draw, scatter
from rspkf_ros.fusion.cycle import advance, copy_belief
from rspkf_ros.fusion.runtime import STAMP, RuntimeRecord
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Vector

ODOMETRY_SIZE = 85
"""The numbers of an Odometry, in its order: pose 7, covariance 36, twist 6, covariance 36."""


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
    for first, at in ((0, 7), (6, 49)):
        centre(f, first, 6, True)
        scatter(f, f.scratch, 6)
        for i in range(6):
            for j in range(6):
                out[at + 6 * i + j] = f.scratch[min(i, j), max(i, j)]
    if ahead:
        copy_belief(rt.belief, rt.backup)
    check = 0.0
    for i in range(len(out)):
        check += out[i] * 0.0
    return check == 0
