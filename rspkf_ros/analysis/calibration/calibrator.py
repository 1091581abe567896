"""Fit the terms to the filter's innovations by Gauss and Newton's method."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.analysis.calibration.probe import Probe, make_probe
from rspkf_ros.analysis.calibration.selection import (
    HIDDEN,
    KEPT,
    UNCONFIRMED,
    Judgement,
    Regression,
)
from rspkf_ros.analysis.calibration.terms import (
    DELAY,
    FACTOR,
    MOUNT,
    OFFSET,
    Term,
    by_component,
    current,
    find_mounts,
    find_terms,
    settings_for,
    written,
)
from rspkf_ros.analysis.innovations import default_horizon
from rspkf_ros.analysis.recording import Recording, gather
from rspkf_ros.analysis.tuning.parts import HELD_OUT, PARTS, affordable
from rspkf_ros.bags.reader import Bag
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import Mapper
from rspkf_ros.presets.symbols import ACCELERATION, ANGULAR, ATTITUDE, LINEAR

_BLOCKS_A_PART = 4
_ROUNDS = 6
_LONGEST_STRIDE = 40.0  # Steps in one round.
_TAILS = 5.0
_FEWEST_READINGS = 20
_DIGITS = 4
_UNITS = {
    name: unit
    for names, unit in (
        (ATTITUDE, " rad"),
        (LINEAR, " m/s"),
        (ANGULAR, " rad/s"),
        (ACCELERATION, " m/s²"),
        (("mx", "my", "mz"), ""),
    )
    for name in names
}


class Result(NamedTuple):
    """What was found for one term, as a change in its own units."""

    term: Term
    change: float
    deviation: float
    outcome: str


@dataclass(frozen=True)
class Calibration:
    """Every term that was tried."""

    model: Model
    mounts: dict[int, list[float]] = field(default_factory=dict)
    results: list[Result] = field(default_factory=list)

    @property
    def changes(self) -> dict[str, Any]:
        """The settings to write, by dotted key."""
        kept = {found.term: float(found.change) for found in self.results if found.outcome == KEPT}
        return settings_for(self.model, self.mounts, kept, _DIGITS)

    def before(self, term: Term) -> float:
        """What the model has."""
        return current(self.model, term, self.mounts)

    def refuted(self) -> "Calibration":
        """With nothing kept."""
        results = [
            r._replace(outcome=UNCONFIRMED) if r.outcome == KEPT else r for r in self.results
        ]
        return replace(self, results=results)


def calibrate(recording: Recording, bag: Bag, budget: float, mapper: Mapper) -> Calibration:
    """Only the parts of the bag that tuning fits are fitted here."""
    model, mounts = recording.estimator.model, find_mounts(recording)
    counts = np.bincount(recording.packed.sources, minlength=len(model.sources))
    heard = np.flatnonzero(counts >= _FEWEST_READINGS).tolist()
    terms, results = find_terms(model, heard, list(mounts)), list(_learnt(recording))
    if not terms:
        return Calibration(model, mounts, results)
    probe = make_probe(recording, bag, mounts, terms)
    found = [Judgement(0.0, np.inf, HIDDEN)] * len(terms)
    if len(probe.packed.stamps) >= _FEWEST_READINGS * PARTS:
        stop = affordable(model, probe.packed, budget / (2 * len(terms) + 2 * _ROUNDS))
        found = _Fit(replace(probe, packed=gather(probe.packed, np.arange(stop))), mapper).run()
    for term, one in zip(terms, found, strict=True):
        results.append(Result(term, one.value * term.step, one.deviation * term.step, one.outcome))
    return Calibration(model, mounts, _lagging(model, results, heard))


def _learnt(recording: Recording) -> Iterator[Result]:
    """A bias or scale state that ends far from its prior would be slow to find at every start.

    It is confirmed if the filter had the same value by the middle of the bag.
    """
    model, layout = recording.estimator.model, recording.estimator.layout
    middle, last = recording.beliefs[[len(recording.beliefs) // 2, -1]]
    for index, source in enumerate(model.sources):
        for i, state in enumerate(
            model.states if written(model, index).get("kind") not in (None, "pressure") else ()
        ):
            role, _, name = state.removeprefix(f"{source.name}_").partition("_")
            if state != f"{source.name}_{role}_{name}" or role not in ("bias", "scale"):
                continue
            move, prior = last[i] - model.initial_mean[i], model.initial_covariance[i, i] ** 0.5
            doubt = max(last[layout.covariance_indices()[i][i]] ** 0.5, abs(last[i] - middle[i]))
            if abs(move) < max(prior / 2, 2 * doubt):
                continue
            outcome = KEPT if abs(move) > 4 * doubt else UNCONFIRMED
            if role == "scale":
                change = model.initial_mean[i] / last[i] - 1
                yield Result(Term(index, FACTOR, (name,), 0.01), change, doubt, outcome)
            else:
                factor = by_component(model, index, FACTOR).get(name, 1.0)
                term = Term(index, OFFSET, (name,), prior, _UNITS.get(name, " m"))
                yield Result(term, move / factor, doubt / abs(factor), outcome)


def _lagging(model: Model, results: list[Result], heard: list[int]) -> list[Result]:
    """Stamps lag and never lead, so a sensor that seems early means that the others are late."""
    delays = {r.term.source: r for r in results if r.term.key == DELAY and r.outcome == KEPT}
    own = {index: written(model, index).get(DELAY, 0.0) for index in heard}
    early = min(delays.values(), key=lambda r: own[r.term.source] + r.change, default=None)
    if (
        early is None
        or (lead := min(0, *own.values()) - own[early.term.source] - early.change) <= 0
    ):
        return results
    results = [result for result in results if result.term.key != DELAY]
    for index in heard:
        found = delays.get(
            index, early._replace(term=early.term._replace(source=index), change=0.0)
        )
        if abs(found.change + lead) > 1e-9:
            results.append(found._replace(change=found.change + lead))
    return results


class _Fit:
    def __init__(self, probe: Probe, mapper: Mapper) -> None:
        self._probe, self._mapper, self._terms = probe, mapper, probe.terms
        packed, firsts = probe.packed, probe.firsts
        reading = np.repeat(np.arange(len(packed.stamps)), np.diff(firsts))
        source, seconds = packed.sources[reading], (packed.stamps - packed.stamps[0]) / 1e9
        channel = (np.arange(len(reading)) - firsts[reading]) % probe.widths[source]
        labels = source * max(probe.widths) + channel
        self._channels = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        self._blocks = reading * PARTS * _BLOCKS_A_PART // len(packed.stamps)
        self._held_out = np.isin(np.arange(PARTS * _BLOCKS_A_PART) // _BLOCKS_A_PART, HELD_OUT)
        self._started = seconds[reading] > default_horizon(seconds[-1])
        # At a steady speed, a lever arm along the track looks just like a delay.
        delays = [i for i, term in enumerate(self._terms) if term.key == DELAY]
        self._rivals = [delays * (term.key == MOUNT) for term in self._terms]

    def run(self) -> list[Judgement]:
        steps, slopes = np.zeros(len(self._terms)), np.zeros((len(self._blocks), len(self._terms)))
        now, stale, found = self._probe(steps), list(range(len(steps))), []
        for _ in range(_ROUNDS):
            scale = self._scale(now)
            slopes[:, stale] = self._slopes(steps, now[0], stale)
            found = self._regress(slopes, now[0], steps, scale).select(self._rivals)
            wanted = np.array([one.value * (one.outcome == KEPT) for one in found])
            doubts = np.array([min(one.deviation, 1.0) for one in found])
            if np.all(np.abs(wanted - steps) <= np.maximum(doubts / 2, 0.05)):
                return found
            stride = (wanted - steps) / max(np.abs(wanted - steps).max() / _LONGEST_STRIDE, 1)
            for share in (1.0, 0.4):
                after = self._probe(steps + share * stride)
                if self._cost(after[0], now[0], scale) < self._cost(now[0], after[0], scale):
                    break
            else:
                break
            steps, now = steps + share * stride, after
            # After a long stride, all that was worked out before it is in doubt.
            stale = np.flatnonzero((steps != 0) | (np.abs(stride).max() > 5)).tolist()
        return [
            one._replace(value=float(at), outcome=KEPT)
            if at and one.outcome == KEPT
            else one._replace(outcome=UNCONFIRMED if one.outcome == KEPT else one.outcome)
            for one, at in zip(found, steps, strict=True)
        ]

    def _scale(self, now: Matrix) -> Vector:
        """The filter's deviations, widened for a channel that misses by more."""
        scale = np.where(self._started, now[1], np.nan)
        for rows in self._channels:
            if len(sizes := (own := np.abs(now[0, rows] / scale[rows]))[np.isfinite(own)]):
                scale[rows] *= max(float(np.median(sizes)) / 0.6745, 1.0)
        return scale

    def _cost(self, misses: Vector, others: Vector, scale: Vector) -> float:
        """On the fitted parts. A value that only the other setting used counts as wild."""
        squares = np.where(np.isnan(misses) & ~np.isnan(others), 25.0, (misses / scale) ** 2)
        return float(np.nansum(np.log1p(squares / _TAILS)[~self._held_out[self._blocks]]))

    def _slopes(self, steps: Vector, misses: Vector, which: list[int]) -> Matrix:
        axes = np.eye(len(steps))
        # A delay reorders messages, so its effect is rough, and needs a look to both sides.
        twice = [i for i in which if self._terms[i].key == DELAY]
        found = self._mapper(self._probe, [*(steps + axes[which]), *(steps - axes[twice])])
        behind = dict(zip(twice, found[len(which) :], strict=True))
        columns = [
            (ahead[0] - behind[i][0]) / 2 if i in behind else ahead[0] - misses
            for i, ahead in zip(which, found, strict=False)
        ]
        return np.nan_to_num(np.reshape(columns, (len(which), len(misses))).T)

    def _regress(self, slopes: Matrix, misses: Vector, steps: Vector, scale: Vector) -> Regression:
        good = np.isfinite(scale)
        slopes, misses = slopes / scale[:, None], misses / scale
        for rows in (rows[good[rows]] for rows in self._channels if good[rows].any()):
            # Parking a message sooner or later makes a spike, which is no slope.
            limit = 3 * np.quantile(np.abs(slopes[rows]), 0.98, axis=0)
            slopes[rows] = np.clip(slopes[rows], -limit, limit)
        slopes, misses = slopes[good], misses[good]
        weights = (_TAILS + 1) / (_TAILS + misses**2)
        return Regression(
            slopes, misses - slopes @ steps, weights, self._blocks[good], self._held_out
        )
