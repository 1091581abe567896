"""Turn what the filter learnt of its error terms into priors for the next run."""

import math

from rspkf_ros.analysis.tuning.tuned_file import Changes, written
from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source
from rspkf_ros.model.terms import DELAY, MOUNT, OFFSET, SCALE, SLOW, Term

_WIDENING = 2.0
"""On a learnt deviation. Should the same bag be run again, it then counts 1¼ times, not twice."""
_NARROWER = 0.8
"""The bag has told a term if its widened deviation is below this share of its prior's, or if
the prior's mean lies well outside it."""
_ANOTHER_DAY = 0.1
"""The share of a term's usual deviation by which it changes from day to day: 0.5% of a wheel's
size with load and pressure, or 10 ms of a delay with the computer's load."""


def _lasts(source: Source, term: Term) -> bool:
    """False for what is new at each power-on, or with the weather."""
    if source.type.endswith("/FluidPressure"):
        return term.effect in (DELAY, MOUNT)
    if term.effect != OFFSET:
        return term.is_added or term.effect == SCALE
    if source.type.endswith("/Imu"):
        return term.name == "offset_yaw"
    return term.is_added


def priors_for(model: Model, learnt: list[LearntTerm], halfway: list[LearntTerm]) -> Changes:
    """The settings for those terms that last, and that the run really told."""
    sources = {source.name: source for source in model.sources}
    changes: Changes = {}
    for found, earlier in zip(learnt, halfway, strict=True):
        term, source = found.term, sources[found.term.source]
        owner = model.written_key(source.key)
        # A state of one's own equations has its prior under `initial`.
        if _lasts(source, term) and (term.is_added or written(model, f"{owner}.kind")):
            key = f"{owner}.terms.{term.name}"
            is_given = written(model, f"{key}.deviation") is not None
            prior = _slow_prior(found) if term.effect == SLOW else _prior(found, earlier, is_given)
            changes |= {f"{key}.{name}": value for name, value in prior.items()}
    return changes


def _prior(found: LearntTerm, earlier: LearntTerm, is_given: bool) -> Changes:
    """A deviation that the file gives stays, or each tuning would narrow it further."""
    # A term that moved further than its earlier deviation allowed is no constant.
    creep = max(abs(found.mean - earlier.mean) - earlier.deviation, 0.0)
    doubt = math.hypot(found.deviation, creep)
    deviation = math.hypot(_WIDENING * doubt, _ANOTHER_DAY * found.prior_deviation)
    move = abs(found.mean - found.term.settings["mean"])
    is_narrower = not is_given and deviation < _NARROWER * found.prior_deviation
    if not (deviation > 0 and (is_narrower or move > _WIDENING * deviation)):
        return {}
    digits = 1 - math.floor(math.log10(deviation))
    mean = {"mean": round(found.mean, digits) + 0.0}
    return mean if is_given else mean | {"deviation": round(deviation, digits)}


def _slow_prior(found: LearntTerm) -> Changes:
    """It only grows: the slowest part of an error never shows, so a small one is no evidence."""
    growth, settings = math.sqrt(found.slow_factor), found.term.settings
    name = "deviation" if settings["deviation"] else "ratio"
    return {name: float(f"{settings[name] * growth:.2g}")} if growth > _WIDENING else {}
