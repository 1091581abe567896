"""Whether the robot stands: some sensor says so, and no credible one says otherwise.

Each sensor casts a vote, which lapses if the sensor falls silent.
"""

import math

from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.inputs.reported import Quantity, Report
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Record, Triple, Vector
from rspkf_ros.parameters.fault_priors import CALM_TIME, IDLING_TIME
from rspkf_ros.parameters.limits import LARGEST_VALUE

LARGEST_BIAS = 0.25
"""In rad/s. A gyro that reads more is turning, whatever the wheels say."""

_CREDIBLE = 1.0  # An odometer with a larger variance has lost track, and its zeros mean nothing.
_DWELL = 0.15  # Seconds of zeros that tell a stop from a glitch.
_RELEARN = 3.0  # Seconds of a steady reading on still wheels, after which it is a bias.
_SMOOTHING = 0.5  # Seconds over which an IMU's vibration is averaged.
_SLOW = 0.5  # In m/s. A faster robot is not at rest, however calm its IMU.
_IDLE = 2.5  # Deviations, over three axes, that a shaken mean passes once in 10,000.


class Vote(Code):
    """What one sensor says."""

    MOVING = -1
    UNSURE = 0
    STILL = 1


class Voter(Record):
    """What is remembered of a sensor that votes. Times are the model's `t`."""

    vote: float
    until: float  # When the vote lapses.
    heard: float
    count: float  # Of its messages.
    since: float  # From when an odometer has read zero, or a gyro a steady rate on still wheels.
    has_moved: float
    tells_turns: float
    calibrated: float
    shake: float  # The variance of an IMU's force about its mean.
    mean_rate: Triple
    mean_force: Triple
    mean_push: Triple  # Of the filter's acceleration,
    mean_speed: Triple  # and of its velocity, since the IMU has been calm.


class Motion(Record):
    """What the kernel `Body.motion` gives."""

    velocity: Triple
    acceleration: Triple


class Parking(Record):
    """`voters` lies in the belief, with a `Voter` in each row."""

    voters: Matrix
    until_at: int  # The place of `parked_until` in the scope.
    still_speed: float
    vibration: float
    stands_at: int  # Of the flag without which a calm IMU's vote does not count, or -1.
    calm: Vector  # (1,) For how many seconds it has then been calm,
    calm_at: int  # and where that lies in the belief.


voter_of = Voter.row_finder()


@compiled
def _begin(voter: Voter, now: float) -> float:
    """Renew a vote for some of the sensor's intervals, and return the last interval."""
    interval = now - voter.heard if voter.count else 0.0
    voter.heard, voter.until = now, now + min(max(1.0, 2.5 * interval), 5.0)
    voter.count += 1
    return interval


@compiled
def conclude(p: Parking, f: SigmaPointFilter) -> None:
    """Set `parked_until` from the votes that still hold."""
    now, until = f.scope[f.n], 0.0
    for i in range(len(p.voters)):
        voter = voter_of(p.voters, i)
        if voter.until > now and voter.vote == Vote.STILL:
            until = max(until, voter.until)
    f.scope[p.until_at] = 0.0 if is_moving(p, now) else until


@compiled
def is_moving(p: Parking, now: float) -> bool:
    """Whether some sensor's vote says so."""
    found = False
    for i in range(len(p.voters)):
        found |= voter_of(p.voters, i).vote == Vote.MOVING and voter_of(p.voters, i).until > now
    return found


@compiled
def odometer_vote(
    p: Parking, row: int, now: float, report: Report, speed: float, surprising: bool
) -> None:
    """After the odometer's update. `speed` is the filter's."""
    voter = voter_of(p.voters, row)
    _begin(voter, now)
    zero, significant, credible = True, False, False
    for at in range(Quantity.VX, Quantity.AX):
        value, variance = report.values[at], report.variances[at]
        if abs(value) >= p.still_speed:
            zero = False
            significant |= value * value > 9 * variance > 0
            if at >= Quantity.VROLL:
                voter.tells_turns = 1.0
    if not math.isnan(report.values[Quantity.VX]):
        variance = report.variances[Quantity.VX]
        credible = 0 < variance <= _CREDIBLE and speed < 0.1 + math.sqrt(variance)
    if not (zero and credible) or surprising:
        voter.vote, voter.since = Vote.MOVING if significant else Vote.UNSURE, math.inf
        voter.has_moved = voter.has_moved if zero else 1.0
        return
    voter.since = min(voter.since, now)
    voter.vote = Vote.STILL if now - voter.since >= _DWELL or not voter.has_moved else Vote.UNSURE


@compiled
def _wheels_rule_out_a_turn(p: Parking, now: float) -> tuple[bool, bool]:
    """Whether still wheels do, and whether they have never yet moved. Some report no turns."""
    trusted = fresh = False
    for i in range(len(p.voters)):
        voter = voter_of(p.voters, i)
        if voter.vote == Vote.STILL and voter.until > now:
            fresh |= not voter.has_moved
            trusted |= voter.tells_turns != 0 or not voter.has_moved
    return trusted, fresh


@compiled
def _is_at_rest(p: Parking, voter: Voter, share: float, report: Report, motion: Motion) -> bool:
    """Little vibration, and no speed or acceleration to speak of. A story needs only the last."""
    shake = speed = 0.0
    for axis in range(3):
        force = report.values[Quantity.AX + axis]
        if math.isnan(force):
            return False
        voter.mean_force[axis] += share * (force - voter.mean_force[axis])
        voter.mean_push[axis] += share * (motion.acceleration[axis] - voter.mean_push[axis])
        shake += (force - voter.mean_force[axis]) ** 2
        speed += motion.velocity[axis] ** 2
    voter.shake = 4 * p.vibration**2 if share == 1 else voter.shake * (1 - share) + share * shake
    # Where rest is only a story, which the fixes judge, an engine may idle. It shakes the mean too.
    is_story = p.stands_at >= 0
    allowed = 0.1 + is_story * _IDLE * math.sqrt(voter.shake * share / (2 - share))
    level = math.hypot(voter.mean_push[0], voter.mean_push[1]) < allowed
    calm = (is_story or voter.shake < p.vibration**2) and abs(voter.mean_push[2]) < 0.4 + allowed
    return level and calm and (is_story or speed < _SLOW**2)


@compiled
def _calm_after(p: Parking, voter: Voter, interval: float, motion: Motion) -> float:
    """The seconds of calm, with one more interval. Rough fixes tell a speed only on average."""
    if voter.shake >= p.vibration**2:
        interval *= CALM_TIME / IDLING_TIME
    calm, speed = p.calm[0] + interval, 0.0
    for axis in range(3 if calm > 0 else 0):
        voter.mean_speed[axis] += interval / calm * (motion.velocity[axis] - voter.mean_speed[axis])
        speed += voter.mean_speed[axis] ** 2
    return 0.0 if calm > CALM_TIME and speed > _SLOW**2 else calm


@compiled
def imu_vote(
    p: Parking, row: int, f: SigmaPointFilter, report: Report, biases: Integers, motion: Motion
) -> None:
    """Before the IMU's update, so that a turn is not taken for a bias.

    A steady reading that the wheels rule out is a bias, however far from the one learnt so far.
    But once this stop has shown the bias, a new reading is a turn: the robot was lifted.
    """
    voter = voter_of(p.voters, row)
    now, first = f.scope[f.n], voter.count == 0
    interval = _begin(voter, now)
    share = 1.0 if first else min(interval / _SMOOTHING, 1.0)
    voter.vote = Vote.UNSURE
    trusted, fresh = _wheels_rule_out_a_turn(p, now)
    lasted = (now - voter.since >= _RELEARN or fresh) and not voter.calibrated
    turning, steady = False, True
    for axis in range(3):
        at, state = Quantity.VROLL + axis, biases[axis]
        rate, noise = report.values[at], report.variances[at]
        if not (abs(rate) < LARGEST_VALUE and noise > 0):
            continue
        voter.mean_rate[axis] += share * (rate - voter.mean_rate[axis])
        mean = voter.mean_rate[axis]
        bias, variance = (f.scope[state], f.covariance[state, state]) if state >= 0 else (0.0, 0.0)
        could_be_bias = state >= 0 and abs(mean) < LARGEST_BIAS and (rate - mean) ** 2 < 25 * noise
        steady &= could_be_bias
        if (
            (mean - bias) ** 2 > 25 * (variance + noise * share / (2 - share)) + 1e-5
            or (rate - bias) ** 2 > 25 * (variance + noise) + 1e-5
            or abs(mean) > LARGEST_BIAS
        ):
            if trusted and lasted and could_be_bias:
                f.covariance[state, state] += (mean - bias) ** 2
            else:
                turning = True
    if not (turning and steady and trusted):
        voter.since = now
    voter.calibrated = trusted and (voter.calibrated != 0 or not turning)
    resting = p.vibration > 0 and _is_at_rest(p, voter, share, report, motion)
    if p.stands_at >= 0 and not row:
        is_calm = resting and not turning
        p.calm[0] = _calm_after(p, voter, interval, motion) if is_calm else 0.0
        f.scope[p.stands_at] *= p.calm[0] > 0 or interval == 0
    resting &= p.stands_at < 0 or f.scope[p.stands_at] != 0
    voter.vote = Vote.MOVING if turning else Vote.STILL if resting else Vote.UNSURE
