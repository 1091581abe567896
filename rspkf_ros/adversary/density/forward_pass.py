"""Run the filter over readings, drawing each measurement on the way, and record what it did."""

import math

from rspkf_ros.adversary.density.fields import Link, centre_fields, find_link
from rspkf_ros.adversary.density.measuring import (
    measure_prediction,
    measure_truth,
    record_rows,
    write_fields,
)
from rspkf_ros.adversary.density.normaliser import Normaliser, log_normaliser
from rspkf_ros.adversary.density.trace import WITHHELD, NoiseLaw, Operation, Span, Trace
from rspkf_ros.adversary.density.true_state import begin_truth, move_truth, note_truth, tilt_truth
from rspkf_ros.core.algorithm import couple_noise, predict, settle
from rspkf_ros.core.linalg import cholesky, copy, product, solve_upper
from rspkf_ros.core.manifold import carry as carry_errors
from rspkf_ros.fusion.engine.cycle_records import SensorRecord, is_parked
from rspkf_ros.fusion.engine.filter_step import (
    after_update,
    arrive,
    before_update,
    begin_step,
    hold,
    plan_steps,
    update,
)
from rspkf_ros.fusion.engine.stacking import prepare, stack
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, load_reading
from rspkf_ros.fusion.inputs.reported import Device
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector
from rspkf_ros.jit.vectors import at, put, splat, store


@compiled
def _open(t: Trace, op: int) -> None:
    scope = t.rt.f.scope
    t.kind[op], t.size[op], t.theta[op] = Operation.IDLE, 0, 0.0
    for i in range(t.scope.shape[1]):
        put(t.scope, op, i, scope[i])


@compiled
def _close(t: Trace, op: int) -> None:
    for i in range(t.rt.f.n):
        put(t.mean, op, i, t.rt.f.scope[i])


@compiled
def record_prior(t: Trace) -> None:
    """Begin a run, from the belief that the filter now has."""
    f = t.rt.f
    t.tilt, t.log_weight, t.rt.events = 0.0, 0.0, 0
    _open(t, 0)
    _close(t, 0)
    t.kind[0], t.size[0] = Operation.PRIOR, f.n
    cholesky(t.push, t.scratch, f.covariance, f.n)


@compiled
def _record_coupled_noise(t: Trace, op: int) -> None:
    """Factor what `predict` has added to the covariance, by adding it once more to nothing."""
    f, n = t.rt.f, t.rt.f.n
    copy(t.square, f.covariance, n, n)
    for i in range(n):
        for j in range(n):
            put(f.covariance, i, j, t.rt.step_noise[i] if i == j else 0.0)
    couple_noise(f, t.rt.step_noise)
    cholesky(t.push[t.first[op] :], t.scratch, f.covariance, n)
    copy(f.covariance, t.square, n, n)


@compiled
def _record_step(t: Trace, op: int) -> None:
    """After `predict`: the statistical slope of f, from the sigma points."""
    f, square = t.rt.f, t.square
    n = f.n
    _close(t, op)
    t.kind[op], t.size[op] = Operation.MOVE, n
    product(square, f.unit, f.spread_weighted, n, f.p, n)
    solve_upper(square, f.root, f.root_pivots, n, n)
    carry_errors(f, square.T, n, f.average[0], False)
    for i in range(n):
        for j in range(n):
            put(t.slope, op * (n + 1) + i, j, at(square, j, i))
    if len(f.couplings):
        _record_coupled_noise(t, op)
    for i in range(0 if len(f.couplings) else n):
        put(t.push, t.first[op] + i, i, math.sqrt(t.rt.step_noise[i]))


@compiled
def _keep_values(t: Trace, s: SensorRecord, message: int, out: Vector) -> None:
    first = t.starts[message]
    for i in range(t.starts[message + 1] - first):
        out[first + i] = s.values[i]


@compiled
def _vote_inputs(t: Trace) -> tuple[bool, float]:
    """What a gyro's vote can change of its own update: parking, and its bias's variance."""
    f, total = t.rt.f, 0.0
    for i in range(f.n):
        total += at(f.covariance, i, i)
    return is_parked(t.rt, f.scope), total


@compiled
def _measure(
    t: Trace, s: SensorRecord, link: Link, g: NoiseLaw, z: Vector, op: int, carry: bool
) -> int:
    """Draw a message, and leave the filter ready for its update. Returns its status."""
    rt, message, first = t.rt, t.message[op], t.first[op]
    elements, heard = t.elements[message], (s.last.exists, s.last.time)
    early = s.device == Device.IMU and not link.votes
    rt.reported = early and before_update(rt, s, elements)
    _open(t, op)
    if link.centred:
        centre_fields(rt, s, link, elements)
    _keep_values(t, s, message, t.values)
    status, again = stack(rt, s, elements, False), False
    if status == Status.USED:
        record_rows(t, s, op)
        if carry:
            measure_truth(t, g, op, z)
        else:
            measure_prediction(t, op, z)
        status, again = (
            Status.USED if write_fields(t, s, link, op, z) else WITHHELD,
            link.centred != 0,
        )
    latest = s.last.exists, s.last.time
    s.last.exists, s.last.time = heard  # The interval is still the one before this message.
    if status >= Status.INVALID:
        return status
    if s.reports and not early:
        before = _vote_inputs(t)
        rt.reported = before_update(rt, s, elements)
        again |= status == Status.USED and _vote_inputs(t) != before
    if again:  # h or R has changed with the fields.
        status = stack(rt, s, elements, False)
        if status >= Status.INVALID or not (link.centred or rt.rows == t.size[op]):
            return WITHHELD
        for row in range(0 if rt.rows == t.size[op] else rt.rows):
            t.shift[first + row], t.measured[first + row] = 0.0, rt.f.measured[row]
        if link.centred:
            _keep_values(t, s, message, t.values)
            record_rows(t, s, op)
    else:
        for row in range(rt.rows):
            store(rt.f.innovation, row, 0, splat(t.innovation[first + row] + t.shift[first + row]))
    s.last.exists, s.last.time = latest
    return status


@compiled
def forward_pass(
    t: Trace,
    packed: PackedReadings,
    g: NoiseLaw,
    z: Vector,
    integral: Normaliser,
    carry: bool,
    span: Span,
) -> int:
    """As `cycle.process`, with no gate and no start-up. Returns the first message that fails.

    With `carry` the truth moves along, and is what the sensors measure. Without it, measurements
    come from the filter's own predictions, and `true_state.follow` must draw the truth afterwards.
    """
    rt, f, op = t.rt, t.rt.f, t.last[span[0] - 1] if span[0] else 0
    if carry and op == 0:
        begin_truth(t, g, z)
    for message in range(span[0], span[1]):
        steps, begin, dt = plan_steps(rt, packed.stamps[message])
        for step in range(steps):
            op += 1
            begin_step(rt, begin + step * dt, dt)
            _open(t, op)
            predict(f, rt.move, rt.step_noise)
            if not settle(f):
                return message
            _record_step(t, op)
            if carry:
                move_truth(t, g, op, z)
        arrive(rt, packed.stamps[message], steps, dt)
        s, link = load_reading(rt, packed, message), find_link(t.links[packed.sources[message]])
        op, rt.events = op + 1, rt.events & Event.RUNAWAY
        status = _measure(t, s, link, g, z, op, carry)
        if status == Status.USED:
            rt.tolerance = min(rt.tolerance, t.cap)
            update(rt)
            t.theta[op] = f.theta
            t.log_weight -= log_normaliser(t, integral, op, link.linear != 0)
        _close(t, op)
        for row in range(t.size[op]):
            for i in range(f.n):
                put(
                    t.push,
                    t.first[op] + row,
                    i,
                    -at(f.gain, row, i) if status == Status.USED else 0.0,
                )
        if not settle(f):
            return message
        if status < Status.INVALID and len(s.keep_places):
            prepare(rt, s, 0)
            status = hold(rt, s, 1, status)
        if status < Status.INVALID:
            after_update(rt, s, status, rt.reported != 0)
        t.status[message] = status
        _keep_values(t, s, message, t.fields)
        if carry:
            if t.kind[op] == Operation.UPDATE:
                tilt_truth(t, op)
            note_truth(t, message)
    return span[1]
