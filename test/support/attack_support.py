"""A rover, a drive of it, and readers of what `rspkf attack` writes."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from builders import EPOCH, POINT
from numpy.testing import assert_allclose, assert_array_equal
from rosbags.highlevel import AnyReader

from rspkf_ros import load_model, run_bag
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.cli.main import main
from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.parameters.parameter_file import format_parameters

TWIST, RANGE = "geometry_msgs/msg/TwistStamped", "sensor_msgs/msg/Range"
ANCHORS = {"north": [0.0, 30.0], "east": [30.0, 0.0]}
ROVER = {
    "states": "x y yaw",
    "angles": "yaw",
    "tables": {"anchor": ANCHORS},
    "initial": {"variance": 0.01},
    "inputs": {"wheels": {"topic": "wheels", "type": TWIST, "read": {"v": "twist.linear.x"}}},
    "process": {"derivative": {"x": "v*cos(yaw)", "y": "v*sin(yaw)", "yaw": 0}, "noise": 1e-4},
    "sensors": {
        "radio": {
            "topic": "radio",
            "type": RANGE,
            "read": {"id": "header.frame_id"},
            "channels": {
                "range": {
                    "field": "range",
                    "model": "hypot(anchor[id][0] - x, anchor[id][1] - y)",
                    "variance": 0.01,
                }
            },
        },
        "compass": {
            "topic": "compass",
            "type": POINT,
            "channels": {
                "yaw": {"field": "point.z", "model": "yaw", "variance": 0.01, "angle": True}
            },
        },
    },
    "filter": {"tolerance": 0.001},
}


def save(name, settings):
    Path(name).write_text(format_parameters(settings))


def rspkf(line):
    return main(line.split())


def read(bag):
    """Each topic's messages, with no code of this project."""
    found = defaultdict(list)
    with AnyReader([Path(bag)]) as reader:
        for connection, _, raw in reader.messages():
            found[connection.topic].append(reader.deserialize(raw, connection.msgtype))
    return found


def stamps(messages):
    return [m.header.stamp.sec * 10**9 + m.header.stamp.nanosec for m in messages]


def report(output):
    return json.loads(Path(output, "attack.json").read_text())


def assert_bag_gives_the_attacked_estimates(line, atol):
    """Returns the bag's messages and the arrays."""
    assert rspkf(f"attack {line} -o out") == rspkf(f"attack {line} -o out.npz") == 0
    arrays, messages = np.load("out.npz"), read("out/sample_000")
    truth = messages["/ground_truth"]
    assert stamps(truth) == arrays["stamps"][-len(truth) :].tolist()
    assert_array_equal([m.position for m in truth], arrays["states"][0, -len(truth) :])
    estimates = list(run_bag(load_model("out/model.yaml").with_fixed_terms(), "out/sample_000"))
    assert "used" in {e.status for e in estimates} <= {"used", "skipped"}
    row = arrays["stamps"].tolist().index(estimates[-1].stamp)
    assert row > 0.9 * len(arrays["stamps"]) - 2
    assert_allclose(estimates[-1].mean, arrays["estimates"][0, row], atol=atol)
    return messages, arrays


def write_bag(path, messages):
    """From (topic, type, seconds, message), and maybe how much later it arrives."""
    timed = [(EPOCH * 10**9 + round(m[2] * 1e9), round(sum(m[4:]) * 1e9), m) for m in messages]
    with BagWriter(path) as bag:
        for topic, kind in dict(message[:2] for message in messages).items():
            bag.add_topic(topic, kind)
        for at, late, (topic, kind, _, fields, *_) in sorted(timed, key=lambda m: m[0] + m[1]):
            fields = {**fields, "header": header(at, fields.get("header", ""))}
            bag.write(topic, at + late, encode(standard_schema(), kind, fields))


def write_drive(path, seconds=20, wheel_rate=10, late=0.0):
    """The rover at 1 m/s along x, with exact ranges and headings at 5 Hz."""
    speed = {"twist": {"linear": {"x": 1.0}}}
    messages = [("/wheels", TWIST, k / wheel_rate, speed) for k in range(seconds * wheel_rate)]
    for k in range(5 * seconds):
        t, name = k / 5 + 0.003, list(ANCHORS)[k % 2]
        seen = {"header": name, "range": float(np.hypot(ANCHORS[name][0] - t, ANCHORS[name][1]))}
        messages += [("/radio", RANGE, t, seen, late), ("/compass", POINT, t + 0.1, {})]
    write_bag(path, messages)
