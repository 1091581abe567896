"""Whole random drives. `benchmarks/drives.py` runs a thousand."""

import numpy as np
import pytest
from builders import estimator, feed, imu, odometry

from benchmarks.drives import PRESETS, random_case, run, score
from benchmarks.simulator import EPOCH
from rspkf_ros import Estimator, load_model


@pytest.mark.parametrize("preset", PRESETS)
def test_the_covariance_is_honest_and_no_clean_drive_warns(preset):
    *nees, warnings = zip(*(score(preset, seed) for seed in range(2000, 2008)), strict=True)
    assert not any(warnings)
    assert np.all((np.mean(nees, axis=1) > 0.4) & (np.mean(nees, axis=1) < 1.7))


@pytest.mark.parametrize("preset", PRESETS)
def test_late_messages_give_the_estimate_of_order_even_during_the_search(preset):
    _, model, records = random_case(preset, 2001)
    records = sorted((record for record in records if record[0] < 5), key=lambda r: r[0])
    delays = {topic: 0.3 * k for k, topic in enumerate(model["sensors"])}
    first = records[0][0]
    distinct = list({time: (time, *rest) for time, *rest in reversed(records)}.values())[::-1]
    late = sorted(distinct, key=lambda r: r[0] + delays[r[1]] * (r[0] > first))
    runs = [feed(estimator(model), [r[1:] for r in order]) for order in (distinct, late)]
    searching = load_model(model).space.built_in["searching"]
    assert any(estimate.belief[searching] for estimate in runs[0])
    np.testing.assert_array_equal(runs[0][-1].belief, runs[1][-1].belief)


@pytest.mark.parametrize("hz", [10, 20, 100])
def test_planar_is_honest_on_its_own_process_at_any_rate(hz):
    """Only the yaw rate's walk between the messages of an exact gyro is unknown."""
    sensors = {"imu": {"kind": "imu", "topic": "imu", "bias": "", "gate": 1}}
    motion = {"turn_noise": 0.5, "turn_slip": 0}
    model = load_model({"preset": "planar", "motion": motion, "sensors": sensors})
    filter_, random, scores = Estimator(model), np.random.default_rng(hz), []
    for _ in range(300):
        filter_.reset()
        rates = np.cumsum(random.normal(0, np.sqrt(0.5 / (40 * hz)), 401))
        for k in range(11):
            (got,) = filter_.process("imu", imu(1 + k / hz, (0, 0, rates[40 * k]), variance=1e-12))
        yaw = (rates[1:] + rates[:-1]).sum() / (80 * hz)
        scores.append((got.state["yaw"] - yaw) ** 2 / got.covariance[2, 2])
    assert np.mean(scores) == pytest.approx(1, abs=0.25)


def test_the_default_tolerance_has_one_effect_at_any_rate():
    """With no process noise, the information settles where inflation balances the messages."""

    def memory(hz):
        sensors = {"odom": {"kind": "odometry", "topic": "odom", "use": "vx"}}
        filter_ = estimator({"preset": "planar", "sensors": sensors}, motion__speed_noise=0)
        messages = [("odom", odometry(EPOCH + k / hz, 1.0, variance=1.0)) for k in range(30 * hz)]
        return 1 / (feed(filter_, messages)[-1].covariance[3, 3] * hz)

    assert [memory(10), memory(200)] == pytest.approx([5, 5], rel=0.03)


def test_inertials_published_turn_rate_allows_for_the_gyros_noise():
    drive, model, records = random_case("inertial", 2003)
    filter_ = run(drive, model, records).estimator
    hz = round(sum(topic == "imu" for _, topic, _ in records) / drive.seconds)
    published = filter_.outputs()[[70, 77, 84]]
    assert published == pytest.approx([model["motion"]["gyro_noise"] * hz] * 3, rel=0.1)


def test_lever_arms_in_a_turn_are_not_taken_for_a_wrong_compass():
    assert not score("kinematic", 671)[2]
