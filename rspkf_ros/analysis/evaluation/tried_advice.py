"""Try a change of the model on the bag before advising it."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from rspkf_ros.analysis.evaluation.assessment import Assessment
from rspkf_ros.analysis.evaluation.verdict import Remark
from rspkf_ros.errors import RspkfError
from rspkf_ros.health.findings import Finding
from rspkf_ros.health.levels import WARN

Rerun = Callable[[Mapping[str, Any]], Assessment]
"""Assesses the model with some changes, by dotted key."""

SAME_RMSE = 1.05  # A ratio that is within the luck of one run.
_CLEAR_GAIN = 0.05  # Nats a value, summed over the channels: 5% less miss in one of them.


def if_better(own: Assessment, rerun: Rerun, changes: Mapping[str, Any]) -> Assessment | None:
    """The changed run, if it predicts the readings better and is no further from any truth."""
    try:
        other, gain = rerun(changes), 0.0
    except RspkfError:
        return None
    for name, sensor in own.figures["sensors"].items():
        theirs = other.figures["sensors"][name]["channels"]
        for old, new in ((one, theirs[c]) for c, one in sensor["channels"].items() if c in theirs):
            gain += (new["fit"] - old["fit"]) / max(new["values"], old["values"])
    is_further = any(
        other.errors[n].rmse > SAME_RMSE * own.errors[n].rmse for n in [*own.errors][:1]
    )
    return other if gain > _CLEAR_GAIN and not is_further else None


def tried(own: Assessment, rerun: Rerun, finding: Finding) -> Remark:
    """The bank has tried its mends as it ran. One that it could not, is tried here."""
    text = finding.text
    is_untried = finding.mend and finding.cause in ("stuck", "wrong", "dispute")
    if is_untried and not if_better(own, rerun, finding.mend):
        text = " ".join(part for part in re.split(r"(?<=\.) ", text) if "`" not in part)
    return Remark(WARN, text, finding.stamp)
