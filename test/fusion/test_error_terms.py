"""Sensors that are wrong in ways that last, on simulated robots."""

import numpy as np
import pytest
from builders import estimator, feed, stamp
from drive_cases import Case

from benchmarks.drives import run
from benchmarks.simulator import Errors
from rspkf_ros import Estimator, load_model
from rspkf_ros.analysis.smoothing.smoother import Smoother
from rspkf_ros.fusion.inputs.packed_readings import pack_readings

PLANE = [0, 1]


def learnt(result):
    return {term.name: term for term in result.estimator.terms()}


def rmse(result, since=20.0):
    return np.sqrt(np.mean(np.sum(result.errors[result.times >= since][:, PLANE] ** 2, axis=1)))


def with_fixes(seed, errors, sigma=0.5, stated=None, seconds=150, **changes):
    """Wheels, a gyro, and fixes whose white noise is `sigma`."""
    case = Case("wheels imu", seed=seed, seconds=seconds, speed=2.0, turn_noise=0.01)
    fixes = case.drive.fixes("gnss", 5, sigma**2 * np.eye(3), errors=errors)
    gnss = {"kind": "fix", "topic": "gnss"} | ({"variance": stated**2} if stated else {})
    model = load_model(case.model).changed({"sensors.gnss": gnss} | changes)
    return case.drive, Estimator(model), case.records + fixes


@pytest.mark.parametrize("preset", ["planar", "kinematic", "inertial"])
@pytest.mark.parametrize("as_state", [False, True])
def test_a_lone_odometer_learns_nothing_and_is_honest(preset, as_state):
    case = Case("imu", preset, seconds=100, speed_noise=0.3, speed=3.0, turn_noise=1e-4)
    case.records += case.drive.wheels("wheels", 20, 0.02, errors=Errors(scale=(0.05, 0)))
    wheels = {"kind": "twist", "topic": "wheels"} | ({"scale": "vx"} if as_state else {})
    case.model["sensors"]["wheels"] = wheels
    if preset == "kinematic":  # This speed is a random walk, which has no acceleration to sample.
        case.model["sensors"]["imu"]["use"] = "roll pitch vroll vpitch vyaw"
    result = run(case.drive, case.model, case.records)
    scale = learnt(result)["wheels.scale_vx" if as_state else "wheels.scale_speed"]
    assert abs(scale.mean) < 0.1 * scale.prior_deviation < 0.11 * scale.deviation
    assert result.nees(PLANE).mean() < 2


def test_wheels_on_a_lever_arm_learn_no_scale_from_a_noisy_gyro():
    case = Case("imu", "inertial", seconds=40, turn_noise=1e-3)
    arm = [0.5, -0.5, 0.3]
    case.records += case.drive.wheels("wheels", 20, 0.01, arm)
    case.change("imu", "angular_velocity.z", lambda w: w + case.drive.random.normal(0, 0.05))
    wheels = {"kind": "twist", "topic": "wheels", "mount": [*arm, 0, 0, 0], "use": "vx vy vz"}
    case.model["sensors"]["wheels"] = wheels | {"terms": {"scale_speed": {"learn": True}}}
    scale = learnt(case.run(**{"motion.gyro_noise": 5e-5}))["wheels.scale_speed"]
    assert abs(scale.mean) < 0.01 and scale.deviation > 0.049


@pytest.mark.parametrize("seed", range(3))
def test_urban_fixes_come_out_honest(seed):
    urban = Errors(slow=8.0, lasts=30.0)
    result = run(*with_fixes(seed, urban, 3.0))
    assert 0.05 < result.nees(PLANE, 20).mean() < 2
    assert all("gnss" in one.sensors for one in result.estimator.health.findings())
    assert 0.7 * 24 < learnt(result)["gnss.slow_position"].deviation < 2 * 24


@pytest.mark.parametrize("seed", range(3))
def test_white_fixes_lose_their_slow_error_and_little_accuracy(seed):
    with_terms, without = (
        run(*with_fixes(seed, Errors(), **{"filter.calibrate": on})) for on in (True, False)
    )
    slow = learnt(with_terms)["gnss.slow_position"]
    assert slow.deviation < 0.5 * slow.prior_deviation and 0.7 < slow.white_factor < 1.4
    assert rmse(with_terms) < 1.2 * rmse(without)


@pytest.mark.parametrize("adaptive", [False, True])
def test_smooth_fixes_are_not_taken_for_accurate_ones(adaptive):
    smooth = Errors(slow=40.0, lasts=1000.0)
    result = run(*with_fixes(0, smooth, 0.05, stated=2.0, **{"filter.adaptive": adaptive}))
    slow = learnt(result)["gnss.slow_position"]
    assert slow.white_factor < 0.05 and slow.deviation > 1.9
    assert result.nees(PLANE).mean() < 3


def test_a_reading_within_its_stated_variance_passes_a_gate_whatever_was_learnt():
    drive, filter_, records = with_fixes(0, Errors(), 0.02, 1.0, 60, **{"sensors.gnss.gate": 0.999})
    for time, topic, message in records:
        if topic == "gnss" and time > 50:
            message["latitude"] += np.degrees(2 / 6.37e6)
    result = run(drive, filter_, records)
    assert not filter_.health.sources[-1].counts[3] and result.nees(PLANE).mean() < 3


def test_losing_and_winning_rtk_gives_a_new_slow_error():
    drive, filter_, records = with_fixes(1, Errors(), 0.02, seconds=90)
    for time, topic, message in records:
        if topic == "gnss" and 30 < time < 60:
            message["latitude"] += np.degrees(1 / 6.37e6)
            message["position_covariance"] = np.eye(3).ravel().tolist()
    result = run(drive, filter_, records)
    assert result.nees(PLANE, 10).max() < 6 and result.worst(61)[0] < 0.1
    assert not result.warnings


def test_a_slow_error_does_not_swallow_a_fault_of_dead_reckoning():
    case = Case("wheels imu gnss", seconds=120, speed=1.5, turn_noise=0.002)
    case.model["sensors"]["imu"] |= {"use": "yaw vyaw", "yaw_offset": 0.8}
    assert case.run().worst(40)[0] < 3


def test_a_scale_that_is_corrected_raises_no_warning():
    case = Case("imu gnss", seconds=60, speed=2.0)
    case.records += case.drive.wheels("wheels", 20, 0.02, errors=Errors(scale=(0.25, 0)))
    case.model["sensors"]["wheels"] = {"kind": "twist", "topic": "wheels", "scale": "vx"}
    result = case.run()
    assert learnt(result)["wheels.scale_vx"].mean == pytest.approx(0.25, abs=0.01)
    assert not result.warnings and result.nees(PLANE, 20).mean() > 0.05


def test_a_gyro_that_warms_up_is_followed_between_stops():
    stops = tuple((start, start + 5.0) for start in range(0, 300, 60))
    errors = []
    for deviation in (None, 0):
        case = Case("wheels imu", seconds=290, stops=stops, turn_noise=0.01)
        for time, topic, message in case.records:
            if topic == "imu":
                message["angular_velocity"]["z"] += 0.01 * -np.expm1(-time / 400)
        terms = {} if deviation is None else {"offset_warming": {"deviation": deviation}}
        case.model["sensors"]["imu"]["terms"] = terms
        result = case.run()
        errors.append(result.worst(0)[1])
    assert errors[0] < 0.7 * errors[1]


def test_late_messages_give_the_same_belief_to_the_last_bit():
    _, on_time, records = with_fixes(0, Errors(slow=2.0), seconds=20)
    late = Estimator(on_time.model)
    for filter_, lag in ((on_time, 0.0), (late, 0.3)):
        ordered = sorted(records, key=lambda r: r[0] + (lag + 1e-6) * (r[1] == "gnss"))
        feed(filter_, [record[1:] for record in ordered])
    assert late.health.sources[-1].rewinds > 50
    assert late.runtime.belief.tobytes() == on_time.runtime.belief.tobytes()


def test_the_smoother_gives_the_start_what_the_end_has_learnt():
    drive, filter_, records = with_fixes(2, Errors(delay=0.1), 0.05, seconds=60)
    readings = []
    filter_.on_reading = readings.append
    last = run(drive, filter_, records).estimator.terms()
    smoothed = list(Smoother(filter_.model).of_packed(pack_readings(sorted(readings))))
    early = filter_.terms(smoothed[len(smoothed) // 20].belief)
    for first, final in zip(early, last, strict=True):
        if first.name in ("gnss.mount_x", "wheels.scale_speed", "gnss.delay"):
            assert first.mean == pytest.approx(final.mean, abs=final.deviation)
            assert first.deviation < min(2 * final.deviation, first.prior_deviation)


@pytest.mark.parametrize("in_view", [5, 30])
def test_a_map_of_a_thousand_landmarks(in_view):
    """Each has an error of its own that lasts, and all read 3% long."""
    random = np.random.default_rng(in_view)
    marks = np.column_stack([np.arange(1000) / 4, random.choice([-1, 1], 1000) * 4.0])
    lasting = random.normal(0, 0.05, 1000)
    channel = {
        "field": "distance",
        "model": "hypot(mark[id][0] - x, mark[id][1] - y)",
        "variance": 0.01,
    }
    settings = {
        "states": "x y",
        "tables": {"mark": {str(k): row for k, row in enumerate(marks.tolist())}},
        "initial.variance": 0.01,
        "process": {"derivative": {"x": 0.5}, "noise": 1e-3},
        "sensors.laser": {"topic": "z", "type": "a/msg/B", "each": "seen", "read": {"id": "id"}},
        "sensors.laser.channels.range": channel,
        "filter.calibrate": True,
    }
    filter_, scores = estimator(settings), []
    for k in range(3000):
        place = np.array([0.05 * k, 0])
        distances = np.linalg.norm(marks - place, axis=1)
        near = np.argsort(distances)[:in_view]
        read = 1.03 * distances[near] + lasting[near] + random.normal(0, 0.1, in_view)
        seen = [{"id": int(i), "distance": d} for i, d in zip(near, read, strict=True)]
        (found,) = filter_.process("z", {"header": stamp(1 + k / 10), "seen": seen})
        miss = found.mean - place
        scores.append(miss @ np.linalg.solve(found.covariance, miss) / 2)
    assert filter_.model.space.size < 20 and np.mean(scores) < 2
    terms = {term.name: term.mean for term in filter_.terms()}
    assert 4.2 * terms["laser.scale_range"] + terms["laser.offset_range"] == pytest.approx(
        0.126, abs=0.02
    )
