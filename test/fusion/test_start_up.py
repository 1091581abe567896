"""Finding the place and the heading, and replacing wrong ones."""

import json

import numpy as np
import pytest
from builders import (
    array,
    array_sensor,
    diagonal,
    estimator,
    feed,
    fix,
    imu,
    odometry,
    pose,
    save_state,
    stamp,
)
from drive_cases import Case
from numpy.testing import assert_allclose

from benchmarks.drives import run
from benchmarks.simulator import Drive
from rspkf_ros import RspkfError
from rspkf_ros.fusion.hypotheses import multilateration
from rspkf_ros.fusion.state.overrides import set_pose
from rspkf_ros.fusion.state.saved_state import restore_state

FIXES = {"preset": "planar", "datum": [47, 8, 400], "sensors.fix": {"kind": "fix", "topic": "fix"}}


def test_fixes_are_weighted_by_their_variance_from_the_first():
    messages = [("fix", fix(1, 0, 20, variance=400.0)), ("fix", fix(1, 3, 0, variance=100.0))]
    first, second = feed(estimator(FIXES, filter__calibrate=False), messages)
    assert (first.values, first.covariance[1, 1]) == (2, pytest.approx(400))
    assert_allclose(second.mean[:2], [2.4, 4], atol=1e-3)
    assert second.covariance[0, 0] == pytest.approx(80)


def test_the_start_allows_for_a_fixs_bias():
    filter_ = estimator(
        FIXES, sensors__fix__bias="x y", sensors__fix__bias_variance=900, filter__calibrate=False
    )
    (got,) = filter_.process("fix", fix(1, 5, 5, variance=16.0))
    assert got.covariance[0, 0] == pytest.approx(916)


def test_fifty_kilometres_from_the_datum_the_filtered_fix_is_the_fix():
    filter_, message = estimator(FIXES), fix(1, 0, 0, datum=(47.45, 8.0, 410.0))
    filter_.process("fix", message)
    assert_allclose(filter_.outputs()[-3:], [47.45, 8.0, 410.0], atol=1e-6, rtol=0)


@pytest.mark.parametrize("preset", ["planar", "inertial", "kinematic"])
@pytest.mark.parametrize(
    "options",
    [
        {"stops": tuple((at, at + 1) for at in range(0, 30, 7)), "sigma": 1.5},
        {"speed": -1.0},
        {"stops": (), "speed": 25.0, "turn_noise": 1e-3, "fix_hz": 1},
    ],
    ids=["stop and go", "reversing", "a fast moving start"],
)
def test_the_heading_comes_from_all_the_evidence(preset, options):
    result = Case("wheels imu gnss", preset, heading=2.5, **options).run()
    assert result.worst(20)[1] < 0.35
    assert result.nees([0, 1, 5], since=1).mean() < 3
    # At 25 m/s, the simulator's random turn rate is no acceleration that `kinematic` can follow.
    assert not [warning for warning in result.warnings if "(accelerometer)" not in warning]


@pytest.mark.parametrize("preset", ["planar", "inertial"])
def test_the_heading_is_found_though_the_wheels_die(preset):
    case = Case("wheels imu gnss", preset, heading=-2.0, speed=2.0).drop("wheels", 0.1)
    result = case.run(**({"motion.no_side_slip": True} if preset == "inertial" else {}))
    assert result.worst(15)[0] < 1
    assert result.worst(15)[1] < 0.2


@pytest.mark.parametrize("preset", ["planar", "inertial"])
@pytest.mark.parametrize("wrong", [np.pi, 1.3])
def test_a_robot_turned_while_switched_off_finds_its_heading_within_metres(preset, wrong, tmp_path):
    case = Case("wheels imu gnss", preset, heading=wrong)
    before, after = estimator(case.model), estimator(case.model)
    set_pose(before, (0, 0, 0, 0, 0, 0, 1), diagonal(1e-4, 6))
    save_state(before, tmp_path / "state.json")
    restore_state(after, tmp_path / "state.json", "/rspkf")
    result = run(case.drive, after, case.records)
    assert abs(result.errors[0, 5]) == pytest.approx(wrong, abs=0.05)
    assert result.worst(13)[1] < 0.25
    assert result.warnings


def ranged(anchors, start, hz=5, **options):
    drive = Drive(1, seconds=30, start=(*start, 0), heading=2.0, turn_noise=0.05)
    table = {f"a{k}": [start[0] + x, start[1] + y] for k, (x, y) in enumerate(anchors)}
    sensors = {"wheels": {"kind": "twist", "topic": "wheels"}}
    sensors["uwb"] = {"kind": "range", "topic": "uwb", "anchors": "radios", **options}
    records = drive.wheels("wheels", 20, 0.02) + drive.ranges("uwb", hz, 0.1, table)
    return drive, {"preset": "planar", "tables": {"radios": table}, "sensors": sensors}, records


@pytest.mark.parametrize(
    "anchors",
    [[(30, 0), (-20, 25), (0, -40), (5, 9)], [(60, 50), (70, 50), (65, 62)], [(9, 4), (-12, 6)]],
    ids=["around", "to one side", "two"],
)
def test_ranges_alone_find_a_start_far_from_the_origin(anchors):
    result = run(*ranged(anchors, (5e5, -4e6)))
    assert result.worst(25)[0] < 1
    assert result.nees([0, 1], since=0).mean() < 3


@pytest.mark.parametrize(("calibrate", "wild"), [(False, 25), (True, 100)])
def test_a_wild_first_range_does_not_place_the_robot(calibrate, wild):
    """At 150 m, a miss of 25 m could be the ranges' scale."""
    drive, model, records = ranged([(30, 0), (-20, 25), (0, -40)], (100, 100))
    next(message for _, topic, message in records if topic == "uwb")["range"] += wild
    result = run(drive, model | {"filter.calibrate": calibrate}, records)
    assert result.worst(2)[0] < 0.5
    assert result.nees([0, 1], since=0).max() < 10


def test_one_anchor_cannot_place_a_robot_and_the_filter_says_so():
    result = run(*ranged([(30, 0)], (0, 0)))
    assert result.covariances[-1, 0, 0] > 1e12
    assert "initial.mean" in result.warnings[0]


def test_an_anchors_own_bias_is_taken_off():
    drive, model, records = ranged([(30, 0), (-20, 25), (0, -40)], (0, 0), anchor_bias={"a1": 2.0})
    for _, _, message in records:
        if message["header"]["frame_id"] == "a1":
            message["range"] += 2
    assert run(drive, model, records).worst(10)[0] < 0.4


def test_two_circles_give_both_of_their_crossings():
    latest, places = np.zeros((multilateration.ANCHORS, 6)), np.zeros((12, 5))
    ranges = multilateration.Ranges(latest=latest, weights=np.zeros(len(latest)), places=places)
    for anchor in ([0.0, 0.0, 12.0], [6.0, 0.0, 12.0]):
        multilateration.remember(ranges, np.array(anchor), 13.0, 1e-4, 1.0)
    assert multilateration.fit(ranges, multilateration.weigh(ranges, 1.0, 0.0)) == 2
    assert_allclose(sorted(places[:2, :2].tolist(), key=sum), [[3, -4], [3, 4]], atol=1e-3)


def test_roll_and_pitch_variances_are_about_the_fixed_axes():
    filter_ = estimator(
        {"preset": "kinematic", "sensors.pose": {"kind": "pose", "topic": "pose"}},
        filter__calibrate=False,
    )
    message = {"header": stamp(1), "pose": pose(angles=(0, 0, np.pi / 2))}
    message["pose"]["covariance"][21], message["pose"]["covariance"][28] = 1e-4, 1e-2
    (got,) = filter_.process("pose", message)
    assert got.values == 6
    assert_allclose(got.covariance.diagonal()[:5], [0.01, 0.01, 0.01, 1e-4, 1e-2], rtol=0.03)


def test_a_state_saved_under_another_datum_is_moved_or_refused(tmp_path):
    first, path = estimator(FIXES), tmp_path / "state.json"
    first.process("fix", message := fix(1, 30, -40))
    save_state(first, path)
    moved, fresh = (estimator(FIXES, datum=[47.01, 8.0, 400.0]) for _ in range(2))
    restore_state(moved, path, "/rspkf")
    assert_allclose(moved.estimate.mean[:2], fresh.process("fix", message)[0].mean[:2], atol=1e-3)
    assert moved.process("fix", message)[0].nis < 0.01
    with pytest.raises(RspkfError, match="km from the model's"):
        restore_state(estimator(FIXES, datum=[48.0, 8.0, 400.0]), path, "/rspkf")


def test_a_state_that_a_release_saved_before_it_knew_the_heading_does_not_claim_to(tmp_path):
    path, filter_ = tmp_path / "state.json", estimator(FIXES)
    saved = {"format": "rspkf_ros state", "version": 1, "stamp": 0, "states": ["x", "y", "yaw"]}
    saved |= {"mean": [0, 0, 0], "covariance": (1e-9 * np.eye(3)).tolist()}
    path.write_text(json.dumps(saved | {"held": {"heading_started": 0.0}}))
    restore_state(filter_, path, "/rspkf")
    assert filter_.estimate.covariance[2, 2] > 3


def test_a_sensor_in_the_map_frame_makes_that_the_world_unless_the_user_chose():
    sensors = {"odom": {"kind": "odometry", "topic": "odom", "use": "x y"}}
    message = odometry(1, frame="map", position=(3, 4, 0))
    free = estimator({"preset": "planar", "sensors": sensors})
    assert_allclose(free.process("odom", message)[0].mean[:2], [3, 4])
    assert free.frames.world == "map"
    chosen = estimator({"preset": "planar", "sensors": sensors}, outputs__odometry__frame="odom")
    assert chosen.process("odom", message)[0].status == "no_transform"


def test_an_accelerometer_in_free_fall_does_not_set_the_tilt():
    filter_ = estimator({"preset": "inertial", "sensors.imu": {"kind": "imu", "topic": "imu"}})
    got = feed(filter_, [("imu", imu(1, force=(0.1, 0, 0))), ("imu", imu(1.01))])[-1]
    assert_allclose(got.mean[3:6], 0, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_drone_that_drifts_until_its_flow_begins_keeps_its_height(seed):
    random, bias, wait = np.random.default_rng(seed), 0.13, 2.5
    flow = array_sensor(["velocity[1]/d", "-velocity[0]/d"], 0.03**2, "flow", gate="soft")
    flow["define"] = {"d": "max(z, 0.1)/rotate(orientation, vector(0, 0, 1))[2]"}
    height = {"kind": "range", "topic": "range", "ground": 0.0, "mount": [0, 0, 0, 0, 1.5708, 0]}
    sensors = {"imu": {"kind": "imu", "topic": "imu"}, "flow": flow, "height": height}
    axis, messages = random.uniform(0, 7), []
    for k in range(1500):  # It hovers at 1 m.
        t, noise = 1 + k / 100, random.standard_normal(9)
        gyro = bias * np.array([np.cos(axis), np.sin(axis), 0]) + 0.02 * noise[:3]
        messages.append(("imu", imu(t, gyro, [0, 0, 9.80665] + 0.5 * noise[3:6], variance=0)))
        if k % 4 == 0:
            beam = {"range": 1 + 0.02 * noise[6], "min_range": 0, "max_range": 9, "variance": 4e-4}
            messages.append(("range", {"header": stamp(t), **beam}))
        if k % 4 == 2 and t > 1 + wait:
            messages.append(("flow", array(t, 0.03 * noise[7:])))
    estimates = feed(estimator({"preset": "inertial", "sensors": sensors}), messages)[100:]
    drift = 9.81 * bias * wait**3 / 6
    assert max(np.hypot(*estimate.mean[:2]) for estimate in estimates) < 2 * drift
    assert [estimate.state["z"] for estimate in estimates[-500:]] == pytest.approx(
        [1] * 500, abs=0.1
    )


def test_the_heading_is_not_claimed_after_the_imu_was_silent_through_turns():
    result = Case("imu gnss", "inertial").drop("imu", 10, 20).run()
    assert result.nees([5], since=14).max() < 12


@pytest.mark.parametrize("seed", range(4))
def test_without_wheels_a_moving_start_is_taken_for_driving_forwards(seed):
    """Forwards and backwards fit alike, so nothing but the cost of reversing may part them."""
    case = Case("imu gnss", "inertial", seed, 0.1, 1, seconds=4, speed=10, stops=(), heading=1.1)
    case.model["motion"] = {"no_side_slip": True}
    assert run(case.drive, case.model, case.records).worst(2.2)[1] < 0.3


@pytest.mark.parametrize("heading", [-2.5, 0.4, 1.6, 3.1])
def test_a_late_compass_turns_the_velocity_that_the_wheels_told(heading):
    case = Case("wheels imu", "inertial", seconds=12, speed=6, stops=(), heading=heading)
    case.model["sensors"]["compass"] = {"kind": "imu", "topic": "compass", "use": "yaw"}
    case.records += [r for r in case.drive.imu("compass", 5, [1, 1, 0.05]) if r[0] > 2]
    result = run(case.drive, case.model, case.records)
    assert not result.warnings and result.worst(3)[1] < 0.1
    assert result.nees([3, 4, 5], 3).mean() < 3


@pytest.mark.parametrize("turn", [0.5, 1.5, 3.0])
def test_a_pose_that_is_set_under_way_turns_the_velocity_too(turn):
    case = Case("wheels imu", "inertial", seconds=20, speed=2)
    messages = [record[1:] for record in sorted(case.records, key=lambda record: record[0])]
    filter_ = estimator(case.model)
    feed(filter_, messages[:700])
    half = (case.drive.yaw[2000] + turn) / 2
    set_pose(filter_, [0, 0, 0, 0, 0, np.sin(half), np.cos(half)], diagonal(1e-3, 6))
    last = feed(filter_, messages[700:])[-1]
    driven = complex(*(case.drive.position[4000] - case.drive.position[2000])[:2])
    assert complex(*last.mean[:2]) == pytest.approx(driven * np.exp(1j * turn), abs=0.6)
    assert not filter_.health.events
