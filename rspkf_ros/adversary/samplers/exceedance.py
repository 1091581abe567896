"""What a search says: the loss that is exceeded at each chance, and how well that is known."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import rel_entr, stdtrit

from rspkf_ros.adversary.samplers.subset import GROWTH, Run, Search, level_count

CONFIDENCE = 0.9
"""The chance that an interval holds the true figure."""

_KINSHIP = 2  # Levels after which two runs count as unrelated. Beyond, few families are left.


class Exceedance(NamedTuple):
    """The loss reaches `error` with this chance."""

    chance: float
    error: float
    low: float
    high: float


class Tail:
    """The law of the loss, from all levels of a search."""

    def __init__(self, found: Search) -> None:
        self._levels, count = found.levels, len(found.levels[0])
        self._runs, weights = list[Run](), list[float]()
        for depth, level in reversed(list(enumerate(found.levels))):
            # Its worst tenth is known better from the next level.
            own = level[count // GROWTH :] if self._runs else level
            self._runs += own
            weights += [1 / (count * GROWTH**depth)] * len(own)
        self._chances = np.cumsum(weights)

    def _place(self, chance: float) -> int:
        return min(int(np.searchsorted(self._chances, chance * (1 - 1e-9))), len(self._runs) - 1)

    def rarer_than(self, chance: float) -> list[Run]:
        """The runs at this chance or below, the mildest first. A chain may repeat one."""
        return self._runs[self._place(chance) :: -1]

    def error(self, chance: float) -> float:
        """The loss of the mildest such run."""
        return self._runs[self._place(chance)].loss

    def at(self, chance: float) -> Exceedance:
        """With the interval that the doubt about its chance leaves."""
        depth = level_count(chance) - 1
        worst = self._levels[depth][: len(self._levels[0]) // GROWTH]
        freedom = family_count(worst) + 1  # The variance is itself estimated, from so few.
        reach = stdtrit(freedom, (1 + CONFIDENCE) / 2) * math.sqrt(self.log_variance(chance))
        low, high = (self.error(chance * math.exp(way * reach)) for way in (1, -1))
        return Exceedance(chance, self.error(chance), low, high)

    def plain_runs(self, chance: float) -> float:
        """How many independent runs would tell this chance as well."""
        return (1 - chance) / (chance * self.log_variance(chance))

    def log_variance(self, chance: float) -> float:
        """That of the logarithm of a chance, which is a sum over levels.

        Each run adds its part to its level's error. Those parts are summed within a family before
        they are squared, which allows for the correlation along a chain and between levels.
        """
        levels, parts = self._levels[: level_count(chance)], list[np.ndarray]()
        count = len(levels[0])
        for depth in range(len(levels)):
            above = max(round(count * max(chance * GROWTH**depth, 1 / GROWTH)), 1)
            parts.append((np.arange(count) < above) / above - 1 / count)

        def squares(first: int, stop: int) -> float:
            sums = defaultdict[int, float](float)
            for level, own in zip(levels[first:stop], parts[first:stop], strict=True):
                for run, part in zip(level, own.tolist(), strict=True):
                    sums[run.ancestry[first]] += part
            return sum(value**2 for value in sums.values())

        with_kin = sum(
            squares(depth, depth + 1 + _KINSHIP) - squares(depth + 1, depth + 1 + _KINSHIP)
            for depth in range(len(levels))
        )
        return max(with_kin, sum(squares(depth, depth + 1) for depth in range(len(levels))))


def family_count(runs: list[Run], kinship: int = _KINSHIP) -> float:
    """How many unrelated runs these of one level are worth, if kinship lasts so many levels."""
    sizes = Counter(run.ancestry[-1 - kinship :][0] for run in runs)
    return len(runs) ** 2 / sum(size**2 for size in sizes.values())


def listed_chances(rarest: float) -> list[float]:
    """Each power of ten down to this chance, and then itself."""
    return [*(1 / GROWTH**depth for depth in range(1, level_count(rarest))), rarest]


def chance_at_most(chance: float, divergence: float) -> float:
    """What an event of this modelled chance can have, under a law within so many nats."""

    def excess(bound: float) -> float:
        return float(rel_entr(bound, chance) + rel_entr(1 - bound, 1 - chance)) - divergence

    return 1.0 if excess(1.0) <= 0 else float(brentq(excess, chance, 1.0, xtol=1e-9 * chance))
