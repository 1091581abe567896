"""Recent readings and beliefs, from which a rival story can start some seconds in the past."""

from rspkf_ros.fusion.engine.cycle_records import SensorRecord
from rspkf_ros.fusion.hypotheses.bank_records import Bank, Entry, copy_belief, entry_of, kept_of
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector

KEEP_EVERY, REACH = 0.5, 8.0
"""Seconds between kept beliefs, and how far back a rival may start."""
BELIEFS, ENTRIES, NUMBERS = 32, 1 << 13, 1 << 18
"""The rings' sizes. Rivals use the newer half, so that a rewind finds the older one whole."""


@compiled
def entry_at(b: Bank, serial: int) -> Entry:
    """Its `serial` differs if it has been written over."""
    return entry_of(b.journal.entries, serial % ENTRIES)


@compiled
def write(b: Bank, s: SensorRecord, stamp: int, elements: int) -> None:
    """Enter the present message. It counts only once it is committed."""
    h, numbers, e = b.header, b.journal.numbers_, entry_at(b, b.header.serial)
    e.serial, e.stamp, e.source, e.elements = h.serial, stamp, s.witness.index, elements
    e.start, e.size = h.written, s.shared + elements * s.per_element
    if e.size > NUMBERS // 8:  # Too large to keep, so nothing before it can be replayed.
        e.size, h.floor, h.count = 0, h.kept, h.front
    for i in range(e.size):
        numbers[(e.start + i) % NUMBERS] = s.values[i]


@compiled
def commit(b: Bank, s: SensorRecord) -> None:
    """After the filters have taken the present message."""
    h = b.header
    h.written += entry_at(b, h.serial).size + 3 * len(s.witness.flags)
    h.serial += 1


@compiled
def read(b: Bank, e: Entry, s: SensorRecord) -> None:
    """Put a reading back into its sensor."""
    for i in range(e.size):
        s.values[i] = b.journal.numbers_[(e.start + i) % NUMBERS]


@compiled
def note_scores(b: Bank, e: Entry, slot: int, sound: float, wild: float, lent: float) -> None:
    """How well the filters of the time foresaw a slot, and what their leader borrowed. Or NaN."""
    numbers, at = b.journal.numbers_, e.start + e.size + 3 * slot
    numbers[at % NUMBERS], numbers[(at + 1) % NUMBERS] = sound, wild
    numbers[(at + 2) % NUMBERS] = lent


@compiled
def noted_scores(b: Bank, e: Entry, slot: int) -> tuple[float, float, float]:
    """What `note_scores` was given."""
    numbers, at = b.journal.numbers_, e.start + e.size + 3 * slot
    return numbers[at % NUMBERS], numbers[(at + 1) % NUMBERS], numbers[(at + 2) % NUMBERS]


@compiled
def keep(b: Bank, belief: Vector, now: float) -> None:
    """Keep a filter as it is before the present message."""
    h, row = b.header, b.header.kept % BELIEFS
    kept = kept_of(b.journal.kept, row)
    kept.number, kept.serial, kept.written, kept.time = h.kept, h.serial, h.written, now
    copy_belief(b.journal.beliefs[row], belief)
    h.kept, h.keep_at = h.kept + 1, now + KEEP_EVERY


@compiled
def find_kept(b: Bank, before: float, now: float) -> int:
    """The row of the newest belief from before a time, or else of the oldest. -1 for none."""
    h, found = b.header, -1
    for number in range(h.kept - 1, max(h.floor, h.kept - BELIEFS // 2) - 1, -1):
        kept = kept_of(b.journal.kept, number % BELIEFS)
        is_far = h.serial - kept.serial > ENTRIES // 4 or h.written - kept.written > NUMBERS // 4
        if kept.number != number or is_far or (found >= 0 and kept.time < now - REACH):
            break
        found = number % BELIEFS
        if kept.time <= before:
            break
    return found
