"""The memory on which the compiled cycle runs a model."""

import math

import numpy as np

from rspkf_ros.core.sigma_point_filter import SigmaPointFilter, make_filter, reserve
from rspkf_ros.health.statuses import STATUSES
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.jit.vectors import matrix, padded
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source
from rspkf_ros.parameters import limits

STAMP, ORIGIN, STEPS, BEGUN = range(4)
"""Entries of `RuntimeRecord.clock`. Times are in nanoseconds, and `t` counts from the origin."""

RUNAWAY_FACTOR = 1e9


class SensorRecord(Record):
    """A `Source` at run time. It has m channels."""

    prepare: int
    observe: int
    keep: int
    keep_places: Integers
    starts: Integers  # A flag's place and a kernel for each rule.
    shared: int  # How many numbers belong to the message,
    per_element: int  # and how many to each element.
    values: Vector  # The message.
    row: Vector  # What kernels read: the shared numbers, one element, its index.
    prepared: Vector
    scratch: Vector
    images: Matrix  # (m, p)
    angular: Integers  # (m,)
    group: Integers  # (m,)
    groups: int
    correlated: int
    spared: Integers
    tail: float  # The share of good measurements that the gate refuses.
    recover_after: float
    streaks: Vector  # For each group, how many messages running were gated, and since when.
    tolerance: float  # Replaces the model's expression, unless it is NaN.
    variance_scale: Vector  # (m,)
    dropped: Integers  # Parts of the last message that were left out, by status.


class RuntimeRecord(Record):
    """A `Model` at run time, with its estimate."""

    f: SigmaPointFilter
    belief: Vector  # All that a message can change: `f.scope`, `f.covariance`, `clock`, streaks.
    backup: Vector
    clock: Integers
    sensors: Integers  # Addresses, in the order of `Model.sources`.
    move: int
    noise: int
    step_noise: Vector  # (n,)
    noise_scale: Vector  # (n,)
    period: float
    max_step: float
    ceiling: Vector  # (n,) A variance above this has run away.
    most_values: int
    centre: int
    spread: int
    rows: int  # Values stacked for the present update.
    row_element: Integers
    row_channel: Integers
    tolerance: float  # Of the present update.
    nis: float
    events: int


find_sensor = SensorRecord.finder()


class Runtime:
    """Owns a `RuntimeRecord` and its `SensorRecord`s."""

    def __init__(self, model: Model, gated: bool = True) -> None:
        self.model, self._library = model, model.library
        space, n = model.space, model.space.n
        groups = [_groups(source) for source in model.sources]
        sizes = [padded(n + 2 + len(space.held)), padded(n) ** 2, 4]
        sizes += [2 * len(set(group)) for group in groups]
        self.belief = matrix(1, sum(sizes))[0]
        scope, covariance, clock, *streaks = np.split(self.belief, np.cumsum(sizes))
        self.covariance_at = len(scope)
        self.filter = make_filter(
            model.rule,
            scope,
            covariance.reshape(padded(n), padded(n)),
            space.angles,
            space.rotations,
            model.weights,
        )
        self.filter.follows_centre = model.settings["process"]["mean"] == "centre"
        self.sensors = [
            _sensor(source, group, streak, self.filter.p, gated)
            for source, group, streak in zip(model.sources, groups, streaks, strict=False)
        ]
        self.record = RuntimeRecord(
            f=self.filter,
            belief=self.belief,
            backup=matrix(1, len(self.belief))[0],
            clock=clock.view(np.int64),
            sensors=np.array([sensor.address for sensor in self.sensors], np.int64),
            move=model.process.move.address,
            noise=model.process.noise.address,
            step_noise=np.zeros(n),
            noise_scale=np.array(model.process.noise_scale),
            period=model.process.period,
            max_step=model.process.max_step,
            ceiling=RUNAWAY_FACTOR * np.maximum(np.diag(model.initial_covariance), 1.0),
            centre=model.outputs.centre.address if model.outputs else 0,
            spread=model.outputs.spread.address if model.outputs else 0,
        )
        self._reserve_rows(max(12, *(len(source.channels) for source in model.sources)))
        self.reset()

    def reset(self) -> None:
        """Go back to the model's prior."""
        n = self.filter.n
        self.belief[:] = 0
        self.filter.scope[:n] = self.model.initial_mean
        self.filter.covariance[:n, :n] = self.model.initial_covariance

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
        self.record.row_element, self.record.row_channel = np.zeros((2, padded(rows)), np.int64)


def _groups(source: Source) -> list[int]:
    names = [channel["group"] for channel in source.settings["channels"].values()]
    return [list(dict.fromkeys(names)).index(name) for name in names]


def _sensor(
    source: Source, groups: list[int], streaks: Vector, points: int, gated: bool
) -> SensorRecord:
    settings, m = source.settings, len(source.channels)
    shared = 7 * len(source.transforms) + len(source.reads)
    per_element = len(source.element_reads)
    starts = [(flag, program.address) for flag, program in source.starts]
    return SensorRecord(
        prepare=source.prepare.address,
        observe=source.observe.address,
        keep=source.keep.address,
        keep_places=np.array(source.keep_places, np.int64),
        starts=np.array(starts, np.int64).ravel(),
        shared=shared,
        per_element=per_element,
        values=np.zeros(shared + per_element),
        row=np.zeros(shared + per_element + 1),
        prepared=np.zeros(len(source.prepare.outputs)),
        scratch=np.zeros(max(len(program.outputs) for program in source.programs)),
        images=matrix(m, points),
        angular=np.array([c["angle"] for c in settings["channels"].values()], np.int64),
        group=np.array(groups, np.int64),
        groups=len(set(groups)),
        correlated=source.correlated,
        spared=np.array(source.spared, np.int64),
        tail=1 - (settings["gate"] or 1) if gated else 0.0,
        recover_after=settings["recover_after"],
        streaks=streaks,
        tolerance=math.nan,
        variance_scale=np.array(source.variance_scale, float),
        dropped=np.zeros(len(STATUSES), np.int64),
    )
