"""Subset simulation (Au and Beck, 2001): reach rare runs by levels, each a tenth of the last.

A run is a function of one vector of standard normal numbers. The worst tenth of a level grows into
the next by preconditioned Crank-Nicolson moves (Cotter and others, 2013), which keep that law.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rspkf_ros.jit.records import Vector
from rspkf_ros.parallel import Mapper

GROWTH = 10
"""Runs in a chain, and so the factor in chance between two levels."""

_ACCEPTANCE, _FIRST_STEP = 0.4, 0.6  # The share of moves that is sought, and the first β.
_NARROWING = 0.85  # Of β at each level: a normal tail is thinner further out.

Recipe = tuple[tuple[tuple[int, ...], float], ...]
"""How to make a vector again, since it may be huge: the key and the step of each move."""


class Trial(Protocol):
    """What is searched. It must pickle."""

    @property
    def size(self) -> int:
        """How many numbers a run takes."""

    def __call__(self, numbers: Vector) -> tuple[float, Any]:
        """The loss, and anything else that is to be kept of the run."""


class Run(NamedTuple):
    """Of two runs, the one with the higher `rank` is the worse."""

    loss: float
    lot: float
    """One more normal number, which orders runs of equal loss."""
    recipe: Recipe
    notes: Any
    ancestry: tuple[int, ...]
    """Its chain's number in each level so far. In the first, each run is a chain."""

    @property
    def rank(self) -> tuple[float, float]:
        return self.loss, self.lot


class Search(NamedTuple):
    """Each level's runs, the worst first. Level k stands for a chance of 10⁻ᵏ."""

    levels: list[list[Run]]
    acceptance: list[float]
    """Of the moves that made each level after the first."""


class _Chain(NamedTuple):
    trial: Trial
    seed: int
    key: tuple[int, int]
    first: Run
    floor: tuple[float, float]
    step: float


def _fresh(seed: int, key: tuple[int, ...], size: int) -> Vector:
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
    return generator.standard_normal(size + 1)


def _moved(numbers: Any, fresh: Vector, step: float) -> Vector:
    return math.sqrt(1 - step**2) * numbers + step * fresh


def _follow(recipe: Recipe, seed: int, size: int) -> Vector:
    numbers: Any = 0.0
    for key, step in recipe:
        numbers = _moved(numbers, _fresh(seed, key, size), step)
    return numbers


def numbers_of(run: Run, seed: int, size: int) -> Vector:
    """The vector that gave a run, to the last bit."""
    return _follow(run.recipe, seed, size)[1:]


def _try(trial: Trial, numbers: Vector, recipe: Recipe, ancestry: tuple[int, ...]) -> Run:
    loss, notes = trial(numbers[1:])
    return Run(loss, float(numbers[0]), recipe, notes, ancestry)


def _first_runs(task: tuple[Trial, int, int]) -> list[Run]:
    trial, seed, first = task
    recipes = {index: (((0, index), 1.0),) for index in range(first, first + GROWTH)}
    return [_try(trial, _follow(r, seed, trial.size), r, (i,)) for i, r in recipes.items()]


def _grow(chain: _Chain) -> list[Run]:
    """A move that falls below the floor repeats the run before it."""
    trial, seed, ancestry = chain.trial, chain.seed, (*chain.first.ancestry, chain.key[1])
    runs = [chain.first._replace(ancestry=ancestry)]
    numbers = _follow(chain.first.recipe, seed, trial.size)
    for move in range(1, GROWTH):
        key = (*chain.key, move)
        moved = _moved(numbers, _fresh(seed, key, trial.size), chain.step)
        run = _try(trial, moved, (*runs[-1].recipe, (key, chain.step)), ancestry)
        is_accepted = run.rank > chain.floor
        numbers = moved if is_accepted else numbers
        runs.append(run if is_accepted else runs[-1])
    return runs


def level_count(chance: float) -> int:
    """How many levels it takes until a tenth of the last, or more, is this rare."""
    return max(math.ceil(-math.log(chance, GROWTH) - 1e-9), 1)


def run_count(chance: float, runs: int) -> int:
    """How many runs a search makes, with so many in a level."""
    return runs + (level_count(chance) - 1) * (runs - runs // GROWTH)


def search(trial: Trial, chance: float, runs: int, seed: int, mapper: Mapper) -> Search:
    """`runs` in each level is a multiple of `GROWTH`. So many of them make one task."""

    def level(function: Callable[[Any], list[Run]], tasks: list[Any]) -> list[Run]:
        made = (run for chain in mapper(function, tasks) for run in chain)
        return sorted(made, key=lambda run: run.rank, reverse=True)

    chains, step = runs // GROWTH, _FIRST_STEP
    found = Search([level(_first_runs, [(trial, seed, GROWTH * i) for i in range(chains)])], [])
    for depth in range(1, level_count(chance)):
        worst, floor = found.levels[-1][:chains], found.levels[-1][chains].rank
        tasks = [_Chain(trial, seed, (depth, i), run, floor, step) for i, run in enumerate(worst)]
        found.levels.append(level(_grow, tasks))
        moves = {run.recipe for run in found.levels[-1]} - {run.recipe for run in worst}
        found.acceptance.append(len(moves) / (runs - chains))
        step = min(_NARROWING * step * math.exp(found.acceptance[-1] - _ACCEPTANCE), 1.0)
    return found
