"""Smooth a recording of any length in bounded memory.

Only the beliefs at the ends of blocks are kept. A block is filtered again whenever it is needed.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rspkf_ros.analysis.smoothing import rts
from rspkf_ros.analysis.smoothing.reading_log import Block, Stretch, read_stretches
from rspkf_ros.bags.reader import Bag
from rspkf_ros.fusion.estimate import Estimate, Layout
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.packed_readings import PackedReadings, make_room
from rspkf_ros.fusion.runtime import Runtime
from rspkf_ros.health.statuses import STATUSES
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model

BLOCK_NUMBERS = 8_000_000

_FEWEST_READINGS, _MOST_READINGS = 64, 20_000
_log = logging.getLogger("rspkf")


class Smoother:
    """Smooths runs of one model, each from its prior."""

    def __init__(self, model: Model) -> None:
        self.model, self._runtime = model, Runtime(model)
        for source, sensor in zip(model.sources, self._runtime.sensors, strict=True):
            # Sparing keeps odom from jumping. A smoother needs each update to move every state.
            if source.settings["spare"]["when"] is True:
                sensor.spared = np.zeros(0, np.int64)
        size = BLOCK_NUMBERS // rts.numbers_per_reading(self._runtime)
        self.block_size = min(max(size, _FEWEST_READINGS), _MOST_READINGS)
        self._trail = rts.make_trail(self._runtime, self.block_size)
        self._layout = Layout(model.states, self._runtime.covariance_at)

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
        starts = [self._runtime.belief.copy()]
        for index in range(len(blocks) - 1):
            starts.append(self._filter(blocks[index], starts[-1]).copy())
        ends: list[Vector | None] = [None] * len(blocks)
        for index in range(len(blocks) - 1, 0, -1):
            self._smooth(blocks[index], starts[index], ends[index])
            ends[index - 1] = self._trail.beliefs[0].copy()
        spoilt = 0
        for index in range(len(blocks)):
            block = blocks[index]
            spoilt += self._smooth(block, starts[index], ends[index])
            yield from self._estimates(block)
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

    def _filter(self, block: Block, start: Vector) -> Vector:
        make_room(self._runtime, block.packed)
        self._runtime.belief[:] = start
        rts.forward(self._runtime.record, block.packed, self._trail)
        return self._runtime.belief

    def _smooth(self, block: Block, start: Vector, end: Vector | None) -> int:
        filtered = self._filter(block, start).copy()
        count = len(block.packed.stamps)
        return rts.backward(
            self._runtime.record, self._trail, count, filtered if end is None else end
        )

    def _estimates(self, block: Block) -> Iterator[Estimate]:
        trail, names = self._trail, [source.name for source in self.model.sources]
        for source, stamp, (status, nis, theta, values), belief in zip(
            block.packed.sources.tolist(),
            (trail.stamps + block.shift).tolist(),
            trail.results.tolist(),
            trail.beliefs[1:],
            strict=False,
        ):
            word, own = STATUSES[int(status)], belief.copy()
            yield Estimate(stamp, names[source], word, nis, theta, int(values), own, self._layout)


def smooth(
    estimator: Estimator, bag: Bag, progress: Callable[[int], object] | None = None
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
