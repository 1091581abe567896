"""The worst-case results beside the paper's: tables, and its four figures."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rspkf_ros.studies import paper
from rspkf_ros.studies.batch import RULES, STANDARD
from rspkf_ros.studies.trial_scores import mean_with_interval, score
from rspkf_ros.studies.worst_case import ATTACKED, FREQUENCIES, Case, Outcome
from rspkf_ros.studies.write_up import SCORE_HEADER, Report, Table, number, score_cells

Outcomes = dict[Case, Outcome]

_FEWEST_TO_JUDGE = 30  # A bootstrap over fewer trials gives far too narrow an interval.


def _data_name(case: Case) -> str:
    return f"against {case.attacked}" if case.attacked else "nominal"


def _cells(case: Case) -> list[str]:
    return [f"{case.pole:g}", _data_name(case), case.sampler or "-"]


def _printed(case: Case, name: str) -> float | None:
    """For the stable model, the paper has only plots."""
    return paper.UNSTABLE[case.attacked].get(name) if case.attacked and case.pole > 1 else None


def _gap(outcome: Outcome, robust: str) -> tuple[float, tuple[float, float]]:
    """Paired by trial, which makes it far sharper than the difference of two intervals."""
    with np.errstate(invalid="ignore"):
        return mean_with_interval(outcome.by_trial(robust) - outcome.by_trial(STANDARD[robust]))


def _error_table(outcomes: Outcomes, pole: float) -> Table:
    rows = [
        [*_cells(case)[1:], name, number(_printed(case, name), 4)]
        + score_cells(score(outcome.by_trial(name)), 4)
        for case, outcome in outcomes.items()
        if case.pole == pole
        for name in outcome.errors
    ]
    return Table(f"Pole {pole:g}", ("data", "sampler", "filter", "paper", *SCORE_HEADER), rows)


def _gap_table(outcomes: Outcomes) -> Table:
    rows = []
    for case, outcome in outcomes.items():
        for name in [case.attacked] if case.attacked else ATTACKED:
            mean, (low, high) = _gap(outcome, name)
            better = "robust" if high < 0 else "standard" if low > 0 else "cannot tell"
            if len(outcome.errors[name]) < _FEWEST_TO_JUDGE:
                better = "too few trials"
            pair, interval = f"{name} - {STANDARD[name]}", f"{low:+.4f} to {high:+.4f}"
            rows.append([*_cells(case), pair, f"{mean:+.4f}", interval, better])
    header = ("pole", "data", "sampler", "filters", "mean", "95% interval", "better")
    return Table("Robust less standard (the paper finds robust better under attack)", header, rows)


def _sampler_table(outcomes: Outcomes) -> Table:
    rows = []
    for case, (_, found) in outcomes.items():
        if case.sampler:
            r = found.summary().get("monte_carlo_r")
            draws = [f"{r['lower_quartile']} to {r['upper_quartile']}", str(r["max"])] if r else []
            mixing = [f"{found.ess:.0f}", number(found.r_hat, 4), "yes" if found.mixed else "NO"]
            rows.append([*_cells(case), f"{found.acceptance:.0%}", *mixing, *(draws or "--")])
    title = (
        f"Samplers (the paper, at pole 0.95: {paper.ACCEPTANCE:.0%} accepted, "
        f"r from {paper.DRAWS[0]} to {paper.DRAWS[1]})"
    )
    header = ("accepted", "effective samples", "R-hat", "mixed", "quartiles of r", "largest r")
    return Table(title, ("pole", "data", "sampler", *header), rows)


def _panels(rows: int, height: float) -> tuple[Figure, Any, list[Case]]:
    """A column for each least favorable model, as the paper's sampler draws it."""
    cases = [Case(pole, name, "paper") for pole in FREQUENCIES for name in ATTACKED]
    figure = Figure(figsize=(15, height), layout="constrained")
    panels = figure.subplots(rows, len(cases), sharey="row", squeeze=False)
    for axes, case in zip(panels[0], cases, strict=True):
        axes.set_title(f"Pole {case.pole:g}, {_data_name(case)}")
    for axes in panels.flat:
        axes.grid(alpha=0.3)
    return figure, panels, cases


def _plot_errors(outcomes: Outcomes, path: Path) -> None:
    figure, panels, cases = _panels(2, 7)
    for (top, bottom), case in zip(panels.T, cases, strict=True):
        curves = {name: errors.mean(axis=0) for name, errors in outcomes[case].errors.items()}
        for index, robust in enumerate(RULES):
            standard, colour = STANDARD[robust], f"C{index}"
            top.plot(curves[standard], "--", color=colour, label=standard)
            top.plot(curves[robust], color=colour, linewidth=1, label=robust)
            difference = curves[robust] - curves[standard]
            bottom.plot(difference, color=colour, label=f"{robust} - {standard}")
        bottom.axhline(0, color="black", linewidth=0.8)
        bottom.set_xlabel("step")
    for axes, label in zip(panels[:, 0], ("mean squared error", "difference"), strict=True):
        axes.set_ylabel(label)
    for axes in panels[:, -1]:
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=100)


def _plot_acceptance(outcomes: Outcomes, path: Path) -> None:
    figure, (panels,), cases = _panels(1, 4)
    for axes, case in zip(panels, cases, strict=True):
        for chain, history in enumerate(outcomes[case].diagnostics.acceptance_history, 1):
            axes.plot(np.arange(1, len(history) + 1), history, label=f"chain {chain}")
        if case.pole < 1:
            axes.axhline(paper.ACCEPTANCE, color="black", linestyle="--", label="the paper")
        axes.set(xlabel="proposals", ylim=(0, 1.02))
    panels[0].set_ylabel("share accepted so far")
    panels[0].legend()
    figure.savefig(path, dpi=100)


def _plot_draws(outcomes: Outcomes, path: Path) -> None:
    figure, (panels,), cases = _panels(1, 4)
    for axes, case in zip(panels, cases, strict=True):
        counts = outcomes[case].diagnostics.monte_carlo_r
        axes.boxplot(np.repeat(np.arange(len(counts)), counts), widths=0.5, sym=".")
        if case.pole < 1:
            axes.axhspan(*paper.DRAWS, color="grey", alpha=0.2, label="the paper's typical range")
        axes.set_xticks([])
    panels[0].set_ylabel("r, the draws behind one normalising constant")
    panels[0].set_ylim(bottom=0)
    panels[0].legend(loc="lower right")
    figure.savefig(path, dpi=100)


def _plot(outcomes: Outcomes, folder: Path) -> None:
    _plot_errors(outcomes, folder / "errors.png")
    _plot_acceptance(outcomes, folder / "acceptance.png")
    _plot_draws(outcomes, folder / "sample_counts.png")


def _record(case: Case, outcome: Outcome) -> dict[str, Any]:
    filters = {
        name: score(outcome.by_trial(name))._asdict()
        | {"paper": _printed(case, name), "by_step": errors.mean(axis=0)}
        for name, errors in outcome.errors.items()
    }
    gaps = {
        name: dict(zip(("mean", "interval"), _gap(outcome, name), strict=True)) for name in RULES
    }
    return case._asdict() | {
        "filters": filters,
        "robust_less_standard": gaps,
        "diagnostics": outcome.diagnostics.summary(),
    }


def report(outcomes: Outcomes, seed: int) -> Report:
    """Tables, JSON and plots."""
    outcomes = dict(sorted(outcomes.items(), key=lambda item: item[0].pole))
    tables = [_error_table(outcomes, pole) for pole in FREQUENCIES]
    tables += [_sampler_table(outcomes), _gap_table(outcomes)]
    warnings = [
        [*_cells(case), warning]
        for case, outcome in outcomes.items()
        for warning in outcome.diagnostics.warnings
    ]
    if warnings:
        tables.append(Table("Warnings", ("pole", "data", "sampler", "warning"), warnings))
    data = {"seed": seed, "cases": [_record(*item) for item in outcomes.items()]}
    return Report(f"Worst-case study, seed {seed}", tables, data, partial(_plot, outcomes))
