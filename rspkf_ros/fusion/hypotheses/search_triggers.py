"""When a bank of filters is started: for an unknown heading, a doubted one, or a new place."""

from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE, detach
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.hypotheses import bank, multilateration
from rspkf_ros.fusion.hypotheses.bank import INCUMBENT, LEADER, Bank
from rspkf_ros.fusion.hypotheses.multilateration import MISFIT, Ranges
from rspkf_ros.fusion.inputs.reported import ANCHOR, RANGE
from rspkf_ros.fusion.statuses import RELOCATED, RESET
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Record, Vector
from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE

RANGES, FIRST_RANGE, SURPRISE, MEMORY_SIZE = range(4)
"""Entries of `Search.memory`: how many ranges came and since when, and how many surprised."""

MAX_ANGLE = 0.3
"""For sigma points in the bank. Further out, they would read a heading into mere curvature."""

REVERSING_COST = 2.0
"""Nats a second against a filter that has the robot reversing."""

_LOST = 0.35**2  # A heading with more variance than this is too much for one filter.
_RIVAL = -9.0  # The log weight with which each rival of a doubted heading starts.
_PATIENCE = 3.0  # Seconds to wait for ranges that agree on one place.


class Search(Record):
    """`memory` lies in the belief."""

    enabled: int
    drives_forwards: int
    bank: Bank
    ranges: Ranges
    memory: Vector


@compiled
def _begin(b: Bank, f: SigmaPointFilter, count: int, incumbent: int) -> None:
    b.header[LEADER], b.header[INCUMBENT] = 0, incumbent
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
    return bool(b.filters[int(b.header[LEADER]), at] > 4 * _LOST and not s.memory[RANGES])


@compiled
def challenge(b: Bank, f: SigmaPointFilter) -> None:
    """Run rivals at every heading beside the present filter, which stays unless one beats it."""
    count = bank.add(b, f, 0, 0.0)
    for i in range(f.n):
        # A wrong heading also spoils the velocities and biases that were learnt under it.
        if i != b.x and i != b.y and b.prior[i] < UNKNOWN_VARIANCE:
            f.covariance[i, i] += 0.1 * b.prior[i]
    _begin(b, f, bank.add_headings(b, f, count, _RIVAL, MAX_ANGLE_VARIANCE), 1)


@compiled
def _move_to(b: Bank, f: SigmaPointFilter, place: Vector) -> None:
    f.scope[b.x], f.scope[b.y] = place[0], place[1]
    detach(f, b.x, place[2])
    detach(f, b.y, place[3])


@compiled
def follow_range(
    s: Search, f: SigmaPointFilter, report: Vector, speed: float, surprising: bool
) -> int:
    """Place a robot that ranges alone must find, or one that they keep contradicting.

    Returns the events.
    """
    b, r, memory, now = s.bank, s.ranges, s.memory, f.scope[f.n]
    multilateration.remember(r, report[ANCHOR:], report[RANGE], report[RANGE + 1], now)
    memory[FIRST_RANGE] = memory[FIRST_RANGE] if memory[RANGES] else now
    memory[RANGES] += 1
    memory[SURPRISE] += 0.15 * (surprising - memory[SURPRISE])
    placed, spread = bank.is_placed(b, f), f.covariance[b.heading, b.heading]
    if placed and not (surprising and memory[SURPRISE] > 0.5):
        return 0
    anchors = multilateration.weigh(r, now, speed)
    places, best = multilateration.fit(r, anchors), r.places[0]
    certain = anchors > 2 and places == 1 and best[MISFIT] < 8 + 2 * anchors
    if placed:
        apart = (best[0] - f.scope[b.x]) ** 2 + (best[1] - f.scope[b.y]) ** 2
        if not (certain and apart > 9 * (best[2] + best[3])):
            return 0
        memory[SURPRISE] = 0.0
        _move_to(b, f, best)
        challenge(b, f)
        return RELOCATED | RESET
    waited = now - memory[FIRST_RANGE] >= _PATIENCE and memory[RANGES] > 2 * anchors
    # About one anchor, every place fits as well as any other until the heading is known.
    if not (certain or waited) or (places > 2 and spread > _LOST):
        return 0
    count = 0
    for k in range(places):
        _move_to(b, f, r.places[k])
        if spread > _LOST:
            count = bank.add_headings(b, f, count, 0.0, spread)
        else:
            count = bank.add(b, f, count, 0.0)
    _begin(b, f, count, 0)
    return RESET
