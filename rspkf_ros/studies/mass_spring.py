"""The mass-spring experiment: every filter, over its grid, under each sensor fault."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rspkf_ros.adversary.faults.noise_faults import FAULTS, apply_fault
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import parallel_map
from rspkf_ros.studies import paper, plant
from rspkf_ros.studies.batch import RULES, Array, sigma_point_filter, study_model
from rspkf_ros.studies.correntropy import correntropy_filter
from rspkf_ros.studies.extended import extended_filter
from rspkf_ros.studies.particles import particle_filter
from rspkf_ros.studies.trial_scores import Score, score, squared_errors

ALPHA = 0.5
ENTROPY_PARTICLES = 1000
MANY_PARTICLES = 5000
"""Particle filters larger than this take most of the time."""

_PARTICLES_PER_TASK = 1_000_000  # Over all of its trials: a second or two of work.
_TIMED_TRIALS = 200

Grid = dict[str, dict[float, Score]]
"""By filter and by the value of its setting."""


class Result(NamedTuple):
    """All that the experiment measures."""

    grids: dict[str, Grid]
    """By fault."""
    alphas: dict[float, tuple[Score, Score]]
    """The UKF and the RUKF under drift."""
    seconds: dict[str, list[float]]
    """By filter, the CPU time of one trial under each fault."""


class _Task(NamedTuple):
    key: tuple[str, str, float]
    """Tasks with the same key are parts of one row."""
    alpha: float
    states: Array
    measurements: Array
    seed: np.random.SeedSequence


def make_data(trials: int, seed: int) -> tuple[Array, dict[str, Array]]:
    """True states, and their measurements under each fault. All filters see the same."""
    streams = np.random.SeedSequence(seed, spawn_key=(0,)).spawn(1 + len(FAULTS))
    first, *others = map(np.random.default_rng, streams)
    states = plant.simulate(trials, first)
    with np.errstate(invalid="ignore"):
        return states, {
            fault: apply_fault(fault, states[..., :1], 1.0, random)
            for fault, random in zip(FAULTS, others, strict=True)
        }


def nominal_model(name: str = "RUKF", alpha: float = ALPHA) -> Model:
    """What every filter believes, with this filter's rule."""
    rule = RULES.get(name, "unscented")
    return study_model("mass_spring", {"filter.rule": rule, "filter.alpha": alpha})


def _filter(
    name: str, value: float, model: Model, measurements: Array, seed: np.random.SeedSequence
) -> Array:
    random = np.random.default_rng(seed)
    if name == "PF":
        return particle_filter(model, measurements, int(value), random)
    if name == "ME-PF":
        return particle_filter(model, measurements, ENTROPY_PARTICLES, random, value)
    others = {"REKF": extended_filter, "MC-UKF": correntropy_filter}
    return others.get(name, sigma_point_filter)(model, measurements, value)


def _errors(task: _Task) -> Array:
    _, name, value = task.key
    means = _filter(name, value, nominal_model(name, task.alpha), task.measurements, task.seed)
    return squared_errors(task.states, means).mean(axis=1)


def _time(name: str, measurements: Array) -> float:
    """At the mean of the filter's grid, as in the paper."""
    value, seed = float(np.mean(paper.GRIDS[name][1])), np.random.SeedSequence(0)
    trials = measurements[: _TIMED_TRIALS // 20 if name.endswith("PF") else _TIMED_TRIALS]
    model = nominal_model(name)
    if name == "PF":
        value = ENTROPY_PARTICLES
    _filter(name, value, model, trials[:1], seed)
    start = time.thread_time()
    _filter(name, value, model, trials, seed)
    return (time.thread_time() - start) / len(trials)


def _tasks(states: Array, data: dict[str, Array], seed: int, large_trials: int) -> Iterator[_Task]:
    for row, (fault, name, value) in enumerate(
        (fault, name, value)
        for fault in FAULTS
        for name, (_, values) in paper.GRIDS.items()
        for value in values
    ):
        particles = {"PF": int(value), "ME-PF": ENTROPY_PARTICLES}.get(name, 1)
        trials = min(len(states), large_trials) if particles > MANY_PARTICLES else len(states)
        size = _PARTICLES_PER_TASK // particles
        for first in range(0, trials, size):
            part = slice(first, min(first + size, trials))
            stream = np.random.SeedSequence(seed, spawn_key=(1, row, first))
            yield _Task((fault, name, value), ALPHA, states[part], data[fault][part], stream)
    unused = np.random.SeedSequence(0)
    for alpha in paper.ALPHAS:
        for tolerance in (0.0, paper.ALPHA_TOLERANCE):
            yield _Task((f"alpha {alpha}", "RUKF", tolerance), alpha, states, data["drift"], unused)


def run(
    trials: int,
    large_trials: int,
    seed: int,
    jobs: int = -1,
    scheduler: str | None = None,
    progress: Callable[[float], object] = lambda share: None,
) -> Result:
    """Particle filters over `MANY_PARTICLES` run the first `large_trials` trials, if any.

    `progress` is given each further share of the work that is done.
    """
    states, data = make_data(trials, seed)
    # Timing comes first: no worker is busy yet, and they will find the code compiled.
    seconds = {name: [_time(name, data[fault]) for fault in FAULTS] for name in paper.GRIDS}
    tasks = list(_tasks(states, data, seed, large_trials))
    errors = parallel_map(_errors, tasks, jobs, scheduler, lambda done: progress(done / len(tasks)))
    parts: dict[tuple[str, str, float], list[Array]] = {}
    for task, part in zip(tasks, errors, strict=True):
        parts.setdefault(task.key, []).append(part)
    scores = {key: score(np.concatenate(row)) for key, row in parts.items()}
    grids: dict[str, Grid] = {fault: {name: {} for name in paper.GRIDS} for fault in FAULTS}
    for (fault, name, value), found in scores.items():
        if fault in grids:
            grids[fault][name][value] = found
    alphas = {
        alpha: (
            scores[f"alpha {alpha}", "RUKF", 0.0],
            scores[f"alpha {alpha}", "RUKF", paper.ALPHA_TOLERANCE],
        )
        for alpha in paper.ALPHAS
    }
    return Result(grids, alphas, seconds)
