"""Arrays side by side, entries by name, and topics that hold other nodes' messages too."""

import numpy as np
import pytest
from builders import (
    ARRAY,
    EPOCH,
    array,
    array_sensor,
    estimator,
    feed,
    imu,
    odometry,
    point,
    quaternion,
    stamp,
    walk,
    xyz,
)
from drive_cases import Case
from platform_cases import SCHEMA, add

from rspkf_ros import RspkfError, load_model
from rspkf_ros.fusion.inputs.frames import links_in
from rspkf_ros.fusion.outputs.output_encoder import OutputEncoder
from rspkf_ros.messages.encoder import encode

TAGS = {"3": [5.0, 2.0, 0.0, 0.0, 0.0, np.pi], "7": [5.0, -1.0, 0.0, 0.0, 0.0, np.pi]}


def both_ways(settings, topic, messages):
    """The estimates from dicts, which bytes must give too."""
    by_object, by_bytes = estimator(settings), estimator(settings)
    by_bytes.bind(SCHEMA)
    kind, found = by_bytes.model.topics[topic], []
    for message in messages:
        plain = by_object.process(topic, message, EPOCH * 10**9)
        raw = by_bytes.process_raw(topic, encode(SCHEMA, kind, message), EPOCH * 10**9)
        assert [(e.stamp, e.status, *e.mean) for e in plain] == [
            (e.stamp, e.status, *e.mean) for e in raw
        ]
        found.append(plain)
    return found


def by_name(**more):
    channel = {"field": "position[name=a.b]", "model": "x", "variance": 1.0}
    return walk(sensors={"z": {"topic": "z", "type": ARRAY, "channels": {"x": channel}, **more}})


def test_an_entry_is_found_by_name_in_messages_of_one_size():
    orders = (["a.b", "a.c"], ["a.c", "a.b"], ["a.c", "a.d"])
    messages = [{"header": stamp(EPOCH), "name": names, "position": [2.0, 8.0]} for names in orders]
    (first,), (second,), none = both_ways(by_name(), "z", messages)
    assert (first.mean[0], second.mean[0], none) == (pytest.approx(1), pytest.approx(10 / 3), [])


def test_arrays_side_by_side_start_and_keep_from_the_first_known_element():
    sensor = {
        "topic": "z",
        "type": ARRAY,
        "each": "position",
        "read": {"id": "/name[index]", "seen": ".", "weight": "/effort[index]"},
        "channels": {"x": {"value": "seen", "model": "x + marks[id]", "variance": "weight"}},
        "start": {"x": {"mean": {"x": "seen - marks[id]"}, "variance": {"x": "weight"}}},
        "keep": {"last_mark": "marks[id]"},
    }
    settings = walk(sensors={"z": sensor}, tables={"marks": {"a": 10.0, "b": 20.0}})
    message = {"header": stamp(EPOCH), "name": ["?", "b", "a"], "position": [0.0, 23.0, 16.0]}
    message["effort"] = [1.0, 2.0, 2.0]
    (started,), (fused,) = both_ways(settings, "z", [message] * 2)
    assert (started.mean[0], started.covariance[0, 0]) == (3, 2)
    assert (fused.mean[0], fused.covariance[0, 0]) == pytest.approx((4, 2 / 3))
    assert fused.belief[load_model(settings).space.held["last_mark"]] == 20


def sightings(kind, seconds):
    """From (1, 0.5), facing east. The first is of no known marker."""
    seen = {99: (1.0, 1.0), 3: (4.0, 1.5), 7: (4.0, -1.5)}
    poses = [{"position": xyz(*at), "orientation": quaternion(0, 0, np.pi)} for at in seen.values()]
    head = stamp(seconds, "base_link")
    if "ArucoMarkers" in kind:
        return {"header": head, "marker_ids": list(seen), "poses": poses}
    if "TFMessage" not in kind:
        markers = [{"marker_id": key, "pose": pose} for key, pose in zip(seen, poses, strict=True)]
        return {"header": head, "markers": markers}
    links = [
        {
            "header": head if key != 99 else stamp(seconds + 50, "odom"),
            "child_frame_id": str(key),
            "transform": {"translation": pose["position"], "rotation": pose["orientation"]},
        }
        for key, pose in zip(seen, poses, strict=True)
    ]
    return {"transforms": links}


@pytest.mark.parametrize(
    "options",
    [
        {"type": "tf2_msgs/msg/TFMessage"},
        {"type": "aruco_opencv_msgs/msg/ArucoDetection"},
        {"type": "ros2_aruco_interfaces/msg/ArucoMarkers"},
        {
            "type": "my_msgs/msg/Tags",
            "ids": "markers[index].marker_id",
            "poses": "markers[index].pose",
        },
    ],
    ids=lambda options: options["type"].partition("/")[0],
)
def test_each_form_of_markers_places_the_robot_at_its_stamp(options):
    camera = {"kind": "marker", "topic": "seen", "markers": "tags", **options}
    settings = {"preset": "planar", "tables": {"tags": TAGS}, "sensors": {"camera": camera}}
    messages = [sightings(options["type"], EPOCH + k / 8) for k in range(3)]
    *_, (last,) = both_ways(settings, "seen", messages)
    assert last.time - EPOCH == pytest.approx(0.25, abs=1e-6)
    assert last.mean[:3] == pytest.approx([1, 0.5, 0], abs=0.02)


def test_other_transforms_and_other_robots_sightings_get_no_answer():
    camera = {"kind": "marker", "topic": "/tf", "markers": "tags"}
    settings = {"preset": "planar", "tables": {"tags": TAGS}, "sensors": {"camera": camera}}
    odom, *theirs = sightings("TFMessage", EPOCH)["transforms"]
    theirs = [link | {"header": stamp(EPOCH, "b/base_link")} for link in theirs]
    messages = [{"transforms": links} for links in ([odom], theirs, [])]
    assert both_ways(settings | {"frame_prefix": "a/"}, "/tf", messages) == [[], [], []]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"channels.x.field": "position[index]"}, "needs 'each'"),
        ({"channels.x.field": "position[effort=a]"}, "holds no names"),
        ({"only.table": "t"}, "needs 'each' beside it"),
    ],
)
def test_mistakes_in_paths_are_explained(change, complaint):
    with pytest.raises(RspkfError, match=complaint):
        changes = {f"sensors.z.{key}": value for key, value in change.items()}
        load_model(by_name()).changed(changes).check_fields(SCHEMA)


GYRO = {"kind": "imu", "topic": "z", "use": "yaw vyaw"}


@pytest.mark.parametrize(
    ("settings", "message", "cause"),
    [
        (
            walk(sensors={"z": array_sensor(["x"] * 3)}),
            array(1, [1, 2]),
            "it has no position[2], since",
        ),
        (walk(), point(1, np.nan), "its point.x is NaN."),
        (walk(), point(1, 1e300), "its point.x is 1e+300."),
        (
            {"preset": "planar", "sensors": {"z": GYRO}},
            imu(1, variance=-2.0, angles=(0, 0, 0)),
            "its variance of vyaw is -2.",
        ),
        (
            {"preset": "planar", "sensors": {"z": GYRO}},
            imu(1, angles=(0, 0, 0)) | {"orientation": xyz(0, 0, 0, 0)},
            "its orientation is no rotation",
        ),
    ],
)
def test_an_invalid_message_is_given_its_one_cause(settings, message, cause, caplog):
    (got,) = estimator(settings).process("z", message)
    assert got.status == "invalid" and f"invalid: {cause}" in caplog.text


def test_plain_keys_go_with_a_kind():
    wheels = {"kind": "odometry", "topic": "odom", "optional": True, "when": "speed < 5"}
    wheels["read"] = {"speed": "twist.twist.linear.x"}
    filter_ = estimator({"preset": "planar", "sensors": {"wheels": wheels}})
    got = feed(filter_, [("odom", odometry(1, 1.0)), ("odom", odometry(1.1, 9.0))])
    assert [e.status for e in got] == ["used", "skipped"]
    assert not filter_.model.sources[0].is_needed


def test_a_sensor_of_ones_own_that_sees_the_position_starts_it_unknown_in_the_map():
    sensor = array_sensor(["x", "north"], 0.01, define={"north": "position[1]"})
    filter_ = estimator({"preset": "planar", "sensors": {"z": sensor}})
    (got,) = filter_.process("z", array(EPOCH, [4e5, -5e6]))
    assert got.mean[:2] == pytest.approx([4e5, -5e6], abs=0.01)
    assert filter_.odometry().frame == "map"


def test_ranges_of_ones_own_find_a_robot_that_starts_anywhere_nearby():
    anchors = {"a": [-30.0, 1.0], "b": [40.0, -20.0], "c": [10.0, 50.0], "d": [60.0, 60.0]}
    case = Case("wheels imu", start=(-40, 60, 0), heading=1.0, seconds=20)
    channel = {"field": "range", "model": "hypot(x - at[id][0], y - at[id][1])", "variance": 0.01}
    own = {"type": "sensor_msgs/msg/Range", "read": {"id": "header.frame_id"}}
    add(case, "uwb", case.drive.ranges("uwb", 10, 0.1, anchors), **own, channels={"r": channel})
    assert case.run(tables={"at": anchors}).worst(15)[0] < 0.3


@pytest.mark.parametrize("prefix", ["one/", "one"])
@pytest.mark.parametrize(("kind", "world"), [("odometry", "one/odom"), ("pose", "map")])
def test_a_prefix_goes_before_every_frame_but_the_maps(prefix, kind, world):
    sensor = {"kind": kind, "topic": "odom", "type": "nav_msgs/msg/Odometry"}
    filter_ = estimator({"preset": "planar", "frame_prefix": prefix, "sensors": {"s": sensor}})
    (got,) = filter_.process("odom", odometry(EPOCH, frame=world))
    raw = OutputEncoder(filter_, SCHEMA).tf(got.stamp, filter_.outputs())
    assert got.status == "used" and links_in(SCHEMA)(raw) == [(world, "one/base_link")]


def link(parent, child, seconds=0, roll=0.0):
    pose = {"translation": xyz(0.0), "rotation": quaternion(roll, 0, 0)}
    return {
        "transforms": [
            {"header": stamp(seconds, parent), "child_frame_id": child, "transform": pose}
        ]
    }


def test_python_takes_transforms_and_gives_odometry_predictions_and_findings():
    sensors = {
        "gyro": GYRO | {"use": "vyaw", "bias": ""},
        "wheels": {"kind": "odometry", "topic": "odom", "use": "vx"},
    }
    filter_ = estimator({"preset": "planar", "sensors": sensors})
    assert filter_.process("/tf_static", link("base_link", "imu", roll=np.pi)) == []
    feed(filter_, [("z", imu(EPOCH, (0, 0, -0.5), frame="imu")), ("odom", odometry(EPOCH, 2.0))])
    later, before = (EPOCH + 1) * 10**9, filter_.estimate.belief.copy()
    arc = [4 * np.sin(0.5), 4 * (1 - np.cos(0.5))]
    assert filter_.predict(later).mean[:3] == pytest.approx([*arc, 0.5], abs=0.01)
    assert filter_.odometry(later).position[:2] == pytest.approx(arc, abs=0.01)
    assert filter_.odometry().twist[[0, 5]] == pytest.approx([2, 0.5], abs=0.01)
    assert (filter_.runtime.belief == before).all() and filter_.findings() == []
    with pytest.raises(RspkfError, match="no tf2_msgs/msg/TFMessage"):
        filter_.process("/tf_static", {"transforms": [{}]})


def test_no_transform_is_made_from_a_stale_one(caplog):
    outputs = {"odometry": {"frame": "map", "values": {"x": "x"}}, "tf": {"odom_frame": "odom"}}
    filter_ = estimator(walk(outputs=outputs))
    encoder, sent = OutputEncoder(filter_, SCHEMA), []
    for step in range(60):
        if not 20 < step < 50:
            filter_.process("/tf", link("odom", "base_link", EPOCH + step / 10))
        (got,) = filter_.process("z", point(EPOCH + step / 10))
        sent.append(encoder.tf(got.stamp, filter_.outputs()) is not None)
    assert all(sent[:23]) and not any(sent[25:50]) and all(sent[50:])
    assert "'odom' to 'base_link' on /tf has stopped" in caplog.text
