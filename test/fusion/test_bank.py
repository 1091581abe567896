"""The bank of stories. `benchmarks/faults.py` runs the whole matrix."""

import numpy as np
import pytest
from builders import EPOCH, POINT, estimator, feed, point, walk
from drive_cases import Case, long_ranges
from scipy import stats

from benchmarks import faults
from benchmarks.simulator import STEP
from rspkf_ros.analysis.smoothing.smoother import Smoother
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.hypotheses.bank_records import Score
from rspkf_ros.fusion.hypotheses.likelihood import add_densities
from rspkf_ros.fusion.inputs.packed_readings import pack_readings
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.health.levels import OK, WARN
from rspkf_ros.parameters import fault_priors as priors

SPEED, SIDE = "twist.twist.linear.x", "pose.pose.position.y"


def in_order(records):
    return [record[1:] for record in sorted(records, key=lambda record: record[0])]


def slipping(preset="planar", **options):
    """The wheels read 1 m/s too much for 5 s, and two other sensors know better."""
    case = Case("wheels camera imu gnss", preset, **options)
    return case.change("wheels", SPEED, lambda speed: speed + 1, 14, 19)


def position_errors(case, estimates):
    ticks = [round((estimate.time - EPOCH) / STEP) for estimate in estimates]
    return np.array([estimate.mean[:2] for estimate in estimates]) - case.drive.position[ticks, :2]


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.parametrize("nis", [0.5, 20, 900])
def test_the_densities_are_students_and_cauchys(m, nis):
    runtime, score = Runtime(estimator(Case("wheels imu gnss", seconds=1).model).model), Score()
    add_densities(runtime.record, score, nis, m, 0.0)
    miss, unit = np.full(m, np.sqrt(nis / m)), np.eye(m)
    usual = stats.multivariate_t(shape=unit, df=priors.FREEDOM).pdf(miss)
    wild = stats.multivariate_t(shape=priors.OUTLIER_WIDTH**2 * unit, df=1).pdf(miss)
    assert score.wild == pytest.approx(np.log(wild))
    assert score.sound == pytest.approx(np.log(usual + priors.OUTLIER_SHARE * wild))


@pytest.mark.parametrize("kind", faults.KINDS)
def test_a_row_of_the_fault_matrix(kind):
    rigs = [("planar", sensor) for sensor in faults.RIGS["planar"]]
    rigs.append(("inertial", faults.RIGS["inertial"][faults.KINDS.index(kind) % 5]))
    cells = [faults.cell(*rig, kind, seed) for seed, rig in enumerate(rigs, 100)]
    assert sum(cell.ratio > 2 for cell in cells) <= (2 if kind == "ramp" else 1)  # It shows late.
    assert sum(cell.nees >= 3 for cell in cells) <= 1
    assert not any(cell.blames_another for cell in cells)


@pytest.mark.parametrize("preset", ["planar", "inertial"])
def test_slipping_wheels_are_set_aside_and_then_believed_again(preset):
    result = slipping(preset).run()
    assert result.worst(12)[0] < 0.8
    assert 0.02 < result.nees([0, 1], 12).mean() < 3
    assert {finding.sensors[0] for finding in result.estimator.health.findings()} == {"wheels"}
    counts = next(s for s in result.estimator.health.sources if s.source.name == "wheels").dropped
    assert 0 < counts[Status.SUSPECT] < 2 * 20 * 8
    assert max(result.estimator.faults().sensors.values()) < 0.01


def test_while_all_is_well_one_filter_runs_and_gives_the_numbers_of_no_bank():
    case = Case("wheels slam", stops=())
    case.model["initial"] = {"mean": {"yaw": 0.0}, "variance": {"yaw": 0.01}}
    runs = []
    for has_faults in (True, False):
        filter_ = estimator(case.model, filter__faults=has_faults)
        runs.append(feed(filter_, in_order(case.records)))
        assert not any(filter_.rivals(estimate.belief) for estimate in runs[-1])
    np.testing.assert_allclose(runs[0][-1].mean, runs[1][-1].mean, rtol=1e-9)
    np.testing.assert_allclose(runs[0][-1].covariance, runs[1][-1].covariance, atol=1e-12)


def test_diagnostics_give_each_sensors_chance_and_warn_only_while_it_lasts():
    case = slipping()
    filter_, levels = estimator(case.model), []
    for start, end in ((0, 13), (13, 18), (18, 30)):
        feed(filter_, in_order(r for r in case.records if start <= r[0] < end))
        reports = {report.name: report for report in filter_.health.report(float(end))[1:]}
        levels.append((reports["wheels"].level, round(reports["wheels"].values["fault_chance"], 1)))
        assert reports["gnss"].values["fault_chance"] < 0.01 and reports["gnss"].level == OK
    assert levels == [(OK, 0.0), (WARN, 1.0), (OK, 0.0)]


def test_a_step_that_nothing_can_settle_is_covered_until_it_is_followed():
    case = Case("wheels imu gnss", seconds=75).change("gnss", "latitude", lambda d: d + 1e-4, 15)
    result = case.run()
    north, spread = result.errors[:, 1], np.sqrt(result.covariances[:, 1, 1])
    early, late = (result.times > 17) & (result.times < 22), result.times > 70
    assert abs(north[early]).max() < 1 and spread[early].min() > 11.1 / 3
    assert north[late] == pytest.approx(11.1, abs=1) and spread[late].max() < 1
    estimate = result.estimator.estimate
    assert estimate.covariance[1, 1] == pytest.approx(result.estimator.outputs()[14], rel=0.01)


@pytest.mark.parametrize(("wait", "follows"), [(1.0, True), (0.0, False)])
def test_recover_after_says_when_a_step_is_the_robots(wait, follows):
    case = Case("wheels imu slam").change("slam", SIDE, lambda y: y + 20, 15)
    result = case.run(**{"sensors.slam.recover_after": wait})
    assert result.errors[result.times > 19, 1] == pytest.approx(20 * follows, abs=2)


@pytest.mark.parametrize("setting", [{"gate": 1}, {"mtbf": 0}])
def test_a_sensor_that_the_file_trusts_is_never_set_aside(setting):
    case = slipping()
    case.model["sensors"]["wheels"] |= setting
    counts = case.run().estimator.health.sources[0].summary()
    assert not {"suspect", "stuck"} & counts.keys()


def test_ones_own_equations_get_the_bank_by_one_key():
    random, channel = np.random.default_rng(0), walk()["sensors"]["z"]["channels"]
    sensors = {name: {"topic": name, "type": POINT, "channels": channel} for name in "abc"}
    model = walk(sensors=sensors, process={"derivative": {"x": 0}, "noise": {"x": 0.01}})
    messages = [
        (name, point(EPOCH + k / 10, random.normal() + 6 * (name == "b" and k > 100)))
        for k in range(200)
        for name in "abc"
    ]
    plain, weighing = estimator(model), estimator(model, filter__faults=True)
    assert feed(plain, messages)[-1].mean[0] == pytest.approx(2, abs=0.5)
    assert feed(weighing, messages)[-1].mean[0] == pytest.approx(0, abs=0.5)
    assert weighing.faults().sensors == pytest.approx({"a": 0, "b": 1, "c": 0}, abs=0.01)


def test_ones_own_mistake_is_corrected_and_told():
    random, channels = np.random.default_rng(1), walk()["sensors"]["z"]["channels"]
    sensors = {name: {"topic": name, "type": POINT, "channels": channels} for name in "abc"}
    in_feet = {"x": channels["x"] | {"model": "x / (0.3048 if c_feet_mistake else 1)"}}
    sensors["c"] |= {"channels": in_feet, "mistakes": {"feet": {"says": "it reads feet"}}}
    process, initial = {"derivative": {"x": 0}, "noise": {"x": 0.01}}, {"variance": 100.0}
    model = walk(sensors=sensors, process=process, initial=initial, filter={"faults": True})
    messages = [
        (name, point(EPOCH + k / 10, random.normal(5 / (0.3048 if name == "c" else 1))))
        for k in range(600)
        for name in "abc"
    ]
    filter_ = estimator(model)
    assert feed(filter_, messages)[-1].mean[0] == pytest.approx(5, abs=0.3)
    assert filter_.health.findings()[-1].text.startswith("c: it reads feet.")


@pytest.mark.parametrize("preset", ["planar", "inertial"])
def test_late_messages_give_the_estimate_of_order_while_rivals_run(preset):
    case = slipping(preset, seconds=17)
    topics = list(case.model["sensors"])
    for k, topic in enumerate(topics):  # So that no two stamps are equal.
        case.restamp(topic, k * 1e-4)
    distinct = sorted(case.records, key=lambda r: r[0] + topics.index(r[1]) * 1e-4)
    late = sorted(distinct, key=lambda r: r[0] + 0.3 * (r[1] == "gnss" and 13 < r[0] < 16.5))
    filters = [estimator(case.model) for _ in range(2)]
    for filter_, order in zip(filters, (distinct, late), strict=True):
        feed(filter_, [record[1:] for record in order])
    assert filters[0].faults().sensors["wheels"] > 0.99 and any(
        s.rewinds for s in filters[1].health.sources
    )
    np.testing.assert_array_equal(filters[0].estimate.belief, filters[1].estimate.belief)


@pytest.mark.parametrize("fault", ["slip", "jump", "flip"])
def test_the_smoother_rides_through_the_same_faults(fault):
    case = slipping() if fault == "slip" else Case("wheels imu gnss")
    if fault == "jump":
        case.change("gnss", "latitude", lambda degrees: degrees + 1e-4, 14, 19)
    if fault == "flip":
        case.scale("imu", "angular_velocity", -1)
    filter_, readings = estimator(case.model), []
    filter_.on_reading = readings.append
    filtered = feed(filter_, in_order(case.records))[500::20]
    smoothed = list(Smoother(filter_.model).of_packed(pack_readings(readings)))[500::20]
    before, after = (position_errors(case, estimates) for estimates in (filtered, smoothed))
    assert np.abs(after).max() < 0.5 and np.mean(after**2) < np.mean(before**2)
    spreads = np.array([estimate.covariance.diagonal()[:2] for estimate in smoothed])
    assert 0.02 < np.mean(after**2 / spreads) < 3


def with_spare(**options):
    case = Case("imu gnss", "inertial", fix_hz=1, speed=3, **options)
    case.records += case.drive.imu("spare", 50, [0.005, 0.05, 0.02], integrates=True)
    case.model["sensors"]["spare"] = {"kind": "imu", "topic": "spare"}
    case.model["motion"] = {"no_side_slip": True}
    return case


@pytest.mark.parametrize("fault", ["silent", "stuck"])
def test_a_spare_imu_takes_over(fault):
    case = with_spare()
    result = (case.drop("imu", 15) if fault == "silent" else case.freeze("imu", 15)).run()
    metres, radians = result.worst(12)
    assert metres < 1.5 and radians < 0.12
    assert [(f.sensors, f.cause) for f in result.estimator.health.findings()] == [(("imu",), fault)]


def test_a_first_imu_that_the_file_trusts_may_have_a_spare():
    result = with_spare().drop("imu", 15).run(**{"sensors.imu.mtbf": 0})
    assert result.worst(12)[0] < 1.5


def test_a_first_imu_that_goes_wrong_does_not_spoil_the_spares_biases():
    case = with_spare(seconds=40).change("imu", "angular_velocity.z", lambda z: z + 0.2, 20)
    result = case.run()
    metres, radians = result.worst(30)
    assert metres < 1.5 and radians < 0.12
    assert result.estimator.health.findings()[-1].sensors == ("imu",)
    bias = next(term for term in result.estimator.terms() if term.name == "spare.offset_vyaw")
    assert bias.mean == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("preset", ["planar", "inertial"])
def test_fixes_that_freeze_are_blamed_and_not_the_wheels(preset):
    result = Case("wheels imu gnss", preset).freeze("gnss", 14, 24).run()
    assert result.worst(12)[0] < 1
    assert [f[:2] for f in result.estimator.health.findings()] == [(("gnss",), "stuck")]


def test_a_step_of_one_pose_is_no_turn_while_the_fixes_still_fit():
    assert faults.cell("planar", "slam", "step", 0).ratio < 2


def test_without_terms_a_lone_source_of_position_is_never_set_aside():
    result = long_ranges().run(**{"filter.calibrate": False})
    for source in result.estimator.health.sources:
        assert not {"suspect", "stuck"} & source.summary().keys()


def test_a_gyro_at_its_range_tells_nothing_of_the_turn():
    case = Case("wheels imu", turn_noise=0.2, seed=3)
    case.change("imu", "angular_velocity.z", lambda rate: float(np.clip(rate, -0.3, 0.3)))
    assert abs(case.drive.spin[:, 2]).max() > 0.6
    result = case.run(**{"sensors.imu.range.vyaw": 0.3})
    assert result.worst(0)[1] < case.run().worst(0)[1] / 2 and result.nees([5]).mean() < 3


def test_a_flipped_gyro_in_an_outage_is_covered():
    case = Case("wheels imu gnss", seconds=45, speed=2).drop("gnss", 15)
    result = case.scale("imu", "angular_velocity", -1, 16).run()
    assert result.nees([0, 1], 18).mean() < 3 and result.nees([5], 18).mean() < 4


def test_a_scale_that_the_file_has_the_filter_learn_is_no_doubt():
    case = Case("wheels imu gnss", seconds=60).scale("wheels", "twist.twist.linear", 1.25)
    result = case.run(**{"sensors.wheels.scale": "vx"})
    assert not result.warnings
    assert 0.05 < result.nees([0, 1], 30).mean() < 3


@pytest.mark.parametrize(
    ("shake", "sigma", "fix_hz"), [(0, 0.3, 1), (0.2, 0.3, 1), (0, 2, 5), (0.2, 0.02, 10)]
)
def test_parked_for_long_on_an_imu_and_fixes_the_heading_holds(shake, sigma, fix_hz):
    case = Case("imu gnss", "inertial", 0, sigma, fix_hz, seconds=400, speed=3, stops=((30, 999),))
    engine = np.random.default_rng(0)
    for axis in "xyz":
        case.change("imu", f"linear_acceleration.{axis}", lambda a: engine.normal(a, shake))
    result = case.run(**{"motion.no_side_slip": True})
    assert result.estimator.parked and not result.warnings
    assert result.worst(300)[1] < 0.1 and result.nees([5], 60).mean() < 3


@pytest.mark.parametrize("speed", [0.05, 0.3])
def test_a_robot_that_creeps_too_smoothly_for_its_imu_is_not_held_back(speed):
    case = Case("imu gnss", "inertial", seconds=120, speed=speed, speed_noise=1e-9, turn_noise=1e-9)
    result = case.run(**{"motion.no_side_slip": True})
    assert result.worst(30)[0] < 0.7 and result.nees([0, 1], 30).mean() < 3
