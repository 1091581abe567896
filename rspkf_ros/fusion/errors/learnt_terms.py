"""What a belief says of each error term."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rspkf_ros.fusion.errors.slow_memory import Cause, Size, Slot, sizes_in, slow_terms
from rspkf_ros.fusion.estimate import Layout
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.terms import SCALE, SLOW, Term


class LearntTerm(NamedTuple):
    """One error term, beside what the file's `factor`, `offset`, `delay` and `mount` correct."""

    term: Term
    mean: float
    """A scale of 0.02 reads 2% high, and a delay of 0.1 is stamped that late. 0 if it is slow."""
    deviation: float
    """Of that mean. For a slow error it is the error's size, and 0 until the sensor is heard."""
    prior_deviation: float
    white_factor: float = 1.0
    slow_factor: float = 1.0
    """For a slow error: what has been learnt of the noise's variance and of its own."""

    @property
    def name(self) -> str:
        """Such as `uwb.scale_range`."""
        return f"{self.term.source}.{self.term.name}"


class TermReader:
    """`memory` says where in a belief each source keeps its slow errors."""

    def __init__(self, model: Model, layout: Layout, memory: Mapping[str, slice]) -> None:
        self._model, self._layout, self._memory = model, layout, memory

    def sizes(self, belief: Vector) -> dict[str, Vector]:
        """The numbers of each slow error's `Size`, by name. They share the belief's memory."""
        return {
            f"{term.source}.{term.name}": row
            for source in self._model.sources
            for term, row in zip(
                slow_terms(source), sizes_in(source, belief[self._memory[source.name]]), strict=True
            )
        }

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
        for source in self._model.sources:
            sizes = sizes_in(source, memory := belief[self._memory[source.name]])
            slots = iter(
                memory[sizes.size : len(memory) - len(source.channels)].reshape(-1, Slot.SIZE)
            )
            for term, size in zip(slow_terms(source), map(Size.over, sizes), strict=True):
                own = [Slot.over(next(slots)) for _ in term.places]
                seen = [(slot.stated, slot.ratio * slot.stated) for slot in own if slot.subject]
                stated, deviation = np.sqrt(np.mean(seen or [(0, 0)], axis=0)).tolist()
                prior = term.settings["deviation"] or term.settings["ratio"] * stated
                factors = math.exp(size.logs[Cause.WHITE]), math.exp(size.logs[Cause.SLOW])
                factors = max(factors[0], float(term.slots > 1)), factors[1]
                found[term.places] = LearntTerm(term, 0.0, deviation, prior, *factors)
        return found


def explained_covariance(covariance: Matrix, states: list[int], terms: list[int]) -> Matrix:
    """The part of some states' covariance that knowing these terms would remove."""
    terms = [place for place in terms if covariance[place, place] > 0]
    deviations = np.sqrt(covariance.diagonal()[terms])
    cross = covariance[np.ix_(states, terms)] / deviations
    correlation = covariance[np.ix_(terms, terms)] / np.outer(deviations, deviations)
    return cross @ np.linalg.pinv(correlation, hermitian=True) @ cross.T
