"""What the figures mean, and what to do about it."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from rspkf_ros.analysis.evaluation.assessment import Assessment, Figures
from rspkf_ros.analysis.evaluation.tried_advice import SAME_RMSE, Rerun, if_better, tried
from rspkf_ros.analysis.evaluation.verdict import Remark, divergence
from rspkf_ros.analysis.recording import Recording
from rspkf_ros.analysis.smoothing.smoother import OPEN_SEARCH
from rspkf_ros.analysis.tables import figure
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.health.levels import ERROR, OK, WARN
from rspkf_ros.health.mends import ADVICE
from rspkf_ros.health.source_health import SourceHealth
from rspkf_ros.health.term_words import sentence
from rspkf_ros.model.terms import SLOW

_HONEST = 3.0  # A variance within this factor of the truth is good enough.
_USELESS = 100.0
_ENOUGH = 30
_SURE = 3.0  # Deviations.
_DEAD_SHARE = 0.05  # Of the bag. Less is a dropout, which the filter is there to ride through.
_USUAL_SHARE: dict[int, float] = {Status.GATED: 0.05, Status.UNKNOWN_KEY: 0.5, Status.SKIPPED: 1.0}
_USUAL_SHARE |= {Status.SUSPECT: 1.0, Status.STUCK: 1.0}  # The findings tell of those.

_UPHEAVALS = {
    "new_headings": "The heading did not fit the motion, and was replaced {}.",
    "relocations": "The ranges placed the robot elsewhere {}.",
    "moves": "The estimate followed a lasting step in the readings {}.",
}
_LARGE = (
    "Innovations are larger than the filter expects in {}. The variance or the process noise is "
    "too small; 'rspkf tune' can tell which."
)
_SLOW = "Errors persist from one value to the next, so the filter overrates {}."
_BIASED = "Values lie to one side of the model in {}."
_SMALL = "Innovations are far smaller than the filter expects in {}. That is safe."


def advise(own: Assessment, standard: Assessment, rerun: Rerun) -> list[Remark]:
    """Within a level, the gravest come first."""
    health = own.recording.estimator.health
    found = [*divergence(own), *(Remark(ERROR, text) for text in health.errors.values())]
    found += _causes(own, rerun)
    if own.recording.parts > 1:
        text = (
            f"The bag's clock jumps, which cuts it into {own.recording.parts} parts. Errors, "
            "plots and whiteness are of the longest."
        )
        found.append(Remark(WARN, text))
    found += _open_search(own.recording)
    for index, source in enumerate(health.sources):
        found += [*_silence(own.recording, index), *_refusals(source)]
    notes = []
    if not found:
        notes.append("Nothing stands out: innovations are about as large as the model expects.")
    for name, errors in list(own.errors.items())[:1]:
        ratio = errors.rmse / max(standard.errors[name].rmse, 1e-300)
        if ratio > SAME_RMSE:
            notes.append(f"The tolerance raises the {name} RMSE by {ratio - 1:.0%}. Try less.")
        elif 0 < ratio < 1 / SAME_RMSE:
            notes.append(f"The tolerance lowers the {name} RMSE by {1 - ratio:.0%}.")
    others = standard.recording.estimator.health.sources
    for mine, theirs in zip(health.sources, others, strict=True):
        more = theirs.counts[Status.GATED] - mine.counts[Status.GATED]
        if more > _USUAL_SHARE[Status.GATED] * sum(mine.counts):
            notes.append(f"{mine.source.name}: the standard filter gates {more:,} more messages.")
    if own is standard:
        notes.append("The model has no tolerance, so it is the standard filter. See --tolerance.")
    return found + [Remark(OK, text) for text in notes]


def _causes(own: Assessment, rerun: Rerun) -> list[Remark]:
    """What is wrong with the sensors. A cause takes the place of its symptoms."""
    estimator, symptoms = own.recording.estimator, [*_symptoms(own)]
    findings = estimator.health.findings()
    level = max([WARN if findings else OK, *(remark.level for remark in symptoms)])
    found = [Remark(r.level, f"{r.text} The filter allows for it.") for r in _large_terms(own)]
    could_help = level > OK and not estimator.model.settings["filter"]["calibrate"]
    if could_help and (other := if_better(own, rerun, {"filter.calibrate": True})):
        text = "".join(f"{remark.text} " for remark in _large_terms(other))
        text += "Set `filter.calibrate: true`. Tried on this bag, that fits better"
        for name, errors in list(other.errors.items())[:1]:
            text += f", and takes the {name} RMSE to {figure(errors.rmse)}"
        found = [Remark(level, f"{text}.")]
        is_cured = all(remark.level == OK for remark in _symptoms(other))
        if is_cured and not other.recording.estimator.health.findings():
            return found
    # The mildest symptoms are not worth telling beside a cause.
    symptoms = [remark for remark in symptoms if remark.level > OK or not found]
    return [*(tried(own, rerun, finding) for finding in findings), *found, *symptoms]


def _large_terms(own: Assessment) -> Iterator[Remark]:
    estimator = own.recording.estimator
    for one in estimator.terms(own.recording.beliefs[-1]):
        text = f"{one.term.source}: {sentence(estimator.model, one)}."
        moved = abs(one.mean - one.term.settings["mean"])
        if one.term.effect == SLOW:
            if one.white_factor > _HONEST or one.deviation > _SURE * one.prior_deviation:
                yield Remark(OK, text)
        elif moved > _SURE * max(one.prior_deviation, one.deviation):
            yield Remark(WARN, f"{text} That is far outside the prior of {one.name}.")
        elif moved > max(_SURE * one.deviation, one.prior_deviation / 2):
            yield Remark(OK, text)


def _open_search(run: Recording) -> Iterator[Remark]:
    at, first = run.estimator.model.space.built_in["searching"], len(run.stamps)
    while first and run.beliefs[first - 1][at]:
        first -= 1
    if first < len(run.stamps):
        yield Remark(WARN, OPEN_SEARCH, int(run.stamps[first]))


def _silence(run: Recording, index: int) -> Iterator[Remark]:
    """By the node's rule for a dead source, on the bag's stamps."""
    space, source = run.estimator.model.space, run.estimator.model.sources[index]
    heard = run.messages["stamp"][run.messages["source"] == index]
    if source.settings["optional"] or not any(run.estimator.health.sources[index].counts):
        return
    if source.settings["quiet_at_rest"]:
        until = space.built_in["parked_until"]
        heard = np.append(heard, run.stamps[[b[space.size] < b[until] for b in run.beliefs]])
    heard = np.union1d(heard, [run.stamps[0], run.end])
    gaps, length = np.diff(heard) / 1e9, (run.end - run.stamps[0]) / 1e9
    dead = gaps[gaps > source.settings["timeout"]].sum()
    if dead > _DEAD_SHARE * length:
        text = (
            f"{source.name}: dead for {dead / length:.0%} of the bag, and for up to "
            f"{figure(gaps.max())} s at a time. Check its driver; or, if such silence is normal, "
            "raise its 'timeout' or set 'optional: true'."
        )
        yield Remark(WARN, text, int(heard[gaps.argmax()]))


def _refusals(health: SourceHealth) -> Iterator[Remark]:
    name, total = health.source.name, sum(health.counts)
    if not total and health.source.is_needed:
        why = health.absence() if health.unrelated else "its topic has no messages in this bag."
        yield Remark(ERROR, f"{name}: {why}")
    for status in (s for s in ADVICE if s != Status.GATED or not health.counts[Status.USED]):
        if (count := health.counts[status]) > _USUAL_SHARE.get(status, 0) * total:
            level = (WARN if count > total / 100 else OK) if health.counts[Status.USED] else ERROR
            text = f"{name}: {count:,} of {total:,} messages were {health.explain(status)}"
            yield Remark(level, text)


def _symptoms(own: Assessment) -> Iterator[Remark]:
    """Signs that the model does not fit the readings, whatever the cause."""
    estimator = own.recording.estimator
    for event, text in _UPHEAVALS.items():
        if count := estimator.health.events.get(event):
            yield Remark(WARN, text.format("once" if count == 1 else f"{count:,} times"))
    for health in estimator.health.sources:
        name, total = health.source.name, sum(health.counts)
        gated = max(health.dropped[Status.GATED], health.counts[Status.GATED])
        if gated > _USUAL_SHARE[Status.GATED] * total and health.counts[Status.USED]:
            yield Remark(WARN, f"{name}: the gate refused {gated:,} parts of {total:,} messages.")
        if health.recoveries:
            text = f"{name}: the gate locked it out {health.recoveries:,} times"
            yield Remark(WARN, f"{text}, and the estimate then stepped to it.")
    for name, errors in own.errors.items():
        if errors.nees > _HONEST:
            text = f"The {name} covariance is {figure(errors.nees)} times too small."
            yield Remark(ERROR if errors.nees > _USELESS else WARN, text)
    # A constraint's variance is a setting of the preset, and no claim about a reading.
    measured = {
        f"{source.name}.{channel}": figures
        for source in estimator.model.sources
        for channel in compress(source.channels, source.are_measured)
        if (figures := own.figures["sensors"][source.name]["channels"].get(channel))
    }
    yield from _innovations({name: f for name, f in measured.items() if f["values"] >= _ENOUGH})


def _innovations(channels: dict[str, Figures]) -> Iterator[Remark]:
    """One sentence for all the channels that share a fault."""
    large, slow, small, biased = [], [], [], []
    for name, figures in channels.items():
        nis, overrated = figures["nis"], figures["overconfidence"]
        coloured = figures["whiteness_p"] < 0.001
        plain = figures["autocorrelation"][0] > 0.5
        if nis > _HONEST:
            large.append(f"{name} (NIS {figure(nis)})")
        elif coloured and overrated > (_HONEST / 2 if plain else _HONEST):
            slow.append(f"{name} ({overrated:,.0f} times)")
        elif overrated < 0.1:
            small.append(f"{name} (NIS {nis:.2g})")
        chance = max(0.4, 4 / figures["values"] ** 0.5)
        if coloured and abs(figures["bias"]) > chance * figures["rms"]:
            biased.append(f"{name} ({figures['bias']:+.2g})")
    for names, text in ((large, _LARGE), (slow, _SLOW), (biased, _BIASED), (small, _SMALL)):
        if names:
            yield Remark(OK if names is small else WARN, text.format(", ".join(names)))
