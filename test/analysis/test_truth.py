"""Ground truth as people have it, and errors against it."""

import numpy as np
import pytest
from builders import EPOCH, fix, odometry, point, pose, stamp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from rspkf_ros import load_model
from rspkf_ros.analysis.scores import Track, score
from rspkf_ros.analysis.truth import Truth, load_truth, read_file, read_topic
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.reader import Bag
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.errors import RspkfError
from rspkf_ros.messages.encoder import encode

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
    ],
)
def test_a_bad_file_is_refused_by_line_and_cause(tum, content, message):
    with pytest.raises(RspkfError, match=message):
        tum(content)


def test_identity_quaternions_are_no_orientations(tum):
    assert tum("1 2 3 4 0 0 0 1\n2 2 3 4 0 0 0 1").orientations is None


def bag_of(path, kind, messages):
    with BagWriter(path / "bag") as writer:
        writer.add_topic("/ground_truth", kind)
        for k, message in enumerate(messages):
            writer.write(
                "/ground_truth", (50 + k) * 10**9, encode(standard_schema(), kind, message)
            )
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


def test_truth_of_an_antenna_is_compared_at_the_antenna():
    truth = Truth("truth", nanoseconds([1]), np.array([[0.0, 2, 0]]))
    found = errors_of([1], [[0, 0, 0, np.pi / 2]], truth, lever=(2, 0, 0))["position"]
    assert_allclose(found.errors, 0, atol=1e-12)
    assert_allclose(found.covariances[0], np.diag([5, 1, 1]), atol=1e-12)


def test_truth_by_another_clock_is_refused():
    with pytest.raises(RspkfError, match="no time in common"):
        errors_of([1], [[0, 0, 0, 0]], Truth("truth", nanoseconds([5, 6]), np.zeros((2, 3))))
