"""Whether the robot stands: some sensor says so, and no credible one says otherwise.

Each sensor casts a vote, which lapses if the sensor falls silent.
"""

import math

from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.inputs.reported import FORCE, SPIN, VELOCITY
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector

MOVING, UNSURE, STILL = -1, 0, 1

VOTE, UNTIL, HEARD, COUNT, SINCE, HAS_MOVED, TELLS_TURNS, CALIBRATED, SHAKE = range(9)
MEAN_RATE, MEAN_FORCE, MEAN_PUSH, VOTER_SIZE = 9, 12, 15, 18
"""Columns of `Parking.voters`."""

LARGEST_BIAS = 0.25
"""In rad/s. A gyro that reads more is turning, whatever the wheels say."""

_CREDIBLE = 1.0  # An odometer with a larger variance has lost track, and its zeros mean nothing.
_DWELL = 0.15  # Seconds of zeros that tell a stop from a glitch.
_RELEARN = 3.0  # Seconds of a steady reading on still wheels, after which it is a bias.
_SMOOTHING = 0.5  # Seconds over which an IMU's vibration is averaged.


class Parking(Record):
    """`voters` lies in the belief, with a row for each source."""

    voters: Matrix
    until_at: int  # The place of `parked_until` in the scope.
    still_speed: float
    vibration: float


@compiled
def _begin(voter: Vector, now: float) -> float:
    """Renew a vote for some of the sensor's intervals, and return the last interval."""
    interval = now - voter[HEARD] if voter[COUNT] else 0.0
    voter[HEARD], voter[UNTIL] = now, now + min(max(1.0, 2.5 * interval), 5.0)
    voter[COUNT] += 1
    return interval


@compiled
def conclude(p: Parking, f: SigmaPointFilter) -> None:
    """Set `parked_until` from the votes that still hold."""
    now, until, vetoed = f.scope[f.n], 0.0, False
    for i in range(len(p.voters)):
        if p.voters[i, UNTIL] > now:
            vetoed |= p.voters[i, VOTE] == MOVING
            if p.voters[i, VOTE] == STILL:
                until = max(until, p.voters[i, UNTIL])
    f.scope[p.until_at] = 0.0 if vetoed else until


@compiled
def odometer_vote(
    p: Parking, voter: Vector, now: float, report: Vector, speed: float, surprising: bool
) -> None:
    """After the odometer's update. `speed` is the filter's."""
    _begin(voter, now)
    zero, significant, credible = True, False, False
    for at in range(VELOCITY, FORCE, 2):
        value, variance = report[at], report[at + 1]
        if abs(value) >= p.still_speed:
            zero = False
            significant |= value * value > 9 * variance > 0
            if at >= SPIN:
                voter[TELLS_TURNS] = 1.0
    if not math.isnan(report[VELOCITY]):
        variance = report[VELOCITY + 1]
        credible = 0 < variance <= _CREDIBLE and speed < 0.1 + math.sqrt(variance)
    if not (zero and credible) or surprising:
        voter[VOTE], voter[SINCE] = MOVING if significant else UNSURE, math.inf
        voter[HAS_MOVED] = max(voter[HAS_MOVED], not zero)
        return
    voter[SINCE] = min(voter[SINCE], now)
    voter[VOTE] = STILL if now - voter[SINCE] >= _DWELL or not voter[HAS_MOVED] else UNSURE


@compiled
def _wheels_rule_out_a_turn(p: Parking, now: float) -> tuple[bool, bool]:
    """Whether still wheels do, and whether they have never yet moved. Some report no turns."""
    trusted = fresh = False
    for i in range(len(p.voters)):
        voter = p.voters[i]
        if voter[VOTE] == STILL and voter[UNTIL] > now:
            fresh |= not voter[HAS_MOVED]
            trusted |= voter[TELLS_TURNS] != 0 or not voter[HAS_MOVED]
    return trusted, fresh


@compiled
def _is_at_rest(p: Parking, voter: Vector, share: float, report: Vector, motion: Vector) -> bool:
    """Little vibration, and no speed or acceleration to speak of."""
    shake = speed = 0.0
    for axis in range(3):
        force = report[FORCE + 2 * axis]
        if math.isnan(force):
            return False
        voter[MEAN_FORCE + axis] += share * (force - voter[MEAN_FORCE + axis])
        voter[MEAN_PUSH + axis] += share * (motion[3 + axis] - voter[MEAN_PUSH + axis])
        shake += (force - voter[MEAN_FORCE + axis]) ** 2
        speed += motion[axis] ** 2
    voter[SHAKE] = 4 * p.vibration**2 if share == 1 else voter[SHAKE] * (1 - share) + share * shake
    level = math.hypot(voter[MEAN_PUSH], voter[MEAN_PUSH + 1]) < 0.1
    calm = voter[SHAKE] < p.vibration**2 and abs(voter[MEAN_PUSH + 2]) < 0.5
    return level and calm and speed < 0.25


@compiled
def imu_vote(
    p: Parking, voter: Vector, f: SigmaPointFilter, report: Vector, biases: Integers, motion: Vector
) -> None:
    """Before the IMU's update, so that a turn is not taken for a bias.

    A steady reading that the wheels rule out is a bias, however far from the one learnt so far.
    """
    now, first = f.scope[f.n], voter[COUNT] == 0
    interval = _begin(voter, now)
    share = 1.0 if first else min(interval / _SMOOTHING, 1.0)
    voter[VOTE] = UNSURE
    trusted, fresh = _wheels_rule_out_a_turn(p, now)
    lasted = now - voter[SINCE] >= _RELEARN or (fresh and not voter[CALIBRATED])
    turning, steady = False, True
    for axis in range(3):
        rate, noise, state = report[SPIN + 2 * axis], report[SPIN + 2 * axis + 1], biases[axis]
        if not (abs(rate) < 1e15 and noise > 0):
            continue
        voter[MEAN_RATE + axis] += share * (rate - voter[MEAN_RATE + axis])
        mean = voter[MEAN_RATE + axis]
        bias, doubt = (f.scope[state], f.covariance[state, state]) if state >= 0 else (0.0, 0.0)
        could_be_bias = state >= 0 and abs(mean) < LARGEST_BIAS and (rate - mean) ** 2 < 25 * noise
        steady &= could_be_bias
        if (
            (mean - bias) ** 2 > 25 * (doubt + noise * share / (2 - share)) + 1e-5
            or (rate - bias) ** 2 > 25 * (doubt + noise) + 1e-5
            or abs(mean) > LARGEST_BIAS
        ):
            if trusted and lasted and could_be_bias:
                f.covariance[state, state] += (mean - bias) ** 2
            else:
                turning = True
    if not (turning and steady and trusted):
        voter[SINCE] = now
    if trusted and not turning:
        voter[CALIBRATED] = 1.0
    resting = p.vibration > 0 and _is_at_rest(p, voter, share, report, motion)
    voter[VOTE] = MOVING if turning else STILL if resting else UNSURE
