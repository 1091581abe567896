"""Imported robot_localization files, against closed forms and that filter's own results."""

import math

import numpy as np
import pytest
import yaml
from builders import EPOCH, diagonal, feed, fix, imu, odometry, pose, stamp, xyz
from numpy.testing import assert_allclose
from scipy.stats import chi2

from rspkf_ros import Estimator, load_model
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.cli.main import main
from rspkf_ros.fusion.outputs.geography import Geography
from rspkf_ros.messages.encoder import encode

STATES = "x y z roll pitch yaw vx vy vz vroll vpitch vyaw ax ay az"


def flags(names):
    return [state in names.split() for state in STATES.split()]


def ekf(flat=True, **keys):
    """`odom0="vx vyaw"` stands for that sensor, on the topic of its name, and its flags."""
    settings = {"two_d_mode": flat}
    for key, value in keys.items():
        is_sensor = key[-1].isdigit() and "_" not in key
        settings |= {key: key, f"{key}_config": flags(value)} if is_sensor else {key: value}
    return settings


@pytest.fixture
def imported(tmp_path, capsys):
    """Imports some nodes' settings. Gives a filter, with the notes as `said`."""

    def run(settings, node="rspkf", changes=None, wrap=True, **nodes):
        tree = {name: {"ros__parameters": s} for name, s in {"ekf": settings, **nodes}.items()}
        (tmp_path / "ekf.yaml").write_text(yaml.dump(tree if wrap else settings))
        line = f"import robot_localization {tmp_path}/ekf.yaml -o {tmp_path}/ours.yaml --force"
        assert main(line.split()) == 0
        model = load_model(tmp_path / "ours.yaml", node)
        assert not model.document.warnings
        filter_ = Estimator(model.changed(changes or {}))
        filter_.said = capsys.readouterr().out
        return filter_

    return run


def ticks(seconds, rate=20, start=0):
    return [EPOCH + start + step / rate for step in range(round(seconds * rate) + 1)]


def test_speed_follows_a_textbook_kalman_filter_with_their_default_noise(imported):
    filter_ = imported(ekf(odom0="vx"))
    assert filter_.model.states == ("x", "y", "yaw", "vx", "vy", "vyaw", "ax", "ay")
    mean, spread, move = np.zeros(2), np.diag([1e3, 1e-9]), np.array([[1, 1 / 32], [0, 1]])
    for step, t in enumerate(ticks(3, 32)):
        if step:
            mean, spread = move @ mean, move @ spread @ move.T + np.diag([0.025, 0.01]) / 32
        gain, speed = spread[0] / (spread[0, 0] + 0.01), 1 + math.sin(step)
        mean, spread = mean + gain * (speed - mean[0]), spread - np.outer(gain, spread[0])
        [got] = filter_.process("odom0", odometry(t, speed, variance=0.01))
    assert_allclose([got.state["vx"], got.state["ax"]], mean, rtol=1e-4)


def test_a_moving_start_is_copied_and_not_gated(imported):
    tiny = {"initial_estimate_covariance": [1e-9] * 15, "odom0_twist_rejection_threshold": 5}
    got = feed(
        imported(ekf(odom0="vx vy vyaw", **tiny)), [("odom0", odometry(t, 1.0)) for t in ticks(1)]
    )
    assert {estimate.status for estimate in got} == {"used"}
    assert got[0].state["vx"] == pytest.approx(1, abs=1e-4)


def test_a_pose_that_steps_while_the_wheels_stand_is_followed(imported):
    filter_ = imported(ekf(odom0="vx vy vyaw", pose0="x y yaw"))
    for t in ticks(7):
        filter_.process("odom0", odometry(t))
        seen = pose((500 + 2 * (t > EPOCH + 5), 0, 0), (0, 0, 3))
        [got] = filter_.process("pose0", {"header": stamp(t, "odom"), "pose": seen})
        assert t > EPOCH + 5 or got.state["x"] == pytest.approx(500)
    assert (got.state["x"], got.state["yaw"]) == pytest.approx((502, 3), abs=0.01)


def test_a_threshold_gates_its_own_part_alone(imported):
    filter_ = imported(ekf(odom0="x y yaw vx vyaw", odom0_twist_rejection_threshold=3))
    assert filter_.model.settings["sensors"]["odom0_twist"]["gate"] == pytest.approx(chi2.cdf(9, 2))
    feed(filter_, [("odom0", odometry(t)) for t in ticks(1)])
    got = filter_.process("odom0", odometry(EPOCH + 1.05, 9.0, position=(50, 0, 0)))
    assert [estimate.status for estimate in got] == ["used", "gated"]


def test_a_relative_imu_zeroes_its_tilt_too(imported):
    filter_ = imported(ekf(False, odom0="vx vy vz", imu0="roll pitch yaw", imu0_relative=True))
    for t in ticks(5):
        filter_.process("odom0", odometry(t, 1.0))
        filter_.process("imu0", imu(t, angles=(0, 0.1, 2)))
    assert_allclose(filter_.outputs()[:3], [5, 0, 0], atol=0.01)


def test_differences_of_poses_give_the_same_arc_from_anywhere(imported):
    filter_ = imported(ekf(odom0="x y yaw", odom0_differential=True))
    for t in ticks(2):
        yaw = 3 + (t - EPOCH) / 2
        seen = {"position": (40 + 2 * math.sin(yaw), -2 * math.cos(yaw), 0), "angles": (0, 0, yaw)}
        [got] = filter_.process("odom0", odometry(t, frame="elsewhere", **seen))
    assert_allclose(got.mean[:3], [2 * math.sin(1), 2 - 2 * math.cos(1), 1], atol=0.01)


def test_flags_are_along_the_sensors_axes(imported):
    on_its_side = {"sensors.imu0.mount": [0, 0, 0, math.pi / 2, 0, 0]}
    filter_ = imported(ekf(imu0="vpitch"), changes=on_its_side)
    got = feed(filter_, [("imu0", imu(t, (0, 0.3, 9))) for t in ticks(1)])
    assert got[-1].state["vyaw"] == pytest.approx(0.3, abs=1e-3)


def test_a_sideways_acceleration_does_not_turn_the_robot(imported):
    settings = ekf(False, odom0="vx vy vz", imu0="roll pitch ax ay az")
    filter_ = imported(settings | {"imu0_remove_gravitational_acceleration": True})
    for t in ticks(5):
        filter_.process("odom0", odometry(t, 1.0))
        [got] = filter_.process("imu0", imu(t, force=(0, 0.3, 9.80665), angles=(0, 0, 0)))
    assert_allclose([got.state[name] for name in ("yaw", "az")], 0, atol=1e-3)
    assert got.state["ay"] == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("speed", [0.0, 2.0])
def test_dynamic_noise_grows_with_the_squared_speed(imported, speed):
    filter_ = imported(ekf(odom0="vx vy vyaw", dynamic_process_noise_covariance=True))
    got = feed(filter_, [("odom0", odometry(t, speed, variance=1e-8)) for t in ticks(2)])
    assert got[-1].covariance[0, 0] == pytest.approx(0.05 * speed**2 * 2, abs=1e-3)


def test_a_command_accelerates_within_its_limit_and_brakes_when_it_times_out(imported):
    control = {"use_control": True, "control_config": [True] + [False] * 5, "control_timeout": 2.0}
    control |= {"acceleration_limits": [0.5] * 6, "deceleration_limits": [0.25] * 6}
    filter_ = imported(ekf(imu0="vyaw", **control))
    filter_.process("cmd_vel", {"linear": xyz(3.0), "angular": xyz(0)}, EPOCH * 10**9)
    got = feed(filter_, [("imu0", imu(t)) for t in ticks(4)])
    assert_allclose([got[k].state["vx"] for k in (20, 40, 80)], [0.5, 1, 0.5], atol=0.02)


def test_a_bag_may_lack_the_commands(imported, tmp_path, caplog):
    filter_ = imported(ekf(odom0="vx", use_control=True, control_config=[True] * 6))
    with BagWriter(tmp_path / "bag") as writer:
        writer.add_topic("/odom0", kind := filter_.model.topics["odom0"])
        for t in ticks(5):
            writer.write("/odom0", round(t * 1e9), encode(standard_schema(), kind, odometry(t, 1)))
    assert main(f"run {tmp_path}/ours.yaml {tmp_path}/bag -o {tmp_path}/out.tum".split()) == 0
    assert np.loadtxt(tmp_path / "out.tum")[-1, 1] == pytest.approx(5, abs=0.2)
    assert "no topic 'cmd_vel', which is optional" in caplog.text


def test_a_ros_1_file_with_a_gap_in_its_numbers(imported):
    more = {"sensor_timeout": 0.2, "transform_time_offset": 0.1, "odom_frame": "/odom", "odd": 1}
    filter_ = imported({"ekf_se": ekf(odom0="vx", odom2="x y", **more)}, wrap=False)
    assert list(filter_.model.topics) == ["odom0"]
    assert "odom2: left out" in filter_.said and "Not carried over: odd." in filter_.said
    outputs = filter_.model.settings["outputs"]
    assert (outputs["predict_after"], outputs["tf"]["time_offset"]) == (0.2, 0.1)


BEARING = 0.7
"""The robot drives from (30, 40), east and north of the datum, along this heading."""


def drive_under_gps(filter_):
    """The IMU reads 0 at 1.5 rad from east. Returns the last fix's place."""
    for t in ticks(20, 10):
        filter_.process("odom0", odometry(t, 1.0))
        filter_.process("imu0", imu(t, angles=(0, 0, BEARING - 1.5)))
        gone = t - EPOCH
        seen = fix(t, 30 + gone * math.cos(BEARING), 40 + gone * math.sin(BEARING))
        if gone >= 5:
            filter_.process("gps/fix", seen)
    return [seen[key] for key in ("latitude", "longitude", "altitude")]


def polar(length, angle):
    return np.array([length * math.cos(angle), length * math.sin(angle)])


DATUM = {"wait_for_datum": True, "datum": [47.0, 8.0, 0.2]}


@pytest.mark.parametrize(
    ("imu0", "navsat", "end"),
    [
        ("vyaw", {}, [20, 0]),
        ("yaw", {}, polar(20, BEARING)),
        ("yaw", DATUM, polar(50, math.atan2(4, 3) - 0.2) + polar(20, BEARING - 0.2)),
    ],
)
def test_a_dual_filter_with_navsat_transform(imported, imu0, navsat, end):
    local = ekf(odom0="vx vy", imu0=imu0)
    whole = ekf(odom0="vx vy", imu0=imu0, odom1="x y", world_frame="map") | {
        "odom1": "odometry/gps"
    }
    navsat = {"yaw_offset": 1.4, "magnetic_declination_radians": 0.1, **navsat}
    filter_ = imported(local, "ekf_map", ekf_map=whole, navsat_transform=navsat)
    assert "node_name:=ekf,ekf_map" in filter_.said
    outputs = filter_.model.settings["outputs"]
    assert (outputs["odometry"]["topic"], outputs["tf"]["odom_frame"]) == (
        "odometry/global",
        "odom",
    )
    place, geography = drive_under_gps(filter_), Geography(filter_)
    assert_allclose(filter_.outputs()[:2], end, atol=0.02)
    assert_allclose(geography.to_world(place)[:2], end, atol=0.02)
    assert_allclose(filter_.outputs()[-3:-1], place[:2], atol=2e-7, rtol=0)
    assert geography.set_datum((47.0, 8.0, 400.0), -0.3)
    turned = polar(50, math.atan2(4, 3) + 0.3) + polar(20, BEARING + 0.3)
    assert_allclose(filter_.outputs()[:2], turned, atol=0.02)
    assert filter_.estimate.state["yaw"] == pytest.approx(BEARING + 0.3, abs=1e-3)


@pytest.mark.parametrize("sensors", [{"odom0": "x y"}, {"odom0": "x y", "twist0": "vx"}])
def test_navsat_transform_may_read_an_imu_that_the_filter_does_not(imported, sensors):
    settings = ekf(**sensors) | {"odom0": "odometry/gps"}
    filter_ = imported(settings, navsat_transform={"yaw_offset": 0.5})
    filter_.process("imu", imu(EPOCH, angles=(0, 0, 0.25)))
    filter_.process("gps/fix", fix(EPOCH, 0, 0))
    filter_.process("imu", imu(EPOCH + 1, angles=(0, 0, 2)))
    assert Geography(filter_).heading == pytest.approx(0.75)


def test_a_poses_correlations_are_kept(imported):
    filter_, seen = imported(ekf(pose0="x y")), pose()
    seen["covariance"] = diagonal(1e-4, 6)
    seen["covariance"][1] = seen["covariance"][6] = 9e-5
    got = feed(filter_, [("pose0", {"header": stamp(t), "pose": seen}) for t in ticks(1, 1)])
    assert got[-1].covariance[0, 1] == pytest.approx(9e-5, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "end"),
    [
        (ekf(odom0="vx vy vyaw", imu0="vyaw"), (2.87, 1.73, 0)),
        (
            ekf(False, odom0="vx vy vz vyaw", imu0="roll pitch vroll vpitch vyaw"),
            (2.68, 1.79, 0.74),
        ),
    ],
)
def test_the_jackal_ends_where_their_ekf_does(imported, data, tmp_path, settings, end):
    imported(settings | {"odom0": "/jackal_velocity_controller/odom", "imu0": "/imu/data"})
    assert main(f"run {tmp_path}/ours.yaml {data}/jackal.bag -o {tmp_path}/out.tum".split()) == 0
    assert_allclose(np.loadtxt(tmp_path / "out.tum")[-1, 1:4], end, atol=0.1)
