"""The time for which an estimate was wrong, while its covariance and its warnings said nothing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from rspkf_ros.analysis.scores import Errors

Warnings = Sequence[tuple[int, Mapping[str, str]]]
"""The estimate's stamp at each health report, with what was said by whom. Stamps never fall."""

_OUTSIDE = 1e-4  # The chance that an honest filter's error counts as wrong.
_GAP = 3.0  # A sample stands for at most this many of the truth's usual intervals.


def wrong_seconds(
    errors: Errors, warnings: Warnings, above: float, faulty: Sequence[str]
) -> tuple[float, float]:
    """How long the error was over `above` and outside its covariance; and of that, unwarned.

    Only a warning about a `faulty` sensor counts. It stands from its report until the next.
    """
    k, spans = len(errors.names), np.diff(errors.stamps, append=errors.stamps[-1]) / 1e9
    spans = np.minimum(spans, _GAP * np.quantile(spans, 0.9))
    wrong = ~(k * errors.nees_series <= chdtri(k, _OUTSIDE))
    wrong &= ~(np.linalg.norm(errors.errors, axis=1) <= above)
    standing = np.array([False, *(not said.keys().isdisjoint(faulty) for _, said in warnings)])
    warned = standing[np.searchsorted([at for at, _ in warnings], errors.stamps, side="right")]
    return float(spans[wrong].sum()), float(spans[wrong & ~warned].sum())


def list_warnings(warnings: Warnings) -> list[dict[str, Any]]:
    """Each distinct warning, with the time of its first report and the number of them."""
    found: dict[tuple[str, str], dict[str, Any]] = {}
    for stamp, said in warnings:
        for source, message in said.items():
            first = {"source": source, "message": message, "t": stamp / 1e9, "reports": 0}
            found.setdefault((source, message), first)["reports"] += 1
    return list(found.values())
