"""What came of one bag, and whether that is within the user's limits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rspkf_ros.analysis.scores import Errors


@dataclass
class Outcome:
    """Its fields are the keys of the JSON report."""

    bag: str
    seconds: float = 0.0
    sent: int = 0
    estimates: int = 0
    lost: int = 0
    """Messages that never reached the filter, and estimates that never came back."""
    rmse: float | None = None
    nees: float | None = None
    max_error: float | None = None
    deviation: float | None = None
    """Those of the first entry of `scores`."""
    wrong_seconds: float | None = None
    unwarned_seconds: float | None = None
    """See `unwarned.wrong_seconds`. The second needs the filter's warnings to have been heard."""
    warnings: list[dict[str, Any]] = field(default_factory=list)
    legs: list[dict[str, float]] = field(default_factory=list)
    """The time at which each leg starts, and its RMSE."""
    latency: dict[str, float] = field(default_factory=dict)
    scores: dict[str, dict[str, Any]] = field(default_factory=dict)
    sources: dict[str, dict[str, int]] = field(default_factory=dict)
    events: dict[str, int] = field(default_factory=dict)
    limits: dict[str, float] = field(default_factory=dict)
    """Those that the bag suggested, if they were applied."""
    failures: list[str] = field(default_factory=list)
    error: str | None = None
    """Why the bag could not be played or scored."""

    @property
    def passed(self) -> bool:
        """Whether it was played, and kept every limit."""
        return not self.failures and self.error is None

    def describe(self) -> str:
        """One line."""
        parts = [f"{self.sent:,} sent", f"{self.lost:,} lost"]
        if self.rmse is not None:
            parts += [f"RMSE {self.rmse:.4g}", f"NEES {self.nees:.3g}"]
            parts.append(f"largest error {self.max_error:.4g}")
        if self.unwarned_seconds is not None:
            parts.append(
                f"wrong for {self.wrong_seconds:.3g} s ({self.unwarned_seconds:.3g} unwarned)"
            )
        if self.legs:
            parts.append(
                f"worst of {len(self.legs)} legs {max(leg['rmse'] for leg in self.legs):.4g}"
            )
        if self.latency:
            median, p99 = (1e3 * self.latency[key] for key in ("median", "p99"))
            parts.append(f"latency {median:.2f} ms (p99 {p99:.2f})")
        return f"{self.bag}: {', '.join(parts)}"


def latency_figures(seconds: Sequence[float]) -> dict[str, float]:
    """Nothing, if nothing was timed."""
    values = np.quantile(seconds, [0.5, 0.99, 1.0]).tolist() if len(seconds) else []
    return dict(zip(("median", "p99", "max"), values, strict=False))


def leg_figures(errors: Errors, starts: Sequence[int]) -> list[dict[str, float]]:
    """`starts` holds the stamp of the last estimate before each leg."""
    if not starts:
        return []
    edges = np.unique(np.searchsorted(errors.stamps, starts, side="right"))
    squares = np.split((errors.errors**2).sum(axis=1), edges)[1:]
    return [
        {"t": int(errors.stamps[first]) / 1e9, "rmse": float(np.sqrt(leg.mean()))}
        for first, leg in zip(edges, squares, strict=True)
        if len(leg)
    ]


def count_since(before: Mapping[str, int], after: Mapping[str, int]) -> dict[str, int]:
    """The counts that grew, and by how much."""
    return {key: n - before.get(key, 0) for key, n in after.items() if n > before.get(key, 0)}


def broken_limits(outcome: Outcome, limits: Mapping[str, Any]) -> Iterator[str]:
    """A limit that cannot be checked counts as broken."""
    for key, name, value in (
        ("max_error", "The largest error", outcome.max_error),
        ("max_rmse", "RMSE", outcome.rmse),
        ("max_deviation", "The published deviation", outcome.deviation),
        ("max_nees", "NEES", outcome.nees),
        ("max_unwarned", "The time spent wrong with no warning", outcome.unwarned_seconds),
        ("max_lost", "The number of lost messages", outcome.lost),
        ("max_latency", "The 99th percentile of latency", outcome.latency.get("p99")),
    ):
        if (limit := outcome.limits.get(key, limits[key])) is None:
            continue
        if value is None:
            yield f"{name} could not be measured, so {key} is not met."
        elif not value <= limit:
            whose = ", which the bag suggests" * (key in outcome.limits)
            yield f"{name} is {value:.6g}, above {key} of {limit:.6g}{whose}."
