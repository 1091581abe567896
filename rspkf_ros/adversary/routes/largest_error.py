"""The real estimator's largest error along a route, once it has found its start."""

import math
from typing import NamedTuple

import numpy as np

from rspkf_ros.adversary.world.route import Route
from rspkf_ros.core.linalg import cholesky, solve_lower
from rspkf_ros.core.manifold import subtract
from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions import geometry
from rspkf_ros.fusion.engine.cycle import process
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief
from rspkf_ros.fusion.hypotheses.headings import LOST
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, load_reading, make_room
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.jit.vectors import matrix
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import Scored, scored_states
from rspkf_ros.parameters.limits import PLACED_VARIANCE
from rspkf_ros.presets.symbols import DATUM

DEVIATIONS = "deviations"
LOSSES = ("position", "heading", "orientation", DEVIATIONS)

_NUDGE = 1e-5  # Of a datum, in degrees or metres.


class Gauge(Record):
    """It scores m states at K readings."""

    route: Matrix  # (K, n)
    places: Integers  # (m,)
    in_deviations: int
    earliest: int  # The readings between which the score may begin.
    latest: int
    datum_at: Integers  # Empty, unless the first fix sets the filter's frame.
    datum: Vector  # The route's,
    shifts: Matrix  # (3, n) and how far each state of that frame moves with it.
    truth: Vector
    gap: Vector
    whitened: Matrix
    root: Matrix
    pivots: Vector
    errors: Vector  # (K,) Zero where there is no score.
    statuses: Integers  # (K,)
    first: int  # The reading at which the score began.
    divergence: float  # The sum of the tolerance over all updates.


class Scorecard(NamedTuple):
    """One run. Readings are counted from the first."""

    largest: float
    worst: int
    first: int
    """Where the error was largest, and where the score began."""
    statuses: Integers
    frame: Vector
    """The origin of the filter's frame, in the route's, as a change of the states."""
    divergence: float


def loss_named(model: Model, name: str | None) -> Scored:
    """The states of one of `LOSSES`, or else those that the model is usually judged by."""
    usual, space = scored_states(model), model.space
    turn = list(space.places.get(space.pose.turn or "", ()))
    if name in (None, usual.name):
        return usual
    if name == DEVIATIONS:
        return usual._replace(unit=DEVIATIONS)
    if name == "position" or not turn:
        raise RspkfError(
            f"No state of the model is its {name}. Name one under outputs.odometry.values, or "
            "leave out --loss."
        )
    return Scored(str(name), "rad", turn[-1:] if name == "heading" else turn)


@compiled
def _has_started(rt: RuntimeRecord, g: Gauge) -> bool:
    f, b = rt.f, rt.bank
    for i in g.places:
        if f.covariance[i, i] >= PLACED_VARIANCE:
            return False
    if b.searches:
        return f.scope[b.searching_at] == 0 and f.covariance[b.heading, b.heading] < LOST**2
    return True


@compiled
def _error(rt: RuntimeRecord, g: Gauge, k: int) -> float:
    f, m, squares = rt.f, len(g.places), 0.0
    copy_belief(g.truth, g.route[k])
    subtract(f, g.gap, f.scope, g.truth)
    for j, i in enumerate(g.places):
        g.whitened[j, 0] = g.gap[i]
        for axis, at in enumerate(g.datum_at):
            g.whitened[j, 0] += (f.scope[at] - g.datum[axis]) * g.shifts[axis, i]
        for other in range(m):
            g.root[j, other] = f.covariance[i, g.places[other]]
    if g.in_deviations:
        cholesky(g.root, g.pivots, g.root, m)
        solve_lower(g.whitened, g.root, g.pivots, m, 1)
    for j in range(m):
        squares += g.whitened[j, 0] ** 2
    return math.sqrt(squares)


@compiled
def _filter_and_score(rt: RuntimeRecord, packed: PackedReadings, g: Gauge) -> None:
    count = len(packed.stamps)
    g.first, g.divergence = count, 0.0
    for k in range(count):
        sensor, stamp = load_reading(rt, packed, k), packed.stamps[k]
        g.statuses[k], _, _, _, values, reached = process(rt, sensor, stamp, packed.elements[k])
        g.divergence += rt.tolerance if g.statuses[k] == Status.USED and values else 0.0
        g.errors[k] = 0.0
        if reached != stamp or (k + 1 < count and packed.stamps[k + 1] == stamp):
            continue
        if g.first > k and (k >= g.latest or (k >= g.earliest and _has_started(rt, g))):
            g.first = k
        if g.first <= k:
            g.errors[k] = _error(rt, g, k)


class Scorer:
    """A run that has not found its start halfway along the route is scored from there."""

    def __init__(self, model: Model, route: Route, loss: Scored) -> None:
        self._runtime, packed, space = Runtime(model), route.packed, model.space
        make_room(self._runtime, packed)
        m, plane = len(loss.places), space.pose.plane
        is_unknown = (model.initial_covariance.diagonal()[plane] >= PLACED_VARIANCE).any()
        names = DATUM if is_unknown and route.persisted.keys() >= set(DATUM) else ()
        datum, shifts = np.array([route.persisted[name] for name in names]), np.zeros((3, space.n))
        for part, nudged in enumerate(datum + _NUDGE * np.eye(len(datum))):
            moved = geometry.enu(geometry.vector(*nudged), geometry.vector(*datum))
            for axis, place in space.pose.position.items():
                shifts[part, place] = moved[axis].value / _NUDGE
        self._gauge = Gauge(
            route=route.states,
            places=np.array(loss.places, np.int64),
            in_deviations=loss.unit == DEVIATIONS,
            earliest=route.started,
            latest=np.searchsorted(packed.stamps, (packed.stamps[0] + packed.stamps[-1]) // 2),
            datum_at=np.array([space.held[name] for name in names], np.int64),
            datum=datum,
            shifts=shifts,
            truth=np.zeros(space.size),
            gap=np.zeros(space.size),
            whitened=matrix(m, 1),
            root=matrix(m, m),
            pivots=np.zeros(m),
            errors=np.zeros(len(packed.stamps)),
            statuses=np.zeros(len(packed.stamps), np.int64),
        )

    def score(self, packed: PackedReadings) -> Scorecard:
        """Filter these readings from the prior."""
        runtime, g = self._runtime, self._gauge
        runtime.reset()
        runtime.load(runtime.belief)
        _filter_and_score(runtime.record, packed, g)
        worst = int(np.argmax(g.errors))
        frame = (runtime.filter.scope[g.datum_at] - g.datum) @ g.shifts[: len(g.datum)]
        largest = float(g.errors[worst])
        return Scorecard(largest, worst, g.first, g.statuses.copy(), frame, g.divergence)
