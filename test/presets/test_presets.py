"""Presets and sensor kinds, on motions whose truth is known in closed form."""

import numpy as np
import pytest
from builders import (
    array,
    array_sensor,
    diagonal,
    estimator,
    feed,
    fix,
    imu,
    odometry,
    point,
    pose,
    stamp,
    xyz,
)
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from rspkf_ros import RspkfError
from rspkf_ros.fusion.state.overrides import set_pose
from rspkf_ros.share import share_path

G = np.array([0, 0, 9.80665])
PRESETS = ["planar", "inertial", "kinematic"]


def robot(preset, **sensors):
    """Each sensor listens on its own name."""
    sensors = {name: {"topic": name, "kind": name, **options} for name, options in sensors.items()}
    if "odom" in sensors:
        sensors["odom"]["kind"] = "odometry"
    return {"preset": preset, "sensors": sensors}


def attitude(filter_):
    return Rotation.from_quat(filter_.outputs()[3:7])


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def test_a_users_own_rotation_state_passes_through_a_pitch_of_90_degrees():
    seen = [
        f"unrotate(q, vector({axis}))[{i}]" for axis in ("0, 0, 1", "1, 0, 0") for i in range(3)
    ]
    settings = {
        "states": "q",
        "rotations": "q",
        "initial": {"mean": {"q": [0.2, -0.1, 0.3]}, "variance": 0.1},
        "process": {"derivative": {"q": [0, 1, 0]}, "noise": 1e-4},
        "sensors": {"z": array_sensor(seen, 1e-4)},
    }
    filter_, random, scores = estimator(settings), np.random.default_rng(0), []
    truth = Rotation.identity()
    for k in range(1500):
        values = truth.inv().apply([[0, 0, 1], [1, 0, 0]]).ravel() + random.normal(0, 0.01, 6)
        (got,) = filter_.process("z", array(1 + k / 50, values))
        error = (truth * Rotation.from_rotvec(got.mean).inv()).as_rotvec()
        scores.append(error @ np.linalg.solve(got.covariance, error) / 3)
        truth = Rotation.from_rotvec(random.normal(0, np.sqrt(1e-4 / 50), 3)) * truth
        truth = truth * Rotation.from_rotvec([0, 1 / 50, 0])
    assert np.mean(scores[20:]) == pytest.approx(1, abs=0.2)
    assert max(scores[20:]) < 8


def test_a_rotation_error_is_about_the_fixed_axes():
    settings = {
        "states": "q",
        "rotations": "q",
        "initial": {"variance": {"q": [1e-2, 1e-4, 1e-6]}},
        "process": {"derivative": {"q": [0, 0, 3]}},
        "sensors": {"z": array_sensor(["0"])},
    }
    last = feed(estimator(settings), [("z", array(t, [0])) for t in (1, 1.5)])[-1]
    assert_allclose(last.mean, [0, 0, 1.5], atol=2e-3)
    assert_allclose(last.covariance, np.diag([1e-2, 1e-4, 1e-6]), atol=1e-5)


@pytest.mark.parametrize("angles", [None, (np.pi, 0, 0)], ids=["marked -1", "with orientation"])
@pytest.mark.parametrize("preset", ["inertial", "kinematic"])
def test_an_imu_upside_down_at_rest_is_level_and_still(preset, angles):
    options = {
        "mount": [0.1, 0, 0.2, np.pi, 0, 0],
        "use": "roll pitch yaw vroll vpitch vyaw ax ay az",
    }
    filter_ = estimator(robot(preset, imu=options))
    estimates = feed(
        filter_, [("imu", imu(1 + k / 100, force=-G, angles=angles)) for k in range(300)]
    )
    assert {estimate.status for estimate in estimates} == {"used"}
    assert attitude(filter_).magnitude() < 1e-3
    assert_allclose(filter_.outputs()[43:49], 0, atol=0.05)
    assert abs(estimates[-1].state.get("az", 0)) < 0.05


@pytest.mark.parametrize("preset", ["kinematic", "inertial"])
def test_an_imu_on_an_arm_is_swung_round_a_base_that_turns_on_the_spot(preset):
    """It feels ω²r towards the base, and moves at ωr, while the base does neither."""
    rate, lever = 2.0, np.array([0.5, -0.3, 0.0])
    sensors = {"imu": {"mount": [*lever, 0, 0, 0], "bias": ""}, "odom": {"use": "vx vy vz"}}
    level = {"attitude": "rpy(0, 0, 0)"}
    filter_ = estimator(
        robot(preset, **sensors), initial__mean=level, initial__variance={"attitude": 1e-9}
    )
    for k in range(300):
        sample = imu(1 + k / 100, (0, 0, rate), G - rate**2 * lever)
        assert filter_.process("imu", sample)[0].status == "used"
        (last,) = filter_.process("odom", odometry(1 + k / 100, turn=rate))
    assert last.nis < 0.1
    assert_allclose(last.mean[:3], 0, atol=0.03)
    if preset == "inertial":
        assert_allclose(
            last.mean[6:9], attitude(filter_).apply(np.cross([0, 0, rate], lever)), atol=0.01
        )
    else:
        assert_allclose([last.state[name] for name in ("ax", "ay", "az")], 0, atol=0.05)


def test_a_driving_gyros_noise_reaches_the_wheels_through_the_arm_between_them():
    def speed_variance(imu_at, wheels_at):
        sensors = {"imu": {"mount": [0, imu_at, 0, 0, 0, 0], "bias": ""}}
        sensors["odom"] = {"mount": [0, wheels_at, 0, 0, 0, 0], "use": "vx"}
        filter_ = estimator(robot("inertial", **sensors), filter__tolerance=0)
        (last,) = feed(filter_, [("imu", imu(1)), ("odom", odometry(1, variance=1e-4))])[1:]
        return last.covariance[6, 6]

    assert speed_variance(0.5, 0.5) == pytest.approx(1e-4, rel=1e-3)
    assert speed_variance(0.5, -0.5) == pytest.approx(1e-4 + 1e-5 * 100 * 1.0**2, rel=1e-3)


@pytest.mark.parametrize("gravity", [True, False])
def test_inertial_follows_a_loop_the_loop_with_a_lever_arm(gravity):
    """The base turns on the spot about y, so all that the IMU feels is gravity and its own arm."""
    lever, mount, rate = (
        np.array([0.5, 0, 0.2]),
        Rotation.from_euler("xyz", [0.3, -0.2, 1]),
        np.array([0, 1.0, 0]),
    )
    options = {"mount": [*lever, 0.3, -0.2, 1], "gravity": gravity, "use": "roll pitch yaw"}
    filter_ = estimator(robot("inertial", imu=options, point={"variance": 1e-4}))
    for k in range(2000):
        truth = Rotation.from_rotvec(rate * k / 200)
        force = np.cross(rate, np.cross(rate, lever)) + gravity * truth.inv().apply(G)
        message = imu(1 + k / 200, mount.inv().apply(rate), mount.inv().apply(force), (0, 0, 0))
        message["orientation"] = xyz(*(truth * mount).as_quat())
        assert filter_.process("imu", message)[0].status == "used"
        if k % 20 == 0:
            assert filter_.process("point", point(1 + k / 200, 0.0))[0].status == "used"
        assert (truth * attitude(filter_).inv()).magnitude() < 0.01
    assert_allclose(filter_.outputs()[43:49], [0, 0, 0, 0, 1, 0], atol=0.02)


@pytest.mark.parametrize("preset", PRESETS)
def test_parked_the_pose_variance_does_not_grow(preset):
    filter_, random = estimator(robot(preset, odom={}, imu={})), np.random.default_rng(0)
    variances = []
    for k in range(1240):
        filter_.process("odom", odometry(1 + k / 20, 0.0))
        filter_.process(
            "imu", imu(1.01 + k / 20, random.normal(0, 3e-3, 3), G + random.normal(0, 0.03, 3))
        )
        variances.append(filter_.outputs()[[7, 14, 21, 42]])
    assert (variances[-1] <= variances[40] * 1.001 + 1e-9).all()


def test_at_rest_is_told_from_the_imu_alone():
    filter_ = estimator({**robot("inertial", imu={}), "motion": {"at_rest": True}})
    random, variances = np.random.default_rng(0), []
    for k in range(6500):
        gyro, force = random.normal([0, 0, 0.01], 3e-3), G + random.normal(0, 0.03, 3)
        (got,) = filter_.process("imu", imu(1 + k / 100, gyro, force))
        variances.append(got.covariance.diagonal()[:6])
    assert (variances[-1] <= variances[500] * 1.001).all()
    assert got.state["imu_bias_vyaw"] == pytest.approx(0.01, abs=1e-3)
    assert np.linalg.norm(got.mean[:3]) < 0.2


def test_with_the_wheels_still_the_gyro_bias_is_learnt():
    filter_, random = estimator(share_path("config/planar.yaml")), np.random.default_rng(0)
    for k in range(1200):
        filter_.process("odom", odometry(1 + k / 20, variance=0.0))
        (got,) = filter_.process("imu", imu(1 + k / 20, (0, 0, random.normal(0.01, 3e-3))))
    assert got.state["imu_bias_vyaw"] == pytest.approx(0.01, abs=5e-4)
    assert abs(got.state["yaw"]) < 0.005


def test_position_noise_grows_with_speed():
    def variance(speed):
        messages = [("odom", odometry(1 + k / 10, speed, variance=1e-8)) for k in range(101)]
        return feed(
            estimator(robot("planar", odom={}), motion__turn_noise=0, filter__calibrate=False),
            messages,
        )[-1].covariance[0, 0]

    assert variance(2.0) - variance(0.5) == pytest.approx(2e-3 * 15, rel=0.02)


def test_poses_used_differentially_have_the_variance_of_a_difference():
    settings = robot("planar", pose={"differential": True})
    filter_ = estimator(
        settings, initial__variance__vx=1e9, filter__calibrate=False, filter__tolerance=0
    )
    for k in range(2):
        message = {
            "header": stamp(1 + k / 10),
            "pose": pose((100, 50 + k / 10, 0), (0, 0, np.pi / 2)),
        }
        (got,) = filter_.process("pose", message)
    assert (got.state["vx"], got.covariance[3, 3]) == pytest.approx((1.0, 2.0), rel=1e-4)
    assert filter_.process("pose", message)[0].status == "used"


@pytest.mark.parametrize("preset", ["planar", "kinematic"])
@pytest.mark.parametrize("mode", ["relative", "differential", "absolute"])
def test_poses_on_a_circle(preset, mode):
    """The sensor's world is turned by 2 rad and shifted, and it sits 0.3 m ahead of the base."""
    options = {
        "mount": [0.3, 0, 0, 0, 0, 0],
        "variance": 1e-6,
        **({} if mode == "absolute" else {mode: True}),
    }
    filter_ = estimator(robot(preset, pose=options))
    if mode == "absolute":
        filter_.frames.add("their", "map", (5, 7, 0, 0, 0, np.sin(1), np.cos(1)))
    for k in range(201):
        yaw = k / 50
        base = 2 * np.sin(yaw) + 2j * (1 - np.cos(yaw))
        seen = 5 + 7j + np.exp(2j) * (base + 0.3 * np.exp(1j * yaw))
        message = {
            "header": stamp(1 + k / 25, "their"),
            "pose": pose((seen.real, seen.imag, 0), (0, 0, yaw + 2)),
        }
        assert filter_.process("pose", message)[0].status == "used"
    assert_allclose(filter_.outputs()[:2], [base.real, base.imag], atol=0.05)
    assert wrap(attitude(filter_).as_rotvec()[2] - yaw) == pytest.approx(0, abs=0.03)
    assert_allclose(filter_.outputs()[[43, 48]], [1.0, 0.5], atol=0.02)


@pytest.mark.parametrize(
    "form", ["Twist", "TwistStamped", "TwistWithCovariance", "TwistWithCovarianceStamped"]
)
def test_a_twist_of_any_form_on_a_turned_arm(form):
    options = {
        "type": f"geometry_msgs/{form}",
        "mount": [0, 0.5, 0, 0, 0, np.pi],
        "default_variance": 1e-6,
    }
    message = {"linear": xyz(-0.8), "angular": xyz(0, 0, 0.4)}
    if "Covariance" in form:
        message = {"twist": message, "covariance": diagonal(1e-6, 6)}
    if "Stamped" in form:
        message = {"header": stamp(1), "twist": message}
    (got,) = estimator(robot("planar", twist=options)).process("twist", message, 10**9)
    assert (got.time, got.state["vx"], got.state["vyaw"]) == pytest.approx((1, 1.0, 0.4), abs=1e-4)


@pytest.mark.parametrize("longitude", [5.9997, 179.9997], ids=["UTM edge", "longitude 180"])
def test_fixes_across_an_edge_give_a_smooth_track_and_a_filtered_fix(longitude):
    filter_, datum = estimator(robot("planar", fix={}, odom={})), (47.0, longitude, 400.0)
    for k in range(300):
        filter_.process("odom", odometry(1 + k / 5, 1.0))
        message = fix(1 + k / 5, k / 5, 0, datum)
        (got,) = filter_.process("fix", message)
        assert_allclose(got.mean[:2], [k / 5, 0], atol=0.02)
    assert_allclose(
        filter_.outputs()[-4:-1], [1, message["latitude"], message["longitude"]], atol=1e-7, rtol=0
    )


def test_a_given_datum_is_the_origin():
    (got,) = estimator({**robot("planar", fix={}), "datum": [47, 8, 400]}).process(
        "fix", fix(1, 30, -40)
    )
    assert_allclose(got.mean[:2], [30, -40], atol=2e-3)


@pytest.mark.parametrize("heading", [0.0, 2.0, np.pi, -1.5])
@pytest.mark.parametrize(
    ("preset", "wheels", "direction"),
    [
        ("planar", True, 1),
        ("planar", True, -1),
        ("planar", False, 1),
        ("inertial", True, -1),
        ("inertial", False, 1),
        ("kinematic", True, 1),
    ],
)
def test_the_heading_is_found_from_motion(preset, wheels, direction, heading):
    sensors = {"imu": {}, "fix": {"mount": [0.4, 0, 0, 0, 0, 0]}} | ({"odom": {}} if wheels else {})
    settings = robot(preset, **sensors)
    filter_ = estimator(
        settings | ({"motion": {"no_side_slip": True}} if preset == "inertial" else {})
    )
    random, place, speed, yaw = np.random.default_rng(1), 0j, 0.0, heading
    for k in range(1500):
        t = 1 + k / 50
        push, turn = direction * (3 < t < 5), 0.2 * np.sin(t / 2) * (t > 4)
        filter_.process("imu", imu(t, (0, 0, turn), G + [push, speed * turn, 0]))
        if wheels and k % 2 == 0:
            filter_.process("odom", odometry(t, speed, turn))
        if k % 10 == 0:
            antenna = place + 0.4 * np.exp(1j * yaw) + complex(*random.normal(0, 0.1, 2))
            filter_.process("fix", fix(t, antenna.real, antenna.imag))
        place += (speed + push / 100) * np.exp(1j * (yaw + turn / 100)) / 50
        speed, yaw = speed + push / 50, yaw + turn / 50
    assert wrap(attitude(filter_).as_rotvec()[2] - yaw) == pytest.approx(0, abs=0.06)
    assert not filter_.health.events


def test_bias_and_scale_states_are_learnt():
    tables = {"anchor": {"a": [0, 5], "b": [10, -5], "c": [20, 5]}}
    ranges = {"anchors": "anchor", "bias": "range", "default_variance": 1e-4}
    settings = robot("planar", range=ranges, odom={"scale": "vx"})
    filter_ = estimator(
        {**settings, "tables": tables, "initial": {"mean": {"x": 0, "y": 0, "yaw": 0}}}
    )
    for k in range(400):
        name = "abc"[k % 3]
        filter_.process("odom", odometry(1 + k / 20, 1.05))
        distance = np.hypot(*(np.array(tables["anchor"][name]) - [k / 20, 0])) + 0.12
        message = {
            "header": stamp(1 + k / 20, name),
            "range": distance,
            "min_range": 0,
            "max_range": 50,
        }
        (got,) = filter_.process("range", message)
    assert got.state["range_bias_range"] == pytest.approx(0.12, abs=0.01)
    assert got.state["odom_scale_vx"] == pytest.approx(1.05, abs=0.01)
    assert filter_.process("range", {**message, "range": 51})[0].status == "invalid"


def test_a_range_to_the_ground_gives_the_height():
    options = {"ground": 0.0, "mount": [0, 0, -0.1, 0, np.pi / 3, 0], "variance": 1e-6}
    filter_ = estimator(robot("kinematic", range=options))
    (got,) = filter_.process(
        "range", {"header": stamp(1), "range": 2.0, "min_range": 0, "max_range": 9}
    )
    assert got.state["z"] == pytest.approx(0.1 + 2 * np.sin(np.pi / 3), abs=1e-3)


@pytest.mark.parametrize("preset", ["planar", "kinematic"])
@pytest.mark.parametrize("full", [False, True])
def test_a_magnetometer_gives_the_heading(preset, full):
    field = 2e-5 * np.array([np.sin(0.1), np.cos(0.1), -2])
    options = {"use": "mx my mz", "reference": field.tolist()} if full else {"declination": 0.1}
    tilt = {"imu": {"use": "roll pitch"}} if preset == "kinematic" else {}
    filter_ = estimator(robot(preset, magnetic_field=options, **tilt))
    for k in range(50):
        feed(filter_, [(topic, imu(1 + k / 10, angles=(0, 0, -1))) for topic in tilt])
        seen = Rotation.from_euler("z", 2.5 + k / 100).inv().apply(field)
        message = {"header": stamp(1 + k / 10), "magnetic_field": xyz(*seen)}
        filter_.process(
            "magnetic_field", {**message, "magnetic_field_covariance": diagonal(1e-14, 3)}
        )
    assert attitude(filter_).as_rotvec()[2] == pytest.approx(2.99, abs=0.03)


def test_a_kind_works_in_a_model_of_ones_own():
    settings = {
        "states": "east north",
        "initial": {"variance": 100.0},
        "define": {"position": "vector(east, north, 0)", "orientation": "rpy(0, 0, 0)"},
        "datum": [47, 8, 400],
        "sensors": {"fix": {"kind": "fix", "topic": "fix", "use": "x y"}},
    }
    assert_allclose(estimator(settings).process("fix", fix(1, 3, 4))[0].mean, [3, 4], atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (robot("planar", odom={"use": "vx vyaww"}), "sensors.odom.use: .*Did you mean 'vyaw'"),
        (robot("planar", odom={"gravity": True}), "sensors.odom.gravity: unknown key"),
        (robot("planar", point={}), "sensors.point.variance: is needed"),
        (robot("planar", range={"variance": 1}), "needs one of 'anchor'"),
        (robot("planar", pose={"type": "sensor_msgs/Imu"}), "is not a pose"),
        (robot("planar", pose={"relative": True, "differential": True}), "Keep one"),
        (robot("inertial", fix={}), "needs an IMU"),
        (robot("planer", odom={}), "Did you mean 'planar'"),
    ],
    ids=range(8),
)
def test_a_mistake_in_a_kind_is_named(settings, said):
    with pytest.raises(RspkfError, match=said):
        estimator(settings)


def test_a_messages_cross_covariances_are_kept_and_turned_into_the_world():
    """Their frame is a quarter turn from the map, so x and y swap and the correlation flips."""
    filter_ = estimator(
        robot("planar", pose={"use": "x y"}),
        filter__calibrate=False,
        filter__tolerance=0,
        initial={"mean": {"x": 0, "y": 0, "yaw": 0}, "variance": {"x": 1e8, "y": 1e8}},
    )
    filter_.frames.add("map", "their", (0, 0, 0, 0, 0, 0.5**0.5, 0.5**0.5))
    message = {"header": stamp(1, "their"), "pose": pose()}
    for place, value in {0: 4.0, 1: 1.5, 6: 1.5, 7: 1.0}.items():
        message["pose"]["covariance"][place] = value
    (got,) = filter_.process("pose", message)
    assert_allclose(got.covariance[:2, :2], [[1.0, -1.5], [-1.5, 4.0]], rtol=1e-5)


def test_gyro_noise_is_what_the_attitude_gains_per_second():
    settings = robot("inertial", imu={"bias": ""}) | {"motion": {"gyro_noise": 3e-4}}
    estimates = feed(estimator(settings), [("imu", imu(1 + k / 100)) for k in range(201)])
    gained = estimates[-1].covariance[5, 5] - estimates[100].covariance[5, 5]
    assert gained == pytest.approx(3e-4, rel=0.01)


def test_the_published_attitude_covariance_is_about_the_fixed_axes():
    initial = {"mean": {"attitude": [0, 0, np.pi / 2]}}
    initial["variance"] = {"attitude_x": 1e-4, "attitude_y": 1e-2, "attitude_z": 1e-3}
    covariance = estimator(robot("kinematic", odom={}), initial=initial).outputs()[7:43]
    assert_allclose(covariance[[21, 28, 35]], [1e-4, 1e-2, 1e-3], rtol=1e-6)


def test_after_set_pose_a_relative_sensor_takes_a_new_anchor():
    filter_ = estimator(robot("planar", pose={"relative": True}))
    for k in range(40):
        if k == 20:
            set_pose(filter_, (5, -3, 0, 0, 0, 0, 1), diagonal(0.01, 6))
        (got,) = filter_.process("pose", {"header": stamp(1 + k / 5), "pose": pose((9, 9, 0))})
        assert got.status != "gated"
    assert_allclose(got.mean[:2], [5, -3], atol=1e-3)


def test_messages_with_nothing_to_fuse_are_skipped():
    echo = {"header": stamp(1), "range": np.inf, "min_range": 0, "max_range": 9}
    filter_ = estimator(robot("kinematic", range={"ground": 0, "variance": 1}, imu={"use": "yaw"}))
    estimates = feed(filter_, [("range", echo), ("imu", imu(1))])
    assert [estimate.status for estimate in estimates] == ["skipped", "skipped"]


@pytest.mark.parametrize("options", [{}, {"use": "mx my mz", "reference": [0, 2e-5, -4e-5]}])
def test_a_magnetometer_with_two_axes_gives_the_heading(options):
    filter_ = estimator(robot("planar", magnetic_field=options))
    message = {
        "header": stamp(1),
        "magnetic_field": xyz(2e-5 * np.sin(1), 2e-5 * np.cos(1), np.nan),
    }
    message["magnetic_field_covariance"] = diagonal(1e-14, 3)
    (got,) = filter_.process("magnetic_field", message)
    assert (got.status, got.state["yaw"]) == ("used", pytest.approx(1, abs=1e-3))


def test_frames_under_a_prefix_are_met_with_the_two_frame_keys(caplog):
    message = odometry(1) | {"child_frame_id": "robot1/base_link"}
    assert estimator(robot("planar", odom={})).process("odom", message)[0].status == "no_transform"
    assert "outputs.odometry.child_frame and outputs.odometry.frame" in caplog.text


def test_a_kind_takes_the_type_that_its_topic_has_unless_one_is_written():
    types = {"twist": "geometry_msgs/msg/TwistStamped"}
    free = estimator(robot("planar", twist={"default_variance": 1})).model
    assert free.with_types(types).topics == types
    assert free.with_types({"twist": "sensor_msgs/msg/Imu"}) is free
    written = free.changed({"sensors.twist.type": "geometry_msgs/msg/Twist"})
    assert written.with_types(types) is written


def test_offset_factor_and_units_calibrate_a_reading():
    options = {"units": "degrees", "offset": 0.1, "factor": {"vyaw": -2}, "bias": ""}
    (got,) = estimator(robot("planar", imu=options)).process("imu", imu(1, (0, 0, 18.0)))
    assert got.state["vyaw"] == pytest.approx(-2 * (np.pi / 10 - 0.1), abs=1e-5)


def test_a_velocity_along_the_worlds_axes_is_turned_by_the_heading():
    settings = robot("planar", twist={"axes": "world", "use": "vx vy"})
    twist = {
        "twist": {"linear": xyz(0.0, 2.0), "angular": xyz(0.0)},
        "covariance": diagonal(1e-4, 6),
    }
    messages = [("twist", {"header": stamp(1 + k / 10, "map"), "twist": twist}) for k in range(40)]
    got = feed(estimator(settings), messages)[-1].state
    assert (got["yaw"], got["vx"]) == pytest.approx((np.pi / 2, 2), abs=0.02)


@pytest.mark.parametrize(
    ("options", "pascals", "height"),
    [
        ({"medium": "water"}, [101_325 + 1025 * 9.80665 * 30] * 2, -30),
        ({"medium": "water", "surface_pressure": 0, "density": 1000}, [98_066.5] * 2, -10),
        ({"surface_pressure": 101_325}, [89_874.6] * 2, 1000),
        ({}, [89_874.6, 89_765.6], 10),
    ],
    ids=["sea", "gauge", "standard atmosphere", "from the start"],
)
def test_pressure_gives_depth_and_height(options, pascals, height):
    filter_ = estimator(robot("kinematic", pressure=options), filter__calibrate=False)
    for t, value in zip((1, 4), pascals, strict=True):
        message = {"header": stamp(t), "fluid_pressure": value, "variance": 1.0}
        (got,) = filter_.process("pressure", message)
    assert got.state["z"] == pytest.approx(height, abs=0.05)
