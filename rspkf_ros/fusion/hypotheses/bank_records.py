"""What the bank keeps. Each filter has its own copy of the belief's first part, `Bank.own`.

Times are the model's `t`, and weights are logarithms, against the leader's.
"""

from rspkf_ros.fusion.hypotheses.multilateration import Ranges
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector

HOPELESS = -16.0
"""The weight of a story that is given up at once: one chance in nine million."""


class Move(Code):
    """How a story departs from its parent. From RECALIBRATED on, it sets or widens states."""

    NONE = 0
    """Its parent as it was, tried again."""
    WRONG = 1
    """Some parts of a sensor are wrong from now on."""
    HEALED = 2
    MOVED = 3
    """The sensor's next step is the robot's."""
    STANDS = 4
    """Or has ceased to."""
    RUSHED = 5
    """No sensor is wrong: the robot's rates change faster than their noise allows, for a while."""
    RECALIBRATED = 6
    """The sensor's error terms are not what was learnt."""
    MISTAKEN = 7
    TURNED = 8
    """The robot faces another way than was believed."""
    FACES = 9
    """One of the ways that it may face, or of the places where it may be, while that is unknown."""


class Proposal(Record):
    """A move with all that it needs. From `onset` on, it is filled in when a story is born."""

    move: int
    source: int
    first: int  # The flags that it sets or clears, as places in the scope.
    last: int
    flag: int  # The one of those that a mistake sets.
    prior: float
    amount: float  # An angle, or the factor on the terms' deviations: 0 leaves them be.
    onset: float  # When the trouble began.
    until: float  # Up to when a step is expected, or a rush lasts.
    acquits: int  # Whether the sensors that were wrong are believed again.
    is_afresh: int  # Whether a lasting story learns the sensor's terms anew.
    turns: int
    spread: float  # The variance of the heading that it was made from, in a search,
    faced: float  # and that heading.
    x: float  # A new place, if it has a variance.
    y: float
    x_variance: float
    y_variance: float
    id: int
    parent: int
    stamp: int  # Of the belief that it changed, or 0 if that had none.


class Story(Record):
    """What a filter knows of itself. Which parts are wrong, it keeps in its scope."""

    weight: float
    id: int
    parent: int
    family: int  # The id of its latest move that claims to explain a sensor for good.
    move: int
    source: int  # These three as in its `Proposal`.
    first: int
    prior: float
    is_proven: int  # Whether the data have favoured it. Until then it is no part of the mixture.
    mark: float  # The weight that it last rose to,
    marked_at: float  # and when.
    patience: float  # Seconds in which its fault would show again.
    relapse: float  # After HEALED, the evidence that the sensor's readings are still wild.
    onset: float  # As in its `Proposal`.
    born_at: float
    rushes_until: float
    leap: int  # The id of its latest MOVED or TURNED,
    leap_event: int  # and the `Event` that tells of it.


class Heard(Code):
    """What a filter made of a group of channels in the present message."""

    NOT = 0
    FUSED = 1
    FOLLOWED = 2
    """Fused, soon after a step."""
    IGNORED = 3


class Score(Record):
    """A filter's log densities of a group, or of what that reads of one landmark."""

    heard: int
    heard_at: float
    is_loud: int  # Whether the reading was clearly not zero,
    is_strange: int  # and whether it missed by more than `FIT`.
    sound: float
    wild: float
    credit: float  # How well it has lately foreseen this group, against the others.


class Alarm(Record):
    """A cumulative sum of log likelihood ratios (Page, 1954)."""

    total: float
    since: float  # When it was last zero.


class Habits(Record):
    """What a filter remembers of one source."""

    yields: int  # A `Yielding`.
    yields_until: float
    following: int  # Messages left in which it is FOLLOWED.
    checksum: float
    change: float
    changed_at: float
    reversals: int  # Of that change: noise has many.
    repeats: int  # In a row, up to now.
    most_repeats: int
    stuck_at: float  # When it last repeated while it was set aside.
    is_zero: int


class Yielding(Code):
    """To which of a sensor's steps a filter will give way."""

    NONE = 0
    ANGLES = 1
    ANY = 2


class Witness(Record):
    """A source of m channels, as the bank sees it. It has a slot for each `Score`."""

    index: int
    is_imu: int
    may_step: int  # Whether a story may take its step for the robot's.
    slot_of: Integers  # For each group, its first slot,
    landmarks: Integers  # and how many it has.
    flags: Integers  # For each slot, the flag of its part. The last is the misfit's. -1 for none.
    reads_rate: Integers  # For each slot, whether it reads a rate that only sensors tell.
    is_conditional: Integers  # For each slot, whether the state decides if its reading is used.
    suspects: Integers  # The flags of its parts that can be wrong,
    doubts: Integers  # and of those without which it has no vote and starts nothing.
    seen: Integers  # The states that its channels read.
    terms: Integers  # Its constant terms,
    scales: Integers  # those that are scales,
    restarts: Integers  # and the flags of the start rules that a mistake spoils.
    habits: Habits
    scores: Matrix
    scores_at: int  # In bytes, from the start of a filter.
    alarms: Matrix  # Four for each channel, and four for the misfit.
    bars: Vector  # (m + 1,) What an alarm must pass, over the usual. Shared, as the next two.
    evidence: Vector  # (1,) Against its being sound, from readings since a story first blamed it.
    lending: Matrix  # A `Lending` for each slot.


class Lending(Record):
    """Of one slot. See `weighing`."""

    wild: float  # The chance that a wrong sensor's readings follow no filter at all,
    wild_in_replay: float
    credit: float  # and in a replay, the credit of the filters that ran at the time.
    leapt_at: float  # When its readings were last wild, or 0.


class Phase(Code):
    """The parts of a round of proposals, in order."""

    NONE = 0
    SUDDEN = 1
    TURNING = 2
    CREEPING = 3
    LASTING = 4


class Header(Record):
    """The bank's own state. It lies in the belief, so that a rewind restores it."""

    count: int  # Of filters. 0 while the belief is the only one.
    front: int  # The first so many are up to date. The rest replay the journal together,
    replay_at: int  # and have come this far.
    leader: int
    searching: int  # For the heading or the place.
    sure: float  # The chance of the leader's flags.
    born: int  # The last id.
    opened: int  # That, when the bank was opened,
    opened_at: float
    told: int  # and the latest `Story.leap` that was told of.
    serial: int  # Readings in the journal,
    written: int  # and their numbers.
    kept: int  # Beliefs kept,
    floor: int  # and the first that may be used.
    keep_at: float
    tick_at: float
    driven: float  # Seconds of motion with nothing wrong.
    troubled_at: float  # When the leader last had a sensor wrong,
    calm_until: float  # and when that spell of trouble began.
    healed_at: float  # When a leader's fault last ended,
    fall: float  # and what that cost the story in which it had not.
    alarmed: int  # The source that calls for a round, counted from 1,
    alarm_onset: float
    phase: int  # and the present round.
    cursor: int
    source: int
    onset: float
    round_at: float
    rush_ended: float  # The end of the last rush that outlived the bank,
    rush_length: float  # and its seconds.


class Entry(Record):
    """A reading in the journal. Its numbers are followed by three for each slot."""

    serial: int
    stamp: int
    source: int
    elements: int
    start: int
    size: int
    reference: float  # What was taken off all weights after it.


class Kept(Record):
    """Which belief a row of `Journal.beliefs` holds."""

    number: int
    serial: int
    written: int
    time: float


class Journal(Record):
    """Rings of recent readings and beliefs. The `Header` says how far they are filled."""

    entries: Matrix
    numbers_: Vector
    kept: Matrix
    beliefs: Matrix


class RangesHeard(Record):
    """How many ranges came, and since when. It lies in the belief."""

    count: float
    since: float


class Bank(Record):
    """The filters lie beside the belief, which holds their mixture."""

    is_on: int
    weighs_faults: int
    searches: int
    is_scripted: int  # Whether one filter runs, whose moves are made from outside.
    drives_forwards: int
    only_turns: int  # Whether the model has no position, so that turning is all its motion.
    steps: int  # Filter steps that one message may cost,
    room: int  # and the filters that proposals may fill.
    own: Vector
    story: Story
    header: Header
    chances: Vector  # Of each source's being wrong, of each flag, and last of any trouble.
    filters: Matrix
    filters_at: int  # Their address,
    story_at: int  # and the bytes from the start of each to its story.
    parent: Vector  # Room for a copy of `own`.
    journal: Journal
    proposals: Matrix
    births: Matrix  # A ring of the proposals that were made.
    searching_at: int  # Places in the scope. The flags are `stands`, the mistakes and the parts.
    stands_at: int
    parts_at: int
    flags_end: int
    compasses: Integers  # The flags of the parts that tell the heading.
    rates: Integers  # The states that a rush disturbs.
    x: int
    y: int
    heading: int
    prior_mean: Vector  # (n,)
    prior: Vector  # (n,) The initial variances.
    gap: Vector  # (n,)
    covariance_at: int
    constants: Matrix  # Logarithms that normalise the two densities, by the number of values.
    ranges: Ranges
    ranges_heard: RangesHeard


proposal_of, score_of, alarm_of = Proposal.row_finder(), Score.row_finder(), Alarm.row_finder()
entry_of, kept_of, lending_of = Entry.row_finder(), Kept.row_finder(), Lending.row_finder()
_story_at, _score_at = Story.finder(), Score.finder()
_SCORE_BYTES = 8 * Score.SIZE


@compiled
def story_in(b: Bank, k: int) -> Story:
    """That of filter k."""
    return _story_at(b.filters_at + 8 * k * len(b.own) + b.story_at)


@compiled
def find_story(b: Bank, id_: int) -> int:
    """Which of the filters that are up to date has this story, or -1."""
    for k in range(b.header.front):
        if story_in(b, k).id == id_:
            return k
    return -1


@compiled
def score_in(b: Bank, k: int, w: Witness, slot: int) -> Score:
    """That of filter k."""
    return _score_at(b.filters_at + 8 * k * len(b.own) + w.scores_at + slot * _SCORE_BYTES)


@compiled
def copy_belief(out: Vector, belief: Vector) -> None:
    """out[:] = belief"""
    for i in range(len(belief)):
        out[i] = belief[i]


@compiled
def count_set(scope: Vector, flags: Integers) -> int:
    """How many of these flags are set."""
    count = 0
    for i in range(len(flags)):
        count += scope[flags[i]] != 0
    return count


@compiled
def count_between(scope: Vector, first: int, last: int) -> int:
    """How many of a run of flags are set."""
    count = 0
    for i in range(first, last):
        count += scope[i] != 0
    return count


@compiled
def have_same_flags(one: Vector, other: Vector, first: int, last: int) -> bool:
    """Whether two scopes agree on a run of flags."""
    same = True
    for i in range(first, last):
        same &= (one[i] != 0) == (other[i] != 0)
    return same


@compiled
def remove(b: Bank, k: int) -> None:
    """Drop filter k. Later ones may take its place."""
    h = b.header
    if k < h.front:
        h.front -= 1
        copy_belief(b.filters[k], b.filters[h.front])
        h.leader, k = k if h.leader == h.front else h.leader, h.front
    h.count -= 1
    copy_belief(b.filters[k], b.filters[h.count])


@compiled
def add(b: Bank, is_up_to_date: bool) -> None:
    """Make the present belief one more filter."""
    h, k = b.header, b.header.count
    if is_up_to_date:
        copy_belief(b.filters[k], b.filters[h.front])
        k, h.front = h.front, h.front + 1
    copy_belief(b.filters[k], b.own)
    h.count += 1
