"""The fields of a simulated robot, as its compiled loops see them.

It has K readings. Each takes a run of *rows*: one for each drawn channel of each element, and then
one for each state that its source drives.
"""

from rspkf_ros.adversary.density.fields import Link
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector


class Precision(Code):
    """What a message's field can hold."""

    DOUBLE = 0
    SINGLE = 1
    WHOLE = 2


class Emitter(Record):
    """One source. A slot is a place in its `row`."""

    link: Link
    channels: Integers  # Those that fields carry.
    driving: Integers  # The slots that move the robot,
    driven: Integers  # and the states that they move.
    first_flag: int  # Those of its own parts, as places in the scope.
    last_flag: int
    precision: Integers  # Of each slot.


class Solver(Record):
    """Work space for d driving slots and r driven states."""

    scope: Vector  # As the message found it.
    step: Vector  # (n and the terms,)
    goal: Vector  # (n and the terms,) The route's states at the source's next message.
    variances: Vector  # (r,) Of the process noise until then.
    noise: Vector  # (r,) What was drawn of it.
    weights: Vector  # (r,)
    misses: Matrix  # (1 + d, r) Weighted, and then their slopes.
    saved: Vector  # (d,)
    normal: Matrix
    pivots: Vector
    change: Matrix


class WorldRecord(Record):
    """D states are drawn."""

    rt: RuntimeRecord  # Its mean is the truth, and its kernels work there alone.
    emitters: Integers  # Addresses.
    route: Matrix  # (K, n)
    kept: Integers  # The states that the route gives.
    drawn: Integers  # (D,)
    drifting: Integers  # Those that have process noise, as places in `drawn`.
    wander: int  # A kernel: the step of each drawn state, and then the variance that it gains.
    wandered: Vector  # (2 D,)
    first_row: Integers  # (K + 1,)
    following: Integers  # (K,) The same source's next reading, or else the last of all.
    solver: Solver


class Survey(Record):
    """What the recording says of each row. Those of driven states stay zero."""

    roots: Matrix  # Its row of the lower root of its element's R.
    values: Vector
    subjects: Integers


find_emitter = Emitter.finder()
