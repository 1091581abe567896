"""The real filter, with its gate and adaptation, over recorded readings."""

from collections.abc import Iterator

from rspkf_ros.fusion.engine import cycle
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, make_room
from rspkf_ros.jit.compiler import entry_point
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.model.model import Model


def real_run(
    model: Model, packed: PackedReadings, start: Vector | None = None, bank: Matrix | None = None
) -> Iterator[tuple[int, Runtime]]:
    """Each reading's status, with the filter as that reading leaves it. See `Runtime.load`."""
    if not len(packed.stamps):
        return
    runtime = Runtime(model)
    make_room(runtime, packed)
    if start is not None:
        runtime.load(start, bank)
    process = entry_point(cycle.process, runtime.record, runtime.sensors[0], 0, 0)
    columns = (*packed[:3], packed.starts[:-1], packed.starts[1:])
    for stamp, index, elements, first, stop in zip(*(c.tolist() for c in columns), strict=True):
        sensor = runtime.sensors[index]
        sensor.values[: stop - first] = packed.values[first:stop]
        yield process(runtime.record, sensor, stamp, elements)[0], runtime
