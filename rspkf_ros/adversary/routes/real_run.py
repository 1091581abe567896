"""The real filter, with its gate and adaptation, over recorded readings."""

from collections.abc import Iterator

from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, filter_readings
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.model.model import Model


def real_run(
    model: Model, packed: PackedReadings, start: Vector | None = None, bank: Matrix | None = None
) -> Iterator[tuple[int, Runtime]]:
    """Each reading's status, with the filter as that reading leaves it. See `Runtime.load`."""
    if not len(packed.stamps):
        return
    runtime = Runtime(model)
    if start is not None:
        runtime.load(start, bank)
    for _, status, _ in filter_readings(runtime, packed):
        yield status, runtime
