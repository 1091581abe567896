"""What the rarest runs have in common, and where on the route they fail."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from rspkf_ros.adversary.routes.whole_route import WINDOWS, Circumstances, RouteTrial
from rspkf_ros.adversary.world.row_errors import Column, SlowError
from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.health.term_words import sentence
from rspkf_ros.jit.records import Matrix
from rspkf_ros.model.model import Model
from rspkf_ros.model.terms import OFFSET, SLOW, Term
from rspkf_ros.parameters.fault_priors import FAULT_TIME

_FALSE_CAUSE = 0.2  # The chance that any is named which has no part in the failures.
_MOST_CAUSES = 6
_NEAR = 0.01  # The share of the route's time within which two failures are at one spot.


class Cause(NamedTuple):
    """One error, as it stands at the moment of failure."""

    words: str
    strength: float
    """Its root mean square in the failures, over that in ordinary runs."""
    share: float
    """Of the failures in which it is over twice the ordinary, or in which the fault is there."""


class Spot(NamedTuple):
    """Seconds count from the first reading."""

    begin: float
    end: float
    reading: int
    share: float


def _whose(source: str) -> str:
    return f"{source}'" + "s" * (not source.endswith("s"))


def _term_words(model: Model, term: Term, value: float) -> str:
    words = sentence(model, LearntTerm(term, value, 0.0, 1.0))
    if words.startswith("it "):
        return term.source + words.removeprefix("it")
    return f"{_whose(term.source)} {words.removeprefix('its ')}"


def _state_words(model: Model, place: int, value: float) -> str:
    for term in model.space.terms:
        if place in term.places and term.effect != SLOW:
            return _term_words(model, term, value)
    way = "below" if value < 0 else "above"
    return f"{model.states[place]} is {abs(value):.2g} {way} its prior's mean"


def _slow_words(model: Model, error: SlowError, value: float) -> str:
    term, table = error.term, error.term.settings["table"]
    names = model.space.tables[table].names if table else []
    label = f"values of {error.channel}"
    if error.subject < len(names):
        label = "ranges" if error.channel == "range" else label
        label += f" to {names[error.subject]}"
    settings = term.settings | {"label": label}
    offset = term._replace(name=f"{OFFSET}_{error.channel}", of=(error.channel,), settings=settings)
    return f"{_term_words(model, offset, value)} just then"


def _white_words(model: Model, column: Column, window: float, value: float) -> str:
    whose = _whose(model.sources[column.source].name)
    if column.state is None:
        way = "low" if value < 0 else "high"
        return f"{whose} noise in {column.channel} has run {way} for {window:g} s"
    way = "up" if value < 0 else "down"  # What the truth gains, the input lacks.
    return f"{whose} noise has pushed {model.states[column.state]} {way} for {window:g} s"


def _words(trial: RouteTrial, values: Sequence[float]) -> Iterator[str]:
    """For each column of `_table`."""
    model, numbers = trial.world.model, iter(values)
    yield from (_state_words(model, place, next(numbers)) for place in trial.world.drawn)
    yield from (_slow_words(model, error, next(numbers)) for error in trial.rows.slow_errors)
    stamps = trial.world.route.packed.stamps
    for window in (min(window, round((stamps[-1] - stamps[0]) / 1e9, 1)) for window in WINDOWS):
        yield from (_white_words(model, one, window, next(numbers)) for one in trial.rows.columns)
    for kind in trial.faults.kinds if trial.faults else ():
        part = kind.parts[0]
        name = part.name if part.table is None else f"reading of {part.key}"
        is_whole = len(kind.parts) > 1 or name == "all"
        yield f"{part.source} has a fault" + f" in its {name}" * (not is_whole)


def _table(runs: Sequence[Circumstances]) -> Matrix:
    return np.array([np.concatenate([c.states, c.slow, c.white.ravel(), c.faults]) for c in runs])


def common_causes(
    trial: RouteTrial,
    failures: Sequence[Circumstances],
    ordinary: Sequence[Circumstances],
    families: float,
) -> list[Cause]:
    """The strongest first. Most act either way round, so signs follow those of the first failure.

    `families` is how many unrelated runs the failures are worth.
    """
    rare, usual = _table(failures), _table(ordinary)
    sizes = np.sqrt(np.mean(rare**2, axis=0))
    scales = np.sqrt(np.mean(usual**2, axis=0))
    is_fault = np.arange(len(sizes)) >= len(sizes) - len(failures[0].faults)
    if trial.faults:  # An ordinary run's largest error comes of a fault too, so those are no gauge.
        rates = np.array([kind.rate for kind in trial.faults.kinds])
        scales[is_fault] = np.sqrt(-np.expm1(-2 * FAULT_TIME * rates))
    strengths = np.divide(sizes, scales, out=np.zeros_like(sizes), where=scales > 0)
    first = len(failures[0].states) + len(failures[0].slow)
    by_window = strengths[first : first + failures[0].white.size].reshape(len(WINDOWS), -1)
    by_window[np.arange(len(WINDOWS))[:, None] != by_window.argmax(axis=0)] = 0.0  # The best only.
    least = np.sqrt(chdtri(families, _FALSE_CAUSE / max(len(sizes), 1)) / families)
    shares = np.mean(abs(rare) > np.where(is_fault, 0, 2 * scales), axis=0)
    order = [i for i in np.argsort(-strengths).tolist() if strengths[i] > least]
    if not order:
        return []
    leading = np.sign(rare[:, order[0]]) * np.sign(rare[0, order[0]])
    words = list(_words(trial, np.copysign(sizes, leading @ rare).tolist()))
    return [Cause(words[i], float(strengths[i]), float(shares[i])) for i in order[:_MOST_CAUSES]]


def spots(trial: RouteTrial, failures: Sequence[Circumstances]) -> list[Spot]:
    """The stretches on which the failures lie, the most crowded first."""
    stamps = trial.world.route.packed.stamps
    times, readings = (stamps - stamps[0]) / 1e9, np.sort([run.reading for run in failures])
    gaps = np.diff(times[readings]) > max(_NEAR * times[-1], FAULT_TIME)
    found = [
        Spot(times[own[0]], times[own[-1]], int(own[len(own) // 2]), len(own) / len(readings))
        for own in np.split(readings, np.flatnonzero(gaps) + 1)
    ]
    return sorted(found, key=lambda spot: -spot.share)
