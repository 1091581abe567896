"""Joints, steering, markers, a SLAM's own frame and currents, on simulated drives."""

import numpy as np
import pytest
from builders import EPOCH, estimator, feed, fix, stamp
from drive_cases import Case
from platform_cases import (
    JOINTS,
    OPTICAL,
    add,
    carry,
    drifting,
    in_own_frame,
    markers_beside,
    with_joints,
    with_markers,
)
from scipy.spatial.transform import Rotation

from benchmarks.recordings import steered_errors
from benchmarks.simulator import Errors
from rspkf_ros import RspkfError, load_model


def holds(run, metres, degrees, since=10):
    place, heading = run.worst(since)
    assert place < metres and np.degrees(heading) < degrees
    assert run.nees([0, 1], since).mean() < 3 and run.nees([5], since).mean() < 3
    return run


def edited(case, topic, change):
    for message in case.messages(topic):
        message.update(change(message))
    return case


def joints(seconds, **arrays):
    return "base", {"header": stamp(EPOCH + seconds), "position": [], "velocity": [], **arrays}


def base(**options):
    return estimator(
        {"preset": "planar", "sensors": {"base": {"topic": "base", **JOINTS, **options}}}
    )


def test_wheels_are_found_by_name_among_other_joints():
    filter_ = base(left="fl rl", right=["fr", "robot/r-r"])
    rates = {"pan": 9.0, "fl": 3.0, "rl": 5.0, "fr": 7.0, "robot/r-r": 9.0}
    for step in range(40):
        names = np.random.default_rng(step).permutation(list(rates)).tolist()
        message = joints(step / 20, name=names, velocity=[rates[name] for name in names])
        assert [e.status for e in filter_.process(*message)] == ["used"]
        assert filter_.process(*joints(500, name=["pan"], velocity=[1.0])) == []
    state = filter_.estimate.state
    assert (state["vx"], state["vyaw"]) == pytest.approx((0.1 * 6, 0.1 * 4 / 0.5), abs=1e-3)


def test_each_wheel_may_have_a_driver_of_its_own():
    filter_, sides = base(reversed="right"), (("left", 4.0), ("right", -6.0))
    turns = [(step / 40, *sides[step % 2]) for step in range(80)]
    feed(filter_, [joints(t, name=[side], position=[rate * t]) for t, side, rate in turns])
    state = filter_.estimate.state
    assert (state["vx"], state["vyaw"]) == pytest.approx((0.5, 0.4), abs=1e-3)


def test_misnamed_wheels_are_told_with_the_names_that_came():
    filter_ = base()
    filter_.health.report(0.0)
    feed(filter_, [joints(0, name=["port", "starboard"], velocity=[1.0, 1.0])])
    assert "named port, starboard" in filter_.health.report(5.0)[1].message


def wrapped(message):
    angles = (np.add(message["position"], np.pi) % (2 * np.pi) - np.pi).tolist()
    return {"position": angles, "velocity": [0.0, 0.0]}


@pytest.mark.parametrize("change", [lambda _: {"velocity": []}, wrapped])
def test_angles_alone_carry_the_robot_through_a_gap_and_an_outage(change):
    case = edited(with_joints("imu gnss", hz=50, heading=1.0), "base", change)
    assert not holds(case.drop("base", 12, 12.4).drop("gnss", 20).run(), 0.7, 6).warnings


@pytest.mark.parametrize(
    ("factors", "mend"), [((1, -1), "reversed: right"), ((0.1, 0.1), "from_angles: true")]
)
def test_a_mistake_in_the_joints_is_corrected_and_named(factors, mend):
    case = with_joints("imu gnss", heading=1.0)
    edited(case, "base", lambda m: {"velocity": np.multiply(m["velocity"], factors).tolist()})
    if factors[1] < 0:
        edited(case, "base", lambda m: {"position": np.multiply(m["position"], factors).tolist()})
    assert mend in holds(case.run(), 0.6, 8, 15).warnings[-1]


@pytest.mark.parametrize("wheel", [(0.0, 0.8), (1.5, 0.0)], ids=["left rear", "steered"])
def test_steering_is_read_at_its_wheel_and_calibrated(wheel):
    case = Case("gnss", seed=1, heading=1.0, speed=2.0, seconds=50, sigma=0.1)
    steering = case.drive.steering("car", 20, 1.5, wheel, Errors(scale=0.03, offset=0.02))
    add(case, "car", steering, kind="ackermann", wheelbase=1.5, mount=[*wheel, 0, 0, 0, 0])
    run = holds(case.drop("gnss", 42).run(), 0.8, 6)
    terms = {term.name: term.mean for term in run.estimator.terms()}
    assert terms["car.offset_steering"] == pytest.approx(0.02, abs=0.006)
    assert terms["car.scale_speed"] == pytest.approx(0.03, abs=0.012)


def test_victoria_needs_no_equations(data):
    errors = steered_errors()
    assert errors.rmse < 1.5 and errors.nees < 3


@pytest.mark.parametrize("preset", ["planar", "inertial"])
def test_one_sighting_places_the_robot_and_the_rest_hold_it(preset):
    case = with_markers("imu" if preset == "inertial" else "wheels imu", preset=preset, seconds=15)
    first = next(record for record in case.records if record[1] == "eye")
    alone = estimator(case.model)
    alone.process(*first[1:])
    assert alone.odometry().position[:2] == pytest.approx([40, -25], abs=0.4)
    assert not holds(case.run(), 0.25, 2, 2).warnings


def test_a_marker_that_is_parked_at_teaches_no_scale():
    run = holds(with_markers(every=30, stops=((0, 12),), seconds=12).run(), 0.15, 3, 1)
    (scale,) = (term for term in run.estimator.terms() if term.name == "eye.scale_x")
    assert abs(scale.mean) < 0.02 and scale.deviation > 0.045


@pytest.mark.parametrize(
    "options",
    [
        {"every": 9, "flipped": lambda t: t > 12, "stops": ((0, 2), (12, 30)), "seconds": 28},
        {"flipped": lambda t: t < 5, "seconds": 12},
        {"every": 9, "flipped": lambda t: t * 10 % 3 < 1, "seconds": 30},
    ],
    ids=["lasting, alone in view", "from the start", "every third"],
)
def test_a_flipped_pose_turns_nothing(options):
    assert not holds(with_markers(**options).run(), 0.2, 3, 6).warnings


def test_a_moved_marker_is_named_and_moves_nothing():
    def shift(table):
        table["tag5"][0] += 0.7

    (warning,) = holds(with_markers(true=shift, seconds=22).run(), 0.1, 2).warnings
    assert "If tag5 was moved" in warning


def test_a_robot_that_was_carried_finds_itself():
    case = Case("wheels imu", seed=1, speed=0.7, turn_noise=0.01, stops=((0, 2), (12, 18)))
    table = markers_beside(carry(case, 13, 17, (30, 10), 2.5).drive)
    seen = case.drive.sightings("eye", 10, table, OPTICAL)
    add(case, "eye", seen, kind="marker", markers="tags", mount=OPTICAL).drop("eye", 13, 17)
    (warning,) = holds(case.run(**{"tables": {"tags": table}}), 0.15, 2, 19).warnings
    assert "carried" in warning


SLAM = {"sensors": "wheels imu gnss slam", "heading": 2.0, "seconds": 40}


def test_a_slams_frame_is_learnt_and_a_loop_closure_moves_nothing():
    case = Case(**SLAM, sigma=0.1, start=(300, 100, 0))
    run = holds(in_own_frame(case, 2.0, steps=[(30, 1.5, -1, 0.1)]).run(), 0.25, 3, 15)
    assert not run.warnings and run.estimator.health.events["frame_steps"]
    assert run.estimator.estimate.state["slam_frame_yaw"] == pytest.approx(2.1, abs=0.04)


@pytest.mark.parametrize("origin", [None, (250, 90)], ids=["a new map", "an old map"])
def test_a_slam_may_come_long_before_the_first_fix(origin):
    case = in_own_frame(Case(**SLAM, start=(300, 100, 0)), 2.0, origin).drop("gnss", 0, 10)
    assert not holds(case.run(), 0.7, 5, 25).warnings


def test_a_map_that_is_surveyed_in_the_world_stays_the_world():
    run = holds(Case(**SLAM | {"seconds": 8}, start=(80, 10, 0)).run(), 0.5, 4, 1)
    assert run.estimator.estimate.state["slam_frame_yaw"] == 0


def test_a_frame_of_its_own_needs_a_world():
    slam = {"kind": "pose", "topic": "pose", "own_frame": True}
    with pytest.raises(RspkfError, match="own_frame: needs"):
        load_model({"preset": "planar", "sensors": {"slam": slam}})


@pytest.mark.parametrize("preset", ["planar", "inertial", "kinematic"])
def test_a_current_is_learnt_and_carries_a_boat_that_lies_still(preset):
    case = drifting(preset, (0.3, -0.5), stops=((0, 3), (22, 30)))
    run = holds(case.drop("gnss", 24).run(**{"motion.current": True}), 1.0, 4)
    state = run.estimator.estimate.state
    assert (state["current_x"], state["current_y"]) == pytest.approx((0.3, -0.5), abs=0.15)
    odometry = run.estimator.odometry()
    over_ground = Rotation.from_quat(odometry.orientation).apply(odometry.twist[:3])
    assert over_ground[:2] == pytest.approx([0.3, -0.5], abs=0.15) and not run.warnings


def test_a_fixs_status_chooses_its_variance_or_refuses_it(caplog):
    gnss = {"kind": "fix", "topic": "fix", "least_status": "sbas", "calibrate": False}
    gnss["variance_by_status"] = {"gbas": 1e-4}
    settings = {"preset": "planar", "sensors": {"gnss": gnss}}
    for status, variance in ((2, 1e-4), (1, 9.0)):
        (got,) = estimator(settings).process("fix", fix(EPOCH, 0, 0, variance=9.0, status=status))
        assert got.covariance[0, 0] == pytest.approx(variance, rel=0.01)
    (got,) = estimator(settings).process("fix", fix(EPOCH, 0, 0, status=0))
    assert got.status == "invalid" and "below 'sbas'" in caplog.text


@pytest.mark.parametrize(
    ("sensor", "complaint"),
    [
        ({**JOINTS, "right": "left"}, "joints of their own"),
        ({**JOINTS, "reversed": "lefft"}, "Did you mean 'left'"),
        ({"kind": "ackermann"}, "wheelbase: is missing"),
        ({"kind": "marker", "markers": "tag"}, "Did you mean 'tags'"),
        ({"kind": "marker", "markers": "odd"}, "rows have 4 numbers"),
        ({"kind": "marker", "markers": "tags", "type": "my/msg/Tags"}, r"tags\[index\].id"),
        ({"kind": "fix", "variance_by_status": {"rtk": 1}}, "gbas"),
    ],
)
def test_mistakes_are_explained(sensor, complaint):
    tables = {"tags": {"a": [0.0] * 6}, "odd": {"a": [0.0] * 4}}
    with pytest.raises(RspkfError, match=complaint):
        load_model({"preset": "planar", "tables": tables, "sensors.s": {"topic": "s", **sensor}})
