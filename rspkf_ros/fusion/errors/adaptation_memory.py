"""What `filter.adaptive` remembers. All of it lies in the belief, so a rewind is exact."""

from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.expressions.graph import Node, reachable
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source

SMALLEST_SCALE, LARGEST_SCALE = 1e-3, 1e4

_MOST_SUBJECTS = 32


class OfState(Code):
    """The columns of `ProcessLearning.states`."""

    SCALE = 0  # The factor on the file's noise.
    TREND = 1  # The fading mean of the evidence against that.
    EXPERIENCE = 2  # How many independent looks there have been.
    SUM = 3  # A fading sum of its corrections,
    SUM_VARIANCE = 4  # the variance that the filter expects of that,
    SQUARES = 5  # and the one that it saw.
    RECENT = 6  # The same of the last few corrections alone.
    RECENT_VARIANCE = 7
    ADDED = 8  # Fading sums of the variance that came and went.
    REMOVED = 9
    NEW_NOISE = 10  # The noise and the seconds since its last correction.
    WAITED = 11
    ANCHOR = 12  # Its mean when the robot was last seen to move,
    FLOOR = 13  # and the least scale until it moves again.


class OfChannel(Code):
    """The columns of `SensorLearning.channels`. The first three are as for a state."""

    SCALE = 0
    TREND = 1
    EXPERIENCE = 2
    WHITE = 3  # The two factors of its scale.
    PERSISTENCE = 4
    COUNT = 5  # Fading sums of 1,
    POWER = 6  # of the squared innovation,
    ROUGHNESS = 7  # of its squared change,
    REVERSAL = 8  # and of how each change undoes the last.
    LAST_CHANGE = 9
    ADDED_TOLERANCE = 10  # In the first row: what the sensor's last message added to c.
    SUBJECTS = 11  # From here, for each landmark, a fading sum of innovations and the last one.


class Learnt(NamedTuple):
    """Factors on the file's noise figures."""

    noise_scale: dict[str, float]
    """By state."""
    variance_scale: dict[str, dict[str, float]]
    """By sensor and channel."""


class ProcessLearning(Record):
    """For n states. `states` has no rows unless the model adapts."""

    states: Matrix  # (n, columns)
    seen: Integers  # The states whose noise some sensor can tell.
    least: Vector  # (n,) The smallest scale of each.
    steps: Vector  # (n,) Work space.
    follows: int  # Of a bank of filters, only the leader teaches. The rest use its scales.
    learns_scales: int  # Benchmarks turn off either half.
    raises_tolerance: int


class SensorLearning(Record):
    """For m channels. Unless the model adapts, `channels` holds scales of 1 and nothing else."""

    channels: Matrix  # (m, columns)
    measured: Integers  # (m,) 0 for a constraint, whose value is no reading.
    least: float  # The smallest scale of its channels.
    seen: Integers  # The states whose noise this sensor can tell.
    keys: Vector  # The landmarks' keys in order, if a field chooses among them,
    key_at: int  # that field's place among the message's values,
    key_stride: int  # and how far it moves with each element.


class Adaptation:
    """Lays the memory out in the last `size` numbers of the belief, and reads it."""

    def __init__(self, model: Model) -> None:
        self._model, self.on = model, model.settings["filter"]["adaptive"]
        self.process = ProcessLearning(
            states=np.zeros((0, len(OfState))),
            steps=np.zeros(model.space.n),
            learns_scales=1,
            raises_tolerance=1,
        )
        self.sensors = [
            SensorLearning(channels=np.ones((len(source.channels), 1))) for source in model.sources
        ]
        self._shapes: list[tuple[int, int]] = []
        if self.on:
            self._survey()
        self.size = sum(rows * columns for rows, columns in self._shapes)

    def _survey(self) -> None:
        """Work out from the model's expressions what each sensor can tell."""
        model, told = self._model, set[int]()
        n, causes = model.space.n, _dependencies(model.process.move.outputs, model.space.n)
        # Beside error terms, only the evidence of their own learner may lower a figure.
        smallest = 1.0 if model.space.size > n else SMALLEST_SCALE
        self.process.least = np.full(n, smallest)
        self._shapes.append((n, len(OfState)))
        for source, sensor in zip(model.sources, self.sensors, strict=True):
            sensor.measured = np.array(source.are_measured, np.int64)
            sights = compress(_dependencies(source.observe.outputs, n), sensor.measured)
            sight = set[int]().union(*sights)
            # A speed corrects a position too, but says nothing of that position's own noise.
            seen = _upstream(sight, causes)
            sensor.seen, told = np.array(sorted(seen), np.int64), told | seen
            # What is summed from a rate suffers from its slow errors and sudden changes, which
            # calm innovations do not show. So a sensor of rates lowers no figure.
            reads_rates = any(causes[i] & seen for i in range(n) if i not in seen)
            sensor.least = 1.0 if reads_rates else smallest
            if reads_rates:
                self.process.least[sorted(seen)] = 1.0
            subjects = _find_subjects(source, sensor)
            self._shapes.append((len(source.channels), OfChannel.SUBJECTS + 2 * subjects))
        self.process.seen = np.array(sorted(told), np.int64)

    def _split(self, belief: Vector) -> list[Matrix]:
        """The states' table, then each sensor's."""
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        parts = np.split(belief[len(belief) - self.size :], ends)
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=False)]

    def attach(self, belief: Vector) -> None:
        """Work in this belief."""
        self._belief = belief
        if self.on:
            self.process.states, *tables = self._split(belief)
            for sensor, table in zip(self.sensors, tables, strict=True):
                sensor.channels = table

    def reset(self) -> None:
        """After the belief was cleared, start from the file's figures."""
        if self.on:
            self.process.states[:, OfState.SCALE] = 1.0
            for sensor in self.sensors:
                sensor.channels[:, [OfChannel.SCALE, OfChannel.WHITE, OfChannel.PERSISTENCE]] = 1.0

    def learnt(self, belief: Vector) -> Learnt:
        """The scales in a belief, but for those that nothing can change."""
        if not self.on:
            return Learnt({}, {})
        model, (states, *tables) = self._model, self._split(belief)
        noisy = [i for i in self.process.seen if model.process.noise.outputs[i].number != 0]
        channels = {
            source.name: {
                source.channels[i]: table[i, OfChannel.SCALE].item()
                for i in np.flatnonzero(sensor.measured)
            }
            for source, sensor, table in zip(model.sources, self.sensors, tables, strict=True)
            if sensor.measured.any()
        }
        return Learnt({model.states[i]: states[i, OfState.SCALE].item() for i in noisy}, channels)

    def values(self, sensor: str | None) -> dict[str, float]:
        """For `/diagnostics`: what was learnt of a sensor, or else of the process."""
        noise, variances = self.learnt(self._belief)
        if sensor is None:
            return {f"noise_scale.{name}": scale for name, scale in noise.items()}
        if sensor not in variances:
            return {}
        index = [source.name for source in self._model.sources].index(sensor)
        values = {f"variance_scale.{name}": scale for name, scale in variances[sensor].items()}
        return values | {
            "added_tolerance": self.sensors[index].channels[0, OfChannel.ADDED_TOLERANCE].item()
        }

    def saved(self) -> dict[str, Any]:
        """The keys that a saved state gains."""
        return {"learnt": self.learnt(self._belief)._asdict()} if self.on else {}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Take up the scales of a saved state by name, once `check_saved` has passed it."""
        if not (self.on and "learnt" in saved):
            return
        # Beside error terms nothing is lowered, but what an earlier release had lowered is kept.
        clamps = self._model.space.size == self._model.space.n
        noise, variances = (saved["learnt"][key] for key in Learnt._fields)
        for name in self.learnt(self._belief).noise_scale.keys() & noise.keys():
            i = self._model.states.index(name)
            self.process.states[i, OfState.SCALE] = max(noise[name], self.process.least[i] * clamps)
        for source, sensor in zip(self._model.sources, self.sensors, strict=True):
            for i in np.flatnonzero(sensor.measured).tolist():
                scale = variances.get(source.name, {}).get(source.channels[i], 1.0)
                sensor.channels[i, [OfChannel.SCALE, OfChannel.WHITE]] = max(
                    scale, sensor.least * clamps
                )


def check_saved(saved: Mapping[str, Any]) -> None:
    """Raise what a lookup would, or a ValueError, if a saved state's scales are damaged."""
    if "learnt" in saved:
        learnt = saved["learnt"]
        for scales in (learnt["noise_scale"], *learnt["variance_scale"].values()):
            if not all(SMALLEST_SCALE <= scale <= LARGEST_SCALE for scale in scales.values()):
                raise ValueError("a learnt scale is out of range")


def _dependencies(outputs: Iterable[Node], n: int) -> list[frozenset[int]]:
    """The states on which each output of a kernel depends."""
    outputs, found = list(outputs), dict[Node, frozenset[int]]()
    for node in reachable(outputs):
        own = frozenset([node.value] if node.op == "offset" and node.value < n else ())
        found[node] = own.union(*(found[argument] for argument in node.args))
    return [found[output] for output in outputs]


def _upstream(states: set[int], causes: list[frozenset[int]]) -> set[int]:
    """These states, and all that move them."""
    more = states.union(*(causes[i] for i in states))
    return states if more == states else _upstream(more, causes)


def _find_subjects(source: Source, sensor: SensorLearning) -> int:
    """Say where a message names its landmarks, and return for how many to keep room."""
    for node in source.observe.nodes:
        key = node.args[0].value if node.op == "row" and node.args[0].op == "read" else None
        if key in (*source.reads, *source.element_reads):
            sensor.keys, sensor.key_at = node.value.keys, source.observe.reads[key]
            sensor.key_stride = len(source.element_reads) if key in source.element_reads else 0
            return min(len(sensor.keys), _MOST_SUBJECTS)
    sensor.keys = np.zeros(0)
    return _MOST_SUBJECTS if source.each else 1
