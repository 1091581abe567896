"""A command replaces only what rspkf wrote, never an input, and leaves no draft."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from builders import EPOCH, POINT, estimator, point, save_state, walk

from rspkf_ros import RspkfError
from rspkf_ros.analysis.replay.outcome import Outcome
from rspkf_ros.analysis.replay.reports import to_json, to_junit
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.layout import find_bags
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.cli.main import main
from rspkf_ros.files import atomic_output, check_output
from rspkf_ros.fusion.outputs.output_encoder import TYPES
from rspkf_ros.messages.encoder import encode
from rspkf_ros.own_outputs import own_files
from rspkf_ros.parameters.parameter_file import format_parameters

RELEASED = Path(__file__).parents[1] / "released"
MODEL = walk(outputs={"odometry": {"values": {"x": "x"}}}, filter={"tolerance": 0.01})
EKF = "ekf: {ros__parameters: {odom0: odom, odom0_config: [true" + ", false" * 14 + "]}}"
PLUGIN = "def make():\n    return {'z': lambda x: (x,)}\n"
ATTACK = "attack model.yaml --steps 20 --nominal -j 1"
WRITERS = [
    ("run model.yaml bag -o", "out.csv"),
    ("run model.yaml bag -o", "out.tum"),
    ("run model.yaml bag -o", "out"),
    ("smooth model.yaml bag -o", "out.csv"),
    ("eval model.yaml bag -o", "out.html"),
    ("eval model.yaml bag --json", "out.json"),
    ("tune model.yaml bag --budget 1 --no-calibration -j 1 -o", "out.yaml"),
    ("init bag -o", "out.yaml"),
    ("import robot_localization ekf.yaml -o", "out.yaml"),
    (f"{ATTACK} -o", "out"),
    (f"{ATTACK} -o", "out.npz"),
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RSPKF_DEBUG", raising=False)
    Path("model.yaml").write_text(format_parameters(MODEL))
    Path("ekf.yaml").write_text(EKF)
    random = np.random.default_rng(0)
    places = np.cumsum(random.normal(0, 0.5, 400)) + random.normal(size=400)
    with BagWriter("bag") as writer:
        writer.add_topic("/z", POINT)
        for k, x in enumerate(places):
            raw = encode(standard_schema(), POINT, point(EPOCH + k / 4, x))
            writer.write("/z", EPOCH * 10**9 + k * 250_000_000, raw)


def rspkf(line):
    return main(line.split())


def contents(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.fixture
def refusal(capsys):
    def said(line):
        before, _ = contents(), capsys.readouterr()
        assert rspkf(f"{line} --force") == 1
        assert contents() == before
        return capsys.readouterr().err.splitlines()[-1]

    return said


@pytest.mark.parametrize(("command", "name"), WRITERS)
def test_force_replaces_an_output_and_nothing_else(command, name, refusal):
    line = f"{command} {name}"
    Path(name).write_text("t,x\n1.5,2\n")
    assert "is no output of rspkf" in refusal(line) and "move it away" in refusal(line)
    Path(name).write_text("")
    assert rspkf(f"{line} --force") == 0
    written = own_files(Path(name))
    for file in written:
        os.utime(file, (0, 0))
    assert written and rspkf(line) == 1
    assert rspkf(f"{line} --force") == 0
    assert all(file.stat().st_mtime > 0 for file in written)


@pytest.mark.parametrize("command", ["run model.yaml bag", ATTACK, "study worst-case"])
def test_another_recording_is_kept(command, refusal):
    shutil.copytree("bag", "other")
    Path("other/notes.txt").write_text("mine")
    assert "is no output of rspkf" in refusal(f"{command} -o other")
    assert "is no output of rspkf" in refusal(f"{command} -o other/bag.mcap")


@pytest.mark.parametrize(
    ("more", "latched", "is_ours"), [({}, False, True), ({}, True, False), ({"z": POINT}, 0, False)]
)
def test_a_recording_of_the_node_is_not_taken_for_estimates(more, latched, is_ours):
    with BagWriter("live") as writer:
        for topic, type_ in (TYPES | more).items():
            writer.add_topic(topic.replace("~", "/rspkf"), type_, latched=latched)
    assert len(own_files(Path("live"))) == 2 * is_ours


def test_files_that_only_resemble_an_output_are_kept(refusal):
    Path("truth.tum").write_text("1700000000.000000000 1.250000 0.5 0.0 0.0 0.0 0.0 1.0\n")
    assert "is no output" in refusal("run model.yaml bag -o truth.tum")
    np.savez("mine.npz", states=[1], measurements=[2])
    assert "is no output" in refusal(f"{ATTACK} -o mine.npz")
    for _ in range(2):
        save_state(estimator(MODEL), Path("state.json"))
    assert "is no output" in refusal("eval model.yaml bag --json state.json")
    assert rspkf("init bag -o drafted.yaml") == 0
    assert "is a model" in refusal("eval model.yaml bag --json drafted.yaml")


@pytest.mark.parametrize("name", ["map.csv", "maps/../map.csv", "soft.csv", "hard.csv"])
def test_the_map_is_an_input_by_any_name(name, refusal):
    Path("map.csv").write_text("7,1.5,2\n")
    Path("soft.csv").symlink_to("map.csv")
    os.link("map.csv", "hard.csv")
    Path("maps").mkdir()
    Path("maps/model.yaml").write_text(format_parameters(MODEL | {"tables": {"m": "../map.csv"}}))
    for line in ("run {} bag -o", "smooth {} bag -o", "eval {} bag --json", "tune {} bag -o"):
        assert "would destroy the input" in refusal(f"{line.format('maps/model.yaml')} {name}")
    assert "would destroy the input" in refusal(f"attack maps/model.yaml -o {name}")


def test_an_output_that_is_now_an_input_is_kept(refusal):
    assert rspkf("smooth model.yaml bag -o best.tum") == rspkf(f"{ATTACK} -o attack") == 0
    Path("link").symlink_to("attack/sample_000")
    Path("linked").mkdir()
    Path("linked/sample_000.mcap").symlink_to("../attack/sample_000/sample_000.mcap")
    for line in (
        "eval model.yaml bag --truth best.tum --json best.tum",
        "attack attack/model.yaml -o attack",
        "run model.yaml link -o attack",
        "run model.yaml linked -o attack",
        "run model.yaml attack/sample_000 -o link/metadata.yaml",
    ):
        assert "would destroy the input" in refusal(line)


def with_plugin(module):
    sensor = MODEL["sensors"]["z"] | {"channels": {"x": {"field": "point.x", "variance": 1.0}}}
    return format_parameters(MODEL | {"plugin": f"{module}:make", "sensors": {"z": sensor}})


def test_a_plugin_is_an_input(refusal):
    Path("kept_plugin.py").write_text(PLUGIN)
    Path("model.yaml").write_text(with_plugin("kept_plugin"))
    assert rspkf("check model.yaml") == 0
    assert "would destroy the input" in refusal("run model.yaml bag -o kept_plugin.py")


@pytest.mark.parametrize("release", [None, "6ed62c0", "10050b2"])
def test_what_was_added_to_a_folder_stays(release):
    if release:
        shutil.copytree(RELEASED / release / "attack", "out")
        shutil.copytree("out/sample_000", "out/sample_002")
    else:
        assert rspkf(f"{ATTACK} --samples 3 -o out") == 0
    shutil.copytree("bag", "out/real")
    Path("out/link").symlink_to("../bag")
    added = ["out/notes.txt", "out/report.html", "out/sample_000/notes.txt"]
    for name in added:
        Path(name).write_text("mine")
    assert rspkf(f"{ATTACK} --seed 7 -o out --force") == 0
    assert '"seed": 7' in Path("out/attack.json").read_text()
    assert [bag.name for bag in find_bags(Path("out"))] == ["link", "real", "sample_000"]
    for _ in range(2):
        assert rspkf("run model.yaml bag -o out --force") == 0
    assert not Path("out/attack.json").exists() and Path("out/real/bag.mcap").exists()
    assert [Path(name).read_text() for name in added] == ["mine"] * 3


def test_a_released_attack_with_a_plugin_is_replaced():
    Path("old_plugin.py").write_text(PLUGIN)
    Path("model.yaml").write_text(with_plugin("old_plugin"))
    assert rspkf(f"{ATTACK} -o out") == 0
    Path("out/.rspkf").write_text("")
    assert rspkf(f"{ATTACK} -o out --force") == 0


def test_an_added_file_in_the_way_stops_the_whole_replacement(refusal):
    assert rspkf(f"{ATTACK} -o out") == 0
    shutil.copytree("bag", "out/sample_001")
    assert "sample_001/metadata.yaml exists" in refusal(f"{ATTACK} --samples 2 -o out")


@pytest.mark.parametrize(
    "content",
    [
        to_json([Outcome("bag")], {}),
        to_junit([Outcome("bag")]),
        b"bag,t,x\n0,1.500000000,2.0\n",
        (RELEASED / "6ed62c0/tuned.yaml").read_bytes(),
        (RELEASED / "6ed62c0/imported.yaml").read_bytes(),
        (RELEASED / "10050b2/drafted.yaml").read_bytes(),
    ],
    ids=["report", "junit", "estimates", "tuned", "imported", "drafted"],
)
def test_replay_reports_and_released_models_are_known(content):
    Path("old").write_bytes(content)
    with pytest.raises(RspkfError, match="pass --force"):
        check_output(Path("old"), False)


def test_a_file_that_appears_during_the_work_is_kept():
    with pytest.raises(RspkfError, match="no output"), atomic_output(Path("new"), True) as draft:
        draft.write_text("")
        Path("new").write_text("mine")
    assert Path("new").read_text() == "mine"


SIGNALLED = """
import os, sys
from rspkf_ros.cli import main, run_command

def play(*args, real=run_command.play):
    for count, estimate in enumerate(real(*args)):
        if count == 300:
            assert any(name.startswith(".rspkf-") for name in os.listdir())
            os.kill(os.getpid(), int(sys.argv[1]))
        yield estimate

run_command.play = play
sys.exit(main.main(sys.argv[2:]))
"""


@pytest.mark.parametrize(
    ("start", "number", "name", "code"),
    [
        ([], signal.SIGHUP, "out.csv", 130),
        ([], signal.SIGTERM, "out", 130),
        (["nohup"], signal.SIGHUP, "out.csv", 0),
    ],
)
def test_a_signal_leaves_no_draft(start, number, name, code):
    before = set(os.listdir())
    command = [
        *start,
        sys.executable,
        "-c",
        SIGNALLED,
        str(int(number)),
        "run",
        "model.yaml",
        "bag",
    ]
    ended = subprocess.run(
        [*command, "-o", name],
        capture_output=True,
        timeout=300,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    assert ended.returncode == code, ended.stderr
    assert set(os.listdir()) - before == (set() if code else {name})
