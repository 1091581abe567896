"""Change the present belief into that of a new story."""

from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE, detach
from rspkf_ros.core.rotation import wrap
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, find_sensor
from rspkf_ros.fusion.errors.slow_errors import blame_the_pose, blame_the_sensor
from rspkf_ros.fusion.hypotheses import headings
from rspkf_ros.fusion.hypotheses.bank_records import (
    Bank,
    Move,
    Proposal,
    Witness,
    Yielding,
    count_set,
    proposal_of,
    score_of,
)
from rspkf_ros.fusion.hypotheses.weighing import MOST_CREDIT
from rspkf_ros.fusion.statuses import Event
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.parameters.fault_priors import LOCKOUT_TIME
from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE

BIRTHS = 512
_SPOILT = 0.1
"""The share of their prior variance that speeds and biases get back, after a wrong heading."""


@compiled
def _set(scope: Vector, flags: Integers, p: Proposal, value: float) -> None:
    for i in range(len(flags)):
        if p.first <= flags[i] < p.last and (scope[flags[i]] == 0 or value == 0):
            scope[flags[i]] = value


@compiled
def _expect_step(w: Witness, p: Proposal, which: int) -> None:
    if w.may_step:
        w.habits.yields, w.habits.yields_until = which, p.until


@compiled
def _believe_all(rt: RuntimeRecord, p: Proposal) -> None:
    scope = rt.f.scope
    for k in range(len(rt.sensors)):
        s = find_sensor(rt.sensors[k])
        was_wrong = count_set(scope, s.witness.suspects) > 0
        if (p.move == Move.WRONG and was_wrong) or (p.move == Move.TURNED and s.locates):
            _expect_step(s.witness, p, Yielding.ANY)
        if p.move == Move.RECALIBRATED and p.amount > 1 and k == p.source:
            blame_the_sensor(s, p.amount)
        elif p.move != Move.WRONG and not was_wrong:
            blame_the_pose(rt.f, s)
    for flag in range(rt.bank.parts_at, rt.bank.flags_end):
        scope[flag] = 0.0


@compiled
def _recalibrate(rt: RuntimeRecord, w: Witness, p: Proposal) -> None:
    f, b = rt.f, rt.bank
    for i in w.terms[: len(w.terms) * p.is_afresh]:
        f.scope[i] = b.prior_mean[i]
        detach(f, i, b.prior[i] * p.amount**2)
    for flag in w.restarts[: len(w.restarts) * p.is_afresh]:
        f.scope[flag] = 0.0
    for flag in range(p.first, p.last):  # They exclude each other.
        f.scope[flag] = flag == p.flag and f.scope[flag] == 0
    _expect_step(w, p, Yielding.ANGLES)


@compiled
def _face(rt: RuntimeRecord, p: Proposal) -> None:
    f, b = rt.f, rt.bank
    if p.x_variance > 0:
        f.scope[b.x], f.scope[b.y] = p.x, p.y
        detach(f, b.x, p.x_variance)
        detach(f, b.y, p.y_variance)
    if p.move == Move.TURNED:
        for i in range(f.n):
            if i != b.x and i != b.y and b.prior[i] < UNKNOWN_VARIANCE:
                f.covariance[i, i] += _SPOILT * b.prior[i]
        detach(f, b.heading, MAX_ANGLE_VARIANCE)
        for flag in b.compasses:
            f.scope[flag] = (p.onset + 1) * (p.amount != 0)
    if p.turns:
        headings.narrow(b, f, (headings.SPACING / 2) ** 2)
        headings.turn(b, f, p.amount + wrap(p.faced - f.scope[b.heading]))
    f.scope[b.searching_at] = p.move == Move.FACES


@compiled
def make(rt: RuntimeRecord, p: Proposal) -> None:
    """A wrong part's flag says since when: it is one more than that time."""
    scope, w = rt.f.scope, find_sensor(rt.sensors[p.source]).witness
    if p.spread > 0:  # A search's mixture is its parent, and not the leader alone.
        heading = rt.f.covariance[rt.bank.heading]
        heading[rt.bank.heading] = max(heading[rt.bank.heading], p.spread)
    if p.acquits or Move.RECALIBRATED <= p.move <= Move.TURNED:
        _believe_all(rt, p)
    if Move.WRONG <= p.move <= Move.MOVED:
        _set(scope, w.suspects, p, p.onset + 1 if p.move == Move.WRONG else 0.0)
    if p.move == Move.MOVED:
        _expect_step(w, p, Yielding.ANY)
    elif p.move == Move.STANDS:
        scope[rt.bank.stands_at] = scope[rt.bank.stands_at] == 0
    elif p.move == Move.RUSHED:
        rt.bank.story.rushes_until = max(rt.bank.story.rushes_until, p.until + LOCKOUT_TIME)
    elif p.move >= Move.TURNED:
        _face(rt, p)
    elif p.move >= Move.RECALIBRATED:
        _recalibrate(rt, w, p)


@compiled
def draft(b: Bank, move: int) -> Proposal:
    """A blank one, for the next story to be born."""
    row = (b.header.born + 1) % BIRTHS
    for i in range(b.births.shape[1]):
        b.births[row, i] = 0.0
    p = proposal_of(b.births, row)
    p.move, p.onset = move, b.header.onset
    return p


@compiled
def bear(rt: RuntimeRecord, p: Proposal, now: float) -> None:
    """Make the move that was drafted, and give the present belief its new story."""
    h, story = rt.bank.header, rt.bank.story
    h.born += 1
    p.id, p.parent, p.stamp = h.born, story.id, rt.clock.stamp
    p.spread = rt.f.covariance[rt.bank.heading, rt.bank.heading] if h.searching else 0.0
    p.faced = rt.f.scope[rt.bank.heading]
    make(rt, p)
    story.weight = story.mark = p.prior + (story.weight if p.move == Move.HEALED else 0.0)
    story.id, story.parent, story.move, story.first = p.id, p.parent, p.move, p.first
    story.source, story.prior, story.marked_at, story.relapse = p.source, p.prior, now, 0.0
    story.onset, story.born_at = p.onset, now
    story.is_proven = p.move == Move.FACES or p.move == Move.NONE
    for k in range(len(rt.sensors) if p.move == Move.HEALED or p.move == Move.TURNED else 0):
        scores = find_sensor(rt.sensors[k]).witness.scores
        for slot in range(len(scores)):  # So many are born that they would drown the lenders.
            score_of(scores, slot).credit = -MOST_CREDIT
    if Move.RECALIBRATED <= p.move <= Move.TURNED:
        story.family = p.id
    if p.move == Move.MOVED or p.move == Move.TURNED:
        turned = Event.RELOCATED if p.x_variance > 0 else Event.TURNED
        story.leap, story.leap_event = p.id, turned if p.move == Move.TURNED else Event.MOVED
