"""What `noise_learning` makes of the process noise, and the tolerance that bridges its delay.

To one state, an update is a single reading, and its process noise is what a slow error's is to that
error. So under `filter.adaptive` each state has a `Size`, which its corrections teach.
"""

import math

from rspkf_ros.core.algorithm import cross_covariance
from rspkf_ros.core.linalg import solve_lower
from rspkf_ros.core.rotation import wrap
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord, is_parked
from rspkf_ros.fusion.errors.adaptation_records import ProcessLearning, noise_of
from rspkf_ros.fusion.errors.error_records import Cause, Slot, size_of, slot_of
from rspkf_ros.fusion.errors.noise_learning import (
    DOUBTED,
    DOUBTED_CHANGE,
    LARGEST_SCALE,
    SMALLEST_SCALE,
    clipped,
    forget,
    learn,
)
from rspkf_ros.fusion.errors.white_noise import learn_white_noise
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector
from rspkf_ros.jit.vectors import LANES, at, load, put, splat, store
from rspkf_ros.parameters.limits import TOLERANCE

_RECENT = 0.7
"""Kept of a sum of corrections from one to the next, so that it holds about three."""
_SURPRISE, _TOLERANCE_GAIN = 11.0, 0.04
"""Its square over its variance passes the first once in 1,000. From there c grows by the second."""
_MOVED, MOST_FALL = 4.0, math.log(3)
"""Rest says nothing of motion. Until a state moves by the first, in deviations, the logarithm of
the noise falls by no more than the second."""
_STALE = 0.003
"""What was learnt far from the present figure says little of it. At each message, this share of
the doubt comes back for each squared unit that the logarithm has lately moved."""
_UNTOUCHED = 1e-12  # Of a state's variance. An update that removes less tells nothing of it.


@compiled
def scale_noise(learning: ProcessLearning, noise: Vector) -> None:
    """Apply the learnt factors to the noise of one process step."""
    for i in range(len(learning.states)):
        state = noise_of(learning.states, i)
        noise[i] *= state.factor
        state.added += 0.0 if learning.follows else noise[i]


@compiled
def _note_motion(f: SigmaPointFilter, learning: ProcessLearning) -> None:
    """Let the process noise fall a little further each time that the robot has clearly moved."""
    moved = False
    for i in range(f.own):
        change = f.scope[i] - noise_of(learning.states, i).anchor
        for k in range(len(f.angles)):
            change = wrap(change) if f.angles[k] == i else change
        moved |= change * change > _MOVED**2 * at(f.covariance, i, i)
    for i in range(f.own if moved else 0):
        state = noise_of(learning.states, i)
        log = size_of(learning.sizes, i).logs[Cause.SLOW]
        state.anchor, state.floor = f.scope[i], max(log - MOST_FALL, state.least)


@compiled
def _find_corrections(rt: RuntimeRecord, s: SensorRecord, margin: float) -> None:
    """Into `seen`: each state's correction, and under it the variance that the update removes.

    `innovate` left the innovation in `scratch`, whitened by V. V⁻ᵀ K_xyᵀ is its gain.
    """
    f, m = rt.f, rt.rows
    cross_covariance(f, m)
    solve_lower(f.gain, f.innovation_root, f.innovation_pivots, m, f.own)
    for j in range(0, f.own, LANES):
        correction = removed = splat(0.0)
        for row in range(m):
            gain = load(f.gain, row, j) * splat(s.learning.measured[rt.row_channel[row]])
            correction += gain * splat(clipped(margin * at(f.scratch, row, 0)))
            removed += gain * gain
        store(f.seen, 0, j, correction)
        store(f.seen, 1, j, removed)
    for k in range(f.spared_count):
        put(f.seen, 1, f.spared[k], 0.0)


@compiled
def _is_corrected(f: SigmaPointFilter, i: int) -> bool:
    """After `_find_corrections`."""
    return at(f.seen, 1, i) > _UNTOUCHED * at(f.covariance, i, i)


@compiled
def _change_unit(slot: Slot, white: float, room: float) -> None:
    """Count the slopes in another white variance, and let those of the variance fit `room`."""
    change, slot.stated = slot.stated / white, white
    kept = min(room / ((slot.variance_by_white + slot.variance_by_slow) * change + 1e-300), 1.0)
    slot.mean_by_white *= math.sqrt(change)
    slot.mean_by_slow *= math.sqrt(change)
    slot.variance_by_white *= change * kept
    slot.variance_by_slow *= change * kept


@compiled
def _learn_state(f: SigmaPointFilter, learning: ProcessLearning, i: int) -> float:
    """Returns the step of the logarithm of its noise."""
    state = noise_of(learning.states, i)
    size, slot = size_of(learning.sizes, i), slot_of(learning.slots, i)
    correction, removed, variance = at(f.seen, 0, i), at(f.seen, 1, i), at(f.covariance, i, i)
    # The reading that would do the same has an innovation of this variance, and this white noise.
    spread = variance * variance / removed
    white = max(spread - variance, _UNTOUCHED * spread)
    # Other sensors may have corrected it since, and the causes cannot explain more than there is.
    added, state.added = min(state.added, variance), 0.0
    _change_unit(slot, white, (variance - added) / white)
    before = size.logs[Cause.SLOW]
    stale = _STALE * (before - size.usual[Cause.SLOW]) ** 2
    forget(size, f.scope[f.n], (DOUBTED, DOUBTED, DOUBTED), DOUBTED_CHANGE, stale)
    # Whatever the other two causes call for, their own learners do.
    size.logs[Cause.WHITE] = size.logs[Cause.MOTION] = 0.0
    miss, step = correction * variance / removed, (1.0, added / white, spread / white)
    state.felt = before + (1 - removed / variance) ** 2 * (state.felt - before)
    used = 0.0, state.felt, 0.0
    learn(size, used, slot, step, miss / math.sqrt(white), math.log(SMALLEST_SCALE))
    return max(size.logs[Cause.SLOW], state.floor) - before


@compiled
def _learn_process(f: SigmaPointFilter, learning: ProcessLearning, s: SensorRecord) -> None:
    """Figures are often wrong together, so each follows the others as far as it is in doubt."""
    total = count = 0.0
    for i in s.learning.corrects:
        has_noise = noise_of(learning.states, i).added > 0 or slot_of(learning.slots, i).stated > 0
        if has_noise and _is_corrected(f, i):
            total, count = total + _learn_state(f, learning, i), count + 1
    for i in s.learning.corrects:
        state, size = noise_of(learning.states, i), size_of(learning.sizes, i)
        log = size.logs[Cause.SLOW] + size.doubts[4 * Cause.SLOW] / DOUBTED * total / max(count, 1)
        if size.doubts[0]:
            size.logs[Cause.SLOW] = min(max(log, state.floor), math.log(LARGEST_SCALE))
            state.factor = min(math.exp(size.logs[Cause.SLOW]), LARGEST_SCALE)


@compiled
def _surprise(f: SigmaPointFilter, learning: ProcessLearning, s: SensorRecord) -> float:
    """The largest square of a state's last few corrections, over its variance."""
    largest = 0.0
    for i in s.learning.corrects:
        if _is_corrected(f, i):
            state = noise_of(learning.states, i)
            state.recent = _RECENT * state.recent + at(f.seen, 0, i)
            state.recent_variance = _RECENT**2 * state.recent_variance + at(f.seen, 1, i)
            largest = max(largest, state.recent**2 / state.recent_variance)
    return largest


@compiled
def adapt(rt: RuntimeRecord, s: SensorRecord) -> None:
    """Between `stack` and `update`: learn from the innovation, and add to `rt.tolerance`."""
    f, learning = rt.f, rt.learning
    if learning.follows:
        return
    s.learning.added_tolerance[0] = 0.0
    if is_parked(rt, f.scope):
        for i in range(f.own):
            noise_of(learning.states, i).added = 0.0
        return
    _find_corrections(rt, s, learn_white_noise(rt, s) if learning.learns_scales else 1.0)
    if learning.learns_scales:
        _note_motion(f, learning)
        _learn_process(f, learning, s)
    if learning.raises_tolerance and not rt.searching:
        added = _TOLERANCE_GAIN * max(_surprise(f, learning, s) - _SURPRISE, 0.0)
        s.learning.added_tolerance[0], rt.tolerance = added, min(rt.tolerance + added, TOLERANCE)
