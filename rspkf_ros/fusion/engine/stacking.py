"""Check a message's elements, and stack the good ones into one measurement."""

import math

from rspkf_ros.core.algorithm import LARGEST_VARIANCE, draw, innovate
from rspkf_ros.core.linear_terms import call_at_points, slope_in_term
from rspkf_ros.core.sigma_point_filter import turning_of
from rspkf_ros.fusion.engine import gate
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord, streak_of
from rspkf_ros.fusion.engine.gate import Verdict
from rspkf_ros.fusion.errors import slow_errors
from rspkf_ros.fusion.errors.error_records import channel_of, size_of
from rspkf_ros.fusion.errors.reckoning import rate_factors
from rspkf_ros.fusion.errors.sensor_noise import white_factor
from rspkf_ros.fusion.hypotheses import likelihood
from rspkf_ros.fusion.hypotheses.bank_records import Heard, Yielding, score_of
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.vectors import LANES, load, splat, store, total
from rspkf_ros.model.source import Occasion, Start
from rspkf_ros.parameters import fault_priors as priors
from rspkf_ros.parameters.limits import LARGEST_VALUE, TOLERANCE

_FOLLOWING = 4  # Messages after a step, in which the other filters come to borrow from this one.


@compiled
def _noise_scale(s: SensorRecord, i: int) -> float:
    return s.variance_scale[i] * s.learning.scales[i] * s.errors.white[i]


@compiled
def noise_entry(s: SensorRecord, i: int, j: int) -> float:
    """R between two channels of the prepared element."""
    m = len(s.angular)
    scale = _noise_scale(s, i)
    if i == j:
        return s.noise[i * m + i if s.correlated else i] * scale
    scale = math.sqrt(scale * _noise_scale(s, j))
    return s.noise[min(i, j) * m + max(i, j)] * scale if s.correlated else 0.0


@compiled
def prepare(rt: RuntimeRecord, s: SensorRecord, element: int) -> int:
    """Work out an element's values and noise at the mean, and say whether they can be used."""
    row, values, conditions, m = s.row, s.values, s.conditions, len(s.angular)
    for i in range(s.shared):
        row[i] = values[i]
    for i in range(s.shared, s.shared + s.per_element):
        row[i] = values[i + element * s.per_element]
    row[len(row) - 1] = element
    call(s.prepare, rt.f.scope, row, row, s.prepared, 0)
    if conditions.applies == 0:
        return Status.SKIPPED
    if not abs(conditions.valid) > 0:
        return Status.INVALID
    if conditions.known == 0:
        return Status.UNKNOWN_KEY
    status = Status.USED
    for i in range(m):
        if s.active[i] != 0:
            variance = noise_entry(s, i, i)
            if not (abs(s.measured[i]) < LARGEST_VALUE and 0 <= variance < LARGEST_VARIANCE):
                return Status.INVALID
            if variance == 0:
                status = Status.NO_VARIANCE
    return status


@compiled
def prepare_first(rt: RuntimeRecord, s: SensorRecord, elements: int) -> int:
    """Prepare the first element that can be used. If none can, return the worst status."""
    worst: int = Status.SKIPPED
    for element in range(elements):
        status = prepare(rt, s, element)
        if status == Status.USED:
            return status
        worst = max(worst, status)
    return worst


@compiled
def apply_learnt(rt: RuntimeRecord, s: SensorRecord, elements: int) -> None:
    """Before `stack`, bring the sensor's white noise and its slow errors up to date."""
    s.errors.leniency = 1.0
    for i in range(len(s.angular)):
        c, white, least = channel_of(s.errors.channels, i), 1.0, 1.0
        if c.count:
            # It does not fall in a search either, which a wobble of millimetres would then decide.
            may_fall = c.count == 1 and not rt.searching
            white = least = white_factor(size_of(s.errors.sizes, c.size), may_fall)
        elif c.reckons:
            white, least = rate_factors(rt, s, i)
        s.errors.white[i], s.errors.leniency = white, min(s.errors.leniency, least)
    measure_interval(rt, s)
    for element in range(elements if len(s.errors.sizes) else 0):
        for i in range(len(s.angular) if prepare(rt, s, element) == Status.USED else 0):
            if s.active[i] != 0 and channel_of(s.errors.channels, i).count:
                slow_errors.take_slot(rt, s, i, noise_entry(s, i, i) / s.errors.white[i])


@compiled
def _begin(rt: RuntimeRecord, s: SensorRecord) -> None:
    """Draw the points, and take from the first usable element what holds for the whole update."""
    f = rt.f
    draw(f)
    rt.tolerance = s.conditions.tolerance if math.isnan(s.tolerance) else s.tolerance
    f.spared_count = len(s.spared) if s.conditions.spares != 0 else 0
    for k in range(f.spared_count):
        f.spared[k] = s.spared[k]
    for k in range(len(f.turning)):
        turning_of(f.turning, k).axes = s.turning_axes[k]


@compiled
def _push_terms(rt: RuntimeRecord, s: SensorRecord, row: int, channel: int) -> None:
    """The row's slopes in the terms, and its slow error."""
    f, c = rt.f, channel_of(s.errors.channels, channel)
    for j in range(0, f.n, LANES):
        store(f.stacked_term_slope, row, j, splat(0.0))
    for k in range(len(s.errors.terms)):
        f.stacked_term_slope[row, s.errors.terms[k]] = slope_in_term(f, s.images, channel, k)
    k = rt.row_slot[row] = slow_errors.find_slot(s, c)
    if k >= 0:
        f.stacked_term_slope[row, c.state + k] = 1.0
        f.measured[row] -= f.scope[c.state + k]
    elif c.count:
        stated = f.noise[row, row] / s.errors.white[channel]
        f.noise[row, row] += slow_errors.noise_without_state(s, c, stated, f.scope[rt.interval_at])


@compiled
def _push(rt: RuntimeRecord, s: SensorRecord, element: int, group: int) -> bool:
    """Append the group's active channels. False if h is not finite."""
    f, m, sizes = rt.f, len(s.angular), splat(0.0)
    for i in range(m):
        if s.group[i] != group or s.active[i] == 0:
            continue
        row = rt.rows
        rt.rows, rt.row_element[row], rt.row_channel[row] = row + 1, element, i
        f.measured[row], f.angular[row] = s.measured[i], s.angular[i]
        f.noise[row, row] = noise_entry(s, i, i)
        if f.n > f.own:
            _push_terms(rt, s, row, i)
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
            return Status.INVALID
    return Status.NUMERICAL


@compiled
def speed_of(rt: RuntimeRecord) -> float:
    """Work out `rt.motion` at the mean, and return the speed."""
    scope, velocity = rt.f.scope, rt.motion.velocity
    call(rt.body, scope, scope, scope, rt.motion, 0)
    return math.sqrt(velocity[0] ** 2 + velocity[1] ** 2 + velocity[2] ** 2)


@compiled
def _slot(s: SensorRecord, group: int) -> int:
    """That of the prepared element's `Score`."""
    w = s.witness
    return w.slot_of[group] + min(max(int(s.conditions.subject), 0), w.landmarks[group] - 1)


@compiled
def _score(rt: RuntimeRecord, s: SensorRecord, first: int, m: int, slot: int) -> bool:
    """After `innovate`, score a group's rows. True if the filter's story has them be a step."""
    habits, score = s.witness.habits, score_of(s.witness.scores, slot)
    is_wild = likelihood.score_rows(rt, s, slot, first, m, 0, rt.bank.weighs_faults != 0)
    is_step = is_wild and habits.yields >= (
        Yielding.ANGLES if rt.f.angular[first] else Yielding.ANY
    )
    heard = Heard.FOLLOWED if habits.following else Heard.FUSED
    score.heard_at = rt.f.scope[rt.f.n]
    score.heard = max(score.heard, Heard.IGNORED if is_step else heard)
    for row in range(first, first + m):
        rt.row_score[row] = slot
    return is_step


@compiled
def _score_jointly(rt: RuntimeRecord, s: SensorRecord) -> None:
    """After `innovate` on all rows, score each group given those before it."""
    scores, first = s.witness.scores, 0
    for row in range(rt.rows):
        score_of(scores, rt.row_score[row]).sound = score_of(scores, rt.row_score[row]).wild = 0.0
    for row in range(1, rt.rows + 1):
        ends = row == rt.rows or rt.row_element[row] != rt.row_element[first]
        if ends or rt.row_score[row] != rt.row_score[first]:
            likelihood.score_rows(rt, s, rt.row_score[first], first, row - first, first, False)
            first = row


@compiled
def _give_way(rt: RuntimeRecord, s: SensorRecord, first: int, m: int) -> None:
    """To a step in these rows: by a start rule, if one answers it, or else by a wider prior."""
    for rule in range(len(s.start_flags)):
        if s.start_occasions[rule] & Occasion.STEP:
            call(s.start_kernels[rule], rt.f.scope, s.row, s.scratch, s.scratch, 0)
            rt.restarting |= s.scratch[0] != Start.NOT_DUE
    if not rt.restarting:
        slow_errors.give_back(rt, s, first, m)
        gate.widen_prior(rt.f, first, m)


@compiled
def _judge(rt: RuntimeRecord, s: SensorRecord, first: int, group: int) -> int:
    """The gate's `Verdict` on a group's rows, which start at `first`."""
    f, m, again = rt.f, rt.rows - first, rt.restacking
    learnt_nis = innovate(f, first, m)
    nis = rt.nis = slow_errors.stated_nis(rt, s, first, m, learnt_nis)
    if not abs(nis) < LARGEST_VARIANCE:
        return Verdict.UNUSABLE
    streak, fits = streak_of(s.streaks, group), gate.fits(s, nis, m)
    is_locked_out = gate.is_locked_out(streak, s.recover_after, f.scope[f.n])
    is_step = rt.bank.is_on != 0 and not again and _score(rt, s, first, m, _slot(s, group))
    if again and rt.events & Event.RECOVERED and is_locked_out:
        return Verdict.LET_IN
    if not fits and gate.is_open(streak):
        return Verdict.LET_IN
    if is_step or (is_locked_out and not (fits or again)):
        _give_way(rt, s, first, m)
        rt.events |= Event.RESET | (0 if is_step else Event.RECOVERED)
        return Verdict.PRIOR_WIDENED
    if not (fits or (s.soft and nis <= gate.ABSURD)):
        return Verdict.REJECTED
    if len(s.errors.sizes) and not again and slow_errors.has_drifted(rt, s, first, m):
        slow_errors.give_back(rt, s, first, m)
        gate.widen_prior(f, first, m)
        rt.events |= Event.RESET
        return Verdict.PRIOR_WIDENED
    if fits and len(s.errors.sizes) and s.errors.leniency < 1 and learnt_nis > m + gate.SURPRISE:
        gate.downweight(f, first, m, learnt_nis, False, 0.0)
        return Verdict.TEMPERED
    if fits:
        return Verdict.PASSED
    nis = learnt_nis if len(s.errors.sizes) else nis
    gate.downweight(f, first, m, nis, streak.count == 0, f.scope[rt.interval_at])
    return Verdict.DOWNWEIGHTED


@compiled
def measure_interval(rt: RuntimeRecord, s: SensorRecord) -> None:
    """Set `interval` to the seconds since this source's last message, or 0 for its first."""
    scope = rt.f.scope
    scope[rt.interval_at] = scope[rt.f.n] - s.last.time if s.last.exists else 0.0


@compiled
def _has_stepped(s: SensorRecord) -> bool:
    found = False
    for slot in range(len(s.witness.scores)):
        found |= score_of(s.witness.scores, slot).heard == Heard.IGNORED
    return found


@compiled
def _note_step(rt: RuntimeRecord, s: SensorRecord, has_stepped: bool) -> None:
    """A story gives way to one step, and only to one that came before it was thought of."""
    habits, scope = s.witness.habits, rt.f.scope
    if has_stepped and habits.yields:
        habits.following = _FOLLOWING + 1
        # The longer the sensor was silent, the likelier it is that the estimate has strayed.
        silence = min(scope[rt.interval_at], priors.MOVED_TIME - priors.LOCKOUT_TIME)
        rt.bank.story.weight += silence / priors.FAULT_TIME
    else:
        habits.following = max(habits.following - 1, 0)
    if has_stepped or scope[rt.f.n] > habits.yields_until:
        habits.yields = Yielding.NONE


@compiled
def stack(rt: RuntimeRecord, s: SensorRecord, elements: int, gated: bool) -> int:
    """Draw points and fill the filter's measurement. Returns the message's status.

    Each group of each element meets the gate alone, so that one bad sighting spoils no other.
    With a status of USED, `innovate` has run on all `rt.rows`, and `rt.nis` holds the surprise.
    If it leaves `rt.restacking` set, the points no longer fit the prior: call it again.
    """
    f = rt.f
    f.correlated, rt.rows, rt.nis, rt.restarting = s.correlated, 0, math.nan, 0
    drawn, widened, judged, all_passed = False, False, 0, not rt.restacking
    refusal: int = Status.SKIPPED
    surprise = 0.0
    measure_interval(rt, s)
    for i in range(Status.NUMERICAL + 1):
        s.dropped[i] = 0
    for group in range(s.groups):
        s.outcomes[group] = Verdict.UNUSABLE
    for element in range(elements):
        status = prepare(rt, s, element)
        observed = False
        for group in range(s.groups if status == Status.USED else 0):
            first, wanted = rt.rows, False
            for i in range(len(s.angular)):
                wanted |= s.group[i] == group and s.active[i] != 0
            if not wanted:
                continue
            flag = s.witness.flags[_slot(s, group)]
            if gated and flag >= 0 and f.scope[flag] != 0:
                score_of(s.witness.scores, _slot(s, group)).heard = Heard.IGNORED
                refusal = max(refusal, Status.SUSPECT)
                s.dropped[Status.SUSPECT] += 1
                continue
            if not drawn:
                _begin(rt, s)
                drawn = True
            if not observed:
                call_at_points(f, s.observe, s.row, s.images, s.errors.terms)
                observed = True
            is_finite = _push(rt, s, element, group)
            verdict: int = Verdict.PASSED if is_finite else Verdict.UNUSABLE
            if is_finite and gated:
                verdict = _judge(rt, s, first, group)
                judged = rt.rows if first == 0 and not gate.is_reweighted(verdict) else 0
            s.outcomes[group] = max(s.outcomes[group], verdict)
            all_passed &= verdict == Verdict.PASSED
            widened |= verdict == Verdict.PRIOR_WIDENED
            if verdict == Verdict.DOWNWEIGHTED:
                surprise = max(surprise, rt.nis)
            elif verdict <= Verdict.REJECTED:
                judged_as = Status.GATED if verdict == Verdict.REJECTED else Status.INVALID
                cause = judged_as if is_finite else _blame(s)
                rt.rows, refusal = first, max(refusal, cause)
                s.dropped[cause] += 1
        if status > Status.SKIPPED:
            refusal = max(refusal, status)
            s.dropped[status] += 1
    rt.restacking = widened
    _note_step(rt, s, widened and _has_stepped(s))
    if widened:
        return Status.SKIPPED
    rt.events |= (Event.DROPPED if refusal != Status.SKIPPED else 0) | (
        Event.DOWNWEIGHTED if surprise else 0
    )
    s.last.exists, s.last.time = 1.0, f.scope[f.n]
    for group in range(s.groups if gated else 0):
        gate.tally(streak_of(s.streaks, group), s.outcomes[group], f.scope[f.n])
    if rt.rows == 0:
        return refusal
    f.sees_world = 0
    for row in range(rt.rows):
        f.sees_world |= s.sees_world[rt.row_channel[row]]
    if judged != rt.rows:
        rt.nis = slow_errors.stated_nis(rt, s, 0, rt.rows, innovate(f, 0, rt.rows))
        if gated and all_passed and rt.bank.is_on and abs(rt.nis) < LARGEST_VARIANCE:
            _score_jointly(rt, s)
    if not (abs(rt.nis) < LARGEST_VARIANCE and 0 <= rt.tolerance <= TOLERANCE):
        return Status.INVALID
    rt.nis = max(rt.nis, surprise)
    return Status.USED
