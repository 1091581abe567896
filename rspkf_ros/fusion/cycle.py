"""One message through the filter, compiled: predict, check, gate, update, hold, or roll back."""

import math

from rspkf_ros.core.algorithm import correct, predict, settle
from rspkf_ros.core.linalg import add_product
from rspkf_ros.fusion.runtime import BEGUN, ORIGIN, STAMP, STEPS, RuntimeRecord, SensorRecord
from rspkf_ros.fusion.stacking import AGAIN, KNOWN, LARGEST_VALUE, prepare, stack
from rspkf_ros.health.statuses import (
    INVALID,
    NUMERICAL,
    PREDICTION_FAILED,
    REPAIRED,
    RUNAWAY,
    SKIPPED,
    USED,
)
from rspkf_ros.jit.compiler import compiled, inlined
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Vector

MAX_SUBSTEPS = 200_000
JITTER = 0.25
"""A message this share of a period early still counts as a period later."""

_CHEAP_STEPS = 200


@compiled
def copy_belief(out: Vector, belief: Vector) -> None:
    """out[:] = belief"""
    for i in range(len(belief)):
        out[i] = belief[i]


@compiled
def plan_steps(rt: RuntimeRecord, stamp: int) -> tuple[int, float, float]:
    """How many process steps lead to `stamp`, the `t` at which they start, and their `dt`."""
    clock = rt.clock
    if not clock[BEGUN]:
        return 0, 0.0, rt.period
    if rt.period > 0:
        due = int((stamp - clock[ORIGIN]) * 1e-9 / rt.period + JITTER)
        return (
            min(max(due - clock[STEPS], 0), 100 * MAX_SUBSTEPS),
            clock[STEPS] * rt.period,
            rt.period,
        )
    gap = max(stamp - clock[STAMP], 0) * 1e-9
    steps = min(max(int(math.ceil(gap / rt.max_step - 1e-6)), int(gap > 0)), MAX_SUBSTEPS)
    return steps, (clock[STAMP] - clock[ORIGIN]) * 1e-9, gap / max(steps, 1)


@compiled
def begin_step(rt: RuntimeRecord, t: float, dt: float) -> None:
    """Set the time that kernels see, and work out `step_noise` at the mean."""
    f, noise = rt.f, rt.step_noise
    f.scope[f.n], f.scope[f.n + 1] = t, dt
    call(rt.noise, f.scope, noise, noise, noise, 0)
    for i in range(f.n):
        noise[i] = noise[i] * rt.noise_scale[i] if noise[i] >= 0 else math.nan


@compiled
def arrive(rt: RuntimeRecord, stamp: int, steps: int, dt: float) -> None:
    """Put the clock at `stamp`, which took this many process steps."""
    clock, f = rt.clock, rt.f
    if not clock[BEGUN]:
        clock[BEGUN], clock[ORIGIN] = 1, stamp
    clock[STAMP] = stamp
    clock[STEPS] += steps
    f.scope[f.n], f.scope[f.n + 1] = (stamp - clock[ORIGIN]) / 1e9, dt


@inlined
def advance(rt: RuntimeRecord, stamp: int) -> int:
    """Predict up to `stamp`, and return the number of steps. `backup` gets the belief before.

    If the process gives no finite result, time moves on and the state does not: otherwise the
    input at fault could never be replaced.
    """
    copy_belief(rt.backup, rt.belief)
    steps, start, dt = plan_steps(rt, stamp)
    for step in range(steps):
        begin_step(rt, start + step * dt, dt)
        predict(rt.f, rt.move, rt.step_noise)
        if not settle(rt.f):
            copy_belief(rt.belief, rt.backup)
            rt.events |= PREDICTION_FAILED
            break
    arrive(rt, stamp, steps, dt)
    return steps


@compiled
def start(rt: RuntimeRecord, s: SensorRecord) -> int:
    """Apply the start rules that are due: USED if any was, else SKIPPED or a refusal."""
    f, n, out, status = rt.f, rt.f.n, s.scratch, SKIPPED
    for rule in range(0, len(s.starts), 2):
        flag = s.starts[rule]
        if f.scope[flag] != 0:
            continue
        verdict = prepare(rt, s, 0)
        if verdict != USED:
            return verdict
        call(s.starts[rule + 1], f.scope, s.row, out, out, 0)
        if not abs(out[0]) > 0:
            continue
        f.scope[flag], status = 1.0, USED
        for i in range(n):
            if not abs(out[1 + i]) < LARGEST_VALUE:
                return INVALID
            f.scope[i] = out[1 + i]
            if out[1 + n + i] != -1:
                for j in range(n):
                    f.covariance[i, j] = f.covariance[j, i] = 0.0
                f.covariance[i, i] = out[1 + n + i]
    return status


@compiled
def hold(rt: RuntimeRecord, s: SensorRecord) -> bool:
    """Keep the source's held values. False if one is unusable."""
    call(s.keep, rt.f.scope, s.row, s.row, s.scratch, 0)
    for i in range(len(s.keep_places)):
        if not abs(s.scratch[i]) < LARGEST_VALUE:
            return False
        rt.f.scope[s.keep_places[i]] = s.scratch[i]
    return True


@inlined
def update(rt: RuntimeRecord) -> None:
    """Finish the update that `stack` began. An inflation that runs away is taken back."""
    f = rt.f
    correct(f, rt.rows, rt.tolerance)
    for i in range(f.n if f.theta > 0 and len(f.weighting) else 0):
        if f.covariance[i, i] > rt.ceiling[i] and f.weighting[i] > 0:
            add_product(f.covariance, f.seen.T, f.seen, f.n, f.n, f.n, -1.0)
            f.theta = 0.0
            rt.events |= RUNAWAY
            return


@compiled
def process(
    rt: RuntimeRecord, s: SensorRecord, stamp: int, elements: int
) -> tuple[int, int, float, float, int, int]:
    """Filter the message in `s.values`.

    Returns its status, the events, NIS, θ, how many values were used, and the estimate's stamp.
    """
    f = rt.f
    rt.events, rt.rows, rt.nis, f.theta, f.repairs = 0, 0, math.nan, math.nan, 0
    if advance(rt, stamp) > _CHEAP_STEPS:
        # A run of refused messages must not repeat an ever longer prediction.
        copy_belief(rt.backup, rt.belief)
    status = start(rt, s) if len(s.starts) else SKIPPED
    if status == SKIPPED:
        status = AGAIN
        while status == AGAIN:
            status = stack(rt, s, elements, s.tail > 0)
        if status == USED:
            update(rt)
    if status < INVALID and not settle(f):
        status = NUMERICAL
    if status < INVALID and len(s.keep_places) and s.prepared[KNOWN] != 0:
        status = (USED if status == SKIPPED else status) if hold(rt, s) else INVALID
    if status >= INVALID:
        copy_belief(rt.belief, rt.backup)
        f.theta = math.nan
    events = rt.events | (REPAIRED if f.repairs else 0)
    return status, events, rt.nis, f.theta, rt.rows if status == USED else 0, rt.clock[STAMP]
