"""Attacks along a recorded route: each leg's law, its start, its length, and the weak spots."""

import json
from pathlib import Path

import numpy as np
import oracle
import pytest
from attack_support import (
    ROVER,
    assert_bag_gives_the_attacked_estimates,
    read,
    report,
    rspkf,
    save,
    stamps,
    write_bag,
    write_drive,
)
from builders import ARRAY, EPOCH, POINT, array_sensor, estimator, point, walk
from numpy.testing import assert_allclose, assert_array_equal

from rspkf_ros import RspkfError, load_model, run_bag
from rspkf_ros.adversary.density.target import Integration
from rspkf_ros.adversary.routes import leg_draw
from rspkf_ros.adversary.samplers.sampling import draw_samples
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.fusion.state.leg_start import START_TYPE, encode_start, set_start
from rspkf_ros.messages.encoder import encode
from rspkf_ros.share import share_path


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("rover.yaml", ROVER)


def exact_errors(q, c, prior, steps):
    """For a walk with var v = 1: the least favorable and nominal MSE, and the last variance."""
    ratio, noises, rows = oracle.find_theta(np.eye(1), c), np.eye(2 * steps), []
    precision, error = np.eye(2 * steps), np.zeros(2 * steps)
    for t in range(steps):
        gain = prior / (prior + 1)
        error = (1 - gain) * (error + np.sqrt(q if t else prior) * noises[2 * t])
        rows.append(error := error - gain * noises[2 * t + 1])
        precision -= ratio / gain * np.outer(error, error)
        prior = gain / (1 - ratio) + q
    worst = np.trace(rows @ np.linalg.solve(precision, np.transpose(rows)))
    return worst / steps, np.sum(np.square(rows)) / steps, prior - q


@pytest.mark.parametrize("c", [0.01, 2e-4])
def test_a_linear_leg_has_the_exact_error_for_its_start(c):
    q, process = 0.01, {"period": 1.0, "next": {"x": "x"}, "noise": {"x": 0.01}}
    save("walk.yaml", walk(process=process, filter={"tolerance": c, "weighting": "identity"}))
    write_bag("real", [("/z", POINT, k, {"point": {"x": 0.1 * k}}) for k in range(153)])
    line = "attack walk.yaml --like real --legs --leg-seconds 51 --samples 1500 -j 1"
    assert rspkf(f"{line} -o out.npz") == 0
    out, real, variance = np.load("out.npz"), list(run_bag("walk.yaml", "real")), 1.0
    legs = json.loads(str(out["attack"]))["legs"]
    assert out["leg_starts"].tolist() == [0, 51, 102]
    assert_allclose(out["leg_means"][1:], [real[50].mean, real[101].mean])
    for i, leg in enumerate(legs):
        assert out["leg_covariances"][i, 0, 0] == pytest.approx(variance)
        worst, nominal, variance = exact_errors(q, c, variance + q * (i > 0), 51)
        errors = ((out["states"] - out["estimates"])[:, 51 * i : 51 * (i + 1)] ** 2).mean(
            axis=(1, 2)
        )
        assert abs(errors.mean() - worst) < 3.5 * errors.std() / np.sqrt(1500) < 0.1 * worst
        assert leg["error"] == pytest.approx(np.sqrt(worst), rel=0.05)
        assert leg["nominal_error"] == pytest.approx(np.sqrt(nominal), rel=0.12)
        assert leg["acceptance"] == 1 and leg["sensor"] == "z"
        if i == 0:
            assert worst == pytest.approx({0.01: 0.6935, 2e-4: 0.1542}[c], abs=1e-4)


def test_legs_keep_the_robot_on_its_route_and_the_filter_takes_their_starts():
    """A heading that wanders this fast would take one long draw anywhere."""
    save("rover.yaml", {**ROVER, "process.noise": {"x": 1e-4, "y": 1e-4, "yaw": 0.05}})
    write_drive("real", 40, late=0.15)
    messages, arrays = assert_bag_gives_the_attacked_estimates(
        "rover.yaml --like real --legs", 1e-5
    )
    legs, seconds = report("out")["legs"], arrays["stamps"] / 1e9 - EPOCH
    assert len(legs) == len(messages["/rspkf/leg_start"]) > 3
    assert report("out")["diagnostics"]["mixed"] and all(leg["mixed"] for leg in legs)
    assert sum(leg["messages"] for leg in legs) == 800
    assert np.hypot(arrays["states"][0, :, 0] - seconds, arrays["states"][0, :, 1]).max() < 8
    assert repr(messages["/wheels"]) == repr(read("real")["/wheels"])
    ends = {e.stamp: e.mean for e in run_bag("out/model.yaml", "out/sample_000")}
    rows = np.searchsorted(arrays["stamps"], [leg["last"] for leg in legs])
    assert_allclose([ends[leg["last"]] for leg in legs], arrays["estimates"][0, rows], atol=1e-5)


def test_legs_do_not_depend_on_the_workers():
    write_drive("real", 6)
    for jobs in (1, 2):
        line = f"attack rover.yaml --like real --legs --leg-seconds 2 -j {jobs} -o {jobs}.npz"
        assert rspkf(line) == 0
    one, two = np.load("1.npz"), np.load("2.npz")
    for name in one:
        assert_array_equal(one[name], two[name])


def test_a_leg_that_does_not_mix_is_shortened_and_one_that_cannot_be_is_reported(
    monkeypatch, capsys
):
    model = share_path("config/worst_case.yaml")
    assert rspkf(f"attack {model} --steps 300 --nominal -o real") == 0
    line = f"attack {model} --like real/sample_000 --tolerance 0.03 --require-mixed -j 1"
    assert rspkf(f"{line} --max-iterations 260 -o whole") == 1
    assert "Add --legs" in capsys.readouterr().err and not Path("whole").exists()
    monkeypatch.setattr(leg_draw, "_WIDEST_SPREAD", np.inf)  # Leave it to the chains.
    assert rspkf(f"{line} --legs --leg-seconds 1000 -o out") == 0
    assert len(report("out")["legs"]) > 1 and report("out")["diagnostics"]["mixed"]

    line = f"attack {model} --like real/sample_000 --legs --steps 4 --thin 2 -j 1"
    assert rspkf(f"{line} --require-mixed -o few") == 1
    assert rspkf(f"{line} -o few") == 0
    assert not report("few")["diagnostics"]["mixed"]
    assert "4 of 4 legs have not mixed" in report("few")["diagnostics"]["warnings"][0]


def test_steps_count_the_sensors_and_not_a_fast_input():
    write_drive("real", 4, wheel_rate=200)
    assert rspkf("attack rover.yaml --like real --steps 30 --nominal -o out") == 0
    messages = read("out/sample_000")
    assert len(messages["/radio"]) == len(messages["/compass"]) == 15
    assert len(messages["/wheels"]) == 581


def test_the_start_up_is_left_out(capsys):
    save("walk.yaml", walk(initial={}, filter={"tolerance": 0.01}))
    write_bag("real", [("/z", POINT, k, {"point": {"x": 500.0}}) for k in range(20)])
    messages, arrays = assert_bag_gives_the_attacked_estimates(
        "walk.yaml --like real --steps 5", 1e-9
    )
    assert stamps(messages["/z"]) == [(EPOCH + k) * 10**9 for k in range(1, 6)]
    assert abs(arrays["states"] - 500).max() < 15
    assert "The first 1 s of the recording start the filter" in capsys.readouterr().out


def test_the_report_names_the_weakest_place_and_the_sensor_used_there(capsys):
    """Only `a` is heard in the middle, and it is poor."""
    sensors = {
        "a": array_sensor(["x", "y"], 4.0, "a"),
        "b": array_sensor(["x", "y"], 0.01, "b", tolerance=0.01),
    }
    process = {"derivative": {"x": 1, "y": 0}, "noise": 0.05}
    settings = {"states": "x y", "initial.variance": 0.01, "process": process, "sensors": sensors}
    save("<b>.yaml", settings | {"filter.tolerance": 0.002})
    heard = [("/a" if 40 <= k < 60 else "/b", ARRAY, k, {"position": [k, 0.0]}) for k in range(100)]
    write_bag("real", heard)
    assert rspkf("attack <b>.yaml --like real --legs --leg-seconds 20 -j 1 -o out") == 0
    legs = report("out")["legs"]
    assert [leg["sensor"] for leg in legs] == list("bbabb")
    assert all(leg["error"] > leg["nominal_error"] for leg in legs)
    worst = capsys.readouterr().out.split("\n")[3].split()
    assert worst[:4] + worst[8:9] == ["1", "40.0", "to", "59.0", "a"]
    assert float(worst[4].rstrip(",")) == pytest.approx(50, abs=1)
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;.yaml" in page and "<b>.yaml" not in page
    assert page.count('src="data:image/png') == 2 and "<td>40.0 to 59.0</td>" in page


def test_a_constraint_shapes_the_truth_and_leaves_the_error_its_law():
    """With y = 0 at each step, the estimate stays 0, so the truth must be as small as the error."""
    sensor = {
        "topic": "z",
        "type": POINT,
        "channels.x": {"value": 0, "model": "x", "variance": 1.0},
    }
    process = {"period": 1.0, "next": {"x": "x"}, "noise": {"x": 0.01}}
    tolerant = {"tolerance": 0.01, "weighting": "identity"}
    model = load_model(walk(sensors={"z": sensor}, process=process, filter=tolerant))
    for options, exact in (({}, 0.6935), ({"nominal": True}, 0.1529)):
        data = draw_samples(model, 51, 1500, **options)
        assert not data.estimates.any() and not data.measurements.any()
        squares = (data.states**2).mean(axis=(1, 2))
        assert abs(squares.mean() - exact) < 3.5 * squares.std() / np.sqrt(1500) < 0.1 * exact


def test_a_value_that_the_sensor_cannot_report_is_not_sent():
    sensor = array_sensor(["x"], read={"seen": "position[0]"}, valid="seen > -0.5")
    process = {"period": 1.0, "next": {"x": "0.5*x"}, "noise": 1.0}
    save("m.yaml", walk(sensors={"z": sensor}, process=process, filter={"tolerance": 0.001}))
    messages, arrays = assert_bag_gives_the_attacked_estimates("m.yaml --steps 99 --seed 1", 1e-9)
    seen = arrays["measurements"][0, :, 0]
    assert [m.position[0] for m in messages["/z"]] == seen[np.isfinite(seen)].tolist()
    assert 40 < len(messages["/z"]) < 85 and np.nanmin(seen) > -0.5
    assert "are left out" in report("out")["diagnostics"]["warnings"][0]


def test_a_tolerance_that_is_never_spent_is_not_called_zero(caplog):
    settings = walk(filter={"tolerance": 0.01})
    settings["sensors"]["z"]["channels"]["x"]["when"] = "t > 100"
    draw_samples(load_model(settings), 5)
    assert "No message of z spent any tolerance" in caplog.text and "is zero" not in caplog.text


def test_a_start_goes_by_name_and_a_bad_one_changes_nothing():
    giver = estimator(walk())
    (given,) = giver.process("z", point(5, 3.0))
    raw = encode_start(giver.runtime)
    taker = estimator(walk(), states="w x", initial__variance__w=7.0)
    set_start(taker, raw)
    assert (taker.estimate.stamp, taker.estimate.state) == (given.stamp, {"w": 0, **given.state})
    assert_allclose(taker.estimate.covariance, np.diag([7, 0.5]))

    start, before = json.loads(raw[8:].rstrip(b"\0")), giver.runtime.belief.copy()
    changes = [{"mean": [np.nan]}, {"covariance": [[-1]]}, {"states": ["q"]}, {"version": 2}]
    changes += [{"clock": [10**30] * 4}, {"memory": "00"}, {"held": 3, "mean": []}]
    texts = ["", "[]", "[" * 10**5, *(json.dumps(start | change) for change in changes)]
    for bad in [b"", *(encode(standard_schema(), START_TYPE, {"data": text}) for text in texts)]:
        with pytest.raises(RspkfError, match="cannot be used"):
            set_start(giver, bad)
        assert giver.runtime.belief.tobytes() == before.tobytes()


def test_a_sensor_on_another_clock_gets_corrected_stamps():
    settings = walk(filter={"tolerance": 0.001})
    settings["sensors"]["w"] = {**settings["sensors"]["z"], "topic": "w"}
    save("walk.yaml", settings)
    messages = [("/z", POINT, k / 10, {}) for k in range(100)]
    write_bag("real", messages + [("/w", POINT, k / 10 - 999.95, {}, 1000) for k in range(100)])
    drawn, _ = assert_bag_gives_the_attacked_estimates("walk.yaml --like real --legs", 1e-9)
    seconds = np.array(stamps(drawn["/w"])) / 1e9 - EPOCH
    assert len(seconds) > 70
    assert_allclose(seconds, np.arange(100 - len(seconds), 100) / 10 + 0.05, atol=1e-6)


def test_a_jump_in_time_ends_the_route():
    save("walk.yaml", walk())
    again = [("/z", POINT, k / 10, {}, 20) for k in range(100)]
    write_bag("real", [("/z", POINT, k / 10, {}) for k in range(200)] + again)
    assert rspkf("attack walk.yaml --like real --nominal -o out") == 0
    assert report("out")["steps"] == 200
    assert "after 19.9 s. The route ends there" in report("out")["diagnostics"]["warnings"][0]


def test_a_density_that_does_not_exist_is_bounded_in_legs():
    """The sigma points see little of this h's growth."""
    process = {"period": 1.0, "next": {"x": "0.5*x"}, "noise": 1.0}
    sensors = {"z": array_sensor(["x**3"], 0.01)}
    save(
        "m.yaml",
        walk(sensors=sensors, process=process, filter={"tolerance": 0.01, "rule": "cubature"}),
    )
    write_bag("real", [("/z", ARRAY, k, {"position": [0.0]}) for k in range(6)])
    assert rspkf("attack m.yaml --like real -o whole") == 1
    assert rspkf("attack m.yaml --like real --legs --require-mixed -j 1 -o out") == 0
    diagnostics = report("out")["diagnostics"]
    assert diagnostics["bounded"] and "was bounded" in diagnostics["warnings"][0]

    data = draw_samples(load_model("m.yaml"), 1, 3000, integration=Integration(bounded=True))
    x, noise = np.random.default_rng(0).standard_normal((2, 400_000))
    # Cubature's points at ±1 see h(x) = x, so the gain is 1/1.01, and P is 0.01 of that.
    errors = x - (x**3 + 0.1 * noise) / 1.01
    ratio = oracle.find_theta(np.eye(1), 0.01)
    weights = np.exp(np.minimum(0.5 * ratio * errors**2 / (0.01 / 1.01), 1))
    wanted, nominal = np.average(abs(errors) > 0.3, weights=weights), np.mean(abs(errors) > 0.3)
    assert abs(np.mean(abs(data.states - data.estimates) > 0.3) - wanted) < 0.035 < wanted - nominal
