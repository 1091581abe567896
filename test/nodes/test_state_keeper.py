"""What `state_file` holds after each way of stopping, and what a filter makes of it."""

import json
import logging
import os
import time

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
    point,
    save_state,
    stamp,
    walk,
    xyz,
)
from drive_cases import Case
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from benchmarks.drives import run
from rspkf_ros import RspkfError
from rspkf_ros.fusion.state.overrides import set_pose
from rspkf_ros.fusion.state.transfer import transfer_state
from rspkf_ros.nodes.filter.state_keeper import StateKeeper
from rspkf_ros.share import share_path

PLANAR = share_path("config/planar.yaml")
FIXES = {"preset": "planar"}
FIXES["sensors"] = {kind: {"kind": kind, "topic": kind} for kind in ("imu", "fix")}
VERSION_1 = {"format": "rspkf_ros state", "version": 1, "stamp": 0, "states": ["x"]}
VERSION_1 |= {"mean": [3.0], "covariance": [[0.5]], "held": {}}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.json"


def started(settings, path, owner="/rspkf", period=5.0):
    filter_, keeper = estimator(settings), StateKeeper(path, owner, period)
    keeper.restore(filter_)
    return filter_, keeper


def rolled(path, speed, **options):
    """A robot after 2 s on wheels and a gyro."""
    filter_, keeper = started(PLANAR, path, **options)
    times = 1 + np.arange(101) / 50
    feed(filter_, [pair for t in times for pair in (("imu", imu(t)), ("odom", odometry(t, speed)))])
    return filter_, keeper


def poll_until(condition, keeper, filter_):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "It did not happen in time."
        keeper.poll(filter_)
        time.sleep(0.005)


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_state_is_restored_with_its_datum_and_only_by_its_model(path):
    first, keeper = started(FIXES, path)
    before = feed(first, [("fix", fix(1 + k, 3, 4)) for k in range(9)])[-1]
    keeper.save_now(first, is_active=True)
    keeper.save_last(first)
    second, _ = started(FIXES, path)
    assert_array_equal(second.estimate.mean, before.mean)
    assert_array_equal(second.estimate.covariance, before.covariance)
    assert second.process("fix", fix(500, 3.2, 4))[0].state["x"] > 0.01
    with pytest.raises(RspkfError, match="not this model's"):
        started(walk(), path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("speed", "is_clean", "age", "deviation", "said"),
    [
        (0.0, True, 5, 0, "saved 0:00:05 ago."),
        (0.0, False, 5, 5, "0:00:05 ago. Its covariance is widened, since the exit was not clean"),
        (3.0, False, 5, 15, "the exit was not clean"),
        (3.0, True, 5, 15, "the robot was moving"),
        (0.0, False, 90_000, 10, "1 day, 1:00:00 ago"),
        (0.0, False, -90_000, 10, "ahead of this clock"),
    ],
)
def test_a_state_covers_the_way_since(
    path, caplog, monkeypatch, speed, is_clean, age, deviation, said
):
    first, keeper = rolled(path, speed)
    keeper.save_last(first) if is_clean else poll_until(path.exists, keeper, first)
    later = json.loads(path.read_text())["saved_at"] + age
    monkeypatch.setattr(time, "time", lambda: later)
    with caplog.at_level(logging.INFO, "rspkf"):
        second, _ = started(PLANAR, path)
    assert said in caplog.text
    assert_array_equal(second.estimate.mean, first.estimate.mean)
    added = (second.estimate.covariance - first.estimate.covariance).diagonal()
    assert_allclose(np.sqrt(added[:2]), deviation, rtol=0.01)
    assert (added[2:4] > 1).all() if deviation else not added.any()


@pytest.mark.parametrize("preset", ["planar", "inertial", "kinematic"])
def test_a_robot_that_drove_on_after_a_crash_is_covered_and_found(path, preset):
    case = Case("wheels imu gnss", preset, seconds=45)
    first, keeper = started(case.model, path)
    run(case.drive, first, [record for record in case.records if record[0] < 20])
    poll_until(path.exists, keeper, first)
    edit(path, saved_at=time.time() - 8)
    second, _ = started(case.model, path)
    case.drop("gnss", 0, 30)
    result = run(case.drive, second, [record for record in case.records if record[0] > 28])
    error, variances = result.errors[0, :2], result.covariances[0].diagonal()[:2]
    assert np.hypot(*error) > 3 and (error**2 / variances).sum() < 6
    assert result.worst(40)[0] < 0.6 and result.worst(40)[1] < 0.2


def test_ranges_in_a_small_room_find_a_robot_after_a_night_without_power(path):
    corners = [0, 2.4, 2.4j, 2.4 + 2.4j]
    ranges = {
        f"r{i}": array_sensor([f"hypot(x - {at.real}, y - {at.imag})"], 0.01, f"r{i}")
        for i, at in enumerate(corners)
    }
    room = {"states": "x y", "body": {"position": "x y"}, "sensors": ranges}
    room["initial"] = {"mean": {"x": 1.0, "y": 1.0}, "variance": 0.01}
    room["process"] = {"derivative": {"x": 0, "y": 0}, "noise": 1e-5}
    room["filter"] = {"tolerance": 1e-4}

    def stand(filter_, place):
        heard = [(f"r{k % 4}", array(1 + k / 8, [abs(place - corners[k % 4])])) for k in range(320)]
        return complex(*feed(filter_, heard)[-1].mean)

    first, keeper = started(room, path)
    stand(first, 1 + 1j)
    poll_until(path.exists, keeper, first)
    edit(path, saved_at=time.time() - 50_000)
    assert stand(started(room, path)[0], 2 + 0.5j) == pytest.approx(2 + 0.5j, abs=0.05)


def test_an_attitude_that_changed_after_a_crash_is_found(path):
    def held(start, roll, yaw):
        turn = Rotation.from_euler("xyz", [roll, 0, yaw])
        field = turn.inv().apply([0, 2e-5, -4e-5])
        for t in start + np.arange(250) / 50:
            gyro, shake = random.normal(0, 0.003, (2, 3))
            yield "imu", imu(t, gyro, turn.inv().apply([0, 0, 9.80665]) + shake)
            compass = {"header": stamp(t), "magnetic_field": xyz(*random.normal(field, 1e-7))}
            yield "mag", compass | {"magnetic_field_covariance": [0.0] * 9}

    model, random = share_path("config/attitude.yaml"), np.random.default_rng(0)
    first, keeper = started(model, path)
    feed(first, held(1, 0.0, 0.0))
    poll_until(path.exists, keeper, first)
    edit(path, saved_at=time.time() - 8)
    last = feed(started(model, path)[0], held(100, 0.4, 1.5))[-1]
    found = Rotation.from_rotvec(last.mean[:3]).as_euler("xyz")
    assert found == pytest.approx([0.4, 0, 1.5], abs=0.05)


def test_a_hanging_disk_holds_up_nothing_and_saves_go_on_after_it(path):
    filter_, keeper = started(walk(), path, period=1e-3)
    filter_.process("z", point(1, 2.0))
    os.mkfifo(path)  # Opening it blocks, as a dead network drive would.
    keeper.poll(filter_)
    keeper.poll(filter_)
    with path.open("w"):
        path.unlink()
    (newest,) = filter_.process("z", point(2, 5.0))
    poll_until(path.exists, keeper, filter_)
    assert json.loads(path.read_text())["mean"] == newest.mean.tolist()
    assert filter_.health.events == {"failed_saves": 1}


def test_a_filter_that_knows_nothing_leaves_a_good_save_alone(path):
    first, keeper = started(FIXES, path)
    first.process("fix", fix(1, 3, 4))
    keeper.save_last(first)
    good = path.read_bytes()
    second, keeper = started(FIXES, path)
    for step in (lambda: None, second.reset, lambda: feed(second, [("imu", imu(9))])):
        step()
        keeper.poll(second)
        keeper.save_last(second)
        assert path.read_bytes() == good
    with pytest.raises(RspkfError, match="knows nothing yet"):
        keeper.save_now(second, is_active=True)
    set_pose(second, (7, 0, 0, 0, 0, 0, 1), diagonal(0.01, 6))
    keeper.save_last(second)
    assert json.loads(path.read_text())["mean"][0] == 7


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"format": "notes"}, "not a saved state"),
        ({"version": 2}, "later release"),
        ({"covariance": [[-1.0]]}, "damaged"),
        ({"saved_at": "noon"}, "damaged"),
        ({"held": {"a": None}}, "damaged"),
        ({"owner": "/other/rspkf"}, "state of /other/rspkf, and this node is /rspkf. Give each"),
    ],
)
def test_a_file_that_cannot_be_restored_is_never_replaced(path, caplog, changes, said):
    filter_, keeper = started(walk(), path)
    filter_.process("z", point(1, 2.0))
    path.write_text(text := json.dumps(VERSION_1 | changes))
    with pytest.raises(RspkfError, match=said):
        started(walk(), path)
    poll_until(lambda: filter_.health.events, keeper, filter_)
    assert said in filter_.health.report(0)[0].message
    keeper.save_last(filter_)
    assert caplog.records[-1].levelno == logging.ERROR and path.read_text() == text


def test_a_state_that_came_after_the_start_is_kept_for_the_next(path):
    filter_, keeper = started(walk(), path)
    filter_.process("z", point(1, 2.0))
    path.write_text(json.dumps(VERSION_1))
    with pytest.raises(RspkfError, match="has not read. Restart"):
        keeper.save_now(filter_, is_active=True)
    restored = started(walk(), path)[0].estimate
    assert (restored.mean[0], restored.covariance[0, 0]) == (3.0, 0.5)


def test_a_state_without_an_owner_goes_to_the_first_that_saves(path):
    path.write_text(json.dumps(VERSION_1))
    robots = [started(walk(), path, owner) for owner in ("/a/rspkf", "/b/rspkf")]
    for (filter_, keeper), place in zip(robots, (0.0, 9.0), strict=True):
        filter_.process("z", point(1, place))
        keeper.save_last(filter_)
    assert started(walk(), path, "/a/rspkf")[0].estimate.mean == pytest.approx([2.0])


def test_with_no_period_only_a_request_saves(path):
    filter_, keeper = rolled(path, 0.0, period=0)
    keeper.poll(filter_)
    keeper.save_last(filter_)
    assert not path.exists()
    keeper.save_now(filter_, is_active=True)
    assert_array_equal(started(PLANAR, path)[0].estimate.covariance, filter_.estimate.covariance)


def test_a_state_that_could_not_be_restored_is_not_written(path):
    filter_ = estimator(walk())
    filter_.runtime.filter.covariance[0, 0] = -1
    filter_.restart()
    with pytest.raises(RspkfError, match="unsound"):
        save_state(filter_, path)
    assert not path.exists()


def test_learnt_scales_outlast_a_change_of_a_topics_type():
    old, new = (estimator(walk(), filter__adaptive=True) for _ in range(2))
    feed(old, [("z", point(1 + k / 10, 5.0 * (-1) ** k)) for k in range(100)])
    assert new.learnt() != old.learnt()
    transfer_state(old, new)
    assert new.learnt() == old.learnt()
