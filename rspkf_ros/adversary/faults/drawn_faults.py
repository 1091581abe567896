"""Faults that come by chance, as often and for as long as the bank's stories expect them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from rspkf_ros.adversary.world.row_errors import Column, RowErrors
from rspkf_ros.adversary.world.simulator import Simulator
from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions.graph import leaves
from rspkf_ros.fusion.hypotheses.bank_records import Move, Proposal
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.suspects import Part
from rspkf_ros.parameters.fault_priors import FAULT_TIME, FREEDOM, OUTLIER_WIDTH

_TIMING = 3  # Numbers of a possible fault: whether it comes, when, and for how long.


class Episode(NamedTuple):
    """One fault. Times are seconds from the first reading."""

    kind: int
    """Its place in `DrawnFaults.kinds`."""
    begin: float
    end: float


class Kind(NamedTuple):
    """Some parts of one sensor, which fail together."""

    parts: list[Part]
    rate: float
    rows: Integers
    columns: Integers
    """That of each row, counted among those that fail."""


def _is_in(model: Model, column: Column, part: Part) -> bool:
    source = model.sources[column.source]
    if source.name != part.source:
        return False
    if column.state is None:
        return source.settings["channels"][column.channel]["group"] in part.groups
    noise = model.process.noise.outputs[column.state]
    return model.space.built_in[part.flag] in leaves("scope", noise)


class DrawnFaults:
    """A fault adds a step to each channel of a part, of Student's law.

    Time is cut into cells, in each of which one may begin. A small change of the numbers then moves
    no other fault.
    """

    def __init__(self, world: Simulator, errors: RowErrors) -> None:
        model, self._times, self.kinds = world.model, errors.times, list[Kind]()
        space = model.space
        for story in map(Proposal.over, world.runtime.record.bank.proposals):
            parts = [p for p in space.parts if story.first <= space.built_in[p.flag] < story.last]
            if story.move != Move.WRONG:
                continue
            is_hit = [any(_is_in(model, column, p) for p in parts) for column in errors.columns]
            hit = np.array(is_hit)[errors.column_of]
            if len(parts) == 1 and parts[0].table:
                hit &= errors.subjects == space.tables[parts[0].table].names.index(parts[0].key)
            if hit.any():
                columns = np.unique(errors.column_of[hit], return_inverse=True)[1]
                self.kinds.append(Kind(parts, math.exp(story.prior), np.flatnonzero(hit), columns))
        if not self.kinds:
            raise RspkfError(
                "The model expects no faults, so there is no rate to draw them at. Set "
                "filter.faults to true, and give some sensor an 'mtbf' above 0."
            )
        width = _TIMING + FREEDOM + max(kind.columns.max() for kind in self.kinds) + 1
        self._shape = len(self.kinds), int(self._times[-1] / FAULT_TIME) + 1, width
        self.size = int(np.prod(self._shape))

    def add(self, normals: Vector, white: Vector) -> list[Episode]:
        """Add the steps to each row's white noise, which is in deviations."""
        episodes = []
        for index, cells in enumerate(normals.reshape(self._shape)):
            kind = self.kinds[index]
            times = self._times[kind.rows]
            for cell in np.flatnonzero(ndtr(cells[:, 0]) < -math.expm1(-kind.rate * FAULT_TIME)):
                timing, spread, steps = np.split(cells[cell], [_TIMING, _TIMING + FREEDOM])
                begin = FAULT_TIME * float(cell + ndtr(timing[1]))
                end = begin - FAULT_TIME * float(log_ndtr(timing[2]))
                during = slice(*np.searchsorted(times, (begin, end)))
                scale = OUTLIER_WIDTH / math.sqrt(np.mean(spread**2))
                white[kind.rows[during]] += scale * steps[kind.columns[during]]
                if during.stop > during.start:
                    episodes.append(Episode(index, begin, end))
        return episodes
