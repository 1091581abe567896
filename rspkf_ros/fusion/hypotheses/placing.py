"""The search: filters at each heading and each place that the robot may have, until one wins."""

import math

from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE
from rspkf_ros.core.rotation import wrap
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.fusion.hypotheses import mixture, moves, multilateration
from rspkf_ros.fusion.hypotheses.bank_records import (
    Bank,
    Move,
    Phase,
    Proposal,
    add,
    copy_belief,
    count_between,
)
from rspkf_ros.fusion.hypotheses.headings import HEADINGS, LOST, SPACING
from rspkf_ros.fusion.hypotheses.multilateration import place_of
from rspkf_ros.fusion.inputs.reported import Quantity, Report
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.parameters import fault_priors as priors

MOST_FILTERS = 3 * HEADINGS

_PATIENCE = 3.0  # Seconds to wait for ranges that agree on one place.


@compiled
def give_place(b: Bank, p: Proposal, k: int) -> None:
    """Give a proposal one of the places that the ranges allow."""
    place = place_of(b.ranges.places, k)
    p.x, p.y, p.x_variance, p.y_variance = place.x, place.y, place.x_variance, place.y_variance


@compiled
def fit_places(b: Bank, now: float, speed: float) -> tuple[int, int, bool]:
    """How many anchors were lately heard, how many places fit them, and if one surely does."""
    anchors = multilateration.weigh(b.ranges, now, speed) if len(b.ranges.latest) else 0
    places = multilateration.fit(b.ranges, anchors) if anchors else 0
    fits = place_of(b.ranges.places, 0).misfit < 8 + 2 * anchors
    return anchors, places, anchors > 2 and places == 1 and fits


@compiled
def split(rt: RuntimeRecord, places: int) -> None:
    """Replace the bank by filters that share out the present belief. With no places, it stays."""
    f, b, h = rt.f, rt.bank, rt.bank.header
    spread, now = f.covariance[b.heading, b.heading], f.scope[f.n]
    turns, is_known = spread > LOST**2, spread < 0.9 * MAX_ANGLE_VARIANCE
    if not h.count:
        h.opened, h.opened_at = h.born, now
    h.count, h.front, h.leader, h.searching, h.phase = 0, 0, 0, 1, Phase.NONE
    copy_belief(b.parent, b.own)
    for place in range(max(places, 1)):
        for k in range(HEADINGS if turns else 1):
            copy_belief(b.own, b.parent)
            p = moves.draft(b, Move.FACES)
            p.turns, p.amount = turns, wrap(k * SPACING)
            p.prior = -0.5 * p.amount**2 / spread if k and is_known else 0.0
            if places:
                give_place(b, p, place)
            moves.bear(rt, p, now)
            add(b, True)
    h.floor = h.kept if places else h.floor  # Rivals from before would have no place.
    mixture.publish(rt)


@compiled
def is_lost(b: Bank, f: SigmaPointFilter) -> bool:
    """Whether the leader's heading is too much for one filter, and nothing else is in doubt."""
    h = b.header
    if not h.count:
        return bool(f.covariance[b.heading, b.heading] > LOST**2)
    variance = b.filters[h.leader, b.covariance_at + b.heading * (f.covariance.shape[1] + 1)]
    is_clear = h.sure > priors.SURE and count_between(f.scope, b.parts_at, b.flags_end) == 0
    if h.searching:
        return is_clear and variance > (2 * LOST) ** 2 and not b.ranges_heard.count
    return is_clear and variance > LOST**2


@compiled
def _approach(b: Bank, f: SigmaPointFilter, report: Report) -> None:
    """Until it is placed, keep the robot on the last range's circle, if the prior lies off it."""
    east, north = f.scope[b.x] - report.anchor[0], f.scope[b.y] - report.anchor[1]
    radius = math.sqrt(max(report.values[Quantity.RANGE] ** 2 - report.anchor[2] ** 2, 0.0))
    apart = math.hypot(east, north)
    if apart > 0 and (radius - apart) ** 2 > 9 * report.variances[Quantity.RANGE]:
        count = b.header.front
        for k in range(count + 1):
            mean = b.filters[k] if k < count else f.scope
            mean[b.x] += east * (radius / apart - 1)
            mean[b.y] += north * (radius / apart - 1)


@compiled
def follow_range(b: Bank, f: SigmaPointFilter, report: Report, speed: float) -> int:
    """Remember a range. Returns among how many places a robot that has none can now be split."""
    heard, now = b.ranges_heard, f.scope[f.n]
    distance, variance = report.values[Quantity.RANGE], report.variances[Quantity.RANGE]
    multilateration.remember(b.ranges, report.anchor, distance, variance, now)
    heard.since = heard.since if heard.count else now
    heard.count += 1
    if mixture.is_placed(b, f):
        return 0
    if f.n > f.own:
        _approach(b, f, report)
    anchors, places, is_certain = fit_places(b, now, speed)
    has_waited = now - heard.since >= _PATIENCE and heard.count > 2 * anchors
    # About one anchor, every place fits as well as any other until the heading is known.
    is_ring = places > 2 and f.covariance[b.heading, b.heading] > LOST**2
    return places if (is_certain or has_waited) and not is_ring else 0
