"""The demo's picture: two filters with wrong noise figures, and two under one attack."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rspkf_ros.analysis.recording import Recording, record
from rspkf_ros.analysis.scores import Errors, score
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.bags.reader import Bag
from rspkf_ros.model.model import Model

_COLOURS = ("#1766b5", "#d1600a")


class Contest(NamedTuple):
    """Two filters of a cart, by name, and the bags that both are given."""

    title: str
    filters: Mapping[str, Model]
    bags: Sequence[Path]


def _run(model: Model, path: Path) -> tuple[Recording, Errors]:
    with Bag(path) as bag:
        run, truth = record(model, bag), read_topic(bag)
    return run, score(model.space, run.track(truth), truth)["state"]


def _seconds(stamps: np.ndarray) -> np.ndarray:
    return (stamps - stamps[0]) / 1e9


def _draw_errors(panel: Axes, name: str, runs: Sequence[Errors], colour: str) -> None:
    seconds, errors = _seconds(runs[0].stamps), np.array([run.errors[:, :2] for run in runs])
    bound = 3 * np.sqrt([run.covariances[:, 0, 0] for run in runs])
    outside = np.mean(np.abs(errors[:, :, 0]) > bound)
    rmse = np.sqrt(np.mean(np.sum(errors**2, 2)))
    panel.plot(seconds, errors[:, :, 0].T, color=colour, lw=0.6, alpha=0.6)
    panel.fill_between(seconds, -bound.mean(0), bound.mean(0), color="0.5", alpha=0.3, lw=0)
    panel.set_title(f"{name}: RMSE {rmse:.2f} m, {outside:.0%} outside its 3σ", fontsize=10)
    panel.set_ylabel("error in x (m)")


def _draw_rmse(panel: Axes, errors: Mapping[str, Sequence[Errors]]) -> None:
    for (name, runs), colour in zip(errors.items(), _COLOURS, strict=True):
        squares = np.mean([np.sum(run.errors[:, :2] ** 2, 1) for run in runs], 0)
        panel.plot(_seconds(runs[0].stamps), np.sqrt(squares), color=colour, label=name)
    panel.set_title("position RMSE over the attacks", fontsize=10)
    panel.set(ylabel="m", ylim=(0, None))
    panel.legend(frameon=False, loc="lower right")


def _noise_figures(run: Recording) -> np.ndarray:
    """After each message: the factor on the process noise along x, and on the first variance."""
    learnt = map(run.estimator.learnt, run.beliefs)
    return np.array([[noise["vx"], variances["beacon"]["east"]] for noise, variances in learnt])


def _draw_learning(panel: Axes, runs: Sequence[Recording], faults: Sequence[float]) -> None:
    figures = np.array([_noise_figures(run) for run in runs]) * faults
    names = {"process noise": "#2a8a4a", "sensor variance": "#7a4fa3"}
    for index, (name, colour) in enumerate(names.items()):
        lines = panel.semilogy(
            _seconds(runs[0].stamps), figures[:, :, index].T, color=colour, lw=0.8
        )
        lines[0].set_label(name)
    panel.axhline(1, color="0.3", lw=0.8, ls="--")
    panel.set_title("the adaptive filter's figures", fontsize=10)
    panel.set_ylabel("over the true value")
    panel.legend(frameon=False, loc="lower right")


def draw(learning: Contest, faults: Sequence[float], attack: Contest, path: Path) -> None:
    """A row for each contest. `faults` are the factors by which `learning`'s figures are wrong."""
    figure = Figure(figsize=(10.5, 6.2), dpi=110, constrained_layout=True)
    grid = figure.add_gridspec(2, 1)
    for index, contest in enumerate((learning, attack)):
        row = figure.add_subfigure(grid[index])
        row.suptitle(contest.title, fontsize=11, fontweight="bold", x=0.005, ha="left")
        *panels, last = row.subplots(1, 3, sharex=True)
        panels[1].sharey(panels[0])
        runs = {
            n: [_run(model, bag) for bag in contest.bags] for n, model in contest.filters.items()
        }
        errors = {name: [scored for _, scored in pairs] for name, pairs in runs.items()}
        for (name, scored), panel, colour in zip(errors.items(), panels, _COLOURS, strict=True):
            _draw_errors(panel, name, scored, colour)
        if contest is learning:
            _draw_learning(last, [run for run, _ in next(iter(runs.values()))], faults)
        else:
            _draw_rmse(last, errors)
        for panel in (*panels, last):
            panel.set_xlabel("time (s)")
            panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)
