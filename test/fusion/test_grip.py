"""Wheels that lose their grip, and wheels against a gyro."""

import numpy as np
import pytest
from drive_cases import Case

from benchmarks.simulator import STEP

LINEAR, ANGULAR = "twist.twist.linear", "twist.twist.angular"


def blamed(result):
    return {finding.sensors[0] for finding in result.estimator.health.findings()}


@pytest.mark.parametrize("seed", [0, 1])
def test_a_robot_that_slides_sideways_on_locked_wheels_stays_with_its_fixes(seed):
    case = Case("wheels imu", seed=seed, seconds=40, turn_noise=1e-4, speed=1.5)
    drive = case.drive
    drive.position[:, 1] += np.cumsum(0.7 * ((drive.times > 20) & (drive.times < 26))) * STEP
    case.records += drive.fixes("gnss", 5, 0.09 * np.eye(3))
    case.model["sensors"]["gnss"] = {"kind": "fix", "topic": "gnss"}
    result = case.scale("wheels", LINEAR, 0, 20, 26).scale("wheels", ANGULAR, 0, 20, 26).run()
    assert result.worst(22)[0] < 1.5 and result.worst(32)[1] < 0.2
    assert 0.02 < result.nees([0, 1], 18).mean() < 3
    assert "wheels" in blamed(result)


@pytest.mark.parametrize("seed", [0, 1])
def test_wheels_that_spin_for_long_at_a_wall_are_no_mistake_in_the_file(seed):
    case = Case("wheels imu gnss", "inertial", seed, seconds=50, stops=((0, 3), (24, 38)))
    spin = case.drive.random.normal
    result = case.change("wheels", f"{LINEAR}.x", lambda _: spin(0.7, 0.02), 23, 34).run()
    assert result.worst(20)[0] < 1
    assert blamed(result) == {"wheels"}
    assert not any(finding.mend for finding in result.estimator.health.findings())


@pytest.mark.parametrize("preset", ["planar", "inertial"])
def test_a_long_straight_teaches_nothing_of_the_wheels_turns(preset):
    result = Case("wheels imu gnss", preset, seconds=90, turn_noise=0).run()
    scale = next(term for term in result.estimator.terms() if term.name == "wheels.scale_turn")
    assert scale.mean == pytest.approx(0, abs=0.02) and scale.deviation > 0.15


def test_wheels_turn_an_inertial_robot_whose_imu_has_fallen_silent():
    case = Case("wheels imu gnss", "inertial").drop("imu", 15, 23).drop("gnss", 15, 23)
    assert np.ptp(case.drive.yaw[round(15 / STEP) : round(23 / STEP)]) > 0.5
    result = case.run()
    assert result.worst(12)[1] < 0.2 and result.nees([5], 12).mean() < 3


def test_wheels_and_fixes_together_outvote_a_gyro():
    case = Case("wheels imu gnss", seconds=45, turn_noise=0.005)
    result = case.change("imu", "angular_velocity.z", lambda rate: rate + 0.3, 20, 32).run()
    assert result.worst(20)[0] < 1.5 and result.worst(26)[1] < 0.2
    assert result.estimator.health.findings()[-1].sensors == ("imu",)
