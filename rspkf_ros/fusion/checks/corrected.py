"""Which findings the filter's error terms have made needless."""

from collections.abc import Sequence

from rspkf_ros.fusion.checks.comparisons import LAG, SCALE, SHARE
from rspkf_ros.fusion.checks.sensor_history import Finding, SensorHistory
from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.model import terms as effects

_SURE = 3.0  # Deviations.
_WANDERING = 2.0  # A factor on the slow error's variance, which makes it twice the stated noise.


def wanders(sensor: SensorHistory, terms: Sequence[LearntTerm]) -> bool:
    """Whether its slow error has turned out too large for it to judge a speed."""
    return any(t.term.source == sensor.name and t.slow_factor > _WANDERING for t in terms)


def is_corrected(finding: Finding, sensor: SensorHistory, terms: Sequence[LearntTerm]) -> bool:
    """Whether a term of the sensor that it blames has learnt what it would advise."""
    learnt = [t for t in terms if t.term.settings["learn"]]
    own = [t for t in learnt if t.term.source == sensor.name]
    key, advised = next(iter(finding.mend.items()), ("", 0.0))
    if finding.cause == SCALE:
        quantity = key.rpartition(".")[2]
        found = sensor.setting("factor", quantity, 1.0) / advised
        scales = [t for t in own if t.term.effect == effects.SCALE and quantity in t.term.of]
        return any(
            abs(1 + t.mean - found) < SHARE / 2 * found + _SURE * t.deviation for t in scales
        )
    if finding.cause == LAG:  # Only differences of delay show.
        found = advised - sensor.setting("delay")
        delays = [t for t in learnt if t.term.effect == effects.DELAY]
        return any(
            abs((t.mean if t in own else -t.mean) - found) < found / 2 + t.deviation for t in delays
        )
    return finding.cause == "wander" and any(t.term.effect == effects.SLOW for t in own)
