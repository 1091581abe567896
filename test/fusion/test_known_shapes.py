"""A message that compiled code reads gives the numbers that were put into it."""

import random
import struct

import pytest
from builders import estimator, walk

from rspkf_ros.bags.definitions import standard_schema, standard_typestore
from rspkf_ros.messages.decoder import CODES
from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.messages.schema import Field

TWIST = "geometry_msgs/msg/TwistStamped"


def reading_of(filter_, raw, arrival=0):
    (reading,) = filter_.read("z", raw, arrival)
    return reading


@pytest.mark.parametrize("primitive", CODES)
def test_each_primitive_keeps_its_value_at_any_offset(primitive):
    schema = {"a/msg/B": [Field("pad", "uint8", None), Field("data", primitive, None)]}
    settings = walk()
    settings["sensors"]["z"] |= {"type": "a/msg/B"}
    next(iter(settings["sensors"]["z"]["channels"].values()))["field"] = "data"
    chance, code = random.Random(primitive), f"<{CODES[primitive]}"
    for ros1 in (False, True):
        filter_ = estimator(settings)
        filter_.bind(schema, ros1)
        size = struct.calcsize(code)
        for arrival in range(1, 50):
            data = chance.randbytes(size)
            raw = b"\7" + data if ros1 else b"\0\1\0\0" + b"\7" * size + data
            got = reading_of(filter_, raw, arrival)
            expected = float(struct.unpack(code, data)[0])
            assert (got.stamp, *got.values) == pytest.approx((arrival, expected), 0, 0, nan_ok=True)


def test_frames_byte_orders_and_new_mounts_are_told_apart_at_one_length():
    wheels = {"kind": "twist", "topic": "z", "type": TWIST, "use": "vx", "default_variance": 0.1}
    filter_ = estimator({"preset": "planar", "sensors": {"z": wheels}})
    filter_.bind(standard_schema())
    chance, store, mounts = random.Random(0), standard_typestore(), {"one": 1.25, "two": 2.5}
    for step in range(200):
        if step % 50 == 0:
            mounts = {name: x + 10 for name, x in mounts.items()}
            for name, x in mounts.items():
                filter_.frames.add("base_link", name, (x, 0, 0, 0, 0, 0, 1))
        frame, speed, stamp = chance.choice([*mounts]), chance.random(), chance.randrange(2**60)
        message = {"header": header(stamp, frame), "twist": {"linear": {"x": speed}}}
        raw = encode(standard_schema(), TWIST, message)
        if chance.random() < 0.2:
            raw = bytes(
                store.serialize_cdr(store.deserialize_cdr(raw, TWIST), TWIST, little_endian=False)
            )
        got = reading_of(filter_, raw)
        assert (got.stamp, got.values[0]) == (stamp, mounts[frame]) and speed in got.values
