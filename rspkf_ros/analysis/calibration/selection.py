"""Choose the terms that a linearised fit supports, and say how well each is known.

Innovations of real sensors are correlated, so the usual errors of least squares are far too
small. These come from leaving out each block of time in turn.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.jit.records import Integers, Matrix, Vector

KEPT, NEGLIGIBLE, HIDDEN, UNCONFIRMED = (
    "kept",
    "too slight to matter",
    "the motion does not reveal it",
    "not confirmed",
)

_SIGNIFICANT = 4.0  # Deviations. Many terms are tried, and the deviations are themselves rough.
_REVEALED = 2.0  # A deviation of more steps than this says that the data hardly see the term.
_LEAST_GAIN = 16.0  # In χ².
_AS_GOOD = 0.8
_RIDGE = 1e-4


class Judgement(NamedTuple):
    """Of one term, in its steps."""

    value: float
    deviation: float
    outcome: str
    gain: float = 0.0


class Regression:
    """Lowers Σ w (misses + slopes θ)², from sums over blocks of time."""

    def __init__(
        self, slopes: Matrix, misses: Vector, weights: Vector, blocks: Integers, held_out: Any
    ) -> None:
        """`held_out` says of each block whether it is kept from the fit."""
        rows = [blocks == block for block in range(len(held_out))]
        squares = np.array([slopes[own].T * weights[own] @ slopes[own] for own in rows])
        pulls = np.array([-slopes[own].T @ (weights * misses)[own] for own in rows])
        self._squares, self._pulls = squares[~held_out], pulls[~held_out]
        self._test = squares[held_out].sum(axis=0), pulls[held_out].sum(axis=0)
        self._count = slopes.shape[1]

    def solve(self, chosen: Sequence[int]) -> tuple[Vector, Vector]:
        """The value and the deviation of every term, with only these free."""
        values, deviations = np.zeros((2, self._count))
        if own := list(chosen):
            squares, pulls = self._squares[:, own][:, :, own], self._pulls[:, own, None]
            whole = squares.sum(axis=0) + _RIDGE * np.eye(len(own))
            values[own] = np.linalg.solve(whole, pulls.sum(axis=0))[:, 0]
            without = np.linalg.solve(whole - squares, pulls.sum(axis=0) - pulls)[:, :, 0]
            deviations[own] = np.sqrt((len(without) - 1) * np.var(without, axis=0))
            blind = np.diag(np.linalg.inv(whole)) > 0.1 / _RIDGE
            deviations[own] = np.where(blind, np.inf, deviations[own])
        return values, deviations

    def _gains(self, values: Vector) -> Vector:
        """On the fitted blocks, and on the held-out ones."""
        both = ((self._squares.sum(axis=0), self._pulls.sum(axis=0)), self._test)
        return np.array([2 * pull @ values - values @ square @ values for square, pull in both])

    def judge(self, term: int, chosen: Sequence[int], rivals: Sequence[int]) -> Judgement:
        """A term beside those chosen. It must stand out with its rivals free, too."""
        others = [other for other in chosen if other != term]
        values, deviations = self.solve([*others, term])
        value, deviation = values[term], deviations[term]
        fitted, tested = self._gains(values) - self._gains(self.solve(others)[0])
        beside, doubts = self.solve(list({*others, term, *rivals}))
        if abs(value) < _SIGNIFICANT * deviation or fitted < _LEAST_GAIN:
            outcome = HIDDEN if deviation > _REVEALED else NEGLIGIBLE
        elif abs(beside[term]) < _SIGNIFICANT / 2 * doubts[term]:
            outcome, deviation = HIDDEN, doubts[term]
        elif abs(value) < 0.25:
            outcome = NEGLIGIBLE
        else:
            outcome = KEPT if tested > 0 else UNCONFIRMED
        return Judgement(float(value), float(deviation), outcome, float(fitted))

    def select(self, rivals: Sequence[Sequence[int]]) -> list[Judgement]:
        """Add the best term while one stands up, and drop any that then falls."""
        chosen: list[int] = []
        dropped: set[int] = set()
        while True:
            found = [self.judge(term, chosen, rivals[term]) for term in range(self._count)]
            if fallen := [term for term in chosen if found[term].outcome != KEPT]:
                chosen.remove(weakest := min(fallen, key=lambda term: found[term].gain))
                dropped.add(weakest)
                continue
            fresh = [t for t, j in enumerate(found) if j.outcome == KEPT and t not in chosen]
            if not (open_ := [term for term in fresh if term not in dropped]):
                return [
                    one._replace(outcome=UNCONFIRMED) if term in fresh else one
                    for term, one in enumerate(found)
                ]
            best = max(found[term].gain for term in open_)
            chosen.append(next(term for term in open_ if found[term].gain >= _AS_GOOD * best))
