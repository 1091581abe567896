"""Run the filter over readings, drawing each measurement on the way, and record what it did."""

import math

from rspkf_ros.adversary.fields import Link, find_link, solve_fields
from rspkf_ros.adversary.measuring import (
    measure_prediction,
    measure_truth,
    record_rows,
    write_fields,
)
from rspkf_ros.adversary.normaliser import Normaliser, log_normaliser
from rspkf_ros.adversary.trace import IDLE, MOVE, RESET, UPDATE, WITHHELD, NoiseLaw, Span, Trace
from rspkf_ros.adversary.true_state import (
    begin_truth,
    move_truth,
    note_truth,
    tilt_truth,
)
from rspkf_ros.core.algorithm import predict, settle
from rspkf_ros.core.linalg import cholesky, product, solve_upper
from rspkf_ros.core.manifold import compose, transport
from rspkf_ros.fusion.cycle import arrive, begin_step, hold, plan_steps, start, update
from rspkf_ros.fusion.packed_readings import PackedReadings, load_reading
from rspkf_ros.fusion.runtime import SensorRecord
from rspkf_ros.fusion.stacking import KNOWN, prepare, stack
from rspkf_ros.health.statuses import INVALID, SKIPPED, USED
from rspkf_ros.jit.compiler import compiled, inlined
from rspkf_ros.jit.records import Vector
from rspkf_ros.jit.vectors import at, put, splat, store


@compiled
def _open(t: Trace, op: int) -> None:
    scope = t.rt.f.scope
    t.kind[op], t.size[op], t.theta[op] = IDLE, 0, 0.0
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
    t.kind[0], t.size[0] = RESET, f.n
    cholesky(t.push, t.scratch, f.covariance, f.n)


@compiled
def _record_step(t: Trace, op: int) -> None:
    """After `predict`: the statistical slope of f, from the sigma points."""
    f, square = t.rt.f, t.square
    n, old = f.n, t.scope[op]
    _close(t, op)
    t.kind[op], t.size[op] = MOVE, n
    product(square, f.unit, f.spread_weighted, n, f.p, n)
    solve_upper(square, f.root, f.root_pivots, n, n)
    for k in range(len(f.rotations)):
        i = f.rotations[k]
        new = (f.scope[i], f.scope[i + 1], f.scope[i + 2])
        transport(square.T, i, n, compose(new, (-old[i], -old[i + 1], -old[i + 2])))
    for i in range(n):
        put(t.push, t.first[op] + i, i, math.sqrt(t.rt.step_noise[i]))
        for j in range(n):
            put(t.slope, op * (n + 1) + i, j, at(square, j, i))


@compiled
def _keep_values(t: Trace, s: SensorRecord, message: int, out: Vector) -> None:
    first = t.starts[message]
    for i in range(t.starts[message + 1] - first):
        out[first + i] = s.values[i]


@compiled
def _try_start(t: Trace, s: SensorRecord, op: int) -> int:
    """A state that a start rule sets has a new prior, from which its truth is drawn again."""
    f = t.rt.f
    for i in range(f.n):
        t.scratch[i] = at(f.covariance, i, i)
    status = start(t.rt, s)
    if status == USED:
        t.kind[op], t.size[op] = RESET, f.n
        for i in range(f.n):
            variance = at(f.covariance, i, i)
            kept = variance == t.scratch[i]
            put(t.slope, op * (f.n + 1) + i, i, 1.0 if kept else 0.0)
            put(t.push, t.first[op] + i, i, 0.0 if kept else math.sqrt(variance))
    return status


@inlined
def _measure(
    t: Trace,
    s: SensorRecord,
    link: Link,
    g: NoiseLaw,
    z: Vector,
    op: int,
    elements: int,
    carry: bool,
) -> int:
    """Draw a message, and leave the filter ready for its update. Returns its status."""
    rt, message, first = t.rt, t.message[op], t.first[op]
    for element in range(elements if link.centred else 0):
        for i in range(len(link.goal)):
            link.goal[i] = math.nan if link.given[i] else 0.0
        solve_fields(s, link, rt.f.scope, element)
    _keep_values(t, s, message, t.values)
    status = stack(rt, s, elements, False)
    if status != USED:
        return status
    record_rows(t, s, op)
    if carry:
        measure_truth(t, g, op, z)
    else:
        measure_prediction(t, op, z)
    valid = write_fields(t, s, link, op)
    if not link.centred:
        for row in range(rt.rows):
            store(rt.f.innovation, row, 0, splat(t.innovation[first + row] + t.shift[first + row]))
    elif valid:
        # h or R has changed with the fields.
        valid = stack(rt, s, elements, False) == USED and rt.rows == t.size[op]
        if valid:
            _keep_values(t, s, message, t.values)
            record_rows(t, s, op)
    return USED if valid else WITHHELD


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
    """Run some messages, with no gate. Returns the first with no finite result, else their end.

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
        op, reset, status = op + 1, t.last[message], SKIPPED
        _open(t, op)
        _open(t, reset)
        # A first message that starts states stays as it is: it places the robot on its route.
        if len(s.starts) and t.opens[message]:
            status = _try_start(t, s, reset)
        if status == SKIPPED:
            status = _measure(t, s, link, g, z, op, packed.elements[message], carry)
            if len(s.starts) and status < INVALID:
                _try_start(t, s, reset)
        _close(t, op)
        if t.kind[op] == UPDATE:
            fused = t.kind[reset] != RESET and status == USED
            if fused:
                rt.tolerance = min(rt.tolerance, t.cap)
                update(rt)
                _close(t, op)
                t.theta[op] = f.theta
                t.log_weight -= log_normaliser(t, integral, op, link.linear != 0)
            else:
                for i in range(f.n):
                    t.mean[op, i] = t.scope[op, i]
            for row in range(t.size[op]):
                for i in range(f.n):
                    put(t.push, t.first[op] + row, i, -at(f.gain, row, i) if fused else 0.0)
            if carry:
                tilt_truth(t, op)
        if not settle(f):
            return message
        if status < INVALID and len(s.keep_places):
            prepare(rt, s, 0)
            if s.prepared[KNOWN] != 0:
                status = (USED if status == SKIPPED else status) if hold(rt, s) else INVALID
        op, t.status[message] = reset, status
        _keep_values(t, s, message, t.fields)
        _close(t, op)
        if carry:
            if t.kind[op] == RESET:
                move_truth(t, g, op, z)
            note_truth(t, message)
    return span[1]
