"""When a bank of filters is started: for an unknown heading, a doubted one, or a new place."""

import math

from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE, detach
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.hypotheses import bank, multilateration
from rspkf_ros.fusion.hypotheses.bank import Bank
from rspkf_ros.fusion.hypotheses.multilateration import Place, Ranges, place_of
from rspkf_ros.fusion.inputs.reported import Quantity, Report
from rspkf_ros.fusion.statuses import Event
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Record
from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE

MAX_ANGLE = 0.3
"""For sigma points in the bank. Further out, they would read a heading into mere curvature."""

REVERSING_COST = 2.0
"""Nats a second against a filter that has the robot reversing."""

_LOST = 0.35**2  # A heading with more variance than this is too much for one filter.
_RIVAL = -9.0  # The log weight with which each rival of a doubted heading starts.
_PATIENCE = 3.0  # Seconds to wait for ranges that agree on one place.


class RangesHeard(Record):
    """How many ranges came and since when, and which share of late surprised."""

    count: float
    since: float
    surprise: float


class Search(Record):
    """`heard` lies in the belief."""

    enabled: int
    drives_forwards: int
    bank: Bank
    ranges: Ranges
    heard: RangesHeard


@compiled
def _begin(b: Bank, f: SigmaPointFilter, count: int, incumbent: int) -> None:
    b.header.leader, b.header.incumbent = 0, incumbent
    bank.publish(b, f, count)
    bank.seal(b)


@compiled
def search_if_lost(b: Bank, f: SigmaPointFilter) -> None:
    """Split a heading that is too uncertain among a bank."""
    spread = f.covariance[b.heading, b.heading]
    if spread > _LOST:
        _begin(b, f, bank.add_headings(b, f, 0, 0.0, spread), 0)


@compiled
def is_too_coarse(s: Search, f: SigmaPointFilter) -> bool:
    """Whether the leader of a search for a heading has itself lost its heading."""
    b = s.bank
    at = b.covariance_at + b.heading * (f.covariance.shape[1] + 1)
    return bool(b.filters[int(b.header.leader), at] > 4 * _LOST and not s.heard.count)


@compiled
def challenge(b: Bank, f: SigmaPointFilter, count: int) -> None:
    """Run rivals at every heading beside the filter that was just added, until one beats it."""
    for i in range(f.n):
        # A wrong heading also spoils the velocities and biases that were learnt under it.
        if i != b.x and i != b.y and b.prior[i] < UNKNOWN_VARIANCE:
            f.covariance[i, i] += 0.1 * b.prior[i]
    detach(f, b.heading, MAX_ANGLE_VARIANCE)
    _begin(b, f, bank.add_headings(b, f, count, _RIVAL, MAX_ANGLE_VARIANCE), 1)


@compiled
def _move_to(b: Bank, f: SigmaPointFilter, place: Place) -> None:
    f.scope[b.x], f.scope[b.y] = place.x, place.y
    detach(f, b.x, place.x_variance)
    detach(f, b.y, place.y_variance)


@compiled
def _approach(b: Bank, f: SigmaPointFilter, report: Report) -> None:
    """Until it is placed, keep the robot on the last range's circle, if the prior lies off it."""
    east, north = f.scope[b.x] - report.anchor[0], f.scope[b.y] - report.anchor[1]
    radius = math.sqrt(max(report.values[Quantity.RANGE] ** 2 - report.anchor[2] ** 2, 0.0))
    apart = math.hypot(east, north)
    if apart > 0 and (radius - apart) ** 2 > 9 * report.variances[Quantity.RANGE]:
        count = bank.running(b, f)
        for k in range(count + 1):
            mean = b.filters[k] if k < count else f.scope
            mean[b.x] += east * (radius / apart - 1)
            mean[b.y] += north * (radius / apart - 1)


@compiled
def follow_range(
    s: Search, f: SigmaPointFilter, report: Report, speed: float, surprising: bool
) -> int:
    """Place a robot that ranges alone must find, or one that they keep contradicting.

    Returns the events.
    """
    b, r, heard, now = s.bank, s.ranges, s.heard, f.scope[f.n]
    distance, variance = report.values[Quantity.RANGE], report.variances[Quantity.RANGE]
    multilateration.remember(r, report.anchor, distance, variance, now)
    heard.since = heard.since if heard.count else now
    heard.count += 1
    heard.surprise += 0.15 * (surprising - heard.surprise)
    placed, spread = bank.is_placed(b, f), f.covariance[b.heading, b.heading]
    if placed and not (surprising and heard.surprise > 0.5):
        return 0
    if not placed and f.n > f.own:
        _approach(b, f, report)
    anchors = multilateration.weigh(r, now, speed)
    places, best = multilateration.fit(r, anchors), place_of(r.places, 0)
    certain = anchors > 2 and places == 1 and best.misfit < 8 + 2 * anchors
    if placed:
        apart = (best.x - f.scope[b.x]) ** 2 + (best.y - f.scope[b.y]) ** 2
        if not (certain and apart > 9 * (best.x_variance + best.y_variance)):
            return 0
        heard.surprise = 0.0
        _move_to(b, f, best)
        challenge(b, f, bank.add(b, f, 0, 0.0))
        return Event.RELOCATED | Event.RESET
    waited = now - heard.since >= _PATIENCE and heard.count > 2 * anchors
    # About one anchor, every place fits as well as any other until the heading is known.
    if not (certain or waited) or (places > 2 and spread > _LOST):
        return 0
    count = 0
    for k in range(places):
        _move_to(b, f, place_of(r.places, k))
        if spread > _LOST:
            count = bank.add_headings(b, f, count, 0.0, spread)
        else:
            count = bank.add(b, f, count, 0.0)
    _begin(b, f, count, 0)
    return Event.RESET
