"""The one learner of noise: how much of some misses is white, slow, or motion, by likelihood.

This is the recursive prediction error method (Ljung and Söderström, 1983). A small Kalman filter
follows the logarithms of the three variances. Each innovation measures them twice: by its size,
and by its likeness to earlier ones. The slopes for that come from a scalar filter of the same gain.
`sensor_noise` gives it the sensors' innovations, and `motion_noise` the states' corrections.
"""

import math

from rspkf_ros.fusion.errors.error_records import Size, Slot
from rspkf_ros.jit.compiler import compiled

Causes = tuple[float, float, float]
"""A number for each `Cause`."""
_Step = tuple[float, float, float]

DOUBTED = 10.0
"""The prior variance of the logarithm of a figure that `filter.adaptive` doubts: a factor of 25."""
DOUBTED_CHANGE = 3e-5
"""The share of that which comes back each second."""
SMALLEST_SCALE, LARGEST_SCALE = 1e-3, 1e4
"""Factors on a variance."""

OUTLIER = 3.0  # Deviations. No innovation counts for more.
MEMORY = 0.98  # Kept of a fading sum from one innovation to the next, so that it holds fifty.
_TINY = 1e-2  # Deviations. None counts for less, since a rounded reading may fit exactly.
# The logarithm of a squared standard normal (Harvey, Ruiz and Shephard, 1994).
_LOG_SQUARE_MEAN, _LOG_SQUARE_VARIANCE = -1.2704, math.pi**2 / 2


@compiled
def clipped(score: float) -> float:
    """A normalised innovation, as far as it counts."""
    return min(max(score, -OUTLIER), OUTLIER)


@compiled
def forget(size: Size, now: float, priors: Causes, pace: float, more: float) -> None:
    """Give back a share of the prior's doubts: `pace` a second, and `more`. At first, all."""
    share = min(pace * abs(now - size.learnt_at) + more, 1.0) if size.doubts[0] else 1.0
    for i in range(3):
        for j in range(3):
            prior = priors[i] if i == j else 0.0
            size.doubts[3 * i + j] += share * (prior - size.doubts[3 * i + j])
    size.learnt_at = now


@compiled
def _measure(
    size: Size, used: Causes, slopes: Causes, miss: float, variance: float, least: float
) -> None:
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
        logs[i] = min(max(logs[i] + step, least), math.log(LARGEST_SCALE))
        for j in range(3):
            doubts[3 * i + j] -= shared[i] * shared[j] / variance


@compiled
def measure_size(
    size: Size, used: Causes, shares: Causes, score: float, repeats: float, least: float
) -> None:
    """Learn from a normalised miss, in whose variance the causes have these shares.

    `repeats` such misses tell as much as one that is independent. No logarithm goes below `least`.
    """
    excess = 2 * math.log(max(abs(score), _TINY)) - _LOG_SQUARE_MEAN
    _measure(size, used, shares, excess, repeats * _LOG_SQUARE_VARIANCE, least)


@compiled
def learn(size: Size, used: Causes, slot: Slot, step: _Step, miss: float, least: float) -> None:
    """Learn from an innovation of a quantity that wanders, in units of the white noise.

    `step` holds the share that the quantity kept since the last reading, the variance that it
    gained, and the variance of this innovation.
    """
    kept, added, spread = step
    by_white = kept * kept * slot.variance_by_white
    by_slow = kept * kept * slot.variance_by_slow + added
    mean_by_white, mean_by_slow = kept * slot.mean_by_white, kept * slot.mean_by_slow
    deviation, left = math.sqrt(spread), 1 / spread  # The second is one less the gain.
    score = clipped(miss / deviation)
    # One factor on all three would scale the variance, and leave the mean. That gives the third.
    white, slow = mean_by_white / deviation, mean_by_slow / deviation
    _measure(size, used, (white, slow, -white - slow), score, 1.0, least)
    white, slow = left * (by_white + 1), left * by_slow
    measure_size(
        size, used, (white, slow, max(1 - white - slow, 0.0)), miss / deviation, 1.0, least
    )
    slot.mean_by_white = left * (mean_by_white + (white - 1) * score * deviation)
    slot.mean_by_slow = left * (mean_by_slow + slow * score * deviation)
    slot.variance_by_white = left * left * by_white + (1 - left) ** 2
    slot.variance_by_slow = left * left * by_slow
    for cause in range(3):
        size.usual[cause] += (1 - MEMORY) * (size.logs[cause] - size.usual[cause])
