"""`rspkf smooth`, against least squares over the whole recording."""

import csv
from pathlib import Path

import numpy as np
import pytest
from builders import ARRAY, POINT, array, array_sensor, odometry, point, walk, xyz
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from benchmarks.recordings import model_for
from benchmarks.rover import TYPES, Rover, write_bag
from benchmarks.simulator import DATUM, STEP, Drive
from benchmarks.smoothing import mid_outage_errors, track_errors
from rspkf_ros import Estimator, load_model, run_bag, smooth_bag
from rspkf_ros.analysis.smoothing import reading_log, smoother
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.cli.main import main
from rspkf_ros.fusion.inputs.packed_readings import pack_readings
from rspkf_ros.messages.encoder import encode
from rspkf_ros.parameters.parameter_file import format_parameters

MOVE, NOISE = np.array([[1, 0.5], [0, 0.9]]), np.diag([0.02, 0.3])
PRIOR = np.array([1.0, -1.0]), np.diag([4.0, 2.0])
TICKS = np.cumsum(np.random.default_rng(0).integers(0, 4, 150))
VALUES = np.cumsum(np.random.default_rng(1).standard_normal(len(TICKS)))
MESSAGES = [point(10 + tick / 2, value) for tick, value in zip(TICKS, VALUES, strict=True)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cart(**changes):
    process = {"period": 0.5, "next": {"x": "x + 0.5*v", "v": "0.9*v"}, "noise": [0.02, 0.3]}
    initial = {"mean": PRIOR[0].tolist(), "variance": [4.0, 2.0]}
    return load_model(walk(states="x v", process=process, initial=initial)).changed(changes)


def bag_of(messages, kind=POINT, name="bag"):
    with BagWriter(name) as writer:
        writer.add_topic("z", kind)
        for k, message in enumerate(messages):
            writer.write("z", 10**9 + k * 10**6, encode(standard_schema(), kind, message))
    return name


def least_squares(ticks, values):
    """Every state as a sum of independent noises, which are then solved for all at once."""
    state, offset, states, offsets = np.eye(2, 2 + 2 * (ticks[-1] - ticks[0])), PRIOR[0], [], []
    for tick in range(ticks[-1] - ticks[0] + 1):
        states.append(state)
        offsets.append(offset)
        state, offset = MOVE @ state + np.eye(*state.shape, 2 + 2 * tick), MOVE @ offset
    states, offsets = (np.array(each)[ticks - ticks[0]] for each in (states, offsets))
    prior = block_diag(PRIOR[1], *[NOISE] * (ticks[-1] - ticks[0]))
    spread = np.linalg.inv(np.linalg.inv(prior) + states[:, 0].T @ states[:, 0])
    noises = spread @ states[:, 0].T @ (values - offsets[:, 0])
    return offsets + states @ noises, states @ spread @ states.transpose(0, 2, 1)


def assert_equal(estimates, means, covariances):
    assert_allclose([e.mean for e in estimates], means, atol=1e-8)
    assert_allclose([e.covariance for e in estimates], covariances, atol=1e-8)


@pytest.mark.parametrize("rule", ["unscented", "cubature", "gauss_hermite"])
def test_a_linear_model_gives_least_squares(rule):
    found = list(smooth_bag(cart(**{"filter.rule": rule}), bag_of(MESSAGES)))
    assert_equal(found, *least_squares(TICKS, VALUES))


@pytest.mark.parametrize("weighting", ["measured", "identity"])
def test_an_inflation_counts_as_noise_as_far_as_it_undoes_the_update(weighting):
    model = cart(**{"filter.tolerance": 0.05, "filter.weighting": weighting})
    filtered = list(run_bag(model, bag_of(MESSAGES)))
    means, spreads = [filtered[-1].mean], [filtered[-1].covariance]
    for k in range(len(TICKS) - 1, 0, -1):
        (now, before), move = (filtered[k], filtered[k - 1]), np.eye(2)
        prior = before.covariance
        for _ in range(TICKS[k] - TICKS[k - 1]):
            move, prior = MOVE @ move, MOVE @ prior @ MOVE.T + NOISE
        plain = prior - np.outer(prior[0], prior[0]) / (prior[0, 0] + 1)
        given, taken = (
            np.sum(np.diag(m - plain) / np.diag(prior)) for m in (now.covariance, prior)
        )
        between = now.covariance - min(given / taken, 1) * (now.covariance - plain)
        gain = between @ np.linalg.inv(now.covariance)
        mean = now.mean + gain @ (means[0] - now.mean)
        spread = between + gain @ (spreads[0] - now.covariance) @ gain.T
        gain = before.covariance @ move.T @ np.linalg.inv(prior)
        means.insert(0, before.mean + gain @ (mean - move @ before.mean))
        spreads.insert(0, before.covariance + gain @ (spread - prior) @ gain.T)
    assert_equal(list(smooth_bag(model, "bag")), means, spreads)


def test_late_messages_take_their_place_across_many_blocks(monkeypatch):
    monkeypatch.setattr(smoother, "_MOST_READINGS", 7)
    monkeypatch.setattr(reading_log, "HISTORY_MESSAGES", 5)
    ticks, first = np.unique(TICKS, return_index=True)
    order = np.arange(len(first))
    order[5:-5:5], order[6:-4:5] = order[6:-4:5].copy(), order[5:-5:5].copy()
    late = bag_of([MESSAGES[first[k]] for k in order])
    found = list(smooth_bag(cart(**{"time.history": 5.0, "time.jump": 10.0}), late))
    assert [e.time for e in found] == list(10 + ticks / 2)
    assert_equal(found, *least_squares(ticks, VALUES[first]))


def test_refused_messages_get_a_row_and_change_nothing():
    bad = [point(10 + TICKS[50] / 2 + 0.5, np.nan), point(1e9, 1.0)]
    found = list(smooth_bag(cart(), bag_of([*MESSAGES[:51], *bad, *MESSAGES[51:]])))
    assert sorted(e.status for e in found if e.status != "used") == ["invalid", "stray_stamp"]
    assert_equal([e for e in found if e.status == "used"], *least_squares(TICKS, VALUES))


def test_nothing_is_carried_back_over_a_reset():
    found = list(smooth_bag(cart(), bag_of(MESSAGES + MESSAGES[:60])))
    assert_equal(found[:150], *least_squares(TICKS, VALUES))
    assert_equal(found[150:], *least_squares(TICKS[:60], VALUES[:60]))


def test_a_clock_that_is_set_forward_loses_no_state():
    times = 10 + TICKS / 2 + 1e8 * (np.arange(len(TICKS)) >= 80)
    found = list(smooth_bag(cart(), bag_of(map(point, times, VALUES))))
    assert [e.time for e in found] == list(times)
    ticks = TICKS - (TICKS[80] - TICKS[79]) * (np.arange(len(TICKS)) >= 80)
    assert_equal(found, *least_squares(ticks, VALUES))


def test_substeps_of_a_continuous_process_give_a_brownian_bridge():
    model = load_model(walk()).changed({"sensors.z.channels.x.when": "t != 1", "time.jump": 9.0})
    model = model.changed({"sensors.z.channels.x.variance": 1e-12, "process.max_step": 0.07})
    _, middle, _ = smooth_bag(model, bag_of([point(1, 0.0), point(2, 0.0), point(5, 8.0)]))
    assert_equal([middle], [[2.0]], [[[0.75]]])


def test_a_state_that_a_start_rule_sets_leaves_the_others_linked():
    start = {"late": {"when": "t >= 2", "mean": {"b": 50.0}, "variance": {"b": 1.0}}}
    settings = walk(states="x b", initial={"variance": 1.0}, process={"noise": {"x": 0, "b": 1}})
    settings["sensors"]["z"]["start"] = start
    found = list(smooth_bag(load_model(settings), bag_of(point(k, k) for k in range(1, 6))))
    assert_allclose([e.state["b"] for e in found], [0, 0, 50, 50, 50])
    assert_allclose([e.state["x"] for e in found], (1 + 2 + 4 + 5) / 5)


def test_an_angle_is_smoothed_across_the_cut_as_on_a_line():
    turning = 3 + 0.3 * VALUES
    line = load_model(walk(initial={"mean": {"x": 3.0}, "variance": 0.1}, process={"noise": 0.05}))
    line = line.changed({"sensors.z.channels.x.variance": 0.05})
    circle = line.changed({"angles": "x", "sensors.z.channels.x.angle": True})
    times, wrapped = 1 + np.arange(len(turning)), np.angle(np.exp(1j * turning))
    straight = list(smooth_bag(line, bag_of(map(point, times, turning))))
    found = list(smooth_bag(circle, bag_of(map(point, times, wrapped), name="wrapped")))
    assert np.abs(np.diff(wrapped)).max() > np.pi
    means = np.angle(np.exp(1j * np.array([e.mean for e in straight])))
    assert_equal(found, means, [e.covariance for e in straight])


def test_a_tumbling_rotation_is_smoothed_with_an_honest_covariance():
    random, turns = np.random.default_rng(0), [Rotation.identity()]
    for _ in range(1500):
        spun = turns[-1] * Rotation.from_rotvec([0.1, -0.2, 0.15])
        turns.append(Rotation.from_rotvec(random.normal(0, 0.01, 3)) * spun)
    true = Rotation.concatenate(turns)
    seen = np.hstack([true.apply([1, 0, 0]), true.apply([0, 1, 0])])
    seen += random.normal(0, 0.1, seen.shape)
    models = [f"rotate(q, vector({v}))[{i}]" for v in ("1, 0, 0", "0, 1, 0") for i in range(3)]
    process = {"derivative": {"q": "vector(1, -2, 1.5)"}, "noise": 1e-3}
    settings = {"states": "q", "rotations": "q", "initial.variance": 0.01, "process": process}
    model = load_model(settings | {"sensors.z": array_sensor(models, 0.01)})
    bag, squares = bag_of((array(1 + k / 10, row) for k, row in enumerate(seen)), ARRAY), []
    for run in (run_bag, smooth_bag):
        found = list(run(model, bag))
        errors = (Rotation.from_rotvec([e.mean for e in found]) * true.inv()).as_rotvec()
        whitened = np.linalg.solve([e.covariance for e in found], errors[..., None])[..., 0]
        assert np.mean(errors * whitened) == pytest.approx(1, abs=0.2)
        squares.append(np.mean(errors**2))
    assert squares[1] == pytest.approx(squares[0] / 2, rel=0.2)


def test_the_command_writes_what_run_writes():
    outputs = {"outputs.odometry.values.x": "x", "outputs.tf.odom_frame": "wheels"}
    Path("model.yaml").write_text(format_parameters(cart(**outputs).document.tree))
    bag_of(MESSAGES)
    for command, name in (("run", "run.csv"), *(("smooth", n) for n in ("a.csv", "a.tum", "a"))):
        assert main([command, "model.yaml", "bag", "-o", name]) == 0
    run, smooth = (list(csv.DictReader(Path(n).read_text().split())) for n in ("run.csv", "a.csv"))
    for column in ("t", "source", "status", "nis"):
        assert [row[column] for row in run] == [row[column] for row in smooth]
    expected = np.array(least_squares(TICKS, VALUES)[0])[:, 0]
    assert_allclose([float(row["x"]) for row in smooth], expected)
    assert_allclose(np.loadtxt("a.tum")[:, 1], expected[np.unique(TICKS, return_index=True)[1]])
    assert Path("a/metadata.yaml").exists()


@pytest.mark.parametrize(("name", "limit"), [("labyrinth", 0.10), ("mrclam", 0.06)])
def test_real_robots(data, name, limit):
    assert track_errors(model_for(name), name, smooth_bag).rmse < limit


@pytest.mark.parametrize("name", ["berlin", "comma", "plaza1", "snapir"])
def test_a_first_file_with_its_terms_gains_and_stays_honest(data, name):
    filtered, smoothed = (track_errors(model_for(name), name, run) for run in (run_bag, smooth_bag))
    assert smoothed.rmse < filtered.rmse and smoothed.nees < 3


def test_a_scale_that_is_not_learnt_still_widens_dead_reckoning():
    messages = [(k / 10, "odom", odometry(1000 + k / 10, 2.0)) for k in range(301)]
    model, bag = load_model(Rover(("odom",)).settings()), write_bag(Path("bag"), TYPES, messages)
    along = np.array([[e.mean[0], e.covariance[0, 0] ** 0.5] for e in smooth_bag(model, bag)])
    assert_allclose(along[[150, 300]], [[30, 0.05 * 30], [60, 0.05 * 60]], rtol=0.12)


def test_the_middle_of_an_outage_gains_from_its_end(data):
    filtered, smoothed = (mid_outage_errors(model_for("car"), run) for run in (run_bag, smooth_bag))
    assert np.median(smoothed) < np.median(filtered) / 2


@pytest.mark.parametrize("sensor", ["position", "uwb"])
def test_the_start_gains_the_place_and_heading_that_are_found_later(sensor, monkeypatch):
    rover, wait = Rover(("odom", "imu", sensor), 30.0), 3.0
    messages = [m for m in rover.messages() if m[1] != sensor or m[0] > wait]
    model, bag = load_model(rover.settings()), write_bag(Path("bag").resolve(), TYPES, messages)
    filtered, smoothed = (track_errors(model, bag, run) for run in (run_bag, smooth_bag))
    assert np.abs(filtered.errors[:8]).max() > 0.5
    assert np.abs(smoothed.errors).max() < 0.3
    assert smoothed.nees < 3
    whole = [e.mean for e in smooth_bag(model, bag)]
    monkeypatch.setattr(smoother, "_MOST_READINGS", 25)
    assert_allclose([e.mean for e in smooth_bag(model, bag)], whole, atol=1e-6)


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("preset", ["planar", "kinematic"])
def test_a_moving_robot_with_only_fixes_is_smoothed(preset, calibrate):
    """Its heading is never found, and the search begins anew every few fixes."""
    sensors, ratios = {"gnss": {"kind": "fix", "topic": "gnss"}}, []
    settings = {"preset": preset, "datum": DATUM, "filter": {"calibrate": calibrate}}
    model = load_model(settings | {"sensors": sensors})
    for seed in range(3):
        drive, filter_, readings = Drive(seed, heading=2 * seed), Estimator(model), []
        filter_.on_reading = readings.append
        fixes = drive.fixes("gnss", 5, 0.25 * np.eye(3))
        filtered = [filter_.process(topic, message)[0] for _, topic, message in fixes]
        smoothed = smoother.Smoother(model).of_packed(pack_readings(readings))
        true = drive.position[[round(time / STEP) for time, *_ in fixes], :2]
        errors = [np.array([e.mean[:2] for e in run]) - true for run in (smoothed, filtered)]
        ratios.append(np.linalg.norm(errors[0]) / np.linalg.norm(errors[1]))
    assert np.mean(ratios) < 0.97


def test_a_search_that_never_ends_leaves_the_place_smoothed_and_the_heading_open(
    monkeypatch, capsys
):
    seen, messages = np.random.default_rng(0).normal([5, 3], 0.05, (100, 2)), []
    for k, place in enumerate(seen):
        messages += [(k / 5, "odom", odometry(1000 + k / 5))]
        messages += [(k / 5 + 0.1, "position", {"point": xyz(*place)})]
    settings, bag = Rover(("odom", "position")).settings(), write_bag(Path("bag"), TYPES, messages)
    settings |= {"filter": {"calibrate": False}}  # A slow error would not average out.
    model = load_model(settings)
    whole, yaw = list(smooth_bag(model, bag)), model.states.index("yaw")
    assert_allclose([e.mean[:2] for e in whole], [seen.mean(axis=0)] * len(whole), atol=0.015)
    assert max(e.covariance[0, 0] for e in whole[1:]) < 0.05**2 / 10
    assert min(e.covariance[yaw, yaw] for e in whole) > 3  # That of the whole circle is 3.3.
    monkeypatch.setattr(smoother, "_MOST_READINGS", 25)
    assert_equal(
        list(smooth_bag(model, bag))[1:],
        *zip(*[(e.mean, e.covariance) for e in whole[1:]], strict=True),
    )
    Path("model.yaml").write_text(format_parameters(settings))
    main(["eval", "model.yaml", "bag", "-o", "report.html"])
    for text in (capsys.readouterr().out, Path("report.html").read_text()):
        assert "Verdict: doubtful" in text and "heading or the place never ended" in text
