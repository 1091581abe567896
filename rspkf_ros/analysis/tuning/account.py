"""The result of tuning, in tables and words."""

from collections.abc import Iterator

import numpy as np

from rspkf_ros.analysis.calibration.selection import KEPT
from rspkf_ros.analysis.calibration.terms import FACTOR
from rspkf_ros.analysis.tables import Table, figure
from rspkf_ros.analysis.tuning.improvement import Improvement
from rspkf_ros.analysis.tuning.tunables import PROCESS, TOLERANCE, Tunable, own_tolerance
from rspkf_ros.analysis.tuning.tuner import AFTER, BEFORE, NOISE_ONLY, TOLERANCE_ONLY, Tuning

_WORSE = 1.1
_STIFFER = -1.0
_HONEST = np.log10(3)


def calibration_table(improvement: Improvement) -> Table:
    """Every term that was tried, with its deviation. Those that were kept come first."""
    calibration, rows = improvement.calibration, []
    for term, change, deviation, outcome in sorted(
        calibration.results, key=lambda result: result.outcome != KEPT
    ):
        before = calibration.before(term)
        scale = before if term.key == FACTOR else 1.0
        digits = (
            int(np.clip(1 - np.floor(np.log10(abs(deviation * scale) + 1e-9)), 0, 5))
            if np.isfinite(deviation)
            else 0
        )
        found = (
            f"{before + change * scale:.{digits}f} ± {abs(deviation * scale):.{digits}f}{term.unit}"
        )
        found = found if deviation < 100 * term.step else "-"
        rows.append([term.label(calibration.model), f"{before + 0.0:.4g}", found, outcome])
    for wander in improvement.wanders:
        label = f"{calibration.model.sources[wander.source].name}: wander"
        rows.insert(0, [label, "0", f"{wander.deviation:g} m for {wander.seconds:g} s", KEPT])
    mends = [[key, "", str(value), KEPT] for key, value in improvement.mends.items()]
    rows = mends + rows
    return Table(["calibration", BEFORE, "found", "outcome"], rows)


def settings_table(tuning: Tuning) -> Table:
    """Each tunable, before and as written."""
    rows = []
    for tunable, position in zip(tuning.tunables, tuning.chosen, strict=True):
        if tunable.kind == TOLERANCE:
            given = own_tolerance(tuning.model, tunable.source)
            before = "the preset's" if given is None else f"{given:g}"
            after = before if position == tunable.start else f"{tunable.value(position):g}"
            rows.append([tunable.label, before, after])
        else:
            rows.append([tunable.label, "× 1", f"× {tunable.value(position):g}"])
    return Table(["setting", BEFORE, AFTER], rows)


def grades_table(improvement: Improvement) -> Table:
    """How each setting does on the held-out parts."""
    tuning, named = improvement.tuning, dict(improvement.tuning.grades)
    if improvement.calibrated:
        named = {BEFORE: improvement.given, "calibrated": named.pop(BEFORE), **named}
    grades = list(named.values())
    rows = {"score (lower is better)": [grade.total for grade in grades]}
    if _has_truth(tuning):
        rows["RMSE"] = [grade.rmse for grade in grades]
        rows["NEES per degree of freedom"] = [grade.nees for grade in grades]
    else:
        for i, name in _channels(tuning):
            rows[f"{name}: forecast error"] = [grade.misses[i] for grade in grades]
            rows[f"{name}: overconfidence"] = [10 ** grade.excess[i] for grade in grades]
    cells = [[label, *map(figure, values)] for label, values in rows.items()]
    return Table(["on the held-out parts", *named], cells)


def verdict(improvement: Improvement) -> str:
    """What was gained, and by which kind of change."""
    tuning, rest = improvement.tuning, "Of the gain in score"
    if improvement.calibrated:
        if not tuning.improved:
            return "The gain is all from calibration: no better noise or tolerance was found."
        given, start, end = (
            g.total for g in (improvement.given, *map(tuning.grades.__getitem__, (BEFORE, AFTER)))
        )
        share = np.clip((given - start) / max(given - end, 1e-12), 0, 1)
        rest = f"Calibration gives {share:.0%} of the gain in score. Of the rest"
    if not tuning.improved:
        return "No better setting was found, so the model's values are kept."
    alone, noise = tuning.share(TOLERANCE_ONLY), tuning.share(NOISE_ONLY)
    return (
        f"{rest}, noise scales give {noise:.0%} and tolerances then add "
        f"{1 - noise:.0%}. Tolerances alone would give {alone:.0%}."
    )


def cautions(tuning: Tuning) -> Iterator[str]:
    """All that got worse, or that the bag could not show."""
    before, after = tuning.grades[BEFORE], tuning.grades[AFTER]
    used, whole = tuning.seconds
    if used < whole:
        yield f"Fitted within the first {used:.0f} s of {whole:.0f} s. A larger --budget uses more."
    moves = list(zip(tuning.tunables, tuning.chosen, strict=True))
    held = any(not tunable.may_fall and at == tunable.start for tunable, at in moves)
    if held and (after if tuning.improved else before).excess.min() < -_HONEST:
        yield (
            "Some noise may be larger than this bag needs. It was not lowered, since harder "
            "motion would be refused or lagged. If the bag holds the hardest, pass --lower."
        )
    if np.array_equal(tuning.positions[BEFORE], tuning.positions[AFTER]):
        return
    if not tuning.improved:
        yield (
            "The fitted values did no better than the model's on the held-out parts, so they were "
            "not written. Record for longer, with the robot moving as it will in use."
        )
        return
    if _has_truth(tuning):
        if after.rmse > before.rmse:
            yield f"The held-out RMSE rose from {before.rmse:.3g} to {after.rmse:.3g}."
        if abs(after.excess[0]) > max(_HONEST, abs(before.excess[0])):
            yield f"The held-out NEES went from {before.nees:.3g} to {after.nees:.3g}."
    for i, name in _channels(tuning):
        if after.used[i] < before.used[i]:
            more = f"{before.used[i] - after.used[i]:,.0f} more of {before.used[i]:,.0f}"
            yield f"{name}: the gate refuses {more} held-out values than before."
        if after.misses[i] > _WORSE * before.misses[i]:
            rise = f"{before.misses[i]:.3g} to {after.misses[i]:.3g}"
            yield f"{name}: the error of held-out forecasts rose from {rise}."
        if not _has_truth(tuning) and after.excess[i] > _HONEST:
            times = f"{10 ** after.excess[i]:.2g} times"
            yield f"{name}: the filter is {times} overconfident on the held-out parts."
    if stiff := [
        tunable.label for tunable, at in moves if tunable.kind == PROCESS and at <= _STIFFER
    ]:
        yield (
            f"Lowered tenfold or more: {'; '.join(stiff)}. On harder motion than this bag holds, "
            "the estimate may lag."
        )
    if stuck := [tunable.label for tunable, at in moves if _at_limit(tunable, at)]:
        yield f"At the limit of one run: {'; '.join(stuck)}. A second run could go further."


def _at_limit(tunable: Tunable, position: float) -> bool:
    return tunable.kind != TOLERANCE and position != tunable.start and position in tunable.limits


def _has_truth(tuning: Tuning) -> bool:
    return not np.isnan(tuning.grades[BEFORE].rmse)


def _channels(tuning: Tuning) -> Iterator[tuple[int, str]]:
    for i, (index, channel) in enumerate(tuning.channels):
        source = tuning.model.sources[index]
        if tuning.grades[BEFORE].used[i]:
            yield i, f"{source.name}.{source.channels[channel]}"
