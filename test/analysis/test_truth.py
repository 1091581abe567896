"""Ground truth as people have it, and errors against it."""

import re
import tracemalloc

import numpy as np
import pytest
from builders import EPOCH, fix, odometry, point, pose, stamp
from numpy.testing import assert_allclose, assert_array_equal
from saved_forms import saved_as
from scipy.spatial.transform import Rotation

from rspkf_ros import load_model
from rspkf_ros.analysis.scores import Track, score
from rspkf_ros.analysis.truth import Truth, load_truth, read_file, read_topic
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.reader import Bag
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.cli.main import main
from rspkf_ros.errors import RspkfError
from rspkf_ros.messages.encoder import encode
from rspkf_ros.parameters.parameter_file import format_parameters

CLEAN = "1700000000.000000001 1.5 -2 0 0 0 0.6 0.8\n1700000000.25 2.5 -3 0.5 0 0 0.8 0.6\n"
NAMES = "t x y z qx qy qz qw\n"
MODEL = {
    "states": "x y z yaw",
    "angles": "yaw",
    "initial": {"variance": 1.0},
    "process": {"derivative": dict.fromkeys(["x", "y", "z", "yaw"], 0), "noise": 1.0},
    "inputs": {"u": {"topic": "u", "type": "geometry_msgs/msg/Point", "read": {"u": "x"}}},
}


def reordered(order, mark=""):
    lines = [line.split() + ["more"] for line in (NAMES + CLEAN).splitlines()]
    return mark + "\n".join(",".join(cells[i] for i in order) for cells in lines)


def rows_of(layout, separator=","):
    first = {"nanosec": 1, "x": 1.5, "y": -2, "z": 0, "qz": 0.6, "qw": 0.8}
    second = {"nanosec": 250_000_000, "x": 2.5, "y": -3, "z": 0.5, "qz": 0.8, "qw": 0.6}
    lines = [layout.format(ns=EPOCH * 10**9 + row["nanosec"], **row) for row in (first, second)]
    return "\n".join(lines).replace(",", separator)


W_FIRST = "1700000000.{nanosec:09},{x},{y},{z},{qw},0,0,{qz}"
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ", "),
    "semicolons": "sep=;\n" + CLEAN.replace(" ", ";").replace(".", ","),
    "decimal commas": CLEAN.replace(".", ","),
    "exponents": CLEAN.replace("1.5", "15E-1").replace(".25", "25e-2"),
    "comments": "# ground truth trajectory\n# timestamp tx ty tz qx qy qz qw\n\n" + CLEAN + "# end",
    "title": "Run 3, hall B\n\n" + NAMES + CLEAN,
    "backwards": "\n".join(CLEAN.splitlines()[::-1]),
    "a lost sample": CLEAN + "1700000001 nan nan nan nan nan nan nan\n",
    "more columns": reordered([8, 3, 2, 1, 0, 4, 5, 6, 7]),
    "w first, says a comment": reordered([0, 1, 2, 3, 7, 4, 5, 6], "# "),
    "w first, with units": "t [s],x [m],y [m],z [m],qw,qx,qy,qz\n" + rows_of(W_FIRST),
    "w first, in prose": "# Columns: t x y z qw qx qy qz\n" + rows_of(W_FIRST, " "),
    "w first, after a word": "Columns: t x y z qw qx qy qz\n" + rows_of(W_FIRST, " "),
    "w first, from savetxt": "# t x y z qw qx qy qz\n" + rows_of(W_FIRST),
    "units between blanks": "t [s] x [m] y [m] z [m] qw qx qy qz\n" + rows_of(W_FIRST, " "),
    "unknown names": "Zeit,a,b,c,d,e,f,g\n" + CLEAN.replace(" ", ","),
    "comments beside": CLEAN.replace("\n", " # lap 2\n") + "#1700000002 0 0 0 0 0 0 1",
    "tabs and spaces": CLEAN.replace(" ", "\t", 9),
    "EuRoC": "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], "
    "q_RS_y [], q_RS_z [], v_RS_R_x [m s^-1], b_w_RS_S_x [rad s^-1]\n"
    + rows_of("{ns},{x},{y},{z},{qw},0,0,{qz},9,9"),
    "rostopic echo -p": "%time,field.header.seq,field.header.stamp,field.header.frame_id,"
    + "".join(f"field.pose.pose.position.{axis}," for axis in "xyz")
    + "".join(f"field.pose.pose.orientation.{axis}," for axis in "xyzw")
    + "field.twist.twist.linear.x\n"
    + rows_of("5{qz},1,{ns},map,{x},{y},{z},0,0,{qz},{qw},9"),
    "sec and nanosec": "header.stamp.nanosec,header.stamp.sec,x,y,z,qx,qy,qz,qw\n"
    + rows_of("{nanosec},1700000000,{x},{y},{z},0,0,{qz},{qw}"),
}


@pytest.fixture
def tum(tmp_path):
    def read(content):
        path = tmp_path / "truth.tum"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(path)

    return read


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(tum, form):
    truth = tum(SAVED[form])
    assert truth.stamps.tolist() == [EPOCH * 10**9 + 1, EPOCH * 10**9 + 250_000_000]
    assert_array_equal(truth.positions, [[1.5, -2, 0], [2.5, -3, 0.5]])
    assert_array_equal(truth.orientations, [[0, 0, 0.6, 0.8], [0, 0, 0.8, 0.6]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no poses"),
        (NAMES, "holds no poses"),
        (CLEAN + "1700000001 1 2", ":3: found 3 values"),
        ("1 2 3 4 5 6 7 8 9 10 11 12", ":1: found 12 values"),
        (CLEAN.replace("1.5", "n/a"), ":1: 'n/a' in column 2 is not a number"),
        ("1,,2,3\n2,1,2,3", ":1: an empty cell"),
        ("17000000000 1 2 3", ":1: .* out of range for a time. Give seconds"),
        (CLEAN.replace("0.8 0.6", "8 6"), ":2: .* not a unit quaternion"),
        ("t x y X\n1 2 3 4", ":1: 'X' in column 4 names the same as column 2"),
        (b"1 2 3 4\n# caf\xe9", ":2: .* UTF-8"),
        ("1 0 0 0\n1 1 0 0\n1 2 0 0", "share a stamp"),
        ("#DIV/0!,1,2,3\n2,1,2,3", ":1: '#DIV/0!' in column 1 is not a number"),
        ("t,x,y\n#DIV/0!,#DIV/0!,#DIV/0!\n2,1,2", ":2: '#DIV/0!' in column 1 is not a number"),
        ("t x y z\n1 #DIV/0! #DIV/0! #DIV/0!\n2 1 2 3", ":2: '#DIV/0!' in column 2"),
        ("t x y speed\n1 1 2 3\n2 2 3", ":3: found 3 values"),
        ("1,2,3", ":1: found 3 values. Add a header such as 't,x,y'"),
        ("t,x (furlong),y\n1,2,3", "'furlong' is no known unit of length"),
        ("t (ticks),x,y\n1,2,3", "'ticks' is no known unit of time"),
        ("x,y,yaw\n1,2,3", "no column of times"),
        ("t,x,speed\n1,2,3", "'x' in column 2 is no whole position"),
        ("t,north,east,down\n1,2,3,4", "'down' in column 4 points down"),
        ("t,lat,lon\n1,470000000,80000000", "'lat' in column 2 goes beyond 90"),
    ],
)
def test_a_bad_file_is_refused_by_line_and_cause(tum, content, message):
    with pytest.raises(RspkfError, match=message):
        tum(content)


@pytest.mark.parametrize("seed", range(40))
def test_a_table_reads_the_same_however_it_was_saved(tum, seed):
    rows = [["1700000000.25", "1500", "-2", "90"], ["1700000001", "1234.5", "0.125", "-45.5"]]
    truth = tum(saved_as(seed, ["time", "x", "y", "yaw"], ["s", "mm", "m", "deg"], rows))
    assert truth.stamps.tolist() == [EPOCH * 10**9 + 250_000_000, (EPOCH + 1) * 10**9]
    assert_allclose(truth.positions, [[1.5, -2, 0], [1.2345, 0.125, 0]])
    assert_allclose(truth.orientations, headings(*np.radians([90, -45.5])))


@pytest.mark.parametrize(
    "text",
    [
        "t,x,y\n1700000000.5,3,4",
        "t,y (m),x (m),z (m)\n1700000000.5,4,3,0",
        "t,x (mm),y (mm),z (mm)\n1700000000.5,3000,4000,0",
        "t,northing,easting\n1700000000.5,4,3",
        "t,x,y,speed\n1700000000.5,3,4,9",
        "t,x,y,frame,mode,state,notes\n1700000000.5,3,4,map,rtk,ok,door",
        "t,lat,lon,x,y\n1700000000.5,1,1,3,4",
        "t (ms),x,y\n1700000000500,3,4",
        "time_us,x,y\n1700000000500000,3,4",
        "timestamp,x,y\n1700000000500,3,4",
        "1700000000500000000 3 4 0",
        "secs,usecs,x,y\n1700000000,500000,3,4",
        "%time,field.header.stamp,field.point.x,field.point.y\n1700000000500000000,0,3,4",
        "t,longitude,latitude\n1700000000.5,{longitude},{latitude}",
        "t,Lat (°),Lon (°),Alt (m)\n1700000000.5,{latitude},{longitude},{altitude}",
        "%time,field.status.status,field.latitude,field.longitude,field.altitude\n"
        "1700000000000000000,-1,0,0,0\n1700000000500000000,0,{latitude},{longitude},{altitude}",
    ],
)
def test_a_place_and_its_time_go_by_name_and_unit(tum, text):
    truth = tum(text.format(**fix(0, 3, 4))).in_metres((47.0, 8.0, 400.0))
    assert truth.stamps.tolist() == [EPOCH * 10**9 + 500_000_000]
    assert_allclose(truth.positions, [[3, 4, 0]], atol=1e-4)
    assert truth.orientations is None


def test_angles_turn_about_the_fixed_axes(tum):
    truth = tum("t,x,y,z,yaw_deg,pitch,roll (rad)\n1,0,0,0,90,0.2,0.1")
    x, y, z = (Rotation.from_rotvec(turn) for turn in np.diag([0.1, 0.2, np.pi / 2]))
    assert_allclose(truth.orientations, [(z * y * x).as_quat()])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("t,x,y,yaw\n1,2,3,90", "'yaw' in column 4 is too large for radians"),
        ("t,x,y,heading\n1,2,3,1", "'heading' in column 4 is not read as an orientation"),
        ("t,x,y,z,q0,q1,q2,q3\n1,2,3,4,0.6,0,0,0.8", "'q0' in column 5 is not read"),
        ("t,easting,northing\n1,423974,5205649", "UTM. .* pass --align"),
        ("Zeit,Breite,Länge,Höhe\n1,2,3,4", "read as 't x y z'"),
    ],
)
def test_a_doubt_is_told(tum, caplog, text, warning):
    assert tum(text).orientations is None
    assert re.search(warning, caplog.text)


@pytest.mark.parametrize("states", ["x y z yaw", "x speed"])
def test_the_csv_of_a_run_is_truth(tmp_path, monkeypatch, states):
    monkeypatch.chdir(tmp_path)
    names, kind = states.split(), "geometry_msgs/msg/PointStamped"
    model = {
        "states": states,
        "initial": {"variance": 1.0},
        "process": {"derivative": {name: 0.25 * k for k, name in enumerate(names, 1)}, "noise": 1},
        "inputs": {"u": {"topic": "ground_truth", "type": kind, "read": {"u": "point.x"}}},
    }
    (tmp_path / "model.yaml").write_text(format_parameters(model))
    bag_of(tmp_path, kind, [point(1 + k // 3, 0) for k in range(9)]).close()
    assert main(["run", "model.yaml", "bag", "-o", "run.csv"]) == 0
    truth = read_file(tmp_path / "run.csv")
    assert truth.stamps.tolist() == [10**9, 2 * 10**9, 3 * 10**9]
    if "y" in names:
        assert_allclose(truth.positions[-1], [0.5, 1, 1.5])
        assert_allclose(truth.orientations[-1:], headings(2))
    else:
        assert {name: v[-1] for name, v in truth.states.items()} == pytest.approx(
            {"x": 0.5, "speed": 1}
        )


def test_a_run_s_attitude_is_its_orientation_and_theta_is_not(tum):
    names = "t,x,y,z,attitude_x,attitude_y,attitude_z,cov_x_x,source,status,nis,theta\n"
    assert_allclose(tum(names + "1,0,0,0,0,0,1,1,imu,used,nan,0.5").orientations, headings(1))


def test_identity_quaternions_are_no_orientations(tum):
    assert tum("1 2 3 4 0 0 0 1\n2 2 3 4 0 0 0 1").orientations is None


def bag_of(path, kind, messages):
    with BagWriter(path / "bag") as writer:
        writer.add_topic("/ground_truth", kind)
        for k, message in enumerate(messages):
            is_raw = isinstance(message, bytes)
            raw = message if is_raw else encode(standard_schema(), kind, message)
            writer.write("/ground_truth", (50 + k) * 10**9, raw)
    return Bag(path / "bag")


POSE = {"position": (3, 4, 0), "angles": (0, 0, 1)}


@pytest.mark.parametrize(
    ("kind", "message", "seconds", "turned"),
    [
        ("geometry_msgs/msg/PointStamped", point(7, 3, 4), 7, False),
        ("geometry_msgs/msg/PointStamped", point(0, 3, 4), 50, False),
        ("geometry_msgs/msg/Pose", pose(**POSE)["pose"], 50, True),
        ("geometry_msgs/msg/PoseStamped", {"header": stamp(7), **pose(**POSE)}, 7, True),
        ("nav_msgs/msg/Odometry", odometry(7, **POSE), 7, True),
        ("sensor_msgs/msg/NavSatFix", fix(7, 3, 4), 7, False),
    ],
)
def test_each_type_of_topic(tmp_path, kind, message, seconds, turned):
    with bag_of(tmp_path, kind, [message]) as bag:
        truth = read_topic(bag).in_metres((47.0, 8.0, 400.0))
    assert truth.stamps.tolist() == [seconds * 10**9]
    assert_allclose(truth.positions, [[3, 4, 0]], atol=1e-4)
    if turned:
        assert_allclose(truth.orientations, [[0, 0, np.sin(0.5), np.cos(0.5)]])
    else:
        assert truth.orientations is None


def test_a_cut_message_is_left_out(tmp_path, caplog):
    kind = "nav_msgs/msg/Odometry"
    raws = [encode(standard_schema(), kind, odometry(k, **POSE)) for k in (1, 2, 3, 4)]
    with bag_of(tmp_path, kind, [raws[0][:3], raws[1], raws[2][:300], raws[3]]) as bag:
        assert read_topic(bag).stamps.tolist() == [2 * 10**9, 4 * 10**9]
    assert "Leaving out 2 cut or damaged messages of /ground_truth" in caplog.text


def test_states_are_matched_by_name(tmp_path):
    samples = [{"a": 1}, {"b": 3, "a": 2}, {"a": 4, "b": 5}]
    messages = [{"name": list(one), "position": list(one.values())} for one in samples]
    with bag_of(tmp_path, "sensor_msgs/msg/JointState", messages) as bag:
        states = read_topic(bag).states
    assert {name: values.tolist() for name, values in states.items()} == {"a": [2, 4], "b": [3, 5]}


def test_a_topic_costs_less_memory_than_its_messages(tmp_path):
    kind, count = "nav_msgs/msg/Odometry", 10_000
    raw = encode(standard_schema(), kind, odometry(0, **POSE))
    with bag_of(tmp_path, kind, [raw] * count) as bag:
        bag.decode("/ground_truth", raw)
        tracemalloc.start()
        truth = read_topic(bag)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert len(truth.stamps) == count
    assert peak < count * len(raw)


def test_truth_that_is_absent_or_of_the_wrong_type(tmp_path):
    with bag_of(tmp_path, "sensor_msgs/msg/Imu", [{}]) as bag:
        for given, message in (
            ("ground_truth", "Imu, which cannot be truth"),
            ("mocap", "/ground_truth"),
            ("absent.tum", "Cannot read absent.tum"),
        ):
            with pytest.raises(RspkfError, match=message):
                load_truth(bag, given)


def errors_of(seconds, means, truth, covariance=None, **options):
    covariances = np.tile(np.eye(4) if covariance is None else covariance, (len(means), 1, 1))
    track = Track(nanoseconds(seconds), np.array(means, float), covariances)
    return score(load_model(MODEL).space, track, truth, **options)


def nanoseconds(seconds):
    return np.round(np.array(seconds) * 1e9).astype(np.int64)


def headings(*yaws):
    return Rotation.from_rotvec(np.outer(yaws, [0, 0, 1])).as_quat()


@pytest.mark.parametrize("align", [False, True])
def test_position_error_is_that_of_evo(align):
    metrics, trajectory = (pytest.importorskip(f"evo.core.{n}") for n in ("metrics", "trajectory"))
    random, seconds = np.random.default_rng(0), np.arange(200) / 10
    true = np.cumsum(random.standard_normal((200, 3)), axis=0)
    found = Rotation.from_rotvec([0.1, -0.2, 0.7]).apply(true) + 2 + random.random((200, 3))
    upright = np.tile([1.0, 0, 0, 0], (200, 1))
    theirs = [trajectory.PoseTrajectory3D(xyz.copy(), upright, seconds) for xyz in (true, found)]
    if align:
        theirs[1].align(theirs[0])
    (ape := metrics.APE()).process_data(theirs)
    truth = Truth("truth", nanoseconds(seconds), true)
    ours = errors_of(seconds, np.c_[found, 0 * seconds], truth, align=align)["position"].summary()
    statistics = ape.get_all_statistics()
    assert (ours["rmse"], ours["max"]) == pytest.approx((statistics["rmse"], statistics["max"]))


def test_nees_uses_the_whole_covariance():
    covariance, error = np.eye(4), np.array([1.0, -1.0, 2.0])
    covariance[:2, :2] = [[4, 1.8], [1.8, 1]]
    truth = Truth("truth", nanoseconds([1]), np.zeros((1, 3)))
    found = errors_of([1], [[*error, 0]], truth, covariance)["position"]
    assert found.nees == pytest.approx(error @ np.linalg.solve(covariance[:3, :3], error) / 3)


def test_truth_is_interpolated_on_the_circle_and_not_across_a_gap():
    seconds = np.array([0.0, 1, 2, 3, 20])
    truth = Truth(
        "truth", nanoseconds(seconds), np.outer(seconds, [2, 0, 0]), headings(3, -3, 0, 0, 0)
    )
    found = errors_of([0.5, 19], [[1.25, 0, 0, np.pi - 0.1], [0, 0, 0, 0]], truth)
    assert_allclose(found["position"].errors, [[0.25, 0, 0]])
    assert_allclose(found["orientation"].errors, [[-0.1]])


def test_an_axis_that_the_truth_lacks_is_not_scored(tum):
    found = errors_of([1], [[3, 5, 9, 0.75]], tum("t,x,y,yaw\n1,3,4,0.5"))
    assert found["position"].summary()["rmse_by_name"] == {"x": 0, "y": 1}
    assert_allclose(found["orientation"].errors, [[0.25]])


def test_truth_of_an_antenna_is_compared_at_the_antenna():
    truth = Truth("truth", nanoseconds([1]), np.array([[0.0, 2, 0]]))
    found = errors_of([1], [[0, 0, 0, np.pi / 2]], truth, lever=(2, 0, 0, 0, 0, 0, 1))["position"]
    assert_allclose(found.errors, 0, atol=1e-12)
    assert_allclose(found.covariances[0], np.diag([5, 1, 1]), atol=1e-12)


def test_truth_by_another_clock_is_refused():
    with pytest.raises(RspkfError, match="no time in common"):
        errors_of([1], [[0, 0, 0, 0]], Truth("truth", nanoseconds([5, 6]), np.zeros((2, 3))))


@pytest.mark.parametrize("understated", [1, 100])
def test_an_aligned_walk_from_an_exact_start_keeps_its_nees(understated):
    random, seconds, found = np.random.default_rng(0), np.arange(1000.0), []
    path = np.c_[seconds, 100 * np.sin(seconds / 100), 0 * seconds]
    truth = Truth("truth", nanoseconds(seconds), Rotation.from_rotvec([0, 0, 2]).apply(path) + 50)
    variances = np.outer(1e-9 + 1e-2 * seconds / understated, [1, 1, 0, 0])
    for _ in range(60):
        drift = np.cumsum(random.normal(0, 0.1, (1000, 4)) * [1, 1, 0, 0], axis=0)
        means = np.c_[path, 0 * seconds] + drift - drift[0]
        track = Track(truth.stamps, means, variances[:, None] * np.eye(4))
        found.append(score(load_model(MODEL).space, track, truth, True)["position"].nees)
    assert 1 / 3 < np.mean(found) / understated < 1  # The fit takes up some of the drift.


def test_with_no_position_the_heading_is_aligned_and_the_tilt_is_not():
    true = Rotation.random(50, random_state=0)
    found = Rotation.from_euler("xyz", [0.02, 0, 3.1]) * true
    spreads = np.tile(np.diag([0, 0, 0, 1e-4, 1e-4, 1e-4]), (50, 1, 1))
    stamps, places = nanoseconds(range(50)), np.zeros((50, 3))
    track = Track(stamps, places, None, np.c_[places, found.as_quat()], spreads)
    truth = Truth("truth", stamps, places, true.as_quat())
    errors = score(load_model(MODEL).space, track, truth, True)["orientation"]
    assert errors.rmse == pytest.approx(0.02)
    assert errors.nees == pytest.approx(4 / 3, rel=0.1)
