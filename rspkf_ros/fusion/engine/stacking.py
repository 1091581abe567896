"""Check a message's elements, and stack the good ones into one measurement."""

import math

from rspkf_ros.core.algorithm import draw, innovate
from rspkf_ros.fusion.engine import gate
from rspkf_ros.fusion.engine.runtime import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.errors.adaptation_memory import SCALE
from rspkf_ros.fusion.statuses import (
    DOUBTED,
    DROPPED,
    GATED,
    INVALID,
    NO_VARIANCE,
    NUMERICAL,
    RECOVERED,
    RESET,
    SKIPPED,
    SOFTENED,
    UNKNOWN_KEY,
    USED,
)
from rspkf_ros.jit.compiler import compiled, inlined
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.vectors import LANES, load, splat, store, total
from rspkf_ros.parameters.limits import TOLERANCE

LARGEST_VALUE = 1e15
"""No measurement is this large; a driver that says so means that it has none."""

AGAIN = -1
"""From `stack`: the covariance was loosened to let the sensor in, so stack once more."""

_LET_IN, _WEIGHED = -2, -3
_STANDING = 0.05  # m/s

VALID, KNOWN, ALLOWANCE, SPARE, APPLIES, WHEN = range(6)
"""Entries of `SensorRecord.prepared`. Values and then noise follow the `when` of each channel."""


@compiled
def noise_entry(s: SensorRecord, i: int, j: int) -> float:
    """R between two channels of the prepared element."""
    m = len(s.angular)
    scale = s.variance_scale[i] * s.learning.channels[i, SCALE]
    if i == j:
        return s.prepared[WHEN + 2 * m + (i * m + i if s.correlated else i)] * scale
    scale = math.sqrt(scale * s.variance_scale[j] * s.learning.channels[j, SCALE])
    return s.prepared[WHEN + 2 * m + min(i, j) * m + max(i, j)] * scale if s.correlated else 0.0


@compiled
def prepare(rt: RuntimeRecord, s: SensorRecord, element: int) -> int:
    """Work out an element's values and noise at the mean, and say whether they can be used."""
    row, values, prepared, m = s.row, s.values, s.prepared, len(s.angular)
    for i in range(s.shared):
        row[i] = values[i]
    for i in range(s.shared, s.shared + s.per_element):
        row[i] = values[i + element * s.per_element]
    row[len(row) - 1] = element
    call(s.prepare, rt.f.scope, row, row, prepared, 0)
    if prepared[APPLIES] == 0:
        return SKIPPED
    if not abs(prepared[VALID]) > 0:
        return INVALID
    if prepared[KNOWN] == 0:
        return UNKNOWN_KEY
    status = USED
    for i in range(m):
        if prepared[WHEN + i] != 0:
            variance = noise_entry(s, i, i)
            if not (abs(prepared[WHEN + m + i]) < LARGEST_VALUE and 0 <= variance < 1e300):
                return INVALID
            if variance == 0:
                status = NO_VARIANCE
    return status


@inlined
def _begin(rt: RuntimeRecord, s: SensorRecord) -> None:
    """Draw the points, and take from the first usable element what holds for the whole update."""
    f = rt.f
    draw(f)
    rt.tolerance = s.prepared[ALLOWANCE] if math.isnan(s.tolerance) else s.tolerance
    f.spared_count = len(s.spared) if s.prepared[SPARE] != 0 else 0
    for k in range(f.spared_count):
        f.spared[k] = s.spared[k]


@compiled
def _push(rt: RuntimeRecord, s: SensorRecord, element: int, group: int) -> bool:
    """Append the group's active channels. False if h is not finite."""
    f, m, sizes = rt.f, len(s.angular), splat(0.0)
    for i in range(m):
        if s.group[i] != group or s.prepared[WHEN + i] == 0:
            continue
        row = rt.rows
        rt.rows, rt.row_element[row], rt.row_channel[row] = row + 1, element, i
        f.measured[row], f.angular[row] = s.prepared[WHEN + m + i], s.angular[i]
        f.noise[row, row] = noise_entry(s, i, i)
        for other in range(row if s.correlated else 0):
            together = rt.row_element[other] == element
            f.noise[other, row] = noise_entry(s, rt.row_channel[other], i) if together else 0.0
        for j in range(0, f.p, LANES):
            image = load(s.images, i, j)
            store(f.images, row, j, image)
            sizes += image * image
    return total(sizes) < 1e100


@compiled
def _blame(s: SensorRecord) -> int:
    """Whether the message or the model is the reason why h is not finite."""
    for i in range(len(s.row)):
        if not abs(s.row[i]) < LARGEST_VALUE:
            return INVALID
    return NUMERICAL


@compiled
def speed_of(rt: RuntimeRecord) -> float:
    """Work out `rt.motion` at the mean, and return the speed."""
    motion = rt.motion
    call(rt.body, rt.f.scope, motion, motion, motion, 0)
    return math.sqrt(motion[0] ** 2 + motion[1] ** 2 + motion[2] ** 2)


@compiled
def _watch(rt: RuntimeRecord, s: SensorRecord, first: int, m: int) -> bool:
    """Loosen the filter if these rows keep missing by more than a right heading would explain."""
    f, drift = rt.f, 0.0
    for row in range(m):
        drift += gate.note_drift(s, rt.row_channel[first + row], f.scratch[row, 0])
    speed = speed_of(rt)
    reach = 0.0 if speed < _STANDING else 0.2 * speed * min(10 * f.scope[rt.interval_at], 2.0)
    if (reach > 0 and rt.searching) or not gate.is_drifting(f, first, m, drift, reach):
        return False
    for row in range(m):
        s.drift[rt.row_channel[first + row]] = 0.0
    gate.loosen(f, first, m, 1.0)
    rt.events |= RESET | (DOUBTED if reach > 0 else 0)
    return True


@inlined
def _judge(rt: RuntimeRecord, s: SensorRecord, first: int, group: int) -> int:
    f, m, again = rt.f, rt.rows - first, rt.loosened
    nis = rt.nis = innovate(f, first, m)
    if not abs(nis) < 1e300:
        return INVALID
    now, watched = f.scope[f.n], s.watched[rt.row_channel[first]] != 0
    if not again:
        rt.score += gate.log_likelihood(f, m, nis) if rt.searching else 0.0
    elif rt.events & RECOVERED and gate.is_locked_out(s, group, now):
        return _LET_IN
    if s.soft:
        fits = nis <= m + gate.SURPRISE
    else:
        fits = nis <= m or gate.chi_square_tail(nis, m) >= s.tail
    if not fits and gate.is_open(s, group):
        return _LET_IN
    if not (fits or again) and gate.is_locked_out(s, group, now):
        # Ten times the miss, so that the step lands in this state and not in its rate.
        gate.loosen(f, first, m, 10.0)
        rt.events |= RECOVERED | RESET | (DOUBTED if watched else 0)
        return AGAIN
    if not (fits or (s.soft and nis <= gate.ABSURD)):
        return GATED
    # Outliers, and a step that the lock-out will follow, are no drift.
    if watched and not again and nis < 4 * (m + gate.SURPRISE) and _watch(rt, s, first, m):
        return AGAIN
    if fits:
        return USED
    gate.soften(f, first, m, nis, s.streaks[2 * group] == 0, f.scope[rt.interval_at])
    return _WEIGHED


@compiled
def measure_interval(rt: RuntimeRecord, s: SensorRecord) -> None:
    """Set `interval` to the seconds since this source's last message, or 0 for its first."""
    scope = rt.f.scope
    scope[rt.interval_at] = scope[rt.f.n] - s.last[1] if s.last[0] else 0.0


@compiled
def stack(rt: RuntimeRecord, s: SensorRecord, elements: int, gated: bool) -> int:
    """Draw points and fill the filter's measurement. Returns the message's status.

    Each group of each element meets the gate alone, so that one bad sighting spoils no other.
    With a status of USED, `innovate` has run on all `rt.rows`, and `rt.nis` holds the surprise.
    """
    f = rt.f
    f.correlated, rt.rows, rt.nis = s.correlated, 0, math.nan
    drawn, loosened, judged, refusal = False, False, 0, SKIPPED
    passed = failed = let_in = 0  # A bit for each group.
    surprise = 0.0
    measure_interval(rt, s)
    for i in range(NUMERICAL + 1):
        s.dropped[i] = 0
    for element in range(elements):
        status = prepare(rt, s, element)
        observed = False
        for group in range(s.groups if status == USED else 0):
            first, wanted = rt.rows, False
            for i in range(len(s.angular)):
                wanted |= s.group[i] == group and s.prepared[WHEN + i] != 0
            if not wanted:
                continue
            if not drawn:
                _begin(rt, s)
                drawn = True
            if not observed:
                call(s.observe, f.scope, s.row, f.offsets, s.images, f.offsets.shape[1])
                observed = True
            verdict = USED if _push(rt, s, element, group) else _blame(s)
            if verdict == USED and gated:
                verdict = _judge(rt, s, first, group)
                judged = rt.rows if first == 0 and verdict != _WEIGHED else 0
            if verdict == AGAIN:
                loosened = True
            elif verdict == _LET_IN:
                let_in |= 1 << group % 63
            elif verdict == USED:
                passed |= 1 << group % 63
            elif verdict == _WEIGHED:
                failed, surprise = failed | 1 << group % 63, max(surprise, rt.nis)
            else:
                failed |= (verdict == GATED) << group % 63
                rt.rows, refusal = first, max(refusal, verdict)
                s.dropped[verdict] += 1
        if status > SKIPPED:
            refusal = max(refusal, status)
            s.dropped[status] += 1
    rt.loosened = loosened
    if loosened:
        return AGAIN
    rt.events |= (DROPPED if refusal != SKIPPED else 0) | (SOFTENED if surprise else 0)
    s.last[0], s.last[1] = 1.0, f.scope[f.n]
    for group in range(s.groups if gated else 0):
        bit = 1 << group % 63
        gate.tally(s, group, f.scope[f.n], passed & bit, let_in & bit, failed & bit)
    if rt.rows == 0:
        return refusal
    if judged != rt.rows:
        rt.nis = innovate(f, 0, rt.rows)
    if not (abs(rt.nis) < 1e300 and 0 <= rt.tolerance <= TOLERANCE):
        return INVALID
    rt.nis = max(rt.nis, surprise)
    return USED
