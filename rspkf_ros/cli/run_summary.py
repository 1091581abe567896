"""What became of a bag's messages, in words."""

import sys

from rspkf_ros.fusion.statuses import STATUSES, Status
from rspkf_ros.health.mends import ADVICE
from rspkf_ros.health.monitored_estimator import MonitoredEstimator


def print_counts(estimator: MonitoredEstimator) -> None:
    """A line for each source, and one for the filter if anything befell it."""
    for health in estimator.health.sources:
        parts = [f"{count:,} {status}" for status, count in health.summary().items()]
        line = f"{health.source.name}: {', '.join(parts) or 'no messages'}"
        dropped = [
            f"{count - health.counts[status]:,} {STATUSES[status]}"
            for status, count in enumerate(health.dropped)
            if count > health.counts[status]
        ]
        if dropped:
            line += f"; other parts left out: {', '.join(dropped)}"
        if health.unrelated:
            line += f"; {health.unrelated:,} were another's"
        if health.downweighted:
            line += f"; {health.downweighted:,} weighed down"
        if health.freedom:
            line += f"; NIS {health.nis / health.freedom:.3g} per value"
        print(line)
    if events := estimator.health.events:
        print(f"filter: {', '.join(f'{count:,} {event}' for event, count in events.items())}")


def empty_sources(estimator: MonitoredEstimator) -> list[str]:
    """A sentence for each source that is not optional, and had no message."""
    found = []
    for health in estimator.health.sources:
        if any(health.counts) or not health.source.is_needed:
            continue
        empty = f"its topic, '{health.source.topic}', has no message in this bag. Check the topic"
        empty += " and its driver, or set 'optional: true'."
        found.append(f"{health.source.name}: {health.absence() if health.unrelated else empty}")
    return found


def faults(estimator: MonitoredEstimator) -> list[str]:
    """The reasons why a whole run cannot be trusted."""
    found = [estimator.health.errors["runaways"]] if "runaways" in estimator.health.errors else []
    for health in estimator.health.sources:
        worst = max(ADVICE, key=health.counts.__getitem__)
        if health.counts[worst] and not health.counts[Status.USED]:
            found.append(f"{health.source.name}: no message was used. {health.explain(worst)}")
    return found + empty_sources(estimator)


def report_faults(estimator: MonitoredEstimator) -> int:
    """Print the `faults` as errors, and return the command's exit code."""
    found = faults(estimator)
    for fault in found:
        print(f"error: {fault}", file=sys.stderr)
    return 1 if found else 0
