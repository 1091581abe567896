"""How likely a story is before it has been tried, given the belief that it starts from."""

import math

from rspkf_ros.fusion.engine.cycle_records import (
    RuntimeRecord,
    SensorRecord,
    find_sensor,
    is_parked,
)
from rspkf_ros.fusion.hypotheses.bank_records import Bank, Move, Phase, Proposal, Witness, score_of
from rspkf_ros.fusion.hypotheses.repeats import is_repeating, may_rest
from rspkf_ros.fusion.inputs.reported import Device
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector
from rspkf_ros.parameters import fault_priors as priors
from rspkf_ros.parameters.limits import PLACED_VARIANCE

_CALM = 1.0  # Seconds from before the trouble, which a lasting mistake must fit.
_LIKELIEST = math.log(1 / 2)  # No rival starts with more.


@compiled
def unnoticed(b: Bank) -> float:
    """The chance that what was wrong from the start has not shown yet."""
    return 1 / (1 + (b.header.driven / priors.NOTICE_TIME) ** 2)


@compiled
def open_count(scope: Vector, rt: RuntimeRecord, p: Proposal) -> int:
    """How many of the parts that a proposal names are still believed."""
    count = 0
    for flag in find_sensor(rt.sensors[p.source]).witness.suspects:
        count += p.first <= flag < p.last and scope[flag] == 0
    return count


@compiled
def is_stuck(rt: RuntimeRecord) -> bool:
    """Whether the sensor that began this round repeats, which no heading or mistake explains."""
    return is_repeating(find_sensor(rt.sensors[rt.bank.header.source]).witness)


@compiled
def names_all_parts(w: Witness, p: Proposal) -> bool:
    """Whether a proposal is about the whole sensor."""
    return p.first == w.suspects[0] and p.last > w.suspects[len(w.suspects) - 1]


@compiled
def _is_out_of_sight(w: Witness, p: Proposal, since: float) -> bool:
    """Whether a proposal blames one landmark, which the leader has not heard of since then."""
    if p.last != p.first + 1 or not len(w.landmarks) or w.landmarks[0] == 1:
        return False
    for slot in range(len(w.flags)):
        if w.flags[slot] == p.first and score_of(w.scores, slot).heard_at >= since:
            return False
    return True


@compiled
def _has_yet_to_place(rt: RuntimeRecord, s: SensorRecord, scope: Vector) -> bool:
    """Whether a belief knows nothing of a state that this sensor would tell it."""
    variances, found = scope[rt.bank.covariance_at :: rt.f.covariance.shape[1] + 1], False
    for i in s.witness.seen:
        found |= variances[i] > PLACED_VARIANCE
    for i in range(rt.f.own if s.locates else 0):
        found |= variances[i] > PLACED_VARIANCE
    return found


@compiled
def _has_stood_calmly(rt: RuntimeRecord, scope: Vector) -> bool:
    """Whether trouble came to a robot at rest, after a calm. Only motion shows a mistake."""
    stands = is_parked(rt, scope) and is_parked(rt, rt.f.scope)
    return stands and scope[rt.f.n] < rt.bank.header.calm_until - _CALM


@compiled
def _fault_prior(rt: RuntimeRecord, p: Proposal, scope: Vector) -> float:
    """The sensor's repeats are read from the leader, and whether it stood from `scope`."""
    s, b = find_sensor(rt.sensors[p.source]), rt.bank
    habits, prior = s.witness.habits, p.prior
    is_whole = p.move == Move.WRONG and names_all_parts(s.witness, p)
    if s.device != Device.OTHER and is_parked(rt, scope):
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
def prior_of(rt: RuntimeRecord, p: Proposal, scope: Vector) -> float:
    """That of a proposal in the present phase, for a kept belief. -inf if it does not apply."""
    b, h, s = rt.bank, rt.bank.header, find_sensor(rt.sensors[p.source])
    if p.move == Move.RUSHED:
        return p.prior if h.phase <= Phase.CREEPING else -math.inf
    if not (s.last.exists and s.last.time >= scope[rt.f.n]):
        return -math.inf
    if p.move == Move.WRONG and _is_out_of_sight(s.witness, p, scope[rt.f.n]):
        return -math.inf
    is_seeking = h.searching and h.round_at < h.opened_at + priors.NOTICE_TIME
    if p.move <= Move.MOVED and is_seeking and not s.witness.habits.repeats:
        return -math.inf  # The heading comes first, since one filter could not find it.
    if p.move <= Move.MOVED and _has_yet_to_place(rt, s, scope):
        return -math.inf  # Nothing can say that the first place was wrong.
    if p.move == Move.WRONG and h.phase <= Phase.CREEPING and open_count(scope, rt, p):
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
    if is_stuck(rt) or _has_stood_calmly(rt, scope):
        return -math.inf
    # A lasting mistake must fit what came before the trouble too, if the robot has driven at all.
    if scope[rt.f.n] > h.calm_until - _CALM and h.driven > priors.NOTICE_TIME:
        return -math.inf
    return p.prior + math.log(unnoticed(b))
