"""Whole random drives. `benchmarks/drives.py` runs a thousand."""

import numpy as np
import pytest
from builders import estimator, feed, imu, odometry
from drive_cases import Case
from scipy.spatial.transform import Rotation

from benchmarks import long_drives
from benchmarks.drives import PRESETS, random_case, run, score
from benchmarks.simulator import DATUM, EPOCH, STEP, Drive, local_axes
from rspkf_ros import Estimator, load_model
from rspkf_ros.analysis.smoothing.smoother import Smoother
from rspkf_ros.expressions import geometry
from rspkf_ros.fusion.inputs.packed_readings import pack_readings
from rspkf_ros.fusion.outputs.geography import Geography
from rspkf_ros.fusion.outputs.output_layout import PLACE, TWIST

IMU_AND_WHEELS = {"imu": "imu", "wheels": "twist"}


@pytest.mark.parametrize("preset", PRESETS)
def test_the_covariance_is_honest_and_no_clean_drive_warns(preset):
    drives = [score(preset, seed) for seed in range(2000, 2010)]
    *nees, warnings, _, terms = zip(*drives, strict=True)
    assert sum(map(bool, warnings)) < 2  # One compass in ten has a slow error that shows.
    assert not any(score(preset, seed, width=0).warnings for seed in range(2000, 2004))
    assert np.all((np.mean(nees, axis=1) > 0.4) & (np.mean(nees, axis=1) < 1.7))
    assert 0.88 < np.mean([abs(miss) < 1.96 for own in terms for miss in own.values()]) < 1


@pytest.mark.parametrize("preset", PRESETS)
def test_late_messages_give_the_estimate_of_order_even_during_the_search(preset):
    _, model, records, _ = random_case(preset, 2001)
    records = sorted((record for record in records if record[0] < 5), key=lambda r: r[0])
    delays = {topic: 0.3 * k for k, topic in enumerate(model["sensors"])}
    first = records[0][0]
    distinct = list({time: (time, *rest) for time, *rest in reversed(records)}.values())[::-1]
    late = sorted(distinct, key=lambda r: r[0] + delays[r[1]] * (r[0] > first))
    runs = [feed(estimator(model), [r[1:] for r in order]) for order in (distinct, late)]
    searching = load_model(model).space.built_in["searching"]
    assert any(estimate.belief[searching] for estimate in runs[0])
    np.testing.assert_array_equal(runs[0][-1].belief, runs[1][-1].belief)


@pytest.mark.parametrize("hz", [10, 20, 100])
def test_planar_is_honest_on_its_own_process_at_any_rate(hz):
    """Only the yaw rate's walk between the messages of an exact gyro is unknown."""
    sensors = {"imu": {"kind": "imu", "topic": "imu", "bias": "", "gate": 1}}
    motion = {"turn_noise": 0.5, "turn_slip": 0}
    model = load_model({"preset": "planar", "motion": motion, "sensors": sensors})
    filter_, random, scores = Estimator(model), np.random.default_rng(hz), []
    for _ in range(300):
        filter_.reset()
        rates = np.cumsum(random.normal(0, np.sqrt(0.5 / (40 * hz)), 401))
        for k in range(11):
            (got,) = filter_.process("imu", imu(1 + k / hz, (0, 0, rates[40 * k]), variance=1e-12))
        yaw = (rates[1:] + rates[:-1]).sum() / (80 * hz)
        scores.append((got.state["yaw"] - yaw) ** 2 / got.covariance[2, 2])
    assert np.mean(scores) == pytest.approx(1, abs=0.25)


def test_the_default_tolerance_has_one_effect_at_any_rate():
    """With no process noise, the information settles where inflation balances the messages."""

    def memory(hz):
        sensors = {"odom": {"kind": "odometry", "topic": "odom", "use": "vx"}}
        filter_ = estimator(
            {"preset": "planar", "sensors": sensors}, motion__speed_noise=0, filter__calibrate=False
        )
        messages = [("odom", odometry(EPOCH + k / hz, 1.0, variance=1.0)) for k in range(30 * hz)]
        return 1 / (feed(filter_, messages)[-1].covariance[3, 3] * hz)

    assert [memory(10), memory(200)] == pytest.approx([5, 5], rel=0.03)


def test_inertials_published_turn_rate_allows_for_the_gyros_noise():
    drive, model, records, _ = random_case("inertial", 2003)
    filter_ = run(drive, model, records).estimator
    hz = round(sum(topic == "imu" for _, topic, _ in records) / drive.seconds)
    published = filter_.outputs()[[70, 77, 84]]
    assert published == pytest.approx([model["motion"]["gyro_noise"] * hz] * 3, rel=0.1)


def test_lever_arms_in_a_turn_are_not_taken_for_a_wrong_compass():
    assert not score("kinematic", 671)[2]


@pytest.mark.parametrize("kind", long_drives.KINDS)
def test_the_heading_is_honest_while_nothing_observes_it(kind):
    """Shorter than those of `benchmarks/long_drives.py`."""
    rows = []
    for seed in range(100, 112):
        result = run(*long_drives.long_case("inertial", kind, seed, share=0.05))
        rows.append(long_drives.score(result, kind))
    assert np.all((np.mean(rows, axis=0) > 0.4) & (np.mean(rows, axis=0) < 2.5))


def test_smoothing_through_an_outage_is_honest_and_better():
    for seed in range(100, 104):
        drive, model, records = long_drives.long_case("inertial", "outage", seed, share=0.15)
        filter_, readings, errors = estimator(model), [], []
        filter_.on_reading = readings.append
        filtered = feed(filter_, [record[1:] for record in sorted(records, key=lambda r: r[0])])
        smoothed = list(Smoother(filter_.model).of_packed(pack_readings(readings)))
        for estimate in (*filtered[500::100], *smoothed[500::100]):
            miss = estimate.mean[:2] - drive.position[round((estimate.time - EPOCH) / STEP), :2]
            errors.append(
                [miss @ miss, miss @ np.linalg.solve(estimate.covariance[:2, :2], miss) / 2]
            )
        (before, _), (after, nees) = np.mean(np.reshape(errors, (2, -1, 2)), axis=1)
        assert after < before / 4 and 0.2 < nees < 3


@pytest.mark.parametrize("preset", ["planar", "inertial"])
def test_smoothing_does_not_take_a_step_in_the_fixes_for_a_turn(preset):
    case = Case("wheels imu slam", preset, seed=5, stops=())
    case.change("slam", "pose.pose.position.y", lambda y: y + 40, 15)
    filter_, readings = estimator(case.model), []
    filter_.on_reading = readings.append
    feed(filter_, [record[1:] for record in sorted(case.records, key=lambda r: r[0])])
    assert filter_.estimate.mean[1] - case.drive.position[6000, 1] == pytest.approx(40, abs=1)
    for estimate in list(Smoother(filter_.model).of_packed(pack_readings(readings)))[200:1000:50]:
        tick = round((estimate.time - EPOCH) / STEP)
        heading = estimate.mean[filter_.model.body.heading]
        assert estimate.mean[:2] == pytest.approx(case.drive.position[tick, :2], abs=0.5)
        assert abs(np.angle(np.exp(1j * (heading - case.drive.yaw[tick])))) < 0.05


def test_levelling_a_noisy_imu_leaves_an_honest_heading():
    """Its first tilt is far off, and putting that right turns it a little."""
    scores = []
    for seed in range(30):
        drive = Drive(seed, seconds=2, stops=((0.0, 9.0),))
        records = drive.imu("imu", 50, [0.005, 0.7, 1.0]) + drive.wheels("wheels", 10, 0.02)
        sensors = {name: {"kind": kind, "topic": name} for name, kind in IMU_AND_WHEELS.items()}
        model = {"preset": "inertial", "motion": {"accel_noise": 0.01}, "sensors": sensors}
        scores.append(run(drive, model, records).nees([5], since=1.5).mean())
    assert np.median(scores) < 2


def test_a_bias_that_is_learnt_late_makes_no_jump_in_odom():
    drive = Drive(1, seconds=45, speed=2.0, stops=((40.0, 50.0),), turn_noise=0.001)
    records = drive.imu(
        "imu", 50, [0.005, 0.05, 1.0], biases=[0, 0, 0.01, 0, 0, 0], integrates=True
    )
    records += drive.wheels("wheels", 10, 0.05)
    sensors = {name: {"kind": kind, "topic": name} for name, kind in IMU_AND_WHEELS.items()}
    sensors["wheels"]["use"] = "vx vy vz"
    filter_ = estimator({"preset": "inertial", "sensors": sensors})
    estimates = feed(filter_, [record[1:] for record in sorted(records, key=lambda r: r[0])])
    assert estimates[-1].state["imu_bias_vyaw"] == pytest.approx(0.01, abs=0.003)
    steps = np.abs(np.diff([estimate.mean[[0, 1, 5]] for estimate in estimates], axis=0))
    assert steps[:, :2].max() < 0.02 * 3.5 and steps[:, 2].max() < 0.02 * 0.3


@pytest.mark.parametrize(
    ("preset", "compass", "distance", "first_fix"),
    [
        ("inertial", False, 2e5, 0),
        ("inertial", False, 2e6, 8),
        ("inertial", True, 1e6, 0),
        ("kinematic", True, 5e5, 8),
    ],
)
def test_far_from_the_datum_up_and_north_are_the_robots_own(preset, compass, distance, first_fix):
    east, north = distance * 0.8, distance * -0.6
    start = east, north, np.sqrt(6.38e6**2 - distance**2) - 6.38e6
    drive = Drive(
        3, seconds=40, speed=8.0, heading=2, start=start, round_earth=True, braking_time=6
    )
    records = drive.imu("imu", 50, [0.02, 0.3, 0.02], integrates=preset == "inertial")
    records += drive.wheels("wheels", 10, 0.05)
    records += [r for r in drive.fixes("gnss", 5, 0.25 * np.eye(3)) if r[0] > first_fix]
    kinds = IMU_AND_WHEELS | {"gnss": "fix"}
    sensors = {name: {"kind": kind, "topic": name} for name, kind in kinds.items()}
    sensors["imu"] |= {"use": "roll pitch yaw vroll vpitch vyaw"} if compass else {}
    result = run(drive, {"preset": preset, "datum": DATUM, "sensors": sensors}, records)
    assert not result.warnings
    assert result.nees([0, 1, 2], 20).mean() < 2.5 and result.nees([3, 4, 5], 20).mean() < 2.5
    assert np.abs(result.errors[result.times > 20, 2]).max() < 0.8


def test_a_datum_that_moves_far_leaves_the_robot_level():
    drive = Drive(4, seconds=30, speed=8.0, round_earth=True, braking_time=6)
    records = drive.imu("imu", 50, [0.02, 0.3, 1], integrates=True) + drive.wheels(
        "wheels", 10, 0.05
    )
    records += drive.fixes("gnss", 5, 0.25 * np.eye(3))
    kinds = IMU_AND_WHEELS | {"gnss": "fix"}
    sensors = {name: {"kind": kind, "topic": name} for name, kind in kinds.items()}
    messages, ends = [record[1:] for record in sorted(records, key=lambda r: r[0])], []
    for datum in (DATUM, [43.0, 15.0, 0.0]):
        filter_ = estimator({"preset": "inertial", "datum": DATUM, "sensors": sensors})
        feed(filter_, messages[:-300])
        Geography(filter_).set_datum(datum, 0.0)
        feed(filter_, messages[-300:])
        ends.append(filter_.outputs().copy())
    np.testing.assert_allclose(ends[1][TWIST], ends[0][TWIST], atol=0.01)
    assert np.all(abs(ends[1][PLACE] - ends[0][PLACE]) < [1e-6, 1e-6, 0.1])


@pytest.mark.parametrize("place", [(0, 0, 0), (3e4, -2e5, -3e3), (-1.5e6, 9e5, -2.44e5)])
def test_level_leads_from_the_local_axes_to_the_datums(place):
    turn = geometry.level(geometry.vector(*place), geometry.vector(*DATUM))
    found = Rotation.from_quat([part.value for part in (*turn.axis, turn.w)])
    assert (found * local_axes(np.array(place, float)).inv()).magnitude() < 1e-5
