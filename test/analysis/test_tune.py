"""`rspkf tune`: its forecasts, what it chooses, and the file that it writes."""

import re
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from builders import array, array_sensor, estimator, feed, point, walk
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.recordings import model_for, position_errors
from benchmarks.tuning import Cart, errors_of
from rspkf_ros import Estimator, load_model
from rspkf_ros.analysis.forecast import NO_OUTAGES, Outages, replay
from rspkf_ros.analysis.recording import record
from rspkf_ros.analysis.tuning.account import cautions
from rspkf_ros.analysis.tuning.tunables import find_tunables, turn
from rspkf_ros.analysis.tuning.tuned_file import changes_for, write_tuned
from rspkf_ros.analysis.tuning.tuner import Tuner
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.main import main
from rspkf_ros.fusion.inputs.packed_readings import pack_readings
from rspkf_ros.parameters.parameter_file import format_parameters

NO_MARKS = np.zeros(0, np.int64)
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
def test_a_withheld_walk_is_forecast_to_stay_put_and_spread(correlated):
    sensor = array_sensor(["x", "2*x"], 3.0, gate=0.999, tolerance=0.05)
    if correlated:
        sensor["covariance"] = [3.0, 1.0, 1.0, 3.0]
        for channel in sensor["channels"].values():
            del channel["variance"]
    filter_ = estimator(walk(sensors={"z": sensor}))
    messages = [("z", array(k, [k, 2 * k])) for k in range(1, 11)]
    last = feed(Estimator(filter_.model), messages[:4])[-1]
    packed, outage = tape_of(filter_, messages), Outages(*np.array([[4], [8], [0]]))
    played = replay(filter_.runtime, packed, 10, outage, NO_MARKS)
    ahead, gains = np.arange(1, 5), [1, 2]
    assert_allclose(played.forecasts.miss, np.outer(4 + ahead - last.mean[0], gains).ravel())
    spread = np.outer(last.covariance[0, 0] + ahead, np.square(gains)).ravel()
    assert_allclose(played.forecasts.spread, spread)
    assert_allclose(played.forecasts.noise, 3)
    undisturbed = replay(filter_.runtime, packed, 10, NO_OUTAGES, NO_MARKS)
    assert_array_equal(played.innovations, undisturbed.innovations)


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
    assert "withholding z" in capsys.readouterr().out
    assert rspkf_tune(cart, bag, "--truth") == 0
    assert "against /ground_truth" in capsys.readouterr().out
    before, after = (errors_of(load_model(name), bag) for name in ("model.yaml", "tuned.yaml"))
    assert after.rmse < 1.05 * before.rmse
    assert 0.5 < after.nees < 2 < before.nees


def test_noise_under_a_hard_gate_falls_only_when_asked(bag, caplog):
    cart = Cart(process=100, variance=100, gate=True)
    assert rspkf_tune(cart, bag) == 0
    assert noise_of("tuned.yaml") == noise_of("model.yaml")
    assert "pass --lower" in caplog.text
    assert rspkf_tune(cart, bag, "--lower") == 0
    assert np.all(np.less(noise_of("tuned.yaml"), (0.03, 1)))
    assert "Lowered tenfold" in caplog.text


def test_under_the_soft_gate_noise_may_fall_but_for_that_of_turns():
    model = model_for("planar")
    for lower, held in ((False, ["process noise of vyaw"]), (True, [])):
        tunables = find_tunables(model, [(0, 0), (1, 0)], lower)
        assert [tunable.label for tunable in tunables if not tunable.may_fall] == held


def walk_tuning(steps, settings, glitch=0.0, **options):
    random = np.random.default_rng(0)
    values = np.cumsum(steps * random.standard_normal(len(steps)))
    values += random.standard_normal(len(steps)) + glitch * (np.arange(len(steps)) % 97 == 50)
    filter_ = estimator(settings)
    packed = tape_of(filter_, [("z", point(1 + k, value)) for k, value in enumerate(values)])
    return Tuner(filter_.model, packed, **options).tune(lambda trial, tasks: [*map(trial, tasks)])


def test_a_fit_that_the_rest_of_the_bag_belies_is_not_written():
    gentle_at_first = np.repeat([0.1, 1.0], [2000, 1000])
    tuning = walk_tuning(gentle_at_first, walk(), budget=1e-3)
    assert tuning.positions["after"][0] < -1
    assert changes_for(tuning.model, tuning.tunables, tuning.chosen) == {}
    assert re.search("first 1999 s of 2999 s.*not written", " ".join(cautions(tuning)))


def test_wild_values_that_the_gate_refuses_do_not_sway_the_fit():
    settings = walk(process={"derivative": {"x": 0}, "noise": {"x": 0.1}})
    settings["sensors"]["z"]["gate"] = 0.9999
    clean, dirty = (walk_tuning(np.ones(3000), settings, glitch) for glitch in (0, 1e6))
    assert_allclose(dirty.chosen[:2], [1, 0], atol=0.25)
    assert_allclose(clean.chosen[:2], [1, 0], atol=0.25)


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
        whole = opened.messages
        opened.messages = lambda *topics: islice(whole(*topics), 5000)
        run = record(model, opened)
    channels = [(i, j) for i, s in enumerate(model.sources) for j in range(len(s.channels))]
    tunables = find_tunables(model, channels, True)
    at = np.array([tunable.start for tunable in tunables]) - np.linspace(0.1, 0.9, len(tunables))
    turn(run.estimator.runtime, tunables, at)
    machines = (
        run.estimator.runtime,
        Estimator(model.changed(changes_for(model, tunables, at))).runtime,
    )
    stop = len(run.packed.stamps)
    turned, written = (
        replay(m, run.packed, stop, NO_OUTAGES, NO_MARKS).innovations for m in machines
    )
    assert_allclose(written.spread + written.noise, turned.spread + turned.noise, rtol=1e-6)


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
    assert errors.rmse < 1.1 * best
    assert 1 / 3 < errors.nees < 3
