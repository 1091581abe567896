"""What a search has found, in words for the terminal and as a page."""

from collections.abc import Sequence
from html import escape

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rspkf_ros.adversary.samplers.exceedance import CONFIDENCE, Tail
from rspkf_ros.analysis.failures.failure_search import COMMONEST, Failures
from rspkf_ros.analysis.page import PAGE_START, picture, plain_head
from rspkf_ros.analysis.tables import Table, figure

_SHOWN_SPOTS, _SPOKEN_CAUSES = 5, 3
_RARE = 0.01  # A recording that is worse than this share of runs speaks against the model.
_OURS, _STANDARD = "#d55e00", "#0072b2"
_METHOD = (
    "The route is the same in every run. All that the sensors add is drawn from the model: "
    "constant terms, slow errors and white noise. A run's error is its largest, once the filter "
    f"has found its start. Intervals hold the true figure with a chance of {CONFIDENCE:.0%}."
)
_BOUND = (
    "The tolerance, summed over the route, allows a law {:.3g} nats from the model's. Under any "
    "such law, the chance of each error is at most that of the last column."
)


def odds(chance: float) -> str:
    """Such as "1 in 1,000"."""
    runs = 1 / chance
    return f"1 in {runs:,.0f}" if runs >= 10 else f"1 in {runs:.2g}"


class FailureReport:
    """`origin` is the stamp from which times count. Without truth, the recording has no score."""

    def __init__(self, failures: Failures, origin: int, has_truth: bool) -> None:
        self._failures, self._loss = failures, failures.request.loss
        self._route, self._space = failures.trial.world.route, failures.trial.world.model.space
        self._lead = (int(self._route.packed.stamps[0]) - origin) / 1e9
        self._recorded = failures.recorded.largest if has_truth else None
        self._plane = self._space.pose.plane if len(self._space.pose.plane) == 2 else []
        self._unit = f" ({self._loss.unit})" if self._loss.unit else ""

    def amount(self, error: float) -> str:
        """With its unit."""
        return f"{figure(error)} {self._loss.unit}".rstrip()

    def headline(self) -> str:
        """The answer, in one sentence."""
        chance, error, low, high = self._failures.tail.at(self._failures.request.chance)
        return (
            f"On this route, the {self._loss.name} is {self.amount(error)} off or more in "
            f"{odds(chance)} runs ({figure(low)} to {self.amount(high)})."
        )

    def table(self) -> Table:
        """The error at each chance."""
        failures, rows = self._failures, []
        for chance in failures.chances:
            _, error, low, high = failures.tail.at(chance)
            standard = failures.standard.error(chance) if failures.standard else None
            figures = map(figure, (error, low, high, standard))
            rows.append([odds(chance), *figures, odds(failures.bound(chance))])
        head = ["Chance", f"Error{self._unit}", "Low", "High", "Standard filter"]
        return Table([*head, "If the model is wrong"], rows)

    def findings(self) -> list[str]:
        """Where the failures are, why, and how the recording compares."""
        failures, spot = self._failures, self._failures.spots[0]
        near = f", near {self._place(spot.reading)}" * bool(self._plane)
        lines = [f"{spot.share:.0%} of those runs fail at {self._span(*spot[:2])} s{near}."]
        if causes := [cause.words for cause in failures.causes[:_SPOKEN_CAUSES]]:
            rest = f", while {' and '.join(causes[1:])}" * (len(causes) > 1)
            lines.append(f"They have in common that {causes[0]}{rest}.")
        else:
            lines.append("No one error stands out in them: many small ones add up.")
        if self._recorded is not None:
            lines.append(f"The recording's own largest error is {self.amount(self._recorded)}.")
            if failures.chances[-1] <= _RARE and self._recorded > failures.tail.error(_RARE):
                lines[-1] += f" That is rare, so the real sensors have {self._lack()}"
        return lines

    def _lack(self) -> str:
        model = self._failures.trial.world.model
        if not model.settings["filter"]["calibrate"]:
            return "errors that the model lacks: it has none that last. Set filter.calibrate."
        mend = "See 'rspkf eval'" + ", or add --with-faults" * (not self._failures.trial.faults)
        return f"errors or faults that were not drawn. {mend}."

    def page(self, about: str, warnings: Sequence[str]) -> str:
        """HTML that needs no other file, no script and no network."""
        failures = self._failures
        parts = [PAGE_START, plain_head("Rare failures"), f"<p>{escape(about)}</p>"]
        parts.append(f"<p><b>{escape(self.headline())}</b> {escape(' '.join(self.findings()))}</p>")
        parts += [f"<p>Warning: {escape(warning)}</p>" for warning in warnings]
        parts += [picture("Error against chance", self._curves()), self.table().html()]
        parts.append(f"<p>{_METHOD} {_BOUND.format(failures.recorded.divergence)}</p>")
        parts += [picture("Where the rarest runs fail", self._map()), self._spots().html()]
        if failures.causes:
            rows = [[c.words, f"{c.strength:.1f}", f"{c.share:.0%}"] for c in failures.causes]
            head = ["At the moment of failure", "Times the usual size", "Marked in"]
            parts.append(f"<h2>What they have in common</h2>{Table(head, rows).html()}")
            parts.append("<p>Most causes act either way round. Signs are those of sample_000.</p>")
        return "\n".join([*parts, "</html>\n"])

    def _span(self, begin: float, end: float) -> str:
        return " to ".join(dict.fromkeys(f"{self._lead + at:.1f}" for at in (begin, end)))

    def _place(self, reading: int) -> str:
        return ", ".join(f"{value:.1f}" for value in self._route.states[reading, self._plane])

    def _spots(self) -> Table:
        has_map, rows = bool(self._plane), []
        for rank, spot in enumerate(self._failures.spots[:_SHOWN_SPOTS], 1):
            place = [self._place(spot.reading)] * has_map
            rows.append([str(rank), self._span(*spot[:2]), *place, f"{spot.share:.0%}"])
        return Table(["Spot", "Time (s)", *["Near x, y"] * has_map, "Share of failures"], rows)

    def _curve(self, panel: Axes, tail: Tail, label: str, colour: str) -> None:
        listed = self._failures.chances
        chances = np.geomspace(COMMONEST, listed[-1], 10 * len(listed) + 1)
        _, errors, low, high = np.transpose([tail.at(chance) for chance in chances])
        panel.plot(chances, errors, color=colour, label=label)
        panel.fill_between(chances, low, high, color=colour, alpha=0.15, lw=0)
        if tail is self._failures.tail and self._failures.recorded.divergence > 0:
            bounds = [self._failures.bound(chance) for chance in chances]
            panel.plot(bounds, errors, "--", color=colour, label="at most, if the model is wrong")

    def _curves(self) -> Figure:
        drawing = Figure(figsize=(9, 4.5), constrained_layout=True)
        panel, failures = drawing.subplots(), self._failures
        if failures.standard:
            self._curve(panel, failures.standard, "standard filter", _STANDARD)
        self._curve(panel, failures.tail, "this filter", _OURS)
        if self._recorded is not None:
            panel.axhline(self._recorded, color="0.3", ls=":", label="the recording")
        panel.set(xscale="log", xlim=(1, failures.chances[-1] / 1.3), xlabel="chance in one run")
        panel.set(ylabel=f"largest {self._loss.name} error{self._unit}", ylim=(0, None))
        panel.grid(alpha=0.25)
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=4, frameon=False)
        return drawing

    def _map(self) -> Figure:
        """With no x and y, time runs along the route instead."""
        drawing = Figure(figsize=(9, 6.5 if self._plane else 3), constrained_layout=True)
        panel, failures, stamps = drawing.subplots(), self._failures, self._route.packed.stamps
        if self._plane:
            points = self._route.states[:, self._plane]
            panel.set_aspect("equal", adjustable="datalim")
            panel.set(xlabel="x (m)", ylabel="y (m)")
        else:
            shown = self._loss.places[-1]
            times = self._lead + (stamps - stamps[0]) / 1e9
            points = np.column_stack([times, self._route.states[:, shown]])
            panel.set(xlabel="time (s)", ylabel=self._space.names[shown])
        panel.plot(*points.T, color="0.7", lw=0.8)
        failed = points[[run.notes.reading for run in failures.rarest]]
        panel.scatter(failed[:, 0], failed[:, 1], s=90, color=_OURS, alpha=0.35, lw=0, zorder=3)
        for rank, spot in enumerate(failures.spots[:_SHOWN_SPOTS], 1):
            where = tuple(points[spot.reading])
            panel.annotate(str(rank), where, (8, 8), textcoords="offset points", weight="bold")
        return drawing
