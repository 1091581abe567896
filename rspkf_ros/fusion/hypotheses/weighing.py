"""Turn the filters' scores of one reading into their weights.

A story in which a sensor is wrong must still give its readings a density. A fault is seldom pure
noise: spinning wheels read as smoothly as sound ones. So that story borrows the density of the
filters that do fuse the sensor, mixed by how well each has lately foreseen it, or else the wild one
(specialists that sleep: Freund, Schapire, Singer and Warmuth, 1997). A sensor is then blamed for
leaping, or for spoiling the forecast of other sensors, and never for merely being noisy.
"""

import math

from rspkf_ros.fusion.hypotheses import journal
from rspkf_ros.fusion.hypotheses.bank_records import (
    HOPELESS,
    Bank,
    Entry,
    Heard,
    Move,
    Witness,
    find_story,
    lending_of,
    remove,
    score_in,
    score_of,
    story_in,
)
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.parameters import fault_priors as priors

PROOF = math.log(priors.PROVING_ODDS)
MOST_CREDIT = -math.log(priors.OUTLIER_SHARE)


@compiled
def add_logs(one: float, other: float) -> float:
    """log(exp(one) + exp(other))"""
    top = max(one, other)
    return top if top == -math.inf else top + math.log1p(math.exp(-abs(one - other)))


@compiled
def weigh_alone(b: Bank, w: Witness, e: Entry) -> None:
    """While one filter runs, only note what rivals will be measured against."""
    total, b.story.weight = b.story.weight, 0.0
    for slot in range(len(w.flags)):
        score = score_of(w.scores, slot)
        sound = score.sound if Heard.FUSED <= score.heard <= Heard.FOLLOWED else math.nan
        journal.note_scores(b, e, slot, sound, score.wild, math.nan)
        total += 0.0 if math.isnan(sound) else sound
    e.reference = total


@compiled
def _borrowing_family(b: Bank, w: Witness, slot: int, first: int, last: int) -> int:
    """That of the weightiest story which ignores the slot, or else the weightiest."""
    best, family = -math.inf, 0
    for k in range(first, last):
        ignores = score_in(b, k, w, slot).heard == Heard.IGNORED
        rank = story_in(b, k).weight + 1e6 * ignores
        if rank > best:
            best, family = rank, story_in(b, k).family
    return family


@compiled
def _pool(
    b: Bank, w: Witness, slot: int, first: int, last: int, family: int
) -> tuple[float, float, float]:
    """Log sums of the lenders' credits, and of their two densities by those. Any family for -1.

    A story that explains a sensor for good does not lend to one that only calls it wrong.
    """
    credit = sound = wild = -math.inf
    for k in range(first, last):
        score = score_in(b, k, w, slot)
        is_kin = family < 0 or story_in(b, k).family == family
        if score.heard == Heard.FOLLOWED or (score.heard == Heard.FUSED and is_kin):
            credit = add_logs(credit, score.credit)
            sound = add_logs(sound, score.credit + score.sound)
            wild = add_logs(wild, score.credit + score.wild)
    return credit, sound, wild


@compiled
def _weightiest_lender(b: Bank, w: Witness, slot: int, family: int) -> int:
    """Of the filters that are up to date, count, and are of this family. -1 for none."""
    found = -1
    for k in range(b.header.front):
        story, heard = story_in(b, k), score_in(b, k, w, slot).heard
        if story.is_proven and heard == Heard.FUSED and story.family == family:
            found = k if found < 0 or story.weight > story_in(b, found).weight else found
    return found


@compiled
def _bounded(credit: float) -> float:
    return min(max(credit, -MOST_CREDIT), MOST_CREDIT)


@compiled
def _weigh_slot(
    b: Bank, w: Witness, e: Entry, slot: int, replays: bool, interval: float, now: float
) -> None:
    h, lending = b.header, lending_of(w.lending, slot)
    first, last = (h.front, h.count) if replays else (0, h.front)
    family = _borrowing_family(b, w, slot, first, last)
    credit, sound, wild = _pool(b, w, slot, first, last, family)
    then, wild_then, lent_then = journal.noted_scores(b, e, slot)
    if replays and not math.isnan(then):
        credit = add_logs(credit, lending.credit)
        sound = add_logs(sound, lending.credit + then)
        wild = add_logs(wild, lending.credit + wild_then)
    elif replays:  # The filters of the time were given nothing for it.
        credit = -math.inf
    elif credit == -math.inf:
        credit, sound, wild = _pool(b, w, slot, first, last, -1)
    sound, wild = sound - credit, wild - credit
    if credit == -math.inf:
        if not replays:
            journal.note_scores(b, e, slot, math.nan, math.nan, math.nan)
        return
    pooled, lender = sound, -1 if replays else _weightiest_lender(b, w, slot, family)
    if lender >= 0 and not score_in(b, lender, w, slot).is_strange:
        # Else leaving a sensor out would earn the best forecast of all, for nothing.
        sound, wild = score_in(b, lender, w, slot).sound, score_in(b, lender, w, slot).wild
    # A fault changes its nature about as often as it ends.
    change = min(max(interval, 1e-3) / priors.FAULT_TIME, 0.5)
    chance = lending.wild_in_replay if replays else lending.wild
    chance += change * (1 - 2 * chance)
    unexplained = wild
    # Shaken, a sound gyro leaps too. So only other sensors can speak against it.
    wild = -math.inf if w.is_imu and w.reads_rate[slot] else wild
    borrowed = add_logs(math.log(chance) + wild, math.log(1 - chance) + sound)
    chance *= math.exp(wild - borrowed)
    if chance > 0.5:
        lending.leapt_at = max(lending.leapt_at, now)
    if replays:
        lending.wild_in_replay, lending.credit = chance, _bounded(lending.credit + then - sound)
    else:
        journal.note_scores(b, e, slot, sound, wild, borrowed)
        lending.wild = chance
    # The leader of the time could not borrow from the rivals in a replay, which must not gain so.
    was_lent = replays and not math.isnan(lent_then)
    borrowed = lent_then if was_lent else borrowed
    for k in range(first, last):
        score, story = score_in(b, k, w, slot), story_in(b, k)
        if score.heard == Heard.NOT and w.is_conditional[slot]:
            story.weight += unexplained  # As when it has a range finder's beam miss the ground.
        elif score.heard == Heard.NOT:  # Such as a constraint that holds only while parked.
            story.weight += max(sound, borrowed)
        elif score.heard == Heard.IGNORED:
            story.weight += borrowed
        else:
            # A story that has just followed a step is as yet no more than a fault's model.
            is_mended = story.move == Move.MISTAKEN and story.source == w.index
            is_capped = score.heard == Heard.FOLLOWED or (was_lent and not is_mended)
            most = borrowed if is_capped else math.inf
            # Nor is a rate any truer for being calmed, or silenced.
            if story.move == Move.MISTAKEN and w.reads_rate[slot]:
                most = sound if score.is_loud else min(borrowed, sound)
            is_healed = story.move == Move.HEALED and story.source == w.index
            # A child's first forecast is vague only for want of this sensor, as its parent's would
            # be but for borrowing. But a fault that began with a leap must end with one.
            is_excused = is_healed and now - interval <= story.born_at and not score.is_strange
            earliest = max(story.onset - priors.TRIAL_TIME - priors.FAULT_TIME, 0.0)
            is_excused &= not earliest < lending.leapt_at < story.onset
            story.weight += min(max(score.sound, borrowed) if is_excused else score.sound, most)
            if is_healed and wild > -math.inf and story.relapse < PROOF:
                story.relapse = max(story.relapse + score.wild - score.sound, 0.0)
            score.credit = _bounded(score.credit + score.sound - pooled)


@compiled
def _has_proved(b: Bank, k: int, replays: bool) -> bool:
    """Whether a story is the weightiest, or the data favour it over its parent or the leader."""
    story = story_in(b, k)
    parent = -1 if replays else find_story(b, story.parent)
    rival = min(story_in(b, parent).weight, 0.0) if parent >= 0 else 0.0
    return story.weight > min(rival + story.prior + PROOF, 0.0)


@compiled
def elect(b: Bank) -> None:
    """Give the lead to the weightiest story that counts."""
    h = b.header
    for k in range(h.front):
        # Without a margin, rounding would pass the lead among filters that fit alike.
        if story_in(b, k).is_proven and story_in(b, k).weight > story_in(b, h.leader).weight + 1e-6:
            h.leader = k


@compiled
def weigh(b: Bank, w: Witness, e: Entry, replays: bool, interval: float, now: float) -> None:
    """Weigh the filters that have just taken a reading, drop the hopeless, and find the leader."""
    h = b.header
    for slot in range(len(w.flags)):
        _weigh_slot(b, w, e, slot, replays, interval, now)
    first, last = (h.front, h.count) if replays else (0, h.front)
    if not replays:
        elect(b)
        e.reference = story_in(b, h.leader).weight
        for slot in range(len(w.flags)):
            if score_in(b, h.leader, w, slot).heard != Heard.IGNORED:
                sound, wild, _ = journal.noted_scores(b, e, slot)
                journal.note_scores(b, e, slot, sound, wild, math.nan)
    for k in range(first, last):
        story_in(b, k).weight -= e.reference
    for k in range(last - 1, first - 1, -1):
        story = story_in(b, k)
        if not story.is_proven and story.move != Move.HEALED and _has_proved(b, k, replays):
            story.is_proven = 1
            story.patience = min(1 + 2 * max(now - h.onset, 0.0), 2 * priors.FAULT_TIME)
        is_young = replays or not story.is_proven or now < story.marked_at + priors.TRIAL_TIME
        least = HOPELESS + (story.prior if is_young and story.move != Move.FACES else 0.0)
        is_trial = story.move == Move.HEALED and not story.is_proven  # The review will judge it.
        if not (story.weight > least or (is_trial and story.weight < 0)) and k != h.leader:
            remove(b, k)
