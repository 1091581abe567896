"""Accuracy on real robots."""

import numpy as np
import pytest
from builders import estimator, feed, point

from benchmarks.recordings import (
    fastest_move,
    flight_errors,
    jackal_miss,
    model_for,
    outage_errors,
    position_errors,
    reckoned_errors,
)

pytestmark = pytest.mark.usefixtures("data")


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("woods", 0.030),
        ("labyrinth", 0.135),
        ("mrclam", 0.095),
    ],
)
def test_position_rmse(name, limit):
    assert position_errors(model_for(name), name).rmse < limit


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("plaza1", 0.45),
        ("first_labyrinth", 0.08),
        ("comma", 1.2),
        ("berlin", 33),
        ("euroc", 0.25),
        ("snapir", 3.6),
        ("woods", 0.022),
        ("mrclam", 0.09),
        ("victoria", 1.5),
    ],
)
def test_calibration_makes_a_first_file_right_and_honest(name, limit):
    model = model_for(name).changed({"filter.calibrate": True})
    errors = position_errors(model, name.removeprefix("first_"))
    assert errors.rmse < limit and errors.nees < 3


@pytest.mark.parametrize("name", ["comma", "berlin", "plaza1"])
def test_adaptation_stays_honest_beside_the_terms(name):
    assert position_errors(model_for(name).changed({"filter.adaptive": True}), name).nees < 3


def test_skidding_wheels_do_not_bend_the_jackals_path():
    assert jackal_miss() < 1


def test_the_husky_on_wheels_and_an_imu_is_honest_and_does_not_run_away(caplog):
    _, deviations, last = reckoned_errors("husky_inertial")
    assert last < 1000 and deviations.max() < 3 and "running away" not in caplog.text


def test_a_drone_on_optical_flow_is_honest_about_its_heading():
    errors = flight_errors()
    assert errors.nees < 3 and errors.rmse < 0.3


def test_the_mass_spring_example_runs_unchanged(data):
    filter_ = estimator(data.parent / "examples" / "mass_spring.yaml")
    first, second = feed(filter_, [("displacement", point(t, 3.0)) for t in (1, 1.1)])
    assert first.mean == pytest.approx([3, 0])
    assert second.state["s"] < -2


def test_the_car_crosses_its_outages():
    metres, sigmas = outage_errors(model_for("car"))
    assert len(metres) == 8
    assert np.median(metres) < 3
    assert (sigmas < 3).sum() >= 7


def test_the_husky_on_wheels_and_gyro():
    assert position_errors(model_for("husky"), "husky.bag", "/fix", align=True).rmse < 3.5


def test_the_husky_stays_with_its_gps_despite_a_faulty_yaw():
    errors = position_errors(model_for("husky_gps"), "husky.bag", "/fix")
    assert errors.rmse < 1.5
    assert np.linalg.norm(errors.errors, axis=1).max() < 15 and errors.nees < 3


@pytest.mark.parametrize("bag", ["turtlebot_jazzy", "turtlebot_dropouts"])
def test_a_turtlebot_never_moves_faster_than_it_can(bag):
    speed, turn, refused = fastest_move(bag)
    assert speed < 0.3
    assert turn < 2.9
    assert refused <= 5
