"""Lay the error terms' memory out in a belief, so that a rewind is exact, and read it."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.expressions.graph import Node
from rspkf_ros.expressions.program import Program
from rspkf_ros.expressions.sample_values import slopes
from rspkf_ros.fusion.errors.error_records import (
    ChannelErrors,
    ProcessErrors,
    SensorErrors,
    Size,
    Slot,
)
from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.fusion.errors.sensor_noise import slow_factor, white_factor
from rspkf_ros.fusion.estimate import Layout
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source
from rspkf_ros.model.space import StateSpace
from rspkf_ros.model.terms import SCALE, SLOW, Term


class _Parts(NamedTuple):
    """One source's memory."""

    sizes: Matrix
    slots: Matrix
    scatter: Vector


def slow_terms(source: Source) -> list[Term]:
    """Those whose size is learnt here, and not a state of the model's own."""
    return [term for term in source.terms if term.effect == SLOW and term.is_added]


def _lengths(source: Source) -> list[int]:
    slow = slow_terms(source)
    slots = sum(len(term.places) for term in slow)
    return [Size.SIZE * len(slow), Slot.SIZE * slots, len(source.channels)]


def _read_directly(space: StateSpace, model: Node) -> int:
    """The state of the pose in which h has a slope of one everywhere, or -1."""
    pose = space.pose
    for place in [*pose.position.values(), *space.places.get(pose.turn or "", ())]:
        if np.allclose(slopes(model, [place]), 1, rtol=0.01, atol=0):
            return place
    return -1


class ErrorMemory:
    """Takes `size` numbers of a belief, which is none if the model has no terms to learn."""

    def __init__(self, model: Model) -> None:
        self._model, n = model, model.space.size
        lengths = [n, n, 1, *(part for source in model.sources for part in _lengths(source))]
        self._ends = np.cumsum([0, *lengths]) * (n > model.space.n)
        self.size = int(self._ends[-1])

    def _part(self, belief: Vector, k: int) -> Vector:
        return belief[self._start + self._ends[k] : self._start + self._ends[k + 1]]

    def _parts_of(self, belief: Vector, source: int) -> _Parts:
        sizes, slots, scatter = (self._part(belief, 3 * (source + 1) + k) for k in range(3))
        return _Parts(sizes.reshape(-1, Size.SIZE), slots.reshape(-1, Slot.SIZE), scatter)

    def attach(self, belief: Vector, start: int, layout: Layout, f: SigmaPointFilter) -> None:
        """Work in this belief, from `start` on."""
        model, space, self._start, self._layout = self._model, self._model.space, start, layout
        f.process_terms = np.array(model.process.move.states_from(space.n), np.int64)
        for term in space.terms:
            f.considered[list(term.places)] = not term.settings["learn"]
        terms = {place for term in space.terms for place in term.places}
        self.process = ProcessErrors(
            fading=self._part(belief, 0),
            settled_variance=self._part(belief, 1),
            reckoning=self._part(belief, 2) if self.size else np.ones(1),
            reckoned=np.array([i for i in range(space.n) if i not in terms], np.int64),
            least_reckoning=model.settings["process"]["least_scale"],
        )
        self.sensors = [
            SensorErrors(
                terms=np.array(source.observe.states_from(space.n), np.int64),
                channels=self._channels(source),
                white=np.ones(len(source.channels)),
                leniency=1.0,
                unseen=source.unseen.address,
                unseen_pairs=np.array(source.unseen_pairs, np.int64).ravel(),
                hiding_errors=np.zeros((2, len(source.unseen_pairs))),
                **self._parts_of(belief, index)._asdict(),
            )
            for index, source in enumerate(model.sources)
        ]

    def _channels(self, source: Source) -> Matrix:
        rows, slots = np.zeros((len(source.channels), ChannelErrors.SIZE)), 0
        channels = dict(zip(source.channels, map(ChannelErrors.over, rows), strict=True))
        plane = set(self._model.space.pose.plane)
        for size, term in enumerate(slow_terms(source)):
            for name, state in zip(term.of, term.places[:: term.slots], strict=True):
                c, given = channels[name], term.settings
                model = source.observe.outputs[source.channels.index(name)]
                c.places = not plane.isdisjoint(Program([model]).states_from(0))
                c.direct = _read_directly(self._model.space, model)
                c.count, c.state, c.slot, c.size = term.slots, state, slots, size
                c.time, c.learns = given["time"], given["learn"]
                c.variance = (given["deviation"] or 0.0) ** 2
                c.ratio = 0.0 if given["deviation"] else given["ratio"] ** 2
                slots += term.slots
        for term in (t for t in source.terms if t.effect == SCALE and t.settings["passes_for"]):
            for name in channels.keys() & set(term.of):
                channels[name].reckons = 1
        return rows

    def reset(self) -> None:
        """After the belief was cleared, start from the file's figures."""
        self.process.reckoning[0] = 1.0
        for sensor in self.sensors:
            sensor.scatter[:] = 1.0

    def sizes(self, belief: Vector) -> dict[str, Vector]:
        """The numbers of each slow error's `Size`, by name. They share the belief's memory."""
        return {
            f"{term.source}.{term.name}": row
            for index, source in enumerate(self._model.sources)
            for term, row in zip(slow_terms(source), self._parts_of(belief, index)[0], strict=True)
        }

    def white_factors(self, belief: Vector, source: int) -> Vector:
        """For each channel: the factor on its white variance that came with its slow error's."""
        sizes, factor = self._parts_of(belief, source).sizes, cast(Any, white_factor).py_func
        channels = map(ChannelErrors.over, self.sensors[source].channels)
        return np.array(
            [factor(Size.over(sizes[c.size]), c.count == 1) if c.count else 1.0 for c in channels]
        )

    def rate_factors(self, belief: Vector, source: int) -> Vector:
        """For each channel: the factor on a rate's variance while the robot moves, or else 1."""
        reckons = [ChannelErrors.over(row).reckons for row in self.sensors[source].channels]
        if not (self.size and any(reckons)):
            return np.ones(len(reckons))
        scatter = self._parts_of(belief, source).scatter
        return np.where(reckons, np.maximum(self._part(belief, 2), scatter).clip(max=1), 1.0)

    def terms(self, belief: Vector) -> list[LearntTerm]:
        """All that are not fixed."""
        variances, found = self._layout.joint_covariance(belief).diagonal(), []
        slow = self._slow_errors(belief)
        for term in (term for term in self._model.space.terms if term.places):
            place, prior = term.places[0], term.settings["deviation"]
            mean, deviation = float(belief[place]), math.sqrt(max(variances[place], 0))
            if not term.is_added:
                mean -= term.effect == SCALE
                prior = math.sqrt(self._model.initial_covariance[place, place])
            if term.effect == SLOW:
                found.append(slow.get(term.places) or LearntTerm(term, 0.0, prior, prior))
            else:
                found.append(LearntTerm(term, mean, deviation, prior))
        return found

    def _slow_errors(self, belief: Vector) -> dict[tuple[int, ...], LearntTerm]:
        found = {}
        for index, source in enumerate(self._model.sources):
            sizes, rows, _ = self._parts_of(belief, index)
            slots = map(Slot.over, rows)
            for term, size in zip(slow_terms(source), map(Size.over, sizes), strict=True):
                own = [slot for slot in [next(slots) for _ in term.places] if slot.subject]
                seen = [(slot.stated, slot.ratio * slot.stated) for slot in own]
                stated, variance = np.mean(seen or [(0, 0)], axis=0).tolist()
                slow = cast(Any, slow_factor).py_func(size, term.slots == 1)
                prior = term.settings["deviation"] or term.settings["ratio"] * math.sqrt(stated)
                white = cast(Any, white_factor).py_func(size, term.slots == 1)
                found[term.places] = LearntTerm(term, 0.0, math.sqrt(variance), prior, white, slow)
        return found
