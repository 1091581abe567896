"""What the compiled cycle keeps for `filter.adaptive`. The matrices lie in the belief."""

from rspkf_ros.jit.records import Integers, Matrix, Record, Vector


class StateNoise(Record):
    """One state's process noise."""

    factor: float  # On the file's.
    felt: float  # The logarithm of that, as far as the estimate has yet felt it.
    least: float  # The smallest that the logarithm may ever be,
    floor: float  # and the smallest until the robot moves again.
    anchor: float  # The state's mean when the robot last moved.
    added: float  # The variance that it has gained since its last correction.
    recent: float  # A fading sum of its last few corrections,
    recent_variance: float  # and the variance that the filter expects of that.


class Misses(Record):
    """One landmark's innovations in one channel."""

    total: float  # A fading sum: of them, or for a lone sensor of how their changes reverse,
    variance: float  # and what that is weighed against.
    last: float
    last_change: float


class ProcessLearning(Record):
    """The matrices have a row for each of the model's own states, if it adapts."""

    states: Matrix
    sizes: Matrix
    slots: Matrix
    follows: int  # Of a bank of filters, only the leader teaches. The rest use its factors.
    learns_scales: int  # Benchmarks turn off either half.
    raises_tolerance: int


class SensorLearning(Record):
    """For m channels. Unless the model adapts, there is nothing but `scales` of 1."""

    scales: Vector  # (m,) Factors on the variances.
    added_tolerance: Vector  # (1,) What its last message added to c.
    sizes: Matrix  # A row for each channel,
    slots: Matrix
    misses: Matrix  # and here for each channel and landmark.
    subjects: int  # How many landmarks are told apart,
    keys: Vector  # their keys in order, if a field chooses among them,
    key_at: int  # that field's place among the message's values,
    key_stride: int  # and how far it moves with each element.
    measured: Vector  # (m,) 0 for a constraint, whose value is no reading.
    are_white: Vector  # (m,) 1 for a reading that has no slow error.
    least: float  # The smallest of `scales`.
    corrects: Integers  # The states whose noise it can tell.


misses_of, noise_of = Misses.row_finder(), StateNoise.row_finder()
