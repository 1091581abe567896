"""Walk the route, and fill each message with what its sensor reads there."""

import math

import numpy as np

from rspkf_ros.adversary.density.fields import solve_fields
from rspkf_ros.adversary.world.driving import drive
from rspkf_ros.adversary.world.world_records import (
    Emitter,
    Precision,
    Survey,
    WorldRecord,
    find_emitter,
)
from rspkf_ros.core.linalg import cholesky
from rspkf_ros.fusion.engine.cycle_records import SensorRecord
from rspkf_ros.fusion.engine.filter_step import arrive, hold, plan_steps
from rspkf_ros.fusion.engine.stacking import measure_interval, noise_entry, prepare
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, load_reading
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.parameters.limits import LARGEST_VALUE


@compiled
def _enter(w: WorldRecord, packed: PackedReadings, k: int, drifts: Vector) -> SensorRecord:
    """Move the truth on to a reading, and load that as it was recorded."""
    rt, scope, count = w.rt, w.rt.f.scope, len(w.drawn)
    steps, start, dt = plan_steps(rt, packed.stamps[k])
    for step in range(steps if count else 0):
        scope[rt.f.n], scope[rt.f.n + 1] = start + step * dt, dt
        call(w.wander, scope, scope, scope, w.wandered, 0)
        for j in range(count):
            scope[w.drawn[j]] += w.wandered[j]
        for column, j in enumerate(w.drifting):
            # The steps between two readings share a number, so that their deviations add.
            variance = w.wandered[count + j] * rt.noise_scale[w.drawn[j]]
            scope[w.drawn[j]] += math.sqrt(max(variance, 0.0) / steps) * drifts[column]
    arrive(rt, packed.stamps[k], steps, dt)
    for i in w.kept:
        scope[i] = w.route[k, i]
    scope[rt.heard_at] = scope[rt.f.n]
    s = load_reading(rt, packed, k)
    measure_interval(rt, s)
    return s


@compiled
def _leave(w: WorldRecord, s: SensorRecord) -> None:
    """Keep what the filter would of the message, since the next may be read against that."""
    if len(s.keep_places):
        if prepare(w.rt, s, 0) >= Status.INVALID:
            return
        hold(w.rt, s, 1, Status.USED)
    s.last.exists, s.last.time = 1.0, w.rt.f.scope[w.rt.f.n]


@compiled
def _has_noise(s: SensorRecord, channel: int) -> bool:
    return 0 < noise_entry(s, channel, channel) < LARGEST_VALUE


@compiled
def survey(w: WorldRecord, packed: PackedReadings, drifts: Vector, found: Survey) -> None:
    """Read the noise off the recorded messages: a drawn one could feed on its own error."""
    for k in range(len(packed.stamps)):
        s, e = _enter(w, packed, k, drifts), find_emitter(w.emitters[packed.sources[k]])
        root, m, row = e.link.normal, len(e.channels), w.first_row[k]
        for element in range(packed.elements[k] if m else 0):
            prepare(w.rt, s, element)
            for i, one in enumerate(e.channels):
                for j, other in enumerate(e.channels):
                    has_noise = _has_noise(s, one) and _has_noise(s, other)
                    root[i, j] = noise_entry(s, one, other) if has_noise else 0.0
            cholesky(root, e.link.pivots, root, m)
            for i, channel in enumerate(e.channels):
                for j in range(i + 1):
                    found.roots[row, j] = root[j, i]
                found.values[row], found.subjects[row] = s.measured[channel], s.conditions.subject
                row += 1
        _leave(w, s)


@compiled
def _round(s: SensorRecord, e: Emitter, elements: int) -> None:
    """So that the bag gives the filter the very same numbers."""
    for slot in range(s.shared + elements * s.per_element):
        in_row = slot if slot < s.shared else s.shared + (slot - s.shared) % s.per_element
        if e.precision[in_row] == Precision.SINGLE:
            s.values[slot] = np.float32(s.values[slot])
        elif e.precision[in_row] == Precision.WHOLE:
            s.values[slot] = np.rint(s.values[slot])


@compiled
def emit(
    w: WorldRecord,
    packed: PackedReadings,
    drifts: Matrix,
    errors: Vector,
    values: Vector,
    drawn: Matrix,
) -> None:
    """Fill `values`, as `packed` has them, and the drawn states at each reading.

    `errors` has a channel's in its unit, or NaN to leave it, and a driven state's in deviations.
    """
    scope = w.rt.f.scope
    for k in range(len(packed.stamps)):
        s, e = _enter(w, packed, k, drifts[k]), find_emitter(w.emitters[packed.sources[k]])
        row, later = w.first_row[k + 1] - len(e.driven), w.following[k]
        if len(e.driven) and packed.stamps[later] > packed.stamps[k]:
            drive(w, s, e, later, packed.stamps[later], errors[row:])
        row = w.first_row[k]
        for element in range(packed.elements[k] if len(e.channels) else 0):
            for i in range(len(e.link.goal)):
                e.link.goal[i] = math.nan
            for channel in e.channels:
                e.link.goal[channel], row = errors[row], row + 1
            solve_fields(s, e.link, scope, element)
        _round(s, e, packed.elements[k])
        for i in range(packed.starts[k + 1] - packed.starts[k]):
            values[packed.starts[k] + i] = s.values[i]
        for j, place in enumerate(w.drawn):
            drawn[k, j] = scope[place]
        _leave(w, s)
