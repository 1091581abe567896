"""Tune in steps, and keep each step only if the bag bears it out."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.analysis.innovations import default_horizon
from rspkf_ros.analysis.recording import Recording
from rspkf_ros.analysis.scores import with_poses
from rspkf_ros.analysis.tuning import budget
from rspkf_ros.analysis.tuning.objective import (
    FEWEST_VALUES,
    Grade,
    Reference,
    Trial,
    placing_sources,
)
from rspkf_ros.analysis.tuning.outages import covers_outages
from rspkf_ros.analysis.tuning.priors import priors_for
from rspkf_ros.analysis.tuning.search import search
from rspkf_ros.analysis.tuning.tunables import Tunable, find_tunables
from rspkf_ros.analysis.tuning.tuned_file import Changes, changes_for
from rspkf_ros.errors import RspkfError
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import Mapper

_PARTS, _HELD_OUT = 10, (3, 6, 9)  # Spread out, since many recordings begin or end at rest.
_TIE = 0.01  # Nats a value by which two runs may differ, and neither be the better.
_MARGIN = 0.3  # Decades. A noise that falls keeps twice what fits, for a rougher day.
_ROUNDS = 8  # That a search usually takes.
_JUDGING = 6  # Passes after the search: four for its result, and two for the priors.
_GROSS = ("factor", "units", "axes", "gravity", "yaw_offset", "mount")
_CALIBRATE = {"filter.calibrate": True}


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
        self._trial, self.given = self._graded(self.model, recording)
        self.grade = self.given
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
        self._deadline = time.monotonic() + self._left

    @property
    def _rereading(self) -> float:
        return budget.reading(self._recording) + budget.passing(self._recording)[-1]

    def tune(self, reread: Callable[[Model], Recording], mapper: Mapper) -> None:
        """Gross faults come first, so that no variance is widened to hide one."""
        if self._options.calibrates:
            tried: list[Changes] = []
            while mend := next((m for m in self._mends() if m not in tried), None):
                tried.append(mend)
                self._try_mend(mend, reread)
        is_open = "calibrate" not in (self.model.expanded.get("filter") or {})
        plain = copy.copy(self)
        if self._options.calibrates and is_open and self._try_mend(_CALIBRATE, reread):
            # Terms also make up for wrong noise figures, so they must beat the right ones too.
            plain._left = self._left = self._left / 2
            plain._fit_noise(mapper)
            self._fit_noise(mapper)
            if not self.grade.cost(plain.grade) < plain.grade.cost(plain.grade) - _TIE:
                self._say("Took filter.calibrate back: with fitted noise, it fits no better.")
                self.model, self.grade, self.changes = plain.model, plain.grade, plain.changes
        else:
            self._fit_noise(mapper)
        if self._options.calibrates and self.model.space.terms:
            self._keep_terms()

    def _mends(self) -> list[Changes]:
        # Of two sensors that no third can judge, mending the wrong one would fit just as well.
        findings = self._recording.estimator.health.findings()
        judges = {self.model.sources[i].name for i in placing_sources(self.model)}
        judged = (one for one in findings if len(one.sensors) == 1 or judges - set(one.sensors))
        advice = [one.mend for one in judged if one.mend]
        return [mend for mend in advice if all(map(_is_gross, mend))]

    def _try_mend(self, mend: Changes, reread: Callable[[Model], Recording]) -> bool:
        what = ", ".join(mend)
        if self._left < self._rereading:
            self.cautions.append(f"A change of {what} was not tried. Give a larger --budget.")
            return False
        self._left -= self._rereading
        try:
            recording = reread(self.model.changed(mend))
        except RspkfError as error:
            self._say(f"Left {what} alone: {error}")
            return False
        trial, grade = self._graded(recording.estimator.model, recording)
        findings = self._recording.estimator.health.findings()
        mistakes = {mistake.name for mistake in self.model.space.mistakes}
        # The filter has corrected for a mistake that it was sure of, so that mend grades alike.
        is_proven = mend in [one.mend for one in findings if one.cause in mistakes]
        if not (is_proven or _in_units_of(self.grade, grade).beats(self.grade, _TIE)):
            self._say(f"Left {what} alone: it fits no better.")
        elif mend == _CALIBRATE and not self._reference and _narrows(recording, self._recording):
            self._say(
                f"Left {what} alone: it narrows the covariance, which only --truth can judge."
            )
        else:
            self._say(f"Changed {what}.")
            self._recording = recording
            self._adopt(mend, trial, grade)
        return self.grade is grade

    def _graded(self, model: Model, recording: Recording) -> tuple[Trial, Grade]:
        trial = Trial.of(model, recording.packed, self._horizon, self._reference)
        return trial, trial()

    def _adopt(self, changes: Changes, trial: Trial, grade: Grade) -> None:
        self.changes = self.changes | changes
        self.model, self._trial, self.grade = trial.estimator.model, trial, grade

    def _fit_noise(self, mapper: Mapper) -> None:
        has_truth = self._reference is not None
        tunables = find_tunables(
            self.model,
            list(self.grade.fits),
            self._options.lower,
            has_truth,
            has_truth or bool(placing_sources(self.model)),
        )
        whole = replace(self._trial, tunables=tunables)
        costs = budget.passing(self._recording)
        judging = _JUDGING * costs[-1] + 2 * budget.building(self.model)
        seconds = self._left - judging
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
        # A round that has begun runs to its end.
        deadline = self._deadline - judging - seconds / _ROUNDS

        def costs_of(settings: list[Vector]) -> list[float]:
            is_late = time.monotonic() > deadline
            return [] if is_late else [grade.cost(given) for grade in mapper(fit, settings)]

        best, trials = search(tunables, costs_of, most)
        if time.monotonic() > deadline:
            self.cautions.append("The clock ended the search, so another run may differ.")
        span = np.ptp(whole.packed.stamps[:stop]) / 1e9
        self._say(
            f"Tried {trials} settings of noise and tolerances, within the first {span:.0f} s."
        )
        self._keep_noise(whole, whole.on(~is_fitted), best)

    def _keep_noise(self, whole: Trial, held_out: Trial, best: Vector) -> None:
        start = np.array([tunable.start for tunable in whole.tunables])
        best = np.where(best < start, np.minimum(best + _MARGIN, start), best)
        if (best < start).any() and not (whole.reference or covers_outages(whole, best)):
            self.cautions.append(
                f"Less noise would fit, but would not cover outages of {self._horizon:.2g} s. So "
                f"these were not lowered: {_labels(whole.tunables, best < start)}."
            )
            best = np.maximum(best, start)
        if (best == start).all():
            return
        given, is_better = held_out(), False
        if given.fits and held_out(best).beats(given):
            changes = changes_for(self.model, whole.tunables, best)
            trial, grade = self._graded(self.model.changed(changes), self._recording)
            if is_better := grade.beats(self.grade):
                self._adopt(changes, trial, grade)
        if not is_better:
            self.cautions.append(
                "The fitted noise did no better than the model's on the rest of the bag, so it was "
                "not written. Record for longer, with the robot moving as it will in use."
            )
        elif (best < start).any():
            lowered = _labels(whole.tunables, best < start)
            self.cautions.append(f"Lowered: {lowered}. Harder motion than this bag's may lag.")

    def _keep_terms(self) -> None:
        priors = priors_for(self.model, *self._trial.terms())
        if not priors:
            self._say("The bag told nothing new of any error term that lasts.")
            return
        trial, grade = self._graded(self.model.changed(priors), self._recording)
        # The filter learns the terms anyway, so on their own bag priors often just tie. What it
        # learns of the rates' noise varies more than that from run to run, so the place decides.
        fits = {channel: fit for channel, fit in self.grade.fits.items() if fit.places}
        if grade.beats(self.grade._replace(fits=fits or self.grade.fits), -_TIE):
            self._adopt(priors, trial, grade)
            self._say("Kept what the filter learnt of its error terms, as priors.")
        else:
            self._say("Kept no error term: starting from what was learnt fits worse.")


def _narrows(new: Recording, old: Recording) -> bool:
    """Whether the usual variance of the position, or else of the states, is smaller."""
    variances = []
    for recording in (new, old):
        track = with_poses(recording.estimator.model.space, recording.track())
        spreads = track.covariances if track.poses is None else track.pose_covariances[:, :3, :3]
        variances.append(np.median(np.trace(spreads, axis1=1, axis2=2)))
    return bool(variances[0] < variances[1])


def _labels(tunables: list[Tunable], chosen: Any) -> str:
    return "; ".join(tunables[i].label for i in np.flatnonzero(chosen))


def _is_gross(key: str) -> bool:
    """Whether a setting mends what is beyond an error term, such as a flipped axis."""
    return key.count(".") > 1 and key.split(".")[2] in _GROSS


def _in_units_of(given: Grade, grade: Grade) -> Grade:
    """Else a smaller `factor` would pass for a better forecast."""
    fits = dict(grade.fits)
    for channel in fits.keys() & given.fits.keys():
        fit, scatter = fits[channel], given.fits[channel].scatter
        if fit.scatter and scatter:
            fits[channel] = fit._replace(loss=fit.loss - math.log(fit.scatter / scatter))
    return grade._replace(fits=fits)
