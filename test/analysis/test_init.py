"""`rspkf init`: what it drafts from a bag."""

import re
from pathlib import Path

import numpy as np
import pytest
from builders import imu, odometry, stamp
from scipy.spatial.transform import Rotation

from benchmarks.recordings import DATA, model_for, outage_errors, position_errors
from benchmarks.rover import ANCHORS, DEVIATIONS, TYPES, Rover, write_bag
from rspkf_ros import load_model, run_bag
from rspkf_ros.analysis.drafting.measures import white_variance
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.cli.main import main
from rspkf_ros.messages.encoder import encode
from rspkf_ros.messages.schema import Field

ROVER = Rover(seconds=40.0)
IMU = TYPES["imu"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RSPKF_DEBUG", raising=False)


def drafted(bag, *options):
    assert main(["init", str(bag), "-o", "model.yaml", *options]) == 0
    model = load_model("model.yaml")
    assert not model.document.warnings
    return model


def bag_with(change=lambda *message: [message], rover=ROVER, **types):
    """`change` turns each message into any number of them."""
    wanted = (*rover.topics, "ground_truth")
    messages = [new for old in rover.messages() if old[1] in wanted for new in change(*old)]
    return write_bag(Path("bag"), TYPES | types, messages)


def sensors_of(model):
    return {sensor["topic"]: sensor for sensor in model.document.tree["sensors"].values()}


def test_variances_are_measured_and_the_draft_follows_the_truth():
    model = drafted(bag := bag_with())
    found = {topic: sensor["default_variance"] for topic, sensor in sensors_of(model).items()}
    assert model.document.tree["preset"] == "planar"
    assert model.settings["accept_leg_starts"] is False
    assert found["imu"] == {"vyaw": pytest.approx(DEVIATIONS["gyro"] ** 2, rel=0.3)}
    assert found["position"]["x"] == pytest.approx(DEVIATIONS["position"] ** 2, rel=0.6)
    assert 1 < found["odom"]["vx"] / DEVIATIONS["vx"] ** 2 < 3
    assert position_errors(model, bag.resolve()).rmse < 0.1


@pytest.mark.parametrize("quiet", [False, True])
def test_white_noise_is_measured_beside_motion_and_spikes(quiet):
    t = np.arange(20_000)
    values = 50 * np.sin(t / 100) + np.random.default_rng(0).normal(0, 2, len(t))
    values[::500] += 1000
    assert white_variance(values, quiet) == pytest.approx(4, rel=0.15)


def test_truth_commands_other_filters_and_copies_are_left_out(capsys):
    twins = {"odom": ["odometry/filtered", "diff/echo"], "imu": ["imu/data_raw"]}
    twins["position"] = ["vicon/robot", "goal_point"]
    types = {twin: TYPES[topic] for topic, own in twins.items() for twin in own}
    bag = bag_with(lambda t, topic, m: [(t, n, m) for n in (topic, *twins.get(topic, ()))], **types)
    assert set(sensors_of(drafted(bag))) == {"odom", "imu", "position"}
    said = capsys.readouterr().out
    for topic, why in (("ground_truth", "truth"), ("filtered", "filter"), ("echo", "copies /odom")):
        for text in (said, Path("model.yaml").read_text()):
            assert re.search(f"{topic}: it .*{why}", text)
    again = drafted(bag, "--force", "--ignore", "position", "--use", "vicon/robot")
    assert set(sensors_of(again)) == {"odom", "imu", "vicon/robot"}


@pytest.mark.parametrize(("scale", "use"), [(1.0, "vx vyaw"), (1.5, "vx"), (-1.0, "vx")])
def test_wheels_that_misjudge_turns_give_their_speed_alone(scale, use):
    bag = bag_with(rover=ROVER._replace(turn_scale=scale))
    assert sensors_of(drafted(bag))["odom"]["use"] == use


@pytest.mark.parametrize("roll", [np.pi, np.pi / 2, 0.6])
def test_without_tf_gravity_gives_an_imu_s_tilt(roll, capsys):
    def tilt(t, topic, fields):
        if topic == "imu":
            turn = Rotation.from_euler("x", -roll).apply
            parts = {k: [v.get(axis, 0) for axis in "xyz"] for k, v in fields.items()}
            fields = {k: dict(zip("xyz", turn(v), strict=True)) for k, v in parts.items()}
        return [(t, topic, fields | ({"frame": "imu_link"} if topic == "imu" else {}))]

    model = drafted(bag := bag_with(tilt))
    assert abs(sensors_of(model)["imu"]["mount"][3]) == pytest.approx(roll, abs=0.02)
    assert "Where imu_link sits" in capsys.readouterr().out
    assert position_errors(model, bag.resolve()).rmse < 0.1


def test_stamps_of_zero_are_replaced_by_arrival():
    bag = bag_with(
        lambda t, topic, m: [(t, topic, m | {"header": stamp(0)} if topic == "imu" else m)]
    )
    assert [s.get("stamp") for s in sensors_of(drafted(bag)).values()].count("arrival") == 1
    assert {estimate.status for estimate in run_bag("model.yaml", bag)} == {"used"}


def test_anchors_are_asked_for_and_then_used(capsys):
    bag = bag_with(rover=ROVER._replace(topics=("odom", "uwb")))
    assert set(sensors_of(drafted(bag))) == {"odom"}
    assert "a, b, c, d. Write them to a CSV file" in capsys.readouterr().out
    Path("map.csv").write_text("".join(f"{key},{x},{y}\n" for key, (x, y) in ANCHORS.items()))
    assert main(["init", "bag", "-o", "far/model.yaml", "--anchors", "map.csv"]) == 0
    assert position_errors(load_model("far/model.yaml"), bag.resolve()).rmse < 3
    Path("other.csv").write_text("e,1,2\n")
    assert main(["init", "bag", "-o", "none.yaml", "--anchors", "other.csv"]) == 1
    assert "names no anchor" in capsys.readouterr().err


def test_an_imu_alone_in_degrees_and_g_gets_its_attitude():
    times = np.arange(1, 6, 0.01)
    messages = [(t, "imu", imu(1000 + t, (0, 0, 90 * np.sin(t)), (0, 0, 1))) for t in times]
    model = drafted(bag := write_bag(Path("bag"), TYPES, messages))
    *_, last = run_bag(model, bag)
    assert model.document.tree["preset"] == "attitude"
    assert last.state["attitude_z"] == pytest.approx(np.pi / 2 * (np.cos(1) - np.cos(6)), abs=0.05)


def test_names_in_a_bag_stay_text():
    frame = "x\nplugin: os:abort #"
    bag = bag_with(lambda t, topic, m: [(t, topic, m | {"frame": frame} if topic == "imu" else m)])
    assert "plugin" not in drafted(bag).document.tree


@pytest.mark.parametrize(
    ("topic", "raw", "fields", "why"),
    [
        ("/größe", None, None, "no such name"),
        ("/3d/imu", None, None, "no such name"),
        ("/imu", b"\0\1\0\0abc", None, "too few messages"),
        ("/imu", b"\x28\xb5\x2f\xfdnot zstd", None, "damaged"),
        ("/imu", None, (Field("angular_velocity", "geometry_msgs/msg/Vector3"),), "orientation"),
        ("/imu", encode(standard_schema(), IMU, imu(1, (np.nan, 0, 1))), None, "invalid"),
    ],
    ids=["umlaut", "digit", "junk", "packed", "redefined", "nan"],
)
def test_a_topic_that_cannot_be_used_is_left_out(topic, raw, fields, why, caplog):
    with BagWriter("bag") as writer:
        writer.add_topic("/in", TYPES["odom"])  # Nor may its sensor be named by a keyword.
        writer.add_topic(topic, IMU, fields and {IMU: fields})
        for k in range(1, 50):
            writer.write(
                "/in", k * 10**8, encode(standard_schema(), TYPES["odom"], odometry(k / 10))
            )
            writer.write(topic, k * 10**8, raw or encode(standard_schema(), IMU, imu(k / 10)))
    assert set(sensors_of(drafted("bag"))) == {"in"}
    assert re.search(f"Leaving out {topic}: .*{why}", caplog.text)
    assert f"# - {topic}: " in Path("model.yaml").read_text("utf-8")


def test_a_frame_may_hold_any_letter():
    frame = "größe😀"
    bag = bag_with(
        lambda t, topic, m: [(t, topic, m | {"frame": frame} if topic == "position" else m)]
    )
    assert drafted(bag).settings["outputs"]["odometry"]["frame"] == frame


def test_mistakes_get_one_line_and_no_file(capsys):
    bag_with(rover=ROVER._replace(topics=()))
    Path("mine.yaml").write_text("mine")
    for options, message in (
        ("-o model.yaml", "no sensor.*ground_truth: it looks like truth"),
        ("-o model.yaml --use gps", "no topic 'gps'"),
        ("-o mine.yaml", "--force"),
    ):
        assert main(f"init bag {options}".split()) == 1
        assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)
    assert not Path("model.yaml").exists() and Path("mine.yaml").read_text() == "mine"


@pytest.mark.parametrize("name", ["berlin", "snapir"])
def test_a_real_robot_is_drafted_about_as_well_as_by_a_user(data, name):
    own = load_model(DATA.parent / "examples" / "first" / f"{name}.yaml")
    assert position_errors(drafted(data / name), name).rmse < 1.5 * position_errors(own, name).rmse


def test_a_car_is_found_to_run_on_wheels(data):
    found, own = (outage_errors(model)[0] for model in (drafted(data / "car"), model_for("car")))
    assert np.median(found) < 1.5 * np.median(own)


def test_a_skid_steer_ends_where_it_should(data):
    *_, last = run_bag(drafted(data / "jackal.bag"), data / "jackal.bag")
    assert last.mean[:2] == pytest.approx([2.34, 2.70], abs=0.3)
