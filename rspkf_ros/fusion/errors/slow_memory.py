"""What is kept of each slow error. What changes lies in the belief, so a rewind is exact."""

import numpy as np

from rspkf_ros.jit.records import Matrix, Record, Vector
from rspkf_ros.model.source import Source
from rspkf_ros.model.terms import SLOW, Term


class Size(Record):
    """What has been learnt of one term: logarithms of factors on the file's two variances."""

    white: float
    slow: float
    white_doubt: float  # Their covariance, which is all zero until the first message.
    shared_doubt: float
    slow_doubt: float
    learnt_at: float  # The model's `t`.


class Slot(Record):
    """One landmark's slow error in one channel."""

    subject: float  # Counted from 1.
    seen_at: float
    stated: float  # The variance that its messages have lately stated.
    ratio: float  # The variance that its state was given, over that.
    mean_by_white: float  # How the predicted reading and its variance change with a `Size`,
    mean_by_slow: float  # in units of the white noise.
    variance_by_white: float
    variance_by_slow: float


class SlowChannel(Record):
    """What the model says of a channel's slow error."""

    count: int  # Of its slots. 0 if it has none.
    state: int  # That of the first slot,
    slot: int  # and its row.
    size: int
    time: float
    ratio: float  # Its variance before any learning, over the stated one,
    variance: float  # or else in the channel's unit.
    learns: int


class SlowErrors(Record):
    """Of a sensor with m channels."""

    channels: Matrix  # A `SlowChannel` in each row.
    white: Vector  # (m,) The factor on each stated variance.
    sizes: Matrix
    slots: Matrix


size_of, slot_of, channel_of = Size.row_finder(), Slot.row_finder(), SlowChannel.row_finder()


def slow_terms(source: Source) -> list[Term]:
    """In the order of `SlowErrors.sizes`."""
    return [term for term in source.terms if term.effect == SLOW and term.is_added]


def memory_size(source: Source) -> int:
    """The numbers that it takes in a belief."""
    return sum(Size.SIZE + Slot.SIZE * len(term.places) for term in slow_terms(source))


def sizes_in(source: Source, memory: Vector) -> Matrix:
    """A `Size` in each row."""
    return memory[: Size.SIZE * len(slow_terms(source))].reshape(-1, Size.SIZE)


def make_slow_errors(source: Source, memory: Vector) -> SlowErrors:
    """Over `memory_size` numbers of the belief."""
    channels, sizes = np.zeros((len(source.channels), SlowChannel.SIZE)), sizes_in(source, memory)
    slots = 0
    for row, term in enumerate(slow_terms(source)):
        for name, state in zip(term.of, term.places[:: term.slots], strict=True):
            channel, given = SlowChannel.over(channels[source.channels.index(name)]), term.settings
            channel.count, channel.state, channel.slot, channel.size = term.slots, state, slots, row
            channel.time, channel.learns = given["time"], given["learn_size"]
            channel.variance = (given["deviation"] or 0.0) ** 2
            channel.ratio = 0.0 if given["deviation"] else given["ratio"] ** 2
            slots += term.slots
    return SlowErrors(
        channels=channels,
        white=np.ones(len(source.channels)),
        sizes=sizes,
        slots=memory[sizes.size :].reshape(-1, Slot.SIZE),
    )
