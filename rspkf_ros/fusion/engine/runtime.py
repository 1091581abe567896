"""The memory on which the compiled cycle runs a model."""

import math
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from rspkf_ros.core.sigma_point_filter import SigmaPointFilter, Turning, make_filter, reserve
from rspkf_ros.fusion.engine.cycle_records import (
    Clock,
    Conditions,
    LastMessage,
    RuntimeRecord,
    SensorRecord,
    Streak,
)
from rspkf_ros.fusion.engine.filter_step import advance
from rspkf_ros.fusion.errors.adaptation_memory import Adaptation
from rspkf_ros.fusion.errors.error_memory import ErrorMemory
from rspkf_ros.fusion.estimate import Layout
from rspkf_ros.fusion.hypotheses import review
from rspkf_ros.fusion.hypotheses.bank_memory import BankMemory, gate_of
from rspkf_ros.fusion.hypotheses.headings import MAX_ANGLE
from rspkf_ros.fusion.hypotheses.parking import Motion, Parking, Voter
from rspkf_ros.fusion.inputs.reported import Device, Report
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.compiler import entry_point
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.jit.vectors import matrix, padded
from rspkf_ros.model.model import Model
from rspkf_ros.model.prior import with_terms
from rspkf_ros.model.source import Source
from rspkf_ros.model.suspects import groups_of
from rspkf_ros.model.turning import Group
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.fault_priors import LOCKOUT_TIME
from rspkf_ros.parameters.model_keys import SOFT

RUNAWAY_FACTOR = 1e9


class Runtime:
    """Owns a `RuntimeRecord` and its `SensorRecord`s."""

    def __init__(self, model: Model, gated: bool = True) -> None:
        self.model, self._library = model, model.library
        space, n = model.space, model.space.size
        sources, self.bank = model.sources, BankMemory(model)
        own = {"scope": padded(n + 2 + len(space.held)), "covariance": padded(n) ** 2}
        own |= {"clock": Clock.SIZE, "voters": Voter.SIZE * sum(map(_votes, sources))}
        own |= {source.key: sum(_memory_sizes(source)) for source in sources}
        self.errors = ErrorMemory(model)
        own["errors"] = self.errors.size
        own |= self.bank.own
        self.adaptation = Adaptation(model, self.errors)
        sizes = own | self.bank.shared | {"learnt": self.adaptation.size}  # That must come last.
        self.belief = matrix(1, sum(sizes.values()))[0]
        ends = dict(zip(sizes, accumulate(sizes.values()), strict=True))
        self.spans = {name: slice(end - sizes[name], end) for name, end in ends.items()}
        """Where each part of the belief lies."""
        parts = {name: self.belief[span] for name, span in self.spans.items()}
        scope, covariance = parts["scope"], parts["covariance"]
        self.clock = Clock.over(parts["clock"])
        voters = parts["voters"].reshape(-1, Voter.SIZE)
        self.covariance_at = len(scope)
        self.layout = Layout(model.states, self.covariance_at, n)
        self.filter = make_filter(
            model.rule,
            scope,
            covariance.reshape(padded(n), padded(n)),
            space.angles,
            space.rotations,
            model.weights,
            n - space.n,
        )
        self.filter.follows_centre = model.settings["process"]["mean"] == "centre"
        self.filter.turning = _turning(space.turns.groups)
        self.filter.couplings = np.array(model.process.couplings, np.int64).ravel()
        self.sensors = [_sensor(model, s, parts[s.key], self.filter) for s in sources]
        self.errors.attach(self.belief, self.spans["errors"].start, self.layout, self.filter)
        self.adaptation.attach(self.belief)
        self._prior_mean, prior = with_terms(space, model.initial_mean, model.initial_covariance)
        bank = self.bank.attach(
            self.belief, self.spans, sum(own.values()), (self._prior_mean, prior)
        )
        for index, sensor in enumerate(self.sensors):
            sensor.witness = self.bank.witnesses[index]
            sensor.judged |= self.bank.is_on
            sensor.errors = self.errors.sensors[index]
            sensor.learning = self.adaptation.sensors[index]
        voting = [s for s, source in zip(self.sensors, sources, strict=True) if _votes(source)]
        for row, sensor in enumerate(voting):
            sensor.voter, sensor.voter_at = row, self.spans["voters"].start + row * Voter.SIZE
        body = model.settings["body"]
        self.record = RuntimeRecord(
            f=self.filter,
            belief=self.belief,
            backup=matrix(1, len(self.belief))[0],
            clock=self.clock,
            sensors=np.array([sensor.address for sensor in self.sensors], np.int64),
            move=model.process.move.address,
            noise=model.process.noise.address,
            step_noise=np.zeros(len(model.process.noise.outputs)),
            noise_scale=np.array(model.process.noise_scale),
            learning=self.adaptation.process,
            errors=self.errors.process,
            period=model.process.period,
            max_step=model.process.max_step,
            ceiling=RUNAWAY_FACTOR * np.where(prior < limits.UNKNOWN_VARIANCE, prior, 1.0).clip(1),
            gated=gated,
            max_angle=model.settings["process"]["max_angle"],
            interval_at=space.built_in["interval"],
            heard_at=space.built_in["heard_at"],
            body=model.body.motion.address,
            motion=Motion(),
            parking=Parking(
                voters=voters,
                until_at=space.built_in["parked_until"],
                still_speed=body["still_speed"],
                vibration=body["rest_vibration"],
                stands_at=bank.stands_at if body["doubts_rest"] else -1,
                calm=parts["calm"],
                calm_at=self.spans["calm"].start,
            ),
            bank=bank,
        )
        self._close_bank = entry_point(review.close, RuntimeRecord)
        self.filter.max_angle = self.record.max_angle
        self._reserve_rows(max(12, *(len(source.channels) for source in model.sources)))
        self.reset()

    def copy_bank(self) -> Matrix | None:
        """What a rewind needs beside the belief, while several filters run."""
        bank = self.record.bank
        return bank.filters[:count].copy() if (count := bank.header.count) else None

    def rewind(self, belief: Vector, filters: Matrix | None) -> None:
        """Go back to a recent belief of this run, and to what `copy_bank` gave with it."""
        self.belief[:] = belief
        if filters is not None:
            self.record.bank.filters[: len(filters)] = filters

    def load(self, belief: Vector, filters: Matrix | None = None) -> None:
        """Go on from any belief. No rival will start from before it.

        Without its filters, the belief is the only one, and every sensor is believed again.
        """
        self.rewind(belief, filters)
        header = self.record.bank.header
        header.floor, header.count, header.phase = header.kept, header.front, 0
        header.keep_at = header.tick_at = header.alarmed = 0
        if filters is None:
            self._close_bank(self.record)

    def reset(self) -> None:
        """Go back to the model's prior."""
        f, prior = self.filter, self.record.bank.prior
        self.belief[:] = 0
        self.adaptation.reset()
        self.errors.reset()
        f.scope[: f.n], f.covariance[: f.n, : f.n] = self._prior_mean, np.diag(prior)
        f.covariance[: f.own, : f.own] = self.model.initial_covariance

    def predict(self, stamp: int) -> None:
        """Move the belief on to a stamp, with no message."""
        limit = MAX_ANGLE if self.belief[self.record.bank.searching_at] else math.inf
        self.filter.max_angle = min(self.record.max_angle, limit)
        advance(self.record, int(stamp))

    def set_states(self, places: list[int], mean: ArrayLike, covariance: ArrayLike) -> None:
        """Give some states a belief of their own, uncorrelated with the rest."""
        f = self.filter
        f.scope[places] = mean
        f.covariance[places, :] = f.covariance[:, places] = 0.0
        f.covariance[np.ix_(places, places)] = covariance

    def reserve(self, index: int, elements: int) -> bool:
        """Make room for a message of source `index`. False if it is over the limits."""
        sensor = self.sensors[index]
        rows = elements * len(sensor.angular)
        if rows > self.record.most_values:
            most = min(limits.VALUES_PER_MESSAGE, limits.VALUES_TIMES_POINTS // self.filter.p)
            if rows > most:
                return False
            self._reserve_rows(rows)
        if (size := sensor.shared + elements * sensor.per_element) > len(sensor.values):
            sensor.values = np.zeros(size)
        return True

    def _reserve_rows(self, rows: int) -> None:
        reserve(self.filter, rows)
        self.record.most_values = padded(rows)
        record = self.record
        rooms = np.zeros((4, padded(rows)), int)
        record.row_element, record.row_channel, record.row_slot, record.row_score = rooms


def _turning(groups: list[Group]) -> Matrix:
    rows = np.zeros((len(groups), Turning.SIZE))
    for group, turning in zip(groups, map(Turning.over, rows), strict=True):
        turning.heading, turning.is_point = group.turns[-1], group.is_point
        turning.x, turning.y, turning.z = (*group.places, -1)[:3]
    return rows


def _groups(source: Source) -> list[int]:
    names = groups_of(source.settings)
    return [names.index(channel["group"]) for channel in source.settings["channels"].values()]


def _votes(source: Source) -> bool:
    return bool(source.reported) and source.settings["reports"]["device"] != "other"


def _memory_sizes(source: Source) -> list[int]:
    """What it keeps in the belief: its last message and its streaks."""
    return [LastMessage.SIZE, Streak.SIZE * len(set(_groups(source)))]


def _sensor(model: Model, source: Source, memory: Vector, f: SigmaPointFilter) -> SensorRecord:
    settings, m, groups = source.settings, len(source.channels), _groups(source)
    gate, wait = gate_of(model, source), settings["recover_after"]
    soft, tail = gate == SOFT, 0.0 if isinstance(gate, str) else 1 - gate
    if soft and model.settings["filter"]["faults"] and settings["mtbf"]:
        wait = 0.0
    shared = 7 * len(source.transforms) + len(source.reads)
    per_element = len(source.element_reads)
    last, streaks = np.split(memory, np.cumsum(_memory_sizes(source))[:-1])
    prepared = np.zeros(len(source.prepare.outputs))
    conditions, active, measured, noise = np.split(prepared, np.cumsum([Conditions.SIZE, m, m]))
    return SensorRecord(
        prepare=source.prepare.address,
        observe=source.observe.address,
        keep=source.keep.address,
        keep_places=np.array(source.keep_places, np.int64),
        start_flags=np.array([flag for flag, _ in source.starts], np.int64),
        start_kernels=np.array([rule.address for _, rule in source.starts], np.int64),
        start_occasions=np.array(source.start_occasions, np.int64),
        shared=shared,
        per_element=per_element,
        values=np.zeros(shared + per_element),
        row=np.zeros(shared + per_element + 1),
        prepared=prepared,
        conditions=Conditions.over(conditions),
        active=active,
        measured=measured,
        noise=noise,
        scratch=np.zeros(max(len(program.outputs) for program in source.programs)),
        images=matrix(m, f.offsets.shape[1]),
        angular=np.array([c["angle"] for c in settings["channels"].values()], np.int64),
        group=np.array(groups, np.int64),
        groups=len(set(groups)),
        correlated=source.correlated,
        spared=np.array(source.spared, np.int64),
        sees_world=np.array(source.sees_world, np.int64),
        turning_axes=np.array(source.turning_axes, np.int64),
        reports=source.reports.address if source.reported else 0,
        report=Report.over(np.full(Report.SIZE, math.nan)),
        device=Device[settings["reports"]["device"].upper()] if _votes(source) else Device.OTHER,
        locates=bool({"x", "y", "yaw", "range"} & set(source.reported)),
        places=bool({"x", "y", "range"} & set(source.reported)),
        gyro_biases=np.array(source.gyro_biases, np.int64),
        last=LastMessage.over(last),
        judged=soft or tail > 0,
        soft=soft,
        tail=tail,
        recover_after=LOCKOUT_TIME if wait is None else wait,
        streaks=streaks.reshape(-1, Streak.SIZE),
        outcomes=np.zeros(len(set(groups)), np.int64),
        tolerance=math.nan,
        variance_scale=np.array(source.variance_scale, float),
        dropped=np.zeros(len(Status), np.int64),
    )
