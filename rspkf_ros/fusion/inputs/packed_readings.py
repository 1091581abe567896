"""Readings laid out in arrays, so that compiled loops can filter them again and again."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.engine.cycle import process_reading
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord, find_sensor
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.jit.compiler import compiled, entry_point
from rspkf_ros.jit.records import Integers, Vector


class PackedReadings(NamedTuple):
    """Readings in order of stamp. Collect them with `Estimator.on_reading`."""

    stamps: Integers
    sources: Integers
    elements: Integers
    starts: Integers
    """Where each reading's numbers start in `values`, and where the last one's end."""
    values: Vector


def pack_readings(readings: Sequence[Reading]) -> PackedReadings:
    """Sort readings as a rewind would."""
    ordered = sorted(readings, key=lambda reading: reading.stamp)
    return PackedReadings(
        np.array([reading.stamp for reading in ordered], np.int64),
        np.array([reading.source for reading in ordered], np.int64),
        np.array([reading.elements for reading in ordered], np.int64),
        np.cumsum([0, *(len(reading.values) for reading in ordered)], dtype=np.int64),
        np.array([value for reading in ordered for value in reading.values], float),
    )


def make_room(runtime: Runtime, packed: PackedReadings) -> None:
    """Must come before `load_reading` on this runtime."""
    for source in np.unique(packed.sources):
        if not runtime.reserve(source, int(packed.elements[packed.sources == source].max())):
            raise RspkfError("A message has more elements than one update can take. Thin it out.")


def filter_readings(runtime: Runtime, packed: PackedReadings) -> Iterator[tuple[int, int, int]]:
    """Each reading's stamp, status and events, with the runtime as that reading leaves it."""
    make_room(runtime, packed)
    step = entry_point(process_reading, RuntimeRecord, 0, packed.values, 0, 0)
    columns = (*packed[:3], packed.starts[:-1], packed.starts[1:])
    for stamp, source, elements, first, stop in zip(*(c.tolist() for c in columns), strict=True):
        status, events, *_ = step(
            runtime.record, source, packed.values[first:stop], stamp, elements
        )
        yield stamp, status, events


@compiled
def load_reading(rt: RuntimeRecord, packed: PackedReadings, index: int) -> SensorRecord:
    """Put a reading into its sensor, ready for `cycle.process`, and return the sensor."""
    sensor, start = find_sensor(rt.sensors[packed.sources[index]]), packed.starts[index]
    for i in range(packed.starts[index + 1] - start):
        sensor.values[i] = packed.values[start + i]
    return sensor
