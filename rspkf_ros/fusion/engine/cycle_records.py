"""The fields of a model's run, as the compiled cycle sees them."""

from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.errors.adaptation_records import ProcessLearning, SensorLearning
from rspkf_ros.fusion.errors.error_records import ProcessErrors, SensorErrors
from rspkf_ros.fusion.hypotheses.bank_records import Bank, Witness
from rspkf_ros.fusion.hypotheses.parking import Motion, Parking
from rspkf_ros.fusion.inputs.reported import Report
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector


class Clock(Record):
    """It lies in the belief. Times are in nanoseconds."""

    stamp: int
    origin: int  # From which `t` counts.
    steps: int  # Of the process, so far.
    begun: int

    def shift(self, change: int) -> None:
        """Date the belief anew, while its `t` stays."""
        self.stamp += change
        self.origin += change


class LastMessage(Record):
    """It lies in the belief."""

    exists: float
    time: float  # Its `t`.


class Streak(Record):
    """The messages running in which a group of channels surprised. It lies in the belief."""

    count: float  # Negative while the gate stands open after a lock-out.
    since: float


class Conditions(Record):
    """The first numbers of a `Preparation`."""

    valid: float
    known: float
    tolerance: float
    spares: float
    applies: float
    subject: float
    failed_check: float


class SensorRecord(Record):
    """A `Source` at run time. It has m channels."""

    prepare: int
    observe: int
    reports: int  # 0 if it reports nothing.
    keep: int
    keep_places: Integers
    start_flags: Integers  # For each start rule, the place of its flag in the scope,
    start_kernels: Integers  # its kernel,
    start_occasions: Integers  # and its `Occasion`.
    shared: int  # How many numbers belong to the message,
    per_element: int  # and how many to each element.
    values: Vector  # The message.
    row: Vector  # What kernels read: the shared numbers, one element, its index.
    prepared: Vector  # The element's `Preparation`. The next four name its parts.
    conditions: Conditions
    active: Vector
    measured: Vector
    noise: Vector
    scratch: Vector
    images: Matrix  # (m, p)
    angular: Integers  # (m,)
    group: Integers  # (m,)
    groups: int
    correlated: int
    spared: Integers
    sees_world: Integers  # (m,)
    turning_axes: Integers
    report: Report
    device: int  # A `Device`.
    locates: int  # Whether it reports a place, a range or a heading,
    places: int  # and whether one of the first two.
    gyro_biases: Integers
    voter: int  # Its row of `Parking.voters`,
    voter_at: int  # and where that lies in the belief.
    last: LastMessage
    witness: Witness
    judged: int  # Whether it has a gate, or there is a bank.
    soft: int
    tail: float  # The share of good measurements that the gate refuses.
    recover_after: float  # Of the lock-out. 0 where the bank decides.
    streaks: Matrix  # A `Streak` for each group.
    outcomes: Integers  # For each group, the best `Verdict` on it in the present message.
    tolerance: float  # Replaces the model's expression, unless it is NaN.
    variance_scale: Vector  # (m,)
    learning: SensorLearning
    errors: SensorErrors
    dropped: Integers  # Parts of the last message that were left out, by status.


class RuntimeRecord(Record):
    """A `Model` at run time, with its estimate."""

    f: SigmaPointFilter
    belief: Vector  # All that a message can change: `f.scope`, `f.covariance`, `clock`, and so on.
    backup: Vector
    clock: Clock
    sensors: Integers  # Addresses, in the order of `Model.sources`.
    move: int
    noise: int
    step_noise: Vector  # (n,), then the slopes of `f.couplings`.
    noise_scale: Vector  # (n,)
    learning: ProcessLearning
    errors: ProcessErrors
    period: float
    max_step: float
    ceiling: Vector  # (n,) A variance above this has run away.
    most_values: int
    rows: int  # Values stacked for the present update.
    row_element: Integers
    row_channel: Integers
    row_slot: Integers  # Of its slow error, or -1.
    row_score: Integers  # The slot of its `Score`.
    tolerance: float  # Of the present update.
    nis: float
    events: int
    restacking: int  # Whether the prior was widened, so that the message is stacked once more.
    restarting: int  # Whether a start rule is to do that.
    gated: int  # If not, there is no gate and no bank.
    max_angle: float
    interval_at: int  # Places of held values in the scope.
    heard_at: int
    body: int
    motion: Motion  # What that kernel gave.
    parking: Parking
    bank: Bank
    searching: int  # Whether the present filter is one of a search for the heading or the place.
    leads: int  # Whether it is the leader, or the only one.
    reported: int  # Whether the sensor's `report` is of the present message.


find_sensor = SensorRecord.finder()
streak_of = Streak.row_finder()


@compiled
def is_parked(rt: RuntimeRecord, scope: Vector) -> bool:
    """Whether the robot stands in a belief, the present or a kept one."""
    return scope[rt.f.n] < scope[rt.parking.until_at]
