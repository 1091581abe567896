"""Smooth a recording of any length in bounded memory.

Only the beliefs at the ends of blocks are kept. A block is filtered again whenever it is needed.
"""

import logging
import math
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rspkf_ros.analysis.smoothing.forward_record import (
    Result,
    forward_pass,
    keep_winner,
    make_forward_record,
    numbers_per_reading,
)
from rspkf_ros.analysis.smoothing.reading_log import Block, Stretch, read_stretches
from rspkf_ros.analysis.smoothing.rts import backward
from rspkf_ros.bags.reader import Bag
from rspkf_ros.fusion.engine.cycle import process
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.hypotheses.search_triggers import is_too_coarse
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, make_room
from rspkf_ros.fusion.statuses import STATUSES, Event
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.terms import SLOW

BLOCK_NUMBERS = 8_000_000
OPEN_SEARCH = (
    "A search for the heading or the place never ended, so the estimate is the best of several "
    "guesses, with a variance that covers them all. Record more motion, or give initial.mean."
)

_FEWEST_READINGS, _MOST_READINGS = 64, 20_000
_MUTED = 1e-6  # Of a term's variance: too little to sway a gain, and far above rounding.
_NEVER = (sys.maxsize, 0)
_Checkpoint = tuple[Vector, "Vector | None"]
_log = logging.getLogger("rspkf")


def _unlearnt_constants(model: Model) -> list[int]:
    terms = [term for term in model.space.terms if term.is_added and term.effect != SLOW]
    return [place for term in terms if not term.settings["learn"] for place in term.places]


class Smoother:
    """Smooths runs of one model, each from its prior."""

    def __init__(self, model: Model) -> None:
        self.model, self._runtime = model, Runtime(model)
        self._muted = list[int]()
        for source, sensor in zip(model.sources, self._runtime.sensors, strict=True):
            # Sparing keeps odom from jumping. A smoother needs each update to move every state.
            if source.settings["spare"]["when"] is True and len(sensor.spared):
                sensor.spared, self._muted = np.zeros(0, np.int64), _unlearnt_constants(model)
        # An update would now move the position by what it makes of a term that must not be learnt.
        self._runtime.record.search.bank.prior[self._muted] *= _MUTED
        self._runtime.record.noise_scale[self._muted] *= _MUTED
        size = BLOCK_NUMBERS // numbers_per_reading(self._runtime)
        self.block_size = min(max(size, _FEWEST_READINGS), _MOST_READINGS)
        self._forward = make_forward_record(self._runtime, self.block_size)
        self._blocks: Sequence[Block] | Stretch = []
        self._winners: dict[tuple[int, int], int | None] = {}
        self._open_since = _NEVER  # The block and reading at which an endless search begins.
        self._layout = self._runtime.layout

    def of_packed(self, packed: PackedReadings) -> Iterator[Estimate]:
        """An estimate for each of some readings that are in memory."""
        blocks = []
        for first in range(0, len(packed.stamps), self.block_size):
            stop = first + self.block_size
            stamps, sources, elements = (column[first:stop] for column in packed[:3])
            starts = packed.starts[first : stop + 1]
            blocks.append(Block(PackedReadings(stamps, sources, elements, starts, packed.values)))
        return self.of_blocks(blocks)

    def of_blocks(self, blocks: Sequence[Block] | Stretch) -> Iterator[Estimate]:
        """An estimate for each reading. No block may be longer than `block_size`."""
        self._runtime.reset()
        self._blocks, self._winners, self._open_since = blocks, {}, _NEVER
        starts, whole = [self._checkpoint()], None
        for index in range(len(blocks) - 1):
            self._filter(index, starts[-1])
            starts.append(self._checkpoint())
        ends: list[Vector | None] = [None] * len(blocks)
        for index in range(len(blocks) - 1, 0, -1):
            self._smooth(index, starts[index], ends[index])
            ends[index - 1] = self._forward.beliefs[0].copy()
        spoilt = 0
        for index in range(len(blocks)):
            spoilt += self._smooth(index, starts[index], ends[index])
            self._restore_muted()
            if self._open_since != _NEVER:
                whole = self._cover_rivals(index, starts[index], whole or starts[index])
            yield from self._estimates(blocks[index])
        if whole:
            _log.warning(OPEN_SEARCH)
        if spoilt:
            _log.warning(
                "Rounding spoilt the smoothed covariance at %d messages. The filter's estimate "
                "stands there, and smoothing starts anew. Lower the largest initial variance.",
                spoilt,
            )

    def of_stretch(self, stretch: Stretch) -> Iterator[Estimate]:
        """An estimate for each message. One that gave no reading repeats the estimate before."""
        refused = np.array(stretch.refused).reshape(-1, 3)
        self._runtime.reset()
        last = Estimate(0, "", "", math.nan, math.nan, 0, self._runtime.belief.copy(), self._layout)
        done, coming, added = 0, deque(stretch.added_variances), dict[int, float]()
        for estimate in self.of_blocks(stretch):
            while coming and coming[0][0] <= estimate.stamp:
                added = {place: more for place, more in coming.popleft()[1].items() if more}
            for place, more in added.items():
                estimate.belief[place] += more
            while done < len(refused) and refused[done, 0] < estimate.stamp:
                yield self._repeated(last if last.source else estimate, refused[done])
                done += 1
            yield (last := estimate)
        yield from (self._repeated(last, row) for row in refused[done:])

    def _repeated(self, estimate: Estimate, refusal: Any) -> Estimate:
        source, status = self.model.sources[refusal[1]].name, STATUSES[refusal[2]]
        return estimate._replace(
            source=source, status=status, nis=math.nan, theta=math.nan, values=0
        )

    def _checkpoint(self) -> _Checkpoint:
        return self._runtime.belief.copy(), self._runtime.copy_bank()

    def _filter(self, index: int, start: _Checkpoint, guesses: bool = True) -> int:
        """Returns the number of readings. A search is won at once, by the filter that will win.

        One that never ends goes to its last leader, or without `guesses` keeps all its filters.
        So does one that has to begin anew.
        """
        runtime, packed, at = self._runtime, self._blocks[index].packed, -1
        make_room(runtime, packed)
        runtime.load(*start)
        while (at := forward_pass(runtime.record, packed, self._forward, at + 1)) >= 0:
            if not guesses and (index, at) >= self._open_since:
                continue
            if (index, at) not in self._winners:
                now = self._checkpoint()
                self._winners[index, at] = self._look_ahead(index, at)
                runtime.load(*now)
            if (winner := self._winners[index, at]) is not None:
                keep_winner(runtime.record, winner)
        return len(packed.stamps)

    def _look_ahead(self, block: int, at: int) -> int | None:
        runtime, search = self._runtime, self._runtime.record.search
        bank = search.bank
        for index in range(block, len(self._blocks)):
            make_room(runtime, packed := self._blocks[index].packed)
            for k in range((at + 1) * (index == block), len(packed.stamps)):
                sensor, leader = runtime.sensors[packed.sources[k]], int(bank.header.leader)
                if sensor.locates and is_too_coarse(search, runtime.filter):
                    return None
                values = packed.values[packed.starts[k] : packed.starts[k + 1]]
                sensor.values[: len(values)] = values
                events = process(runtime.record, sensor, packed.stamps[k], packed.elements[k])[1]
                if events & Event.RELOCATED:
                    return leader
                if not runtime.belief[bank.count_at]:
                    return int(bank.header.leader)
        self._open_since = min(self._open_since, (block, at))
        return int(bank.header.leader)

    def _restore_muted(self) -> None:
        """Give a smoothed block the variance that the muted terms cause at their full size."""
        beliefs = self._forward.beliefs
        joint = np.array(self._layout.covariance_indices(with_terms=True))
        for place in self._muted:
            shared, variance = beliefs[:, joint[place]], beliefs[:, joint[place, place], None]
            more = shared * (1 / _MUTED - 1) / np.where(variance > 0, variance, np.inf)
            beliefs[:, joint] += more[:, :, None] * shared[:, None, :]

    def _cover_rivals(self, index: int, start: _Checkpoint, whole: _Checkpoint) -> _Checkpoint:
        """Give a smoothed block the variance that was lost with the other filters of the bank.

        `whole` is the start of the block with all of them, and the result is its end.
        """
        beliefs, diagonal = self._forward.beliefs, np.diag(self._layout.covariance_indices())
        smoothed = beliefs.copy()
        self._filter(index, start)
        alone = beliefs[:, diagonal]
        self._filter(index, whole, guesses=False)
        smoothed[:, diagonal] += np.maximum(beliefs[:, diagonal] - alone, 0)
        # Before the first fix no filter is dropped yet, but the heading is reckoned back.
        bank = self._runtime.record.search.bank
        rows, heading = beliefs[:, bank.count_at] > 0, diagonal[bank.heading]
        smoothed[rows, heading] = np.maximum(smoothed[rows, heading], beliefs[rows, heading])
        beliefs[:] = smoothed
        return self._checkpoint()

    def _smooth(self, index: int, start: _Checkpoint, end: Vector | None) -> int:
        count = self._filter(index, start)
        last = self._runtime.belief.copy() if end is None else end
        return backward(self._runtime.record, self._forward, count, last)

    def _estimates(self, block: Block) -> Iterator[Estimate]:
        forward, names = self._forward, [source.name for source in self.model.sources]
        results, counts = forward.results, forward.results.view(np.int64)
        for source, stamp, status, nis, theta, values, belief in zip(
            block.packed.sources.tolist(),
            (forward.stamps + block.shift).tolist(),
            counts[:, Result.span("status").start].tolist(),
            results[:, Result.span("nis").start].tolist(),
            results[:, Result.span("theta").start].tolist(),
            counts[:, Result.span("values").start].tolist(),
            forward.beliefs[1:],
            strict=False,
        ):
            word, own = STATUSES[status], belief.copy()
            yield Estimate(stamp, names[source], word, nis, theta, values, own, self._layout)


def smooth(
    estimator: MonitoredEstimator, bag: Bag, progress: Callable[[int], object] | None = None
) -> Iterator[Estimate]:
    """A smoothed estimate for each message of each source, in order of stamp.

    The estimator judges stamps and counts the messages, as in `play`. `progress` hears of each
    message twice.
    """
    smoother = Smoother(estimator.model)
    for stretch in read_stretches(estimator, bag, smoother.block_size, progress):
        for count, estimate in enumerate(smoother.of_stretch(stretch), 1):
            if progress and count % smoother.block_size == 0:
                progress(smoother.block_size)
            yield estimate
