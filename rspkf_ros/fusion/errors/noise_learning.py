"""Learn how much of a sensor's error is white and how much is slow, by recursive likelihood.

This is the recursive prediction error method (Ljung and Söderström, 1983). A small Kalman filter
follows the logarithms of the two variances. Each innovation measures them twice: by its size, and
by its likeness to earlier ones. The slopes for that come from a scalar filter of the same gain.
"""

import math

from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.errors.slow_memory import Size, Slot, channel_of, size_of, slot_of
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.vectors import at

WHITE_DOUBT, SLOW_DOUBT = 1.0, 5.0
"""Prior variances of the logarithms. A stated variance is often off by a factor of three, and the
slow error's, of which no message tells, by one of ten."""
CHANGE = 1 / 1000
"""The share of those that comes back each second, as the surroundings change."""
SMALLEST, LARGEST = math.log(1e-2), math.log(1e4)

_OUTLIER = 3.0  # Deviations. No innovation counts for more.
_TINY = 1e-2  # Deviations. Nor for less, since a rounded reading may fit exactly.
# The logarithm of a squared standard normal (Harvey, Ruiz and Shephard, 1994).
_LOG_SQUARE_MEAN, _LOG_SQUARE_VARIANCE = -1.2704, math.pi**2 / 2
_SURE = 2.0  # Deviations, or odds of 40 to 1.


@compiled
def hidden_share(size: Size) -> float:
    """The share of the stated variance that surely is no white noise.

    A smooth error is no small one. What a sensor admits to and never shows is taken to last.
    """
    return max(-math.expm1(size.white + _SURE * math.sqrt(size.white_doubt)), 0.0)


@compiled
def _measure(size: Size, by_white: float, by_slow: float, miss: float, variance: float) -> None:
    with_white = size.white_doubt * by_white + size.shared_doubt * by_slow
    with_slow = size.shared_doubt * by_white + size.slow_doubt * by_slow
    weight = 1 / (variance + by_white * with_white + by_slow * with_slow)
    size.white = min(max(size.white + weight * with_white * miss, SMALLEST), LARGEST)
    size.slow = min(max(size.slow + weight * with_slow * miss, SMALLEST), LARGEST)
    size.white_doubt -= weight * with_white * with_white
    size.shared_doubt -= weight * with_white * with_slow
    size.slow_doubt -= weight * with_slow * with_slow


@compiled
def _forget(size: Size, now: float) -> None:
    share = min(CHANGE * abs(now - size.learnt_at), 1.0) if size.white_doubt else 1.0
    size.white_doubt += share * (WHITE_DOUBT - size.white_doubt)
    size.shared_doubt -= share * size.shared_doubt
    size.slow_doubt += share * (SLOW_DOUBT - size.slow_doubt)
    size.learnt_at = now


@compiled
def _learn(size: Size, slot: Slot, kept: float, added: float, miss: float, spread: float) -> None:
    """In units of the white noise: since the last reading the slow error kept a share and had a
    variance added, and this innovation has the variance `spread`."""
    by_white = kept * kept * slot.variance_by_white
    by_slow = kept * kept * slot.variance_by_slow + added
    mean_by_white, mean_by_slow = kept * slot.mean_by_white, kept * slot.mean_by_slow
    deviation = math.sqrt(spread)
    score = min(max(miss / deviation, -_OUTLIER), _OUTLIER)
    _measure(size, mean_by_white / deviation, mean_by_slow / deviation, score, 1.0)
    excess = 2 * math.log(max(abs(miss) / deviation, _TINY)) - _LOG_SQUARE_MEAN
    _measure(size, (by_white + 1) / spread, by_slow / spread, excess, _LOG_SQUARE_VARIANCE)
    left = 1 / spread  # One less the gain.
    slot.mean_by_white = left * (mean_by_white + (left * (by_white + 1) - 1) * score * deviation)
    slot.mean_by_slow = left * (mean_by_slow + left * by_slow * score * deviation)
    slot.variance_by_white = left * left * by_white + (1 - left) ** 2
    slot.variance_by_slow = left * left * by_slow


@compiled
def learn_noise(rt: RuntimeRecord, s: SensorRecord) -> None:
    """Between `stack` and `update`."""
    f, now = rt.f, rt.f.scope[rt.f.n]
    for row in range(rt.rows):
        c, k = channel_of(s.slow.channels, rt.row_channel[row]), rt.row_slot[row]
        if k < 0:
            continue
        size, slot = size_of(s.slow.sizes, c.size), slot_of(s.slow.slots, c.slot + k)
        faded = (now - slot.seen_at) * rt.fading[c.state + k]
        if c.learns and faded > 0:
            kept, spread = math.exp(-faded), 0.0
            for i in range(row + 1):
                spread += at(f.innovation_root, i, row) ** 2
            added = rt.settled_variance[c.state + k] * (1 - kept * kept) * f.noise_pivots[row] ** 2
            _forget(size, now)
            _learn(size, slot, kept, added, at(f.innovation, row, 0), spread)
        slot.seen_at = now
