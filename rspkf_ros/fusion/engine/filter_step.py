"""One message through one filter: predict, check, gate, update, hold, or roll back."""

import math

from rspkf_ros.core.algorithm import correct, predict, settle
from rspkf_ros.core.linalg import add_product
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.engine.stacking import (
    apply_learnt,
    measure_interval,
    prepare_first,
    speed_of,
    stack,
)
from rspkf_ros.fusion.engine.starting import start, start_by_best_fit
from rspkf_ros.fusion.errors.motion_noise import adapt, scale_noise
from rspkf_ros.fusion.errors.reckoning import learn_reckoning
from rspkf_ros.fusion.errors.sensor_noise import learn_sensor_noise
from rspkf_ros.fusion.errors.slow_errors import begin_step_of_terms
from rspkf_ros.fusion.errors.unseen_errors import keep_unseen, note_hiding_errors
from rspkf_ros.fusion.hypotheses import headings, likelihood, mixture, parking
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief, count_set
from rspkf_ros.fusion.inputs.reported import Device, Quantity
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.model.source import Occasion
from rspkf_ros.parameters.fault_priors import RUSH
from rspkf_ros.parameters.limits import LARGEST_VALUE, UNKNOWN_VARIANCE

MAX_SUBSTEPS = 200_000
JITTER = 0.25
"""A message this share of a period early still counts as a period later."""

_CHEAP_STEPS = 200


@compiled
def plan_steps(rt: RuntimeRecord, stamp: int) -> tuple[int, float, float]:
    """How many process steps lead to `stamp`, the `t` at which they start, and their `dt`."""
    clock = rt.clock
    if not clock.begun:
        return 0, 0.0, rt.period
    if rt.period > 0:
        due = int((stamp - clock.origin) * 1e-9 / rt.period + JITTER)
        return (
            min(max(due - clock.steps, 0), 100 * MAX_SUBSTEPS),
            clock.steps * rt.period,
            rt.period,
        )
    gap = max(stamp - clock.stamp, 0) * 1e-9
    steps = min(max(int(math.ceil(gap / rt.max_step - 1e-6)), int(gap > 0)), MAX_SUBSTEPS)
    return steps, (clock.stamp - clock.origin) * 1e-9, gap / max(steps, 1)


@compiled
def begin_step(rt: RuntimeRecord, t: float, dt: float) -> None:
    """Set the time that kernels see, and work out `step_noise` at the mean."""
    f, noise = rt.f, rt.step_noise
    f.scope[f.n], f.scope[f.n + 1] = t, dt
    call(rt.noise, f.scope, noise, noise, noise, 0)
    for i in range(f.n):
        noise[i] = noise[i] * rt.noise_scale[i] if noise[i] >= 0 else math.nan
    for i in range(len(rt.bank.rates) if 0 <= t < rt.bank.story.rushes_until else 0):
        noise[rt.bank.rates[i]] *= RUSH
    if f.n > f.own:
        begin_step_of_terms(f, rt.errors, noise, dt)
    scale_noise(rt.learning, noise)


@compiled
def arrive(rt: RuntimeRecord, stamp: int, steps: int, dt: float) -> None:
    """Put the clock at `stamp`, which took this many process steps."""
    clock, f = rt.clock, rt.f
    if not clock.begun:
        clock.begun, clock.origin = 1, stamp
    clock.stamp = stamp
    clock.steps += steps
    f.scope[f.n], f.scope[f.n + 1] = (stamp - clock.origin) / 1e9, dt


@compiled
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
            rt.events |= Event.PREDICTION_FAILED
            break
    arrive(rt, stamp, steps, dt)
    return steps


@compiled
def hold(rt: RuntimeRecord, s: SensorRecord, elements: int, status: int) -> int:
    """Keep the held values of the first usable element. Returns what that makes of `status`."""
    if elements != 1 and prepare_first(rt, s, elements) != Status.USED:
        return status
    if not (s.conditions.known and s.conditions.applies):
        return status
    call(s.keep, rt.f.scope, s.row, s.row, s.scratch, 0)
    for i in range(len(s.keep_places)):
        if not abs(s.scratch[i]) < LARGEST_VALUE:
            return Status.INVALID
        rt.f.scope[s.keep_places[i]] = s.scratch[i]
    return Status.USED if status == Status.SKIPPED else status


@compiled
def has_run_away(rt: RuntimeRecord, state: int) -> bool:
    """A state that started unknown, and still is, has not."""
    variance = rt.f.covariance[state, state]
    unknown = min(variance * 100, rt.bank.prior[state]) >= UNKNOWN_VARIANCE
    return variance > rt.ceiling[state] and not unknown


@compiled
def update(rt: RuntimeRecord) -> None:
    """Finish the update that `stack` began. An inflation that runs away is taken back."""
    f = rt.f
    correct(f, rt.rows, rt.tolerance)
    for i in range(len(f.weighting) if f.theta > 0 else 0):
        if f.weighting[i] > 0 and has_run_away(rt, i):
            add_product(f.covariance, f.seen.T, f.seen, f.n, f.own, f.n, -1.0)
            f.theta = 0.0
            rt.events |= Event.RUNAWAY
            return


@compiled
def is_doubted(rt: RuntimeRecord, s: SensorRecord) -> bool:
    return count_set(rt.f.scope, s.witness.doubts) > 0


@compiled
def before_update(rt: RuntimeRecord, s: SensorRecord, elements: int) -> bool:
    """Read what the message reports into `s.report`, and take a gyro's vote. False if nothing."""
    if not s.reports:
        return False
    measure_interval(rt, s)
    if prepare_first(rt, s, elements) != Status.USED:
        return False
    call(s.reports, rt.f.scope, s.row, s.row, s.report, 0)
    speed_of(rt)
    if s.device != Device.OTHER and is_doubted(rt, s):
        parking.voter_of(rt.parking.voters, s.voter).until = 0.0
        parking.conclude(rt.parking, rt.f)
    elif s.device == Device.IMU:
        parking.imu_vote(rt.parking, s.voter, rt.f, s.report, s.gyro_biases, rt.motion)
        parking.conclude(rt.parking, rt.f)
    return True


@compiled
def after_update(rt: RuntimeRecord, s: SensorRecord, status: int, reported: bool) -> None:
    """Take an odometer's vote. A message that was refused has none."""
    f, voters = rt.f, rt.parking.voters
    if status == Status.USED:
        f.scope[rt.heard_at] = f.scope[f.n]
    if reported and s.device == Device.IMU and status == Status.GATED:
        copy_belief(voters[s.voter], rt.backup[s.voter_at : s.voter_at + voters.shape[1]])
        parking.conclude(rt.parking, f)
    if (
        reported
        and s.device == Device.ODOMETER
        and status == Status.USED
        and not (rt.events & Event.DROPPED or is_doubted(rt, s))
    ):
        speed, surprising = speed_of(rt), rt.events & Event.DOWNWEIGHTED != 0
        parking.odometer_vote(rt.parking, s.voter, f.scope[f.n], s.report, speed, surprising)
        parking.conclude(rt.parking, f)


@compiled
def filter_message(rt: RuntimeRecord, s: SensorRecord, stamp: int, elements: int) -> int:
    """One message through one filter. Returns its status."""
    f = rt.f
    rt.events, rt.rows, rt.nis, f.theta, f.repairs = 0, 0, math.nan, math.nan, 0
    rt.searching, is_weighed = f.scope[rt.bank.searching_at] != 0, rt.bank.is_on and rt.gated
    f.max_angle = min(rt.max_angle, headings.MAX_ANGLE) if rt.searching else rt.max_angle
    if advance(rt, stamp) > _CHEAP_STEPS:
        # A run of refused messages must not repeat an ever longer prediction.
        copy_belief(rt.backup, rt.belief)
    reported = before_update(rt, s, elements)
    rt.reported = reported
    if is_weighed:
        likelihood.begin_message(rt, s, elements)
    may_start = len(s.start_flags) > 0 and not is_doubted(rt, s)
    status = start(rt, s, elements) if may_start else Status.SKIPPED
    if reported and s.report.values[Quantity.RANGE] >= 0 and rt.bank.searches:
        # A circle is no Gaussian: until the robot is placed, the range is only remembered.
        status = status if mixture.is_placed(rt.bank, f) else Status.USED
    if status == Status.SKIPPED:
        gated = rt.gated != 0 and s.judged != 0
        if f.n > f.own:
            apply_learnt(rt, s, elements)
        status = stack(rt, s, elements, gated)
        if rt.restarting:
            start_by_best_fit(rt, s, elements, Occasion.STEP)
        while rt.restacking:
            status = stack(rt, s, elements, gated)
        if status == Status.USED:
            if len(rt.learning.states):
                adapt(rt, s)
            if f.n > f.own:
                learn_sensor_noise(rt, s)
                learn_reckoning(rt, s)
                note_hiding_errors(f, s.errors)
            update(rt)
            if f.n > f.own:
                keep_unseen(f, s.errors)
    if status < Status.INVALID and not settle(f):
        status = Status.NUMERICAL
    if status < Status.INVALID and len(s.keep_places):
        status = hold(rt, s, elements, status)
    if status >= Status.INVALID:
        copy_belief(rt.belief, rt.backup)
        f.theta, rt.reported = math.nan, 0
    else:
        status = likelihood.end_message(rt, s, status) if is_weighed else status
        after_update(rt, s, status, reported)
    return status
