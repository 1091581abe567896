"""A row of a table may have any name, through every command that writes a model."""

import json
from pathlib import Path

import pytest
from ros_support import Child

from benchmarks.rover import ANCHORS, TYPES, Rover, write_bag
from rspkf_ros import RspkfError, load_model, run_bag
from rspkf_ros.analysis.tuning.tuned_file import write_tuned
from rspkf_ros.cli.children import node_command
from rspkf_ros.cli.main import main
from rspkf_ros.parameters.document import flatten, nest
from rspkf_ros.parameters.parameter_file import format_parameters

NAMES = {"a": "uwb", "b": "uwb.1", "c": "größe..2.", "d": "1.5"}
PLACES = {NAMES[key]: place for key, place in ANCHORS.items()}
ROVER = Rover(("odom", "uwb"), 60.0, anchor_bias=0.5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def settings(table=PLACES, **options):
    given = ROVER.settings() | {"tables": {"map": table}}
    given["sensors"]["uwb"] |= options
    return given


def rspkf(line):
    return main(line.split())


def last_mean(model):
    *_, last = run_bag(model, "bag")
    return last.mean.tolist()


@pytest.mark.parametrize("table", [PLACES, "map.csv"], ids=["written", "file"])
def test_dotted_anchors_are_tuned_expanded_and_attacked(table, capsys):
    messages = [
        (seconds, topic, fields | {"frame": NAMES[fields["frame"]]} if topic == "uwb" else fields)
        for seconds, topic, fields in ROVER.messages()
        if topic in ROVER.topics
    ]
    write_bag(Path("bag"), TYPES, messages)
    rows = "".join(f"{name},{x},{y}\n" for name, (x, y) in PLACES.items())
    Path("map.csv").write_text(f"id,x,y\n{rows}", "utf-8")
    Path("model.yaml").write_text("# Mine.\n" + format_parameters(settings(table)), "utf-8")
    assert rspkf("tune model.yaml bag -o tuned.yaml --budget 1 -j 1") == 0
    assert Path("tuned.yaml").read_text("utf-8").startswith("# Mine.")
    write_tuned(Path("tuned.yaml"), {"sensors.uwb.anchor_bias.uwb.1": 0.5}, Path("biased.yaml"))
    assert Path("biased.yaml").read_text("utf-8").startswith("# Mine.")
    assert load_model("biased.yaml").document.tree["sensors"]["uwb"]["anchor_bias"]["uwb.1"] == 0.5
    expected, _ = last_mean("biased.yaml"), capsys.readouterr()
    assert rspkf("check biased.yaml --expand") == 0
    Path("expanded.yaml").write_text(capsys.readouterr().out, "utf-8")
    assert last_mean("expanded.yaml") == expected
    assert rspkf("attack biased.yaml --like bag --steps 300 --nominal -j 1 -o out") == 0
    assert last_mean("out/model.yaml") == expected


@pytest.mark.parametrize(
    "name", ["a.b", ".", "#3", "007", "1e3", "1.50", "no", "null", "~", "a: b", "[x]", " a"]
)
def test_a_name_survives_a_file_and_flat_parameters(name):
    given = settings({name: [1.0, 2.0], "other": [3.0, 4.0]}, anchor_bias={name: 0.25})
    Path("model.yaml").write_text(format_parameters(given))
    assert load_model("model.yaml").document.tree == nest(flatten(given)) == given


def test_a_row_that_is_a_mapping_is_still_a_mistake():
    with pytest.raises(RspkfError, match=r"tables\.map\.7"):
        load_model(settings({"7": {"x": 1.0, "y": 2.0}}))


def test_the_node_takes_them_from_a_file_and_from_an_assignment(bare_ros_env, tmp_path):
    given = settings(anchor_bias=dict.fromkeys(PLACES, 0.1))
    (path := tmp_path / "model.yaml").write_text(format_parameters(given), "utf-8")
    more = {"tables.map.uwb.door": json.dumps([1.0, 2.0]), "sensors.uwb.anchor_bias.uwb.door": 0.2}
    with Child([*node_command("filter_node", more), "--params-file", path], bare_ros_env) as node:
        assert node.wait_for("Ready: .*/uwb")
