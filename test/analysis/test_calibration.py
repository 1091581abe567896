"""`rspkf tune` finds the faults that a simulated robot was given, and no others."""

import re
from pathlib import Path

import numpy as np
import pytest

from benchmarks.recordings import DATA, position_errors
from benchmarks.rover import Rover
from rspkf_ros import load_model
from rspkf_ros.analysis.calibration.calibrator import calibrate
from rspkf_ros.analysis.calibration.selection import HIDDEN, KEPT, UNCONFIRMED, Regression
from rspkf_ros.analysis.recording import record
from rspkf_ros.bags.playback import with_bag_types
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.main import main
from rspkf_ros.parameters.parameter_file import format_parameters

ROVER = Rover(("odom", "position"), 150.0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def calibration(model, path):
    with Bag(path) as bag:
        recording = record(with_bag_types(model, bag), bag)
        return calibrate(recording, bag, 20.0, lambda function, tasks: list(map(function, tasks)))


def results(rover, seed=0):
    found = calibration(load_model(rover.settings()), rover.write_bag(Path("bag"), seed))
    return {result.term.label(found.model): result for result in found.results}


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ({}, {}),
        (
            {"speed_scale": 1.1, "position_delay": 0.2, "lever": 0.4 - 0.3j},
            {"odom: factor of vx": 1 / 1.1 - 1, "position: delay": 0.2}
            | {"position: mount x": 0.4, "position: mount y": -0.3},
        ),
        (
            {"turn_scale": 1.3, "wheel_delay": 0.15},
            {"odom: factor of vyaw": 1 / 1.3 - 1, "odom: delay": 0.15},
        ),
        (
            {"topics": ("odom", "imu", "uwb"), "range_scale": 1.05, "anchor_bias": 0.5},
            {"uwb: factor of range": 1 / 1.05 - 1, "uwb: anchor_bias of b": 0.5 / 1.05},
        ),
        (
            {"topics": ("odom", "imu", "position"), "compass_error": 0.15},
            {"imu: yaw_offset": -0.15},
        ),
    ],
)
def test_just_the_faults_are_found_within_their_deviations(faults, expected):
    kept = {k: r for k, r in results(ROVER._replace(**faults)).items() if r.outcome == KEPT}
    assert kept.keys() == expected.keys()
    for label, result in kept.items():
        assert result.deviation < abs(expected[label]) / 5
        assert abs(result.change - expected[label]) < 4 * result.deviation + result.term.step


def test_a_straight_drive_at_one_speed_reveals_no_lever_arm_or_delay():
    found = results(ROVER._replace(straight=True, lever=0.5, position_delay=0.2, speed_scale=1.1))
    assert [label for label, r in found.items() if r.outcome == KEPT] == ["odom: factor of vx"]
    assert found["position: mount x"].outcome == HIDDEN


def regression(slopes, misses):
    blocks = np.arange(len(misses)) * 40 // len(misses)
    held_out = np.isin(np.arange(40) // 4, (3, 6, 9))
    return Regression(slopes, misses, np.ones(len(misses)), blocks, held_out)


def test_deviations_allow_for_errors_that_persist():
    random, scores = np.random.default_rng(0), []
    for _ in range(200):
        misses = np.repeat(random.standard_normal(200), 20)
        values, deviations = regression(np.ones((len(misses), 1)), misses).solve([0])
        scores.append(values[0] / deviations[0])
    assert np.std(scores) == pytest.approx(1, abs=0.15)


def test_a_term_that_the_held_out_parts_belie_is_not_kept():
    noise = np.random.default_rng(0).standard_normal(4000)
    fitted = ~np.isin(np.arange(4000) // 400, (3, 6, 9))
    for misses, outcome in ((noise + 1, KEPT), (noise + fitted, UNCONFIRMED)):
        assert regression(np.ones((4000, 1)), misses).select([[]])[0].outcome == outcome


def test_the_command_writes_the_calibration_and_a_second_run_finds_no_more(capsys):
    rover = ROVER._replace(seconds=80.0, speed_scale=1.2, position_delay=0.25)
    bag, unseen = (rover.write_bag(Path(f"bag{seed}").resolve(), seed) for seed in (0, 1))
    Path("model.yaml").write_text(format_parameters(rover.settings()))
    assert main(f"tune model.yaml {bag} -o tuned.yaml -j 1 --budget 0.1".split()) == 0
    assert re.search(r"odom: factor of vx +1 +0\.83\d+ ± 0\.00\d+ +kept", capsys.readouterr().out)
    tuned = load_model("tuned.yaml")
    assert (
        position_errors(tuned, unseen).rmse
        < 0.1
        < position_errors(load_model("model.yaml"), unseen).rmse
    )
    assert calibration(tuned, bag).changes == {}


def test_a_flipped_axis_is_mended_before_the_fit():
    rover = ROVER._replace(seconds=60.0, turn_scale=-1.0)
    Path("model.yaml").write_text(format_parameters(rover.settings()))
    bag = rover.write_bag(Path("bag"))
    assert main(f"tune model.yaml {bag} -o tuned.yaml -j 1 --budget 0.1".split()) == 0
    factors = load_model("tuned.yaml").document.tree["sensors"]["odom"]["factor"]
    assert factors["vyaw"] == pytest.approx(-1, abs=0.1)


def test_real_radios_that_read_seven_percent_long(data):
    found = calibration(load_model(DATA.parent / "examples/first/plaza1.yaml"), data / "plaza1")
    assert found.changes == {"sensors.uwb.factor": {"range": pytest.approx(1 / 1.069, abs=0.003)}}
