"""The manual's examples run, and its links and reference are current."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rspkf_ros import Estimator, load_model
from rspkf_ros.analysis.replay.replay_keys import REPLAY
from rspkf_ros.cli.main import build_parser, main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page, *start):
    lines = (line for block in blocks(page, "sh") for line in block.replace("\\\n", "").split("\n"))
    split = (shlex.split(line, comments=True) for line in lines)
    return [words for words in split if tuple(words[: len(start)]) == start]


def everywhere(find):
    return [
        pytest.param(found, id=f"{page.stem}-{index}")
        for page in PAGES
        for index, found in enumerate(find(page))
    ]


@pytest.mark.parametrize("text", everywhere(lambda page: blocks(page, "yaml")))
def test_models_compile_and_suit_ros(text, tmp_path):
    (tmp_path / "model.yaml").write_text(text)
    model = load_model(tmp_path / "model.yaml")
    assert not model.document.warnings
    assert len(Estimator(model).estimate.mean) == len(model.states)


def test_the_python_example_runs():
    (text,) = blocks(ROOT / "docs/python.md", "python")
    names = {}
    exec(text, names)
    assert names["estimate"].time == 3


def test_the_example_of_a_kind_is_the_only_file_that_it_takes(tmp_path):
    shutil.copytree(ROOT / "rspkf_ros", tmp_path / "rspkf_ros")
    (text,) = blocks(ROOT / "docs/architecture.md", "python")
    (tmp_path / "rspkf_ros/presets/sensors/airspeed.py").write_text(text)
    script = """if True:
        from rspkf_ros import Estimator, load_model
        probe = {"kind": "airspeed", "topic": "air", "variance": 25.0, "factor": 2.0}
        filter_ = Estimator(load_model({"preset": "planar", "sensors": {"probe": probe}}))
        print(filter_.process("air", {"data": 3.0}, 10**9)[0].state["vx"])"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, timeout=240)
    assert float(printed) == pytest.approx(3.0)  # Halfway from a prior of 0, as uncertain, to 6.


def test_the_plugin_example_fits_the_first_model(tmp_path):
    page = ROOT / "docs/models.md"
    (tmp_path / "from_the_manual.py").write_text(blocks(page, "python")[0])
    text = re.sub(r"      derivative: .*\n", "", blocks(page, "yaml")[0])
    (tmp_path / "model.yaml").write_text(text + "    plugin: from_the_manual:make\n")
    filter_ = Estimator(load_model(tmp_path / "model.yaml"))
    for second in (1, 2):
        twist = {"linear": {"x": 2.0}, "angular": {"z": 0.0}}
        header = {"stamp": {"sec": second, "nanosec": 0}}
        (estimate,) = filter_.process("wheels", {"header": header, "twist": twist})
    assert estimate.state["x"] == pytest.approx(3.0, abs=0.02)


@pytest.mark.parametrize("words", everywhere(lambda page: commands(page, "rspkf")))
def test_commands_have_the_arguments_shown(words):
    assert build_parser(words[1]).parse_args(words[1:]).run


@pytest.mark.parametrize("words", everywhere(lambda page: commands(page, "ros2", "launch")))
def test_launch_files_have_the_arguments_shown(words):
    source = (ROOT / "launch" / words[3]).read_text()
    for name in (word.partition(":=")[0] for word in words[4:]):
        assert f'"{name}"' in source or ("REPLAY" in source and name in REPLAY)


def test_the_tutorial_runs_on_a_real_robot(data, tmp_path, monkeypatch):
    page = ROOT / "docs/tutorial.md"
    monkeypatch.chdir(tmp_path)
    Path("my_bag").symlink_to(data / "turtlebot_jazzy")
    for words in commands(page, "rspkf"):
        quick = {
            "tune": ["--budget", "3", "--jobs", "1"],
            "attack": ["--runs", "20", "--steps", "600", "--jobs", "1"],
        }
        assert main([*words[1:], *quick.get(words[1], [])]) == 0, words
    Path("shown.yaml").write_text(blocks(page, "yaml")[0])
    assert load_model("shown.yaml").states == load_model("model.yaml").states
    assert Path("attack/sample_calm/metadata.yaml").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()


def test_the_parameter_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs/make_parameters.py"))["page"]()
    assert (ROOT / "docs/parameters.md").read_text() == page, "Run docs/make_parameters.py."
