"""What the compiled cycle keeps of the sensors' errors."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.records import Integers, Matrix, Record, Triple, Vector


class Cause(Code):
    """Why a reading misses its prediction."""

    WHITE = 0
    SLOW = 1
    MOTION = 2


class Size(Record):
    """What some channels have taught, or a state's corrections. It lies in the belief."""

    logs: Triple  # Logarithms of factors on the file's variances, by `Cause`.
    doubts: Annotated[NDArray[np.float64], 9]  # Their covariance. Zero until the first message.
    usual: Triple  # A fading mean of `logs`.
    learnt_at: float  # The model's `t`.


class Slot(Record):
    """One landmark's slow error in one channel. It lies in the belief."""

    subject: float  # Counted from 1.
    seen_at: float
    stated: float  # The variance that its messages have lately stated.
    ratio: float  # The variance that its state was given, over that.
    factor: float  # The learnt one, that went into it.
    last_miss: float  # Its last innovation, in the channel's unit.
    misses: float  # Fading sums of its innovations,
    squares: float  # and of their squares.
    mean_by_white: float  # How the predicted reading and its variance change with a `Size`,
    mean_by_slow: float  # in units of the white noise.
    variance_by_white: float
    variance_by_slow: float


class ChannelErrors(Record):
    """What the model says of a channel."""

    reckons: int  # Whether it reads a rate from which the pose is reckoned.
    places: int  # Whether it has a slow error, and reads the robot's x or y.
    direct: int  # The state of the pose that it reads one to one, or -1.
    count: int  # Of its slow error's slots. 0 if it has none.
    state: int  # That of the first slot,
    slot: int  # and its row.
    size: int
    time: float
    ratio: float  # The slow error's prior variance over the stated one,
    variance: float  # or else in the channel's unit.
    learns: int


class SensorErrors(Record):
    """Of a sensor with m channels. In a model with no terms, `scatter` is empty."""

    terms: Integers  # Those that its h reads.
    channels: Matrix  # A `ChannelErrors` in each row.
    white: Vector  # (m,) The factor on each stated variance, for the present message.
    leniency: float  # The least factor on any variance in its innovation, and 1.
    scatter: Vector  # (m,) For a rate: the largest such factor that its readings allow.
    sizes: Matrix
    slots: Matrix
    unseen: int  # The kernel `Source.unseen`.
    unseen_pairs: Integers
    hiding_errors: Matrix  # What that gave before an update, and after it.


class ProcessErrors(Record):
    """For n states and terms. The vectors lie in the belief."""

    fading: Vector  # (n,) How fast each slow error fades, a second,
    settled_variance: Vector  # (n,) and the variance to which it tends.
    reckoning: Vector  # (1,) The factor on the noise of dead reckoning,
    reckoned: Integers  # the states whose noise that is,
    least_reckoning: float  # and how far it may fall.


size_of, slot_of, channel_of = Size.row_finder(), Slot.row_finder(), ChannelErrors.row_finder()
