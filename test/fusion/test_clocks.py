"""Sensors on other clocks, and stamps from the future."""

import numpy as np
import pytest
from builders import EPOCH, estimator, point, walk
from drive_cases import Case

from rspkf_ros.health.levels import WARN


@pytest.mark.parametrize("offset", [0.6, 3, -3, 45, -EPOCH + 100, 4e8])
@pytest.mark.parametrize("sensor", ["wheels", "gnss"])
def test_a_steady_offset_is_learnt_corrected_and_laid_at_the_right_door(sensor, offset):
    result = Case("wheels imu gnss", seconds=15, heading=2).restamp(sensor, offset).run()
    assert result.worst(10)[0] < 0.6
    assert result.times[-1] == pytest.approx(15, abs=0.3)
    assert all(warning.startswith(sensor) for warning in result.warnings)
    assert "clock is" in result.warnings[-1]
    report = {report.name: report for report in result.estimator.health.report(0.0)}[sensor]
    assert report.level == WARN
    assert report.values["clock_offset"] == pytest.approx(-offset, abs=0.02)


@pytest.mark.parametrize("span", [(6, np.inf), (0, 6)], ids=["goes wrong", "is set right"])
@pytest.mark.parametrize("offset", [-5, 5])
def test_a_clock_that_changes_on_the_way(offset, span):
    result = Case("wheels imu gnss", seconds=15).restamp("imu", offset, *span).run()
    assert result.worst(12)[0] < 0.6
    assert np.diff(result.times[result.times > 2]).max() < 0.5
    assert not result.estimator.health.events["resets"]


@pytest.mark.parametrize("ahead", [0.5, 5, 500])
def test_one_stamp_from_the_future_stalls_nothing(ahead):
    result = Case("wheels imu", seconds=10).restamp("wheels", ahead, 5, 5.05).run()
    assert np.diff(result.times).max() < 0.3
    assert result.estimator.health.sources[0].summary() == {"used": 199, "stray_stamp": 1}


def played(arrival_of, lateness=0.0, **changes):
    sensor = walk()["sensors"]["z"]
    filter_ = estimator(walk(sensors={"z": sensor, "slow": {**sensor, "topic": "slow"}}), **changes)
    estimates = []
    for k in range(3000):
        t = k / 100
        for topic, stamp in [("z", t), *[("slow", t - lateness)] * (k % 100 == 99)]:
            arrival = round((EPOCH + arrival_of(t)) * 1e9)
            estimates += filter_.process(topic, point(EPOCH + stamp, np.sin(t)), arrival)
    return estimates


@pytest.mark.parametrize(
    "arrival_of",
    [
        lambda t: t + 1e6,
        lambda t: t - 0.9,
        lambda t: t / 30,
        lambda t: 1e6 + 1.15 * t,
        lambda t: 1e5 + 3 * t,
        lambda t: max(t, 14) if t > 10 else t,
    ],
    ids=["another day", "a recorder behind", "fast", "a little slow", "slow", "a stall"],
)
def test_sensors_that_agree_keep_their_stamps_however_they_arrive(arrival_of):
    got, wanted = played(arrival_of, 0.5), played(lambda t: t, 0.5)
    assert {estimate.status for estimate in got} == {"used"}
    assert (got[-1].stamp, got[-1].mean) == (wanted[-1].stamp, wanted[-1].mean)


def test_on_another_day_the_odd_clock_is_still_found():
    estimates = played(lambda t: t + 1e6, lateness=20)
    assert [estimate.status for estimate in estimates if estimate.source == "slow"][5:] == [
        "used"
    ] * 25
    assert estimates[-1].time == pytest.approx(EPOCH + 30, abs=0.1)


def test_stamp_arrival_ignores_the_header():
    filter_ = estimator(walk(), sensors__z__stamp="arrival")
    assert filter_.process("z", point(0, 1.0), 7 * 10**9)[0].time == 7
