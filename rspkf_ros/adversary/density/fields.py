"""Put a drawn measurement into the fields of its message.

This happens as the filter runs, so that `keep` and `start` see what a bag will hold.
"""

import math
from collections.abc import Iterable

import numpy as np

from rspkf_ros.adversary.density.measurement_fields import (
    MeasurementFields,
    directions,
    quaternions,
)
from rspkf_ros.core.algorithm import LARGEST_VARIANCE
from rspkf_ros.core.linalg import cholesky, solve_lower, solve_upper
from rspkf_ros.core.rotation import wrap
from rspkf_ros.expressions.graph import Node, reachable
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.engine.stacking import (
    measure_interval,
    noise_entry,
)
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.jit.vectors import LANES, matrix, splat, store
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source
from rspkf_ros.parameters.limits import LARGEST_VALUE

_NUDGE = 1e-7
_MOST_ITERATIONS = 12
_MOST_HALVINGS = 6
_STAGES = 8


class Link(Record):
    """How the m channels of a source depend on its fields. A slot is a place in its `row`."""

    linear: int
    given: Integers  # (m,) Which channels are constraints.
    direct: Integers  # Each channel's slot, if all but those are plain fields. Else empty.
    guarded: int  # Whether `valid` reads a free slot.
    free: Integers  # The slots that a measurement may change.
    quaternions: Integers  # Four slots each.
    direction: Integers  # The slots of a vector that may turn, but not grow,
    length: float  # and its length.
    centred: int  # Whether h, R or a channel's `when` reads a free slot.
    chooses: int  # Whether a `when` does. Then channels that are off are filled in too.
    votes: int  # Whether a free slot has a say in parking before the update.
    goal: Vector  # (m,) The wanted value, less h. NaN for any.
    misses: Matrix  # (1 + free, m) What is left of `goal`, then its slopes.
    saved: Vector
    first: Vector
    normal: Matrix
    pivots: Vector
    step: Matrix
    offsets: Matrix  # Where h is taken, less the mean. Zero between uses.
    images: Matrix


find_link = Link.finder()


def make_link(model: Model, source: Source, fields: MeasurementFields | None = None) -> Link:
    """Work out from a source's expressions which fields to write."""
    m, slots = len(source.channels), source.prepare.reads
    fields = fields or MeasurementFields(model, source)
    free, checks = fields.free, source.preparation

    def reads_free(outputs: Iterable[Node]) -> bool:
        return any(node.op == "read" and node.value in free for node in reachable(outputs))

    drawn = [v for v, given in zip(checks.measured, fields.given, strict=True) if not given]
    chooses = reads_free(checks.active)
    centred = chooses or reads_free([*source.observe.outputs, *checks.noise])
    plain = all(value.op == "read" for value in drawn) and len(set(drawn)) == len(drawn)
    direct = [slots[v.value] if v in drawn else -1 for v in checks.measured if plain]
    return Link(
        linear=source.linear,
        given=np.array(fields.given, np.int64),
        direct=np.array([] if centred else direct, np.int64),
        guarded=reads_free([checks.valid, checks.applies]),
        free=np.array([slots[read] for read in free], np.int64),
        quaternions=np.array([slots[r] for group in quaternions(free) for r in group], np.int64),
        direction=np.array([slots[read] for read in directions(source, free)], np.int64),
        centred=centred,
        chooses=chooses,
        votes=source.settings["reports"]["device"] == "imu" and reads_free(source.reports.outputs),
        goal=np.zeros(m),
        misses=np.zeros((1 + len(free), m)),
        saved=np.zeros(len(free)),
        first=np.zeros(len(free)),
        normal=matrix(m, m),
        pivots=np.zeros(m),
        step=matrix(m, 1),
        offsets=matrix(model.space.n, LANES),
        images=matrix(m, LANES),
    )


@compiled
def load_row(s: SensorRecord, values: Vector, element: int) -> None:
    """Lay out one element of a message for the kernels."""
    row = s.row
    for i in range(s.shared):
        row[i] = values[i]
    for i in range(s.shared, s.shared + s.per_element):
        row[i] = values[i + element * s.per_element]
    row[len(row) - 1] = element


@compiled
def is_idle(s: SensorRecord, link: Link, channel: int) -> bool:
    """Whether a prepared channel holds a reading that the filter has chosen to leave."""
    value, off = s.measured[channel], s.active[channel] == 0
    sane = abs(value) < LARGEST_VALUE and 0 < noise_entry(s, channel, channel) < LARGEST_VALUE
    return link.chooses != 0 and off and sane and not link.given[channel]


@compiled
def _miss(s: SensorRecord, link: Link, scope: Vector, out: int) -> float:
    """Fill a row of `misses` from `s.row`, and return its sum of squares."""
    m, squares = len(s.angular), 0.0
    call(s.prepare, scope, s.row, s.row, s.prepared, 0)
    call(s.observe, scope, s.row, link.offsets, link.images, LANES)
    for i in range(m):
        miss = 0.0
        if (s.active[i] != 0 or is_idle(s, link, i)) and not math.isnan(link.goal[i]):
            miss = link.goal[i] + link.images[i, 0] - s.measured[i]
            miss = wrap(miss) if s.angular[i] else miss
        link.misses[out, i] = miss
        squares += miss * miss
    return squares


@compiled
def _length(link: Link, row: Vector) -> float:
    squares = 0.0
    for k in range(len(link.direction)):
        squares += row[link.direction[k]] ** 2
    return math.sqrt(squares)


@compiled
def _normalise(link: Link, row: Vector) -> None:
    growth = _length(link, row) / link.length
    for k in range(len(link.direction) if growth > 0 else 0):  # A missing axis makes it NaN.
        row[link.direction[k]] /= growth
    parts = link.quaternions
    for first in range(0, len(parts), 4):
        squares = 0.0
        for k in range(first, first + 4):
            squares += row[parts[k]] ** 2
        for k in range(first, first + 4):
            row[parts[k]] /= math.sqrt(squares)


@compiled
def _gauss_newton_step(s: SensorRecord, link: Link, scope: Vector) -> None:
    """The smallest change of the free slots that would close the miss."""
    m, row, free, misses = len(s.angular), s.row, link.free, link.misses
    for k in range(len(free)):
        nudge = _NUDGE * max(abs(link.saved[k]), 1.0)
        row[free[k]] = link.saved[k] + nudge
        _miss(s, link, scope, 1 + k)
        row[free[k]] = link.saved[k]
        for i in range(m):
            change = misses[0, i] - misses[1 + k, i]
            slope = (wrap(change) if s.angular[i] else change) / nudge
            misses[1 + k, i] = slope if abs(slope) < LARGEST_VARIANCE else 0.0
    for i in range(m):
        link.step[i, 0] = misses[0, i]
        for j in range(i, m):
            link.normal[i, j] = 0.0
            for k in range(len(free)):
                link.normal[i, j] += misses[1 + k, i] * misses[1 + k, j]
    cholesky(link.normal, link.pivots, link.normal, m)
    solve_lower(link.step, link.normal, link.pivots, m, 1)
    solve_upper(link.step, link.normal, link.pivots, m, 1)
    for k in range(len(free)):
        for i in range(m):
            row[free[k]] += misses[1 + k, i] * link.step[i, 0]
    _normalise(link, row)


@compiled
def solve_fields(s: SensorRecord, link: Link, scope: Vector, element: int) -> float:
    """Change one element of `s.values` to meet `goal`.

    The top of `misses` gets what is left, and its sum of squares is returned.
    """
    row, free = s.row, link.free
    load_row(s, s.values, element)
    link.length, squares = _length(link, row), _miss(s, link, scope, 0)
    for _ in range(_MOST_ITERATIONS):
        if not squares > 1e-16:
            break
        for k in range(len(free)):
            link.saved[k] = row[free[k]]
        _gauss_newton_step(s, link, scope)
        before, squares = squares, _miss(s, link, scope, 0)
        for _ in range(_MOST_HALVINGS):
            if squares < before:
                break
            for k in range(len(free)):
                row[free[k]] = (row[free[k]] + link.saved[k]) / 2
            _normalise(link, row)
            squares = _miss(s, link, scope, 0)
        if not squares < before:
            for k in range(len(free)):
                row[free[k]] = link.saved[k]
            squares = _miss(s, link, scope, 0)
            break
    for k in range(len(free)):
        s.values[free[k] + element * s.per_element] = row[free[k]]
    return squares


@compiled
def centre_fields(rt: RuntimeRecord, s: SensorRecord, link: Link, elements: int) -> None:
    """Make the message in `s.values` say what h does at the mean."""
    measure_interval(rt, s)
    for element in range(elements):
        for i in range(len(link.goal)):
            link.goal[i] = math.nan if link.given[i] else 0.0
        solve_fields(s, link, rt.f.scope, element)


@compiled
def solve_fields_at(s: SensorRecord, link: Link, scope: Vector, element: int, at: Vector) -> None:
    """`solve_fields` with h taken off the mean. A long way, as round a sphere, goes in stages."""
    free, n = link.free, len(at) - 1
    for k in range(len(free)):
        link.first[k] = s.values[free[k] + element * s.per_element]
    for stages in (1, _STAGES):
        for k in range(len(free)):
            s.values[free[k] + element * s.per_element] = link.first[k]
        squares = 0.0
        for stage in range(1, stages + 1):
            for i in range(n):
                store(link.offsets, i, 0, splat(at[i] * stage / stages))
            squares = solve_fields(s, link, scope, element)
        if squares < 1e-12:
            break
    for i in range(n):
        store(link.offsets, i, 0, splat(0.0))


@compiled
def bend_fields(s: SensorRecord, link: Link, scope: Vector, element: int, change: Matrix) -> None:
    """Add to each channel's value: a constant, some deviations, and a multiple of the value."""
    m = len(s.angular)
    for i in range(m):
        link.goal[i] = math.nan if link.given[i] else 0.0
    load_row(s, s.values, element)
    _miss(s, link, scope, 0)
    for i in range(m):
        link.goal[i] += change[0, i] + change[1, i] * math.sqrt(noise_entry(s, i, i))
        link.goal[i] += change[2, i] * s.measured[i] - link.misses[0, i]
    solve_fields(s, link, scope, element)
