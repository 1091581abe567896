"""`rspkf attack` as a user runs it, with its bags read back by rosbags and by `rspkf run`."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from attack_support import (
    ANCHORS,
    RANGE,
    ROVER,
    TWIST,
    assert_bag_gives_the_attacked_estimates,
    read,
    report,
    rspkf,
    save,
    stamps,
)
from builders import EPOCH, POINT, array_sensor, walk
from numpy.testing import assert_allclose, assert_array_equal

from rspkf_ros import load_model
from rspkf_ros.adversary.faults.noise_faults import FAULTS
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.share import share_path

PAPER = share_path("config/worst_case.yaml")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RSPKF_DEBUG", raising=False)
    save("rover.yaml", ROVER)


@pytest.mark.parametrize(("storage", "suffix"), [("mcap", "mcap"), ("sqlite3", "db3")])
def test_bags_hold_the_arrays_and_rerun_to_the_same_estimates(storage, suffix, capsys):
    line = f"attack {PAPER} --steps 30 --samples 3 --seed 4 --tolerance 0.001"
    assert rspkf(f"{line} --storage {storage} -o out") == rspkf(f"{line} -o out.npz") == 0
    assert "R-hat" in capsys.readouterr().out
    arrays = np.load("out.npz")
    assert arrays["states"].shape == arrays["measurements"].shape == (3, 30, 2)
    assert len(list(Path("out").glob(f"sample_00[012]/*.{suffix}"))) == 3
    messages = read("out/sample_002")
    assert stamps(messages["/output"]) == stamps(messages["/ground_truth"])
    assert messages["/ground_truth"][0].name == ["x1", "x2"]
    assert_array_equal([m.position for m in messages["/ground_truth"]], arrays["states"][2])
    points = [(m.point.x, m.point.y) for m in messages["/output"]]
    assert_array_equal(points, arrays["measurements"][2])

    assert rspkf("run out/model.yaml out/sample_002 -o run.csv") == 0
    rows = csv.DictReader(Path("run.csv").read_text().splitlines())
    means = [[float(row["x1"]), float(row["x2"])] for row in rows]
    assert_allclose(means, arrays["estimates"][2], atol=1e-12)

    metadata = yaml.safe_load(Path("out/sample_002/metadata.yaml").read_text())
    custom = metadata["rosbag2_bagfile_information"]["custom_data"]
    assert json.loads(custom["rspkf_attack"]) == report("out") == json.loads(str(arrays["attack"]))
    assert custom["rspkf_model"] == Path("out/model.yaml").read_text()
    assert report("out")["seed"] == 4 and report("out")["diagnostics"]["mixed"]
    assert load_model("out/model.yaml").settings["filter"]["tolerance"] == 0.001


@pytest.mark.parametrize("sampler", ["default", "paper"])
def test_the_samples_do_not_depend_on_the_workers(sampler):
    for jobs in (1, 2):
        assert rspkf(f"attack {PAPER} --samples 9 --sampler {sampler} -j {jobs} -o {jobs}.npz") == 0
    one, two = np.load("1.npz"), np.load("2.npz")
    for name in one:
        assert_array_equal(one[name], two[name])


@pytest.mark.parametrize("option", ["--nominal", *(f"--fault {fault}" for fault in FAULTS)])
def test_controls_and_faults_reach_the_bag(option):
    messages, arrays = assert_bag_gives_the_attacked_estimates(f"{PAPER} {option}", 1e-12)
    assert rspkf(f"attack {PAPER} --nominal -o control.npz") == 0
    control = np.load("control.npz")
    assert_allclose(arrays["states"], control["states"], atol=1e-9)
    same = np.allclose([m.point.x for m in messages["/output"]], control["measurements"][0, :, 0])
    assert same == (option == "--nominal")


def test_inputs_and_table_keys_without_a_recording():
    line = "rover.yaml --steps 50 --rate 5 --input v=2"
    messages, arrays = assert_bag_gives_the_attacked_estimates(line, 1e-5)
    assert {m.twist.linear.x for m in messages["/wheels"]} == {2.0}
    assert {m.header.frame_id for m in messages["/radio"]} == set(ANCHORS)
    assert np.hypot(*arrays["states"][0, -1, :2]) == pytest.approx(2 * 49 / 5, abs=0.6)


def test_like_keeps_all_of_a_recording_but_its_measurements():
    rng = np.random.default_rng(0)
    with BagWriter("real") as bag:
        for topic, kind in (("wheels", TWIST), ("radio", RANGE), ("compass", POINT)):
            bag.add_topic(f"/robot/{topic}", kind)
        for k in range(150):
            stamp = EPOCH * 10**9 + k * 10**8 + int(rng.integers(10**7))
            seen = header(stamp, rng.choice([*ANCHORS, "stranger"]).item())
            topic, kind, message = [
                ("wheels", TWIST, {"twist": {"linear": {"x": rng.random()}}}),
                ("radio", RANGE, {"header": seen, "range": 1e3, "max_range": 50.0}),
                ("compass", POINT, {"point": {"x": 7.0}}),
            ][k % 3]
            # Radio messages arrive after the compass's next one.
            arrival = stamp + (150_000_000 if topic == "radio" else 1000)
            raw = encode(standard_schema(), kind, {"header": header(stamp), **message})
            bag.write(f"/robot/{topic}", arrival, raw)
    drawn, _ = assert_bag_gives_the_attacked_estimates("rover.yaml --like real", 1e-5)
    real = read("real")
    assert repr(drawn["/robot/wheels"]) == repr(real["/robot/wheels"])
    assert stamps(drawn["/robot/compass"]) == stamps(real["/robot/compass"])
    assert {m.point.x for m in drawn["/robot/compass"]} == {7.0}
    truth = dict(zip(stamps(drawn["/ground_truth"]), drawn["/ground_truth"], strict=True))
    misses = []
    known = [m for m in real["/robot/radio"] if m.header.frame_id in ANCHORS]
    for new, old in zip(drawn["/robot/radio"], known, strict=True):
        assert (repr(new.header), new.max_range) == (repr(old.header), 50.0)
        anchor = ANCHORS[new.header.frame_id]
        misses.append(new.range - np.hypot(*(truth[stamps([new])[0]].position[:2] - anchor)))
    assert 0.06 < np.std(misses) < 0.15 and abs(np.mean(misses)) < 0.1


@pytest.mark.parametrize(("name", "atol"), [("planar", 1e-6), ("inertial", 1e-4)])
def test_presets(name, atol):
    model = share_path(f"config/{name}.yaml")
    assert_bag_gives_the_attacked_estimates(f"{model} --steps 20 --max-iterations 100", atol)


@pytest.mark.parametrize(
    ("model", "bag"),
    [
        ("{examples}/labyrinth.yaml", "labyrinth"),
        ("{examples}/woods.yaml", "woods"),
        ("{config}/husky_gps.yaml", "husky.bag"),
        ("{config}/planar.yaml", "turtlebot_dropouts"),
    ],
)
def test_like_real_recordings(data, model, bag):
    model = model.format(examples=data.parent / "examples", config=PAPER.parent)
    assert_bag_gives_the_attacked_estimates(f"{model} --like {data / bag} --steps 100", 1e-4)
    assert report("out")["diagnostics"]["mixed"]


def test_a_plugin_goes_along_with_the_model(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("code").mkdir()
    Path("code/attacked.py").write_text("def make():\n    return {'z': lambda x: 2 * x}\n")
    settings = walk(plugin="code/attacked:make", filter={"tolerance": 0.01})
    del settings["sensors"]["z"]["channels"]["x"]["model"]
    save("model.yaml", settings)
    assert_bag_gives_the_attacked_estimates("model.yaml --steps 10", 1e-12)
    assert Path("out/attacked.py").is_file()
    assert load_model("out/model.yaml").settings["plugin"] == "attacked:make"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{PAPER} --tolerance 0.05 --sampler paper --max-iterations 60", "have not mixed"),
        (f"{PAPER} --tolerance 0", "the data is nominal"),
        ("rover.yaml --steps 5", "inputs are all zero"),
    ],
)
def test_warnings(line, words, caplog):
    assert rspkf(f"attack {line} -o out") == 0
    assert caplog.text.count(words) == 1
    if "inputs" not in words:
        assert words in report("out")["diagnostics"]["warnings"][-1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("rover.yaml --steps 0", "steps must be from 1"),
        ("rover.yaml --samples 0", "1 or more"),
        ("rover.yaml --samples 100000000", "Take fewer"),
        ("rover.yaml --seed -1", "seed 0 or more"),
        ("rover.yaml --rate nan", "rate must be"),
        ("rover.yaml --input w=1", "No source reads one number as 'w'"),
        ("rover.yaml --tolerance -1", "filter.tolerance"),
        ("rover.yaml --chains 0", "'chains' must be"),
        ("rover.yaml --thin 0", "'thin' must be"),
        ("rover.yaml -j 0", "--jobs cannot be 0"),
        ("rover.yaml --nodes 1", "from 2 to 100 nodes"),
        ("rover.yaml --nodes 99", "'monte_carlo'"),
        ("rover.yaml --mc-cap 10", "initial r <= cap"),
        ("rover.yaml --like absent", "absent"),
        ("rover.yaml --like absent --rate 5", "Leave out --rate"),
        ("rover.yaml --legs", "--legs needs --like"),
        ("rover.yaml --fault-size 0", "--fault-size needs --fault"),
        ("rover.yaml --fault stuck", "--fault-sensor: wheels, radio, compass"),
        ("rover.yaml --fault stuck --fault-sensor radi", "Did you mean 'radio'"),
        ("rover.yaml --fault stuck --fault-sensor radio.range", "a whole sensor"),
        ("rover.yaml --fault stuck --fault-sensor radio --fault-size 2", "has no size"),
        ("rover.yaml --fault stuck --fault-sensor radio --fault-time 50:60", "0 and 9.9 s"),
        ("rover.yaml --fault step --fault-sensor radio.x", "no channel or input 'x'"),
        ("rover.yaml --fault step --fault-sensor wheels", "Give --fault-size"),
        ("rover.yaml --fault scale --fault-sensor radio --fault-size nan", "must be a number"),
        ("rover.yaml --fault drift --fault-sensor wheels", "no drawn noise"),
        (
            f"{PAPER} --tolerance 0.05 --sampler paper --max-iterations 60 --require-mixed",
            "nothing was",
        ),
        ("bent.yaml", "largest that works is"),
        ("cubic.yaml", "No tolerance above zero works"),
        ("explosive.yaml", "no finite result"),
        ("truthful.yaml", "where the truth goes"),
        ("unknown.yaml", "refuses every message of 'z'"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(line, words, capsys):
    for name, changes in {
        "bent": {"sensors": {"z": array_sensor(["x + 0.3*x**2"], 0.01)}},
        "cubic": {"sensors": {"z": array_sensor(["x**3"], 0.01)}},
        "explosive": {"process": {"derivative": {"x": "exp(x*x)"}, "noise": 1.0}},
        "truthful": {"sensors": {"z": array_sensor(["x"], topic="ground_truth")}},
        "unknown": {"sensors": {"z": array_sensor(["x"], "r", read={"r": "effort[0]"})}},
    }.items():
        save(f"{name}.yaml", walk(filter={"tolerance": 0.1}, **changes))
    before = set(Path().iterdir())
    assert rspkf(f"attack {line} -o out") == 1
    error = capsys.readouterr().err
    assert words in error and "a bug" not in error
    assert set(Path().iterdir()) == before


def test_an_output_is_replaced_only_by_force(capsys):
    line = f"attack {PAPER} --steps 5 -o out"
    assert rspkf(f"{line} --samples 2") == 0
    assert rspkf(line) == 1 and "--force" in capsys.readouterr().err
    assert rspkf(f"{line} --force") == 0
    assert [path.name for path in Path("out").glob("sample*")] == ["sample_000"]
