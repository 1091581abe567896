"""The memory of a simulated robot, which turns drawn errors into the numbers of messages."""

from collections.abc import Sequence

import numpy as np

from rspkf_ros.adversary.density.fields import make_link
from rspkf_ros.adversary.density.measurement_fields import MeasurementFields
from rspkf_ros.adversary.world import sensing
from rspkf_ros.adversary.world.drawn_states import drawn_states
from rspkf_ros.adversary.world.route import Route
from rspkf_ros.adversary.world.world_records import Emitter, Solver, Survey, WorldRecord
from rspkf_ros.expressions.graph import at_mean, constant, leaves
from rspkf_ros.expressions.program import Program
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, make_room
from rspkf_ros.jit.programs import compile_programs
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.jit.vectors import matrix
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source


def _integers(values: Sequence[int]) -> Integers:
    return np.array(values, np.int64)


def _following(packed: PackedReadings) -> Integers:
    found = np.full(len(packed.stamps), len(packed.stamps) - 1)
    for source in np.unique(packed.sources):
        own = np.flatnonzero(packed.sources == source)
        found[own[:-1]] = own[1:]
    return found


class Simulator:
    """`precisions` has a `Precision` for each number of each source's row."""

    def __init__(self, model: Model, route: Route, precisions: Sequence[Integers]) -> None:
        self.model, self.route, packed = model, route, route.packed
        self.runtime = runtime = Runtime(model, gated=False)
        make_room(runtime, packed)
        self.drawn = drawn = drawn_states(model)
        self._kept = [i for i in range(model.space.n) if i not in drawn]
        self.emitters = list(map(self._emitter, model.sources, precisions))
        noise = model.process.noise.outputs
        self.drifting = [j for j, place in enumerate(drawn) if noise[place].number != 0]
        widths = np.array([(len(e.channels), len(e.driven)) for e in self.emitters])[packed.sources]
        self.first_row = np.append(0, np.cumsum(packed.elements * widths[:, 0] + widths[:, 1]))
        runtime.record.noise_scale[: model.space.n] *= route.sizes.process
        self.record = WorldRecord(
            rt=runtime.record,
            emitters=_integers([emitter.address for emitter in self.emitters]),
            route=route.states,
            kept=_integers(self._kept),
            drawn=_integers(drawn),
            drifting=_integers(self.drifting),
            wander=self._compile_at_mean(),
            wandered=np.zeros(2 * len(drawn)),
            first_row=self.first_row,
            following=_following(packed),
            solver=self._solver(),
        )

    def _emitter(self, source: Source, precision: Integers) -> Emitter:
        model, fields = self.model, MeasurementFields(self.model, source, measures_first=True)
        rates, kept = model.process.rates, set(source.keep_places) if fields.driving else set()
        flags = [model.space.built_in[p.flag] for p in model.space.parts if p.source == source.name]
        return Emitter(
            link=make_link(model, source, fields),
            channels=np.flatnonzero(np.logical_not(fields.given)),
            driving=_integers([source.prepare.reads[read] for read in fields.driving]),
            driven=_integers(
                [i for i in self._kept if i in rates and leaves("scope", rates[i]) & kept]
            ),
            first_flag=min(flags, default=0),
            last_flag=max(flags, default=-1) + 1,
            precision=precision,
        )

    def _compile_at_mean(self) -> int:
        """Give the runtime kernels that need no sigma points. Returns `WorldRecord.wander`."""
        model, process, n = self.model, self.model.process, self.model.space.n
        move = Program(at_mean(process.move.outputs))
        steps = [move.outputs[i] if i < n else constant(0) for i in self.drawn]
        wander = Program([*steps, *(process.noise.outputs[i] for i in self.drawn)])
        observe = [
            Program(at_mean(source.observe.outputs), per_point=True, reads=source.observe.reads)
            for source in model.sources
        ]
        self._library = compile_programs([move, wander, *observe])
        self.runtime.record.move = move.address
        for sensor, program in zip(self.runtime.sensors, observe, strict=True):
            sensor.observe = program.address
        return wander.address

    def _solver(self) -> Solver:
        space, d = self.model.space, max(len(e.driving) for e in self.emitters) + 1
        return Solver(
            scope=np.zeros(len(self.runtime.filter.scope)),
            **{name: np.zeros(space.size) for name in ("step", "goal")},
            **{name: np.zeros(space.n) for name in ("variances", "noise", "weights")},
            **{name: np.zeros(d) for name in ("saved", "pivots")},
            misses=np.zeros((d, space.n)),
            normal=matrix(d, d),
            change=matrix(d, 1),
        )

    def _reset(self, normals: Vector) -> None:
        """Draw the states from their priors. The true robot needs no start, and never parks."""
        self.runtime.reset()
        scope, held = self.runtime.filter.scope, self.model.space.held
        scope[self.drawn] += np.sqrt(self.runtime.record.bank.prior[self.drawn]) * normals
        scope[[flag for source in self.model.sources for flag, _ in source.starts]] = 1.0
        for name, value in self.route.persisted.items():
            scope[held[name]] = value

    def survey(self) -> Survey:
        """The noise that the recorded messages state."""
        rows, widest = self.first_row[-1], max(len(e.channels) for e in self.emitters)
        found = Survey(
            roots=np.zeros((rows, max(widest, 1))),
            values=np.zeros(rows),
            subjects=np.zeros(rows, np.int64),
        )
        self._reset(np.zeros(len(self.drawn)))
        sensing.survey(self.record, self.route.packed, np.zeros(len(self.drifting)), found)
        return found

    def emit(self, start: Vector, drifts: Matrix, errors: Vector) -> tuple[PackedReadings, Matrix]:
        """The readings, and the drawn states at each. See `sensing.emit`."""
        packed = self.route.packed
        values, drawn = np.zeros(len(packed.values)), np.zeros((len(drifts), len(self.drawn)))
        self._reset(start)
        sensing.emit(self.record, packed, drifts, errors, values, drawn)
        return packed._replace(values=values), drawn
