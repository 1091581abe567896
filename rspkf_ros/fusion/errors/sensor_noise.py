"""What `noise_learning` makes of a channel that has a slow error: the sizes of both its errors."""

import math

from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord, streak_of
from rspkf_ros.fusion.errors.error_records import Cause, Size, channel_of, size_of, slot_of
from rspkf_ros.fusion.errors.noise_learning import MEMORY, clipped, learn
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.vectors import at

PRIOR_DOUBTS = (1.0, 4.0, 1.0)
"""Variances of the logarithms, by `Cause`. A stated variance is often off by a factor of three,
and the slow error's, of which no message tells, by one of seven."""
CHANGE = 1e-3
"""The share of those that comes back each second, as the surroundings change."""
SMALLEST = 1e-2
"""The least factor on a figure that nobody doubted."""

_SURE = 2.0  # Deviations, or odds of 40 to 1.


@compiled
def white_factor(size: Size, may_fall: bool) -> float:
    """The factor on the stated variance.

    It may not fall for several landmarks, whose errors are tied in ways that no state has.
    """
    return max(math.exp(size.logs[Cause.WHITE]), 0.0 if may_fall else 1.0)


@compiled
def slow_factor(size: Size, is_lone: bool) -> float:
    """The factor on the slow error's variance, which starts at 1.

    The slowest part of a lone sensor's never shows. So there it is the mean of the log-normal
    belief, which keeps a margin while that is wide, and not the median.
    """
    doubt = size.doubts[4 * Cause.SLOW]
    margin = (doubt - PRIOR_DOUBTS[1]) / 2 if is_lone and doubt else 0.0
    return math.exp(size.logs[Cause.SLOW] + margin)


@compiled
def hidden_share(size: Size, white: float) -> float:
    """The share of the stated variance that surely is no white noise.

    A smooth error is no small one. What a sensor admits to and never shows is taken to last.
    """
    margin = math.exp(_SURE * math.sqrt(size.doubts[4 * Cause.WHITE]))
    return max(1 - white * margin, 0.0)


@compiled
def learn_sensor_noise(rt: RuntimeRecord, s: SensorRecord) -> None:
    """Between `stack` and `update`."""
    f, now = rt.f, rt.f.scope[rt.f.n]
    for row in range(rt.rows):
        i, k = rt.row_channel[row], rt.row_slot[row]
        c, miss = channel_of(s.errors.channels, i), at(f.innovation, row, 0)
        if k < 0:
            continue
        size, slot = size_of(s.errors.sizes, c.size), slot_of(s.errors.slots, c.slot + k)
        faded = (now - slot.seen_at) * rt.errors.fading[c.state + k]
        # A surprise that repeats the last one is a step, which is the gate's to follow.
        change, noise = f.measured[row] - f.average[0, row] - slot.last_miss, s.errors.white[i]
        repeats = change * change < 2 * _SURE**2 * noise * slot.stated
        slot.last_miss += change
        is_step = repeats and streak_of(s.streaks, s.group[i]).count > 1
        if c.learns and faded > 0 and not is_step:
            kept, spread = math.exp(-faded), 0.0
            for j in range(row + 1):
                spread += at(f.innovation_root, j, row) ** 2
            settled = rt.errors.settled_variance[c.state + k] * f.noise_pivots[row] ** 2
            # A lone sensor's logarithm counts from the prior's median, not from its mean.
            slow = math.log(slot.factor) + (PRIOR_DOUBTS[1] / 2 if c.count == 1 else 0.0)
            used = math.log(noise), slow, math.log(rt.errors.reckoning[0])
            step = kept, settled * (1 - kept * kept), spread
            learn(size, used, slot, step, miss, math.log(SMALLEST))
        slot.seen_at, score = now, clipped(at(f.scratch, row, 0))
        slot.misses = MEMORY * slot.misses + score
        slot.squares = MEMORY**2 * slot.squares + score * score
