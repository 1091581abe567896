"""Learn how much of a sensor's misses are white noise, slow error and motion, by likelihood.

This is the recursive prediction error method (Ljung and Söderström, 1983). A small Kalman filter
follows the logarithms of the three variances. Each innovation measures them twice: by its size,
and by its likeness to earlier ones. The slopes for that come from a scalar filter of the same gain.
"""

import math

from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord, streak_of
from rspkf_ros.fusion.errors.error_records import (
    Cause,
    ChannelErrors,
    Size,
    Slot,
    channel_of,
    size_of,
    slot_of,
)
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.vectors import at

PRIOR_DOUBTS = (1.0, 4.0, 1.0)
"""Variances of the logarithms, by `Cause`. A stated variance is often off by a factor of three,
and the slow error's, of which no message tells, by one of seven."""
CHANGE = 1e-3
"""The share of those that comes back each second, as the surroundings change."""
SMALLEST, LARGEST = 1e-2, 1e4
"""Factors on a variance."""

OUTLIER = 3.0  # Deviations. No innovation counts for more.
_TINY = 1e-2  # Deviations. Nor for less, since a rounded reading may fit exactly.
# The logarithm of a squared standard normal (Harvey, Ruiz and Shephard, 1994).
_LOG_SQUARE_MEAN, _LOG_SQUARE_VARIANCE = -1.2704, math.pi**2 / 2
_SURE = 2.0  # Deviations, or odds of 40 to 1.
_DRIFT_KEPT = 0.98  # From one innovation to the next, so that a drift is one of fifty messages.

_Slopes = tuple[float, float, float]


@compiled
def white_factor(rt: RuntimeRecord, size: Size, c: ChannelErrors) -> float:
    """The factor on the stated variance.

    It does not fall for several landmarks, whose errors are tied in ways that no state has. Nor
    does it during a search, which a wobble of millimetres would then decide.
    """
    return max(math.exp(size.logs[Cause.WHITE]), 1.0 if c.count > 1 or rt.searching else 0.0)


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
def _measure(size: Size, used: _Slopes, slopes: _Slopes, miss: float, variance: float) -> None:
    """`used` are the logarithms with which the filter ran, and so those of the slopes."""
    logs, doubts = size.logs, size.doubts
    shared = (
        doubts[0] * slopes[0] + doubts[1] * slopes[1] + doubts[2] * slopes[2],
        doubts[3] * slopes[0] + doubts[4] * slopes[1] + doubts[5] * slopes[2],
        doubts[6] * slopes[0] + doubts[7] * slopes[1] + doubts[8] * slopes[2],
    )
    for i in range(3):
        miss -= slopes[i] * (logs[i] - used[i])
        variance += slopes[i] * shared[i]
    for i in range(3):
        step = shared[i] * miss / variance
        logs[i] = min(max(logs[i] + step, math.log(SMALLEST)), math.log(LARGEST))
        for j in range(3):
            doubts[3 * i + j] -= shared[i] * shared[j] / variance


@compiled
def forget(size: Size, now: float) -> None:
    """Let the doubts grow back with time. At the first message they are the prior's."""
    share = min(CHANGE * abs(now - size.learnt_at), 1.0) if size.doubts[0] else 1.0
    for i in range(3):
        for j in range(3):
            prior = PRIOR_DOUBTS[i] if i == j else 0.0
            size.doubts[3 * i + j] += share * (prior - size.doubts[3 * i + j])
    size.learnt_at = now


@compiled
def _learn(
    size: Size, used: _Slopes, slot: Slot, kept: float, added: float, miss: float, spread: float
) -> None:
    """In units of the white noise: since the last reading the slow error kept a share and had a
    variance added, and this innovation has the variance `spread`."""
    by_white = kept * kept * slot.variance_by_white
    by_slow = kept * kept * slot.variance_by_slow + added
    mean_by_white, mean_by_slow = kept * slot.mean_by_white, kept * slot.mean_by_slow
    deviation, left = math.sqrt(spread), 1 / spread  # The second is one less the gain.
    score = min(max(miss / deviation, -OUTLIER), OUTLIER)
    # One factor on all three would scale the variance, and leave the mean. That gives the third.
    white, slow = mean_by_white / deviation, mean_by_slow / deviation
    _measure(size, used, (white, slow, -white - slow), score, 1.0)
    excess = 2 * math.log(max(abs(miss) / deviation, _TINY)) - _LOG_SQUARE_MEAN
    white, slow = left * (by_white + 1), left * by_slow
    _measure(size, used, (white, slow, max(1 - white - slow, 0.0)), excess, _LOG_SQUARE_VARIANCE)
    slot.mean_by_white = left * (mean_by_white + (white - 1) * score * deviation)
    slot.mean_by_slow = left * (mean_by_slow + slow * score * deviation)
    slot.variance_by_white = left * left * by_white + (1 - left) ** 2
    slot.variance_by_slow = left * left * by_slow


@compiled
def learn_noise(rt: RuntimeRecord, s: SensorRecord) -> None:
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
            added = settled * (1 - kept * kept)
            # A lone sensor's logarithm counts from the prior's median, not from its mean.
            slow = math.log(slot.factor) + (PRIOR_DOUBTS[1] / 2 if c.count == 1 else 0.0)
            used = math.log(s.errors.white[i]), slow, math.log(rt.errors.reckoning[0])
            _learn(size, used, slot, kept, added, miss, spread)
            for cause in range(3):
                size.usual[cause] += (1 - _DRIFT_KEPT) * (size.logs[cause] - size.usual[cause])
        slot.seen_at, score = now, min(max(at(f.scratch, row, 0), -OUTLIER), OUTLIER)
        slot.misses = _DRIFT_KEPT * slot.misses + score
        slot.squares = _DRIFT_KEPT**2 * slot.squares + score * score
