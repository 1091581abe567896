"""Both nodes as real processes: bags go in over DDS, and a verdict comes out."""

import json
import shutil
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from attack_support import ROVER, TWIST, read, rspkf, save, stamps, write_bag, write_drive
from builders import EPOCH, POINT, walk
from rare_support import BREAKS, OUTDOOR, changed, write_outing
from ros_support import Child

from rspkf_ros import load_model, run_bag
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.reader import Bag
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.cli.children import node_command
from rspkf_ros.cli.main import main
from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.messages.schema import Field
from rspkf_ros.parameters.parameter_file import format_parameters
from rspkf_ros.share import share_path
from rspkf_ros.termination import termination_signals

DEMO = share_path("config/demo.yaml")


@contextmanager
def running_filter(env, model, **more):
    parameters = {"model_file": model, "use_sim_time": True, **more}
    with Child(node_command("filter_node", parameters), env, 240) as node:
        yield node


def replay(env, **parameters):
    """The exit code and the output."""
    with Child(node_command("replay_node", parameters), env, 200) as node:
        return node.wait(), node.output


def play_beside_offline(env, folder, model, bag, **parameters):
    """The report, once the live estimates are found equal to the offline ones."""
    files = {"report": folder / "report.json", "estimates": folder / "live.csv"}
    with running_filter(env, model):
        code, output = replay(env, bag=bag, **files, **parameters)
    assert code == 0, output
    report = json.loads(files["report"].read_text())
    live = np.loadtxt(files["estimates"], delimiter=",", skiprows=1)
    offline = [[e.time, *e.mean] for e in run_bag(load_model(model), bag) if e.stamp]
    assert report["lost"] == 0 and len(live) > 0.9 * report["sent"] > 0
    np.testing.assert_allclose(live[:, 1], np.array(offline)[: len(live), 0], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(live[:, 2:], np.array(offline)[: len(live), 1:])
    return report


def write_walk(folder, type_, field, messages, schema=None):
    """A model that measures one field, and a bag with a message every 0.1 s."""
    settings, schema = walk(), schema or standard_schema()
    settings["sensors"]["z"]["type"] = type_
    settings["sensors"]["z"]["channels"]["x"]["field"] = field
    (folder / "model.yaml").write_text(format_parameters(settings))
    with BagWriter(folder / "bag") as bag:
        bag.add_topic("/z", type_, schema)
        for step, message in enumerate(messages):
            bag.write("/z", EPOCH * 10**9 + step * 10**8, encode(schema, type_, message))
    return folder / "model.yaml", folder / "bag"


@pytest.fixture(scope="module")
def attack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay") / "attack"
    arguments = ["--steps", "40", "--samples", "3", "--seed", "2", "--jobs", "1"]
    assert main(["attack", str(DEMO), *arguments, "-o", str(folder)]) == 0
    return folder


def test_labyrinth_live_equals_offline(bare_ros_env, tmp_path, data):
    model = data.parent / "examples/labyrinth.yaml"
    report = play_beside_offline(bare_ros_env, tmp_path, model, data / "labyrinth", max_rmse=0.135)
    assert report["sent"] == report["bags"][0]["estimates"] == 14_546


@pytest.mark.parametrize(
    ("model", "bag", "seconds"),
    [
        ("examples/woods.yaml", "woods", 100),  # A custom type.
        ("config/husky.yaml", "husky.bag", 20),  # ROS 1.
        ("config/planar.yaml", "turtlebot_dropouts", 63),  # SQLite, and late messages.
    ],
)
def test_recordings_live_equal_offline(ros_env, tmp_path, data, model, bag, seconds):
    path = share_path(model) if model.startswith("config") else data.parent / model
    play_beside_offline(ros_env, tmp_path, path, data / bag, duration=seconds)


def test_static_transforms_arrive_after_an_offset(ros_env, tmp_path, data):
    with running_filter(ros_env, share_path("config/car.yaml")):
        limits = {"offset": 60, "duration": 5, "report": tmp_path / "report.json"}
        assert replay(ros_env, bag=data / "car", **limits)[0] == 0
    (outcome,) = json.loads(limits["report"].read_text())["bags"]
    assert outcome["sources"]["imu"] == {"used": pytest.approx(500, abs=5)}


def test_a_message_with_no_header_is_stamped_by_the_clock(bare_ros_env, tmp_path):
    messages = [{"data": float(step % 7)} for step in range(50)]
    model, bag = write_walk(tmp_path, "std_msgs/msg/Float64", "data", messages)
    assert play_beside_offline(bare_ros_env, tmp_path, model, bag)["sent"] == 50


def test_a_layout_from_another_distribution_is_converted(bare_ros_env, tmp_path):
    kind, schema = "sensor_msgs/msg/Range", dict(standard_schema())
    schema[kind] = (schema[kind][0], Field("retired", "float64"), *schema[kind][1:])
    stamps = [EPOCH * 10**9 + step * 10**8 for step in range(20)]
    stamps[9] += 10**17  # A stray, whose answer waits for the next message.
    messages = [{"header": header(at), "range": float(at % 7)} for at in stamps]
    model, bag = write_walk(tmp_path, kind, "range", messages, schema)
    report = play_beside_offline(bare_ros_env, tmp_path, model, bag)
    assert report["bags"][0]["sources"] == {"z": {"used": 19, "stray_stamp": 1}}


def test_a_folder_of_bags_is_scored_against_limits(bare_ros_env, tmp_path, attack):
    expected = []
    for path in sorted(attack.glob("sample_*")):
        with Bag(path) as bag:
            truth = [bag.decode(t, raw).position for t, _, raw in bag.messages(["/ground_truth"])]
        estimates = list(run_bag(load_model(DEMO), path))
        errors = (np.array([e.mean for e in estimates]) - truth)[:, :2]
        weighted = np.linalg.solve([e.covariance[:2, :2] for e in estimates], errors[:, :, None])
        expected.append([np.sqrt(np.mean(errors**2) * 2), np.mean(errors * weighted[:, :, 0])])
    rmse = sorted(row[0] for row in expected)
    files = {"report": tmp_path / "report.json", "junit": tmp_path / "junit.xml"}
    common = {"bag": attack, "states": "x y", **files}
    with running_filter(bare_ros_env, attack / "model.yaml"):
        code, output = replay(bare_ros_env, **common, max_rmse=(rmse[1] + rmse[2]) / 2)
        assert code == 1 and "FAILED: 2 of 3" in output
        report = json.loads(files["report"].read_text())
        np.testing.assert_allclose([[b["rmse"], b["nees"]] for b in report["bags"]], expected)
        suite = ElementTree.parse(files["junit"]).find("testsuite")
        assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["3", "1", "0"]
        assert "above max_rmse" in suite.find("testcase/failure").get("message")

        code, output = replay(bare_ros_env, **common)
        assert code == 2 and "force:=true" in output
        assert json.loads(files["report"].read_text()) == report

        paced = {"lockstep": False, "rate": 8, "max_rmse": rmse[2] * 1.001, "max_latency": 30}
        assert replay(bare_ros_env, **common, **paced, force=True)[0] == 0
        report = json.loads(files["report"].read_text())
        assert all(bag["seconds"] > 3.9 / 8 and bag["latency"]["p99"] > 0 for bag in report["bags"])


def test_a_broken_bag_is_an_error_and_the_others_still_run(bare_ros_env, tmp_path, attack):
    folder = tmp_path / "bags"
    shutil.copytree(attack / "sample_000", folder / "b <&\x01>")
    (folder / "a.mcap").write_text("not a bag")
    with running_filter(bare_ros_env, DEMO):
        assert replay(bare_ros_env, bag=folder, junit=tmp_path / "junit.xml")[0] == 2
    broken, whole = ElementTree.parse(tmp_path / "junit.xml").iter("testcase")
    assert "is not a bag" in broken.find("error").get("message")
    assert whole.get("name").endswith("b <&\ufffd>") and [e.tag for e in whole] == ["system-out"]


@pytest.mark.parametrize(
    ("parameters", "said"),
    [
        ({"timeout": 1}, "/rspkf was not ready within 1 s"),
        ({"max_rsme": 1}, "Did you mean 'max_rmse'"),
        ({"bag": "absent"}, "absent does not exist"),
    ],
)
def test_replay_cannot_pass_by_mistake(bare_ros_env, attack, parameters, said):
    code, output = replay(bare_ros_env, **{"bag": attack, **parameters})
    assert code == 2 and said in output and "Traceback" not in output


def test_a_filter_that_uses_nothing_fails_and_an_interrupt_leaves_no_file(bare_ros_env, tmp_path):
    messages = [{"header": header(EPOCH * 10**9 + i), "point": {"x": np.nan}} for i in range(20)]
    model, bag = write_walk(tmp_path, "geometry_msgs/msg/PointStamped", "point.x", messages)
    with running_filter(bare_ros_env, model):
        code, output = replay(bare_ros_env, bag=bag)
        assert code == 1 and "z: no message was used. invalid" in output
        slow = {"bag": bag, "rate": 0.01, "report": tmp_path / "out/report.json"}
        for number in termination_signals():
            with Child(node_command("replay_node", slow), bare_ros_env) as node:
                node.wait_for("Waiting for")
                assert node.stop(number) == 130
    assert not list((tmp_path / "out").iterdir())


def test_legs_are_started_and_the_route_is_scored(bare_ros_env, tmp_path):
    save(tmp_path / "rover.yaml", ROVER)
    write_drive(tmp_path / "real", 12, late=0.15)
    line = f"attack {tmp_path}/rover.yaml --like {tmp_path}/real --legs --leg-seconds 3 -j 1"
    assert rspkf(f"{line} -o {tmp_path}/out") == 0
    model, bag = tmp_path / "out/model.yaml", tmp_path / "out/sample_000"
    (outcome,) = play_beside_offline(bare_ros_env, tmp_path, model, bag, states="x y")["bags"]
    assert outcome["sources"] == {
        "wheels": {"used": 120},
        "radio": {"used": 60},
        "compass": {"used": 60},
    }
    truth = read(bag)["/ground_truth"]
    truth = dict(zip(stamps(truth), (m.position[:2] for m in truth), strict=True))
    squares = {e.stamp: ((e.mean[:2] - truth[e.stamp]) ** 2).sum() for e in run_bag(model, bag)}
    for found, leg in zip(
        outcome["legs"], json.loads((tmp_path / "out/attack.json").read_text())["legs"], strict=True
    ):
        own = [square for at, square in squares.items() if leg["first"] <= at <= leg["last"]]
        assert found["rmse"] == pytest.approx(np.sqrt(np.mean(own)))


def test_a_rare_failure_replays_with_its_error_and_fails_a_broken_model(bare_ros_env, tmp_path):
    write_outing(tmp_path / "real", 14)
    save(tmp_path / "m.yaml", OUTDOOR)
    line = f"attack {tmp_path}/m.yaml --like {tmp_path}/real --chance 0.01 --runs 20 --no-standard"
    assert rspkf(f"{line} -j 1 -o {tmp_path}/out") == 0
    bag, found = tmp_path / "out/sample_000", json.loads((tmp_path / "out/attack.json").read_text())
    (outcome,) = play_beside_offline(bare_ros_env, tmp_path, tmp_path / "m.yaml", bag)["bags"]
    assert outcome["max_error"] == pytest.approx(found["exceedance"][-1]["error"])
    assert outcome["limits"] == found["bags"]["sample_000"]["limits"]
    assert list(outcome["scores"]["state"]["rmse_by_name"]) == ["x", "y"]
    save(tmp_path / "broken.yaml", changed(OUTDOOR, BREAKS["missing sensor"]))
    with running_filter(bare_ros_env, tmp_path / "broken.yaml"):
        code, output = replay(bare_ros_env, bag=bag)
        assert code == 1 and "which the bag suggests" in output and "nothing on /fix" in output
        assert replay(bare_ros_env, bag=bag, max_error=1000.0)[0] == 0


def test_a_robots_file_replays_legs_once_told_as_the_error_says(bare_ros_env, tmp_path, caplog):
    folder = Path(__file__).parents[1] / "released/10050b2/attack"
    bag, report = folder / "sample_000", tmp_path / "report.json"
    with running_filter(bare_ros_env, DEMO):
        code, output = replay(bare_ros_env, bag=bag)
    assert code != 0 and "-p accept_leg_starts:=true" in output
    with running_filter(bare_ros_env, DEMO, accept_leg_starts=True):
        code, output = replay(bare_ros_env, bag=bag, report=report)
    (outcome,) = json.loads(report.read_text())["bags"]
    legs = json.loads((folder / "attack.json").read_text())["legs"]
    assert code == 0 and outcome["events"] == {"leg_starts": len(legs)}
    assert not outcome["warnings"]
    *_, last = run_bag(DEMO, bag)
    expected = json.loads(folder.with_suffix(".estimate.json").read_text())["mean"]
    assert last.mean == pytest.approx(expected) and "replaced the whole state" in caplog.text


def test_time_spent_wrong_counts_until_the_filter_warns(bare_ros_env, tmp_path):
    """Wheels that stop being heard are reported dead. Wheels that slip are believed."""
    wheels = {"topic": "wheels", "type": TWIST, "read": {"v": "twist.linear.x"}, "timeout": 1.5}
    process = {"derivative": {"x": "v"}, "noise": 1e-8}
    settings = walk(inputs={"wheels": wheels}, process=process, initial={"variance": 1e-8})
    settings["sensors"]["z"]["channels"]["x"]["variance"] = 1e6
    save(tmp_path / "m.yaml", settings)
    speeds = [
        ("/wheels", TWIST, k / 10, {"twist": {"linear": {"x": 1.0 + (k > 100)}}})
        for k in range(200)
    ]
    write_bag(tmp_path / "real", speeds + [("/z", POINT, k / 10, {}) for k in range(200)])
    for fault in ("dropout", "wheel_slip"):
        line = f"attack {tmp_path}/m.yaml --like {tmp_path}/real --fault {fault} --fault-time 10:"
        assert rspkf(f"{line} --fault-sensor wheels -o {tmp_path}/{fault}") == 0
        shutil.move(tmp_path / fault / "sample_000", tmp_path / "bags" / fault)
    with running_filter(bare_ros_env, tmp_path / "m.yaml"):
        limits = {"max_unwarned": 4, "wrong_above": 0.5, "report": tmp_path / "report.json"}
        code, output = replay(bare_ros_env, bag=tmp_path / "bags", **limits)
        dropout, slip = json.loads(limits["report"].read_text())["bags"]
        replay(bare_ros_env, bag=tmp_path / "bags/dropout", faulty="z", force=True, **limits)
    (misblamed,) = json.loads(limits["report"].read_text())["bags"]
    assert misblamed["unwarned_seconds"] == misblamed["wrong_seconds"] > 9
    assert code == 1 and "1 of 2 bags passed" in output and "above max_unwarned" in output
    assert dropout["wrong_seconds"] == pytest.approx(9.25, abs=0.11)
    assert 0 < dropout["unwarned_seconds"] < 2.5 and "dead" in dropout["warnings"][0]["message"]
    assert slip["unwarned_seconds"] == slip["wrong_seconds"] == pytest.approx(9.5, abs=0.11)
