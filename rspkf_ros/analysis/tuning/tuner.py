"""Tune in steps, and keep each step only if the bag bears it out."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.analysis.innovations import default_horizon
from rspkf_ros.analysis.recording import Recording
from rspkf_ros.analysis.tuning import budget
from rspkf_ros.analysis.tuning.objective import FEWEST_VALUES, Grade, Reference, Trial
from rspkf_ros.analysis.tuning.outages import covers_outages, withheld_sources
from rspkf_ros.analysis.tuning.priors import priors_for
from rspkf_ros.analysis.tuning.search import search
from rspkf_ros.analysis.tuning.tunables import Tunable, find_tunables
from rspkf_ros.analysis.tuning.tuned_file import Changes, changes_for
from rspkf_ros.errors import RspkfError
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import Mapper

_PARTS, _HELD_OUT = 10, (3, 6, 9)  # Spread out, since many recordings begin or end at rest.
_CLEAR_GAIN = 0.02  # Nats a value, for a change to the model's form.
_ROUNDS = 8  # That a search usually takes.
_JUDGING = 6  # Passes after the search: four for its result, and two for the priors.


class Options(NamedTuple):
    """As the command's flags."""

    budget: float = budget.BUDGET
    horizon: float | None = None
    lower: bool = False
    calibrates: bool = True


class Tuner:
    """`model` and `grade` are the best so far, and `changes` lead to them from the given file.

    `say` hears of each step as it ends.
    """

    def __init__(
        self,
        recording: Recording,
        options: Options,
        reference: Reference | None = None,
        say: Callable[[str], object] = print,
    ) -> None:
        self.model, self._recording = recording.estimator.model, recording
        self._options, self._reference, self._say = options, reference, say
        seconds = np.ptp(recording.packed.stamps) / 1e9
        if options.horizon is not None and not 0 < options.horizon <= (most := seconds / _PARTS):
            raise RspkfError(f"--horizon must be above 0, and at most {most:.3g} s for this bag.")
        self._horizon = options.horizon or default_horizon(max(seconds, 1e-6))
        self._trial = Trial.of(self.model, recording.packed, self._horizon, reference)
        self.given = self.grade = self._trial()
        if not seconds or all(
            fit.used < _PARTS * FEWEST_VALUES for fit in self.given.fits.values()
        ):
            raise RspkfError(
                f"No sensor gave {_PARTS * FEWEST_VALUES} usable values. Record for longer, or "
                "see what was refused with 'rspkf check MODEL BAG'."
            )
        self.changes: Changes = {}
        self.cautions: list[str] = []
        self._left = options.budget - budget.START_UP - self._rereading

    @property
    def _pass(self) -> float:
        return float(budget.passing(self.model, self._trial.packed)[-1])

    @property
    def _rereading(self) -> float:
        return budget.reading(self.model, self._trial.packed) + self._pass

    def tune(self, reread: Callable[[Model], Recording], mapper: Mapper) -> None:
        """Gross faults come first, so that no variance is widened to hide one."""
        if self._options.calibrates:
            tried: list[Changes] = []
            while mend := next((m for m in self._mends() if m not in tried), None):
                tried.append(mend)
                self._try_mend(mend, reread)
        self._fit_noise(mapper)
        if self._options.calibrates and self.model.space.terms:
            self._keep_terms()

    def _mends(self) -> list[Changes]:
        # Of two sensors that no third can judge, mending the wrong one would fit just as well.
        findings = self._recording.estimator.health.findings()
        advice = [one.mend for one in findings if one.mend and len(one.sensors) == 1]
        mends = [mend for mend in advice if all(_is_gross(*setting) for setting in mend.items())]
        is_open = "calibrate" not in (self.model.expanded.get("filter") or {})
        return mends + [{"filter.calibrate": True}] * is_open

    def _try_mend(self, mend: Changes, reread: Callable[[Model], Recording]) -> None:
        what = ", ".join(mend)
        if self._left < self._rereading:
            self.cautions.append(f"A change of {what} was not tried. Give a larger --budget.")
            return
        self._left -= self._rereading
        try:
            recording = reread(self.model.changed(mend))
        except RspkfError as error:
            self._say(f"Left {what} alone: {error}")
            return
        model = recording.estimator.model
        trial = Trial.of(model, recording.packed, self._horizon, self._reference)
        grade = trial()
        is_better = _in_units_of(self.grade, grade).beats(self.grade, _CLEAR_GAIN)
        self._say(f"Changed {what}." if is_better else f"Left {what} alone: it fits no better.")
        if is_better:
            self._recording = recording
            self._adopt(mend, model, trial, grade)

    def _adopt(self, changes: Changes, model: Model, trial: Trial, grade: Grade) -> None:
        self.changes |= changes
        self.model, self._trial, self.grade = model, trial, grade

    def _try(self, changes: Changes) -> bool:
        """Judge the model as it would be written, on the whole run."""
        model = self.model.changed(changes)
        trial = Trial.of(model, self._trial.packed, self._horizon, self._reference)
        if is_better := (grade := trial()).beats(self.grade):
            self._adopt(changes, model, trial, grade)
        return is_better

    def _fit_noise(self, mapper: Mapper) -> None:
        has_truth = self._reference is not None
        tunables = find_tunables(
            self.model,
            list(self.grade.fits),
            self._options.lower,
            has_truth,
            has_truth or bool(withheld_sources(self.model)),
        )
        whole = replace(self._trial, tunables=tunables)
        seconds = self._left - _JUDGING * self._pass - 2 * budget.building(self.model)
        costs = budget.passing(self.model, whole.packed)
        each = seconds / (_ROUNDS * (len(tunables) + 2))
        stop = min(max(int(np.searchsorted(costs, each)), budget.FEWEST_MESSAGES), len(costs))
        most = int(min(seconds / costs[stop - 1], 2**31))
        if most <= len(tunables):
            self.cautions.append("No noise was fitted. Give a larger --budget.")
            return
        part = np.arange(len(costs)) * _PARTS // stop
        is_fitted = (part < _PARTS) & ~np.isin(part, _HELD_OUT)
        fit = whole.on(is_fitted)
        given = fit()
        if not given.fits:
            self.cautions.append("No noise was fitted: no sensor is live at the bag's start.")
            return
        best, trials = search(tunables, lambda at: [g.cost(given) for g in mapper(fit, at)], most)
        span = np.ptp(whole.packed.stamps[:stop]) / 1e9
        self._say(
            f"Tried {trials} settings of noise and tolerances, within the first {span:.0f} s."
        )
        self._keep_noise(whole, whole.on(~is_fitted), best)

    def _keep_noise(self, whole: Trial, held_out: Trial, best: Vector) -> None:
        start = np.array([tunable.start for tunable in whole.tunables])
        if (best < start).any() and not (whole.reference or covers_outages(whole, best)):
            self.cautions.append(
                f"Less noise would fit, but would not cover outages of {self._horizon:.2g} s. So "
                f"these were not lowered: {_labels(whole.tunables, best < start)}."
            )
            best = np.maximum(best, start)
        if (best == start).all():
            return
        given = held_out()
        changes = changes_for(self.model, whole.tunables, best)
        if not (given.fits and held_out(best).beats(given) and self._try(changes)):
            self.cautions.append(
                "The fitted noise did no better than the model's on the rest of the bag, so it was "
                "not written. Record for longer, with the robot moving as it will in use."
            )
        elif (best < start).any():
            lowered = _labels(whole.tunables, best < start)
            self.cautions.append(f"Lowered: {lowered}. Harder motion than this bag's may lag.")

    def _keep_terms(self) -> None:
        priors = priors_for(self.model, self._trial.terms())
        if not priors:
            self._say("The bag told nothing new of any error term that lasts.")
        elif self._try(priors):
            self._say("Kept what the filter learnt of its error terms, as priors.")
        else:
            self._say("Kept no error term: starting from what was learnt fits no better.")


def _labels(tunables: list[Tunable], chosen: Any) -> str:
    return "; ".join(tunables[i].label for i in np.flatnonzero(chosen))


def _is_gross(key: str, value: Any) -> bool:
    """Whether a setting mends what is beyond an error term, such as a flipped axis."""
    option = key.split(".")[2] if key.count(".") > 1 else ""
    if option == "factor":
        return isinstance(value, float) and not 0.5 < value < 2
    return option in ("units", "axes", "gravity", "yaw_offset", "mount")


def _in_units_of(given: Grade, grade: Grade) -> Grade:
    """Else a smaller `factor` would pass for a better forecast."""
    fits = dict(grade.fits)
    for channel in fits.keys() & given.fits.keys():
        fit, scatter = fits[channel], given.fits[channel].scatter
        if fit.scatter and scatter:
            fits[channel] = fit._replace(loss=fit.loss - math.log(fit.scatter / scatter))
    return grade._replace(fits=fits)
