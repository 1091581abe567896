"""What is kept of each slow error. What changes lies in the belief, so a rewind is exact."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rspkf_ros.expressions.program import Program
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.records import Matrix, Record, Triple, Vector
from rspkf_ros.model.source import Source
from rspkf_ros.model.terms import SCALE, SLOW, Term


class Cause(Code):
    """Why a reading misses its prediction."""

    WHITE = 0
    SLOW = 1
    MOTION = 2


class Size(Record):
    """What the channels of one slow error have taught."""

    logs: Triple  # Logarithms of factors on the file's variances, by `Cause`.
    doubts: Annotated[
        NDArray[np.float64], 9
    ]  # Their covariance, which is all zero until the first message.
    learnt_at: float  # The model's `t`.


class Reckoning(Record):
    """How good dead reckoning has been."""

    factor: float  # On the noise of the motion, and of the sensors of its rates.


class Slot(Record):
    """One landmark's slow error in one channel."""

    subject: float  # Counted from 1.
    seen_at: float
    stated: float  # The variance that its messages have lately stated.
    ratio: float  # The variance that its state was given, over that.
    factor: float  # The learnt one, that went into it.
    misses: float  # Fading sums of its innovations,
    squares: float  # and of their squares.
    mean_by_white: float  # How the predicted reading and its variance change with a `Size`,
    mean_by_slow: float  # in units of the white noise.
    variance_by_white: float
    variance_by_slow: float


class SlowChannel(Record):
    """What the model says of a channel's slow error."""

    reckons: int  # Whether it reads a rate from which the pose is reckoned.
    places: int  # Whether it reads the robot's x or y.
    count: int  # Of its slots. 0 if it has none.
    state: int  # That of the first slot,
    slot: int  # and its row.
    size: int
    time: float
    ratio: float  # Its variance before any learning, over the stated one,
    variance: float  # or else in the channel's unit.
    learns: int
    k0: float
    k1: float
    k2: float
    k3: float
    k4: float
    k5: float
    k6: float
    k7: float


class SlowErrors(Record):
    """Of a sensor with m channels."""

    channels: Matrix  # A `SlowChannel` in each row.
    white: Vector  # (m,) The factor on each stated variance.
    scatter: Vector  # (m,) For a rate: the largest such factor that its readings allow.
    sizes: Matrix
    slots: Matrix


size_of, slot_of, channel_of = Size.row_finder(), Slot.row_finder(), SlowChannel.row_finder()


def slow_terms(source: Source) -> list[Term]:
    """In the order of `SlowErrors.sizes`."""
    return [term for term in source.terms if term.effect == SLOW and term.is_added]


def memory_size(source: Source) -> int:
    """The numbers that it takes in a belief."""
    slow = sum(Size.SIZE + Slot.SIZE * len(term.places) for term in slow_terms(source))
    return slow + len(source.channels)


def sizes_in(source: Source, memory: Vector) -> Matrix:
    """A `Size` in each row."""
    return memory[: Size.SIZE * len(slow_terms(source))].reshape(-1, Size.SIZE)


def make_slow_errors(source: Source, memory: Vector, plane: set[int]) -> SlowErrors:
    """Over `memory_size` numbers of the belief. `plane` has the places of x and y."""
    channels, sizes = np.zeros((len(source.channels), SlowChannel.SIZE)), sizes_in(source, memory)
    slots = 0
    for row, term in enumerate(slow_terms(source)):
        for name, state in zip(term.of, term.places[:: term.slots], strict=True):
            channel, given = SlowChannel.over(channels[source.channels.index(name)]), term.settings
            channel.count, channel.state, channel.slot, channel.size = term.slots, state, slots, row
            read = Program([source.observe.outputs[source.channels.index(name)]]).states_from(0)
            channel.places = not plane.isdisjoint(read)
            channel.time, channel.learns = given["time"], given["learn"]
            channel.variance = (given["deviation"] or 0.0) ** 2
            channel.ratio = 0.0 if given["deviation"] else given["ratio"] ** 2
            slots += term.slots
            import os

            for k, v in enumerate([1e-2, 1e-2, 0, 0.3, 1, 3, 1e-3, 1]):
                setattr(channel, f"k{k}", float(os.environ.get(f"K{k}", v)))
    for term in (term for term in source.terms if term.effect == SCALE):
        for name in set(term.of) & set(source.channels):
            SlowChannel.over(channels[source.channels.index(name)]).reckons = bool(
                term.settings["passes_for"]
            )
    end = sizes.size + slots * Slot.SIZE
    return SlowErrors(
        scatter=memory[end:],
        channels=channels,
        white=np.ones(len(source.channels)),
        sizes=sizes,
        slots=memory[sizes.size : end].reshape(-1, Slot.SIZE),
    )
