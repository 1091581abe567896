"""Learnt terms outlast a restart, unless the model now means something else by them."""

import json

import numpy as np
import pytest
from builders import diagonal, estimator, feed, point, save_state, walk
from drive_cases import ANCHORS, long_ranges
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.drives import run
from rspkf_ros import RspkfError
from rspkf_ros.fusion.state.overrides import set_pose
from rspkf_ros.fusion.state.saved_state import describe_state, restore_state
from rspkf_ros.fusion.state.transfer import transfer_state
from rspkf_ros.fusion.state.unseen_motion import widen

CASE = long_ranges(70)
ANCHOR_TERMS = {f"uwb.offset_anchor_{k}" for k in range(3)}
UWB_TERMS = {f"uwb.{name}" for name in ("scale_range", "offset_range", "slow_range", "delay")}
UWB_TERMS |= {"uwb.mount_x", "uwb.mount_y", *ANCHOR_TERMS}


@pytest.fixture(scope="module")
def taught():
    return run(CASE.drive, CASE.model, [r for r in CASE.records if r[0] < 60]).estimator


@pytest.fixture
def path(taught, tmp_path):
    save_state(taught, tmp_path / "state.json")
    return tmp_path / "state.json"


def restored(path, settings=CASE.model, **changes):
    restore_state(filter_ := estimator(settings, **changes), path, "/rspkf")
    return filter_


def figures(filter_):
    """A slow error's deviation waits for a message, and a gyro warms up anew at each start."""
    return {
        t.name: (t.white_factor, t.slow_factor) if "slow" in t.name else (t.mean, t.deviation)
        for t in filter_.terms()
        if t.name != "imu.offset_warming"
    }


def joint(filter_):
    terms = (t for t in filter_.model.space.terms if t.is_added and t.effect != "slow")
    terms = (term for term in terms if term.name != "offset_warming")
    places = [*range(filter_.model.space.n), *(term.places[0] for term in terms)]
    return filter_.layout.joint_covariance(filter_.estimate.belief)[np.ix_(places, places)]


def test_terms_come_back_with_their_joint_covariance_and_spare_the_learning(taught, path):
    second = restored(path)
    assert figures(second) == figures(taught)
    assert_allclose(joint(second), joint(taught), atol=1e-15)
    result = run(CASE.drive, second, [r for r in CASE.records if r[0] >= 60])
    assert np.abs(result.errors[:, :2]).max() < 0.2


@pytest.mark.parametrize(
    ("changes", "forgotten"),
    [
        ({"sensors.uwb.factor": 1 / 1.07}, UWB_TERMS),
        ({"sensors.uwb.offset": 0.1}, UWB_TERMS),
        ({"sensors.uwb.delay": 0.02}, UWB_TERMS),
        ({"sensors.uwb.mount": [0.1, 0, 0, 0, 0, 0]}, UWB_TERMS),
        ({"sensors.uwb.anchor_bias": {"east": 0.1}}, UWB_TERMS),
        ({"sensors.imu.units": "degrees"}, {"imu.offset_vyaw", "imu.scale_vyaw"}),
        ({"sensors.uwb.terms.scale_range.mean": 0.07}, {"uwb.scale_range"}),
        ({"sensors.uwb.terms.delay.learn": False}, {"uwb.delay"}),
        ({"sensors.uwb.variance_scale": 2.0}, {"uwb.slow_range"}),
        ({"tables.radios.east": [30.1, 0.0]}, ANCHOR_TERMS),
        ({"tables.radios.east": [30, 0], "sensors.uwb.timeout": 9.0}, set()),
        ({"sensors.uwb.terms.scale_range.deviation": 0.1}, set()),
    ],
)
def test_nothing_is_corrected_twice(taught, path, changes, forgotten):
    fresh, learnt = figures(estimator(CASE.model, **changes)), figures(taught)
    assert all(fresh[name] != learnt[name] for name in forgotten)
    second = restored(path, **changes)
    assert figures(second) == learnt | {name: fresh[name] for name in forgotten}
    assert_array_equal(second.estimate.mean[:3], taught.estimate.mean[:3])


def test_an_anchors_offset_never_goes_to_another_anchor(path):
    reordered = CASE.model | {"tables": {"radios": dict(reversed(ANCHORS.items()))}}
    terms = figures(restored(path, reordered))
    assert terms["uwb.offset_anchor_0"] == terms["uwb.offset_anchor_2"] == (0, 0.03)
    assert terms["uwb.offset_anchor_1"] != (0, 0.03)


def test_a_constant_in_ones_own_equations_is_part_of_a_terms_meaning(tmp_path):
    own = walk(filter={"calibrate": True}, constants={"bias": 0.0})
    own["sensors"]["z"] |= {"terms": {"offset_x": {"deviation": 1.0}}}
    own["sensors"]["z"]["channels"]["x"]["model"] = "x + bias"
    feed(first := estimator(own), [("z", point(1, 3.0))])
    save_state(first, path := tmp_path / "state.json")
    assert figures(restored(path, own))["z.offset_x"][0] > 0.5
    assert figures(restored(path, own, constants__bias=1.0))["z.offset_x"] == (0, 1)


@pytest.mark.parametrize("name", ["uwb.offset_range", "imu.offset_vyaw"])
def test_a_term_is_no_wider_than_a_narrower_prior(taught, path, name):
    mean, deviation = figures(taught)[name]
    key = "sensors.{}.terms.{}.deviation".format(*name.split("."))
    second = restored(path, **{key: deviation / 10})
    assert figures(second)[name] == pytest.approx((mean / 100, deviation / 10))
    assert np.linalg.eigvalsh(joint(second))[0] > 0


def test_a_file_without_terms_and_a_model_without_terms_both_work(taught, path):
    plain = restored(path, filter__calibrate=False)
    assert_array_equal(plain.estimate.covariance, taught.estimate.covariance)
    save_state(plain, path)
    assert not {"terms", "constants"} & json.loads(path.read_text()).keys()
    assert figures(second := restored(path))["uwb.scale_range"] == (0, 0.05)
    assert_array_equal(second.estimate.mean, taught.estimate.mean)


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (("constants", "mean", 0), float("nan")),
        (("constants", "mean"), [0.0]),
        (("constants", "covariance", 0, 0), 1e3),
        (("constants", "names", 0), "uwb.scale_range"),
        (("constants",), None),
        (("terms",), []),
        (("terms", "uwb.delay"), {}),
        (("terms", "uwb.delay", "prior_deviation"), "wide"),
        (("terms", "uwb.slow_range", "logs", 0), 1e3),
        (("terms", "uwb.slow_range", "logs", 1), float("nan")),
        (("terms", "uwb.slow_range", "doubts", 1), 50.0),
    ],
)
def test_damage_is_refused_and_nothing_is_lost(taught, path, where, value):
    second, saved = restored(path), json.loads(path.read_text())
    part = saved
    for key in where[:-1]:
        part = part[key]
    part[where[-1]] = value
    path.write_text(text := json.dumps(saved))
    with pytest.raises(RspkfError, match="damaged"):
        restore_state(second, path, "/rspkf")
    assert figures(second) == figures(taught) and path.read_text() == text


def test_a_new_pose_or_unseen_motion_leaves_the_terms_alone(taught, path):
    second = restored(path)
    widen(second, describe_state(second), 5.0)
    assert figures(second)["uwb.scale_range"] == figures(taught)["uwb.scale_range"]
    set_pose(second, (7, 0, 0, 0, 0, 0, 1), diagonal(0.01, 6))
    assert figures(second)["uwb.scale_range"] == figures(taught)["uwb.scale_range"]
    assert not joint(second)[0, 1:].any()


def test_terms_and_time_outlast_a_change_of_a_topics_type(taught):
    new = estimator(CASE.model, sensors__wheels__type="nav_msgs/msg/Odometry")
    transfer_state(taught, new)
    assert figures(new) == figures(taught)
    assert new.estimate.belief[new.model.space.size] == pytest.approx(60, abs=0.2)
