"""The readings of a bag, in order of stamp, kept in a temporary file."""

import pickle
import tempfile
from array import array
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

from rspkf_ros.bags.playback import play
from rspkf_ros.bags.reader import Bag
from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, pack_readings
from rspkf_ros.fusion.statuses import STATUSES, Status
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.parameters.limits import HISTORY_MESSAGES


class Block(NamedTuple):
    """Some readings in a row."""

    packed: PackedReadings
    shift: int = 0
    """How far the clock had been moved, which was taken off the stamps."""


class Stretch:
    """The blocks from one reset of the filter to the next."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="rspkf-")  # noqa: SIM115
        self._places: list[int] = []
        self.refused = array("q")
        """The estimate's stamp, the source and the status of each message with no reading."""

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> Block:
        self._file.seek(self._places[index])
        return pickle.load(self._file)

    def __iter__(self) -> Iterator[Block]:
        return map(self.__getitem__, range(len(self)))

    def __del__(self) -> None:
        self._file.close()

    def append(self, block: Block) -> None:
        """Add a block at the end."""
        self._places.append(self._file.seek(0, 2))
        pickle.dump(block, self._file)


class _Sorter:
    """Holds readings until no late one can come before them."""

    def __init__(self, estimator: MonitoredEstimator, size: int) -> None:
        self.stretch, self.finished = Stretch(), list[Stretch]()
        self._estimator, self._size = estimator, size
        self._waiting: list[Reading] = []
        self._resets = self._shift = 0

    def add(self, reading: Reading) -> None:
        if (resets := self._estimator.health.events.get("resets", 0)) != self._resets:
            self.finish()
        if self._estimator.shifted != self._shift:
            self._write(0)
        self._resets, self._shift = resets, self._estimator.shifted
        self._waiting.append(reading)
        if len(self._waiting) >= 2 * HISTORY_MESSAGES + self._size:
            self._write(HISTORY_MESSAGES + self._size)

    def finish(self) -> None:
        self._write(0)
        self.finished.append(self.stretch)
        self.stretch = Stretch()

    def _write(self, keep: int) -> None:
        self._waiting.sort(key=itemgetter(0))
        while len(self._waiting) > keep:
            packed = pack_readings(self._waiting[: self._size])
            del self._waiting[: self._size]
            packed = packed._replace(stamps=packed.stamps - self._shift)
            self.stretch.append(Block(packed, self._shift))


def read_stretches(
    estimator: MonitoredEstimator,
    bag: Bag,
    size: int,
    progress: Callable[[int], object] | None = None,
) -> Iterator[Stretch]:
    """Filter the bag as `rspkf run` does, and keep what was read in blocks of this size."""
    sorter = _Sorter(estimator, size)
    estimator.on_reading = sorter.add
    sources = {source.name: index for index, source in enumerate(estimator.model.sources)}
    unread = {word: status for status, word in enumerate(STATUSES) if status >= Status.TOO_LARGE}
    for estimate in play(estimator, bag, progress):
        if estimate.status in unread:
            row = estimate.stamp, sources[estimate.source], unread[estimate.status]
            sorter.stretch.refused.extend(row)
        while sorter.finished:
            yield sorter.finished.pop(0)
    sorter.finish()
    yield from sorter.finished
