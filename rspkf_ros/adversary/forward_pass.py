"""Run the filter over readings, drawing each measurement on the way, and record what it did."""

import math

from rspkf_ros.adversary.backward_pass import draw_noise
from rspkf_ros.adversary.fields import Link, find_link, solve_fields
from rspkf_ros.adversary.normaliser import Normaliser, log_normaliser
from rspkf_ros.adversary.trace import IDLE, MOVE, RESET, UPDATE, NoiseLaw, Span, Trace
from rspkf_ros.adversary.true_state import (
    begin_truth,
    move_truth,
    note_truth,
    observe_truth,
    tilt_truth,
)
from rspkf_ros.core.algorithm import predict, settle
from rspkf_ros.core.linalg import cholesky, copy, product, solve_lower, solve_upper
from rspkf_ros.core.manifold import _transport, compose, wrap
from rspkf_ros.fusion.cycle import arrive, begin_step, hold, plan_steps, start, update
from rspkf_ros.fusion.packed_readings import PackedReadings, load_reading
from rspkf_ros.fusion.runtime import SensorRecord
from rspkf_ros.fusion.stacking import KNOWN, prepare, stack
from rspkf_ros.health.statuses import INVALID, SKIPPED, USED
from rspkf_ros.jit.compiler import compiled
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
    """Begin a run, with the filter at its prior."""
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
        _transport(square.T, i, n, compose(new, (-old[i], -old[i + 1], -old[i + 2])))
    for i in range(n):
        put(t.push, t.first[op] + i, i, math.sqrt(t.rt.step_noise[i]))
        for j in range(n):
            put(t.slope, op * (n + 1) + i, j, at(square, j, i))


@compiled
def _record_rows(t: Trace, s: SensorRecord, op: int) -> None:
    """After `stack`: which values it took, their prediction and noise, and the slope of h."""
    rt, f, first, square = t.rt, t.rt.f, t.first[op], t.square
    n, m = f.n, rt.rows
    t.kind[op], t.size[op] = UPDATE, m
    for row in range(m):
        t.element[first + row], t.channel[first + row] = rt.row_element[row], rt.row_channel[row]
        t.expected[first + row] = at(f.average, 0, row)
        t.noise_pivots[first + row] = f.noise_pivots[row]
        for i in range(n):
            put(square, i, row, at(f.slope, row, i))
    if s.correlated:
        copy(t.noise_root[first:], f.noise_root, m, m)
    solve_upper(square, f.root, f.root_pivots, n, m)
    for row in range(m):
        for i in range(n):
            put(t.seen, first + row, i, at(square, i, row))


@compiled
def _colour(t: Trace, row: int, white: Vector, first: int) -> float:
    """Undo the whitening, for one row."""
    f = t.rt.f
    value = white[first + row] / f.noise_pivots[row]
    for k in range(row if f.correlated else 0):
        value += at(f.noise_root, k, row) * white[first + k]
    return value


@compiled
def _measure_truth(t: Trace, g: NoiseLaw, op: int, z: Vector) -> None:
    """y = h(x) + v, with any fault."""
    f, first, m = t.rt.f, t.first[op], t.size[op]
    observe_truth(t, op)
    draw_noise(t, g, op, z)
    for row in range(m):
        t.scratch[row] = at(t.residual, row, 0)
    for row in range(m):
        i, deviation = first + row, math.sqrt(at(f.noise, row, row))
        y = t.signal_gain[i] * (t.expected[i] + _colour(t, row, t.scratch, 0))
        y += t.noise_gain[i] * _colour(t, row, t.noise, first) + t.bias * deviation
        y = wrap(y) if f.angular[row] else y
        t.measured[i] = 0.0 if abs(y) < t.dead_zone * deviation else y
        miss = t.measured[i] - t.expected[i]
        miss = wrap(miss) if f.angular[row] else miss
        put(t.residual, row, 0, miss if f.correlated else miss * f.noise_pivots[row])
    if f.correlated:
        solve_lower(t.residual, f.noise_root, f.noise_pivots, m, 1)
    for row in range(m):
        t.innovation[first + row] = at(t.residual, row, 0)


@compiled
def _measure_prediction(t: Trace, op: int, z: Vector) -> None:
    """y as the filter itself expects it, less the log density of that."""
    f, first = t.rt.f, t.first[op]
    for row in range(t.size[op]):
        innovation = 0.0
        for k in range(row + 1):
            innovation += at(f.innovation_root, k, row) * z[first + k]
        t.innovation[first + row] = innovation
        t.log_weight += 0.5 * z[first + row] ** 2 - math.log(f.innovation_pivots[row])
        miss = _colour(t, row, t.innovation, first)
        y = t.expected[first + row] + miss
        t.measured[first + row] = wrap(y) if f.angular[row] else y
        if f.angular[row] and abs(miss) > math.pi:
            t.log_weight = -math.inf  # Each point of the circle is to be proposed in one way only.


@compiled
def _write_fields(t: Trace, s: SensorRecord, link: Link, op: int) -> None:
    rt, f, first, m, message = t.rt, t.rt.f, t.first[op], t.size[op], t.message[op]
    row = 0
    while row < m:
        element, top = rt.row_element[row], row
        for i in range(len(link.goal)):
            link.goal[i] = math.nan
        while row < m and rt.row_element[row] == element:
            channel, y = rt.row_channel[row], t.measured[first + row]
            link.goal[channel] = y - at(f.images, row, 0)
            if len(link.direct):
                s.values[link.direct[channel] + element * s.per_element] = y
            row += 1
        if len(link.direct) == 0:
            solve_fields(s, link, f.scope, element)
            for i in range(top, row):
                left = abs(link.misses[0, rt.row_channel[i]]) / math.sqrt(at(f.noise, i, i))
                t.uncarried[message] = max(t.uncarried[message], left)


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
        op, reset, elements = op + 1, t.last[message], packed.elements[message]
        _open(t, op)
        _open(t, reset)
        t.uncarried[message], status = 0.0, SKIPPED
        # A first message that starts states stays as it is: it places the robot on its route.
        if len(s.starts) and t.opens[message]:
            status = _try_start(t, s, reset)
        if status == SKIPPED:
            for element in range(elements if link.centred else 0):
                for i in range(len(link.goal)):
                    link.goal[i] = 0.0
                solve_fields(s, link, f.scope, element)
            _keep_values(t, s, message, t.values)
            status = stack(rt, s, elements, False)
            if status == USED:
                _record_rows(t, s, op)
                if carry:
                    _measure_truth(t, g, op, z)
                else:
                    _measure_prediction(t, op, z)
                _write_fields(t, s, link, op)
            if len(s.starts) and status < INVALID:
                _try_start(t, s, reset)
        _close(t, op)
        if t.kind[op] == UPDATE:
            first, started = t.first[op], t.kind[reset] == RESET
            if started:
                for i in range(f.n):
                    t.mean[op, i] = t.scope[op, i]
            else:
                for row in range(rt.rows):
                    store(f.innovation, row, 0, splat(t.innovation[first + row]))
                rt.tolerance = min(rt.tolerance, t.cap)
                update(rt)
                _close(t, op)
                t.theta[op] = f.theta
                t.log_weight -= log_normaliser(t, integral, op, link.linear != 0)
            for row in range(rt.rows):
                for i in range(f.n):
                    put(t.push, first + row, i, 0.0 if started else -at(f.gain, row, i))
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
