"""What `noise_learning` makes of a channel with no slow error's state, under `filter.adaptive`.

The filter takes all of its error for white. So `Cause.SLOW` holds how many times more that error
weighs because it lasts, and the factor on the variance is the product of the two.
"""

import math

from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.errors.adaptation_records import Misses, SensorLearning, misses_of
from rspkf_ros.fusion.errors.error_records import Cause, size_of, slot_of
from rspkf_ros.fusion.errors.noise_learning import (
    DOUBTED,
    DOUBTED_CHANGE,
    LARGEST_SCALE,
    SMALLEST_SCALE,
    clipped,
    forget,
    learn,
    measure_size,
)
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.vectors import at

_PRIOR_DOUBTS = (DOUBTED, 0.05, 1.0)
"""By `Cause`. The second is narrow, so that a start with too little process noise is not taken for
errors that last."""
_KEPT = 0.8
"""Of a sum of one landmark's innovations, from one to the next. It holds about five."""
_MOST_LASTING = 30.0
_FASTEST_RISE = 0.2
"""Of the logarithm of a lone sensor's variance, at one message. An estimate that was too sure must
be mended by the sensor, before that is blamed for its misses."""
_SMOOTH, _WHITE = 0.4, 0.6
"""A lone sensor's variance may not fall while white noise is under the first share of its
innovations, and falls freely above the second."""
_SMOOTH_MEMORY = 0.995  # 200 messages, which tell that share to 0.1.


@compiled
def _subject(s: SensorRecord, element: int) -> int:
    """Which of the channel's rows of misses an element's landmark has, or its place."""
    keys, low, high = s.learning.keys, 0, len(s.learning.keys) - 1
    while low < high:
        middle = (low + high) >> 1
        below = keys[middle] < s.values[s.learning.key_at + element * s.learning.key_stride]
        low, high = (middle + 1, high) if below else (low, middle)
    return (low if len(keys) else element) % s.learning.subjects


@compiled
def _smoothness(misses: Misses, score: float, share: float) -> float:
    """From 0 to 1, given a lone sensor's normalised innovation, and its noise's share in that.

    The filter follows a smooth error, so small innovations then prove no accuracy. Of white noise,
    each change undoes half of the last.
    """
    change = score - misses.last
    misses.total = _SMOOTH_MEMORY * misses.total - 2 * share * change * misses.last_change
    misses.variance = _SMOOTH_MEMORY * misses.variance + change * change
    misses.last, misses.last_change = score, change
    white = misses.total / misses.variance if misses.variance else 0.0
    return min(max((_WHITE - white) / (_WHITE - _SMOOTH), 0.0), 1.0)


@compiled
def _mean_lasting(learning: SensorLearning) -> float:
    """The logarithm, over the channels that are learnt here."""
    total = count = 0.0
    for i in range(len(learning.are_white)):
        total += learning.are_white[i] * size_of(learning.sizes, i).logs[Cause.SLOW]
        count += learning.are_white[i]
    return total / max(count, 1.0)


@compiled
def _learn_row(rt: RuntimeRecord, s: SensorRecord, row: int, score: float) -> None:
    learning, i = s.learning, rt.row_channel[row]
    size, least = size_of(learning.sizes, i), math.log(SMALLEST_SCALE / _MOST_LASTING)
    misses = misses_of(learning.misses, i * learning.subjects + _subject(s, rt.row_element[row]))
    forget(size, rt.f.scope[rt.f.n], _PRIOR_DOUBTS, DOUBTED_CHANGE, 0.0)
    # Whatever the motion's share calls for, `motion_noise` does.
    size.logs[Cause.MOTION] = 0.0
    used, share = (size.logs[0], size.logs[1], 0.0), rt.f.innovation_pivots[row] ** 2 + 1e-100
    white_score = score * math.exp(size.logs[Cause.SLOW] / 2)
    if learning.subjects > 1:
        measure_size(size, used, (share, 0.0, 1 - share), white_score, 1.0, least)
        misses.total = _KEPT * misses.total + clipped(score)
        misses.variance = _KEPT**2 * misses.variance + 1
        summed, repeats = misses.total / math.sqrt(misses.variance), _KEPT / (1 - _KEPT)
        measure_size(size, used, (share, share, 1 - share), summed, repeats, least)
        size.logs[Cause.SLOW] = min(max(size.logs[Cause.SLOW], 0.0), math.log(_MOST_LASTING))
    else:
        # With no second landmark to show them, slow errors pass for motion.
        slot, miss = slot_of(learning.slots, i), white_score / math.sqrt(share)
        learn(size, used, slot, (1.0, 0.0, 1 / share), miss, least)
        highest = used[0] + _FASTEST_RISE
        size.logs[Cause.WHITE] = max(min(size.logs[Cause.WHITE], highest), math.log(learning.least))
        smoothness = _smoothness(misses, clipped(white_score), share)
        size.logs[Cause.SLOW] = smoothness * max(-size.logs[Cause.WHITE], 0.0)


@compiled
def learn_white_noise(rt: RuntimeRecord, s: SensorRecord) -> float:
    """Between `stack` and `update`. Returns the margin by which innovations count as larger.

    Where errors last, some shift all landmarks alike, and no innovation shows them.
    """
    learning = s.learning
    margin = math.exp(_mean_lasting(learning) / 4)
    for row in range(rt.rows):
        if learning.are_white[rt.row_channel[row]]:
            _learn_row(rt, s, row, margin * at(rt.f.scratch, row, 0))
    lasting = _mean_lasting(learning)
    for i in range(len(learning.are_white)):
        logs = size_of(learning.sizes, i).logs
        if learning.are_white[i] and size_of(learning.sizes, i).doubts[0]:
            # The channels of a sighting last alike.
            logs[Cause.SLOW] = lasting if learning.subjects > 1 else logs[Cause.SLOW]
            logs[Cause.WHITE] = max(logs[Cause.WHITE], math.log(learning.least) - logs[Cause.SLOW])
            scale = math.exp(logs[Cause.WHITE] + logs[Cause.SLOW])
            learning.scales[i] = min(max(scale, learning.least), LARGEST_SCALE)
    return margin
