"""The decoder and the encoder against rosbags' and rclpy's, on random and damaged messages."""

import math
import random

import pytest

from rspkf_ros.bags.definitions import standard_schema, standard_typestore
from rspkf_ros.messages.decoder import CODES, DecodeError, Decoder
from rspkf_ros.messages.encoder import encode
from rspkf_ros.messages.schema import SEQUENCE

TYPES = [
    *(
        f"sensor_msgs/msg/{name}"
        for name in ["Imu", "NavSatFix", "Range", "JointState", "PointCloud2", "BatteryState"]
    ),
    *("nav_msgs/msg/Odometry", "nav_msgs/msg/Path", "tf2_msgs/msg/TFMessage"),
    *("diagnostic_msgs/msg/DiagnosticArray", "std_msgs/msg/Float64MultiArray"),
]


def invent(chance, kind, leaves, path=(), schema=None):
    """A random message as dicts. `leaves` gets each value by its path."""
    schema = schema or standard_schema()
    if kind in schema:
        message = {}
        for name, inner, length in schema[kind]:
            if length is None:
                message[name] = invent(chance, inner, leaves, (*path, name), schema)
            else:
                count = chance.randrange(4) if length == SEQUENCE else length
                message[name] = [
                    invent(chance, inner, leaves, (*path, name, i), schema) for i in range(count)
                ]
        return message
    if kind == "string":
        value = "é" * chance.randrange(2) + "a" * chance.randrange(9)
    else:
        value = chance.randrange(2) if CODES[kind] == "?" else chance.randrange(100)
    leaves[path] = value.encode() if kind == "string" else value
    return value


@pytest.mark.parametrize("kind", TYPES)
def test_any_choice_of_fields_is_read_as_rosbags_wrote_it(kind):
    chance, store = random.Random(kind), standard_typestore()
    pool = {}
    invent(chance, kind, pool)
    for _ in range(5):
        paths = chance.sample(list(pool), chance.randrange(1, len(pool) + 1))
        decoder = Decoder(standard_schema(), kind, paths)
        for _ in range(30):
            leaves = {}
            raw = encode(standard_schema(), kind, invent(chance, kind, leaves))
            message = store.deserialize_cdr(raw, kind)
            assert bytes(store.serialize_cdr(message, kind, little_endian=True)) == raw
            swapped = bytes(store.serialize_cdr(message, kind, little_endian=False))
            for data in (raw, swapped, raw):
                values = ["absent" if v != v else v for v in decoder(data)[0]]
                assert values == [leaves.get(path, "absent") for path in paths]


def test_elements_follow_the_shared_values():
    kind = "sensor_msgs/msg/LaserScan"
    decoder = Decoder(standard_schema(), kind, [("angle_min",), None], ("ranges",), [()])
    for ranges in ([1.0, 2.0, math.inf], [], [3.0]):
        raw = encode(standard_schema(), kind, {"angle_min": -1.0, "ranges": ranges})
        assert decoder(raw) == ((-1.0, 0, *ranges), len(ranges))


@pytest.mark.parametrize("kind", TYPES)
def test_damaged_bytes_give_values_or_a_decode_error(kind):
    chance, leaves = random.Random(kind), {}
    raw = encode(standard_schema(), kind, invent(chance, kind, leaves))
    decoder, refused = Decoder(standard_schema(), kind, list(leaves)), 0
    for _ in range(500):
        damaged = bytearray(raw[: chance.randrange(len(raw))] if chance.random() < 0.3 else raw)
        for _ in range(chance.randrange(4) if damaged else 0):
            damaged[chance.randrange(len(damaged))] = chance.choice([0, 1, 0x7F, 0xFF])
        try:
            assert len(decoder(bytes(damaged))[0]) == len(leaves)
        except DecodeError:
            refused += 1
    assert 0 < refused < 500
    assert decoder(raw)[0] == tuple(leaves.values())


@pytest.mark.parametrize("kind", [kind for kind in TYPES if "tf2" not in kind])
def test_rclpy_reads_and_writes_the_same_values(rclpy_installed, kind):
    from rclpy.serialization import deserialize_message, serialize_message

    from rspkf_ros.nodes.interfaces import message_class, schema_of

    chance, schema = random.Random(kind), schema_of([kind])
    for _ in range(20):
        leaves = {}
        raw = encode(schema, kind, invent(chance, kind, leaves, schema=schema))
        message = deserialize_message(raw, message_class(kind))
        theirs = []
        for path in leaves:
            value = message
            for part in path:
                value = value[part] if isinstance(part, int) else getattr(value, part)
            is_octet = isinstance(value, bytes)
            theirs.append(
                value.encode() if isinstance(value, str) else value[0] if is_octet else value
            )
        assert theirs == list(leaves.values())
        assert list(Decoder(schema, kind, list(leaves))(serialize_message(message))[0]) == theirs
