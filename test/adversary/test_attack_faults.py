"""The faults of real robots, each against the control that the same seed gives."""

import numpy as np
import pytest
from attack_support import ROVER, read, report, rspkf, save, stamps, write_drive
from builders import EPOCH
from numpy.testing import assert_allclose, assert_array_equal


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("m.yaml", ROVER)


def draw(topic, fault, line="--steps 60 --input v=2"):
    """The topic's messages without and with the fault, and which fall between 2 and 4 s."""
    assert rspkf(f"attack m.yaml {line} --nominal -o control") == 0
    assert rspkf(f"attack m.yaml {line} --fault {fault} --fault-time 2:4 -o out") == 0
    control, faulty = read("control/sample_000"), read("out/sample_000")
    truths = ([m.position for m in bag.pop("/ground_truth")] for bag in (control, faulty))
    assert_allclose(*truths, atol=1e-9)
    assert all(repr(control[other]) == repr(faulty[other]) for other in control.keys() - {topic})
    seconds = (np.array(stamps(control[topic])) - EPOCH * 10**9) / 1e9
    return control[topic], faulty[topic], (seconds >= 2) & (seconds <= 4)


def ranges(messages):
    return np.array([m.range for m in messages])


def test_dropout():
    control, faulty, hit = draw("/radio", "dropout --fault-sensor radio")
    assert hit.sum() == 21 and stamps(faulty) == np.array(stamps(control))[~hit].tolist()


def test_stuck():
    control, faulty, hit = draw("/radio", "stuck --fault-sensor radio")
    assert_array_equal(ranges(faulty), np.where(hit, control[20].range, ranges(control)))
    assert stamps(faulty) == stamps(control)


@pytest.mark.parametrize(
    ("fault", "factor", "step"),
    [
        ("step", 1, 1.0),  # Ten deviations.
        ("step --fault-size -0.3", 1, -0.3),
        ("scale --fault-size 1.07", 1.07, 0),
        ("drift", 1, 0.05),
    ],
)
def test_a_step_or_a_scale_in_one_sensor(fault, factor, step):
    assert rspkf("attack m.yaml --steps 60 --nominal -o control") == 0
    line = f"attack m.yaml --steps 60 --fault {fault} --fault-sensor radio --fault-time 2:4"
    assert rspkf(f"{line} -o out") == 0
    control, faulty = read("control/sample_000"), read("out/sample_000")
    expected = ranges(control["/radio"])
    expected[20:41] = factor * expected[20:41] + step
    assert_allclose(ranges(faulty["/radio"]), expected, atol=1e-5)
    headings = ([m.point.z for m in bag["/compass"]] for bag in (control, faulty))
    assert_allclose(*headings, atol=1e-9)


def test_clock_offset():
    control, faulty, hit = draw("/radio", "clock_offset --fault-sensor radio --fault-size -0.25")
    assert_array_equal(stamps(faulty), stamps(control) - 250_000_000 * hit)
    assert_array_equal(ranges(faulty), ranges(control))


@pytest.mark.parametrize(
    ("fault", "speed"),
    [("wheel_slip", 4.0), ("step --fault-sensor wheels.v --fault-size 0.5", 2.5)],
)
def test_an_input_can_be_at_fault_while_the_truth_moves_as_before(fault, speed):
    _, faulty, hit = draw("/wheels", fault)
    assert_array_equal([m.twist.linear.x for m in faulty], np.where(hit, speed, 2.0))


def test_a_position_from_slipping_wheels_keeps_what_it_gained():
    wheels = {"kind": "odometry", "topic": "odom", "use": "x y yaw vx", "variance": 1e-4}
    initial = {"mean": {"x": 0, "y": 0, "yaw": 0}}
    save("m.yaml", {"preset": "planar", "initial": initial, "sensors": {"wheels": wheels}})
    *both, hit = draw("/odom", "wheel_slip --fault-size 1.5", "--steps 60")
    control, faulty = (
        np.array([(m.pose.pose.position.x, m.twist.twist.linear.x) for m in found])
        for found in both
    )
    driven = control[np.clip(np.arange(60), 20, 40), 0] - control[20, 0]
    assert_allclose(faulty[:, 0], control[:, 0] + 0.5 * driven, atol=1e-9)
    assert_allclose(faulty[:, 1], control[:, 1] * np.where(hit, 1.5, 1))


def test_a_step_in_a_fix_is_in_metres():
    gps = {"kind": "fix", "topic": "fix", "variance": 0.01}
    initial = {"mean": {"x": 0, "y": 0, "yaw": 0}}
    save("m.yaml", {"preset": "planar", "initial": initial, "sensors": {"gps": gps}})
    control, faulty, hit = draw("/fix", "step --fault-sensor gps.y --fault-size 20", "--steps 60")
    north, east = np.transpose(
        [
            (b.latitude - a.latitude, b.longitude - a.longitude)
            for a, b in zip(control, faulty, strict=True)
        ]
    )
    assert_allclose(north * 111_131.8, 20 * hit, atol=1e-3)  # Metres in a degree, at 45°.
    assert_allclose(east * 78_846.8, 0, atol=1e-3)


def test_no_leg_starts_while_a_fault_or_the_recovery_from_it_lasts():
    write_drive("real", 12)
    line = (
        "--like real --legs --leg-seconds 1 --fault stuck --fault-sensor radio --fault-time 2.5:5.5"
    )
    assert rspkf(f"attack m.yaml {line} -o out") == 0
    firsts = np.array([leg["first"] for leg in report("out")["legs"]]) / 1e9 - EPOCH
    assert firsts[:3] == pytest.approx([0, 1, 2]) and not ((firsts > 2.51) & (firsts < 8.5)).any()
    assert len(set(ranges(read("out/sample_000")["/radio"])[13:28])) == 1
