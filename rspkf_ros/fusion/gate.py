"""The outlier gate, and the way out when it has locked a sensor out."""

import math

from rspkf_ros.core.manifold import wrap
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.runtime import SensorRecord
from rspkf_ros.jit.compiler import compiled

LOCKOUT_MESSAGES = 3
"""Fewer gated messages than this are outliers, however long they took."""


@compiled
def chi_square_tail(value: float, freedom: int) -> float:
    """The chance that a good measurement's NIS is above `value`."""
    half, odd = 0.5 * max(value, 0.0), freedom % 2
    tail = math.erfc(math.sqrt(half)) if odd else 0.0
    term = math.exp(-half) * (2 * math.sqrt(half / math.pi) if odd else 1.0)
    for k in range(freedom // 2):
        tail += term
        term *= half / (k + 1 + 0.5 * odd)
    return tail


@compiled
def is_locked_out(s: SensorRecord, group: int, now: float) -> bool:
    """Whether this group has been gated for so long that the estimate must be at fault."""
    enough = s.streaks[2 * group] >= LOCKOUT_MESSAGES
    return enough and 0 < s.recover_after <= now - s.streaks[2 * group + 1]


@compiled
def is_open(s: SensorRecord, group: int) -> bool:
    """After a lock-out the gate stays open until the sensor fits, since a rate may be wrong too."""
    return s.streaks[2 * group] < 0


@compiled
def tally(s: SensorRecord, group: int, now: float, passed: int, let_in: int, failed: int) -> None:
    """Note how a group fared in one message."""
    if passed or let_in:
        s.streaks[2 * group] = 0 if passed else -1
    elif failed:
        if s.streaks[2 * group] == 0:
            s.streaks[2 * group + 1] = now
        s.streaks[2 * group] += 1


@compiled
def _is_angular(f: SigmaPointFilter, state: int) -> bool:
    found = False
    for k in range(len(f.angles)):
        found |= f.angles[k] == state
    for k in range(len(f.rotations)):
        found |= 0 <= state - f.rotations[k] < 3
    return found


@compiled
def loosen(f: SigmaPointFilter, first: int, m: int) -> None:
    """After `innovate`, widen the states that these rows measure until the rows fit.

    Scaling the whole covariance would instead drag every correlated state along with the step.
    """
    slope = f.scratch_pivots
    for row in range(m):
        # Undo the whitening and the root: slope = R^(-1/2) C rootᵀ.
        for j in range(f.n - 1, -1, -1):
            value = f.slope[row, j] / f.noise_pivots[row]
            for k in range(row if f.correlated else 0):
                value += f.noise_root[k, row] * f.slope[k, j]
            for k in range(j + 1, f.n):
                value -= f.root[j, k] * slope[k]
            slope[j] = value * f.root_pivots[j]
        best, share = -1, 0.0
        for j in range(f.n):
            # A lever arm must not turn a step in position into one in heading.
            alike = _is_angular(f, j) == (f.angular[first + row] != 0)
            candidate = slope[j] ** 2 * f.covariance[j, j] * (1.0 if alike else 1e-6)
            if candidate > share:
                best, share = j, candidate
        miss = f.measured[first + row] - f.average[0, row]
        if best >= 0:
            # Ten times the miss, so that the step lands in this state and not in its rate.
            miss = 10 * (wrap(miss) if f.angular[first + row] else miss)
            f.covariance[best, best] += (miss / slope[best]) ** 2
