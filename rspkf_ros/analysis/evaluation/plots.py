"""The report's detailed figures. Each function draws the user's filter first, then any other."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from rspkf_ros.analysis.evaluation.assessment import Assessment
from rspkf_ros.analysis.evaluation.panels import (
    COLOURS,
    Filters,
    finish,
    panels,
    plain,
    seconds_of,
    styled,
)
from rspkf_ros.analysis.evaluation.summary import UNITS
from rspkf_ros.analysis.innovations import LAGS
from rspkf_ros.analysis.tables import figure as rounded
from rspkf_ros.fusion.statuses import STATUSES, Status
from rspkf_ros.health.term_words import unit_of
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.terms import SLOW

_MOST_PANELS = 16
_MOST_TERMS = 36
_BINS = 400


def figures(filters: Filters) -> Iterator[tuple[str, str, Figure]]:
    """A title, a caption and a figure for each plot that has something to show."""
    own = next(iter(filters.values()))
    if own.figures["terms"]:
        caption = "Each term within its ±3σ band. For a slow error, the line is its learnt size."
        yield "Terms settling", caption, _terms(own)
    caption = "Estimate less truth. An honest ±3σ band holds nearly all of the error."
    for name in own.errors:
        yield f"Error in {name}", caption, _errors(filters, own, name)
    if not own.errors:
        yield (
            "States",
            "Each state within its ±3σ band. Angles are unwrapped.",
            _states(filters, own),
        )
    sensors = [i for i, sensor in enumerate(own.figures["sensors"].values()) if sensor["channels"]]
    if sensors:
        caption = "NIS per value is near 1 if the noise is right. θ shows how much the tolerance "
        caption += "inflates each update. Both are averaged over short spans."
        yield "NIS and θ", caption, _updates(filters, own, sensors[:_MOST_PANELS])
        caption = "White innovations stay within the grey band at every lag."
        yield "Whiteness", caption, _whiteness(filters, own)
    if (own.recording.messages["status"] != Status.USED).any():
        yield "Refusals", "A mark for each message that was not used.", _refusals(own)


def _band(panel: Any, seconds: Vector, middle: Vector, variance: Vector, style: Any) -> Vector:
    """The user's band is filled. Another is outlined, since two fills would blend."""
    width = 3 * np.sqrt(np.maximum(variance, 0))
    starts = np.arange(0, len(seconds), max(len(seconds) // (2 * _BINS), 1))
    low = np.minimum.reduceat(middle - width, starts)
    high = np.maximum.reduceat(middle + width, starts)
    filled = style["color"] == COLOURS[0]
    look = {"alpha": 0.2, "lw": 0} if filled else {"facecolor": "none", "lw": 0.6, "zorder": 5}
    label = f"{style['label']} ±3σ"
    panel.fill_between(seconds[starts], low, high, color=style["color"], label=label, **look)
    return width


def _frame(panel: Any, values: Vector, width: Vector) -> None:
    """A wide prior, or a band that runs away, must not flatten the rest of the plot."""
    low, high = values.min(), values.max()
    margin = min(np.quantile(width, 0.9), max(high - low, 3 * np.quantile(width, 0.1)))
    if high + margin > low - margin:
        panel.set_ylim(low - margin, high + margin)
    if np.quantile(width, 0.9) > 2 * (high - low + margin):
        text, box = f"the band reaches ±{rounded(width.max())}", {"facecolor": "white", "lw": 0}
        panel.text(0.99, 0.85, text, ha="right", transform=panel.transAxes, bbox=box, zorder=6)


def _errors(filters: Filters, own: Assessment, name: str) -> Figure:
    names = own.errors[name].names[:_MOST_PANELS]
    figure, axes = panels(len(names))
    for i, panel in enumerate(axes[:, 0]):
        values, widths = [], []
        for assessment, style in styled(filters):
            errors = assessment.errors[name]
            seconds, error = seconds_of(own, errors.stamps), errors.errors[:, i]
            panel.plot(seconds, error, **style)
            widths.append(_band(panel, seconds, 0 * error, errors.covariances[:, i, i], style))
            values.append(np.quantile(error, [0.005, 0.995]))
        # The other filter may have diverged alone.
        reach = 3 * np.abs(values[0]).max()
        _frame(panel, np.clip(np.concatenate(values), -reach, reach), widths[0])
        panel.set_ylabel(names[i] + UNITS.get(name, ""))
    return finish(figure, axes)


def _states(filters: Filters, own: Assessment) -> Figure:
    model = own.recording.estimator.model
    names = model.states[:_MOST_PANELS]
    figure, axes = panels(len(names), height=1.4)
    for i, panel in enumerate(axes[:, 0] if len(own.track.stamps) else ()):
        for assessment, style in styled(filters):
            track = assessment.track
            seconds, means = seconds_of(own, track.stamps), track.means[:, i]
            means = np.unwrap(means) if i in model.space.angles else means
            panel.plot(seconds, means, **style)
            if assessment is own:
                _frame(
                    panel, means, _band(panel, seconds, means, track.covariances[:, i, i], style)
                )
        panel.set_ylabel(names[i], fontsize=9)
    return finish(figure, axes)


def _terms(own: Assessment) -> Figure:
    run, rows = own.recording, own.recording.spread_rows(_BINS)
    histories = list(zip(*(run.estimator.terms(run.beliefs[row]) for row in rows), strict=True))
    histories.sort(key=lambda history: own.figures["terms"][history[0].name]["at_prior"])
    count, seconds = min(len(histories), _MOST_TERMS), seconds_of(own, run.stamps[rows])
    figure, axes = panels(-(-count // 3), min(count, 3), 1.5)
    style = {"label": "estimate", "color": COLOURS[0], "lw": 0.9}
    for history, panel in zip(histories[:count], axes.flat, strict=False):
        factor, unit = unit_of(run.estimator.model, history[0].term)
        means, deviations = factor * np.array([(one.mean, one.deviation) for one in history]).T
        if history[0].term.effect == SLOW:
            panel.plot(seconds, deviations, **style)
            panel.set_ylim(0)
        else:
            panel.plot(seconds, means, **style)
            _band(panel, seconds, means, deviations**2, style)
        panel.set_title(plain(history[0].name), size=9)
        panel.set(ylabel=unit.strip(), xlabel="time (s)")
        panel.tick_params(labelbottom=True, labelsize=8)
    for panel in axes.flat[count:]:
        panel.set_axis_off()
    return figure


def _averaged(seconds: Vector, sums: Vector, counts: Vector) -> tuple[Vector, Vector]:
    starts = np.arange(0, len(seconds), max(len(seconds) // _BINS, 1))
    return seconds[starts], np.add.reduceat(sums, starts) / np.add.reduceat(counts, starts)


def _updates(filters: Filters, own: Assessment, sensors: list[int]) -> Figure:
    figure, axes = panels(len(sensors), 2)
    for index, (left, right) in zip(sensors, axes, strict=True):
        for assessment, style in styled(filters):
            rows = assessment.recording.messages
            rows = rows[(rows["source"] == index) & (rows["values"] > 0)]
            seconds = seconds_of(own, rows["stamp"])
            left.plot(*_averaged(seconds, rows["nis"] + 1e-6, rows["values"]), **style)
            if assessment is own:
                right.plot(*_averaged(seconds, rows["theta"], np.ones(len(rows))), **style)
        name = plain(own.recording.estimator.model.sources[index].name)
        left.axhline(1, color="0.3", lw=0.8, ls="--")
        left.set(yscale="log", ylabel=f"{name} NIS")
        left.set_ylim(min(left.get_ylim()[0], 0.1), max(left.get_ylim()[1], 10))
        left.yaxis.set_minor_formatter(NullFormatter())
        top = right.dataLim.y1
        right.set(ylabel=f"{name} θ", ylim=(0, 1.1 * top if 0 < top < np.inf else 1))
        if top == 0:
            right.text(0.5, 0.5, "no tolerance", ha="center", transform=right.transAxes)
    return finish(figure, axes)


def _whiteness(filters: Filters, own: Assessment) -> Figure:
    sensors = own.figures["sensors"].items()
    channels = [(name, c) for name, sensor in sensors for c in sensor["channels"]][:_MOST_PANELS]
    columns = min(len(channels), 2)
    figure, axes = panels(-(-len(channels) // columns), columns, 1.6)
    for (name, channel), panel in zip(channels, axes.flat, strict=False):
        for assessment, style in styled(filters):
            if found := assessment.figures["sensors"][name]["channels"].get(channel):
                panel.plot(range(1, LAGS + 1), found["autocorrelation"], ".-", **style)
        chance = 3 / own.figures["sensors"][name]["channels"][channel]["values"] ** 0.5
        panel.axhspan(-chance, chance, color="0.75")
        panel.set(ylim=(-1.1, 1.1), xticks=[1, *range(5, LAGS + 1, 5)])
        panel.set_ylabel(plain(f"{name}\n{channel}"), fontsize=9)
    for panel in axes.flat[len(channels) :]:
        panel.set_axis_off()
        axes[-2, -1].tick_params(labelbottom=True)
    return finish(figure, axes, "lag (values)")


def _refusals(own: Assessment) -> Figure:
    rows, sources = own.recording.messages, own.recording.estimator.model.sources
    rows = rows[rows["status"] != Status.USED]
    kinds = sorted(set(zip(rows["source"].tolist(), rows["status"].tolist(), strict=True)))
    figure, axes = panels(1, height=0.4 + 0.3 * len(kinds))
    for height, (source, status) in enumerate(kinds):
        stamps = rows["stamp"][(rows["source"] == source) & (rows["status"] == status)]
        axes[0, 0].plot(seconds_of(own, stamps), np.full(len(stamps), height), "|", color="#d55e00")
    axes[0, 0].set(
        yticks=range(len(kinds)),
        yticklabels=[plain(f"{sources[i].name}: {STATUSES[status]}") for i, status in kinds],
        ylim=(-0.6, len(kinds) - 0.4),
        xlim=(0, max(seconds_of(own, own.recording.stamps)[-1], 1e-3)),
        xlabel="time (s)",
    )
    return figure
