"""The studies' plant, statistics, and command."""

import argparse
import json
import subprocess
import sys

import numpy as np
import oracle
import pytest

from rspkf_ros.adversary.samplers.mixing import Diagnostics
from rspkf_ros.cli import study_command
from rspkf_ros.errors import RspkfError
from rspkf_ros.studies import mass_spring, paper, plant, worst_case, worst_case_report
from rspkf_ros.studies.batch import sigma_point_filter
from rspkf_ros.studies.mass_spring_report import claims
from rspkf_ros.studies.trial_scores import score, squared_errors
from rspkf_ros.studies.write_up import number, score_cells


def study(*arguments):
    command = [sys.executable, "-m", "rspkf_ros", "study", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240)


def refusal(*arguments):
    parser = argparse.ArgumentParser()
    study_command.add_arguments(parser)
    with pytest.raises(RspkfError) as caught:
        study_command.run(parser.parse_args(map(str, arguments)))
    return str(caught.value)


@pytest.mark.parametrize(
    ("state", "speed"),
    [
        ((2.0, 1.0), 1 - 0.1 * (0.5 + 0.6 * 9.81 + 20 + 10 * 0.03**2 * 8)),
        ((0.0, -1.0), -1 + 0.1 * (0.5 + 0.6 * 9.81)),
        ((0.2, 0.0), -0.1 * 10 * 0.03**2 * 0.2**3),
        ((-1.0, 0.0), -0.1 * (0.5 * 9.81 - 10 - 10 * 0.03**2)),
    ],
)
def test_the_plant_and_the_nominal_model_follow_the_papers_forces(state, speed):
    expected = [state[0] + 0.1 * state[1], speed]
    assert plant.move(np.array([state]), 0.03, 0.6, 0.5)[0] == pytest.approx(expected)
    certain = {"initial.variance.p": 1e-30, "initial.variance.s": 1e-30, "process.noise.s": 0.0}
    start = {"initial.mean.p": state[0], "initial.mean.s": state[1]}
    if state[1]:  # Sigma points never rest.
        model = mass_spring.nominal_model().changed(certain | start)
        assert sigma_point_filter(model, np.zeros((1, 2, 1)), 0.0)[0, 1] == pytest.approx(expected)


def test_the_plant_draws_friction_and_force_as_the_paper_says():
    states = plant.simulate(4000, np.random.default_rng(0))
    assert states[:, 0].mean(axis=0) == pytest.approx([3, 0], abs=0.02)
    assert states[:, 0].var(axis=0) == pytest.approx([0.1, 0.1], rel=0.1)
    position, speed = np.moveaxis(states[:, :-1], 2, 0)
    assert states[:, 1:, 0] == pytest.approx(position + 0.1 * speed)
    frictions, forces = [], []
    for p, s, later in zip(position[:500], speed, states[:, 1:, 1], strict=False):
        unknown = np.stack([9.81 * np.sign(s), 10 * p**3], axis=1)
        fit, squares, *_ = np.linalg.lstsq(unknown, (s - later) / 0.1 - 0.5 * s - 10 * p, None)
        frictions.append(fit[0])
        forces.append(squares[0] / (len(p) - 2))
    assert np.quantile(frictions, [0.1, 0.5, 0.9]) == pytest.approx([0.35, 0.55, 0.75], abs=0.03)
    assert np.mean(forces) == pytest.approx(0.25, rel=0.03)


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("RUKF", oracle.unscented(2, 0.5, 2.0, 1.0)),
        ("RCKF", oracle.cubature(2)),
        ("RGHKF", oracle.gauss_hermite(2, 3)),
    ],
)
def test_a_whole_trial_follows_algorithm_1(name, rule):
    """At a tolerance where our errors and the paper's are far apart."""

    def f(state):
        return plant.move(state[None], 0.03, 0.6, 0.5)[0]

    values = mass_spring.make_data(1, seed=0)[1]["outliers"]
    found = sigma_point_filter(mass_spring.nominal_model(name), values, 0.1)[0]
    x, p = np.array([3.0, 0.0]), 0.1 * np.eye(2)
    for y, mean in zip(values[0], found, strict=True):
        x, p, _ = oracle.update(rule, x, p, lambda state: state[:1], np.eye(1), y, 0.1)
        assert mean == pytest.approx(x, abs=1e-6)
        x, p = oracle.predict(rule, x, p, f, np.diag([1e-18, 0.0025]))


@pytest.mark.parametrize(
    ("name", "medians"), [("RUKF", (1.67, 2.30, 6.32)), ("RCKF", (0.71, 0.90, 3.43))]
)
def test_medians_agree_with_a_separate_numpy_transcription(name, medians):
    """Those figures come from other random draws, hence the margin."""
    states, data = mass_spring.make_data(1000, seed=0)
    model = mass_spring.nominal_model(name)
    for tolerance, median in zip((0.0, 0.01, 0.1), medians, strict=True):
        errors = squared_errors(states, sigma_point_filter(model, data["outliers"], tolerance))
        assert np.median(errors.mean(axis=1)) == pytest.approx(median, rel=0.15)


def test_bootstrap_intervals_match_normal_theory():
    values = np.random.default_rng(1).normal(10, 2, 2500)
    found = score(values)
    assert np.mean(found.mean_interval) == pytest.approx(values.mean(), abs=0.01)
    assert np.ptp(found.mean_interval) == pytest.approx(2 * 1.96 * 0.04, rel=0.1)
    assert np.ptp(found.median_interval) == pytest.approx(2 * 1.96 * 0.04 * 1.253, rel=0.3)


def test_diverged_and_failed_trials_are_counted_and_shown():
    means = np.array([1.0, 2.0, 3.0, 20.0, np.nan]).reshape(5, 1, 1)
    found = score(squared_errors(np.zeros_like(means), means).mean(axis=1))
    assert (found.trials, found.mean, found.median) == (5, (1 + 4 + 9 + 400) / 4, 9)
    assert score_cells(found)[-2:] == ["400", "2 (1 failed)"]
    assert score_cells(score(np.full(3, np.inf)))[1] == "inf"


def test_numbers_keep_their_digits():
    shown = [number(value) for value in (0.5, 999.6, 100.2, 8651030.0, 3e20, None)]
    assert shown == ["0.500", "1,000", "100", "8,651,030", "3.00e+20", "-"]


def test_claims_are_counted_on_equal_trials_and_failures_do_not_win():
    def flat(value, trials=4):
        return score(np.full(trials, value))

    grid = {name: dict.fromkeys(values, flat(5.0)) for name, (_, values) in paper.GRIDS.items()}
    grid["RUKF"][0.01], grid["MC-UKF"][2.0], grid["PF"][50000] = flat(2.0), flat(1.0), flat(0.1, 2)
    rows = claims(mass_spring.Result({"drift": grid}, {1.0: (flat(2.0), flat(3.0))}, {})).rows
    wins = ["1 of 7", "0 of 7", "1 of 2", "1 of 2", "1 of 2", "0 of 2", "0 of 1"]
    assert [row[1] for row in rows] == wins
    grid["RCKF"][0.1] = score(np.array([1.0, 1.0, 1.0, np.inf]))
    rows = claims(mass_spring.Result({"drift": grid}, {}, {})).rows
    assert rows[1] == ["RCKF beats CKF at every c", "0 of 7", "1 of 7"]


@pytest.mark.parametrize(
    ("trials", "shift", "verdict"),
    [
        (40, -0.1, "robust"),
        (40, 0.1, "standard"),
        (40, 0.0, "cannot tell"),
        (4, -0.1, "too few trials"),
    ],
)
def test_the_better_filter_is_judged_on_paired_trials(trials, shift, verdict):
    standard = np.random.default_rng(0).uniform(1, 50, (trials, worst_case.STEPS))
    robust = standard + shift + np.resize([0.01, -0.01], (trials, 1))
    errors = dict.fromkeys(("UKF", "CKF", "GHKF"), standard)
    errors |= dict.fromkeys(("RUKF", "RCKF", "RGHKF"), robust)
    outcomes = {worst_case.Case(0.95): worst_case.Outcome(errors, Diagnostics("nominal", trials))}
    rows = worst_case_report.report(outcomes, seed=0).tables[-1].rows
    assert [row[-1] for row in rows] == [verdict, verdict]


def test_mass_spring_command_gives_the_same_on_two_workers(tmp_path):
    out = tmp_path / "out"
    done = study("mass-spring", "--trials", 3, "--large-trials", 1, "--seed", 4, "-j2", "-o", out)
    assert done.returncode == 0, done.stderr
    assert {p.name for p in out.iterdir()} == {".rspkf", "tables.md", "results.json", "errors.png"}
    assert (out / "tables.md").read_text(encoding="utf-8") in done.stdout
    rows = json.loads((out / "results.json").read_text())["scores"]
    assert len(rows) == 4 * 7 * 8
    grids = mass_spring.run(3, 1, seed=4, jobs=1).grids
    for row in rows:
        value = row[paper.GRIDS[row["filter"]][0]]
        assert row["mean"] == grids[row["fault"]][row["filter"]][value].mean
        assert row["trials"] == (1 if row.get("particles", 0) > 5000 else 3)
    printed = {(row["fault"], row["filter"], row.get("c")): row["paper"] for row in rows}
    assert printed["outliers", "RCKF", 0.03] == 0.9874
    assert printed["drift", "RGHKF", 0.0] is None


def test_worst_case_command_gives_the_same_on_two_workers(tmp_path):
    out = tmp_path / "out"
    done = study("worst-case", "--trials", 60, "-j2", "-o", out)
    assert done.returncode == 0, done.stderr
    assert {p.stem for p in out.glob("*.png")} == {"errors", "acceptance", "sample_counts"}
    cases = json.loads((out / "results.json").read_text())["cases"]
    outcomes = worst_case.run(60, seed=0, jobs=1)
    assert len(cases) == len(outcomes) == 10
    for case in cases:
        errors = outcomes[case["pole"], case["attacked"], case["sampler"]].errors
        for name, found in case["filters"].items():
            assert found["by_step"] == errors[name].mean(axis=0).tolist()
            assert found["mean"] == pytest.approx(sum(found["by_step"][1:]) / 50)
        assert (errors["UKF"] != errors["RUKF"]).any()
        assert ("monte_carlo_r" in case["diagnostics"]) == (case["sampler"] == "paper")
    # These come from importance sampling in a separate NumPy transcription.
    for pole, expected in ((0.95, 2.936), (1.2, 3.570)):
        found = [outcomes[pole, "RUKF", sampler].errors["RUKF"] for sampler in worst_case.SAMPLERS]
        assert np.mean(found) == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("mass-spring", "--trials", 0), "--trials"),
        (("mass-spring", "--seed", -1), "--seed"),
        (("mass-spring", "--quick", "--large-trials", 51), "--large-trials"),
        (("worst-case", "--large-trials", 5), "--large-trials"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    assert cause in refusal(*arguments)


def test_a_folder_of_other_files_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert "no output of rspkf" in refusal("mass-spring", "-o", tmp_path, "--force")
    assert not capsys.readouterr().out
    assert (tmp_path / "notes.txt").read_text() == "mine"
