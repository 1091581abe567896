"""Tune on some parts of a recording, and judge the result on the rest."""

import math
import pickle
from dataclasses import dataclass, replace

import numpy as np

from rspkf_ros.analysis.forecast import NO_OUTAGES, Residuals
from rspkf_ros.analysis.innovations import Subjects, default_horizon
from rspkf_ros.analysis.scores import nearest
from rspkf_ros.analysis.tuning.knobs import Knob, find_knobs
from rspkf_ros.analysis.tuning.objective import FEWEST_VALUES, Grade, Reference, Trial
from rspkf_ros.analysis.tuning.outages import Withholding, plan_outages, with_outages
from rspkf_ros.analysis.tuning.search import Search
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import Progress, workers

BEFORE, TOLERANCE_ONLY, NOISE_ONLY, AFTER = "before", "tolerances only", "noise only", "after"
PARTS, HELD_OUT = 10, (3, 6, 9)
"""The parts that are held out are spread, since many recordings begin or end at rest."""
BUDGET = 40.0
"""In the seconds of `_work`. A clock would make results differ from run to run."""

_MOST_MARKS = 2500
_FEWEST_READINGS = 2000
_ROUNDS = (3, 10)


@dataclass(frozen=True)
class Tuning:
    """What tuning found."""

    model: Model
    knobs: list[Knob]
    channels: list[tuple[int, int]]
    positions: dict[str, Vector]
    grades: dict[str, Grade]
    """On the held-out part: before, with each kind of knob tuned alone, and after."""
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
        """The part of the gain that one kind of knob gives when it alone is tuned."""
        before = self.grades[BEFORE].total
        share = (before - self.grades[setting].total) / (before - self.grades[AFTER].total)
        return min(max(share, 0.0), 1.0)


def tune(
    model: Model,
    packed: PackedReadings,
    reference: Reference | None = None,
    *,
    horizon: float | None = None,
    budget: float = BUDGET,
    lower: bool = False,
    jobs: int = -1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Tuning:
    """Choose noise scales and tolerances.

    `horizon` is the longest outage, in seconds. `lower` lets noise fall under a gate.
    """
    if not budget > 0:
        raise RspkfError(f"--budget is {budget:g}. Give some seconds, such as {BUDGET:g}.")
    everything, subjects = [range(len(packed.stamps))], Subjects(model, packed)
    whole = Trial(pickle.dumps(model), packed, subjects, [], [], everything, NO_OUTAGES, 1.0)
    fit, others, rounds = _plan(model, whole, budget, lower)
    seconds = _seconds(packed, others[-1].stop), _seconds(packed, len(packed.stamps))
    others[-1] = range(others[-1].start, len(packed.stamps))
    if horizon is not None and not 0 < horizon <= seconds[0] / PARTS:
        most = seconds[0] / PARTS
        raise RspkfError(f"--horizon must be above 0, and at most {most:.3g} s for this bag.")
    fit = replace(fit, horizon=horizon or default_horizon(seconds[0]))
    plans = {} if reference else plan_outages(model, fit)
    held_out = _prepared(replace(fit, stretches=others), plans, reference, "held-out")
    fit = _prepared(fit, plans, reference, "fitted")
    with workers(jobs, scheduler, progress) as mapper:
        search = Search(fit.knobs, lambda settings: mapper(fit, settings))
        noise = search.fit_noise(rounds)
        positions = {
            BEFORE: search.start,
            TOLERANCE_ONLY: search.fit_tolerances(search.start),
            NOISE_ONLY: noise,
            AFTER: search.fit_together(noise, rounds // 3),
        }
        distinct = {at.tobytes(): at for at in positions.values()}
        graded = dict(zip(distinct, mapper(held_out, distinct.values()), strict=True))
    grades = {name: graded[at.tobytes()] for name, at in positions.items()}
    withheld = {source: plan.seconds for source, plan in plans.items()}
    return Tuning(
        model, fit.knobs, fit.channels, positions, grades, withheld, seconds, search.trials
    )


def _seconds(packed: PackedReadings, stop: int) -> float:
    return float(packed.stamps[stop - 1] - packed.stamps[0]) / 1e9


def _work(model: Model, packed: PackedReadings, used: Residuals) -> Vector:
    """Roughly the processor seconds of one trial, up to each reading."""
    n, points = model.rule.points.shape
    step = model.process.period or model.process.max_step
    steps = np.ceil(np.diff(packed.stamps, prepend=packed.stamps[0]) / 1e9 / step - 1e-6)
    values = np.bincount(used.reading, minlength=len(steps))
    passes = 1 + 2 * min(len(np.unique(packed.sources[used.reading])), 2)
    each = (steps + (values > 0) + values / 2) * (0.4 + n * n * points / 2000) + values**3 / 2000
    return np.cumsum(each) * passes * 1e-6


def _split(stop: int) -> tuple[list[range], list[range]]:
    """The stretches to fit, and those to hold out. Parts have equal numbers of readings."""
    parts = [range(stop * i // PARTS, stop * (i + 1) // PARTS) for i in range(PARTS)]
    fitted = zip((-1, *HELD_OUT), HELD_OUT, strict=False)
    held_out = [parts[i] for i in HELD_OUT]
    return [range(parts[a + 1].start, parts[b].start) for a, b in fitted], held_out


def _plan(model: Model, whole: Trial, budget: float, lower: bool) -> tuple[Trial, list[range], int]:
    """What to fit, what to hold out, and how many rounds of search are affordable."""
    packed, used = whole.packed, whole.run(np.zeros(0)).innovations
    work, stop = _work(model, packed, used), len(packed.stamps)
    for last in (False, True):
        fitted, others = _split(stop)
        rows = used.where(replace(whole, stretches=fitted).scores(used.reading))
        pairs = np.column_stack([packed.sources[rows.reading], rows.channel])
        found, counts = np.unique(pairs, axis=0, return_counts=True)
        channels = [(int(s), int(c)) for s, c in found[counts >= FEWEST_VALUES]]
        if not channels or stop < 3 * PARTS or _seconds(packed, stop) <= 0:
            raise RspkfError(
                f"No sensor gave {FEWEST_VALUES} usable values in the parts of the bag to fit. "
                "Record for longer, or see what was refused with 'rspkf check MODEL BAG'."
            )
        knobs = find_knobs(model, channels, lower)
        per_round = 2 * len(knobs) + 3
        affordable = int(np.searchsorted(work, 3 * budget / (per_round * (_ROUNDS[0] + 3))))
        if last or max(affordable, _FEWEST_READINGS) >= stop:
            break
        stop = max(affordable, _FEWEST_READINGS)
    rounds = int(np.clip(budget / (work[stop - 1] * per_round) - 2, *_ROUNDS))
    return replace(whole, knobs=knobs, channels=channels, stretches=fitted), others, rounds


def _marks(trial: Trial, reference: Reference, name: str) -> Integers:
    stamps, known = trial.packed.stamps, reference.truth.stamps
    wanted = known[(known >= stamps[0]) & (known <= stamps[-1])]
    marks = np.unique(np.searchsorted(stamps, stamps[nearest(stamps, wanted)], "right") - 1)
    marks = marks[trial.scores(marks)]
    if len(marks) < FEWEST_VALUES // 4:
        raise RspkfError(
            f"{reference.truth.label} has {len(marks)} samples in the {name} parts of the bag, "
            f"which spans {stamps[0] / 1e9:.1f} to {stamps[-1] / 1e9:.1f} s. Check its clock, or "
            "leave --truth out."
        )
    return marks[:: math.ceil(len(marks) / _MOST_MARKS)].copy()


def _prepared(
    trial: Trial, plans: dict[int, Withholding], reference: Reference | None, name: str
) -> Trial:
    if reference is None:
        trial = with_outages(trial, plans)
    else:
        trial = replace(trial, reference=reference, marks=_marks(trial, reference, name))
    baseline = trial(np.array([knob.start for knob in trial.knobs]))
    if not math.isfinite(baseline.loss):
        raise RspkfError(
            f"The {name} parts of the bag hold no measurement that the model can forecast. See "
            "why with 'rspkf eval', or cut the bag to where its sensors are live."
        )
    return replace(trial, baseline=baseline)
