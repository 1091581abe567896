"""`rspkf demo` as a real process: what it prints must be true of the bags that it leaves."""

import json
import re
import sys

import numpy as np
import pytest
from attack_support import read, stamps
from ros_support import Child

NUMBER = r"(-?\d+(?:\.\d+)?)"


def numbers(sentence, output):
    """Those that stand in the output where the sentence has a #."""
    found = re.search(re.escape(sentence).replace(r"\#", NUMBER), output)
    assert found, output
    return [float(text) for text in found.groups()]


def beside_truth(bag, topic):
    """The messages of a topic that have a truth, and each true state at their stamps."""
    messages = read(bag)
    truths, known = messages["/ground_truth"], set(stamps(messages["/ground_truth"]))
    own = [m for m, at in zip(messages[topic], stamps(messages[topic]), strict=True) if at in known]
    return own, dict(zip(truths[0].name, np.transpose([m.position for m in truths]), strict=True))


def check_calibration(bags, output):
    wheels, truth = beside_truth(bags / "ordinary", "/odom")
    scale = 100 * (np.mean([m.twist.twist.linear.x for m in wheels]) / truth["vx"].mean() - 1)
    gyro, truth = beside_truth(bags / "ordinary", "/imu")
    bias = np.degrees(np.mean([m.angular_velocity.z for m in gyro] - truth["vyaw"]))
    # The axes that a ground robot lacks stay empty.
    assert not any(m.twist.twist.linear.y or m.twist.twist.angular.x for m in wheels)
    for sentence, in_bag in (
        ("scale error is #%. It learns # ± #%", scale),
        ("bias is #°/s. It learns # ± #°/s", bias),
    ):
        true, learnt, deviation = numbers(sentence, output)
        assert true == pytest.approx(in_bag, abs=0.3)
        assert abs(learnt - true) < 3 * deviation < abs(true)


def check_fault(bags, output, live):
    gyro = read(bags / "stuck_gyro")["/imu"]
    seconds = (np.array(stamps(gyro)) - stamps(gyro)[0]) / 1e9
    repeats = seconds[1:][np.diff([m.angular_velocity.z for m in gyro]) == 0]
    begin, end = numbers("The gyro sticks from # to # s", output)
    assert (repeats[0], repeats[-1]) == pytest.approx((begin + 0.2, end))
    assert not live["ordinary"]["warnings"]
    assert {warning["source"] for warning in live["stuck_gyro"]["warnings"]} == {"gyro"}
    assert begin < numbers("At # s, /diagnostics says: gyro: ", output)[0] < begin + 3
    error, nees = numbers("The position is # m off at most, with a NEES of #", output)
    plain_error, plain_nees = numbers("tolerance, is # m off, with a NEES of #", output)
    assert error == pytest.approx(live["stuck_gyro"]["max_error"], rel=0.01)
    assert error < plain_error / 2 and 0.3 < nees < 3 and plain_nees > 5
    assert live["stuck_gyro"]["wrong_seconds"] == 0


def check_rare_run(bags, output, live):
    rarest = json.loads((bags / "attack.json").read_text())["exceedance"][-1]
    assert rarest["chance"] == 1e-3
    assert live["rare"]["max_error"] == pytest.approx(rarest["error"], rel=1e-6)
    assert rarest["error"] > 1.5 * live["ordinary"]["max_error"]
    printed = numbers("is # m off or more in 1 in 1,000 runs", output)
    assert printed == pytest.approx([rarest["error"]], rel=0.01)


def test_demo(bare_ros_env, tmp_path):
    with Child([sys.executable, "-m", "rspkf_ros", "demo"], bare_ros_env, 280, tmp_path) as demo:
        assert demo.wait() == 0
    folder = tmp_path / "rspkf_demo"
    report = json.loads((folder / "replay.json").read_text())
    live = {outcome["bag"].removeprefix("bags/"): outcome for outcome in report["bags"]}
    assert report["passed"] and report["lost"] == 0 and report["sent"] == 3 * 660
    check_calibration(folder / "bags", demo.output)
    check_fault(folder / "bags", demo.output, live)
    check_rare_run(folder / "bags", demo.output, live)
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
