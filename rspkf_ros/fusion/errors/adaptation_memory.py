"""What `filter.adaptive` may learn of a model, and the factors that it shows and saves."""

import math
from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.expressions.graph import Node, reachable
from rspkf_ros.fusion.engine.cycle_records import Conditions
from rspkf_ros.fusion.errors.adaptation_records import (
    Misses,
    ProcessLearning,
    SensorLearning,
    StateNoise,
)
from rspkf_ros.fusion.errors.error_memory import ErrorMemory, slow_terms
from rspkf_ros.fusion.errors.error_records import Cause, Size, Slot
from rspkf_ros.fusion.errors.motion_noise import MOST_FALL
from rspkf_ros.fusion.errors.noise_learning import LARGEST_SCALE, SMALLEST_SCALE
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source

_MOST_SUBJECTS = 32


class Learnt(NamedTuple):
    """Factors on the file's noise figures."""

    noise_scale: dict[str, float]
    """By state."""
    variance_scale: dict[str, dict[str, float]]
    """By sensor and channel."""


class Adaptation:
    """Lays the memory out in the last `size` numbers of the belief, and reads it."""

    def __init__(self, model: Model, errors: ErrorMemory) -> None:
        self._model, self._errors, n = model, errors, model.space.n
        self.on: bool = model.settings["filter"]["adaptive"]
        self.process = ProcessLearning(states=np.zeros((0, 0)), learns_scales=1, raises_tolerance=1)
        self.sensors = [SensorLearning(scales=np.ones(len(s.channels))) for s in model.sources]
        # Beside error terms, only what a slow error's channels have taught may lower a figure.
        self._least = np.full(n, 1.0 if model.space.size > n else SMALLEST_SCALE)
        self._noisy = list[int]()
        self._places: dict[tuple[ProcessLearning | SensorLearning, str], tuple[slice, Any]] = {}
        self.size = 0
        if self.on:
            self._survey()

    def _reserve(self, record: ProcessLearning | SensorLearning, **shapes: tuple[int, ...]) -> None:
        for field, shape in shapes.items():
            self._places[record, field] = slice(self.size, self.size + math.prod(shape)), shape
            self.size += math.prod(shape)

    def _part(self, belief: Vector, record: ProcessLearning | SensorLearning, field: str) -> Any:
        span, shape = self._places[record, field]
        return belief[len(belief) - self.size :][span].reshape(shape)

    def _survey(self) -> None:
        """Work out from the model's expressions what each sensor can tell."""
        model, n, smallest = self._model, self._model.space.n, self._least[0]
        causes, told = _dependencies(model.process.move.outputs, n), set[int]()
        is_driven = any(source.is_input for source in model.sources)
        self._reserve(
            self.process, states=(n, StateNoise.SIZE), sizes=(n, Size.SIZE), slots=(n, Slot.SIZE)
        )
        for source, sensor in zip(model.sources, self.sensors, strict=True):
            _find_subjects(source, sensor)
            m = len(source.channels)
            rows = {"sizes": (m, Size.SIZE), "slots": (m, Slot.SIZE)}
            rows["misses"] = m * sensor.subjects, Misses.SIZE
            self._reserve(sensor, scales=(m,), added_tolerance=(1,), **rows)
            slow = {name for term in slow_terms(source) for name in term.of}
            has_state = [name in slow for name in source.channels]
            sensor.measured = np.array(source.are_measured, float)
            sensor.are_white = np.where(has_state, 0.0, sensor.measured)
            sights = compress(_dependencies(source.observe.outputs, n), source.are_measured)
            # A speed corrects a position too, but says nothing of that position's own noise.
            seen = _upstream(set[int]().union(*sights), causes)
            sensor.corrects, told = np.array(sorted(seen), np.int64), told | seen
            # Calm innovations show neither the slow errors of what is summed from a rate, nor
            # those of a lone sensor, which the variance in its message may stand for.
            reads_rates = any(causes[i] & seen for i in range(n) if i not in seen)
            is_unchecked = sensor.subjects == 1 and (is_driven or _states_variance(source))
            sensor.least = 1.0 if reads_rates or is_unchecked else smallest
            self._least[sorted(seen)] = np.maximum(self._least[sorted(seen)], sensor.least)
        self._noisy = [i for i in sorted(told) if model.process.noise.outputs[i].number != 0]

    def attach(self, belief: Vector) -> None:
        """Work in this belief."""
        self._belief = belief
        for record, field in self._places:
            setattr(record, field, self._part(belief, record, field))

    def reset(self) -> None:
        """Start from the file's figures."""
        self._belief[len(self._belief) - self.size :] = 0.0
        for row, least in zip(self.process.states, np.log(self._least), strict=False):
            state = StateNoise.over(row)
            state.factor, state.least, state.floor = 1.0, least, max(least, -MOST_FALL)
        for sensor in self.sensors:
            sensor.scales[:] = 1.0

    def _variance_scales(self, belief: Vector, source: int) -> list[float]:
        scales = self._part(belief, self.sensors[source], "scales")
        whole = scales * self._errors.white_factors(belief, source)
        return np.clip(whole, SMALLEST_SCALE, LARGEST_SCALE).tolist()

    def learnt(self, belief: Vector) -> Learnt:
        """The factors in a belief, but for those that nothing can change."""
        model, found = self._model, Learnt({}, {})
        for i in self._noisy:
            row = self._part(belief, self.process, "states")[i]
            found.noise_scale[model.states[i]] = max(StateNoise.over(row).factor, SMALLEST_SCALE)
        for index, source in enumerate(model.sources):
            if self.on and any(source.are_measured):
                named = zip(source.channels, self._variance_scales(belief, index), strict=True)
                found.variance_scale[source.name] = dict(compress(named, source.are_measured))
        return found

    def values(self, sensor: str | None) -> dict[str, float]:
        """For `/diagnostics`: what was learnt of a sensor, or else of the process."""
        noise, variances = self.learnt(self._belief)
        if sensor is None:
            return {f"noise_scale.{name}": scale for name, scale in noise.items()}
        if sensor not in variances:
            return {}
        index = [source.name for source in self._model.sources].index(sensor)
        values = {f"variance_scale.{name}": scale for name, scale in variances[sensor].items()}
        return values | {"added_tolerance": self.sensors[index].added_tolerance.item()}

    def saved(self) -> dict[str, Any]:
        """The keys that a saved state gains."""
        return {"learnt": self.learnt(self._belief)._asdict()} if self.on else {}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Take up the factors of a saved state by name, once `check_saved` has passed it."""
        if not (self.on and "learnt" in saved):
            return
        noise, variances = (saved["learnt"][key] for key in Learnt._fields)
        for i in self._noisy:
            state, size = StateNoise.over(self.process.states[i]), Size.over(self.process.sizes[i])
            state.factor = noise.get(self._model.states[i], 1.0)
            state.floor = min(state.floor, math.log(state.factor))
            size.logs[Cause.SLOW] = size.usual[Cause.SLOW] = state.felt = math.log(state.factor)
        for source, sensor in zip(self._model.sources, self.sensors, strict=True):
            for i, name in enumerate(source.channels):
                # The noise beside a slow error comes back with that term, if it still holds.
                if sensor.are_white[i] or "terms" not in saved:
                    sensor.scales[i] = variances.get(source.name, {}).get(name, 1.0)
                    Size.over(sensor.sizes[i]).logs[Cause.WHITE] = math.log(sensor.scales[i])


def check_saved(saved: Mapping[str, Any]) -> None:
    """Raise what a lookup would, or a ValueError, if a saved state's scales are damaged."""
    if "learnt" in saved:
        learnt = saved["learnt"]
        for scales in (learnt["noise_scale"], *learnt["variance_scale"].values()):
            if not all(SMALLEST_SCALE <= scale <= LARGEST_SCALE for scale in scales.values()):
                raise ValueError("a learnt scale is out of range")


def _states_variance(source: Source) -> bool:
    """Whether a message has a say in its variances."""
    variances = source.prepare.outputs[Conditions.SIZE + 2 * len(source.channels) :]
    return any(node.op == "read" for node in reachable(variances))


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


def _find_subjects(source: Source, sensor: SensorLearning) -> None:
    """Say where a message names its landmarks, and for how many to keep room."""
    for node in source.observe.nodes:
        key = node.args[0].value if node.op == "row" and node.args[0].op == "read" else None
        if key in (*source.reads, *source.element_reads):
            sensor.keys, sensor.key_at = node.value.keys, source.observe.reads[key]
            sensor.key_stride = len(source.element_reads) if key in source.element_reads else 0
            sensor.subjects = min(len(sensor.keys), _MOST_SUBJECTS)
            return
    sensor.keys, sensor.subjects = np.zeros(0), _MOST_SUBJECTS if source.each else 1
