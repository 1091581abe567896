"""The white and the slow error of each row, from standard normal numbers."""

import math
from typing import NamedTuple

import numpy as np

from rspkf_ros.adversary.world.simulator import Simulator
from rspkf_ros.expressions.graph import leaves
from rspkf_ros.fusion.errors.error_memory import slow_terms
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.model.terms import Term
from rspkf_ros.parameters.fault_priors import NEWS_TIME
from rspkf_ros.parameters.output_keys import TWIST_VALUES

_BURST = 0.5
"""Of an input's mean interval. A sample that is held for less is no noisier for that."""


class Column(NamedTuple):
    """What some rows have in common: a source, and one channel or one state that it drives."""

    source: int
    channel: str | None
    state: int | None


class SlowError(NamedTuple):
    """That of one channel and one landmark."""

    term: Term
    channel: str
    subject: int


@compiled
def _filter_in_place(numbers: Vector, kept: Vector) -> None:
    last = 0.0
    for i in range(len(numbers)):
        last = numbers[i] = kept[i] * last + math.sqrt(1 - kept[i] ** 2) * numbers[i]


def gauss_markov(normals: Vector, kept: Vector) -> Vector:
    """A process of unit variance, in which each number keeps a share of the one before it."""
    _filter_in_place(numbers := normals.copy(), kept)
    return numbers


class RowErrors:
    """For each row: its reading, its place in `columns`, its stamp in seconds and its landmark."""

    def __init__(self, world: Simulator) -> None:
        self._world, model, packed = world, world.model, world.route.packed
        self._found = found = world.survey()
        self.readings = np.repeat(np.arange(len(packed.stamps)), np.diff(world.first_row))
        self.times = (packed.stamps - packed.stamps[0])[self.readings] / 1e9
        self.subjects, self.size = found.subjects, len(self.readings)
        self.columns, self.column_of = list[Column](), np.zeros(self.size, np.int64)
        self._rank = np.zeros(self.size, np.int64)  # Among the channels of its element.
        for index in range(len(model.sources)):
            self._add_columns(index)
        self._add_slow_errors()
        for index, column in enumerate(self.columns):
            if column.channel is not None:
                channel = model.sources[column.source].channels.index(column.channel)
                factor = world.route.sizes.white[column.source][channel]
                found.roots[self.column_of == index] *= np.sqrt(factor)
        self._add_shared_noise()
        for index in range(len(model.sources)):
            self._keep_zeros(index)

    def _add_columns(self, index: int) -> None:
        world, emitter = self._world, self._world.emitters[index]
        packed, names = world.route.packed, world.model.sources[index].channels
        rows = np.flatnonzero(packed.sources[self.readings] == index)
        readings, m = self.readings[rows], len(emitter.channels)
        from_end = rows - world.first_row[readings + 1] + len(emitter.driven)
        is_driven = from_end >= 0
        self._rank[rows] = np.where(is_driven, 0, (rows - world.first_row[readings]) % max(m, 1))
        place = np.where(is_driven, m + from_end, self._rank[rows])
        self.column_of[rows] = len(self.columns) + place
        self.columns += [Column(index, names[channel], None) for channel in emitter.channels]
        self.columns += [Column(index, None, state) for state in emitter.driven.tolist()]
        if is_driven.any():
            held = (packed.stamps[world.record.following] - packed.stamps)[readings[is_driven]]
            share = np.minimum(held / max(_BURST * held.mean(), 1), 1)
            self._found.roots[rows[is_driven], 0] = np.sqrt(share)

    def _rows_of(self, source: int, channels: tuple[str, ...]) -> Integers:
        wanted = [c.source == source and c.channel in channels for c in self.columns]
        return np.flatnonzero(np.array(wanted, bool)[self.column_of])

    def _add_slow_errors(self) -> None:
        world, stated = self._world, np.linalg.norm(self._found.roots, axis=1)
        self.slow_errors = list[SlowError]()
        runs, kept, sizes = [np.zeros(0, np.int64)], [np.zeros(0)], [np.zeros(0)]
        for index, source in enumerate(world.model.sources):
            for term, channel in ((t, c) for t in slow_terms(source) for c in t.of):
                rows, given = self._rows_of(index, (channel,)), term.settings
                factor = np.sqrt(world.route.sizes.slow[f"{term.source}.{term.name}"])
                for subject in np.unique(self.subjects[rows]).tolist():
                    own = rows[self.subjects[rows] == subject]
                    self.slow_errors.append(SlowError(term, channel, subject))
                    runs.append(own)
                    kept.append(np.exp(-np.diff(self.times[own], prepend=-np.inf) / given["time"]))
                    prior = given["deviation"] or given["ratio"] * stated[own]
                    sizes.append(factor * prior * np.ones(len(own)))
        self.slow_rows = np.concatenate(runs)
        """Those of each of `slow_errors` in turn, and in order of time."""
        self.slow_owners = np.repeat(np.arange(len(runs)) - 1, [len(run) for run in runs])
        self._kept, self._sizes = np.concatenate(kept), np.concatenate(sizes)

    def _is_density(self, column: Column) -> bool:
        model = self._world.model
        source = model.sources[column.source]
        if column.channel is None:
            return bool(source.settings["reports"]["device"] == "imu")
        m, channel = len(source.channels), source.channels.index(column.channel)
        variance = source.preparation.noise[channel * (m + 1) if source.correlated else channel]
        return model.space.built_in["interval"] in leaves("scope", variance)

    def _add_shared_noise(self) -> None:
        """Where a variance grows with the rate, it stands for an error that samples share.

        No one sample is as noisy. They get a Gauss-Markov error of the same spectral density.
        """
        self._shared = list[tuple[Integers, Vector]]()
        for index in (i for i, column in enumerate(self.columns) if self._is_density(column)):
            rows = np.flatnonzero(self.column_of == index)
            if len(rows) > 1:
                intervals = np.diff(self.times[rows], prepend=-np.inf)
                self._shared.append((rows, np.exp(-intervals / NEWS_TIME)))
                self._found.roots[rows] *= np.sqrt(np.tanh(intervals[1:].mean() / (2 * NEWS_TIME)))

    def _keep_zeros(self, index: int) -> None:
        """An odometer at rest reads exact zeros, and so does an axis that it does not have."""
        model, found = self._world.model, self._found
        if model.sources[index].settings["reports"]["device"] != "odometer":
            return
        rows = self._rows_of(index, TWIST_VALUES)
        moves = ~(abs(found.values[rows]) < max(model.settings["body"]["still_speed"], 1e-12))
        readings, columns = self.readings[rows], self.column_of[rows]
        is_read = np.isin(readings, readings[moves]) & np.isin(columns, columns[moves])
        found.roots[rows[~is_read], 0] = np.nan

    def white(self, normals: Vector) -> Vector:
        """For each row, in deviations."""
        white = normals.copy()
        for rows, kept in self._shared:
            white[rows] = gauss_markov(normals[rows], kept)
        return white

    def slow(self, normals: Vector) -> Vector:
        """For each of `slow_rows`, in its channel's unit."""
        return self._sizes * gauss_markov(normals, self._kept)

    def total(self, white: Vector, slow: Vector) -> Vector:
        """As `Simulator.emit` takes them, from what `white` and `slow` give."""
        roots, firsts = self._found.roots, np.arange(self.size) - self._rank
        errors = np.zeros(self.size)
        for column in range(roots.shape[1]):
            errors += roots[:, column] * white.take(firsts + column, mode="clip")
        errors[self.slow_rows] += slow
        return errors
