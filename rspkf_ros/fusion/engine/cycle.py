"""One message through the bank of filters, in one compiled call."""

from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord, find_sensor
from rspkf_ros.fusion.engine.filter_step import filter_message, has_run_away, is_doubted
from rspkf_ros.fusion.engine.stacking import prepare_first, speed_of
from rspkf_ros.fusion.hypotheses import (
    headings,
    journal,
    mixture,
    placing,
    proposals,
    review,
    weighing,
)
from rspkf_ros.fusion.hypotheses.bank_records import Move, copy_belief
from rspkf_ros.fusion.inputs.reported import Device, Quantity
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector
from rspkf_ros.parameters.fault_priors import (
    FAULT_TIME,
    NOTICE_TIME,
    REVERSING_COST,
    REVERSING_SPEED,
)


@compiled
def _has_odometer(rt: RuntimeRecord) -> bool:
    """Whether one is heard and believed."""
    found = False
    for k in range(len(rt.sensors)):
        s = find_sensor(rt.sensors[k])
        if s.device == Device.ODOMETER and s.last.exists and not is_doubted(rt, s):
            found |= rt.f.scope[rt.f.n] < s.last.time + FAULT_TIME
    return found


@compiled
def _store(rt: RuntimeRecord, k: int, seconds: float) -> None:
    """Put the filter that has just taken a message back into the bank."""
    b = rt.bank
    # Only an odometer can tell forwards from backwards. Without one, it is a matter of priors.
    is_open = rt.searching or (b.searches and k < b.header.front and b.header.driven < NOTICE_TIME)
    is_open = is_open and (b.story.move == Move.MISTAKEN or not _has_odometer(rt))
    if is_open and b.drives_forwards and speed_of(rt) > REVERSING_SPEED:
        b.story.weight -= REVERSING_COST * min(seconds, 1.0) * (rt.motion.velocity[0] < 0)
    copy_belief(b.filters[k], b.own)


@compiled
def _conclude(rt: RuntimeRecord, s: SensorRecord) -> None:
    """After a message: publish the bank, and follow a range."""
    f, b, h = rt.f, rt.bank, rt.bank.header
    if h.count:
        mixture.publish(rt)
        if b.story.leap > h.told:
            h.told, rt.events = b.story.leap, rt.events | b.story.leap_event
    elif b.is_scripted and b.searches and f.covariance[b.heading, b.heading] < headings.SETTLED**2:
        f.scope[b.searching_at] = 0.0
    if b.searches and rt.reported and s.report.values[Quantity.RANGE] >= 0:
        places = placing.follow_range(b, f, s.report, speed_of(rt))
        if places and not b.is_scripted:
            placing.split(rt, places)
            rt.events |= Event.RESET
    rt.events |= Event.RIVALS if h.count else 0


@compiled
def process(
    rt: RuntimeRecord, s: SensorRecord, stamp: int, elements: int
) -> tuple[int, int, float, float, int, int]:
    """Filter the message in `s.values`, in each filter of the bank while there is one.

    First, filters that are behind take some older readings. The leader goes last of all, so that
    what is left in the work space is its own. Returns the message's status, the events, NIS, θ, how
    many values were used, and the estimate's stamp.
    """
    f, b, h = rt.f, rt.bank, rt.bank.header
    status: int = Status.SKIPPED
    has_bank, steps, is_reviewed = b.is_on != 0 and rt.gated != 0 and not b.is_scripted, 0, False
    reckoning = rt.errors.reckoning[0]
    if has_bank:
        # A message that will be refused must leave no trace, since a rewind does not repeat it.
        if not (h.count or h.alarmed) or prepare_first(rt, s, elements) < Status.INVALID:
            is_reviewed = review.before_message(rt, s)
            steps = max(b.steps - h.front, 2 * b.steps // 3) if h.count else 0
        journal.write(b, s, stamp, elements)
    replays = True
    while replays:
        replays = steps > 0 and proposals.awaits_replay(rt)
        first, count = (h.front, h.count - h.front) if replays else (0, h.front)
        sensor, its_stamp, its_elements = s, stamp, elements
        if count:
            e = journal.entry_at(b, h.replay_at if replays else h.serial)
            sensor, its_stamp, its_elements = find_sensor(rt.sensors[e.source]), e.stamp, e.elements
            journal.read(b, e, sensor)
        for turn in range(max(count, 1)):
            k = first + (h.leader + 1 + turn) % count if count else 0
            if count:
                copy_belief(b.own, b.filters[k])
                if not replays:  # With noise of its own, a story would be weighed by that.
                    f.scope[b.searching_at], rt.errors.reckoning[0] = h.searching, reckoning
            rt.leads = not replays and turn >= count - 1
            rt.learning.follows, before = not rt.leads, f.scope[f.n]
            status = filter_message(rt, sensor, its_stamp, its_elements)
            if count:
                _store(rt, k, f.scope[f.n] - before)
        if count and (replays or status < Status.INVALID):
            e = journal.entry_at(b, h.replay_at if replays else h.serial)
            weighing.weigh(b, sensor.witness, e, replays, f.scope[rt.interval_at], f.scope[f.n])
        steps, h.replay_at = steps - count, h.replay_at + replays
    if has_bank and status < Status.INVALID:
        if not h.count:
            weighing.weigh_alone(b, s.witness, journal.entry_at(b, h.serial))
        journal.commit(b, s)
    if b.is_on and rt.gated:
        _conclude(rt, s)
    for i in range(f.own):
        if f.covariance[i, i] > rt.ceiling[i] and has_run_away(rt, i):
            rt.events |= Event.RUNAWAY
    events = rt.events | (Event.REPAIRED if f.repairs else 0) | (Event.REVIEWED * is_reviewed)
    return status, events, rt.nis, f.theta, rt.rows if status == Status.USED else 0, rt.clock.stamp


@compiled
def process_reading(
    rt: RuntimeRecord, source: int, values: Vector, stamp: int, elements: int
) -> tuple[int, int, float, float, int, int]:
    """`process`, for a message whose sensor has room for these values."""
    s = find_sensor(rt.sensors[source])
    for i in range(len(values)):
        s.values[i] = values[i]
    return process(rt, s, stamp, elements)
