"""The node's parameters as launch files, other nodes' settings and dumps deliver them."""

import json
from pathlib import Path

import pytest
import yaml
from builders import walk
from ros_support import Child

from rspkf_ros import RspkfError, load_model
from rspkf_ros.cli.children import node_command
from rspkf_ros.nodes.arrival import ArrivalGuess
from rspkf_ros.nodes.filter.model_source import find_document
from rspkf_ros.parameters.document import nest
from rspkf_ros.parameters.foreign_keys import PRESET_KEYS
from rspkf_ros.parameters.parameter_file import format_parameters
from rspkf_ros.presets.preset_keys import PRESET

LAUNCHED = Path(__file__).with_name("from_launch_ros")


def test_what_launch_ros_writes_starts_the_node(bare_ros_env):
    lines = (LAUNCHED / "arguments.txt").read_text().splitlines()
    arguments = [word for line in lines for word in line.split(" ", 1)]
    files = ["--params-file", LAUNCHED / "parameters.yaml"]
    with Child([*node_command("filter_node", {}), *arguments, *files], bare_ros_env) as node:
        node.wait_for("Ready: .*/fix, /odom")
    assert "Did you mean 'tolerance'" in node.output and "robot_name" not in node.output
    tree = load_model(LAUNCHED / "parameters.yaml").document.tree
    assert (tree["datum"], tree["sensors"]["gps"]["use"]) == ([47, 8, 400], ["x", "y"])


def test_other_nodes_settings_are_ignored_and_near_misses_named(tmp_path, caplog):
    path = tmp_path / "all.yaml"
    more = """
/**:
  ros__parameters: {robot: a, robot: b, filtr: {tolerance: 1}, noise: 1, time.history: 3}
amcl:
  ros__parameters: {alpha1: 0.2, alpha1: 0.3, blob: !!binary aGk=}
"""
    path.write_text(format_parameters(walk()) + more)
    assert load_model(path).document.tree == walk(time={"history": 3})
    assert [record.message.split(": ", 1)[1] for record in caplog.records] == [
        "filtr: unknown key, ignored as another node's. Did you mean 'filter'?",
        "noise: unknown key, ignored as another node's. Does it belong under 'process'?",
    ]
    path.write_text(format_parameters(walk(robot="a"), "rspkf"))
    with pytest.raises(RspkfError, match="robot: unknown key"):
        load_model(path)


def test_no_key_of_the_presets_passes_for_another_nodes():
    assert {*PRESET, "motion"} == set(PRESET_KEYS)


def test_an_assignment_wins_if_it_is_for_this_node(tmp_path):
    (path := tmp_path / "model.yaml").write_text(format_parameters(walk(use_sim_time=True)))
    rules = ["use_sim_time:=false", "amcl:tolerance:=5", "rspkf:time.jump:=2e1", "lean_loop:=false"]
    argv = [*(word for rule in rules for word in ("-p", rule)), "--params-file", str(path)]
    document = find_document(argv, "/robot/rspkf")
    assert document.tree == walk(use_sim_time=False, time={"jump": 20})
    assert document.node_settings == {"lean_loop": False}


def test_a_file_of_robot_localization_is_sent_to_the_importer(tmp_path):
    (path := tmp_path / "ekf.yaml").write_text("ekf: {ros__parameters: {odom0_config: [true]}}")
    with pytest.raises(RspkfError, match="rspkf import robot_localization"):
        find_document(["--params-file", str(path)], "/rspkf")


def test_a_dump_gives_the_same_filter(probe):
    from rcl_interfaces.srv import GetParameters, ListParameters
    from rclpy.parameter import parameter_value_to_python
    from test_filter_node import set_parameter

    (probe.folder / "anchors.csv").write_text("door,0,4\ndock,6,0.5\n")
    sensors = {
        "wheels": {"kind": "odometry", "topic": "odom", "use": "vyaw vx"},
        "radio": {"kind": "range", "topic": "radio", "anchors": "anchors", "variance": "1e-2"},
    }
    settings = {"preset": "planar", "tables": {"anchors": "anchors.csv"}, "sensors": sensors}
    probe.start(settings | {"use_sim_time": True}, use_sim_time=False)
    assert not json.loads(probe.trigger("status").message)["sim_time"]
    assert set_parameter(probe, "sensors.radio.tolerance", 0.25).successful
    names = sorted(probe.call(ListParameters, "/rspkf/list_parameters").result.names)
    request = GetParameters.Request(names=names)
    values = probe.call(GetParameters, "/rspkf/get_parameters", request).values
    dumped = nest(dict(zip(names, map(parameter_value_to_python, values), strict=True)))
    dumped["time"]["history"] = 2.5  # As if edited by hand.
    (path := probe.folder / "dump.yaml").write_text(
        yaml.dump({"/rspkf": {"ros__parameters": dumped}})
    )
    changes = {"sensors.radio.tolerance": 0.25, "time.history": 2.5}
    expected = load_model(probe.folder / "model.yaml").changed(changes).settings
    assert json.dumps(load_model(path).settings) == json.dumps(expected)  # In the same order too.
    with Child([*node_command("filter_node", {}), "--params-file", path], own_group=False) as again:
        again.wait_for("Ready")


@pytest.mark.parametrize("offset", [0, -7000, 7000])
def test_after_a_stall_the_senders_times_give_the_order_and_the_wait(offset):
    """In ms. Two sensors send every 10, and the second one's clock is off."""
    guesses, offsets = (ArrivalGuess(), ArrivalGuess()), (0, offset)
    for now in range(10_000, 10_100, 10):
        for guess, wrong in zip(guesses, offsets, strict=True):
            guess.guess(now + wrong, now - 2, now + 1)
    for now in range(10_100, 11_000, 10):  # All taken at 11,000.
        for guess, wrong in zip(guesses, offsets, strict=True):
            assert guess.guess(now + wrong, 10_092, 11_000) == pytest.approx(now, abs=2)
