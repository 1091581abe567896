"""`rspkf tune`: what it chooses, and the file that it writes."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from builders import array, array_sensor, estimator, feed, point, walk
from numpy.testing import assert_allclose

from benchmarks.recordings import model_for, position_errors
from benchmarks.rover import Rover, write_bag
from benchmarks.tuning import Cart, errors_of
from rspkf_ros import Estimator, load_model
from rspkf_ros.analysis.forecast import replay
from rspkf_ros.analysis.recording import record
from rspkf_ros.analysis.tuning.objective import Trial
from rspkf_ros.analysis.tuning.outages import covers_outages
from rspkf_ros.analysis.tuning.search import search
from rspkf_ros.analysis.tuning.tunables import find_tunables, turn
from rspkf_ros.analysis.tuning.tuned_file import changes_for, write_tuned
from rspkf_ros.analysis.tuning.tuner import Options, Tuner
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.main import main
from rspkf_ros.fusion.inputs.packed_readings import pack_readings
from rspkf_ros.parameters.parameter_file import format_parameters

TEXT = """\
# My robot.
other_node:
  ros__parameters:
    process: {noise: 7.0}
rspkf:
  ros__parameters:
    states: x   # One state.
    initial: {variance: 1.0}
    process:
      derivative: {x: 0}
      noise: {x: 2.0e-3}  # A guess.
    sensors:
      z:
        topic: z
        type: geometry_msgs/msg/PointStamped
        channels:
          x: {field: point.x, model: x, variance: 0.5**2}  # From the data sheet.
    # The end.
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RSPKF_DEBUG", raising=False)


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return Cart().write_bag(tmp_path_factory.mktemp("cart") / "bag", 0)


def tape_of(filter_, messages):
    readings = []
    filter_.on_reading = readings.append
    feed(filter_, messages)
    return pack_readings(readings)


def rspkf_tune(cart, bag, options=""):
    Path("model.yaml").write_text(format_parameters(cart.settings()))
    return main(f"tune model.yaml {bag} -o tuned.yaml -j 1 --force {options}".split())


def noise_of(path):
    settings = load_model(path).settings
    return settings["process"]["noise"]["v"], settings["sensors"]["z"]["channels"]["x"]["variance"]


@pytest.mark.parametrize("correlated", [False, True])
def test_innovations_count_the_states_the_terms_and_the_noise(correlated):
    sensor = array_sensor(["x", "2*x"], 3.0, tolerance=0.05, infer_terms=False)
    sensor["terms"] = {f"offset_{next(iter(sensor['channels']))}": {"deviation": 2.0}}
    if correlated:
        sensor["covariance"] = [3.0, 1.0, 1.0, 3.0]
        for channel in sensor["channels"].values():
            del channel["variance"]
    filter_ = estimator(walk(sensors={"z": sensor}, filter={"calibrate": True}))
    messages = [("z", array(k, [k, 2 * k])) for k in range(1, 6)]
    last = feed(Estimator(filter_.model), messages[:4])[-1]
    rows = replay(filter_.runtime, tape_of(filter_, messages)).innovations.where(slice(8, 10))
    slope = np.array([[1.0, 1.0], [2.0, 0.0]])
    prior = last.layout.joint_covariance(last.belief) + np.diag([1.0, 0.0])
    assert_allclose(rows.miss, [5, 10] - slope @ last.belief[:2])
    assert_allclose(rows.variance, np.diag(slope @ prior @ slope.T) + 3)


@pytest.mark.parametrize(
    "cart",
    [
        Cart(),
        Cart(process=0.01),
        Cart(process=100),
        Cart(variance=0.01),
        Cart(process=1e-4, gate=True),
    ],
)
def test_wrong_figures_become_nearly_as_good_as_the_true_ones(cart, bag):
    assert rspkf_tune(cart, bag) == 0
    best, found = (errors_of(load_model(one), bag) for one in (Cart().settings(), "tuned.yaml"))
    assert found.rmse < 1.1 * best.rmse
    assert 0.5 < found.nees < 2


def test_truth_is_used_only_when_asked(capsys):
    cart = Cart(steps=1500, correlation=0.9)
    bag = cart.write_bag(Path("bag"), 0)
    assert rspkf_tune(cart, bag) == 0
    assert "with no truth" in capsys.readouterr().out
    assert rspkf_tune(cart, bag, "--truth") == 0
    assert "against /ground_truth" in capsys.readouterr().out
    before, after = (errors_of(load_model(name), bag) for name in ("model.yaml", "tuned.yaml"))
    assert after.rmse < 1.05 * before.rmse
    assert 0.25 < after.nees < 2 < before.nees


def test_a_smooth_sensor_does_not_pass_for_an_accurate_one():
    cart = Cart(correlation=0.99)
    bag = cart.write_bag(Path("bag"), 0)
    assert rspkf_tune(cart, bag) == 0
    before, after = (errors_of(load_model(name), bag) for name in ("model.yaml", "tuned.yaml"))
    assert noise_of("tuned.yaml")[1] >= noise_of("model.yaml")[1]
    assert after.nees < 1.1 * before.nees


def test_noise_under_a_hard_gate_falls_only_when_asked(bag, caplog):
    cart = Cart(process=100, variance=100, gate=True)
    assert rspkf_tune(cart, bag, "--no-calibration") == 0
    assert noise_of("tuned.yaml") == noise_of("model.yaml")
    assert rspkf_tune(cart, bag, "--no-calibration --lower") == 0
    assert np.all(np.less(noise_of("tuned.yaml"), (0.03, 1)))
    assert "Lowered: process noise of v" in caplog.text


def test_only_process_noise_may_fall_unasked_and_not_that_of_turns():
    model = load_model(Rover(("odom", "position")).settings())

    def falling(**options):
        tunables = find_tunables(model, [(1, 0)], **options)
        return {tunable.label for tunable in tunables if tunable.limits[0] < tunable.start}

    assert falling() == {f"process noise of {name}" for name in ("x, y", "yaw", "vx")}
    assert falling(shows_drift=False) == set()
    assert falling(has_truth=True) - falling() == {"position: variance of x"}
    assert falling(lower=True) >= {"process noise of vyaw", "position: variance of x"}


def test_no_noise_falls_where_nothing_measures_the_position():
    rover = Rover(("odom", "imu"), 60.0)
    assert rspkf_tune(rover, rover.write_bag(Path("bag"))) == 0
    assert min(load_model("tuned.yaml").process.noise_scale) == 1


def walk_recording(steps, settings, glitch=0.0):
    random = np.random.default_rng(0)
    values = np.cumsum(steps * random.standard_normal(len(steps)))
    values += random.standard_normal(len(steps)) + glitch * (np.arange(len(steps)) % 97 == 50)
    messages = [(k, "z", {"point": {"x": value}}) for k, value in enumerate(values)]
    path = write_bag(Path(f"walk{glitch}"), {"z": "geometry_msgs/msg/PointStamped"}, messages)
    with Bag(path) as opened:
        return record(load_model(settings), opened)


def tuned(recording):
    tuner = Tuner(recording, Options(calibrates=False))
    tuner.tune(None, lambda trial, tasks: [*map(trial, tasks)])
    return tuner


def test_too_little_process_noise_does_not_cover_outages():
    recording = walk_recording(np.ones(3000), walk())
    model = recording.estimator.model
    trial = replace(
        Trial.of(model, recording.packed, 30.0, None), tunables=find_tunables(model, [])
    )
    assert covers_outages(trial, np.array([0.0]))
    assert not covers_outages(trial, np.array([-0.5]))


def test_a_fit_that_the_rest_of_the_bag_belies_is_not_written():
    steps = np.where(np.isin(np.arange(3000) // 300, (3, 6, 9)), 1.0, 3.0)
    tuner = tuned(walk_recording(steps, walk()))
    assert tuner.changes == {}
    assert "not written" in " ".join(tuner.cautions)


@pytest.mark.parametrize("glitch", [0, 1e6])
def test_wild_values_that_the_gate_refuses_do_not_sway_the_fit(glitch):
    settings = walk(process={"derivative": {"x": 0}, "noise": {"x": 0.1}})
    settings["sensors"]["z"]["gate"] = 0.9999
    found = tuned(walk_recording(np.ones(3000), settings, glitch)).model.settings
    assert 0.5 < found["process"]["noise"]["x"] < 2
    assert found["sensors"]["z"]["channels"]["x"]["variance"] < 2


def test_a_search_finds_the_least_and_makes_no_more_trials_than_it_may():
    tunables, tried = find_tunables(load_model(walk()), [(0, 0)])[:2], []

    def costs_of(settings):
        tried.extend(settings)
        return [np.sum((setting - [-1.5, 2.25]) ** 2) for setting in settings]

    assert_allclose(search(tunables, costs_of, 1000)[0], [-1.5, 2.25])
    tried.clear()
    assert search(tunables, costs_of, 7)[1] == len(tried) == 7


def test_a_small_budget_reads_only_the_start_and_says_so(bag, capsys, caplog):
    assert rspkf_tune(Cart(process=0.01), bag, "--budget 0.1") == 0
    assert "Tuning on 2,000 messages" in capsys.readouterr().out
    assert "Using 2000 of 3000 messages" in caplog.text and "No noise was fitted" in caplog.text
    assert noise_of("tuned.yaml") == noise_of("model.yaml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--align", "Add --truth"),
        ("--horizon 1000", "at most 30 s"),
        ("--budget 0", "--budget is 0"),
        ("-j 0", "--jobs cannot be 0"),
        ("-o model.yaml", "would destroy the input"),
    ],
)
def test_mistakes_get_one_line_and_no_file(bag, options, message, capsys):
    assert rspkf_tune(Cart(), bag, options) == 1
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)
    assert not Path("tuned.yaml").exists()


def test_too_short_a_bag_is_refused(capsys):
    assert rspkf_tune(Cart(), Cart(steps=10).write_bag(Path("short"), 0)) == 1
    assert "Record for longer" in capsys.readouterr().err


def rewritten(text, output="tuned.yaml", encoding="utf-8", note=""):
    """Process noise × 100, variance × 10 and c = 0.001, all through the file."""
    Path("model.yaml").write_text(text, encoding)
    model = load_model("model.yaml")
    changes = changes_for(model, find_tunables(model, [(0, 0)], False), np.array([2.0, 1.0, -3.0]))
    write_tuned(Path("model.yaml"), changes, Path(output), note=note)
    return Path(output).read_text("utf-8")


@pytest.mark.parametrize(("ending", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16")])
def test_only_the_tuned_values_change_in_the_text(ending, encoding):
    found = rewritten(TEXT.replace("\n", ending), encoding=encoding, note="a\nb: \x00")
    more = "        variance_scale: {x: 10.0}\n    filter:\n      tolerance: 0.001\n"
    expected = TEXT.replace("2.0e-3", "0.2").replace("    # The end.", more + "    # The end.")
    assert found == expected + "\n# a\n# b: ?\n"


@pytest.mark.parametrize(
    "noise",
    [
        "noise: 2.0e-3",
        "noise: [2.0e-3]",
        "noise:\n        - 2.0e-3",
        "noise.x: 2e-3",
        "noise: {x: 1e-3*2}",
        "noise: {x: 1e-3*1}\n      noise_scale: 2",
    ],
)
def test_the_file_filters_as_the_tuner_did_however_noise_is_spelt(noise):
    text = rewritten(TEXT.replace("noise: {x: 2.0e-3}", noise))
    assert "# A guess." in text and "# From the data sheet." in text
    messages = [("z", point(k, k)) for k in (1, 2, 3)]
    by_hand = walk(process={"derivative": {"x": 0}, "noise": 0.2}, filter={"tolerance": 0.001})
    by_hand["sensors"]["z"]["channels"]["x"]["variance"] = 2.5
    found, wanted = (feed(estimator(one), messages)[-1] for one in ("tuned.yaml", by_hand))
    assert_allclose(found.covariance, wanted.covariance)


def test_a_value_that_is_shared_by_an_anchor_costs_the_comments_and_says_so(caplog):
    rewritten(
        TEXT.replace("{variance: 1.0}", "{variance: &v 2.0e-3}").replace("x: 2.0e-3", "x: *v")
    )
    settings = load_model("tuned.yaml").settings
    assert settings["initial"]["variance"] == 0.002
    assert settings["process"]["noise"] == {"x": 0.2}
    assert "without the comments" in caplog.text


@pytest.mark.parametrize("name", ["husky_gps", "car", "mrclam"])
def test_changes_to_a_shipped_model_match_the_turned_tunables(data, name):
    model = model_for(name)
    with Bag(data / name.replace("husky_gps", "husky.bag")) as opened:
        run = record(model, opened, most=5000)
    channels = [(i, j) for i, s in enumerate(model.sources) for j in range(len(s.channels))]
    tunables = find_tunables(model, channels, True)
    at = np.array([tunable.start for tunable in tunables]) - np.linspace(0.1, 0.9, len(tunables))
    turn(run.estimator.runtime, zip(tunables, at, strict=True))
    machines = (
        run.estimator.runtime,
        Estimator(model.changed(changes_for(model, tunables, at))).runtime,
    )
    turned, written = (replay(machine, run.packed).innovations for machine in machines)
    assert_allclose(written.variance, turned.variance, rtol=1e-6)


def test_tables_and_a_plugin_are_found_from_another_folder(monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    Path("offsets.csv").write_text("a,5\n")
    Path("tuned_drift.py").write_text("def make():\n    return {'derivative': lambda x: 1.0}\n")
    more = "states: x\n    tables: {offset: offsets.csv}\n    plugin: tuned_drift:make"
    text = TEXT.replace("states: x", more).replace("      derivative: {x: 0}\n", "")
    rewritten(text, "far/away/tuned.yaml")
    document = load_model("far/away/tuned.yaml").document.tree
    assert document["tables"] == {"offset": {"a": [5.0]}}
    assert document["plugin"] == "../../tuned_drift:make"


def test_a_real_robot_from_too_little_process_noise(data):
    name, best = "labyrinth", 0.129
    model = model_for(name).standard().changed({"process.noise_scale": 0.01})
    Path("model.yaml").write_text(format_parameters(model.document.tree))
    assert main(["tune", "model.yaml", str(data / name), "-o", "tuned.yaml", "-j", "1"]) == 0
    errors = position_errors(load_model("tuned.yaml"), name)
    assert errors.rmse < 0.7 * best
    assert 1 / 4 < errors.nees < 4
