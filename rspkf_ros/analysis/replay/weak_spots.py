"""Where on its route the robot is weakest: a table for the terminal, and a page."""

from collections.abc import Sequence
from html import escape

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from rspkf_ros.adversary.routes.leg_figures import MOTION, Leg
from rspkf_ros.analysis.page import PAGE_START, picture, plain_head
from rspkf_ros.analysis.tables import Table, figure
from rspkf_ros.model.scored import Scored

WORST = 10
"""How many legs the page lists, and numbers on the route."""

_NOTES = (
    "Errors are root mean squares over a leg, and over many runs from its start. Each is itself "
    "uncertain by up to a tenth. The sensor is the one whose noise the adversary bends most, and "
    "its share is of all the bending, in nats. The share of motion is that of the process noise: "
    "pushes, and errors in the inputs. Each leg is an exact draw for its own start. The legs "
    "together are not one draw of the whole route, over which errors could grow larger."
)


class WeakSpots:
    """`origin` is the stamp from which times count."""

    def __init__(self, legs: Sequence[Leg], scored: Scored, origin: int) -> None:
        self._legs = [leg for leg in legs if None not in (leg.error, leg.nominal_error)]
        self._scored, self._origin = scored, origin
        self._worst = sorted(self._legs, key=lambda leg: -(leg.error or 0))[:WORST]
        self._unit = f" ({scored.unit})" if scored.unit else ""
        self._has_map = scored.name == "position" and len(scored.places) > 1

    def __bool__(self) -> bool:
        return any(leg.effort for leg in self._legs)

    def headline(self) -> str:
        """The whole route's errors, in one sentence."""
        pairs = np.array([(leg.error, leg.nominal_error) for leg in self._legs], float)
        steps = [leg.steps for leg in self._legs]
        attacked, nominal = np.sqrt(np.average(pairs**2, axis=0, weights=steps))
        unit = f" {self._scored.unit}".rstrip()
        return (
            f"The {self._scored.name} error is {figure(attacked)}{unit} under attack, and "
            f"{figure(nominal)}{unit} on nominal data."
        )

    def table(self, count: int = WORST) -> Table:
        """The worst legs first."""
        head = ["Worst", "Time (s)", *["Near x, y"] * self._has_map, f"Attacked{self._unit}"]
        rows = []
        for rank, leg in enumerate(self._worst[:count], 1):
            first, last = self._seconds(leg)
            place = ", ".join(f"{value:.1f}" for value in leg.route[len(leg.route) // 2, :2])
            total = sum(leg.effort.values()) or 1.0
            shares = [
                f"{leg.effort.get(name or '', 0) / total:.0%}" for name in (leg.sensor, MOTION)
            ]
            rows.append(
                [f"{rank}{'' if leg.diagnostics.mixed else ' (not mixed)'}"]
                + [f"{first:.1f} to {last:.1f}", *[place] * self._has_map]
                + [figure(leg.error), figure(leg.nominal_error), leg.sensor or "-", *shares]
            )
        return Table([*head, f"Nominal{self._unit}", "Sensor", "Its share", "Motion's"], rows)

    def page(self, about: str, warnings: Sequence[str]) -> str:
        """HTML that needs no other file, no script and no network."""
        parts = [
            PAGE_START,
            plain_head("Weak spots"),
            f"<p>{escape(about)}</p>",
            f"<p><b>{escape(self.headline())}</b></p>",
        ]
        parts += [f"<p>Warning: {escape(warning)}</p>" for warning in warnings]
        if self._has_map:
            parts.append(picture("The route, by the error under attack", self._route()))
        parts.append(f"<h2>The worst legs</h2>{self.table().html()}<p>{_NOTES}</p>")
        parts.append(picture("Each leg, under attack and on nominal data", self._history()))
        return "\n".join([*parts, "</html>\n"])

    def _seconds(self, leg: Leg) -> tuple[float, float]:
        return (leg.first - self._origin) / 1e9, (leg.last - self._origin) / 1e9

    def _route(self) -> Figure:
        drawing = Figure(figsize=(9, 6.5), constrained_layout=True)
        panel = drawing.subplots()
        rising = sorted(self._legs, key=lambda leg: leg.error or 0)  # The worst lie on top.
        lines = LineCollection([leg.route[:, :2] for leg in rising], cmap="viridis_r", lw=2.5)
        lines.set_array(np.array([leg.error for leg in rising], float))
        panel.add_collection(lines)
        for rank, leg in enumerate(self._worst, 1):
            box = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": "0.3"}
            x, y = leg.route[len(leg.route) // 2, :2]
            panel.text(
                x, y, str(rank), ha="center", va="center", size=8, bbox=box, zorder=20 - rank
            )
        panel.autoscale()
        panel.set_aspect("equal", adjustable="datalim")
        panel.set(xlabel="x (m)", ylabel="y (m)")
        drawing.colorbar(lines, label=f"error under attack{self._unit}")
        return drawing

    def _history(self) -> Figure:
        drawing = Figure(figsize=(9, 3), constrained_layout=True)
        panel, times = drawing.subplots(), np.ravel([self._seconds(leg) for leg in self._legs])
        for label, colour, errors in (
            ("under attack", "#d55e00", [leg.error for leg in self._legs]),
            ("nominal", "#0072b2", [leg.nominal_error for leg in self._legs]),
        ):
            panel.plot(times, np.repeat(np.array(errors, float), 2), color=colour, label=label)
        panel.set(
            xlabel="time (s)", ylabel=f"{self._scored.name} error{self._unit}", ylim=(0, None)
        )
        panel.grid(alpha=0.25)
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=2, frameon=False)
        return drawing
