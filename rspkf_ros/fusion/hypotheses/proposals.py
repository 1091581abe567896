"""Which stories to try: after an alarm, a round of all that could explain it, a few at a time."""

import math

from rspkf_ros.core.rotation import wrap
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, find_sensor
from rspkf_ros.fusion.engine.stacking import speed_of
from rspkf_ros.fusion.hypotheses import journal, moves, placing, weighing
from rspkf_ros.fusion.hypotheses.bank_records import (
    Bank,
    Move,
    Phase,
    add,
    copy_belief,
    count_between,
    count_set,
    find_story,
    kept_of,
    lending_of,
    proposal_of,
    score_in,
    story_in,
)
from rspkf_ros.fusion.hypotheses.headings import HEADINGS, SPACING
from rspkf_ros.fusion.hypotheses.multilateration import place_of
from rspkf_ros.fusion.hypotheses.story_priors import (
    is_stuck,
    names_all_parts,
    open_count,
    prior_of,
    unnoticed,
)
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.parameters import fault_priors as priors

TICK = 0.25
"""Seconds between reviews of the bank."""
STANDING = 0.05
"""In m/s. A slower robot's track says nothing of its heading, nor of its file."""

_LEADS = (0.0, 0.2, 2.5, 2.5, journal.REACH)
"""By `Phase`: how many seconds before the onset of an alarm its rivals start."""
_WORTH_HEALING = math.log(1 - priors.SURE)


@compiled
def _begin_replay(rt: RuntimeRecord, row: int) -> None:
    rt.bank.header.replay_at = kept_of(rt.bank.journal.kept, row).serial
    for k in range(len(rt.sensors)):
        lending = find_sensor(rt.sensors[k]).witness.lending
        for slot in range(len(lending)):
            lending_of(lending, slot).wild_in_replay = lending_of(lending, slot).credit = 0.0


@compiled
def _has_room(b: Bank) -> bool:
    """In this cohort. A sensor's step and its fault start together, as one lends to the other."""
    h = b.header
    is_tied = h.phase == Phase.SUDDEN and h.cursor > 0
    if is_tied:
        last, next_ = proposal_of(b.proposals, h.cursor - 1), proposal_of(b.proposals, h.cursor)
        is_tied = last.source == next_.source
    return (2 if is_tied else 3) * (h.count - h.front) < b.steps


@compiled
def _start_cohort(rt: RuntimeRecord, now: float) -> None:
    """Start the next few of this phase's stories from one kept belief."""
    b, h, rows = rt.bank, rt.bank.header, len(rt.bank.proposals)
    row = journal.find_kept(b, h.onset - _LEADS[h.phase], now)
    if row < 0 or (h.phase == Phase.CREEPING and row == journal.find_kept(b, h.onset, now)):
        h.cursor = rows
        return
    kept = b.journal.beliefs[row]
    _begin_replay(rt, row)
    copy_belief(b.own, kept)
    is_lost = find_story(b, b.story.id) < 0 and kept[b.searching_at] == 0
    is_troubled = count_between(kept, b.parts_at, b.flags_end) > 0
    fall = h.fall if is_troubled and kept[rt.f.n] <= h.healed_at else 0.0
    if is_lost and h.phase == Phase.SUDDEN and h.cursor == 0:  # Else any move would revive it.
        p = moves.draft(b, Move.NONE)
        p.prior = fall
        moves.bear(rt, p, now)
        add(b, False)
    while h.cursor < rows and h.count < len(b.filters) and _has_room(b):
        copy_belief(b.own, b.filters[h.leader])
        at = h.cursor
        prior = prior_of(rt, proposal_of(b.proposals, at), kept)
        h.cursor += 1
        if prior == -math.inf:
            continue
        p = moves.draft(b, Move.NONE)
        copy_belief(b.births[(h.born + 1) % moves.BIRTHS], b.proposals[at])
        p.prior, p.onset, p.until = prior + fall, max(h.onset, kept[rt.f.n]), now
        if p.move == Move.WRONG and h.phase == Phase.CREEPING:
            p.acquits = is_troubled
            p.prior -= p.acquits * priors.MOVED_TIME / priors.FAULT_TIME
        # Later on, a mistake that makes no difference would win by the new start alone.
        p.is_afresh = p.amount > 0 and (p.move != Move.MISTAKEN or h.driven < priors.NOTICE_TIME)
        copy_belief(b.own, kept)
        moves.bear(rt, p, now)
        add(b, False)


@compiled
def _join(rt: RuntimeRecord) -> None:
    """The filters that replayed have caught up."""
    b, h = rt.bank, rt.bank.header
    for index in range(len(rt.sensors)):
        w = find_sensor(rt.sensors[index]).witness
        for slot in range(len(w.flags)):
            lending = lending_of(w.lending, slot)
            lending.wild = lending.wild_in_replay if lending.wild_in_replay > 0 else lending.wild
            for k in range(h.front, h.count):
                score_in(b, k, w, slot).credit -= lending.credit
    for k in range(h.front, h.count):
        story = story_in(b, k)
        story.mark, story.marked_at = story.weight, b.filters[k, rt.f.n]
    h.front = h.count
    weighing.elect(b)


@compiled
def _turn_about(rt: RuntimeRecord, now: float) -> None:
    """If the robot's track or its ranges are in doubt, try it at each other heading."""
    f, b, h = rt.f, rt.bank, rt.bank.header
    copy_belief(b.own, b.filters[h.leader])
    is_doubted = find_sensor(rt.sensors[h.source]).places != 0 and not is_stuck(rt)
    for k in range(h.front):
        is_doubted &= story_in(b, k).move != Move.TURNED or story_in(b, k).is_proven != 0
    wrong = sound = 0
    for k in range(len(rt.sensors)):
        s = find_sensor(rt.sensors[k])
        if s.places and s.last.exists and s.last.time >= h.onset:
            is_wrong = count_set(f.scope, s.witness.doubts) > 0
            wrong, sound = wrong + is_wrong, sound + (not is_wrong)
    # If another sensor of place still fits, so does the heading, unless an odometer pays for it.
    is_calm = count_between(f.scope, b.parts_at, b.flags_end) == 0
    is_doubted &= not (sound > 0 and wrong > 0) and not (sound > 1 and is_calm)
    if not (b.searches and is_doubted) or h.searching or h.count + HEADINGS > len(b.filters):
        return
    chance = priors.TURNED + priors.TURNED_AT_START * unnoticed(b)
    speed, best = speed_of(rt), place_of(b.ranges.places, 0)
    is_elsewhere = placing.fit_places(b, now, speed)[2]
    apart = (best.x - f.scope[b.x]) ** 2 + (best.y - f.scope[b.y]) ** 2
    is_elsewhere &= apart > 9 * (best.x_variance + best.y_variance)
    # A heading that was wrong from the start also explains what led to the alarm.
    is_early = h.driven < priors.NOTICE_TIME and not is_elsewhere
    row = journal.find_kept(b, h.onset - _LEADS[h.phase], now) if is_early else -1
    if row >= 0:
        _begin_replay(rt, row)
    for k in range(0 if is_elsewhere else 1, HEADINGS if is_elsewhere or speed > STANDING else 0):
        copy_belief(b.own, b.journal.beliefs[row] if row >= 0 else b.filters[h.leader])
        p = moves.draft(b, Move.TURNED)
        p.turns, p.amount, p.prior = 1, wrap(k * SPACING), math.log(chance)
        p.until = f.scope[f.n]
        if is_elsewhere:
            placing.give_place(b, p, 0)
        moves.bear(rt, p, now)
        add(b, row < 0)


@compiled
def awaits_replay(rt: RuntimeRecord) -> bool:
    """Go on with the round as far as there is room. True if some filters wait for a reading."""
    b, h = rt.bank, rt.bank.header
    now = b.filters[h.leader, rt.f.n]
    while True:
        if h.count > h.front and h.replay_at == h.serial:
            _join(rt)
        if h.phase == Phase.NONE or not h.count == h.front < b.room:
            break
        if h.phase == Phase.TURNING:
            _turn_about(rt, now)
            h.phase, h.cursor = Phase.CREEPING, 0
        elif h.cursor < len(b.proposals):
            _start_cohort(rt, now)
        else:
            h.phase, h.cursor = (h.phase + 1) % len(_LEADS), 0
    if journal.entry_at(b, h.replay_at).serial != h.replay_at:
        h.count = h.front
    return h.count > h.front


@compiled
def begin_round(rt: RuntimeRecord, now: float) -> None:
    """Answer an alarm. While a fault leads, ask again ever more rarely, in case it is none."""
    h, leader = rt.bank.header, rt.bank.filters[rt.bank.header.leader]
    is_stale = h.phase >= Phase.CREEPING and now > h.round_at + priors.FAULT_TIME
    if h.alarmed and (h.phase == Phase.NONE or is_stale):
        h.source, h.onset = h.alarmed - 1, max(h.alarm_onset, now - priors.FAULT_TIME)
        h.phase, h.cursor, h.round_at, h.alarmed, h.count = Phase.SUDDEN, 0, now, 0, h.front
        if h.troubled_at == 0 or now > h.troubled_at + priors.FAULT_TIME:
            h.calm_until = h.onset
    if h.phase == Phase.NONE and now > h.round_at + max(priors.FAULT_TIME, (now - h.opened_at) / 2):
        for k in range(len(rt.sensors)):
            if count_set(leader, find_sensor(rt.sensors[k]).witness.suspects):
                h.source, h.onset, h.phase, h.cursor, h.round_at = k, now, Phase.SUDDEN, 0, now


@compiled
def _has_child(b: Bank, parent: int, first: int) -> bool:
    found = False
    for k in range(b.header.front):
        story = story_in(b, k)
        is_trial = story.move == Move.HEALED and not story.is_proven
        found |= is_trial and story.parent == parent and story.first == first
    return found


@compiled
def heal(rt: RuntimeRecord, now: float) -> None:
    """Give each likely story of a fault a child in which that fault has just ended."""
    b, h = rt.bank, rt.bank.header
    for k in range(h.front):
        story = story_in(b, k)
        for row in range(len(b.proposals) if story.is_proven else 0):
            fault = proposal_of(b.proposals, row)
            if fault.move != Move.WRONG or story.weight <= _WORTH_HEALING:
                continue
            w = find_sensor(rt.sensors[fault.source]).witness
            all_wrong = count_set(b.filters[k], w.suspects) == len(w.suspects)
            if open_count(b.filters[k], rt, fault) or names_all_parts(w, fault) != all_wrong:
                continue
            if h.count < len(b.filters) and not _has_child(b, story.id, fault.first):
                copy_belief(b.own, b.filters[k])
                p = moves.draft(b, Move.HEALED)
                p.source, p.first, p.last = fault.source, fault.first, fault.last
                p.onset = b.filters[k, fault.first] - 1 + priors.TRIAL_TIME
                p.prior = math.log(TICK / priors.FAULT_TIME)
                moves.bear(rt, p, now)
                add(b, True)


@compiled
def try_standing(rt: RuntimeRecord, now: float) -> None:
    """From the present belief, once the IMU has been calm for long."""
    p = moves.draft(rt.bank, Move.STANDS)
    p.prior = math.log(priors.STANDS)
    moves.bear(rt, p, now)
    add(rt.bank, True)
