"""Drawn runs, as arrays aligned by stamp."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rspkf_ros.adversary.density.target import Target
from rspkf_ros.adversary.density.trace import MOST_BYTES, Operation
from rspkf_ros.adversary.samplers.mixing import Array, Diagnostics
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.records import Integers
from rspkf_ros.model.model import Model


@dataclass
class Samples:
    """M runs over N distinct stamps, for n states and m measured values."""

    stamps: Integers
    """(N,) In nanoseconds."""
    states: Array
    """(M, N, n) The truth."""
    measurements: Array
    """(M, N, m) NaN where a sensor is silent."""
    estimates: Array
    """(M, N, n) The attacked filter's, after the measurements at each stamp."""
    columns: list[str]
    """(m,) `sensor.channel`, or `sensor[element].channel` under `each`."""
    diagnostics: Diagnostics
    packed: PackedReadings
    """The messages, as they were before the measurements went in."""
    messages: Integers
    """Their places in the readings that were given."""
    fields: Array
    """(M, len(packed.values)) `packed.values`, with the measurements in."""
    sent: NDArray[np.bool_]
    """(M, messages) False where the sensor could not report what was drawn, or dropped out."""
    clock_errors: Integers
    """(messages,) Nanoseconds that a fault adds to the stamp in the message."""
    starts: dict[int, bytes] = field(default_factory=dict)
    """The serialised belief that the filter is given, by the index of the message after it."""


def widths(model: Model, packed: PackedReadings) -> list[int]:
    """The most elements in a message of each source."""
    sources = range(len(model.sources))
    return [int(packed.elements[packed.sources == i].max(initial=0)) for i in sources]


def check_size(model: Model, packed: PackedReadings, count: int) -> None:
    """Refuse more samples than memory can hold."""
    channels = np.dot(widths(model, packed), [len(source.channels) for source in model.sources])
    size = 8 * count * (len(packed.stamps) * (4 * model.space.n + channels) + len(packed.values))
    if size > MOST_BYTES:
        needed = f"{size / 1e9:,.0f} GB"
        raise RspkfError(f"{count:,} samples of this length would need {needed}. Take fewer.")


class RunCollector:
    """Copies runs out of the trace. `elements` is as `widths` gives it."""

    def __init__(self, target: Target, count: int, messages: Integers, elements: list[int]) -> None:
        self._target, t, packed, model = target, target.trace, target.packed, target.model
        stamps, self._row = np.unique(packed.stamps, return_inverse=True)
        columns: list[str] = []
        firsts = []
        for source, most in zip(model.sources, elements, strict=True):
            firsts.append(len(columns))
            for element in range(most):
                name = f"{source.name}[{element}]" if source.each else source.name
                columns += [f"{name}.{channel}" for channel in source.channels]
        self._rank = np.arange(target.size) - t.first[target.owners]
        self._first_column = np.array(firsts)[packed.sources]
        self._width = np.array([len(source.channels) for source in model.sources])[packed.sources]
        n, shape = model.space.n, (count, len(stamps))
        self.samples = Samples(
            stamps=stamps,
            states=np.zeros((*shape, n)),
            measurements=np.full((*shape, len(columns)), np.nan),
            estimates=np.zeros((*shape, n)),
            columns=columns,
            diagnostics=Diagnostics("nominal", float(count)),
            packed=packed,
            messages=messages,
            fields=np.zeros((count, len(packed.values))),
            sent=np.ones((count, len(packed.stamps)), bool),
            clock_errors=np.zeros(len(packed.stamps), np.int64),
        )

    def take(self, index: int) -> None:
        """Make the last run the sample of this index."""
        t, out, owners = self._target.trace, self.samples, self._target.owners
        out.states[index] = t.states[self._target.latest]
        out.estimates[index] = t.mean[t.last[self._target.latest]]
        out.fields[index], out.sent[index] = t.fields, t.status < Status.INVALID
        sizes = np.where((t.kind == Operation.UPDATE) & out.sent[index, t.message], t.size, 0)
        used = np.flatnonzero(self._rank < sizes[owners])
        message = t.message[owners[used]]
        column = self._first_column[message] + t.element[used] * self._width[message]
        out.measurements[index, self._row[message], column + t.channel[used]] = t.measured[used]


def join(parts: Sequence[Samples], packed: PackedReadings, diagnostics: Diagnostics) -> Samples:
    """One after another in time. Together they hold all of `packed`."""

    def joined(name: str) -> np.ndarray:
        arrays = [getattr(part, name) for part in parts]
        return np.concatenate(arrays, axis=min(arrays[0].ndim - 1, 1))

    names = ("stamps", "states", "measurements", "estimates", "messages", "fields", "sent")
    return Samples(
        **{name: joined(name) for name in (*names, "clock_errors")},  # type: ignore[arg-type]
        columns=parts[0].columns,
        diagnostics=diagnostics,
        packed=packed,
        starts={int(part.messages[0]): part.starts[0] for part in parts},
    )
