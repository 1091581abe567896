"""`rspkf attack --chance`: its figures, the world that it draws, and its bags as tests."""

import math
from pathlib import Path

import numpy as np
import pytest
from attack_support import RANGE, TWIST, read, report, rspkf, save, stamps, write_bag
from builders import EPOCH, POINT, walk
from rare_support import BREAKS, OUTDOOR, changed, write_outing

from rspkf_ros import load_model, run_bag
from rspkf_ros.adversary.routes.largest_error import Scorer, loss_named
from rspkf_ros.adversary.routes.recorded_template import recorded_template
from rspkf_ros.adversary.routes.whole_route import RouteTrial
from rspkf_ros.adversary.world.drawn_states import drawn_states
from rspkf_ros.analysis.failures.true_route import true_route
from rspkf_ros.analysis.replay.suggested_limits import read_expectation
from rspkf_ros.bags.reader import Bag

SEARCH = "--like real --chance 1e-2 --runs 20 --no-standard -j 1"
STEP, NOISE, VARIANCE, START = 0.1, 0.02, 0.09, 0.01
CART = walk(
    inputs={"wheels": {"topic": "wheels", "type": TWIST, "read": {"v": "twist.linear.x"}}},
    process={"derivative": {"x": "v"}, "noise": NOISE},
    initial={"variance": START},
)
CART["sensors"]["z"]["channels"]["x"]["variance"] = VARIANCE


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def outing(tmp_path_factory):
    """A folder with the recording, the tutorial's attack and one in legs, and the true route."""
    folder = tmp_path_factory.mktemp("outing")
    route = write_outing(folder / "real")
    save(folder / "m.yaml", OUTDOOR)
    line = f"attack {folder}/m.yaml --like {folder}/real -j 1"
    assert rspkf(f"{line} --chance 1e-3 --runs 30 --samples 2 --calm -o {folder}/rare") == 0
    assert rspkf(f"{line} --legs --nominal --leg-seconds 3 -o {folder}/legs") == 0
    return folder, route


def write_cart(steps=30):
    """What its sensors recorded is far from its truth, and must not matter."""
    messages = []
    for t in STEP * np.arange(steps):
        messages += [("/wheels", TWIST, t, {"twist": {"linear": {"x": 0.3}}}), ("/z", POINT, t, {})]
        truth = {"name": ["x"], "position": [math.sin(t)]}
        messages.append(("/ground_truth", "sensor_msgs/msg/JointState", t, truth))
    write_bag("real", messages)


def plain_monte_carlo(runs, steps=30):
    """The largest error of each run of a Kalman filter on the cart."""
    random, error, largest, variance = np.random.default_rng(0), 0.0, 0.0, START
    for step in range(steps):
        if step:
            error = error + random.normal(0, math.sqrt(NOISE * STEP), runs)
            variance += NOISE * STEP
        gain = variance / (variance + VARIANCE)
        error = error + gain * (random.normal(0, math.sqrt(VARIANCE), runs) - error)
        variance, largest = (1 - gain) * variance, np.maximum(largest, abs(error))
    return largest


def figures(model, bag, names=("x", "y")):
    """Those that a bag suggests limits for, with no scoring code of the product."""
    model, truth = load_model(model), read(bag)["/ground_truth"]
    places = [model.states.index(name) for name in names]
    last = {estimate.stamp: estimate for estimate in run_bag(model, bag)}
    pairs = [(last[at], m) for at, m in zip(stamps(truth), truth, strict=True) if at in last]
    true = [[m.position[m.name.index(name)] for name in names] for _, m in pairs]
    errors = np.linalg.norm(np.subtract([e.mean[places] for e, _ in pairs], true), axis=1)
    variance = np.mean([e.covariance[places, places].sum() for e, _ in pairs])
    rmse = math.sqrt(np.mean(errors**2))
    return {"max_error": errors.max(), "max_rmse": rmse, "max_deviation": math.sqrt(variance)}


def excess(model, bag):
    """The largest of a model's figures, as a share of the limit that the bag suggests."""
    with Bag(bag) as opened:
        limits = read_expectation(opened).limits
    return max(figure / limits[key] for key, figure in figures(model, bag).items())


def trial_for(settings, bag, **more):
    model = load_model(settings)
    with Bag(bag) as opened:
        template = recorded_template(model, opened, whole=True)
    route = true_route(model, template.packed)
    return RouteTrial(model, route, template.precisions(), loss_named(model, None), **more)


def draws(trial, count):
    return [trial.draw(np.random.default_rng(k).standard_normal(trial.size)) for k in range(count)]


def test_a_linear_model_agrees_with_plain_monte_carlo():
    write_cart()
    save("m.yaml", CART)
    assert rspkf("attack m.yaml --like real --chance 1e-4 -j 1 -o out") == 0
    found, losses = report("out")["exceedance"], plain_monte_carlo(1_000_000)
    assert [row["chance"] for row in found] == pytest.approx([0.1, 0.01, 1e-3, 1e-4])
    for row in found:
        assert row["error"] == pytest.approx(np.quantile(losses, 1 - row["chance"]), rel=0.08)
        assert 0.9 * row["error"] < row["low"] < row["error"] < row["high"] < 1.1 * row["error"]
    assert figures(CART, "out/sample_000", "x")["max_error"] == pytest.approx(found[-1]["error"])
    truth = read("out/sample_000")["/ground_truth"]
    assert [m.position[0] for m in truth] == pytest.approx(np.sin(STEP * np.arange(30)))


def test_a_seed_gives_the_same_on_any_number_of_workers():
    write_cart()
    save("m.yaml", CART | {"filter": {"tolerance": 0.05}})
    line = "attack m.yaml --like real --chance 1e-3 --runs 40"
    for name, options in (("one", "-j 1"), ("two", "-j 2"), ("other", "-j 1 --seed 1")):
        assert rspkf(f"{line} {options} -o {name}") == 0
    one = report("one")
    assert one == report("two") and one["exceedance"] != report("other")["exceedance"]
    assert one["standard_exceedance"] != one["exceedance"]
    assert one["divergence"] == pytest.approx(30 * 0.05)


def test_a_truth_that_does_not_fit_gives_way_unless_it_was_asked_for(capsys):
    write_cart()
    other = {"states": "p", "process": {"derivative": {"p": "v"}, "noise": NOISE}}
    save("m.yaml", changed(CART | other, {"sensors.z.channels.x.model": "p"}))
    assert rspkf(f"attack m.yaml {SEARCH} -o out") == 0
    assert "The route is the smoothed estimate" in report("out")["diagnostics"]["warnings"][0]
    assert rspkf(f"attack m.yaml {SEARCH} --truth /ground_truth -o other") == 1
    assert "none is a state" in capsys.readouterr().err


def test_a_limit_sets_the_exit_code(capsys):
    write_cart()
    save("m.yaml", CART)
    assert rspkf(f"attack m.yaml {SEARCH} --max-error 1 -o within") == 0
    assert rspkf(f"attack m.yaml {SEARCH} --max-error 0.1 -o above") == 1
    assert "FAILED: above the limit of 0.1 m at 1 in 100" in capsys.readouterr().out
    assert Path("above/sample_000/metadata.yaml").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--chance 1e-3", "--chance needs --like"),
        ("--like real --chance 0", "The chance must be"),
        ("--like real --chance nan", "The chance must be"),
        ("--like real --chance 0.1 --runs 55", "a multiple of 10"),
        ("--like real --chance 0.1 --legs", "--legs does not go with --chance"),
        ("--like real --chance 0.1 --loss heading", "No state of the model is its heading"),
        ("--like real --chance 0.1 --with-faults", "filter.faults"),
        ("--like real --chance 0.1 --max-error -1", "must be 0 or more"),
        ("--like real --max-error 1", "--max-error needs --chance"),
    ],
)
def test_a_bad_request_is_refused_with_its_mend(options, words, capsys):
    write_cart()
    save("m.yaml", CART)
    assert rspkf(f"attack m.yaml {options} -o out") == 1
    assert words in capsys.readouterr().err and not Path("out").exists()


def test_the_bag_is_unbroken_follows_the_truth_and_has_the_claimed_error(outing):
    folder, route = outing
    found, messages = report(folder / "rare"), read(folder / "rare/sample_000")
    assert messages.keys() == {"/wheels", "/imu", "/fix", "/ground_truth"}
    truth = messages["/ground_truth"]
    rows = np.round((np.array(stamps(truth)) - EPOCH * 10**9) / 1e8).astype(int)
    assert 0 < rows[0] < 100 and rows[-1] == len(route) - 1
    assert abs(np.array([m.position[:2] for m in truth]) - route[rows]).max() < 0.03
    claimed = found["exceedance"][-1]["error"]
    assert figures(OUTDOOR, folder / "rare/sample_000")["max_error"] == pytest.approx(claimed)
    assert found["bags"]["sample_001"]["error"] >= claimed > 2 * found["recorded_error"]
    assert found["bags"]["sample_calm"]["error"] < found["exceedance"][0]["error"]
    page = (folder / "rare/report.html").read_text()
    assert page.count("<img") == 2 and "Standard filter" in page


def test_the_sound_model_keeps_the_suggested_limits(outing):
    folder, _ = outing
    for bag in (*folder.glob("rare/sample_*"), folder / "legs/sample_000"):
        assert excess(OUTDOOR, bag) == pytest.approx(1 / 1.1)


@pytest.mark.parametrize("attack", ["rare", "legs"])
@pytest.mark.parametrize("name", BREAKS)
def test_a_broken_model_breaks_a_limit(outing, name, attack):
    model, bags = changed(OUTDOOR, BREAKS[name]), (outing[0] / attack).glob("sample_*")
    assert max(excess(model, bag) for bag in bags) > 1


def test_a_leg_leaves_a_moved_datum_where_it_is(outing):
    moved = changed(OUTDOOR, BREAKS["moved datum"])
    assert figures(moved, outing[0] / "legs/sample_000")["max_rmse"] == pytest.approx(111, abs=1)


@pytest.mark.parametrize(
    ("changes", "loss", "names"),
    [({"datum": None}, "position", ("x", "y")), ({}, "heading", ("yaw",))],
)
def test_other_frames_and_losses_replay_as_claimed_with_no_truth(changes, loss, names):
    write_outing("real", 14, truth=False)
    settings = {key: value for key, value in OUTDOOR.items() if key not in changes}
    save("m.yaml", settings)
    assert rspkf(f"attack m.yaml {SEARCH} --loss {loss} -o out") == 0
    found = report("out")
    replayed = figures(settings, "out/sample_000", names)["max_error"]
    assert replayed == pytest.approx(found["exceedance"][-1]["error"], rel=1e-4)
    assert found["truth"] is None and found["recorded_error"] is None


def test_the_filter_is_honest_on_the_drawn_world(outing):
    trial = trial_for(OUTDOOR, outing[0] / "real")
    model, route = trial.world.model, trial.world.route
    gauge = Scorer(model, route, loss_named(model, "deviations"))
    largest = [gauge.score(drawn.packed).largest for drawn in draws(trial, 40)]
    assert 1.5 < np.median(largest) < 3.2


def test_terms_slow_errors_and_noise_have_the_sizes_that_the_file_gives():
    write_bag("real", [("/z", POINT, t, {}) for t in np.arange(21)])
    terms = {
        "offset_x": {"deviation": 0.5},
        "slow_x": {"deviation": 0.4, "time": 5, "learn": False},
    }
    sensor = {"sensors.z.terms": terms, "sensors.z.infer_terms": False, "filter.calibrate": True}
    settings = changed(walk(), sensor | {"sensors.z.channels.x.variance": 0.09})
    readings = np.array([d.packed.values for d in draws(trial_for(settings, "real"), 4000)])
    lags = np.arange(21)
    expected = 0.25 + 0.16 * np.exp(-lags / 5) + 0.09 * (lags == 0)
    assert np.cov(readings.T)[0] == pytest.approx(expected, abs=0.03)


def test_an_inputs_scale_and_noise_are_drawn_about_the_true_motion():
    speeds = [("/wheels", TWIST, k / 10, {"twist": {"linear": {"x": 2.0}}}) for k in range(50)]
    write_bag("real", [*speeds, ("/z", POINT, 0, {})])
    trial = trial_for(changed(CART, {"filter.calibrate": True}), "real")
    is_input = trial.world.route.packed.sources == 0
    read_speeds = np.array([d.packed.values[is_input][:-1] for d in draws(trial, 1000)])
    assert read_speeds.mean() == pytest.approx(2.0, abs=0.015)
    assert read_speeds.var(axis=1, ddof=1).mean() == pytest.approx(NOISE / STEP, rel=0.05)
    assert read_speeds.mean(axis=1).var() == pytest.approx(0.1**2 + NOISE / STEP / 49, rel=0.15)


def test_wheels_at_rest_still_read_zero():
    speeds = [{"twist": {"linear": {"x": 0.5 * (k >= 10)}}} for k in range(30)]
    write_bag("real", [("/wheels", TWIST, k / 10, speed) for k, speed in enumerate(speeds)])
    trial = trial_for(changed(OUTDOOR, {"sensors.gnss": None, "sensors.gyro": None}), "real")
    values = draws(trial, 1)[0].packed.values.reshape(30, -1)
    recorded = trial.world.route.packed.values.reshape(30, -1)
    assert (values != recorded).any(axis=1).tolist() == [False] * 10 + [True] * 20


def test_only_states_that_leave_the_route_as_it_is_are_drawn():
    speed = "(v - slip)"
    laws = {"x": f"{speed}*cos(yaw)", "y": f"{speed}*sin(yaw)", "yaw": f"{speed}*steer", "b": "-b"}
    settings = {"states": "x y yaw steer slip b", "angles": "yaw", "process.derivative": laws}
    model = load_model(changed(CART, settings | {"sensors.z.channels.x.model": "x + b"}))
    assert [model.states[i] for i in drawn_states(model)] == ["slip", "b"]


def test_faults_come_at_the_banks_rates_and_the_bag_names_them(outing):
    settings = changed(OUTDOOR, {"sensors.gyro.mtbf": 20.0})
    trial = trial_for(settings, outing[0] / "real", with_faults=True)
    kind = [kind.parts[0].source for kind in trial.faults.kinds].index("gyro")
    found = [e for drawn in draws(trial, 300) for e in drawn.episodes if e.kind == kind]
    assert len(found) / 300 == pytest.approx(30 / 20, rel=0.2)
    assert np.mean([e.end - e.begin for e in found]) == pytest.approx(5, rel=0.15)
    save("m.yaml", settings)
    Path("real").symlink_to(outing[0] / "real")
    assert rspkf(f"attack m.yaml {SEARCH} --with-faults -o out") == 0
    faults = report("out")["bags"]["sample_000"]["faults"]
    with Bag("out/sample_000") as bag:
        assert set(read_expectation(bag).faulty) == {fault["sensor"] for fault in faults} != set()


def test_the_report_names_the_anchor_and_the_spot_that_matter():
    """Between two anchors on a line, and the only one in view for a while is far the noisier."""
    anchors = {"hall": [-5.0], "<door>": [5.0]}
    channel = {"field": "range", "model": "abs(anchor[id] - x)", "variance": "stated"}
    radio = {"topic": "radio", "type": RANGE, "channels": {"range": channel}, "infer_terms": False}
    radio["read"] = {"id": "header.frame_id", "stated": "variance"}
    radio["terms"] = {"slow_range": {"table": "anchor", "ratio": 3.0, "learn": False}}
    settings = walk(tables={"anchor": anchors}, initial={"variance": 1e-4})
    save("m.yaml", settings | {"sensors": {"radio": radio}, "filter": {"calibrate": True}})
    messages = []
    for t in range(60):
        name, variance = ("<door>", 0.01) if 40 <= t < 44 else ("hall", 1e-4)
        messages.append(("/radio", RANGE, t, {"header": name, "range": 5.0, "variance": variance}))
    write_bag("real", messages)
    assert rspkf("attack m.yaml --like real --chance 1e-3 --runs 200 -j 1 -o out") == 0
    found = report("out")
    assert "radio's ranges to <door> read" in found["causes"][0]["words"]
    spot = found["spots"][0]
    assert spot["share"] == 1 and 40 <= spot["begin"] - EPOCH <= spot["end"] - EPOCH < 44
    assert "&lt;door&gt;" in Path("out/report.html").read_text()
    assert not found["diagnostics"]["warnings"]


def test_a_truth_in_another_frame_is_laid_on_a_robot_that_only_reckons(caplog):
    route = write_outing("real", 14) @ [1, 1j]
    save("m.yaml", changed(OUTDOOR, {"sensors.gnss": None}))
    assert rspkf(f"attack m.yaml {SEARCH} -o out") == 0 and "so it is aligned" in caplog.text
    truth = [complex(*m.position[:2]) for m in read("out/sample_000")["/ground_truth"]]
    from_start = (route - route[0]) * np.exp(-1j)  # It starts with a heading of one radian.
    assert truth == pytest.approx(from_start[-len(truth) :], abs=0.02)
