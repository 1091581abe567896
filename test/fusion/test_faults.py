"""Faults that users of other estimators report, each with its right result."""

import logging

import numpy as np
import pytest
from builders import EPOCH, array, array_sensor, estimator, feed, fix, imu, odometry, point, walk
from numpy.testing import assert_allclose
from scipy.stats import chi2

from rspkf_ros import RspkfError
from rspkf_ros.core.chi_square import chi_square_tail
from rspkf_ros.fusion.state.overrides import set_pose
from rspkf_ros.health.levels import ERROR, OK
from rspkf_ros.share import share_path

PLANAR = share_path("config/planar.yaml")


def points(*stamps, topic="z"):
    return [(topic, point(stamp, np.sin(index))) for index, stamp in enumerate(stamps)]


def statuses(estimates):
    return [estimate.status for estimate in estimates]


def same(a, b):
    assert a.stamp == b.stamp
    assert_allclose(a.mean, b.mean, rtol=1e-12, atol=1e-15)
    assert_allclose(a.covariance, b.covariance, rtol=1e-12, atol=1e-15)


def two_sensors(**changes):
    sensor = walk()["sensors"]["z"]
    return walk(sensors={"z": sensor, "other": {**sensor, "topic": "other"}}, **changes)


def test_a_random_walk_has_variance_two_thirds_after_predict_and_update():
    inputs = {"u": {"topic": "u", "type": "geometry_msgs/PointStamped", "read": {"u": "point.x"}}}
    last = feed(estimator(walk(inputs=inputs)), [("u", point(0, 0.0)), ("z", point(1, 0.0))])[-1]
    assert last.covariance[0, 0] == pytest.approx(2 / 3)


def test_two_sensors_with_one_stamp_equal_one_stacked_update():
    models, values = ["a", "a + b", "b - c", "c", "2*a - c"], [1.0, 2.0, 0.5, -1.0, 3.0]
    base = {"states": "a b c", "initial": {"variance": [1.0, 2.0, 3.0]}}
    apart = {"p": array_sensor(models[:2], topic="p"), "q": array_sensor(models[2:], topic="q")}
    first, second = feed(
        estimator({**base, "sensors": apart}),
        [("p", array(7, values[:2])), ("q", array(7, values[2:]))],
    )
    (stacked,) = estimator({**base, "sensors": {"z": array_sensor(models)}}).process(
        "z", array(7, values)
    )
    assert statuses([first, second]) == ["used", "used"]
    same(second, stacked)


def test_a_looping_bag_resets_once_and_repeats_itself(caplog):
    filter_, lap = estimator(walk(), filter__tolerance=0.01), points(*range(12))
    estimates = feed(filter_, lap + lap)
    assert statuses(estimates) == ["used"] * 24
    for first, second in zip(estimates[:12], estimates[12:], strict=True):
        same(first, second)
    assert filter_.health.events == {"resets": 1}
    assert "reset" in caplog.text


@pytest.mark.parametrize(
    "stamps", [[10, 11, 0, 1, 2], [*np.arange(5, 8, 0.1), *np.arange(5, 6, 0.1)]]
)
def test_time_that_starts_again_is_one_reset(stamps):
    filter_ = estimator(walk())
    estimates = feed(filter_, points(*stamps))
    assert set(statuses(estimates)) == {"used"}
    assert (estimates[-1].time, filter_.health.events) == (pytest.approx(stamps[-1]), {"resets": 1})


def test_a_clock_that_is_set_forward_keeps_the_state():
    filter_ = estimator(walk())
    estimates = feed(filter_, points(5, 6, EPOCH, EPOCH + 1))
    expected = feed(estimator(walk()), points(5, 6, 6, 7))[-1]
    assert filter_.health.events == {"clock_jumps": 1}
    same(estimates[-1]._replace(stamp=expected.stamp), expected)


@pytest.mark.parametrize("seed", range(5))
def test_messages_up_to_the_history_late_give_the_estimate_of_order(seed):
    random = np.random.default_rng(seed)
    stamps = np.sort(random.uniform(10, 15, 200))
    messages = [
        ("other" if k % 3 else "z", point(t, random.normal())) for k, t in enumerate(stamps)
    ]
    shuffled = [messages[k] for k in np.argsort(stamps + random.uniform(0, 0.9, 200))]
    settings = two_sensors(
        process={"derivative": {"x": "sin(x)"}, "noise": 1.0}, filter={"tolerance": 0.01}
    )
    late = feed(estimator(settings), shuffled)
    assert set(statuses(late)) == {"used"}
    same(late[-1], feed(estimator(settings), messages)[-1])


@pytest.mark.parametrize(
    ("odd", "status"),
    [
        (EPOCH - 3, "too_late"),
        (EPOCH + 4e8, "stray_stamp"),
        (5, "stray_stamp"),
        (EPOCH + 90, "stray_stamp"),
        (0, "zero_stamp"),
    ],
)
def test_one_odd_stamp_is_refused_and_the_rest_go_on(odd, status):
    good = points(*(EPOCH + np.arange(6) / 2))
    filter_ = estimator(walk())
    estimates = feed(filter_, [*good[:3], ("z", point(odd, 50.0)), *good[3:]])
    assert statuses(estimates) == ["used"] * 3 + [status] + ["used"] * 3
    assert filter_.health.sources[0].summary() == {"used": 6, status: 1}
    same(estimates[-1], feed(estimator(walk()), good)[-1])


def test_a_stamp_a_few_seconds_early_loses_nothing():
    stamps = [*np.arange(10, 11, 0.1), 15, *np.arange(11, 17, 0.1)]
    filter_ = estimator(walk())
    assert set(statuses(feed(filter_, points(*stamps)))) == {"used"}
    assert not filter_.health.events


@pytest.mark.parametrize("offset", [-5, -1e9, 1e8])
def test_a_fast_sensor_on_another_clock_does_not_reset_the_filter(offset):
    messages = []
    for k in range(600):
        messages += [("z", point(EPOCH + k / 100, 0.0))] * (k % 50 == 0)
        messages.append(("other", point(EPOCH + offset + k / 100, 9.0)))
    filter_ = estimator(two_sensors())
    feed(filter_, messages)
    assert filter_.health.sources[0].summary() == {"used": 12}
    assert "used" not in filter_.health.sources[1].summary()
    assert not filter_.health.events


def test_a_delay_moves_the_stamp():
    assert estimator(walk(), sensors__z__delay=0.25).process("z", point(3, 0.0))[0].time == 2.75


def test_zero_stamps_are_named(caplog):
    filter_ = estimator(walk())
    assert statuses(feed(filter_, points(0, 0, 0))) == ["used", "zero_stamp", "zero_stamp"]
    assert "header.stamp" in caplog.text
    assert "zero_stamp" in filter_.health.report(0.0)[1].message


def test_a_missing_transform_is_named_until_it_comes(caplog):
    filter_ = estimator(PLANAR)
    assert filter_.process("imu", imu(1, frame="imu_link"))[0].status == "no_transform"
    report = filter_.health.report(0.0)[2]
    assert report.level == ERROR
    for text in (report.message, caplog.text):
        assert "'base_link' to 'imu_link'" in text
        assert "sensors.imu.mount" in text
    filter_.frames.add("base_link", "/imu_link", (0, 0, 0, 1, 0, 0, 0))
    (got,) = filter_.process("imu", imu(2, gyro=(0, 0, 0.5), frame="imu_link"))
    assert got.state["vyaw"] == pytest.approx(-0.5, abs=1e-3)


def test_a_sensor_that_falls_silent_is_called_dead():
    filter_ = estimator(two_sensors())
    filter_.health.report(0.0)
    feed(filter_, points(1, 1.1, 1.2))
    _, heard, _ = filter_.health.report(1.0)
    assert (heard.level, heard.values["rate"], heard.values["used"]) == (OK, 3.0, 3)
    _, dead, never = filter_.health.report(4.0)
    assert (dead.level, never.level) == (ERROR, ERROR)
    assert "dead" in dead.message
    assert "no message yet on 'other'" in never.message


def test_a_zero_covariance_takes_the_configured_variance_or_names_the_key(caplog):
    (got,) = estimator(PLANAR, filter__calibrate=False).process(
        "odom", odometry(1, 1.0, variance=0.0)
    )
    assert got.covariance[3, 3] == pytest.approx(4e-4, rel=0.05)
    bare = estimator(
        {"preset": "planar", "sensors": {"wheels": {"kind": "odometry", "topic": "odom"}}}
    )
    assert bare.process("odom", odometry(1, 1.0, variance=0.0))[0].status == "no_variance"
    assert "sensors.wheels.default_variance" in caplog.text


def _broken():
    for value in (np.nan, np.inf, -np.inf, 1e308):
        yield "odom", odometry(2, value)
        yield "imu", imu(2, gyro=(0, 0, value), angles=(0, 0, 0))
        yield "fix", {**fix(2, 0, 0), "latitude": value}
    yield "odom", odometry(2, 1.0, variance=-1.0)
    yield "odom", odometry(2, 1.0, variance=np.nan)
    yield "imu", {**imu(2, angles=(0, 0, 0)), "orientation": dict.fromkeys("xyzw", 0.0)}
    yield "fix", fix(2, 0, 0, status=-1)


@pytest.mark.parametrize("gate", [1.0, 0.999])
@pytest.mark.parametrize("started", [False, True])
def test_broken_values_are_refused_and_leave_the_estimate_untouched(gate, started):
    kinds = {
        "odom": {"kind": "odometry"},
        "imu": {"kind": "imu", "use": "yaw vyaw"},
        "fix": {"kind": "fix"},
    }
    sensors = {topic: {**kind, "topic": topic, "gate": gate} for topic, kind in kinds.items()}
    filter_ = estimator({"preset": "planar", "sensors": sensors})
    good = [("odom", odometry(1, 1.0)), ("imu", imu(1, angles=(0, 0, 0))), ("fix", fix(1, 0, 0))]
    before = feed(filter_, good if started else good[:1])[-1]
    for topic, message in _broken():
        (got,) = filter_.process(topic, message)
        assert got.status == "invalid", message
        assert (filter_.runtime.belief == before.belief).all()
    assert sum(source.summary()["invalid"] for source in filter_.health.sources) == 16


def test_an_infinite_variance_on_an_unused_axis_does_no_harm():
    message = odometry(1, 1.0)
    message["twist"]["covariance"][14] = np.inf
    message["twist"]["covariance"][21] = 1.7e308
    filter_ = estimator(PLANAR)
    assert filter_.process("odom", message)[0].state["vx"] == pytest.approx(1.0, abs=1e-3)


def test_a_model_that_fails_rolls_back_and_carries_on():
    inputs = {"u": {"topic": "u", "type": "geometry_msgs/PointStamped", "read": {"u": "point.x"}}}
    filter_ = estimator(walk(inputs=inputs, process={"derivative": {"x": "sqrt(u)"}}))
    estimates = feed(
        filter_, [("u", point(t, u)) for t, u in ((1, 1.0), (2, -1.0), (3, 4.0), (4, 0.0))]
    )
    assert [estimate.mean[0] for estimate in estimates] == pytest.approx([0, 1, 1, 3])
    assert filter_.health.report(0.0)[0].level == ERROR
    filter_ = estimator(walk(), sensors__z__channels__x__model="sqrt(x)")
    (got,) = filter_.process("z", point(1, 1.0))
    assert (got.status, got.mean[0], got.covariance[0, 0]) == ("numerical", 0, 1)


def test_the_gates_tail_is_the_chi_square_distributions():
    for freedom in (1, 2, 3, 6, 15, 40):
        for value in (0.0, 0.5, 7.0, 60.0):
            assert chi_square_tail(value, freedom) == pytest.approx(
                chi2.sf(value, freedom), rel=1e-10
            )


@pytest.mark.parametrize("size", [1, 6])
def test_a_gate_refuses_the_same_share_whatever_the_size(size):
    sensor = array_sensor(["x"] * size, gate=0.9, recover_after=0)
    filter_ = estimator(walk(sensors={"z": sensor}, process={}), initial__variance__x=0.0)
    noise = np.random.default_rng(size).normal(size=(4000, size))
    estimates = feed(filter_, [("z", array(1 + k, row)) for k, row in enumerate(noise)])
    assert statuses(estimates).count("gated") / 4000 == pytest.approx(0.1, abs=0.015)


def test_a_yaw_rate_spike_is_gated_and_the_speed_beside_it_is_used():
    filter_ = estimator(PLANAR)
    estimates = feed(
        filter_,
        [("odom", odometry(1 + k / 20, k / 50, 125.0 * (k == 10), 0.0)) for k in range(20)],
    )
    assert [estimate.values for estimate in estimates] == [2] * 10 + [1] + [2] * 9
    assert estimates[10].state["vx"] == pytest.approx(0.2, abs=1e-3)
    assert abs(estimates[-1].state["yaw"]) < 1e-6
    assert filter_.health.report(0.0)[1].values["parts_gated"] == 1


def test_a_lasting_step_is_followed_without_disturbing_the_speed(caplog):
    sensors = {"odom": {"kind": "odometry", "topic": "odom"}}
    sensors["fix"] = {"kind": "fix", "topic": "fix", "mount": [0.5, 0, 0, 0, 0, 0]}
    filter_ = estimator({"preset": "planar", "sensors": sensors, "initial": {"mean": {"yaw": 0}}})
    for k in range(400):
        filter_.process("odom", odometry(1 + k / 10, 1.0))
        if not 200 <= k < 250:
            (got,) = filter_.process("fix", fix(1 + k / 10, k / 10, 15.0 * (k >= 250)))
        assert abs(got.state["yaw"]) < 0.05
        assert k < 310 or abs(got.state["y"] - 15) < 0.2
    assert filter_.health.events["moves"] == 1
    assert "the estimate has followed it" in caplog.text


def test_a_wrong_rate_does_not_lock_a_sensor_out_twice():
    settings = {
        "states": "x v",
        "initial": {"variance": 1e-4},
        "process": {"derivative": {"x": "v"}, "noise": {"v": 1e-2}},
        "sensors": {"z": array_sensor(["x"], 1e-4, gate=0.999)},
    }
    filter_ = estimator(settings)
    estimates = feed(filter_, [("z", array(1 + k / 10, [k])) for k in range(100)])
    assert filter_.health.events["recoveries"] == 1
    assert estimates[-1].mean == pytest.approx([99, 10], abs=0.01)


def test_ten_minutes_of_silence(caplog):
    caplog.set_level(logging.WARNING)
    filter_ = estimator(PLANAR)
    times = [*np.arange(1, 2, 0.05), *np.arange(602, 603, 0.05)]
    estimates = feed(filter_, [("odom", odometry(t, 1.0 if t < 9 else 0.5, 0.1)) for t in times])
    assert set(statuses(estimates)) == {"used"}
    assert estimates[-1].state["vx"] == pytest.approx(0.5, abs=1e-3)
    assert 1 < estimates[-1].covariance[2, 2] <= np.pi**2 / 3 + 1e-9
    assert np.linalg.eigvalsh(estimates[-1].covariance).min() > 0
    assert np.isfinite(filter_.outputs()).all()
    assert not caplog.text


def test_an_imu_that_starts_late_causes_no_jump():
    messages = []
    for k in range(600):
        messages.append(("odom", odometry(k / 20, 1.0, 0.1, 1e-3)))
        messages += [("imu", imu(k / 20 + 0.01, (0, 0, 0.1), angles=(0, 0, 2.0)))] * (k >= 440)
    estimates = feed(estimator(PLANAR), messages)
    assert set(statuses(estimates)) == {"used"}
    track = np.array([estimate.mean[:2] for estimate in estimates])
    assert np.linalg.norm(np.diff(track, axis=0), axis=1).max() < 0.051
    assert_allclose(track[-1], [10 * np.sin(2.996), 10 - 10 * np.cos(2.996)], atol=0.02)


def test_predicting_ahead_leaves_the_filter_as_it_is():
    filter_ = estimator(PLANAR)
    (got,) = filter_.process("odom", odometry(1, 2.0))
    assert filter_.outputs(got.stamp + 500_000_000)[0] == pytest.approx(1.0, abs=1e-3)
    assert (filter_.runtime.belief == got.belief).all()


@pytest.mark.parametrize("name", ["planar", "inertial"])
def test_a_pose_with_a_yaw_of_exactly_pi_is_accepted(name):
    filter_ = estimator(share_path(f"config/{name}.yaml"))
    filter_.process("imu", imu(1))
    set_pose(filter_, (1, 2, 0, 0, 0, 1, 0), np.diag([0.25, 0.25, 0, 0, 0, 0.07]).ravel())
    assert filter_.process("imu", imu(0.9))[0].status == "too_late"
    filter_.process("imu", imu(1))
    outputs = filter_.outputs()
    assert_allclose(np.abs(outputs[:7]), (1, 2, 0, 0, 0, 1, 0), atol=1e-9)
    assert (outputs[7], outputs[42]) == pytest.approx((0.25, 0.07), rel=1e-6)
    with pytest.raises(RspkfError, match="quaternion"):
        set_pose(filter_, (0,) * 7, np.zeros(36))
