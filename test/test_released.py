"""What users stored with a release still opens, and the names that they wrote still work."""

import functools
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from builders import estimator, feed, fix, imu, odometry, point
from numpy.testing import assert_allclose

import rspkf_ros
from rspkf_ros.analysis.replay.replay_keys import REPLAY
from rspkf_ros.cli.main import build_parser
from rspkf_ros.fusion.state.overrides import restore_state
from rspkf_ros.fusion.statuses import STATUSES
from rspkf_ros.parameters.declare import each_setting
from rspkf_ros.parameters.model_keys import MODEL
from rspkf_ros.presets.preset_keys import KIND, KIND_EXTRAS, KINDS, MOTION, PRESET

RELEASED = Path(__file__).with_name("released")
SURFACE = json.loads((RELEASED / "surface.json").read_text())


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_flags(command):
    parser = build_parser(command)._subparsers._group_actions[0].choices[command]
    assert set(SURFACE["flags"][command].split()) <= parser._option_string_actions.keys()


@pytest.mark.parametrize("section", SURFACE["keys"])
def test_keys(section):
    sections = {"model": MODEL, "preset": PRESET, "kind": KIND, "replay": REPLAY}
    sections |= {f"motion {name}": keys for name, keys in MOTION.items()}
    sections |= {f"kind {name}": KIND_EXTRAS.get(name, {}) for name in KINDS}
    assert set(SURFACE["keys"][section].split()) <= dict(each_setting(sections[section])).keys()


def test_statuses_and_python_names():
    assert set(SURFACE["statuses"].split()) <= set(STATUSES)
    for name, arguments in SURFACE["python"].items():
        found = functools.reduce(getattr, name.split("."), rspkf_ros)
        if arguments is not None:
            old, now = arguments.split(), inspect.signature(found).parameters
            assert list(now)[: len(old)] == old
            assert all(now[new].default is not inspect.Parameter.empty for new in now.keys() - old)


def test_topics_and_services(probe):
    probe.start(rspkf_ros.load_model(RELEASED / "planar.yaml").document.tree)

    def offered(listed, names):
        return names.items() <= {name: types[0] for name, types in listed()}.items()

    assert probe.until(lambda: offered(probe.node.get_topic_names_and_types, SURFACE["topics"]))
    assert probe.until(lambda: offered(probe.node.get_service_names_and_types, SURFACE["services"]))


def drive(filter_, start, place):
    """Two seconds at 1 m/s, on a heading of 2 rad."""
    messages = []
    for k in range(100):
        t, at = start + k / 50, place + k / 50 * np.exp(2j)
        messages += [("imu", imu(t)), ("odom", odometry(t, 1.0))]
        messages += [("fix", fix(t, at.real, at.imag))] * (k % 10 == 0)
    last = feed(filter_, [pair for pair in messages if pair[0] in filter_.model.topics])[-1]
    return complex(last.state["x"], last.state["y"]) - place


@pytest.mark.parametrize(
    ("model", "state"),
    [*((name, name) for name in ("planar", "inertial", "kinematic")), ("expanded", "planar")],
)
def test_a_saved_state_opens_whole_and_the_drive_goes_on(model, state):
    filter_, path = estimator(RELEASED / f"{model}.yaml"), RELEASED / f"{state}.state.json"
    restore_state(filter_, path)
    saved, got = json.loads(path.read_text()), filter_.estimate
    places = [filter_.model.states.index(name) for name in saved["states"]]
    assert_allclose(got.mean[places], saved["mean"])
    assert_allclose(got.covariance[np.ix_(places, places)], saved["covariance"])
    assert filter_.model.datum(got.belief) == (47, 8, 400)
    assert drive(filter_, 500, complex(*saved["mean"][:2])) == pytest.approx(
        2 * np.exp(2j), abs=0.1
    )
    assert not filter_.health.events


@pytest.mark.parametrize("change", [{"sensors__odom__scale": "vx"}, {"sensors__imu__bias": ""}])
def test_a_saved_state_opens_when_a_state_is_gained_or_lost(change):
    filter_, path = estimator(RELEASED / "planar.yaml", **change), RELEASED / "planar.state.json"
    prior, saved = filter_.estimate.state, json.loads(path.read_text())
    restore_state(filter_, path)
    assert set(prior) != set(saved["states"])
    old = dict(zip(saved["states"], saved["mean"], strict=True))
    assert filter_.estimate.state == {name: old.get(name, value) for name, value in prior.items()}


def test_an_attack_bag_gives_the_same_estimate():
    *_, last = rspkf_ros.run_bag(RELEASED / "attack/model.yaml", RELEASED / "attack/sample_000")
    expected = json.loads((RELEASED / "attack.estimate.json").read_text())
    assert_allclose(last.mean, expected["mean"], rtol=1e-9)
    assert_allclose(last.covariance, expected["covariance"], rtol=1e-9, atol=1e-15)


def test_a_tuned_file_keeps_its_variances():
    filter_ = estimator(RELEASED / "tuned.yaml", filter__tolerance=0)
    (got,) = filter_.process("position", point(1, 1.0, 1.0))
    assert got.mean[:2] == pytest.approx([0.25 / (0.25 + 87 * 0.0025), 0.25 / (0.25 + 1.5 * 0.25)])


def test_an_imported_file_follows_its_wheels():
    assert drive(estimator(RELEASED / "imported.yaml"), 1, 0) == pytest.approx(1.98, abs=0.01)
