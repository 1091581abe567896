"""One run along an unbroken route, as a function of one vector of standard normal numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rspkf_ros.adversary.faults.drawn_faults import DrawnFaults, Episode
from rspkf_ros.adversary.routes.largest_error import Scorecard, Scorer
from rspkf_ros.adversary.world.route import Route
from rspkf_ros.adversary.world.row_errors import RowErrors
from rspkf_ros.adversary.world.simulator import Simulator
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import Scored
from rspkf_ros.parallel import Shared
from rspkf_ros.parameters.fault_priors import FAULT_TIME

WINDOWS = (3.0, 20.0, 120.0)
"""Seconds before a failure over which white noise is averaged: from a jump to a long drift."""


class Drawn(NamedTuple):
    """All that the sensors added in one run, and the readings that came of it."""

    packed: PackedReadings
    states: Matrix
    """`Simulator.drawn`, at each reading."""
    white: Vector
    slow: Vector
    """As `RowErrors.total` takes them."""
    episodes: list[Episode]


class Circumstances(NamedTuple):
    """How things stood at a run's largest error."""

    reading: int
    states: Vector
    """`Simulator.drawn`, less the means of their priors."""
    slow: Vector
    """Each of `RowErrors.slow_errors`."""
    white: Matrix
    """For each of `WINDOWS` and each column: the recent noise, in deviations."""
    faults: Vector
    """For each of `DrawnFaults.kinds`: 1 if one lasted, or had only just ended."""


class RouteTrial(Shared):
    """The sensors err as `model` says. The filter is its own, or else the standard one."""

    def __init__(
        self,
        model: Model,
        route: Route,
        precisions: Sequence[Integers],
        loss: Scored,
        with_faults: bool = False,
        is_standard: bool = False,
    ) -> None:
        super().__init__(model, route, precisions, loss, with_faults, is_standard)
        self.world = world = Simulator(model, route, precisions)
        self.rows = rows = RowErrors(world)
        self.faults = DrawnFaults(world, rows) if with_faults else None
        self.scorer = Scorer(model.standard() if is_standard else model, route, loss)
        drifts = len(route.states) * len(world.drifting)
        faults = self.faults.size if self.faults else 0
        self._ends = np.cumsum([len(world.drawn), drifts, rows.size, len(rows.slow_rows), faults])

    @property
    def size(self) -> int:
        """How many numbers a run takes."""
        return int(self._ends[-1])

    def draw(self, numbers: Vector) -> Drawn:
        """The readings of one run."""
        start, drifts, white, slow, faults = np.split(numbers, self._ends[:-1])
        white, slow = self.rows.white(white), self.rows.slow(slow)
        episodes = self.faults.add(faults, white) if self.faults else []
        drifts = drifts.reshape(len(self.world.route.states), len(self.world.drifting))
        packed, states = self.world.emit(start, drifts, self.rows.total(white, slow))
        return Drawn(packed, states, white, slow, episodes)

    def __call__(self, numbers: Vector) -> tuple[float, Circumstances]:
        """The largest error, and how it came about."""
        drawn = self.draw(numbers)
        card = self.scorer.score(drawn.packed)
        return card.largest, self._circumstances(drawn, card)

    def _circumstances(self, drawn: Drawn, card: Scorecard) -> Circumstances:
        rows, world, stamps = self.rows, self.world, drawn.packed.stamps
        now, stop = (stamps[card.worst] - stamps[0]) / 1e9, world.first_row[card.worst + 1]
        states = drawn.states[card.worst] - world.runtime.record.bank.prior_mean[world.drawn]
        slow, is_past = np.zeros(len(rows.slow_errors)), rows.slow_rows < stop
        slow[rows.slow_owners[is_past]] = drawn.slow[is_past]  # The last of each stays.
        white = np.zeros((len(WINDOWS), len(rows.columns)))
        for sums, window in zip(white, WINDOWS, strict=True):
            recent = slice(min(int(np.searchsorted(rows.times, now - window)), stop), stop)
            counts = np.bincount(rows.column_of[recent], minlength=len(sums))
            sums[:] = np.bincount(rows.column_of[recent], drawn.white[recent], len(sums))
            sums /= np.maximum(counts, 1)
        faults = np.zeros(len(self.faults.kinds) if self.faults else 0)
        faults[[e.kind for e in drawn.episodes if e.begin <= now <= e.end + FAULT_TIME]] = 1.0
        return Circumstances(card.worst, states, slow, white, faults)
