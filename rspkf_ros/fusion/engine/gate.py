"""The gate: what a surprising measurement may do, and when the filter must give way."""

from rspkf_ros.core.chi_square import chi_square_tail
from rspkf_ros.core.manifold import is_angular
from rspkf_ros.core.rotation import wrap
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle_records import SensorRecord, Streak
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.compiler import compiled

LOCKOUT_MESSAGES = 3
"""Fewer surprises than this are outliers, however long they took."""

SURPRISE, ABSURD = 15.0, 400.0
"""The soft gate weighs down a NIS that exceeds the number of values by the first, and refuses one
above the second."""

_FAST = 0.25  # Seconds. Waiting for a faster sensor's next message costs little.
_OVERSHOOT = 10.0  # Times the miss, so that a step lands in its state and not in that one's rate.


class Verdict(Code):
    """On one group of one element, from worst to best. Up to REJECTED, its rows are left out."""

    UNUSABLE = 0
    REJECTED = 1
    DOWNWEIGHTED = 2
    PRIOR_WIDENED = 3
    LET_IN = 4
    """It does not fit, but the gate stands open."""
    TEMPERED = 5
    """It fits its stated variance, but not the smaller one that was learnt."""
    PASSED = 6


@compiled
def is_reweighted(verdict: int) -> bool:
    """Whether the noise was raised after `innovate`."""
    return (verdict == Verdict.DOWNWEIGHTED) | (verdict == Verdict.TEMPERED)


@compiled
def fits(s: SensorRecord, nis: float, m: int) -> bool:
    """Whether this NIS of m values is no surprise to the sensor's gate."""
    if s.soft:
        return nis <= m + SURPRISE
    return nis <= m or chi_square_tail(nis, m) >= s.tail


@compiled
def is_locked_out(streak: Streak, recover_after: float, now: float) -> bool:
    """Whether a group has surprised for so long that the estimate must be at fault."""
    return streak.count >= LOCKOUT_MESSAGES and 0 < recover_after <= now - streak.since


@compiled
def is_open(streak: Streak) -> bool:
    """After a lock-out the gate stays open until the sensor fits, since a rate may be wrong too."""
    return streak.count < 0


@compiled
def tally(streak: Streak, best: int, now: float) -> None:
    """Note the best `Verdict` on a group in one message."""
    if best >= Verdict.LET_IN:
        streak.count = -1 if best == Verdict.LET_IN else 0
    elif best >= Verdict.REJECTED:
        if streak.count == 0:
            streak.since = now
        streak.count += 1


@compiled
def downweight(
    f: SigmaPointFilter, first: int, m: int, nis: float, lone: bool, interval: float
) -> None:
    """After `innovate`, raise the noise of a surprising measurement in step with its NIS.

    This is an M-estimator's weight, as in dynamic covariance estimation (Pfeifer and others, 2017).
    Scaling R alone lets an uncertain filter follow at once. A fast sensor's first surprise is more
    likely a glitch, so there the whole variance of the innovation is scaled.
    """
    factor = nis / (m + SURPRISE)
    if lone and 0 < interval < _FAST:
        for i in range(m):
            factor = max(factor, nis / (m + SURPRISE) / f.innovation_pivots[i] ** 2)
    for i in range(first, first + m):
        for j in range(i, first + m if f.correlated else i + 1):
            f.noise[i, j] *= factor


@compiled
def widen_prior(f: SigmaPointFilter, first: int, m: int) -> None:
    """After `innovate`, widen the states that these rows measure by far more than the miss.

    Scaling the whole covariance would instead drag every correlated state along with the step.
    """
    slope = f.scratch_pivots
    for row in range(m):
        explained = 0.0
        # Undo the whitening and the root: slope = R^(-1/2) C rootᵀ.
        for j in range(f.own - 1, -1, -1):
            explained += f.slope[row, j] ** 2
            value = f.slope[row, j] / f.noise_pivots[row]
            for k in range(row if f.correlated else 0):
                value += f.noise_root[k, row] * f.slope[k, j]
            for k in range(j + 1, f.own):
                value -= f.root[j, k] * slope[k]
            slope[j] = value * f.root_pivots[j]
        if f.unexplained[row, row] - 1 > max(0.25 * explained, 1.0):
            continue  # h bends within the present spread, so its slope says nothing of a wider one.
        best, share = -1, 0.0
        for j in range(f.own):
            # A lever arm must not turn a step in position into one in heading.
            alike = is_angular(f, j) == (f.angular[first + row] != 0)
            candidate = slope[j] ** 2 * f.covariance[j, j] * (1.0 if alike else 1e-6)
            if candidate > share:
                best, share = j, candidate
        miss = f.measured[first + row] - f.average[0, row]
        if best >= 0:
            miss = _OVERSHOOT * (wrap(miss) if f.angular[first + row] else miss)
            f.covariance[best, best] += (miss / slope[best]) ** 2
