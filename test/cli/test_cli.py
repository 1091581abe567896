"""`rspkf run`, `check` and `import`, and what all commands have in common."""

import csv

import numpy as np
import pytest
from builders import EPOCH, POINT, estimator, feed, point, walk
from numpy.testing import assert_allclose

from rspkf_ros import run_bag
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.reader import Bag
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.cli.main import COMMANDS, main
from rspkf_ros.messages.encoder import encode
from rspkf_ros.parameters.parameter_file import format_parameters

MESSAGES = [point(EPOCH + k / 4, np.nan if k == 3 else np.sin(k)) for k in range(600)]
OUTPUTS = {"odometry": {"values": {"x": "2*x", "yaw": 1.0}}}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RSPKF_DEBUG", raising=False)
    settings = walk(outputs=OUTPUTS, filter={"tolerance": 0.01})
    settings["sensors"] = {'=evil,"name"': settings["sensors"]["z"]}
    (tmp_path / "model.yaml").write_text(format_parameters(settings))
    with BagWriter(tmp_path / "bag") as writer:
        writer.add_topic("/z", POINT)
        writer.add_topic("/dead", POINT)
        for k, message in enumerate(MESSAGES):
            writer.write(
                "/z", EPOCH * 10**9 + k * 250_000_000, encode(standard_schema(), POINT, message)
            )


def rspkf(line):
    return main(line.split())


def test_the_csv_has_an_exact_row_for_each_message(tmp_path):
    assert rspkf("run model.yaml bag -o out.csv") == 0
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header == ["t", "x", "cov_x_x", "source", "status", "nis", "theta"]
    expected = feed(estimator("model.yaml"), [("z", message) for message in MESSAGES])
    numbers = [[float(row[i]) for i in (0, 1, 2, 5, 6)] for row in rows]
    wanted = [[e.time, e.mean[0], e.covariance[0, 0], e.nis, e.theta] for e in expected]
    assert_allclose(numbers, wanted, rtol=1e-15)
    assert [row[4] for row in rows[2:5]] == ["used", "invalid", "used"]
    assert rows[0][3] == '\'=evil,"name"'
    assert [e.mean[0] for e in run_bag("model.yaml", "bag")] == [row[1] for row in numbers]


def test_a_tum_file_and_a_bag_hold_the_same_poses():
    assert rspkf("run model.yaml bag -o out.tum") == rspkf("run model.yaml bag -o out") == 0
    last, poses = list(run_bag("model.yaml", "bag"))[-1], np.loadtxt("out.tum")
    assert len(poses) == 599
    assert_allclose(poses[-1], [last.time, 2 * last.mean[0], 0, 0, 0, 0, np.sin(0.5), np.cos(0.5)])
    with Bag("out") as bag:
        final = {topic: bag.decode(topic, raw) for topic, _, raw in bag.messages(bag.topics)}
    assert final["/rspkf/state"].name == ["x"]
    assert_allclose(
        final["/rspkf/covariance"].data,
        [EPOCH + 149, MESSAGES[-1]["header"]["stamp"]["nanosec"], last.covariance[0, 0]],
    )
    assert final["/odometry/filtered"].pose.covariance[0] == pytest.approx(
        4 * last.covariance[0, 0]
    )
    assert final["/tf"].transforms[0].transform.translation.x == poses[-1, 1]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("run model.yaml bag -o old.csv", "pass --force"),
        ("run model.yaml bag -o bag --force", "destroy the input"),
        ("run model.yaml bag -o . --force", "destroy the input"),
        ("run model.yaml bag -o folder --force", "is no output of rspkf"),
        ("run model.yaml bag -o out.xlsx", "Name a .csv"),
        ("run model.yaml nowhere -o old.csv --force", "nowhere"),
        ("run nothing.yaml bag -o out.csv", "Cannot read nothing.yaml"),
        ("run other.yaml bag -o old.csv --force", "no topic 'gps'. It has: /dead"),
        ("run path.yaml bag -o old.csv --force", "Did you mean 'point'"),
        ("run model.yaml bag -o out.csv --tolerance -1", "filter.tolerance"),
        ("check path.yaml", "Did you mean 'point'"),
        ("check other.yaml bag", "no topic 'gps'"),
        ("import robot_localization model.yaml -o out.yaml", "no odom0"),
    ],
)
def test_a_failure_is_one_line_and_changes_no_file(tmp_path, capsys, line, said):
    text = (tmp_path / "model.yaml").read_text()
    (tmp_path / "other.yaml").write_text(text.replace("topic: z", "topic: gps"))
    (tmp_path / "path.yaml").write_text(text.replace("point.x", "piont.x"))
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/notes.txt").write_text("mine")
    (tmp_path / "old.csv").write_text("t,x,cov_x_x,source,status,nis,theta\n")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = contents()
    assert rspkf(line) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert error.startswith("error: ")
    assert said in error
    assert contents() == before


def test_a_run_in_which_a_sensor_is_never_used_fails(tmp_path, capsys):
    text = (tmp_path / "model.yaml").read_text()
    (tmp_path / "model.yaml").write_text(
        text.replace("variance: 1.0", "variance: 0*x + 0*t + (x > 9)")
    )
    assert rspkf("run model.yaml bag -o out.csv") == 1
    assert "no message was used. no_variance" in capsys.readouterr().err


@pytest.mark.parametrize(
    "line",
    [
        "check {}",
        "run {} -o out.csv",
        "smooth {} -o out.csv",
        "eval {}",
        "tune {} -o out.yaml --budget 1 -j 1",
    ],
)
@pytest.mark.parametrize(
    ("section", "optional"), [("sensors", False), ("inputs", False), ("sensors", True)]
)
def test_an_empty_topic_fails_unless_it_is_optional(
    tmp_path, capsys, caplog, line, section, optional
):
    settings = walk(inputs={})
    reads = settings["sensors"]["z"] if section == "sensors" else {"read": {"u": "point.x"}}
    settings[section]["dead"] = reads | {"topic": "dead", "type": POINT, "optional": optional}
    (tmp_path / "model.yaml").write_text(format_parameters(settings))
    assert rspkf(line.format("model.yaml bag")) == (0 if optional else 1)
    assert "/dead in bag is empty" in caplog.text
    assert ("'optional: true'" in capsys.readouterr().err + caplog.text) != optional


def test_check_explains_the_model_and_the_bag(capsys):
    assert rspkf("check model.yaml bag") == 0
    said = capsys.readouterr().out
    for part in (
        "x: 0, variance 1",
        "tolerance 0.01",
        "599 used, 1 invalid",
        "The model is valid.",
    ):
        assert part in said


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_with_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"rspkf {command}" in capsys.readouterr().out.partition("Example")[2]
