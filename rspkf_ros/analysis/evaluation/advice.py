"""What the figures mean, and what to do about it."""

from collections.abc import Iterator

import numpy as np

from rspkf_ros.analysis.evaluation.assessment import Assessment, Figures
from rspkf_ros.analysis.evaluation.verdict import Remark, divergence
from rspkf_ros.analysis.recording import Recording
from rspkf_ros.analysis.smoothing.smoother import OPEN_SEARCH
from rspkf_ros.analysis.tables import figure
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.health.levels import ERROR, OK, WARN
from rspkf_ros.health.mends import ADVICE
from rspkf_ros.health.source_health import SourceHealth

_HONEST = 3.0  # A variance within this factor of the truth is good enough.
_USELESS = 100.0
_ENOUGH = 30
_DEAD_SHARE = 0.05  # Of the bag. Less is a dropout, which the filter is there to ride through.
_USUAL_SHARE: dict[int, float] = {Status.GATED: 0.05, Status.UNKNOWN_KEY: 0.5, Status.SKIPPED: 1.0}

_UPHEAVALS = {
    "new_headings": "The heading did not fit the motion, and was replaced {}.",
    "relocations": "The ranges placed the robot elsewhere {}.",
}
_LARGE = (
    "Innovations are larger than the filter expects in {}. The variance or the process noise is "
    "too small; 'rspkf tune' can tell which."
)
_SLOW = (
    "Errors persist from one value to the next, so the filter overrates {}. 'rspkf tune' allows "
    "for that."
)
_BIASED = (
    "Values lie to one side of the model in {}. 'rspkf tune' can calibrate a sensor that has a "
    "kind. Else add the offset to its model, perhaps as a state."
)
_SMALL = (
    "Innovations are far smaller than the filter expects in {}. That is safe, but less process "
    "noise or variance would smooth more."
)


def advise(own: Assessment, standard: Assessment) -> list[Remark]:
    """Within a level, the gravest come first."""
    health = own.recording.estimator.health
    found = [*divergence(own), *(Remark(ERROR, text) for text in health.errors.values())]
    found += [Remark(WARN, one.text, one.stamp) for one in health.findings()]
    for event, text in _UPHEAVALS.items():
        if count := health.events.get(event):
            found.append(Remark(WARN, text.format("once" if count == 1 else f"{count:,} times")))
    if own.recording.parts > 1:
        text = (
            f"The bag's clock jumps, which cuts it into {own.recording.parts} parts. Errors, "
            "plots and whiteness are of the longest."
        )
        found.append(Remark(WARN, text))
    found += _open_search(own.recording)
    for index, source in enumerate(health.sources):
        found += [*_silence(own.recording, index), *_refusals(source)]
    found += _accuracy(own, standard)
    # A constraint's variance is a setting of the preset, and no claim about a reading.
    constraints = {
        (source.name, channel)
        for source in own.recording.estimator.model.sources
        for channel, is_measured in zip(source.channels, source.are_measured, strict=True)
        if not is_measured
    }
    found += _innovations(
        {
            f"{name}.{channel}": figures
            for name, sensor in own.figures["sensors"].items()
            for channel, figures in sensor["channels"].items()
            if figures["values"] >= _ENOUGH and (name, channel) not in constraints
        }
    )
    notes = []
    if not found:
        notes.append("Nothing stands out: innovations are about as large as the model expects.")
    others = standard.recording.estimator.health.sources
    for mine, theirs in zip(health.sources, others, strict=True):
        more = theirs.counts[Status.GATED] - mine.counts[Status.GATED]
        if more > _USUAL_SHARE[Status.GATED] * sum(mine.counts):
            notes.append(f"{mine.source.name}: the standard filter gates {more:,} more messages.")
    if own is standard:
        notes.append("The model has no tolerance, so it is the standard filter. See --tolerance.")
    return found + [Remark(OK, text) for text in notes]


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
    if not total and not health.source.settings["optional"]:
        yield Remark(ERROR, f"{name}: its topic has no messages in this bag.")
    for status in ADVICE:
        if (count := health.counts[status]) > _USUAL_SHARE.get(status, 0) * total:
            level = (WARN if count > total / 100 else OK) if health.counts[Status.USED] else ERROR
            text = f"{name}: {count:,} of {total:,} messages were {health.explain(status)}"
            yield Remark(level, text)
    if (parts := health.dropped[Status.GATED] - health.counts[Status.GATED]) > _USUAL_SHARE[
        Status.GATED
    ] * total:
        yield Remark(
            WARN, f"{name}: {parts:,} parts of messages were {health.explain(Status.GATED)}"
        )
    if health.recoveries:
        text = (
            f"{name}: the gate locked it out {health.recoveries:,} times, and the estimate then "
            "stepped to it. Raise its variance or the process noise."
        )
        yield Remark(WARN, text)


def _accuracy(own: Assessment, standard: Assessment) -> Iterator[Remark]:
    for name, errors in own.errors.items():
        if errors.nees > _HONEST:
            text = (
                f"The {name} covariance is {figure(errors.nees)} times too small for the real "
                "error. 'rspkf tune' can choose noise that fits."
            )
            yield Remark(ERROR if errors.nees > _USELESS else WARN, text)
        elif errors.nees < 1 / _HONEST:
            text = f"The {name} covariance is larger than it need be: NEES is {errors.nees:.2g}."
            yield Remark(OK, text)
        ratio = errors.rmse / max(standard.errors[name].rmse, 1e-300)
        if ratio > 1.05:
            text = f"The tolerance raises the {name} RMSE by {ratio - 1:.0%}. Try a smaller one."
            yield Remark(OK, text)
        elif 0 < ratio < 0.95:
            yield Remark(OK, f"The tolerance lowers the {name} RMSE by {1 - ratio:.0%}.")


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
