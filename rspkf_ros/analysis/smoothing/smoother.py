"""Smooth a recording of any length in bounded memory.

Only the beliefs at the ends of blocks are kept. A block is filtered again whenever it is needed,
by one filter, which follows the story that the bank believed in the end.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rspkf_ros.analysis.smoothing.forward_record import (
    Result,
    forward_pass,
    make_forward_record,
    numbers_per_reading,
)
from rspkf_ros.analysis.smoothing.hindsight import look_ahead
from rspkf_ros.analysis.smoothing.reading_log import Block, Stretch, read_stretches
from rspkf_ros.analysis.smoothing.rts import backward
from rspkf_ros.bags.reader import Bag
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, make_room
from rspkf_ros.fusion.statuses import STATUSES
from rspkf_ros.fusion.timing.history import Snapshot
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
        self._runtime.record.bank.prior[self._muted] *= _MUTED
        self._runtime.record.noise_scale[self._muted] *= _MUTED
        size = BLOCK_NUMBERS // numbers_per_reading(self._runtime)
        self.block_size = min(max(size, _FEWEST_READINGS), _MOST_READINGS)
        self._forward = make_forward_record(self._runtime, self.block_size)
        self._blocks: Sequence[Block] | Stretch = []
        self._script = np.zeros((0, 0))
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
        bank = self._runtime.record.bank
        bank.is_scripted, bank.weighs_faults = False, self.model.settings["filter"]["faults"]
        hindsight = look_ahead(self._runtime, blocks)
        bank.is_scripted = not hindsight.is_guess
        bank.weighs_faults &= bank.is_scripted  # No checkpoint holds the journal.
        self._blocks, self._script = blocks, hindsight.moves
        starts: list[Snapshot] = [(hindsight.start, None)]
        for index in range(len(blocks) - 1):
            self._filter(index, starts[-1])
            starts.append((self._runtime.belief.copy(), self._runtime.copy_bank()))
        ends: list[Vector | None] = [None] * len(blocks)
        for index in range(len(blocks) - 1, 0, -1):
            self._smooth(index, starts[index], ends[index])
            ends[index - 1] = self._forward.beliefs[0].copy()
        spoilt, disputed, more = 0, deque(hindsight.disputed), None
        diagonal = np.diag(self._layout.covariance_indices())
        for index in range(len(blocks)):
            spoilt += self._smooth(index, starts[index], ends[index])
            self._restore_muted()
            for estimate in self._estimates(blocks[index]):
                while disputed and disputed[0][0] <= estimate.stamp:
                    more = disputed.popleft()[1]
                if more is not None:
                    estimate.belief[diagonal] += more
                yield estimate
        if hindsight.is_searching:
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
        done = 0
        for estimate in self.of_blocks(stretch):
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

    def _filter(self, index: int, start: Snapshot) -> int:
        """Returns the number of readings."""
        packed = self._blocks[index].packed
        make_room(self._runtime, packed)
        self._runtime.rewind(*start)
        forward_pass(self._runtime.record, packed, self._forward, self._script)
        return len(packed.stamps)

    def _restore_muted(self) -> None:
        """Give a smoothed block the variance that the muted terms cause at their full size."""
        beliefs = self._forward.beliefs
        joint = np.array(self._layout.covariance_indices(with_terms=True))
        for place in self._muted:
            shared, variance = beliefs[:, joint[place]], beliefs[:, joint[place, place], None]
            more = shared * (1 / _MUTED - 1) / np.where(variance > 0, variance, np.inf)
            beliefs[:, joint] += more[:, :, None] * shared[:, None, :]

    def _smooth(self, index: int, start: Snapshot, end: Vector | None) -> int:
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
