"""Give each landmark's slow error a state, of the size that has been learnt.

A slow error is a first-order Gauss-Markov process. A sensor has a small pool of states for them.
"""

import math

from rspkf_ros.core.linear_terms import resize
from rspkf_ros.core.manifold import detach
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.errors.error_records import (
    Cause,
    ChannelErrors,
    ProcessErrors,
    channel_of,
    size_of,
    slot_of,
)
from rspkf_ros.fusion.errors.noise_learning import forget
from rspkf_ros.fusion.errors.sensor_noise import CHANGE, PRIOR_DOUBTS, hidden_share, slow_factor
from rspkf_ros.fusion.statuses import Event
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector

OTHER_SOLUTION = 25.0
"""A stated variance that changes by this factor comes from another kind of solution, as when RTK
is won or lost. Its error is a new one."""
STEADY = 16.0
"""A squared sum of innovations over their summed squares. White ones reach it once in 15,000."""


@compiled
def begin_step_of_terms(f: SigmaPointFilter, e: ProcessErrors, noise: Vector, dt: float) -> None:
    """Let the slow errors fade over one process step, and put what was learnt into its noise."""
    for k in range(len(e.reckoned)):
        noise[e.reckoned[k]] *= e.reckoning[0]
    for i in range(f.own, f.n):
        if e.fading[i] or f.kept[0, i] != 1:
            kept = f.kept[0, i] = 1 / (1 + dt * e.fading[i])
            noise[i] += e.settled_variance[i] * (1 - kept * kept)


@compiled
def find_slot(s: SensorRecord, c: ChannelErrors) -> int:
    """Which of a channel's slots the prepared element has, or -1."""
    for k in range(c.count):
        if slot_of(s.errors.slots, c.slot + k).subject == s.conditions.subject + 1:
            return k
    return -1


@compiled
def _free_slot(s: SensorRecord, c: ChannelErrors, now: float) -> int:
    """One that is unused, or whose error has faded since it was last seen. Else -1."""
    found, oldest = -1, now - c.time
    for k in range(c.count):
        slot = slot_of(s.errors.slots, c.slot + k)
        if slot.subject == 0:
            return k
        if slot.seen_at < oldest:
            found, oldest = k, slot.seen_at
    return found


@compiled
def _moving_ratio(s: SensorRecord, c: ChannelErrors, stated: float) -> float:
    return (c.ratio + c.variance / stated) * slow_factor(
        size_of(s.errors.sizes, c.size), c.count == 1
    )


@compiled
def noise_without_state(s: SensorRecord, c: ChannelErrors, stated: float, interval: float) -> float:
    """The white variance that weighs as much: (1 + ρ) / (1 - ρ) times the slow error's."""
    lasting = 1 / math.tanh(interval / (2 * c.time)) if interval > 0 else 1.0
    return stated * _moving_ratio(s, c, stated) * lasting


@compiled
def _enlarge(f: SigmaPointFilter, state: int, direct: int, variance: float) -> None:
    """An error that was larger all along has put the state that it hides in as much doubt."""
    f.covariance[state, state] += variance
    if direct >= 0:
        f.covariance[direct, direct] += variance
        f.covariance[direct, state] -= variance
        f.covariance[state, direct] -= variance


@compiled
def take_slot(rt: RuntimeRecord, s: SensorRecord, channel: int, stated: float) -> None:
    """Before the points are drawn: fit the prepared element's state to what is now known."""
    f, c = rt.f, channel_of(s.errors.channels, channel)
    now, size, k = f.scope[f.n], size_of(s.errors.sizes, c.size), find_slot(s, c)
    forget(size, now, PRIOR_DOUBTS, CHANGE, 0.0)
    is_new = k < 0
    k = _free_slot(s, c, now) if is_new else k
    if k < 0:
        return
    slot, state = slot_of(s.errors.slots, c.slot + k), c.state + k
    is_new = is_new or stated * OTHER_SOLUTION < slot.stated
    has_grown = stated > OTHER_SOLUTION * slot.stated
    share = 1.0 if is_new or has_grown else min((now - slot.seen_at) / c.time, 1.0)
    slot.stated += share * (stated - slot.stated)
    moving = _moving_ratio(s, c, slot.stated)
    ratio = moving + hidden_share(size, s.errors.white[channel])
    variance = ratio * slot.stated
    if is_new:
        f.scope[state] = slot.mean_by_white = slot.mean_by_slow = 0.0
        slot.variance_by_white = slot.variance_by_slow = 0.0
        slot.misses = slot.squares = 0.0
        slot.subject, slot.seen_at = s.conditions.subject + 1, now
        detach(f, state, variance)
    elif has_grown:
        f.covariance[state, state] += max(variance - rt.errors.settled_variance[state], 0.0)
    elif ratio < slot.ratio:
        resize(f, state, ratio / slot.ratio)
    else:
        _enlarge(f, state, c.direct, (ratio / slot.ratio - 1) * f.covariance[state, state])
    rt.events |= Event.RENEWED if is_new or has_grown else 0
    slot.ratio, slot.factor = ratio, slow_factor(size, c.count == 1)
    rt.errors.settled_variance[state], rt.errors.fading[state] = variance, moving / (ratio * c.time)


@compiled
def has_drifted(rt: RuntimeRecord, s: SensorRecord, first: int, m: int) -> bool:
    """Whether a slow error of these rows has grown steadily past the stated deviation.

    A slow error wanders. What keeps its direction is a fault of dead reckoning, which a lone
    sensor's slow error would follow for good.
    """
    drifts = False
    for row in range(first, first + m):
        c = channel_of(s.errors.channels, rt.row_channel[row])
        if c.count == 1:
            slot = slot_of(s.errors.slots, c.slot)
            is_steady = slot.misses**2 > STEADY * slot.squares
            drifts |= is_steady and rt.f.scope[c.state] ** 2 > slot.stated
    return drifts


@compiled
def give_back(rt: RuntimeRecord, s: SensorRecord, first: int, m: int) -> None:
    """The estimate was at fault. Clear these rows' slow errors, so that they miss by all of it."""
    for row in range(first, first + m if len(s.errors.sizes) else 0):
        c = channel_of(s.errors.channels, rt.row_channel[row])
        if c.count == 1:
            rt.f.measured[row] += rt.f.scope[c.state]
            rt.f.scope[c.state] = 0.0


@compiled
def blame_the_pose(f: SigmaPointFilter, s: SensorRecord) -> None:
    """For a story that explains a drift: the sensor was right, and no noisier than usual."""
    for i in range(len(s.errors.channels)):
        c = channel_of(s.errors.channels, i)
        if c.count == 1 and c.places and c.direct >= 0:
            f.scope[c.direct] += f.scope[c.state]
            f.scope[c.state], size = 0.0, size_of(s.errors.sizes, c.size)
            for cause in range(Cause.MOTION):
                size.logs[cause] = min(size.logs[cause], size.usual[cause])


@compiled
def blame_the_sensor(s: SensorRecord, times: float) -> None:
    """For the opposite story: a lone sensor's slow error is so many times what was learnt."""
    for k in range(len(s.errors.sizes)):
        is_lone = False
        for i in range(len(s.errors.channels)):
            c = channel_of(s.errors.channels, i)
            is_lone |= c.count == 1 and c.size == k and c.learns != 0
        size_of(s.errors.sizes, k).logs[Cause.SLOW] += 2 * math.log(times) * is_lone


@compiled
def stated_share(rt: RuntimeRecord, s: SensorRecord, first: int, row: int) -> float:
    """After `innovate`: the row's variance, over what it would be by the file's figures."""
    i, own = rt.row_channel[first + row], rt.f.innovation_pivots[row] ** 2
    c = channel_of(s.errors.channels, i)
    if c.count:
        return 1 / (1 + max(1 / s.errors.white[i] - 1, 0.0) * own)
    if c.reckons:
        return s.errors.leniency
    return 1 / (1 + (1 / s.errors.leniency - 1) * (1 - own))  # Only the forecast was narrowed.


@compiled
def stated_nis(rt: RuntimeRecord, s: SensorRecord, first: int, m: int, nis: float) -> float:
    """The NIS by the file's figures, however far learning has lowered them."""
    if s.errors.leniency == 1 or not math.isfinite(nis):
        return nis
    squares = 0.0
    for row in range(m):
        squares += rt.f.scratch[row, 0] ** 2 * stated_share(rt, s, first, row)
    return squares
