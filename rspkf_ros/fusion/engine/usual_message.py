"""The usual message, from its bytes to the new belief, in one compiled call.

It has a known shape, and comes next in time. The steps are those that `Estimator` takes one by
one for any other message, but to go back to Python between them would cost a third of the step.
"""

from rspkf_ros.fusion.engine.cycle import process_reading
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, find_sensor
from rspkf_ros.fusion.inputs.known_shape import OTHER_SHAPE, Shape, gather
from rspkf_ros.fusion.timing.clocks import Buckets, stays_in_bucket
from rspkf_ros.fusion.timing.timeline import Order, follows
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Record

UNUSUAL = -1
"""In place of a status. The message can be taken again, as if it never had been."""


class Stages(Record):
    """What a message passes through."""

    buckets: Buckets
    order: Order
    rt: RuntimeRecord


@compiled
def _has_room(rt: RuntimeRecord, shape: Shape) -> bool:
    s = find_sensor(rt.sensors[shape.source])
    return shape.elements * len(s.angular) <= rt.most_values and len(shape.values) <= len(s.values)


@compiled
def take_usual(
    stages: Stages, shape: Shape, raw: bytes, arrival: int
) -> tuple[int, int, float, float, int, int, int]:
    """What `cycle.process` returns, and the reading's stamp. Its values are left in `shape`."""
    rt, source, written = stages.rt, shape.source, gather(shape, raw, arrival)
    stamp = written - shape.delay
    if (
        written == OTHER_SHAPE
        or stamp < rt.clock.stamp
        or not _has_room(rt, shape)
        or (
            arrival != 0
            and written != 0
            and not stays_in_bucket(stages.buckets, source, stamp, arrival)
        )
        or not follows(stages.order, source, stamp, arrival)
    ):
        return UNUSUAL, 0, 0.0, 0.0, 0, 0, 0
    status, events, nis, theta, values, newest = process_reading(
        rt, source, shape.values, stamp, shape.elements
    )
    return status, events, nis, theta, values, newest, stamp
