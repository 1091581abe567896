"""Which error terms a model gets, what each does to its equations, and mistakes in them."""

import numpy as np
import pytest
from builders import ARRAY, array, array_sensor, estimator, feed, odometry

from rspkf_ros import RspkfError, load_model

PRESET = {
    "preset": "planar",
    "sensors": {
        "wheels": {"kind": "odometry", "topic": "odom"},
        "imu": {"kind": "imu", "topic": "imu"},
        "gnss": {"kind": "fix", "topic": "fix"},
    },
}


def robot(*models, **sensor):
    """A robot at a known pose, driven by an input."""
    return {
        "states": "x y yaw",
        "angles": "yaw",
        "tables": {"mark": {"1": [5.0, 1.0], "2": [0.0, 7.0]}},
        "initial": {"mean": [1.0, 2.0, 0.5], "variance": 1e-12},
        "inputs.drive": {
            "topic": "u",
            "type": ARRAY,
            "read": {"v": "position[0]", "w": "position[1]"},
        },
        "process.derivative": {"x": "v*cos(yaw)", "y": "v*sin(yaw)", "yaw": "w"},
        "sensors.z": array_sensor(models, **sensor),
        "filter.calibrate": True,
    }


def names(model, source):
    return [term.name for term in model.space.terms if term.source == source and term.places]


def test_a_preset_calibrates_and_own_equations_do_not_unless_told():
    own = {key: value for key, value in robot("x").items() if key != "filter.calibrate"}
    assert load_model(PRESET).space.size > load_model(PRESET).space.n
    assert not load_model(own).space.terms
    assert not load_model(PRESET | {"filter.calibrate": False}).space.terms


def test_terms_add_no_published_state():
    model = load_model(PRESET)
    assert model.states == model.without_terms().states
    assert estimator(PRESET).estimate.covariance.shape == (6, 6)


def test_each_term_and_each_sensor_can_be_turned_off():
    changes = {"sensors.gnss.terms.delay.deviation": 0, "sensors.wheels.calibrate": False}
    model = load_model(PRESET | changes)
    assert names(model, "gnss") == ["slow_position", "mount_x", "mount_y"]
    assert not names(model, "wheels")


def test_the_released_keys_set_the_same_terms():
    changes = {"sensors.gnss.wander": 3.0, "sensors.wheels.scale": "vx"}
    model = load_model(PRESET | changes | {"sensors.imu.terms.offset_vyaw.mean": 0.02})
    states = {term.name: term.settings["state"] for term in model.space.terms if not term.is_added}
    assert states == {
        "scale_vx": "wheels_scale_vx",
        "offset_vyaw": "imu_bias_vyaw",
        "slow_x": "gnss_wander_x",
        "slow_y": "gnss_wander_y",
    }
    assert not {"scale_speed", "slow_position"} & {term.name for term in model.space.terms}
    assert model.initial_mean[model.states.index("imu_bias_vyaw")] == 0.02


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("x + cos(yaw)", "slow_c0 delay mount_x"),
        ("47 + y/1e5 - x*x/1e13", "slow_c0 delay mount_x mount_y"),
        ("hypot(x - mark[id][0], y)", "slow_c0 scale_c0 offset_c0 delay mount_x mount_y"),
    ],
)
def test_own_equations_suggest_their_terms(model, expected):
    found = load_model(robot(model, read={"id": "position[1]"}))
    assert names(found, "z") == expected.split()
    assert names(found, "drive") == ["scale_v", "scale_w", "offset_w", "mount_yaw"]
    assert next(t for t in found.space.terms if t.name == "slow_c0").slots == 1 + ("id" in model)


def test_a_code_in_an_input_gets_no_scale():
    model = load_model(robot("x") | {"process.derivative.yaw": "0.1 if w == 2 else 0"})
    assert "scale_w" not in names(model, "drive")


@pytest.mark.parametrize(
    ("term", "reading"),
    [
        ("scale_c0", 1.1),
        ("offset_c0", 1.1),
        ("delay", 1 - 0.1 * 2 * np.cos(0.5)),
        ("mount_x", 1 + 0.1 * np.cos(0.5)),
        ("mount_y", 1 - 0.1 * np.sin(0.5)),
    ],
)
def test_what_a_fixed_term_makes_a_channel_read(term, reading):
    terms = {term: {"mean": 0.1, "deviation": 0}}
    filter_ = estimator(robot("x", terms=terms, infer_terms=False), inputs__drive__calibrate=False)
    _, found = feed(filter_, [("u", array(1, [2, 0])), ("z", array(1, [reading + 1]))])
    assert found.nis == pytest.approx(1, abs=1e-9)


def test_what_fixed_terms_do_to_an_input():
    given = {"scale_v": 0.25, "offset_w": 0.3, "mount_yaw": -0.5}
    terms = {name: {"mean": mean, "deviation": 0} for name, mean in given.items()}
    changes = {"inputs.drive.terms": terms, "inputs.drive.infer_terms": False}
    filter_ = estimator(robot("x", calibrate=False) | changes)
    steps = [(1, [2.5, 0.3]), (2, [0, 0]), (9, [0, 0])]  # An input of zeros is at rest.
    assert feed(filter_, [("u", array(*step)) for step in steps])[-1].mean == pytest.approx(
        [3, 2, 0.5]
    )


def test_a_known_factor_is_the_priors_mean():
    filter_ = estimator(
        {"preset": "planar", "sensors.wheels": PRESET["sensors"]["wheels"]},
        sensors__wheels__factor=0.5,
    )
    last = feed(filter_, [("odom", odometry(1 + k / 10, 2.0)) for k in range(101)])[-1]
    assert last.state["x"] == pytest.approx(10, abs=0.01)
    assert last.covariance[0, 0] ** 0.5 == pytest.approx(0.05 * 10, rel=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensors.gnss.terms.lag.deviation": 1}, "terms.lag: is no term. Name it scale_NAME"),
        ({"sensors.wheels.terms.scale_sped.deviation": 1}, "no channel.*scale_speed"),
        ({"sensors.gnss.terms.mount_z.mean": 1}, "needs a 'deviation'"),
        ({"sensors.gnss.terms.delay.deviation": -1}, "must be a number from 0"),
        ({"sensors.wheels.terms.scale_speed.mean": -2}, "factor: -1"),
        ({"sensors.gnss.terms.slow_position.mean": 2}, "Give that to an offset"),
        ({"sensors.gnss.terms.slow_position.table": "none"}, "there is no table"),
        ({"sensors.gnss.terms.slow_x.deviation": 2}, "has a slow error already"),
        ({"sensors.wheels.terms.scale_speed.passes_for": "speed"}, "'speed' is not a state"),
        ({"sensors.imu.terms.offset_vyaw.deviation": "wide"}, "must be a number"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(RspkfError, match=message):
        load_model(PRESET | changes)


def test_terms_without_calibration_are_not_ignored_in_silence():
    settings = robot("x", terms={"delay": {"deviation": 0.1}})
    del settings["filter.calibrate"]
    with pytest.raises(RspkfError, match="needs 'filter.calibrate: true'"):
        load_model(settings)


def test_too_many_terms_are_refused():
    with pytest.raises(RspkfError, match="Give some sensors 'calibrate: false'"):
        load_model(robot(*["hypot(x, y)"] * 100))
