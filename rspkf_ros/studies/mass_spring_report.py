"""The mass-spring results beside the paper's, and a count of which of its claims hold."""

from collections.abc import Iterator, Sequence
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from rspkf_ros.studies import paper
from rspkf_ros.studies.batch import STANDARD
from rspkf_ros.studies.mass_spring import ENTROPY_PARTICLES, Grid, Result
from rspkf_ros.studies.trial_scores import Score
from rspkf_ros.studies.write_up import SCORE_HEADER, Report, Table, number, score_cells

_PROPOSED = ("RUKF", "RCKF")


def _printed(fault: str, name: str, value: float) -> float | None:
    column = paper.MASS_SPRING[fault].get(name)
    return column[paper.GRIDS[name][1].index(value)] if column else None


def _rows(fault: str, grid: Grid) -> Iterator[tuple[str, float, Score, float | None]]:
    for name, scores in grid.items():
        for value, score in scores.items():
            yield name, value, score, _printed(fault, name, value)


def _fault_table(fault: str, grid: Grid) -> Table:
    rows = [
        [
            name if value else STANDARD[name],
            f"{paper.GRIDS[name][0]} {value:g}",
            number(printed),
            *score_cells(score),
        ]
        for name, value, score, printed in _rows(fault, grid)
    ]
    return Table(f"Fault: {fault}", ("filter", "setting", "paper", *SCORE_HEADER), rows)


def _alpha_table(result: Result) -> Table:
    rows = [
        [name, f"{alpha:g}", number(printed), *score_cells(score)]
        for alpha, scores in result.alphas.items()
        for name, printed, score in zip(("UKF", "RUKF"), paper.ALPHAS[alpha], scores, strict=True)
    ]
    title = f"Alpha, under drift, at c = {paper.ALPHA_TOLERANCE}"
    return Table(title, ("filter", "alpha", "paper", *SCORE_HEADER), rows)


def _time_table(result: Result) -> Table:
    rows = []
    for name, seconds in result.seconds.items():
        cells = [number(1e3 * value) for value in seconds]
        for index, printed in enumerate(paper.SECONDS.get(name, ())):
            cells[index] += f" ({1e3 * printed:g})"
        rows.append([name, *cells])
    title = (
        f"CPU milliseconds for one trial, with {ENTROPY_PARTICLES:,} particles in PF and ME-PF "
        "(the paper's, in MATLAB on another machine)"
    )
    return Table(title, ("filter", *result.grids), rows)


def _wins(pairs: Sequence[tuple[Sequence[Score], Sequence[Score]]]) -> list[str]:
    """In how many pairs the best of the first beats the best of the second."""
    cells = []
    # A mean leaves failed trials out, so failing on the hardest must not count as a win.
    for rank in (attrgetter("failed", "mean"), attrgetter("median")):
        best = [[min(map(rank, side)) for side in pair] for pair in pairs]
        cells.append(f"{sum(ours < theirs for ours, theirs in best)} of {len(pairs)}")
    return cells


def claims(result: Result) -> Table:
    """How often each of the paper's conclusions holds."""
    grids = result.grids.values()
    trials = next(iter(grids))["RUKF"][0.0].trials

    def whole(grid: Grid, name: str) -> list[Score]:
        # With this tail, a mean over fewer trials says nothing about which filter is better.
        return [score for score in grid[name].values() if score.trials == trials]

    pairs = {
        f"{name} beats {STANDARD[name]} at every c": [
            ([grid[name][c]], [grid[name][0.0]]) for grid in grids for c in paper.TOLERANCES[1:]
        ]
        for name in _PROPOSED
    }
    for rival in ("REKF", "PF", "ME-PF", "MC-UKF"):
        pairs[f"RUKF and RCKF beat {rival}, each at its best"] = [
            (whole(grid, name), whole(grid, rival)) for grid in grids for name in _PROPOSED
        ]
    pairs["RUKF beats UKF at every alpha"] = [
        ([robust], [standard]) for standard, robust in result.alphas.values()
    ]
    rows = [[claim, *_wins(found)] for claim, found in pairs.items()]
    return Table("The paper's claims", ("claim", "holds by mean", "holds by median"), rows)


def _agreement(result: Result) -> Table:
    counts: dict[str, list[int]] = {}
    for fault, grid in result.grids.items():
        for name, _, score, printed in _rows(fault, grid):
            if printed is not None:
                low, high = score.mean_interval
                counts.setdefault(name, [0, 0, 0])[(printed >= low) + (printed > high)] += 1
    rows = [[name, *map(str, found)] for name, found in counts.items()]
    title = "The paper's figures, against the 95% intervals of our means"
    return Table(title, ("filter", "below", "within", "above"), rows)


def _plot(result: Result, folder: Path) -> None:
    figure = Figure(figsize=(18, 10), layout="constrained")
    panels = figure.subplots(len(result.grids), len(paper.GRIDS), sharey=True, sharex="col")
    for row, (fault, grid) in zip(panels, result.grids.items(), strict=True):
        row[0].set_ylabel(f"{fault}\nmean squared error")
        for axes, (name, scores) in zip(row, grid.items(), strict=True):
            places = range(len(scores))
            for measure in ("mean", "median"):
                values = [getattr(score, measure) for score in scores.values()]
                intervals = [getattr(score, f"{measure}_interval") for score in scores.values()]
                (line,) = axes.plot(values, "o-", markersize=3, label=f"{measure}, 95% interval")
                low, high = zip(*intervals, strict=True)
                axes.fill_between(places, low, high, color=line.get_color(), alpha=0.2)
            if name in paper.MASS_SPRING[fault]:
                printed = [_printed(fault, name, value) for value in scores]
                axes.plot(printed, "kx--", linewidth=1, label="the paper's mean")
            axes.set_xticks(places, [f"{value:g}" for value in scores], rotation=60)
            axes.set_yscale("log")
            axes.grid(alpha=0.3)
    for top, bottom, (name, (setting, _)) in zip(
        panels[0], panels[-1], paper.GRIDS.items(), strict=True
    ):
        top.set_title(name)
        bottom.set_xlabel(setting)
    panels[0, 0].legend()
    figure.align_xlabels()
    figure.savefig(folder / "errors.png", dpi=100)


def report(result: Result, seed: int) -> Report:
    """Tables, JSON and a plot."""
    data: dict[str, Any] = {
        "seed": seed,
        "scores": [
            {"fault": fault, "filter": name, paper.GRIDS[name][0]: value, "paper": printed}
            | score._asdict()
            for fault, grid in result.grids.items()
            for name, value, score, printed in _rows(fault, grid)
        ],
        "alphas": [
            {"filter": name, "alpha": alpha, "paper": printed} | score._asdict()
            for alpha, pair in result.alphas.items()
            for name, printed, score in zip(("UKF", "RUKF"), paper.ALPHAS[alpha], pair, strict=True)
        ],
        "seconds": {
            name: dict(zip(result.grids, seconds, strict=True))
            for name, seconds in result.seconds.items()
        },
    }
    tables = [_fault_table(fault, grid) for fault, grid in result.grids.items()]
    tables += [_alpha_table(result), _time_table(result), _agreement(result), claims(result)]
    return Report(f"Mass-spring study, seed {seed}", tables, data, partial(_plot, result))
