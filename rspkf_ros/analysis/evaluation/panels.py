"""What the report's figures share."""

from collections.abc import Iterator, Mapping
from typing import Any

from matplotlib.figure import Figure

from rspkf_ros.analysis.evaluation.assessment import Assessment
from rspkf_ros.jit.records import Integers, Vector

Filters = Mapping[str, Assessment]

COLOURS = ("#0072b2", "#e69f00")


def plain(text: str) -> str:
    """Text that Matplotlib will not take for mathematics."""
    return text.replace("$", r"\$")


def panels(rows: int, columns: int = 1, height: float = 1.8) -> tuple[Figure, Any]:
    """A grid of axes that share their x."""
    figure = Figure(figsize=(9, 0.7 + height * rows), constrained_layout=True)
    axes = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def finish(figure: Figure, axes: Any, label: str = "time (s)") -> Figure:
    """Add the label of x, and the legend."""
    for panel in axes[-1]:
        panel.set_xlabel(label)
    axes[0, 0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=5, frameon=False)
    return figure


def styled(filters: Filters) -> Iterator[tuple[Assessment, dict[str, Any]]]:
    """Each filter with the look of its lines. The user's comes first, and lies on top."""
    for i, (label, assessment) in enumerate(filters.items()):
        yield assessment, {"label": label, "color": COLOURS[i], "zorder": 4 - i, "lw": 0.9}


def seconds_of(own: Assessment, stamps: Integers) -> Vector:
    """Since the first estimate."""
    return (stamps - own.recording.stamps[0]) / 1e9
