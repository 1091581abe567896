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
    Proposal,
    Witness,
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
from rspkf_ros.fusion.hypotheses.likelihood import is_repeating, may_rest
from rspkf_ros.fusion.hypotheses.multilateration import place_of
from rspkf_ros.fusion.inputs.reported import Device
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector
from rspkf_ros.parameters import fault_priors as priors
from rspkf_ros.parameters.limits import PLACED_VARIANCE

TICK = 0.25
"""Seconds between reviews of the bank."""
STANDING = 0.05
"""In m/s. A slower robot's track says nothing of its heading, nor of its file."""

_LEADS = (0.0, 0.2, 2.5, 2.5, journal.REACH)
"""By `Phase`: how many seconds before the onset of an alarm its rivals start."""
_CALM = 1.0  # Seconds from before the trouble, which a lasting mistake must fit.
_LIKELIEST = math.log(1 / 2)  # No rival starts with more.
_WORTH_HEALING = math.log(1 - priors.SURE)


@compiled
def _unnoticed(b: Bank) -> float:
    """The chance that what was wrong from the start has not shown yet."""
    return 1 / (1 + (b.header.driven / priors.NOTICE_TIME) ** 2)


@compiled
def _open_count(scope: Vector, rt: RuntimeRecord, p: Proposal) -> int:
    """How many of the parts that a proposal names are still believed."""
    count = 0
    for flag in find_sensor(rt.sensors[p.source]).witness.suspects:
        count += p.first <= flag < p.last and scope[flag] == 0
    return count


@compiled
def _is_stuck(rt: RuntimeRecord) -> bool:
    """Whether the sensor that began this round repeats, which no heading or mistake explains."""
    return is_repeating(find_sensor(rt.sensors[rt.bank.header.source]).witness)


@compiled
def _is_whole(w: Witness, p: Proposal) -> bool:
    return p.first == w.suspects[0] and p.last > w.suspects[len(w.suspects) - 1]


@compiled
def _fault_prior(rt: RuntimeRecord, p: Proposal, scope: Vector) -> float:
    """The sensor's repeats are read from the leader, and whether it stood from `scope`."""
    s, b = find_sensor(rt.sensors[p.source]), rt.bank
    habits, prior = s.witness.habits, p.prior
    is_whole = p.move == Move.WRONG and _is_whole(s.witness, p)
    if s.device != Device.OTHER and scope[rt.f.n] < scope[rt.parking.until_at]:
        prior += math.log(priors.AT_REST)
        if is_whole and p.last > p.first + 1 and may_rest(s) and habits.repeats:
            return -math.inf  # Wheels that stood, and still do, have not lost their grip.
    repeats = habits.repeats > 1 and habits.reversals >= habits.most_repeats
    if repeats and is_whole:
        prior += math.log(priors.ZEROS_ODDS if habits.is_zero else priors.FROZEN_ODDS)
    if p.move == Move.WRONG and b.header.phase == Phase.CREEPING:
        prior -= math.log(2)  # The sudden form has had the other half.
    return min(prior, _LIKELIEST)


@compiled
def _prior_of(rt: RuntimeRecord, p: Proposal, scope: Vector) -> float:
    """That of a proposal in the present phase, for a kept belief. -inf if it does not apply."""
    b, h, s = rt.bank, rt.bank.header, find_sensor(rt.sensors[p.source])
    if p.move == Move.RUSHED:
        return p.prior if h.phase <= Phase.CREEPING else -math.inf
    if not (s.last.exists and s.last.time >= scope[rt.f.n]):
        return -math.inf
    is_seeking = h.searching and h.round_at < h.opened_at + priors.NOTICE_TIME
    if p.move <= Move.MOVED and is_seeking and not s.witness.habits.repeats:
        return -math.inf  # The heading comes first, since one filter could not find it.
    for i in range(rt.f.own if p.move <= Move.MOVED and s.locates else 0):
        if scope[b.covariance_at + i * (rt.f.covariance.shape[1] + 1)] > PLACED_VARIANCE:
            return -math.inf  # Nothing can say that the first place was wrong.
    if p.move == Move.WRONG and h.phase <= Phase.CREEPING and _open_count(scope, rt, p):
        return _fault_prior(rt, p, scope)
    if p.move == Move.MOVED and h.phase == Phase.SUDDEN:
        return _fault_prior(rt, p, scope)
    if p.move == Move.STANDS and h.phase == Phase.CREEPING and scope[b.stands_at] != 0:
        return p.prior
    if p.move < Move.RECALIBRATED or h.phase != Phase.LASTING:
        return -math.inf
    if p.move == Move.MISTAKEN and scope[p.flag] != 0:
        return math.log(priors.MISCALIBRATED)
    for k in range(h.front if p.move == Move.MISTAKEN else 0):
        if b.filters[k, p.flag] != 0:
            return -math.inf  # It was made from the start, so its first story is the best.
    if _is_stuck(rt):
        return -math.inf
    # A lasting mistake must fit what came before the trouble too, if the robot has driven at all.
    if scope[rt.f.n] > h.calm_until - _CALM and h.driven > priors.NOTICE_TIME:
        return -math.inf
    return p.prior + math.log(_unnoticed(b))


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
        prior = _prior_of(rt, proposal_of(b.proposals, at), kept)
        h.cursor += 1
        if prior == -math.inf:
            continue
        p = moves.draft(b, Move.NONE)
        copy_belief(b.births[(h.born + 1) % moves.BIRTHS], b.proposals[at])
        p.prior, p.onset, p.until = prior + fall, max(h.onset, kept[rt.f.n]), now
        if p.move == Move.WRONG and h.phase == Phase.CREEPING:
            p.acquits = is_troubled
            p.prior -= p.acquits * priors.MOVED_TIME / priors.FAULT_TIME
        p.is_afresh = p.move == Move.MISTAKEN and h.driven < priors.NOTICE_TIME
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
    is_doubted = find_sensor(rt.sensors[h.source]).places != 0 and not _is_stuck(rt)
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
    chance = priors.TURNED + priors.TURNED_AT_START * _unnoticed(b)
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
            if _open_count(b.filters[k], rt, fault) or _is_whole(w, fault) != all_wrong:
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
