"""Readings that never change: which are a sensor's habit, and which say that it is stuck."""

import math

from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord, is_parked
from rspkf_ros.fusion.hypotheses.bank_records import Move, Witness, count_set
from rspkf_ros.fusion.hypotheses.journal import KEEP_EVERY
from rspkf_ros.fusion.hypotheses.weighing import MOST_CREDIT
from rspkf_ros.fusion.inputs.reported import Device
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector

_NOISY = 10  # Reversals for each repeat, by which a sensor has shown that it is noisy.


@compiled
def may_rest(s: SensorRecord) -> bool:
    """Whether its last repeat was that of an odometer at a stop."""
    return s.device == Device.ODOMETER and s.witness.habits.is_zero != 0


@compiled
def is_repeating(w: Witness) -> bool:
    """Whether a sensor has sent one reading for longer than it is known to."""
    return w.habits.repeats > 2 * w.habits.most_repeats + 1


@compiled
def _wrong_since(w: Witness, scope: Vector) -> float:
    """When the first of its parts went wrong, or inf."""
    since = math.inf
    for flag in w.suspects:
        since = min(since, scope[flag] - 1) if scope[flag] != 0 else since
    return since


@compiled
def note_repeats(rt: RuntimeRecord, s: SensorRecord, elements: int) -> None:
    """Learn how long the sensor repeats itself while it is sound."""
    w, habits, now, checksum = s.witness, s.witness.habits, rt.f.scope[rt.f.n], 0.0
    for i in range(s.shared + elements * s.per_element):
        checksum += s.values[i] * (1 + i / 64) if abs(s.values[i]) < 1e9 else 0.0
    change = checksum - habits.checksum
    if change == 0:
        habits.repeats += 1
        return
    if habits.repeats and not may_rest(s):
        was_believed = _wrong_since(w, rt.f.scope) > (habits.changed_at + now) / 2
        habits.most_repeats = max(habits.most_repeats, habits.repeats * was_believed)
    habits.reversals += change * habits.change < 0
    habits.checksum, habits.change, habits.repeats, habits.changed_at = checksum, change, 0, now


@compiled
def weigh_repeat(rt: RuntimeRecord, s: SensorRecord) -> bool:
    """True if the story believes a noisy sensor that repeats itself on the move."""
    w, habits, scope, story = s.witness, s.witness.habits, rt.f.scope, rt.bank.story
    if story.move == Move.HEALED and story.source == w.index and habits.changed_at < story.onset:
        story.relapse = MOST_CREDIT  # It is the very reading with which the fault began.
    if not is_repeating(w):
        return False
    since, now = _wrong_since(w, scope), scope[rt.f.n]
    for flag in w.suspects:  # A part that went wrong as all began to repeat did not do so alone.
        if scope[flag] == 0 and habits.reversals and abs(since - habits.changed_at) < KEEP_EVERY:
            scope[flag] = since + 1
    is_noisy = habits.reversals > _NOISY * (habits.most_repeats + 1)
    if count_set(scope, w.suspects) == len(w.suspects):
        habits.stuck_at = now
    elif is_noisy and not is_parked(rt, scope) and not may_rest(s):
        is_coarse = habits.most_repeats > 0 and s.device != Device.IMU and not s.places
        story.weight -= 0.0 if is_coarse else MOST_CREDIT  # It may just read a steady value.
        return True
    return False
