"""Filter packed readings, and keep how far each value fell from its forecast."""

from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.fusion.engine.cycle import process
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, load_reading, make_room
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Vector


class Residuals(NamedTuple):
    """A row for each value that the filter used."""

    reading: Integers
    element: Integers
    channel: Integers
    value: Vector
    miss: Vector
    """The value less its forecast."""
    variance: Vector
    """Of the miss, as the filter takes it: that of the states, the terms and the noise."""

    def where(self, chosen: Any) -> "Residuals":
        """Some of the rows."""
        return Residuals(*(column[chosen] for column in self))


class Replay(NamedTuple):
    """What one pass over packed readings gave."""

    innovations: Residuals
    nis: Vector
    """Of each reading, even one that the gate refused. NaN if it measured nothing."""
    beliefs: Matrix
    """After each of the marked readings."""
    failures: int
    """Messages at which the filter ran away, or gave no finite result."""


def replay(runtime: Runtime, packed: PackedReadings, marks: Integers | None = None) -> Replay:
    """Run from the prior. `marks` are indices of readings, in order and each given once."""
    marks = np.zeros(0, np.int64) if marks is None else marks
    make_room(runtime, packed)
    runtime.reset()
    widths = np.array([len(sensor.angular) for sensor in runtime.sensors])
    room = int(widths[packed.sources] @ packed.elements)
    labels, numbers = np.empty((3, room), np.int64), np.empty((3, room))
    nis, beliefs = np.empty(len(packed.stamps)), np.empty((len(marks), len(runtime.belief)))
    count, failures = _replay(runtime.record, packed, marks, _Out(labels, numbers, nis, beliefs))
    return Replay(Residuals(*labels, *numbers).where(slice(count)), nis, beliefs, failures)


class _Out(NamedTuple):
    labels: Any
    numbers: Matrix
    nis: Vector
    beliefs: Matrix


@compiled
def _record(rt: RuntimeRecord, index: int, out: _Out, at: int) -> int:
    """An update leaves its innovation and the root of that one's covariance, both whitened."""
    f, labels, numbers = rt.f, out.labels, out.numbers
    for row in range(rt.rows):
        miss = variance = 0.0
        for i in range(row + 1):
            if f.correlated:
                miss += f.innovation[i, 0] * f.noise_root[i, row]
                part = 0.0
                for k in range(i, row + 1):
                    part += f.innovation_root[i, k] * f.noise_root[k, row]
            else:
                miss = f.innovation[row, 0] / f.noise_pivots[row]
                part = f.innovation_root[i, row] / f.noise_pivots[row]
            variance += part * part
        labels[0, at], labels[1, at], labels[2, at] = (
            index,
            rt.row_element[row],
            rt.row_channel[row],
        )
        numbers[0, at], numbers[1, at], numbers[2, at] = f.measured[row], miss, variance
        at += 1
    return at


@compiled
def _replay(
    rt: RuntimeRecord, packed: PackedReadings, marks: Integers, out: _Out
) -> tuple[int, int]:
    mark = count = failures = 0
    for index in range(len(packed.stamps)):
        s = load_reading(rt, packed, index)
        status, events, nis, _, values, _ = process(
            rt, s, packed.stamps[index], packed.elements[index]
        )
        out.nis[index] = nis
        count = _record(rt, index, out, count) if values else count
        is_broken = events & (Event.RUNAWAY | Event.PREDICTION_FAILED) != 0
        failures += is_broken or status == Status.NUMERICAL
        if mark < len(marks) and marks[mark] == index:
            copy_belief(out.beliefs[mark], rt.belief)
            mark += 1
    return count, failures
