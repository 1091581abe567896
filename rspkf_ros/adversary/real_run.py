"""The real filter, with its gate and adaptation, over recorded readings."""

from collections.abc import Iterator

from rspkf_ros.fusion import cycle
from rspkf_ros.fusion.packed_readings import PackedReadings, make_room
from rspkf_ros.fusion.runtime import Runtime
from rspkf_ros.jit.compiler import entry_point
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model


def real_run(
    model: Model, packed: PackedReadings, start: Vector | None = None
) -> Iterator[tuple[int, Runtime]]:
    """Each reading's status, with the filter as that reading leaves it."""
    runtime = Runtime(model)
    make_room(runtime, packed)
    if start is not None:
        runtime.belief[:] = start
    process = entry_point(cycle.process, runtime.record, runtime.sensors[0], 0, 0)
    columns = (*packed[:3], packed.starts[:-1], packed.starts[1:])
    for stamp, index, elements, first, stop in zip(*(c.tolist() for c in columns), strict=True):
        sensor = runtime.sensors[index]
        sensor.values[: stop - first] = packed.values[first:stop]
        yield process(runtime.record, sensor, stamp, elements)[0], runtime


def starts_made(model: Model, belief: Vector) -> tuple[bool, ...]:
    """For each thing that the filter must find out when it starts, whether it has."""
    return tuple(belief[flag] != 0 for source in model.sources for flag, _ in source.starts)
