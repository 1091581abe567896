"""Filter packed readings, and now and then forecast a sensor's messages without using them."""

import math
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.core.rotation import wrap
from rspkf_ros.fusion.engine.cycle import process
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.hypotheses.bank import copy_belief, running
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, load_reading, make_room
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Vector

_DEAF = 2.0**100
"""A withheld message gets this much more noise. It then moves nothing and passes the gate, yet
its held values and start rules work as ever. A power of two divides out exactly."""


class Outages(NamedTuple):
    """Each is a side branch of the run, in which one source is withheld. In order of `first`."""

    first: Integers
    stop: Integers
    """The branch covers the readings from `first` up to this index."""
    source: Integers


NO_OUTAGES = Outages(*np.zeros((3, 0), np.int64))


class Residuals(NamedTuple):
    """A row for each measured value."""

    outage: Integers
    """-1 in the main run."""
    reading: Integers
    element: Integers
    channel: Integers
    value: Vector
    miss: Vector
    """The value less its forecast."""
    spread: Vector
    """The variance of the forecast that is due to the state."""
    noise: Vector
    """The variance of the value, as the filter takes it."""

    def where(self, chosen: Any) -> "Residuals":
        """Some of the rows."""
        return Residuals(*(column[chosen] for column in self))


class Replay(NamedTuple):
    """What one pass over packed readings gave."""

    innovations: Residuals
    """Of the values that the filter used."""
    forecasts: Residuals
    """Of the values that were withheld."""
    beliefs: Matrix
    """After each of the marked readings."""
    failures: int
    """Messages at which the filter ran away, or gave no finite result."""


def replay(
    runtime: Runtime,
    packed: PackedReadings,
    stop: int,
    outages: Outages,
    marks: Integers,
    start: Vector | None = None,
) -> Replay:
    """Run from the prior, or the belief `start`, up to index `stop`.

    `marks` are sorted indices before that.
    """
    make_room(runtime, packed)
    runtime.reset()
    if start is not None:
        runtime.load(start)
    widths = np.array([len(sensor.angular) for sensor in runtime.sensors])
    values = widths[packed.sources] * packed.elements
    used = room = int(values[:stop].sum())
    for source in np.unique(outages.source):
        before = np.concatenate([[0], np.cumsum(values * (packed.sources == source))])
        own = outages.source == source
        room += int((before[outages.stop[own]] - before[outages.first[own]]).sum())
    labels, numbers = np.empty((4, room), np.int64), np.empty((4, room))
    beliefs, saved = np.empty((len(marks), len(runtime.belief))), runtime.belief.copy()
    bank = runtime.record.search.bank
    out = _Out(labels, numbers, beliefs, saved, bank.filters.copy(), bank.weights.copy(), used)
    main, side, failures = _replay(runtime.record, packed, int(stop), outages, marks, out)
    rows = Residuals(*labels, *numbers)
    return Replay(rows.where(slice(main)), rows.where(slice(used, side)), beliefs, failures)


class _Out(NamedTuple):
    labels: Any
    numbers: Matrix
    beliefs: Matrix
    saved: Vector
    saved_filters: Matrix
    saved_weights: Vector
    forecasts_at: int


@compiled
def _record(rt: RuntimeRecord, outage: int, index: int, out: _Out, at: int) -> int:
    """An update leaves the sigma points' images as they were, so they can be read after it."""
    f, labels, numbers = rt.f, out.labels, out.numbers
    for row in range(rt.rows):
        shift = squares = 0.0
        for j in range(1, f.p):
            offset = (f.images[row, j] - f.images[row, 0]) / f.shrink
            shift += f.weights[0, j] * offset
            squares += f.weights[1, j] * offset * offset
        miss = f.measured[row] - f.images[row, 0] - shift
        labels[0, at], labels[1, at] = outage, index
        labels[2, at], labels[3, at] = rt.row_element[row], rt.row_channel[row]
        numbers[0, at] = f.measured[row]
        numbers[1, at] = wrap(miss) if f.angular[row] else miss
        numbers[2, at] = max(squares + f.weights[1, 0] * shift * shift, 0.0)
        numbers[3, at] = f.noise[row, row] / (1.0 if outage < 0 else _DEAF)
        at += 1
    return at


@compiled
def _scale_noise(s: SensorRecord, factor: float) -> None:
    for i in range(len(s.variance_scale)):
        s.variance_scale[i] *= factor


@compiled
def _replay(
    rt: RuntimeRecord,
    packed: PackedReadings,
    stop: int,
    outages: Outages,
    marks: Integers,
    out: _Out,
) -> tuple[int, int, int]:
    """The main run and its branches share one loop, so that the cycle is compiled in once."""
    index = outage = mark = main = failures = filters = 0
    side, branched, bank = out.forecasts_at, False, rt.search.bank
    while branched or index < stop:
        if not branched and outage < len(outages.first) and outages.first[outage] == index:
            copy_belief(out.saved, rt.belief)
            filters = running(bank, rt.f) if rt.search.enabled else 0
            copy_belief(out.saved_weights, bank.weights)
            for k in range(filters):
                copy_belief(out.saved_filters[k], bank.filters[k])
            branched = True
        s = load_reading(rt, packed, index)
        withheld, tolerance = branched and packed.sources[index] == outages.source[outage], math.nan
        if withheld:
            tolerance, s.tolerance = s.tolerance, 0.0
            _scale_noise(s, _DEAF)
        status, events, _, _, values, _ = process(
            rt, s, packed.stamps[index], packed.elements[index]
        )
        if withheld:
            s.tolerance = tolerance
            _scale_noise(s, 1 / _DEAF)
            side = _record(rt, outage, index, out, side) if values else side
        if not branched:
            main = _record(rt, -1, index, out, main) if values else main
            failures += (
                status == Status.NUMERICAL
                or events & (Event.RUNAWAY | Event.PREDICTION_FAILED) != 0
            )
            if mark < len(marks) and marks[mark] == index:
                copy_belief(out.beliefs[mark], rt.belief)
                mark += 1
        index += 1
        if branched and index == outages.stop[outage]:
            copy_belief(rt.belief, out.saved)
            copy_belief(bank.weights, out.saved_weights)
            for k in range(filters):
                copy_belief(bank.filters[k], out.saved_filters[k])
            index, outage, branched = outages.first[outage], outage + 1, False
    return main, side, failures
