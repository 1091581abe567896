"""A message that compiled code reads gives the numbers that were put into it."""

import random
import struct

import pytest
from builders import EPOCH, estimator, walk

from benchmarks import faults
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


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_way_gives_what_the_steps_give_one_by_one(seed):
    """With late, repeated, stray and broken messages, a clock that is set, and rivals."""
    settings, records, _ = faults.slipping("planar", 50)
    chance, schema = random.Random(seed), standard_schema()
    quick, plain = estimator(settings), estimator(settings)
    plain.on_reading = lambda _: None  # Which only the steps in Python can serve.
    quick.bind(schema)
    plain.bind(schema)
    for seconds, topic, message in records:
        shift = chance.choices([0, -0.05, -3, 500], [97, 2, 0.5, 0.5])[0]
        shift += 40 * (topic == "camera" and seconds > 25)
        dated = message | {"header": header(round((EPOCH + seconds + shift) * 1e9))}
        raw = encode(schema, quick.model.topics[topic], dated)[: chance.choice([None] * 99 + [20])]
        arrival = (EPOCH + seconds + 0.002) * 1e9
        got, expected = (one.process_raw(topic, raw, arrival) for one in (quick, plain))
        assert [one[:3] for one in got] == [one[:3] for one in expected]
    assert quick.estimate.belief.tobytes() == plain.estimate.belief.tobytes()
    assert repr(quick.health.report(1.0)) == repr(plain.health.report(1.0))
    assert quick.findings() and quick.health.sources[1].offset
