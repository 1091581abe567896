"""The filter finds the faults that a simulated robot was given, and `rspkf tune` keeps them."""

from pathlib import Path

import pytest

from benchmarks.recordings import DATA
from benchmarks.rover import Rover
from benchmarks.tuning import errors_of
from rspkf_ros import Estimator, load_model
from rspkf_ros.analysis.recording import record
from rspkf_ros.analysis.tuning.priors import priors_for
from rspkf_ros.bags.playback import with_bag_types
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.main import main
from rspkf_ros.model.terms import SLOW
from rspkf_ros.parameters.parameter_file import format_parameters

ROVER = Rover(("odom", "position"), 150.0)
RADIOS = ("odom", "imu", "uwb")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def learnt(rover):
    with Bag(rover.write_bag(Path("bag"))) as bag:
        estimator = record(with_bag_types(load_model(rover.settings()), bag), bag).estimator
    return estimator.model, [term for term in estimator.terms() if term.term.effect != SLOW]


def tune(settings, bag, options="", output="tuned.yaml"):
    Path("model.yaml").write_text(format_parameters(settings))
    assert main(f"tune model.yaml {bag} -o {output} -j 1 {options}".split()) == 0
    return load_model(output).document.tree


@pytest.mark.parametrize(
    ("faults", "planted"),
    [
        ({}, {}),
        ({"topics": (*RADIOS, "position")}, {}),
        (
            {"speed_scale": 1.1, "position_delay": 0.2, "lever": 0.2 - 0.15j},
            {"odom.scale_speed": 0.1, "position.delay": 0.2}
            | {"position.mount_x": 0.2, "position.mount_y": -0.15},
        ),
        # The wheels are the reference clock.
        (
            {"turn_scale": 1.1, "wheel_delay": 0.15},
            {"odom.scale_turn": 0.1, "position.delay": -0.15},
        ),
        ({"topics": RADIOS, "range_scale": 1.05}, {"uwb.scale_range": 0.05}),
        ({"topics": ("odom", "imu", "position"), "compass_error": 0.1}, {"imu.offset_yaw": 0.1}),
    ],
)
def test_just_the_faults_are_found_within_their_deviations(faults, planted):
    model, terms = learnt(ROVER._replace(**faults))
    priors = priors_for(model, terms, terms)
    assert planted.keys() <= {term.name for term in terms}
    for term in terms:
        true = planted.get(term.name, 0.0)
        assert abs(term.mean - true) < 4 * term.deviation, term.name
        if true:
            key = f"sensors.{term.term.source}.terms.{term.term.name}"
            assert term.deviation < abs(true) / 5, term.name
            assert abs(priors[f"{key}.mean"] - true) < 2 * priors[f"{key}.deviation"], term.name


def test_an_anchor_that_reads_long_stands_out():
    _, terms = learnt(ROVER._replace(topics=(*RADIOS, "position"), anchor_bias=0.1))
    offsets = {term.term.settings["label"]: term.mean for term in terms if "anchor" in term.name}
    # The prior holds each anchor near the others, so less than all of it shows.
    long = offsets.pop("ranges to b")
    assert all(0.04 < long - other < 0.12 for other in offsets.values())


def test_a_straight_drive_at_one_speed_reveals_no_lever_arm_or_delay():
    rover = ROVER._replace(straight=True, lever=0.5, position_delay=0.2, speed_scale=1.1)
    model, terms = learnt(rover)
    priors = priors_for(model, terms, terms)
    assert priors["sensors.odom.terms.scale_speed.mean"] == pytest.approx(0.1, abs=0.01)
    assert not [key for key in priors if key.startswith("sensors.position")]


def test_what_changes_at_each_power_on_is_not_kept():
    sensors = {
        "imu": {"kind": "imu", "topic": "imu"},
        "air": {"kind": "pressure", "topic": "air"},
        "fix": {"kind": "fix", "topic": "fix"},
    }
    model = load_model({"preset": "inertial", "sensors": sensors})
    sure = [term._replace(mean=0.01, deviation=1e-4) for term in Estimator(model).terms()]
    passing = {"imu.offset_vyaw", "imu.offset_ax", "air.offset_z", "air.scale_z"}
    assert passing <= {term.name for term in sure}
    kept = {".".join(key.split(".")[1:4:2]) for key in priors_for(model, sure, sure)}
    assert kept >= {"imu.scale_vyaw", "fix.delay"} and not kept & passing


def test_a_term_that_crept_is_kept_with_a_deviation_that_covers_it():
    model = load_model(ROVER.settings())
    (delay,) = (term for term in Estimator(model).terms() if term.name == "position.delay")
    end, key = delay._replace(mean=0.03, deviation=0.002), "sensors.position.terms.delay.deviation"
    assert priors_for(model, [end], [end])[key] < 0.02
    assert priors_for(model, [end], [end._replace(mean=0.01)])[key] > 0.03
    assert priors_for(model, [end], [end._replace(mean=-0.03)]) == {}


def test_the_command_writes_priors_that_suit_another_day_and_narrows_them_only_once():
    rover = ROVER._replace(seconds=80.0, speed_scale=1.1, position_delay=0.2)
    bag = rover.write_bag(Path("bag"))
    first = tune(rover.settings(), bag)
    scale = first["sensors"]["odom"]["terms"]["scale_speed"]
    assert scale["mean"] == pytest.approx(0.1, abs=scale["deviation"]) and scale["deviation"] < 0.02
    delay = first["sensors"]["position"]["terms"]["delay"]
    assert delay["mean"] == pytest.approx(0.2, abs=2 * delay["deviation"])
    assert delay["deviation"] < 0.05
    assert "variance_scale" not in first["sensors"]["position"]
    unseen = rover._replace(seconds=20.0, speed_scale=1.105).write_bag(Path("unseen"), 1)
    before, after = (errors_of(load_model(name), unseen) for name in ("model.yaml", "tuned.yaml"))
    assert after.rmse < before.rmse and after.nees < 2
    second = tune(first, bag, output="again.yaml")
    assert second["sensors"]["odom"]["terms"]["scale_speed"] == scale


def test_no_calibration_leaves_the_terms_alone():
    rover = ROVER._replace(seconds=60.0, speed_scale=1.1)
    found = tune(rover.settings(), rover.write_bag(Path("bag")), "--no-calibration")
    assert not any("terms" in sensor for sensor in found["sensors"].values())


def test_a_flipped_axis_is_mended_before_the_fit():
    rover = Rover(seconds=60.0)
    settings = rover.settings()
    settings["sensors"]["imu"]["factor"] = {"vyaw": -1.0}
    found = tune(settings, rover.write_bag(Path("bag")))
    assert found["sensors"]["imu"]["factor"]["vyaw"] == pytest.approx(1, abs=0.1)


def test_a_mend_is_written_only_for_the_sensor_that_was_shown_to_need_it():
    rover = Rover(seconds=60.0, turn_scale=-1.0)
    sensors = tune(rover.settings(), rover.write_bag(Path("bag")))["sensors"]
    assert "factor" not in sensors["imu"]
    assert sensors["odom"].get("factor", {"vyaw": -1}) == {"vyaw": -1}


def test_real_radios_that_read_seven_percent_long(data):
    given = load_model(DATA.parent / "examples/first/plaza1.yaml").document.tree
    scale = tune(given, data / "plaza1", "--budget 8")["sensors"]["uwb"]["terms"]["scale_range"]
    assert scale["mean"] == pytest.approx(0.069, abs=0.003)


def test_own_equations_get_terms_unless_the_file_says_otherwise(data):
    model = load_model(DATA.parent / "examples/labyrinth.yaml")
    bag = data / "labyrinth"
    assert tune(model.document.tree, bag)["filter"]["calibrate"] is True
    before, after = (errors_of(one, bag) for one in (model, load_model("tuned.yaml")))
    assert after.rmse < 0.7 * before.rmse and after.nees < 3 < before.nees
    off = model.changed({"filter.calibrate": False}).document.tree
    assert tune(off, bag, output="off.yaml")["filter"]["calibrate"] is False
