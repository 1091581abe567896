"""Look for the best positions of the tunables, in rounds whose trials run side by side."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from rspkf_ros.analysis.tuning.objective import Grade, dishonesty
from rspkf_ros.analysis.tuning.tunables import NO_TOLERANCE, PROCESS, TOLERANCE, VARIANCE, Tunable
from rspkf_ros.jit.records import Vector

TOLERANCES = (NO_TOLERANCE, -4.0, -3.0, -2.0, -1.5, -1.0)

_GAIN = 1e-3  # A change that gains less is not made.
_STRAYING = {PROCESS: 0.004, VARIANCE: 0.02}  # The cost of a decade from the family's factor,
_GROWING, _SHRINKING = 0.001, 0.02  # and from the model: more trust takes more evidence.
_INFLATING = 0.1  # The cost of a change in √c, to which the inflation is proportional.


class Search:
    """Deterministic: what is tried next depends only on the grades so far."""

    def __init__(
        self, tunables: list[Tunable], grade_all: Callable[[list[Vector]], list[Grade]]
    ) -> None:
        self.tunables, self._grade_all = tunables, grade_all
        self.start = np.array([tunable.start for tunable in tunables])
        self._low, self._high = np.array([tunable.limits for tunable in tunables]).T
        self._is = {
            kind: np.array([tunable.kind == kind for tunable in tunables])
            for kind in (PROCESS, VARIANCE, TOLERANCE)
        }
        self._families: dict[tuple[str, str], list[int]] = {}
        for i, tunable in enumerate(tunables):
            self._families.setdefault((tunable.kind, tunable.family), []).append(i)
        self._known: dict[bytes, Grade] = {}

    @property
    def trials(self) -> int:
        """How many settings have been graded."""
        return len(self._known)

    def fit_noise(self, rounds: int) -> Vector:
        """The best noise scales, with the tolerances as given."""
        process, variance = self._is[PROCESS], self._is[VARIANCE]
        grid = [(q, r) for q in (-1, 0, 1, 2, 3, 4) for r in (0, 1)]
        best = self._best([self.start, *(self.start + q * process + r * variance for q, r in grid)])
        return self.refine(best, process | variance, rounds, 0.6)

    def fit_tolerances(self, best: Vector, trade: bool = False) -> Vector:
        """The best c for each sensor in turn. With `trade`, it may replace some process noise."""
        for i in np.flatnonzero(self._is[TOLERANCE]):
            tries = [np.where(np.arange(len(best)) == i, c, best) for c in TOLERANCES]
            less = [setting - 0.3 * self._is[PROCESS] for setting in tries[2:]] if trade else []
            best = self._best([best, *tries, *less])
        return best

    def fit_together(self, noise: Vector, rounds: int) -> Vector:
        """From the best noise scales, choose tolerances and then refine all that changed."""
        best = self._best([self.fit_tolerances(noise, trade=True), self.fit_tolerances(self.start)])
        moved = self._is[TOLERANCE] & (best != noise)
        free = ~self._is[TOLERANCE] | (moved & (best > NO_TOLERANCE))
        return self.refine(best, free, rounds, 0.3) if moved.any() else best

    def refine(self, best: Vector, free: Vector, rounds: int, step: float) -> Vector:
        """Probe each free tunable both ways, fit a local model, and step to its least."""
        places = np.flatnonzero(free)
        for _ in range(rounds):
            if step < 0.1 or not len(places):
                break
            axes = np.eye(len(best))[places]
            probes = [best + sign * step * axis for axis in axes for sign in (1, -1)]
            centre, *around = self._grades([best, *probes])
            if not math.isfinite(centre.total):
                break
            local = _LocalModel(centre, around, step)
            leaps = [self._leap(local, best, axes, step * reach) for reach in (0.5, 1.25, 3)]
            better = self._best([best, *leaps, *probes])
            gain = self._cost(best) - self._cost(better)
            if gain < 5 * _GAIN or np.abs(better - best).max() < 0.75 * step:
                step /= 2
            # A tunable that does nothing and sits at its start need not be probed again.
            best, places = better, places[local.matters | (better != self.start)[places]]
        return self._simplest(best)

    def _leap(self, local: "_LocalModel", best: Vector, axes: Vector, reach: float) -> Vector:
        def cost(move: Vector) -> float:
            return local(move) + self._prior(best + move @ axes)

        move = minimize(cost, np.zeros(len(axes)), bounds=[(-reach, reach)] * len(axes)).x
        return best + np.round(move, 2) @ axes

    def _simplest(self, best: Vector) -> Vector:
        """Take back each change of which the data say nothing."""
        moved, own = np.flatnonzero(best != self.start), np.eye(len(best), dtype=bool)
        centre, *without = self._grades(
            [best, *(np.where(own[i], self.start, best) for i in moved)]
        )
        idle = moved[np.abs([grade.total - centre.total for grade in without]) < _GAIN / 5]
        simple = np.where(own[idle].any(axis=0), self.start, best)
        return simple if self._grades([simple])[0].total < centre.total + _GAIN else best

    def _prior(self, positions: Vector) -> float:
        """Keeps what the data can hardly tell near the model, and in the model's proportions."""
        cost = 0.0
        for (kind, _), places in self._families.items():
            moves = positions[places]
            if kind == TOLERANCE:
                cost += (
                    _INFLATING * np.abs(10 ** (moves / 2) - 10 ** (self.start[places] / 2)).sum()
                )
            else:
                raised = np.maximum(moves, 0)
                cost += _STRAYING[kind] * np.sum((raised - raised.mean()) ** 2)
                cost += _GROWING * raised.mean() ** 2 + _SHRINKING * np.sum((moves - raised) ** 2)
        return float(cost)

    def _cost(self, positions: Vector) -> float:
        return self._grades([positions])[0].total + self._prior(positions)

    def _best(self, settings: Sequence[Vector]) -> Vector:
        """The first, unless another is clearly better."""
        inside = [np.clip(setting, self._low, self._high) for setting in settings]
        self._grades(inside)
        costs = [self._cost(setting) + _GAIN * (i > 0) for i, setting in enumerate(inside)]
        return inside[int(np.argmin(costs))]

    def _grades(self, settings: Sequence[Vector]) -> list[Grade]:
        inside = [np.clip(setting, self._low, self._high) for setting in settings]
        new = {key: x for x in inside if (key := x.tobytes()) not in self._known}
        self._known.update(zip(new, self._grade_all(list(new.values())), strict=True))
        return [self._known[setting.tobytes()] for setting in inside]


class _LocalModel:
    """A parabola in each tunable for the loss, and a plane for each overconfidence.

    Honesty ties the tunables into a narrow valley, which steps along single tunables cannot follow.
    """

    def __init__(self, centre: Grade, around: list[Grade], step: float) -> None:
        works = np.array([math.isfinite(grade.loss) for grade in around])
        rises = np.where(works, [grade.loss - centre.loss for grade in around], 1.0)
        shifts = works[:, None] * np.array([grade.excess - centre.excess for grade in around])
        self._excess = centre.excess
        self._slope = (rises[::2] - rises[1::2]) / (2 * step)
        self._bend = np.maximum(rises[::2] + rises[1::2], 0) / step**2
        self._plane = (shifts[::2] - shifts[1::2]) / (2 * step)
        effects = np.abs(rises) + 0.05 * np.abs(shifts).max(axis=1)
        self.matters = np.maximum(effects[::2], effects[1::2]) > _GAIN

    def __call__(self, move: Vector) -> float:
        loss = self._slope @ move + 0.5 * self._bend @ move**2
        return float(loss) + dishonesty(self._excess + move @ self._plane)
