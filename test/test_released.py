"""What users stored with a release still opens, and the names that they wrote still work."""

import copy
import functools
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from builders import estimator, feed, fix, imu, odometry, point, stamp, xyz
from numpy.testing import assert_allclose

import rspkf_ros
from rspkf_ros.analysis.replay.replay_keys import REPLAY
from rspkf_ros.analysis.truth import load_truth
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.cli.main import build_parser, main
from rspkf_ros.fusion.state.leg_start import START_TYPE, encode_start, set_start
from rspkf_ros.fusion.state.saved_state import restore_state
from rspkf_ros.fusion.statuses import STATUSES
from rspkf_ros.messages.encoder import encode
from rspkf_ros.nodes.filter.state_keeper import StateKeeper
from rspkf_ros.parameters.declare import each_setting
from rspkf_ros.parameters.foreign_keys import NODE_SETTINGS
from rspkf_ros.parameters.model_keys import MODEL
from rspkf_ros.presets.preset_keys import KIND, PRESET
from rspkf_ros.presets.robots import PRESETS
from rspkf_ros.presets.sensors import KINDS

RELEASED = Path(__file__).with_name("released")
FIRST, SECOND = "6ed62c0", "10050b2"
SURFACES = {
    release: json.loads((RELEASED / release / "surface.json").read_text())
    for release in (FIRST, SECOND)
}
HEADING = np.exp(2j)

each_release = pytest.mark.parametrize("release", SURFACES)


def entries(part):
    """Each entry of one part of every surface, with its words."""
    return [
        pytest.param(name, words.split(), id=f"{release}-{name}")
        for release, surface in SURFACES.items()
        for name, words in surface.get(part, {}).items()
    ]


def command_parser(command):
    return build_parser(command)._subparsers._group_actions[0].choices[command]


@pytest.mark.parametrize(("command", "flags"), entries("flags"))
def test_flags(command, flags):
    assert set(flags) <= command_parser(command)._option_string_actions.keys()


@pytest.mark.parametrize(("argument", "choices"), entries("choices"))
def test_choices(argument, choices):
    command, name = argument.split()
    (action,) = (a for a in command_parser(command)._actions if name in (a.dest, *a.option_strings))
    assert set(choices) <= set(action.choices)


def keys_of_kind(name):
    """Those that a kind takes beside the keys of every kind."""
    return KINDS[name].options


@pytest.mark.parametrize(("section", "keys"), entries("keys"))
def test_keys(section, keys):
    sections = {"model": MODEL, "preset": PRESET, "kind": KIND, "replay": REPLAY}
    sections |= {"node": NODE_SETTINGS} | {
        f"motion {name}": PRESETS[name].motion for name in PRESETS
    }
    kind = section.partition("kind ")[2]
    assert set(keys) <= dict(each_setting(keys_of_kind(kind) if kind else sections[section])).keys()


@each_release
def test_statuses_and_python_names(release):
    assert set(SURFACES[release]["statuses"].split()) <= set(STATUSES)
    for name, arguments in SURFACES[release]["python"].items():
        found = functools.reduce(getattr, name.split("."), rspkf_ros)
        if arguments is not None:
            old, now = arguments.split(), inspect.signature(found).parameters
            assert list(now)[: len(old)] == old
            assert all(now[new].default is not inspect.Parameter.empty for new in now.keys() - old)


@pytest.mark.parametrize(("attack", "columns"), entries("columns"))
def test_csv_columns(attack, columns, tmp_path):
    """A preset may gain states, and so columns."""
    folder, output = RELEASED / SECOND / attack, tmp_path / "out.csv"
    assert main(["run", f"{folder}/model.yaml", f"{folder}/sample_000", "-o", str(output)]) == 0
    now = output.read_text().partition("\n")[0].split(",")
    assert [name for name in now if name in columns or attack == "attack"] == columns


@pytest.mark.parametrize(("release", "model"), [(FIRST, "planar"), (SECOND, "node")])
def test_topics_services_and_diagnostics(probe, release, model):
    from lifecycle_msgs.msg import Transition
    from lifecycle_msgs.srv import ChangeState
    from sensor_msgs.msg import Imu

    surface, node = SURFACES[release], probe.node
    settings = rspkf_ros.load_model(RELEASED / release / f"{model}.yaml").document.tree
    probe.start(settings, "Ready|Waiting to be configured")
    if not settings.get("autostart", True):
        for step in (Transition.TRANSITION_CONFIGURE, Transition.TRANSITION_ACTIVATE):
            request = ChangeState.Request(transition=Transition(id=step))
            assert probe.call(ChangeState, "/rspkf/change_state", request).success

    def offered(listed, names):
        return names.items() <= {name: types[0] for name, types in listed()}.items()

    assert probe.until(lambda: offered(node.get_topic_names_and_types, surface["topics"]))
    assert probe.until(lambda: offered(node.get_service_names_and_types, surface["services"]))
    if "diagnostics" in surface:
        send = probe.publisher(Imu, "imu")
        probe.connect()
        send(imu(1, (np.nan,) * 3))
        probe.until(lambda: probe.diagnosis("imu", "")[1]["refused"] == "1")
        for name, keys in surface["diagnostics"].items():
            assert set(keys.split()) <= probe.diagnosis(name, "")[1].keys()


def drive(filter_, start, place, seconds=2):
    """The way made at 1 m/s along `HEADING`."""
    messages = []
    for k in range(50 * seconds):
        t, at = start + k / 50, place + k / 50 * HEADING
        messages += [("imu", imu(t)), ("odom", odometry(t, 1.0))]
        messages += [("fix", fix(t, at.real, at.imag))] * (k % 10 == 0)
    last = feed(filter_, [pair for pair in messages if pair[0] in filter_.model.topics])[-1]
    return complex(last.state["x"], last.state["y"]) - place


def restored_whole(release, model, state):
    """The filter, and what the file holds."""
    filter_ = estimator(RELEASED / release / f"{model}.yaml")
    path = RELEASED / release / f"{state}.state.json"
    StateKeeper(path, "/any/node", 5.0).restore(filter_)
    saved, got = json.loads(path.read_text()), filter_.estimate
    places = [filter_.model.states.index(name) for name in saved["states"]]
    assert_allclose(got.mean[places], saved["mean"])
    assert_allclose(got.covariance[np.ix_(places, places)], saved["covariance"])
    return filter_, saved


@each_release
@pytest.mark.parametrize(
    ("model", "state"),
    [*((name, name) for name in ("planar", "inertial", "kinematic")), ("expanded", "planar")],
)
def test_a_saved_state_opens_whole_and_the_drive_goes_on(release, model, state):
    filter_, saved = restored_whole(release, model, state)
    assert filter_.model.datum(filter_.estimate.belief) == (47, 8, 400)
    assert drive(filter_, 500, complex(*saved["mean"][:2])) == pytest.approx(2 * HEADING, abs=0.1)
    assert not filter_.health.events


def test_an_adaptive_state_keeps_what_it_learnt():
    filter_, saved = restored_whole(SECOND, "adaptive", "adaptive")
    learnt = filter_.learnt()
    assert saved["learnt"]["noise_scale"].items() <= learnt.noise_scale.items()
    assert learnt.variance_scale["fix"] == saved["learnt"]["variance_scale"]["fix"]
    assert drive(filter_, 500, complex(*saved["mean"][:2])) == pytest.approx(2 * HEADING, abs=0.1)


def test_a_saved_attitude_opens_whole_and_the_turn_goes_on():
    """With no compass, only the file can tell the heading."""
    filter_, _ = restored_whole(SECOND, "attitude", "attitude")
    last = feed(filter_, [("imu", imu(500 + k / 50, (0, 0, 0.5))) for k in range(51)])[-1]
    assert last.mean[:3] == pytest.approx([0, 0, 2.5], abs=0.03)
    field = 2e-5j * np.exp(-2.5j)
    compass = {"header": stamp(501), "magnetic_field": xyz(field.real, field.imag, -4e-5)}
    (last,) = filter_.process("mag", compass | {"magnetic_field_covariance": [0.0] * 9})
    assert last.status == "used" and last.mean[2] == pytest.approx(2.5, abs=0.03)


@each_release
@pytest.mark.parametrize("change", [{"sensors__odom__scale": "vx"}, {"sensors__imu__bias": ""}])
def test_a_saved_state_opens_when_a_state_is_gained_or_lost(release, change):
    filter_ = estimator(RELEASED / release / "planar.yaml", **change)
    path = RELEASED / release / "planar.state.json"
    prior, saved = filter_.estimate.state, json.loads(path.read_text())
    restore_state(filter_, path, "/rspkf")
    assert set(prior) != set(saved["states"])
    old = dict(zip(saved["states"], saved["mean"], strict=True))
    assert filter_.estimate.state == {name: old.get(name, value) for name, value in prior.items()}


def assert_same_numbers(estimate, path, rtol, atol):
    expected = json.loads(path.read_text())
    assert_allclose(estimate.mean, expected["mean"], rtol, atol)
    assert_allclose(estimate.covariance, expected["covariance"], rtol, atol)


@each_release
def test_an_attack_bag_gives_the_same_estimate(release):
    folder = RELEASED / release
    *_, last = rspkf_ros.run_bag(folder / "attack/model.yaml", folder / "attack/sample_000")
    assert_same_numbers(last, folder / "attack.estimate.json", 1e-9, 1e-15)


def test_a_presets_legs_start_where_they_were_drawn():
    """A filter that missed a start would have to search for its heading."""
    folder = RELEASED / SECOND / "preset_legs"
    estimates = rspkf_ros.run_bag(folder / "model.yaml", folder / "sample_000")
    states = {estimate.stamp: estimate.state for estimate in estimates}
    with Bag(folder / "sample_000") as bag:
        truth = load_truth(bag, TRUTH_TOPIC)
    assert len(truth.stamps) == 30
    x, y, yaw = (
        [states[at][name] for at in truth.stamps] - truth.states[name] for name in ("x", "y", "yaw")
    )
    assert_allclose([x, y, np.angle(np.exp(1j * yaw))], 0, atol=0.4)


@pytest.mark.parametrize("name", ["adaptive", "adaptive_cart"])
def test_an_adaptive_leg_keeps_what_was_learnt(name):
    leg = json.loads((RELEASED / SECOND / "adaptive_legs.json").read_text())[name]
    filter_, again = (estimator(RELEASED / SECOND / f"{name}.yaml") for _ in range(2))
    text = {"data": json.dumps(leg["start"])}
    set_start(filter_, encode(standard_schema(), START_TYPE, text))
    assert filter_.learnt()._asdict() == leg["learnt"] != again.learnt()._asdict()
    set_start(again, encode_start(filter_.runtime))
    assert again.learnt() == filter_.learnt()


def test_a_tuned_file_keeps_its_variances():
    filter_ = estimator(RELEASED / FIRST / "tuned.yaml", filter__tolerance=0)
    (got,) = filter_.process("position", point(1, 1.0, 1.0))
    assert got.mean[:2] == pytest.approx([0.25 / (0.25 + 87 * 0.0025), 0.25 / (0.25 + 1.5 * 0.25)])


def test_a_tuned_file_keeps_its_calibration():
    """On raw readings it gives what the file without calibration gives on mended ones."""
    tuned = rspkf_ros.load_model(RELEASED / SECOND / "tuned.yaml").document.tree
    bare = copy.deepcopy(tuned)
    del bare["sensors"]["odom"]["factor"]
    for key in ("factor", "offset", "anchor_bias"):
        del bare["sensors"]["uwb"][key]

    def last(settings, speed, reading):
        messages = [("position", point(1, 0.0, 0.0))]
        for k in range(40):
            t, anchor = 1 + k / 10, "abcd"[k % 4]
            distance = abs(k / 10 * HEADING - complex(*tuned["tables"]["map"][anchor]))
            radio = {"header": stamp(t, anchor), "range": reading(distance, anchor)}
            radio |= {"min_range": 0.0, "max_range": 1e3, "variance": 0.0}
            messages += [("odom", odometry(t, speed, variance=0.0)), ("uwb", radio)]
        return feed(estimator(settings), messages)[-1].state

    def raw(distance, anchor):
        return (distance + 0.47948 * (anchor == "b")) / 0.95272 + 0.81221

    got, expected = last(tuned, 1 / 0.90766, raw), last(bare, 1.0, lambda distance, _: distance)
    assert complex(got["x"], got["y"]) == pytest.approx(3.9 * HEADING, abs=0.3)
    for name in ("x", "y", "vx"):
        assert got[name] == pytest.approx(expected[name], abs=0.01)


def test_a_drafted_file_follows_its_fixes():
    """The first fix is its origin."""
    way = drive(estimator(RELEASED / SECOND / "drafted.yaml"), 1, 0, seconds=6)
    assert way == pytest.approx(6 * HEADING, abs=0.1)


@each_release
def test_an_imported_file_follows_its_wheels(release):
    way = drive(estimator(RELEASED / release / "imported.yaml"), 1, 0)
    assert way == pytest.approx(1.98, abs=0.01)


def test_an_imported_file_gives_the_same_estimate():
    messages = []
    for k in range(100):
        t, force = 1 + k / 50, (0.2, 0, 9.80665)
        messages += [("imu", imu(t, (0, 0, 0.3), force)), ("odom", odometry(t, 1 + k / 250, 0.3))]
    last = feed(estimator(RELEASED / SECOND / "imported.yaml"), messages)[-1]
    # Its sigma points lie so close together that rounding is magnified.
    assert_same_numbers(last, RELEASED / SECOND / "imported.estimate.json", 1e-6, 1e-9)
