"""What the figures mean, and what to do about it."""

from collections.abc import Iterator

from rspkf_ros.analysis.evaluation.assessment import Assessment, Figures
from rspkf_ros.analysis.tables import figure
from rspkf_ros.health.monitor import SourceHealth
from rspkf_ros.health.statuses import ADVICE, GATED, SKIPPED, UNKNOWN_KEY

_HONEST = 3.0  # A variance within this factor of the truth is good enough.
_ENOUGH = 30
_USUAL_SHARE = {GATED: 0.05, UNKNOWN_KEY: 0.5, SKIPPED: 1.0}

_LARGE = (
    "Innovations are larger than the filter expects in {}. The variance or the process noise is "
    "too small; 'rspkf tune' can tell which."
)
_SLOW = (
    "Errors persist from one value to the next, so the filter overrates {}. 'rspkf tune' allows "
    "for that."
)
_BIASED = (
    "Values lie to one side of the model in {}. Calibrate the sensor, or add the offset to its "
    "model, perhaps as a state."
)
_SMALL = (
    "Innovations are far smaller than the filter expects in {}. That is safe, but less process "
    "noise or variance would smooth more."
)


def advise(own: Assessment, standard: Assessment) -> list[str]:
    """Sentences, the gravest first."""
    health = own.recording.estimator.health
    found = list(health.errors.values())
    if own.recording.parts > 1:
        found.append(
            f"The bag's clock jumps, which cuts it into {own.recording.parts} parts. Errors, "
            "plots and whiteness are of the longest."
        )
    for source in health.sources:
        found += _refusals(source)
    found += _accuracy(own, standard)
    found += _innovations(
        {
            f"{name}.{channel}": figures
            for name, sensor in own.figures["sensors"].items()
            for channel, figures in sensor["channels"].items()
            if figures["values"] >= _ENOUGH
        }
    )
    if not found:
        found.append("Nothing stands out: innovations are about as large as the model expects.")
    others = standard.recording.estimator.health.sources
    for mine, theirs in zip(health.sources, others, strict=True):
        more = theirs.counts[GATED] - mine.counts[GATED]
        if more > _USUAL_SHARE[GATED] * sum(mine.counts):
            found.append(f"{mine.source.name}: the standard filter gates {more:,} more messages.")
    if not own.errors:
        found.append("Without truth, an error that all sensors share cannot show. See --truth.")
    return found


def _refusals(health: SourceHealth) -> Iterator[str]:
    name, total = health.source.name, sum(health.counts)
    if not total:
        yield f"{name}: its topic has no messages in this bag."
    for status in ADVICE:
        if (count := health.counts[status]) > _USUAL_SHARE.get(status, 0) * total:
            yield f"{name}: {count:,} of {total:,} messages were {health.explain(status)}"
    if (parts := health.dropped[GATED] - health.counts[GATED]) > _USUAL_SHARE[GATED] * total:
        yield f"{name}: {parts:,} parts of messages were {health.explain(GATED)}"
    if health.recoveries:
        yield (
            f"{name}: the gate locked it out {health.recoveries:,} times, and the estimate then "
            "stepped to it. Raise its variance or the process noise."
        )


def _accuracy(own: Assessment, standard: Assessment) -> Iterator[str]:
    for name, errors in own.errors.items():
        if errors.nees > _HONEST:
            yield (
                f"The {name} covariance is {errors.nees:,.1f} times too small for the real error. "
                "'rspkf tune' can choose noise that fits."
            )
        elif errors.nees < 1 / _HONEST:
            yield f"The {name} covariance is larger than it need be: NEES is {errors.nees:.2g}."
        ratio = errors.rmse / max(standard.errors[name].rmse, 1e-300)
        if ratio > 1.05:
            yield f"The tolerance raises the {name} RMSE by {ratio - 1:.0%}. Try a smaller one."
        elif 0 < ratio < 0.95:
            yield f"The tolerance lowers the {name} RMSE by {1 - ratio:.0%}."


def _innovations(channels: dict[str, Figures]) -> Iterator[str]:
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
            yield text.format(", ".join(names))
