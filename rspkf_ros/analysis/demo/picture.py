"""The demo's picture, in three columns: calibration, a fault, and a rare run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rspkf_ros.analysis.demo.drives import CHANCE, FAULT_SECONDS, FAULTY, RARE, Drives, Learning
from rspkf_ros.analysis.demo.slalom import SECONDS
from rspkf_ros.analysis.evaluation.panels import COLOURS
from rspkf_ros.analysis.failures.failure_report import odds
from rspkf_ros.analysis.failures.failure_search import COMMONEST
from rspkf_ros.analysis.scores import Errors
from rspkf_ros.jit.records import Vector

HEADINGS = "1. It calibrates itself", "2. A sensor fails", "3. The adversary finds a rare run"

_OURS, _PLAIN = COLOURS
_MARK = "#c0262d"
_BAND: dict[str, Any] = {"alpha": 0.25, "lw": 0}
_HEADROOM = 1.35  # Above the curves, for the legend.


def _draw_learning(panel: Axes, seconds: Vector, term: Learning) -> None:
    width = 3 * term.deviation
    panel.plot(seconds, term.mean, color=_OURS, label="learnt")
    panel.fill_between(
        seconds, term.mean - width, term.mean + width, color=_OURS, label="its ±3σ", **_BAND
    )
    panel.plot(seconds, term.true, "k--", lw=1, label="true")
    learnt = f"{term.mean[-1]:.1f} ± {term.deviation[-1]:.1f}{term.unit}"
    panel.set(title=f"{term.label}: {learnt}", xlabel="time (s)")
    panel.set(ylabel=f"{term.label} ({term.unit})", xlim=(0, SECONDS))


def _draw_errors(panel: Axes, errors: Errors, start: int, name: str, colour: str) -> float:
    """Returns the height that the panel needs."""
    seconds, lengths = (errors.stamps - start) / 1e9, np.linalg.norm(errors.errors, axis=1)
    bound = 3 * np.sqrt(np.linalg.eigvalsh(errors.covariances)[:, -1])  # Along its widest axis.
    panel.plot(seconds, lengths, color=colour, label="error")
    panel.fill_between(seconds, bound, color=colour, label="its 3σ", **_BAND)
    panel.set(title=f"{name}: {lengths.max():.2f} m off at most", xlabel="time (s)")
    panel.set(ylabel="position error (m)", xlim=(0, SECONDS))
    return _HEADROOM * max(lengths.max(), np.median(bound))


def _draw_fault(panels: Sequence[Axes], drives: Drives, named_at: float | None) -> None:
    start = drives.stamps[0]
    ours = _draw_errors(panels[0], drives.errors[FAULTY], start, "this filter", _OURS)
    plain = _draw_errors(panels[1], drives.plain_errors, start, "a plain filter", _PLAIN)
    top = max(ours, plain)
    for panel in panels:
        panel.axvspan(*FAULT_SECONDS, color="0.92", zorder=0)
        panel.text(sum(FAULT_SECONDS) / 2, 0.92 * top, "gyro stuck", ha="center", fontsize=9)
        panel.set_ylim(0, top)
    if named_at is not None:
        panels[0].axvline(named_at, ymax=0.7, color="k", lw=1, ls=":")
        panels[0].text(named_at, 0.65 * top, f" named at {named_at:.0f} s", fontsize=9)


def _draw_search(panels: Sequence[Axes], drives: Drives) -> None:
    tail, chances = drives.failures.tail, np.geomspace(COMMONEST, CHANCE, 30)
    _, errors, low, high = np.transpose([tail.at(chance) for chance in chances])
    panels[0].plot(1 / chances, errors, color=_OURS, label="search")
    panels[0].fill_between(1 / chances, low, high, color=_OURS, label="90% interval", **_BAND)
    panels[0].plot(1 / CHANCE, errors[-1], "o", color=_MARK, label="the run below")
    panels[0].set(title="how far off is one run in N?", xscale="log", xlabel="N (runs)")
    panels[0].xaxis.set_major_formatter("{x:,.0f}")
    panels[0].set(ylabel="largest position error (m)", ylim=(0, _HEADROOM * high.max()))
    name = f"the run of {odds(CHANCE)}"
    height = _draw_errors(panels[1], drives.errors[RARE], drives.stamps[0], name, _MARK)
    panels[1].set_ylim(0, height)


def draw(drives: Drives, named_at: float | None, path: Path) -> None:
    """`named_at` is the second at which the filter's node first warned of the faulty sensor."""
    figure = Figure(figsize=(12, 6.4), dpi=110, constrained_layout={"h_pad": 0.1})
    grid, columns = figure.add_gridspec(1, len(HEADINGS)), []
    for index, heading in enumerate(HEADINGS):
        part = figure.add_subfigure(grid[index])
        part.suptitle(heading, fontsize=13, fontweight="bold")
        columns.append(part.subplots(2))
    for panel, term in zip(columns[0], drives.learning, strict=True):
        _draw_learning(panel, (drives.stamps - drives.stamps[0]) / 1e9, term)
    _draw_fault(columns[1], drives, named_at)
    _draw_search(columns[2], drives)
    for panel in np.ravel(columns):
        panel.spines[["top", "right"]].set_visible(False)
        panel.title.set_fontsize(11)
        corner = "lower right" if panel in columns[0] else "upper left"
        panel.legend(loc=corner, frameon=False, fontsize=9)
    figure.savefig(path)
