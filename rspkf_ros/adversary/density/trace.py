"""The record of one run of the filter, with the true state beside it.

A run is a list of operations: the prior, each process step, and each message's update.
Each operation owns some consecutive standard normal
noises. The truth is kept as its error from the filter's mean, with a 1 appended, so that an affine
map is one matrix of d = n + 1 rows.
"""

import numpy as np

from rspkf_ros.adversary.density.fields import Link, make_link
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.fusion.engine.filter_step import arrive, plan_steps
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.jit.vectors import LANES, matrix, padded

WITHHELD = len(Status)
"""The status of a message whose drawn value its sensor could not report, so that none is sent."""

BATCH = 32
"""How many points go through h at a time."""

MOST_BYTES = 4e9

Span = tuple[int, int]
"""A range of messages or of operations."""


class Operation(Code):
    """The kinds."""

    IDLE = 0
    MOVE = 1
    PRIOR = 2
    UPDATE = 3


class Trace(Record):
    """Arrays have a row for each operation, each noise or each message, as grouped here."""

    rt: RuntimeRecord
    links: Integers  # Addresses, in the order of `Model.sources`.
    cap: float  # On every tolerance.
    bound: float  # On each update's θ/2 eᵀWe.

    kind: Integers
    first: Integers  # Its first noise.
    size: Integers  # How many of its noises it used.
    drawn: Integers  # And how many were drawn, before the filter chose among the values.
    message: Integers
    theta: Vector
    scope: Matrix  # The filter's, before.
    mean: Matrix  # The filter's, after.
    slope: Matrix  # d rows each: how the error moves, if this is no update.
    fed_back: Matrix  # The error on which its noise was conditioned.

    noise: Vector
    push: Matrix  # What a unit of it adds to the error.
    seen: Matrix  # C, whitened.
    element: Integers
    channel: Integers
    expected: Vector  # The filter's prediction of y.
    innovation: Vector  # Whitened.
    clean: Vector  # h at the truth.
    measured: Vector
    shift: Vector  # What the message holds less what was drawn, whitened.
    noise_root: Matrix  # Of R, if that is correlated.
    noise_pivots: Vector
    signal_gain: Vector  # This and the next three are a fault's `Distortion`.
    noise_gain: Vector
    bias: Vector
    dead_zone: Vector

    sources: Integers
    elements: Integers
    starts: Integers  # In `values` and `fields`.
    last: Integers  # Its update, which is its last operation.
    status: Integers
    errors: Matrix
    states: Matrix

    values: Vector  # Of all messages, as h reads them,
    fields: Vector  # and with the measurements in them.
    tilt: float  # Σ θ/2 eᵀWe
    log_weight: float

    error: Vector  # (d,)
    offsets: Matrix  # (n, 8) The error, for kernels.
    images: Matrix  # (n or m, 8)
    residual: Matrix  # (rows, 8)
    square: Matrix
    scratch: Vector


class NoiseLaw(Record):
    """A Gaussian law for each operation's noise u, given the error: root u = z + gain error."""

    kind: Integers  # The law holds only for an operation of this kind
    size: Integers  # and size.
    gain: Matrix
    root: Matrix
    pivots: Vector
    value: Matrix  # (d, d) The log of the expected tilt still to come is errorᵀ value error / 2.
    step: Matrix
    product: Matrix
    pulled: Matrix
    precision: Matrix


@compiled
def _count_steps(rt: RuntimeRecord, stamps: Integers, out: Integers) -> None:
    for i in range(len(stamps)):
        steps, _, dt = plan_steps(rt, stamps[i])
        arrive(rt, stamps[i], steps, dt)
        out[i] = steps


def make_trace(runtime: Runtime, packed: PackedReadings) -> tuple[Trace, list[Link]]:
    """Room for a run from the present belief. The links must be kept alive with it."""
    model, count = runtime.model, len(packed.stamps)
    n, d = model.space.n, model.space.n + 1
    steps = np.zeros(count, np.int64)
    start = runtime.belief.copy()
    _count_steps(runtime.record, packed.stamps, steps)
    runtime.belief[:] = start
    channels = np.array([len(source.channels) for source in model.sources])
    rows = channels[packed.sources] * packed.elements
    last = np.cumsum(steps + 1)
    operations, widest = int(last[-1]) + 1, int(max(d, rows.max(), channels.max()))
    needed = 8 * (operations * n + rows.sum()) * (5 * padded(d) + padded(widest) + 12)
    if needed > MOST_BYTES:
        raise RspkfError(
            f"{count:,} messages and {steps.sum():,} process steps would need about "
            f"{needed / 1e9:,.0f} GB. Take fewer, with --steps."
        )
    sizes = np.full(operations, n)
    sizes[last] = rows
    noises = int(sizes.sum())
    links = [make_link(model, source) for source in model.sources]
    t = Trace(
        rt=runtime.record, cap=np.inf, sources=packed.sources, starts=packed.starts, last=last
    )
    t.elements = packed.elements
    t.links = np.array([link.address for link in links], np.int64)
    t.first = np.cumsum(sizes) - sizes
    t.message = np.searchsorted(last, np.arange(operations))
    t.kind, t.size, t.drawn = np.zeros((3, operations), np.int64)
    t.theta = np.zeros(operations)
    t.scope = np.zeros((operations, n + 2 + len(model.space.held)))
    t.mean, t.fed_back = np.zeros((operations, n)), np.zeros((operations, d))
    t.slope = matrix(operations * d + LANES, d)
    t.slope[n::d, n] = 1
    t.push, t.seen = matrix(noises + LANES, d), matrix(noises + LANES, d)
    t.noise_root = matrix(noises + LANES, widest)
    t.noise, t.expected, t.innovation, t.measured, t.noise_pivots = np.zeros((5, noises))
    t.clean, t.shift, t.bias, t.dead_zone = np.zeros((4, noises))
    t.signal_gain, t.noise_gain = np.ones((2, noises))
    t.element, t.channel = np.zeros((2, noises), np.int64)
    t.status = np.zeros(count, np.int64)
    t.errors, t.states = np.zeros((2, count, n))
    t.values, t.fields = packed.values.copy(), packed.values.copy()
    t.error, t.scratch = np.zeros(d), np.zeros(widest)
    t.offsets, t.images, t.residual = (matrix(widest, LANES) for _ in range(3))
    t.square = matrix(widest, widest)
    return t, links


def make_noise_law(t: Trace) -> NoiseLaw:
    """A law that leaves every noise as it is."""
    d, widest = len(t.error), len(t.scratch)
    g = NoiseLaw(gain=matrix(*t.push.shape), root=matrix(*t.noise_root.shape))
    g.kind, g.size = np.zeros((2, len(t.kind)), np.int64)
    g.pivots = np.zeros(len(t.noise))
    g.value, g.step, g.product, g.pulled = (matrix(widest, d) for _ in range(4))
    g.precision = matrix(widest, widest)
    return g
