"""Tune on some parts of a recording, and judge the result on the rest."""

import math
import pickle
from dataclasses import dataclass, replace

import numpy as np

from rspkf_ros.analysis.forecast import NO_OUTAGES
from rspkf_ros.analysis.innovations import Subjects, default_horizon
from rspkf_ros.analysis.predictions import scored_moments
from rspkf_ros.analysis.tuning import parts
from rspkf_ros.analysis.tuning.objective import FEWEST_VALUES, Grade, Reference, Trial
from rspkf_ros.analysis.tuning.outages import Withholding, plan_outages, with_outages
from rspkf_ros.analysis.tuning.parts import FEWEST_READINGS, PARTS, split
from rspkf_ros.analysis.tuning.search import Search
from rspkf_ros.analysis.tuning.tunables import Tunable, find_tunables
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import Mapper

BEFORE, TOLERANCE_ONLY, NOISE_ONLY, AFTER = "before", "tolerances only", "noise only", "after"
BUDGET = 40.0
"""In the seconds of `parts.work`. A clock would make results differ from run to run."""

_MOST_MARKS = 2500
_ROUNDS = (3, 10)


@dataclass(frozen=True)
class Tuning:
    """What tuning found."""

    model: Model
    tunables: list[Tunable]
    channels: list[tuple[int, int]]
    positions: dict[str, Vector]
    grades: dict[str, Grade]
    """On the held-out part: before, with each kind of tunable tuned alone, and after."""
    horizons: dict[int, float]
    """The seconds for which each source was withheld."""
    seconds: tuple[float, float]
    """Of the readings that was cut into parts, and of all of it. What is left is held out too."""
    trials: int

    @property
    def improved(self) -> bool:
        """Whether the held-out part bears the fit out."""
        return self.grades[AFTER].total < self.grades[BEFORE].total

    @property
    def chosen(self) -> Vector:
        """The positions to use: the model's own, unless it was improved."""
        return self.positions[AFTER if self.improved else BEFORE]

    def share(self, setting: str) -> float:
        """The part of the gain that one kind of tunable gives when it alone is tuned."""
        before = self.grades[BEFORE].total
        share = (before - self.grades[setting].total) / (before - self.grades[AFTER].total)
        return min(max(share, 0.0), 1.0)


class Tuner:
    """Grades and tunes one model on one recording.

    `horizon` is the longest outage, in seconds. `lower` lets noise fall under a hard gate.
    """

    def __init__(
        self,
        model: Model,
        packed: PackedReadings,
        reference: Reference | None = None,
        horizon: float | None = None,
        budget: float = BUDGET,
        lower: bool = False,
    ) -> None:
        everything, subjects = [range(len(packed.stamps))], Subjects(model, packed)
        whole = Trial(pickle.dumps(model), packed, subjects, [], [], everything, NO_OUTAGES, 1.0)
        fit, others, self._rounds = _plan(model, whole, budget, lower)
        self._seconds = _seconds(packed, others[-1].stop), _seconds(packed, len(packed.stamps))
        others[-1] = range(others[-1].start, len(packed.stamps))
        if horizon is not None and not 0 < horizon <= (most := self._seconds[0] / PARTS):
            raise RspkfError(f"--horizon must be above 0, and at most {most:.3g} s for this bag.")
        fit = replace(fit, horizon=horizon or default_horizon(self._seconds[0]))
        self.model, self._reference = model, reference
        self._plans = {} if reference else plan_outages(model, fit)
        self._held_out = _prepared(
            replace(fit, stretches=others), self._plans, reference, "held-out"
        )
        self._fit = _prepared(fit, self._plans, reference, "fitted")

    def grade(self, model: Model, packed: PackedReadings | None = None) -> Grade:
        """Another model of the same sensors, with its own readings, on the held-out parts."""
        trial = replace(self._held_out, model=pickle.dumps(model), tunables=[], baseline=None)
        if packed is not None:
            count = len(packed.stamps)
            stretches = [range(part.start, min(part.stop, count)) for part in trial.stretches]
            trial = replace(trial, packed=packed, subjects=Subjects(model, packed))
            trial = replace(trial, stretches=stretches)
            trial = _placed(trial, self._plans, self._reference, "held-out")
        return trial(np.zeros(0))

    def tune(self, mapper: Mapper) -> Tuning:
        """Choose noise scales and tolerances."""
        fit = self._fit
        search = Search(fit.tunables, lambda settings: mapper(fit, settings))
        noise = search.fit_noise(self._rounds)
        positions = {
            BEFORE: search.start,
            TOLERANCE_ONLY: search.fit_tolerances(search.start),
            NOISE_ONLY: noise,
            AFTER: search.fit_together(noise, self._rounds // 3),
        }
        distinct = {at.tobytes(): at for at in positions.values()}
        graded = dict(zip(distinct, mapper(self._held_out, distinct.values()), strict=True))
        grades = {name: graded[at.tobytes()] for name, at in positions.items()}
        withheld = {source: plan.seconds for source, plan in self._plans.items()}
        found = (
            fit.tunables,
            fit.channels,
            positions,
            grades,
            withheld,
            self._seconds,
            search.trials,
        )
        return Tuning(self.model, *found)


def _seconds(packed: PackedReadings, stop: int) -> float:
    return float(packed.stamps[stop - 1] - packed.stamps[0]) / 1e9


def _plan(model: Model, whole: Trial, budget: float, lower: bool) -> tuple[Trial, list[range], int]:
    """What to fit, what to hold out, and how many rounds of search are affordable."""
    packed, used = whole.packed, whole.run(np.zeros(0)).innovations
    passes, stop = 1 + 2 * min(len(np.unique(packed.sources[used.reading])), 2), len(packed.stamps)
    work = passes * parts.work(model, packed, np.bincount(used.reading, minlength=stop))
    for last in (False, True):
        fitted, others = split(stop)
        rows = used.where(replace(whole, stretches=fitted).scores(used.reading))
        pairs = np.column_stack([packed.sources[rows.reading], rows.channel])
        found, counts = np.unique(pairs, axis=0, return_counts=True)
        channels = [(int(s), int(c)) for s, c in found[counts >= FEWEST_VALUES]]
        if not channels or stop < 3 * PARTS or _seconds(packed, stop) <= 0:
            raise RspkfError(
                f"No sensor gave {FEWEST_VALUES} usable values in the parts of the bag to fit. "
                "Record for longer, or see what was refused with 'rspkf check MODEL BAG'."
            )
        tunables = find_tunables(model, channels, lower)
        per_round = 2 * len(tunables) + 3
        affordable = int(np.searchsorted(work, 3 * budget / (per_round * (_ROUNDS[0] + 3))))
        if last or max(affordable, FEWEST_READINGS) >= stop:
            break
        stop = max(affordable, FEWEST_READINGS)
    rounds = int(np.clip(budget / (work[stop - 1] * per_round) - 2, *_ROUNDS))
    return replace(whole, tunables=tunables, channels=channels, stretches=fitted), others, rounds


def _moments(trial: Trial, reference: Reference, name: str) -> Integers:
    stamps, known = trial.packed.stamps, reference.truth.stamps
    wanted = known[(known >= stamps[0]) & (known <= stamps[-1])]
    marks = scored_moments(stamps, wanted, stamps[-1])
    marks = marks[trial.scores(np.searchsorted(stamps, marks, "right") - 1)]
    if len(marks) < FEWEST_VALUES // 4:
        raise RspkfError(
            f"{reference.truth.label} has {len(marks)} samples in the {name} parts of the bag, "
            f"which spans {stamps[0] / 1e9:.1f} to {stamps[-1] / 1e9:.1f} s. Check its clock, or "
            "leave --truth out."
        )
    return marks[:: math.ceil(len(marks) / _MOST_MARKS)].copy()


def _placed(
    trial: Trial, plans: dict[int, Withholding], reference: Reference | None, name: str
) -> Trial:
    """With its outages, or with the stamps at which it meets the truth."""
    if reference is None:
        return with_outages(trial, plans)
    return replace(trial, reference=reference, moments=_moments(trial, reference, name))


def _prepared(
    trial: Trial, plans: dict[int, Withholding], reference: Reference | None, name: str
) -> Trial:
    trial = _placed(trial, plans, reference, name)
    baseline = trial(np.array([tunable.start for tunable in trial.tunables]))
    if not math.isfinite(baseline.loss):
        raise RspkfError(
            f"The {name} parts of the bag hold no measurement that the model can forecast. See "
            "why with 'rspkf eval', or cut the bag to where its sensors are live."
        )
    return replace(trial, baseline=baseline)
