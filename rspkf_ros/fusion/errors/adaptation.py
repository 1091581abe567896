"""`filter.adaptive`, compiled: learn the noise scales, and raise the tolerance on a surprise.

With the right noise, whitened innovations have a variance of 1 and no memory. So a fading sum z
of a state's corrections has the variance v that the updates took off P, and z²/v averages 1. Each
scale follows such a ratio less 1, its *evidence*. docs/adaptation.md has the reasons.
"""

import math

from rspkf_ros.core.algorithm import cross_covariance
from rspkf_ros.core.linalg import solve_lower
from rspkf_ros.core.rotation import wrap
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.errors.adaptation_memory import (
    LARGEST_SCALE,
    OfChannel,
    OfState,
    ProcessLearning,
)
from rspkf_ros.fusion.errors.error_records import channel_of
from rspkf_ros.jit.compiler import compiled, inlined
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.jit.vectors import LANES, at, load, put, splat, store
from rspkf_ros.parameters.limits import TOLERANCE

_CLIP = 2.75  # Deviations. An outlier teaches no more than this.
_FADING = 0.7  # Of the short sums, which hold about three messages.

# c grows by the second as z²/v passes the first. A slow filter loses much by each false alarm.
_SURPRISE, _TOLERANCE_GAIN = 11.0, 0.04
_ALARM, _GENTLE = 16.0, 0.1  # Past the first, a scale that a calm took below the second leaps up.

# A rate has three parts: a steady one, one that starts high and fades with experience, and one
# that grows while the evidence keeps its sign.
_NOISE_RATES = 0.05, 2.5, 1.0
_VARIANCE_RATES = 0.004, 2.0, 0.03
_SLOWEST = 10.0  # Seconds. A filter with far too little noise hardly corrects, yet must learn.
_SHARED = 0.3  # Of a state's step, since figures are often wrong together.
_MOVED, _MOST_FALL = 4.0, 3.0  # Until a state moves by these deviations, noise falls by no more.

_PERSISTENCE_RATE, _PERSISTENCE_ALLOWED, _MOST_PERSISTENCE = 0.004, 1.1, 8.0
_SMOOTH_SHARE = 0.15  # Of a smooth error's weight: small enough not to hold up a white one.


@inlined
def _stepped(scale: float, step: float) -> float:
    """Nearly scale · exp(step), at less cost and with no leap for a large step."""
    return scale * (1 + step) if step > 0 else scale / (1 - step)


@inlined
def _acceleration(trend: float) -> float:
    """Near 1 while the evidence keeps its sign, and else near 0.

    Steps then grow, as in accelerated stochastic approximation (Kesten, 1958).
    """
    return trend**4


@inlined
def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@compiled
def scale_noise(learning: ProcessLearning, noise: Vector, dt: float) -> None:
    """Apply the learnt scales to the noise of one process step."""
    states = learning.states
    for i in range(len(states)):
        noise[i] *= at(states, i, OfState.SCALE)
    for i in range(0 if learning.follows else len(states)):
        put(states, i, OfState.NEW_NOISE, at(states, i, OfState.NEW_NOISE) + noise[i])
        put(states, i, OfState.WAITED, at(states, i, OfState.WAITED) + dt)


@inlined
def _note_motion(f: SigmaPointFilter, states: Matrix, least: Vector) -> None:
    """Let the process noise fall a little further each time that the robot has clearly moved."""
    moved = False
    for i in range(f.own):
        change, limit = f.scope[i] - at(states, i, OfState.ANCHOR), at(f.covariance, i, i)
        if change * change > _MOVED**2 * limit:
            for k in range(len(f.angles)):
                change = wrap(change) if f.angles[k] == i else change
            moved |= change * change > _MOVED**2 * limit
        moved |= at(states, i, OfState.FLOOR) == 0
    for i in range(f.own if moved else 0):
        put(states, i, OfState.ANCHOR, f.scope[i])
        put(
            states, i, OfState.FLOOR, max(at(states, i, OfState.SCALE) * (1 / _MOST_FALL), least[i])
        )


@inlined
def _find_corrections(rt: RuntimeRecord, s: SensorRecord, margin: float) -> None:
    """Into `seen`: each state's correction, and under it the variance that the update removes.

    `innovate` left the innovation in `scratch`, whitened by V. V⁻ᵀ K_xyᵀ is its gain.
    """
    f, m = rt.f, rt.rows
    cross_covariance(f, m)
    solve_lower(f.gain, f.innovation_root, f.innovation_pivots, m, f.n)
    for j in range(0, f.n, LANES):
        correction = removed = splat(0.0)
        for row in range(m):
            gain = load(f.gain, row, j) * splat(float(s.learning.measured[rt.row_channel[row]]))
            correction += gain * splat(_within(margin * at(f.scratch, row, 0), -_CLIP, _CLIP))
            removed += gain * gain
        store(f.seen, 0, j, correction)
        store(f.seen, 1, j, removed)
    for k in range(f.spared_count):
        put(f.seen, 1, f.spared[k], 0.0)


@inlined
def _fade(states: Matrix, i: int, j: int, kept: float, value: float) -> float:
    total = kept * at(states, i, j) + value
    put(states, i, j, total)
    return total


@inlined
def _noise_step(states: Matrix, i: int, ratio: float, gain: float, pace: float) -> float:
    """The change in the logarithm of a state's noise, given z²/v."""
    evidence, (steady, early, urgent) = min(ratio, 16.0) - 1, _NOISE_RATES
    trend = min(_fade(states, i, OfState.TREND, 1 - 0.05 * pace, 0.05 * pace * evidence), 1.0)
    # The data tell a state's noise when that is what the updates remove. If they remove more, its
    # variance has another source. If they remove less, nothing observes it.
    balance = at(states, i, OfState.ADDED) / at(states, i, OfState.REMOVED)
    observed = 1.0 if balance <= 1 else 1 / balance
    look = gain * min(balance, observed)
    rate = look * (steady + early / (5 + _fade(states, i, OfState.EXPERIENCE, 1.0, look)))
    return evidence * (
        rate + urgent * _acceleration(trend) * (pace * observed if trend > 0 else look)
    )


@inlined
def _learn_process(rt: RuntimeRecord, s: SensorRecord) -> tuple[float, float, float]:
    """Returns the largest z²/v of the short sums and of the long, and that over the seen v."""
    f, states, steps, seen = rt.f, rt.learning.states, rt.learning.steps, s.learning.seen
    surprise = drift = coherence = sum_of_steps = 0.0
    count = 0
    for k in range(len(seen)):
        i, steps[k] = seen[k], math.nan
        correction, removed = at(f.seen, 0, i), at(f.seen, 1, i)
        if not removed > 1e-200:
            continue
        recent = _fade(states, i, OfState.RECENT, _FADING, correction)
        expected = _fade(states, i, OfState.RECENT_VARIANCE, _FADING**2, removed)
        sudden, scale = recent * recent / expected, at(states, i, OfState.SCALE)
        surprise = max(surprise, sudden)
        if sudden > _ALARM and scale < _GENTLE:
            put(states, i, OfState.SCALE, 10 * scale)
        # The long sums forget as the filter does.
        gain = min(removed / at(f.covariance, i, i), 0.3)
        pace = max(gain, min(at(states, i, OfState.WAITED) * (1 / _SLOWEST), 0.05))
        kept = 1 - 1.5 * pace
        square = _fade(states, i, OfState.SUM, kept, correction) ** 2
        expected = _fade(states, i, OfState.SUM_VARIANCE, kept * kept, removed)
        found = _fade(states, i, OfState.SQUARES, kept * kept, correction * correction)
        _fade(states, i, OfState.REMOVED, kept, removed)
        added = _fade(states, i, OfState.ADDED, kept, at(states, i, OfState.NEW_NOISE))
        put(states, i, OfState.NEW_NOISE, 0.0)
        put(states, i, OfState.WAITED, 0.0)
        if added > 0:
            ratio = square / expected
            drift, coherence = max(drift, ratio), max(coherence, square / max(expected, found))
            steps[k] = _noise_step(states, i, ratio, gain, pace)
            sum_of_steps, count = sum_of_steps + steps[k], count + 1
    shared = _SHARED * sum_of_steps / max(count, 1)
    for k in range(len(seen) if rt.learning.learns_scales else 0):
        if not math.isnan(steps[k]):
            i = seen[k]
            scale = _stepped(at(states, i, OfState.SCALE), (1 - _SHARED) * steps[k] + shared)
            put(
                states,
                i,
                OfState.SCALE,
                _within(scale, at(states, i, OfState.FLOOR), LARGEST_SCALE),
            )
    return surprise, drift, coherence


@inlined
def _subject(s: SensorRecord, element: int) -> int:
    """The column for an element's landmark, or else for its place in the array."""
    keys, low, high = s.learning.keys, 0, len(s.learning.keys) - 1
    while low < high:
        middle = (low + high) >> 1
        below = keys[middle] < s.values[s.learning.key_at + element * s.learning.key_stride]
        low, high = (middle + 1, high) if below else (low, middle)
    place, room = (
        2 * (low if len(keys) else element),
        s.learning.channels.shape[1] - OfChannel.SUBJECTS,
    )
    return OfChannel.SUBJECTS + (place if place < room else place % room)


@inlined
def _smooth_floor(channels: Matrix, i: int, subject: int, innovation: float) -> float:
    """The scale below which a channel may not be lowered, given how smooth its errors are.

    The filter follows a smooth error, so small innovations then prove no accuracy. With a
    correlation ρ between messages, an error weighs (1 + ρ) / (1 - ρ) times its variance.
    """
    scale, change = at(channels, i, OfChannel.SCALE), innovation - at(channels, i, subject + 1)
    put(channels, i, subject + 1, innovation)
    count = _fade(channels, i, OfChannel.COUNT, 0.99, 1.0)
    power = _fade(channels, i, OfChannel.POWER, 0.99, scale * innovation * innovation)
    roughness = _fade(channels, i, OfChannel.ROUGHNESS, 0.99, scale * change * change) + 1e-100
    floor = _SMOOTH_SHARE * power / count * (4 * power / roughness - 1)
    if channels.shape[1] == OfChannel.SUBJECTS + 2:
        # With no second landmark to show them, slow errors pass for motion. Trust only a noise
        # that is white, of which each change undoes half of the last.
        undone = -scale * change * at(channels, i, OfChannel.LAST_CHANGE)
        put(channels, i, OfChannel.LAST_CHANGE, change)
        whiteness = 2 * _fade(channels, i, OfChannel.REVERSAL, 0.99, undone) / roughness
        floor /= _within(whiteness, 0.01, 1.0) ** 6
    return min(floor, 1.0)


@inlined
def _learn_sensor(
    rt: RuntimeRecord, s: SensorRecord, margin: float, drift: float, coherence: float
) -> None:
    """Corrections that keep one direction are the process's fault, so they count for less here."""
    f, channels, (steady, early, urgent) = rt.f, s.learning.channels, _VARIANCE_RATES
    blame = 1 / max(1.0, 0.5 * coherence) ** 2
    lasting = (1 - _FADING**2) / (_PERSISTENCE_ALLOWED * max(1.0, 0.5 * drift))
    element = subject = -1
    for row in range(rt.rows):
        if rt.row_element[row] != element:
            element = rt.row_element[row]
            subject = _subject(s, element)
        i, innovation = rt.row_channel[row], margin * at(f.scratch, row, 0)
        if not s.learning.measured[i] or channel_of(s.errors.channels, i).count:
            continue
        look = f.innovation_pivots[row] ** 2  # The sensor's share of the innovation's variance.
        persistence = at(channels, i, OfChannel.PERSISTENCE)

        evidence = min((margin * innovation) ** 2 * persistence, _CLIP**2) - 1
        evidence *= blame if evidence > 0 else 1.0
        before = min(at(channels, i, OfChannel.TREND), 1.0)
        trend = min(_fade(channels, i, OfChannel.TREND, 0.9, 0.1 * evidence), 1.0)
        experience = _fade(channels, i, OfChannel.EXPERIENCE, 1.0, look)
        rate = look * (steady + early / (10 + experience) + urgent * _acceleration(trend))
        # A variance that is far too small has no share. It must still be able to grow, and return.
        if before > 0 or at(channels, i, OfChannel.WHITE) > 1:
            rate += 0.02 * (1 - look) * before**2
        clipped, white = _within(innovation, -_CLIP, _CLIP), at(channels, i, OfChannel.WHITE)
        floor = max(
            min(_smooth_floor(channels, i, subject, clipped) / persistence, white),
            s.learning.least,
        )
        white = _within(_stepped(white, rate * evidence), floor, LARGEST_SCALE)

        total = _fade(channels, i, subject, _FADING, clipped)
        step = _PERSISTENCE_RATE * look * (min(lasting * total * total, 8.0) - 1)
        persistence = _within(_stepped(persistence, step), 1.0, _MOST_PERSISTENCE)
        put(channels, i, OfChannel.WHITE, white)
        put(channels, i, OfChannel.PERSISTENCE, persistence)
        put(channels, i, OfChannel.SCALE, min(white * persistence, LARGEST_SCALE))


@compiled
def adapt(rt: RuntimeRecord, s: SensorRecord) -> None:
    """Between `stack` and `update`: learn from the innovation, and add to `rt.tolerance`."""
    f, states, channels = rt.f, rt.learning.states, s.learning.channels
    if rt.learning.follows:
        return
    put(channels, 0, OfChannel.ADDED_TOLERANCE, 0.0)
    if f.scope[f.n] < f.scope[rt.parking.until_at]:  # A parked robot says nothing of motion.
        for i in range(f.own):
            put(states, i, OfState.NEW_NOISE, 0.0)
        return
    # Where errors persist, some shift all landmarks alike and no test sees them. Leave a margin.
    persistence = 0.0
    for row in range(rt.rows):
        persistence += at(channels, rt.row_channel[row], OfChannel.PERSISTENCE)
    margin = math.sqrt(persistence / rt.rows)
    _note_motion(f, states, rt.learning.least)
    _find_corrections(rt, s, margin)
    surprise, drift, coherence = _learn_process(rt, s)
    if rt.learning.learns_scales:
        _learn_sensor(rt, s, margin, drift, coherence)
    if rt.learning.raises_tolerance and surprise > _SURPRISE and not rt.searching:
        added = _TOLERANCE_GAIN * (surprise - _SURPRISE)
        put(channels, 0, OfChannel.ADDED_TOLERANCE, added)
        rt.tolerance = min(rt.tolerance + added, TOLERANCE)
