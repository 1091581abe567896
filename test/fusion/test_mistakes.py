"""Each lasting mistake is corrected, is named against the right sensor, and its advice mends it."""

import numpy as np
import pytest
from drive_cases import Case
from scipy.spatial.transform import Rotation

from benchmarks.simulator import STEP
from rspkf_ros.health.levels import WARN

RATE, FORCE = "angular_velocity", "linear_acceleration"
LINEAR, ANGULAR = "twist.twist.linear", "twist.twist.angular"


def with_yaw(case, function):
    def turned(parts):
        yaw = Rotation.from_quat(list(parts.values())).as_euler("xyz")[2]
        return dict(zip("xyzw", Rotation.from_euler("z", function(yaw)).as_quat(), strict=True))

    case.model["sensors"]["imu"]["use"] = "yaw vyaw"
    return case.change("imu", "orientation", turned)


def on_its_side(case):
    return case.change("imu", RATE, lambda w: {"x": w["x"], "y": w["z"], "z": -w["y"]})


def along_the_world(case):
    for time, topic, message in case.records:
        if topic == "wheels":
            linear = message["twist"]["twist"]["linear"]
            turned = case.drive.attitude[round(time / STEP)].apply(list(linear.values()))
            linear.update(zip("xyz", turned, strict=True))
    return case


LIVELY = {"speed": 2.0, "speed_noise": 0.5, "turn_noise": 0.2}
FAULTS = {
    "degrees": ("imu", "degrees", lambda s: Case("wheels imu", seed=s).scale("imu", RATE, 57.3)),
    "degrees, by fixes": (
        "imu",
        "degrees",
        lambda s: Case("imu gnss", seed=s, sigma=0.1, speed=2).scale("imu", RATE, 57.3),
    ),
    "degrees, of wheels": (
        "wheels",
        "degrees",
        lambda s: Case("wheels gnss", seed=s, speed=2).scale("wheels", ANGULAR, 57.3),
    ),
    "g": ("imu", "g", lambda s: Case("imu gnss", "inertial", s).scale("imu", FORCE, 1 / 9.80665)),
    "flipped": ("imu", "flipped", lambda s: Case("wheels imu gnss", seed=s).scale("imu", RATE, -1)),
    "flipped wheels": (
        "wheels",
        "flipped",
        lambda s: Case("wheels imu slam", seed=s).scale("wheels", ANGULAR, -1),
    ),
    "flipped push": (
        "imu",
        "flipped",
        lambda s: Case("wheels imu gnss", "inertial", s, **LIVELY).scale("imu", FORCE, [1, -1, 1]),
    ),
    "swapped": ("imu", "y_", lambda s: on_its_side(Case("wheels imu gnss", seed=s))),
    "north": (
        "imu",
        "heading",
        lambda s: with_yaw(Case("wheels imu gnss", seed=s), lambda yaw: yaw - np.pi / 2),
    ),
    "clockwise": (
        "imu",
        "flipped",
        lambda s: with_yaw(Case("wheels imu gnss", seed=s), np.negative),
    ),
    "skid": ("wheels", "scale", lambda s: Case("wheels imu", seed=s).scale("wheels", ANGULAR, 1.7)),
    "speed": (
        "wheels",
        "scale",
        lambda s: Case("wheels imu gnss", seed=s, seconds=50).scale("wheels", LINEAR, 1.4),
    ),
    "axes": (
        "wheels",
        "axes",
        lambda s: along_the_world(Case("wheels imu gnss", seed=s, heading=1)),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_its_advice_mends_the_run(fault):
    sensor, cause, build = FAULTS[fault]
    case = build(0)
    if fault == "axes":
        case.model["sensors"]["wheels"]["use"] = "vx"
    spoilt = case.run()
    found = [one for one in spoilt.estimator.health.findings() if one.cause.startswith(cause)]
    assert found, spoilt.warnings
    assert found[0].sensors == (sensor,)
    assert spoilt.nees([0, 1, 5], since=25).mean() < 4
    assert any(warning.startswith(sensor) and "`sensors." in warning for warning in spoilt.warnings)
    mended = case.run(**found[0].mend)
    assert not mended.estimator.health.findings()
    assert mended.nees([0, 1, 5], since=10).mean() < 4


@pytest.mark.parametrize("flipped", [("imu", RATE), ("wheels", ANGULAR)])
def test_with_no_third_sensor_both_are_named_and_the_covariance_admits_it(flipped):
    result = Case("wheels imu").scale(*flipped, -1).run()
    assert set(result.estimator.health.findings()[0].sensors) == {"wheels", "imu"}
    # The wheels are the likelier culprit, so a flipped gyro is covered only at about 3σ.
    assert result.nees([0, 1, 5], since=12).mean() < (10 if flipped[0] == "imu" else 3)
    _, *reports = result.estimator.health.report(0.0)
    assert all(report.level == WARN and "one of them" in report.message for report in reports)
    published = result.estimator.estimate.covariance[2, 2]
    assert published == pytest.approx(result.estimator.outputs()[42], rel=0.01)


@pytest.mark.parametrize(
    ("sensors", "stuck", "options"),
    [
        ("wheels imu", "imu", {}),
        ("wheels imu gnss", "gnss", {}),
        ("wheels imu camera", "camera", {"speed_noise": 0.2}),
        ("wheels imu gnss", "wheels", {"stops": ((0, 3), (12, 18))}),
        ("imu gnss", "imu", {"preset": "inertial"}),
    ],
)
def test_a_stuck_sensor_is_set_aside_until_it_moves_again(sensors, stuck, options):
    result = Case(sensors, **options).freeze(stuck, 10, 20).run()
    findings = result.estimator.health.findings()
    assert findings[0].sensors[0] == stuck
    assert all(stuck in finding.sensors for finding in findings)
    counts = {h.source.name: h.summary() for h in result.estimator.health.sources}[stuck]
    assert counts.get("stuck", 0) / sum(counts.values()) < 1 / 3
    assert result.worst(27)[0] < 2.5


def test_wheels_that_die_at_zero_are_set_aside_by_the_fixes():
    result = Case("wheels imu gnss", turn_noise=1e-4).scale("wheels", LINEAR, 0, 10)
    result = result.scale("wheels", ANGULAR, 0, 10).run()
    findings = result.estimator.health.findings()
    assert findings[-1][:2] == (("wheels",), "stuck")
    assert all(finding.sensors[0] == "wheels" for finding in findings)
    assert result.worst(20)[0] < 2.5 and result.nees([0, 1], 20).mean() < 3


@pytest.mark.parametrize("variance", [0.0, 0.01])
def test_an_odometry_with_no_twist_is_told_to_be_differential(variance):
    case = Case("wheels imu slam")
    case.model["sensors"]["slam"]["kind"] = "odometry"
    case.model["sensors"]["slam"]["mount"] = [0.0] * 6
    zero = dict.fromkeys("xyz", 0.0)
    twist = {
        "twist": {"linear": zero, "angular": zero},
        "covariance": (variance * np.eye(6)).ravel(),
    }
    for message in case.messages("slam"):
        message["twist"] = twist
    result = case.run()
    assert any("sensors.slam.differential: true" in warning for warning in result.warnings)
    assert result.nees([0, 1]).mean() < 3
    assert not case.run(**{"sensors.slam.differential": True}).warnings


@pytest.mark.parametrize("preset", ["planar", "inertial", "kinematic"])
def test_a_noiseless_simulator_with_long_stops_raises_no_alarm(preset):
    options = {"stops": ((0, 8), (20, 45)), "seconds": 60, "speed_noise": 0, "turn_noise": 0}
    case = Case("wheels imu gnss", preset, **options)
    case.drive._noise = lambda covariance, count: np.zeros((count, len(covariance)))
    case.records = case.drive.wheels("wheels", 20, 0.02) + case.drive.fixes(
        "gnss", 5, 0.1 * np.eye(3)
    )
    case.records += case.drive.imu("imu", 50, [0, 0, 0], integrates=True)
    result = case.run(**{"sensors.imu.default_variance": 1e-4})
    assert not result.warnings
    assert result.worst(15)[0] < 0.1


def test_fixes_that_wander_are_honest_with_terms_or_with_the_option():
    case = Case("wheels imu gnss", seconds=120, speed=3, turn_noise=0.005)
    wander = np.zeros(2)
    for message in case.messages("gnss"):
        wander = wander * (1 - 0.2 / 60) + case.drive.random.normal(0, 15 * (0.4 / 60) ** 0.5, 2)
        message["latitude"] += wander[0] / 111_200
        message["longitude"] += wander[1] / 76_000
    assert case.run().nees([0, 1]).mean() < 3  # With its terms, it needs no advice.
    case.model["filter"] = {"calibrate": False}
    assert case.run(**{"sensors.gnss.wander": 15}).nees([0, 1]).mean() < 3


@pytest.mark.parametrize("preset", ["planar", "inertial"])
def test_a_speedometer_that_never_reports_a_turn_does_not_bend_the_heading(preset):
    result = Case("wheels imu gnss", preset, heading=1).scale("wheels", ANGULAR, 0).run()
    assert result.worst(15)[1] < 0.1
