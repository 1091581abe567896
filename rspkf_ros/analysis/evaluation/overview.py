"""The figures beside the verdict: where the estimate went, when it was wrong, and who was."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from rspkf_ros.analysis.evaluation.assessment import Assessment
from rspkf_ros.analysis.evaluation.panels import Filters, finish, panels, plain, seconds_of, styled
from rspkf_ros.analysis.evaluation.verdict import Remark, extent, position_deviation
from rspkf_ros.analysis.scores import Track, nearest
from rspkf_ros.jit.records import Matrix
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.limits import PLACED_VARIANCE

_MARKS = ("#555555", "#9a6700", "#b3261e")
_MOST_LABELS, _STRIP_CELLS = 24, 800


def _dated(remarks: Sequence[Remark]) -> list[tuple[int, str, str]]:
    """The stamp, the numbers and the colour of each mark. Remarks are numbered as listed."""
    marks: dict[int, list[int]] = {}
    for number, remark in enumerate(remarks, 1):
        if remark.stamp is not None:
            marks.setdefault(remark.stamp, []).append(number)
    return [
        (stamp, ", ".join(map(str, numbers)), _MARKS[remarks[numbers[0] - 1].level])
        for stamp, numbers in marks.items()
    ]


def _flag(panel: Any, text: str, colour: str, at: Any, **more: Any) -> None:
    box = {"boxstyle": "round,pad=0.25", "facecolor": colour, "lw": 0}
    panel.annotate(text, at, color="white", bbox=box, ha="center", va="center", zorder=9, **more)


def _anchors(model: Model) -> dict[str, dict[str, Any]]:
    """The tables whose rows could be places, and any lone anchors."""
    found = {
        name: rows
        for name, rows in model.settings["tables"].items()
        if all(len(row) in (2, 3) for row in rows.values())
    }
    sensors = (model.document.tree.get("sensors") or {}).items()
    lone = {name: sensor["anchor"] for name, sensor in sensors if sensor.get("anchor")}
    return found | ({"anchors": lone} if lone else {})


def _draw_anchors(panel: Any, model: Model, path: Matrix) -> list[Matrix]:
    drawn = []
    for name, rows in _anchors(model).items():
        places = np.array([row[:2] for row in rows.values()], float)
        near = np.linalg.norm(places - np.median(path, axis=0), axis=1) < 10 * extent(path)
        if near.any():
            panel.plot(*places.T, "^", color="#009e73", ms=8, zorder=7, label=" " + plain(name))
            drawn.append(places[near])
            for key, place in zip(rows, places, strict=True) if len(rows) <= _MOST_LABELS else ():
                text = plain(str(key))
                panel.annotate(text, place, (6, 4), textcoords="offset points", size=8, zorder=8)
    return drawn


def track_figure(
    filters: Filters, own: Assessment, remarks: Sequence[Remark], smoothed: Track | None
) -> Figure:
    """From above. The truth lies on top, and a track that flies off does not set the frame."""
    assert own.track.poses is not None
    figure, axes = panels(1, height=5)
    panel, errors = axes[0, 0], next(iter(own.errors.values()), None)
    for assessment, style in styled(filters):
        assert assessment.track.poses is not None
        panel.plot(*assessment.track.poses[:, :2].T, **style | {"lw": 1.6, "alpha": 0.75})
    path = best = own.track.poses[:, :2]
    if errors is not None and {"x", "y"} <= set(errors.names):
        best = errors.truth[:, [errors.names.index("x"), errors.names.index("y")]]
        panel.plot(*best.T, color="black", lw=0.7, zorder=6, label="truth")
    elif smoothed is not None and smoothed.poses is not None:
        panel.plot(*smoothed.poses[:, :2].T, color="black", lw=0.7, zorder=6, label="smoothed")
    shown = np.vstack([best, path])
    near = np.linalg.norm(shown - np.median(best, axis=0), axis=1) <= 2 * extent(best)
    shown = np.vstack([shown[near], *_draw_anchors(panel, own.recording.estimator.model, best)])
    for stamp, text, colour in _dated(remarks):
        _flag(panel, text, colour, path[nearest(own.track.stamps, np.array([stamp]))[0]])
    if len(shown) and np.ptp(shown, axis=0).any():
        panel.ignore_existing_data_limits = True
        panel.update_datalim(shown)
        panel.autoscale_view()
    panel.set_aspect("equal", adjustable="datalim")
    panel.set_ylabel("y (m)")
    return finish(figure, axes, "x (m)")


def fault_figure(own: Assessment) -> Figure:
    """A strip for each sensor, as dark as its chance of being at fault."""
    run, rows = own.recording, own.recording.spread_rows(_STRIP_CELLS)
    chances = [run.estimator.faults(run.beliefs[row]).sensors for row in rows]
    names, seconds = list(chances[0]), seconds_of(own, run.stamps[rows])
    figure, axes = panels(1, height=0.2 + 0.35 * len(names))
    table = [[chance[name] for chance in chances] for name in names]
    limits = seconds[0], max(seconds[-1], seconds[0] + 1e-3), len(names) - 0.5, -0.5
    look: dict[str, Any] = {"cmap": "Reds", "aspect": "auto", "interpolation": "nearest"}
    image = axes[0, 0].imshow(table, vmin=0, vmax=1, extent=limits, **look)
    axes[0, 0].set(yticks=range(len(names)), yticklabels=[*map(plain, names)], xlabel="time (s)")
    axes[0, 0].hlines(np.arange(1, len(names)) - 0.5, *limits[:2], color="white", lw=4)
    axes[0, 0].grid(False)
    figure.colorbar(image, label="chance", ticks=[0, 1], aspect=8, pad=0.01)
    return figure


def timeline_figure(own: Assessment, remarks: Sequence[Remark]) -> Figure:
    """On a logarithmic scale, where a runaway and the rest of the run can both be read."""
    figure, axes = panels(1, height=2.4)
    panel, band = axes[0, 0], 3 * position_deviation(own.track)
    placed = int(np.argmax(band**2 < PLACED_VARIANCE))  # The prior would flatten the rest.
    panel.plot(
        seconds_of(own, own.track.stamps[placed:]),
        band[placed:],
        color="#0072b2",
        zorder=4,
        label="3σ",
    )
    low = np.quantile(band, 0.1) / 10
    if errors := own.errors.get("position"):
        lengths = np.linalg.norm(errors.errors, axis=1)
        panel.plot(seconds_of(own, errors.stamps), lengths, color="black", lw=0.6, label="error")
        low = min(low, np.median(lengths) / 10) or low
    for stamp, text, colour in _dated(remarks):
        panel.axvline(at := seconds_of(own, np.array([stamp]))[0], color=colour, lw=0.8)
        _flag(panel, text, colour, (at, 0.93), xycoords=panel.get_xaxis_transform())
    panel.set(yscale="log", ylabel="position (m)")
    panel.set_ylim(low or None, 3 * panel.get_ylim()[1])
    panel.yaxis.set_minor_formatter(NullFormatter())
    return finish(figure, axes)
