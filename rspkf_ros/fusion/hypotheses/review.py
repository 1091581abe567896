"""Before each message: keep a belief, open the bank on an alarm, thin it out, and close it."""

import math

from rspkf_ros.core.manifold import subtract
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord, find_sensor
from rspkf_ros.fusion.engine.stacking import speed_of
from rspkf_ros.fusion.hypotheses import journal, mixture, moves, parking, placing, proposals
from rspkf_ros.fusion.hypotheses.bank_records import (
    HOPELESS,
    Move,
    Phase,
    Story,
    Yielding,
    add,
    copy_belief,
    count_between,
    count_set,
    find_story,
    have_same_flags,
    lending_of,
    remove,
    story_in,
)
from rspkf_ros.fusion.hypotheses.weighing import MOST_CREDIT, PROOF, add_logs
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.parameters import fault_priors as priors

_FAINT = math.log(priors.NEGLIGIBLE)
_RISE = priors.TRIAL_TIME / priors.FAULT_TIME / 2
"""Half of what any story gains in a trial on a fault that merely lasts."""


@compiled
def _is_disputed(rt: RuntimeRecord, source: int) -> bool:
    """Whether a story that counts has another sensor wrong, and not this one."""
    b, suspects = rt.bank, find_sensor(rt.sensors[source]).witness.suspects
    for k in range(b.header.front):
        counts = story_in(b, k).is_proven and story_in(b, k).weight > math.log(1 - priors.SURE)
        blames = count_between(b.filters[k], b.parts_at, b.flags_end) > 0
        if counts and blames and count_set(b.filters[k], suspects) == 0:
            return True
    return False


@compiled
def _is_felled(rt: RuntimeRecord, k: int) -> bool:
    """Judge a child in which a fault has ended. If it outlasts that fault's signs, it succeeds."""
    b, story = rt.bank, story_in(rt.bank, k)
    at = find_story(b, story.parent)
    if at < 0:
        story.is_proven = 1
        return False
    parent = story_in(b, at)
    gain = story.weight - parent.weight - story.prior
    w = find_sensor(rt.sensors[story.source]).witness
    if story.relapse >= PROOF:  # It has been dragged along, however well it fits by now.
        gain = min(gain, -story.relapse)
    if gain < -PROOF:
        w.evidence[0] += min(-gain - PROOF / 2, MOST_CREDIT) * math.exp(min(parent.weight, 0.0))
        return True
    is_early = find_sensor(rt.sensors[story.source]).last.time < story.marked_at + story.patience
    story.is_proven = gain > PROOF
    if is_early and not story.is_proven:
        return False
    # Only the leader's faults can begin again, so a side that healed too soon would lose. It gets
    # just the weight of the children that were not born while it was on trial.
    if _is_disputed(rt, story.source):
        ticks = (b.filters[k, rt.f.n] - story.born_at) / proposals.TICK
        story.weight, story.is_proven = story.weight + math.log(max(ticks, 1.0)), 1
        return False
    story.weight, story.is_proven = max(story.weight, parent.weight), 1
    w.evidence[0] *= 1 - math.exp(min(parent.weight, 0.0))
    for slot in range(len(w.lending) if b.header.leader == at else 0):
        lending_of(w.lending, slot).leapt_at = 0.0
    b.header.leader = k if b.header.leader == at else b.header.leader
    # The parent stays for a while, in case the fault was only quiet. A repeat cannot be that.
    was_stuck = w.habits.stuck_at > story.onset - priors.TRIAL_TIME
    fall = HOPELESS if was_stuck else math.log(1 - priors.SURE)
    parent.weight = parent.mark = parent.weight + fall
    if b.header.leader == k:
        b.header.healed_at, b.header.fall = b.filters[k, rt.f.n], fall
    return False


@compiled
def _has_failed(story: Story, now: float, is_troubled: bool) -> bool:
    """Whether a story counts for nothing, and has ceased to rise."""
    if story.weight > story.mark + (_RISE if is_troubled else PROOF):
        story.mark, story.marked_at = story.weight, now
    if story.is_proven and story.weight > _FAINT:
        return False
    if not story.is_proven and story.move < Move.STANDS and story.weight < story.prior - PROOF:
        return True
    is_slow = story.move == Move.TURNED or story.move == Move.STANDS  # These need a track.
    return now > story.marked_at + (priors.CALM_TIME if is_slow else priors.TRIAL_TIME)


@compiled
def _is_far_fetched(rt: RuntimeRecord, k: int) -> bool:
    """Whether a lasting explanation fits only because a scale has all but silenced a sensor."""
    story, found = story_in(rt.bank, k), False
    for index in range(len(rt.sensors)):
        is_own = story.move == Move.MISTAKEN and index == story.source
        for i in find_sensor(rt.sensors[index]).witness.scales:
            is_silenced = rt.bank.filters[k, i] < 0.9 * priors.LEAST_SCALE
            found |= is_silenced and (is_own or story.move == Move.RECALIBRATED)
    return found


@compiled
def _is_covered(rt: RuntimeRecord, k: int, by: int, now: float) -> bool:
    """Whether a weightier story says the same of the sensors, and all but the same of the state."""
    f, b, story, other = rt.f, rt.bank, story_in(rt.bank, k), story_in(rt.bank, by)
    one, two = b.filters[k], b.filters[by]
    is_lighter = by == b.header.leader or (story.weight, k) < (other.weight, by)
    if not (other.is_proven and story.is_proven and is_lighter):
        return False
    if not have_same_flags(one, two, b.stands_at, b.flags_end):
        # A mistake that has made no difference for long is not worth a filter.
        is_same = have_same_flags(one, two, b.parts_at, b.flags_end) and story.move == Move.MISTAKEN
        if not (is_same and now > story.marked_at + priors.CALM_TIME):
            return False
    subtract(f, b.gap, one, two)
    for i in range(f.own):
        at = b.covariance_at + i * (f.covariance.shape[1] + 1)
        if b.gap[i] ** 2 > min(one[at], two[at]) + 1e-18:
            return False
    return True


@compiled
def _thin_out(rt: RuntimeRecord, now: float) -> None:
    b, h, k = rt.bank, rt.bank.header, 0
    is_troubled = count_between(b.filters[h.leader], b.parts_at, b.flags_end) > 0
    while k < h.front:
        story, dropped = story_in(b, k), -1
        if story.move == Move.HEALED and not story.is_proven:
            dropped = k if _is_felled(rt, k) else -1
        elif k != h.leader and not (h.searching and story.move == Move.FACES):
            dropped = k if _has_failed(story, now, is_troubled) or _is_far_fetched(rt, k) else -1
            for by in range(h.front):
                if dropped < 0 and _is_covered(rt, k, by, now):
                    other, dropped = story_in(b, by), k
                    # Other rivals that agree are one story, tried from two beliefs.
                    if story.move == Move.HEALED or other.move == Move.HEALED:
                        other.weight = add_logs(other.weight, story.weight)
        if dropped >= 0:
            remove(b, dropped)
        k += dropped != k


@compiled
def _open(rt: RuntimeRecord, now: float) -> None:
    b, h = rt.bank, rt.bank.header
    h.opened, h.opened_at, h.leader, h.sure = h.born, now, 0, 1.0
    b.story.is_proven, b.story.move, b.story.prior = 1, Move.NONE, 0.0
    add(b, True)


@compiled
def _prolong_rush(rt: RuntimeRecord, now: float) -> None:
    """A robot that soon rushes again is brisk by nature, so each rush lasts twice the last.

    Not before the bank closes: in calm, any rival without that noise would creep ahead.
    """
    b, h = rt.bank, rt.bank.header
    if b.story.rushes_until <= h.rush_ended:
        return
    if h.rush_length and h.opened_at < h.rush_ended + h.rush_length + priors.RESTLESS_TIME:
        p, h.rush_length = moves.draft(b, Move.RUSHED), 2 * h.rush_length
        p.until = now + h.rush_length
        moves.bear(rt, p, now)
    else:
        h.rush_length = priors.LOCKOUT_TIME
    h.rush_ended = b.story.rushes_until


@compiled
def close(rt: RuntimeRecord) -> None:
    """Go on with the present belief alone, and with every sensor believed."""
    b, h = rt.bank, rt.bank.header
    h.count = h.front = h.leader = h.searching = h.phase = 0
    b.story.weight = rt.f.scope[b.searching_at] = 0.0
    for flag in range(b.parts_at, b.flags_end):
        rt.f.scope[flag] = 0.0
    for k in range(len(rt.sensors)):
        w = find_sensor(rt.sensors[k]).witness
        w.habits.yields, w.habits.following, w.evidence[0] = Yielding.NONE, 0, 0.0
        for slot in range(len(w.lending)):
            lending_of(w.lending, slot).wild = 0.0
    mixture.note_chances(rt, -1, 1.0)


@compiled
def _keep(rt: RuntimeRecord, now: float) -> None:
    b, h, scope = rt.bank, rt.bank.header, rt.f.scope
    # No one filter of a search is fit to start from, but their mixture is.
    journal.keep(b, b.filters[h.leader] if h.count and not h.searching else b.own, now)
    if count_between(scope, b.parts_at, b.flags_end):
        h.troubled_at = now
    elif not h.searching:
        is_turning = b.only_turns and parking.is_moving(rt.parking, now)
        h.driven += journal.KEEP_EVERY * (is_turning or speed_of(rt) > proposals.STANDING)
    for k in range(len(rt.sensors)):
        bars = find_sensor(rt.sensors[k]).witness.bars
        for i in range(len(bars)):
            bars[i] *= 1 - journal.KEEP_EVERY / priors.RESTLESS_TIME


@compiled
def before_message(rt: RuntimeRecord, s: SensorRecord) -> bool:
    """The belief must be the published one, and is left as any. True if it was time to look."""
    f, b, h = rt.f, rt.bank, rt.bank.header
    now, calm = f.scope[f.n], rt.parking.calm
    if b.searches and (s.locates or not rt.clock.begun) and placing.is_lost(b, f):
        placing.split(rt, 0)
    if not b.weighs_faults:
        if h.count and not h.searching:
            close(rt)
        return False
    is_due = now >= h.keep_at
    if is_due:
        _keep(rt, now)
    may_stand = calm[0] > priors.CALM_TIME and f.scope[b.stands_at] == 0
    if not h.count and (h.alarmed or may_stand):
        _open(rt, now)
    if not h.count:
        return is_due
    if may_stand and h.count < len(b.filters):
        for k in range(h.front):
            b.filters[k, rt.parking.calm_at] = 0.0
        if not h.searching:
            copy_belief(b.own, b.filters[h.leader])
        proposals.try_standing(rt, now)
    proposals.begin_round(rt, now)
    if now < h.tick_at:
        return is_due
    h.tick_at = now + proposals.TICK
    _thin_out(rt, now)
    proposals.heal(rt, now)
    if h.count == 1 and h.phase == Phase.NONE and not h.searching:
        copy_belief(b.own, b.filters[0])
        _prolong_rush(rt, now)
        close(rt)
    return True
