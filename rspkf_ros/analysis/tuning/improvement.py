"""Calibrate, then tune, and keep only what the held-out parts bear out."""

from dataclasses import dataclass
from typing import Any

from rspkf_ros.analysis.calibration.calibrator import Calibration, calibrate
from rspkf_ros.analysis.calibration.wander import Wander, find_wander
from rspkf_ros.analysis.recording import Recording, record
from rspkf_ros.analysis.tuning.objective import Grade, Reference
from rspkf_ros.analysis.tuning.tuned_file import Changes, changes_for
from rspkf_ros.analysis.tuning.tuner import AFTER, BEFORE, BUDGET, Tuner, Tuning
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.parallel import Mapper

_MOST_MENDS = 4
_TIE = 0.02  # In nats a value. A change that helps the start alone shows as noise afterwards.


@dataclass(frozen=True)
class Improvement:
    """`tuning` is of the calibrated model."""

    mends: Changes
    """What findings advised, and the held-out parts confirmed."""
    calibration: Calibration
    wanders: list[Wander]
    tuning: Tuning
    given: Grade
    """Of the model as given, on the same held-out parts as the tuning's grades."""

    @property
    def calibrated(self) -> Changes:
        """The settings that were changed before the noise was tuned."""
        fitted = self.calibration.changes
        for wander in self.wanders:
            fitted |= wander.changes
        # A fitted setting holds all of its components, mended or not.
        return {k: v for k, v in self.mends.items() if k.rpartition(".")[0] not in fitted} | fitted

    @property
    def changes(self) -> Changes:
        """All the settings to write."""
        tuning = self.tuning
        return self.calibrated | changes_for(tuning.model, tuning.tunables, tuning.chosen)


def _mend(tuner: Tuner, recording: Recording, bag: Bag) -> tuple[Recording, Changes]:
    """Take the advice of findings on faults too gross for a local fit, such as a flipped axis."""
    mends: Changes = {}
    refused: list[Changes] = []
    for _ in range(_MOST_MENDS):
        # Of two sensors that no third can judge, mending the wrong one would fit just as well.
        findings = recording.estimator.health.findings()
        advice = (finding.mend for finding in findings if len(finding.sensors) == 1)
        gross = (m for m in advice if m and all(_is_gross(*setting) for setting in m.items()))
        if (mend := next((mend for mend in gross if mend not in refused), None)) is None:
            break
        model = recording.estimator.model
        other = record(model.changed(mend), bag)
        before = tuner.grade(model, recording.packed)
        if tuner.grade(other.estimator.model, other.packed).loss < before.loss - _TIE:
            recording, mends = other, mends | mend
        else:
            refused.append(mend)
    return recording, mends


def _is_gross(key: str, value: Any) -> bool:
    option = key.split(".")[2] if key.count(".") > 1 else ""
    if option == "factor":
        return isinstance(value, float) and not 0.5 < value < 2
    return option in ("units", "axes", "gravity", "yaw_offset", "mount")


def improve(
    recording: Recording,
    bag: Bag,
    mapper: Mapper,
    reference: Reference | None = None,
    *,
    budget: float = BUDGET,
    calibrates: bool = True,
    **options: Any,
) -> Improvement:
    """The result is never worse on the held-out parts than the model as given.

    `options` are the `Tuner`'s.
    """
    if not budget > 0:
        raise RspkfError(f"--budget is {budget:g}. Give some seconds, such as {BUDGET:g}.")
    if recording.estimator.model.settings["filter"]["adaptive"]:
        # It would undo each change of noise. What is tuned is where it starts from.
        recording = record(recording.estimator.model.changed({"filter.adaptive": False}), bag)
    plain = Tuner(recording.estimator.model, recording.packed, reference, budget=budget, **options)
    mended, mends = _mend(plain, recording, bag) if calibrates else (recording, {})
    model, packed = mended.estimator.model, mended.packed
    calibration, wanders = Calibration(model), []
    if calibrates:
        calibration = calibrate(mended, bag, budget / 2, mapper)
        if calibration.changes:
            other = model.changed(calibration.changes)
            readings = record(other, bag).packed
            if plain.grade(other, readings).loss < plain.grade(model, packed).loss + _TIE:
                model, packed = other, readings
            else:
                calibration = calibration.refuted()
        wanders = find_wander(model, packed, budget / 4, mapper)
        for wander in wanders:
            model = model.changed(wander.changes)
    if model is not plain.model:
        tuner = Tuner(model, packed, reference, budget=budget, **options)
        tuning, given = tuner.tune(mapper), tuner.grade(plain.model, recording.packed)
        if tuning.grades[AFTER if tuning.improved else BEFORE].total <= given.total:
            return Improvement(mends, calibration, wanders, tuning, given)
    tuning = plain.tune(mapper)
    return Improvement({}, calibration.refuted(), [], tuning, tuning.grades[BEFORE])
