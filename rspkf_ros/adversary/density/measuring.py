"""Draw one message's measurement, and give the filter what the message can hold of it.

What no field can carry, such as a constraint, shapes the truth instead: the truth is moved by the
gain times the difference, so that the filter's error is the one that was drawn. This is
conditioning by a perturbed observation, as in an ensemble Kalman filter.
"""

import math

from rspkf_ros.adversary.density.backward_pass import draw_noise
from rspkf_ros.adversary.density.fields import Link, is_idle, solve_fields, solve_fields_at
from rspkf_ros.adversary.density.trace import NoiseLaw, Operation, Trace
from rspkf_ros.adversary.density.true_state import observe_truth
from rspkf_ros.core.linalg import copy, solve_lower, solve_upper
from rspkf_ros.core.rotation import wrap
from rspkf_ros.fusion.engine.cycle_records import SensorRecord
from rspkf_ros.fusion.engine.stacking import noise_entry, prepare
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector
from rspkf_ros.jit.vectors import at, put


@compiled
def record_rows(t: Trace, s: SensorRecord, op: int) -> None:
    """After `stack`: which values it took, their prediction and noise, and the slope of h."""
    rt, f, first, square = t.rt, t.rt.f, t.first[op], t.square
    n, m = f.n, rt.rows
    t.kind[op], t.size[op] = Operation.UPDATE, m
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
def _whiten(t: Trace, values: Vector, op: int) -> None:
    """In place, for the rows of an update."""
    f, first, m = t.rt.f, t.first[op], t.size[op]
    for row in range(m):
        value = values[first + row]
        value = wrap(value) if f.angular[row] else value
        put(t.residual, row, 0, value if f.correlated else value * f.noise_pivots[row])
    if f.correlated:
        solve_lower(t.residual, f.noise_root, f.noise_pivots, m, 1)
    for row in range(m):
        values[first + row] = at(t.residual, row, 0)


@compiled
def measure_truth(t: Trace, g: NoiseLaw, op: int, z: Vector) -> None:
    """y = h(x) + v, with any of the paper's faults."""
    f, first, m = t.rt.f, t.first[op], t.size[op]
    observe_truth(t, op)
    draw_noise(t, g, op, z)
    for row in range(m):
        t.scratch[row] = at(t.residual, row, 0)
    for row in range(m):
        i, deviation = first + row, math.sqrt(at(f.noise, row, row))
        t.clean[i] = t.expected[i] + _colour(t, row, t.scratch, 0)
        y = t.signal_gain[i] * t.clean[i] + t.bias[i] * deviation
        y += t.noise_gain[i] * _colour(t, row, t.noise, first)
        y = wrap(y) if f.angular[row] else y
        t.measured[i] = 0.0 if abs(y) < t.dead_zone[i] * deviation else y
        t.innovation[i] = t.measured[i] - t.expected[i]
    _whiten(t, t.innovation, op)


@compiled
def measure_prediction(t: Trace, op: int, z: Vector) -> None:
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
def write_fields(t: Trace, s: SensorRecord, link: Link, op: int, z: Vector) -> bool:
    """Fill the message and `t.shift`. False if the filter would refuse such a message."""
    rt, f, first, m = t.rt, t.rt.f, t.first[op], t.size[op]
    row, spare, valid, shifted = 0, first + m, True, False
    while row < m:
        element, top = rt.row_element[row], row
        for i in range(len(link.goal)):
            link.goal[i] = math.nan
        if link.chooses:
            prepare(rt, s, element)
            for i in range(len(link.goal)):
                if is_idle(s, link, i):
                    link.goal[i] = z[spare] * math.sqrt(noise_entry(s, i, i))
                    t.noise[spare], spare = z[spare], spare + 1
        while row < m and rt.row_element[row] == element:
            i, channel = first + row, rt.row_channel[row]
            if link.given[channel]:
                t.shift[i], t.measured[i] = f.measured[row] - t.measured[i], f.measured[row]
                shifted = True
            elif len(link.direct):
                t.shift[i] = 0.0
                s.values[link.direct[channel] + element * s.per_element] = t.measured[i]
            else:
                base = t.clean[i] if link.centred else at(f.images, row, 0)
                link.goal[channel] = t.measured[i] - base
            row += 1
        if len(link.direct) == 0:
            if link.centred:
                solve_fields_at(s, link, f.scope, element, t.error)
            else:
                solve_fields(s, link, f.scope, element)
            for k in range(top, row):
                if not link.given[rt.row_channel[k]]:
                    t.shift[first + k], shifted = -link.misses[0, rt.row_channel[k]], True
        if link.guarded:
            valid &= prepare(rt, s, element) == Status.USED
    if shifted:
        _whiten(t, t.shift, op)
    return valid
