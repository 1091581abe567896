"""Put the bank into the belief: the leader's mean, with a covariance that covers the others."""

import math

from rspkf_ros.core import manifold
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, find_sensor
from rspkf_ros.fusion.hypotheses.bank_records import (
    Bank,
    copy_belief,
    count_between,
    count_set,
    have_same_flags,
    remove,
    story_in,
)
from rspkf_ros.fusion.hypotheses.headings import SETTLED, SPACING
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.parameters.limits import PLACED_VARIANCE


@compiled
def is_placed(b: Bank, f: SigmaPointFilter) -> bool:
    """Whether anything is known of the position."""
    return f.covariance[b.x, b.x] + f.covariance[b.y, b.y] < PLACED_VARIANCE


@compiled
def _is_like_leader(b: Bank, k: int) -> bool:
    leader = b.filters[b.header.leader]
    is_same = have_same_flags(b.filters[k], leader, b.stands_at, b.flags_end)
    return story_in(b, k).is_proven != 0 and is_same


@compiled
def _move_among_neighbours(b: Bank, f: SigmaPointFilter) -> bool:
    """Average the leader with its neighbours, so that its heading is not tied to their grid.

    Returns whether all that have its flags agree with it.
    """
    total, agreed, gap = 0.0, True, b.gap
    for i in range(f.n):
        f.average[0, i] = 0.0
    room = 9 * (f.covariance[b.x, b.x] + f.covariance[b.y, b.y])
    for k in range(b.header.front):
        if not _is_like_leader(b, k):
            continue
        manifold.subtract(f, gap, b.filters[k], f.scope)
        is_near = gap[b.x] ** 2 + gap[b.y] ** 2 <= room
        agreed &= is_near and abs(gap[b.heading]) < 2 * SETTLED
        if is_near and abs(gap[b.heading]) < 2.5 * SPACING and is_placed(b, f):
            weight = math.exp(story_in(b, k).weight)
            total += weight
            for i in range(f.n):
                f.average[0, i] += weight / total * (gap[i] - f.average[0, i])
    manifold.add(f, f.scope, f.average[0])
    return agreed


@compiled
def note_chances(rt: RuntimeRecord, k: int, share: float) -> None:
    """Move the chances by this share towards what filter k says, or for -1 the present belief."""
    b, chances, sources = rt.bank, rt.bank.chances, len(rt.sensors)
    scope, story = (b.own, b.story) if k < 0 else (b.filters[k], story_in(b, k))
    for i in range(sources):
        is_wrong = count_set(scope, find_sensor(rt.sensors[i]).witness.suspects) > 0
        chances[i] += share * (is_wrong - chances[i])
    for flag in range(b.stands_at, b.flags_end):
        i = sources + flag - b.stands_at
        chances[i] += share * ((scope[flag] != 0) - chances[i])
    has_leapt = k >= 0 and story.leap > b.header.opened
    is_troubled = has_leapt or count_between(scope, b.parts_at, b.flags_end) > 0
    chances[len(chances) - 1] += share * (is_troubled - chances[len(chances) - 1])


@compiled
def publish(rt: RuntimeRecord) -> None:
    """End a search too, if its filters agree."""
    f, b, h = rt.f, rt.bank, rt.bank.header
    covariance, gap, width = f.covariance, b.gap, f.covariance.shape[1]
    copy_belief(b.own, b.filters[h.leader])
    agreed = h.searching != 0 and _move_among_neighbours(b, f)
    total = alike = 0.0
    for k in range(h.front):
        if not story_in(b, k).is_proven:
            continue
        weight, other = math.exp(story_in(b, k).weight) + 1e-300, b.filters[k]
        total, alike = total + weight, alike + weight * _is_like_leader(b, k)
        share = weight / total
        note_chances(rt, k, share)
        manifold.subtract(f, gap, other, f.scope)
        for i in range(f.n):
            for j in range(f.n):
                entry = other[b.covariance_at + i * width + j] + gap[i] * gap[j]
                covariance[i, j] += share * (entry - covariance[i, j])
    h.sure = alike / total
    if agreed and covariance[b.heading, b.heading] < SETTLED**2:
        for k in range(h.front - 1, -1, -1):
            if k != h.leader and _is_like_leader(b, k):
                remove(b, k)
        h.searching = 0
        copy_belief(b.filters[h.leader], b.own)
    f.scope[b.searching_at] = h.searching
