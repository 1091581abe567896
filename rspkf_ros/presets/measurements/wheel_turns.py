"""An odometer's yaw rate beside a gyro, which it checks and stands in for, though it skids."""

from rspkf_ros.expressions.algebra import Number, Scalar, at_mean, clip, vector, where
from rspkf_ros.parameters import fault_priors
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.measurements.imu_readings import SILENCE, share_of_mean
from rspkf_ros.presets.measurements.strapdown import UNFELT_TURN
from rspkf_ros.presets.symbols import (
    ALWAYS,
    gyro_turning,
    gyro_until,
    odometer_turn,
    odometer_turn_noise,
    spin,
    t,
    velocity,
)

DRIVING = 0.05
"""In m/s. A slower robot is taken not to drive."""
_STRAIGHT, _TURNING, _SETTLED = 0.02, 0.05, 1.0  # rad/s, rad/s, seconds.
_SKID, _SKEW = 0.2, 0.1
"""Deviations of wheels' yaw rate from a gyro's in a turn: as a share of the rate, and in rad/s for
their different lags."""
_MOST_SKID = 2.0  # Of the rate.
_LEAST_GRIP = 0.7  # The least share of the robot's turn that sound wheels read.
_ROLLING = 1e-3  # The variance that a wheeled robot's tilt gains in a second.


def is_beside_gyro(draft: Draft) -> bool:
    """Whether a gyro is to tell the turns. Wheels skid in them, which would pass for its bias."""
    is_trusted = draft.options["trust_turns"] or "vyaw" in draft.options["scale"]
    return bool(draft.robot.preset and draft.robot.has_gyro and not is_trusted)


def driving_noise(draft: Draft) -> Number:
    """The variance of the robot's turn rates, where those are an IMU's last reading."""
    return Scalar(f"{draft.robot.driver}_rate_noise") if draft.robot.driver else 0


def with_driving_noise(draft: Draft, variance: Scalar) -> Scalar:
    """That of a turn rate's innovation. A variance of zero stays so, to be refused."""
    return variance + where(variance > 0, driving_noise(draft), 0)


def beside_gyro(
    draft: Draft, reading: Scalar, when: Scalar, stated: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """The model, the variance and the condition of the yaw rate's channel."""
    fused, variance = _is_straight(draft, reading), with_driving_noise(draft, stated)
    if not draft.mistakes.are_on:
        return spin[2], variance, fused if when is ALWAYS else fused & when
    # In a turn it moves no state, but still has its say.
    draft.part("angular", mtbf=fault_priors.SKID_MTBF)
    variance += where(fused | ~(variance > 0), 0, _skid_variance(reading, at_mean(spin[2])))
    _hold_against_gyro(draft, reading, stated)
    if draft.robot.driver and not draft.robot.has_stand_in:
        variance += _stand_in_for_gyro(draft, reading, variance, when)
    return where(fused, spin[2], at_mean(spin[2])), variance, when


def scaled_turn(draft: Draft) -> Scalar:
    """The rate that a skid scales. On a straight, the gyro's noise would drag that to -100%."""
    rate = at_mean(spin[2])
    is_turning = rate**2 > _TURNING**2 + 9 * driving_noise(draft)
    return where(is_turning | (t >= gyro_until), rate, 0)


def _skid_variance(read: Scalar, rate: Scalar) -> Scalar:
    """Skidding wheels turn further than the robot, so that much is no sign of a fault."""
    excess = clip(where(rate < 0, rate - read, read - rate), 0, _MOST_SKID * abs(rate))
    return (_SKID * rate) ** 2 + _SKEW**2 + (excess / 2) ** 2


def _hold_against_gyro(draft: Draft, reading: Scalar, variance: Scalar) -> None:
    """One reading says little against the gyro, but a mean that no skid explains says much."""
    read, rate = where(gyro_turning < 0, -1, 1) * draft.held("turning"), abs(gyro_turning)
    miss = read - clip(read, _LEAST_GRIP * rate, (1 + _MOST_SKID) * rate)
    lag = at_mean(spin[2]) - gyro_turning
    spread = _TURNING**2 + share_of_mean() * variance + lag**2
    # Wheels that read zero are a speedometer's, or stand, and then a steady rate is a bias.
    counts = reading.differs(0) & (t < gyro_until) & ~draft.held("angular_wrong")
    draft.add_misfit(where(counts, miss**2 / spread, 0))


def _stand_in_for_gyro(draft: Draft, rate: Scalar, variance: Scalar, when: Scalar) -> Scalar:
    """Turn the robot while no gyro does. Returns a variance that keeps it from counting twice."""
    held, until = draft.keep("turn", rate), where(when & draft.held("has_turned"), t + SILENCE, 0)
    is_usable = (t < draft.keep("turn_until", until)) & ~draft.held("angular_wrong")
    skid = _TURNING**2 + (priors.SKID_SCALE * held) ** 2  # It lasts for about a second.
    noise = vector(_ROLLING, _ROLLING, skid)
    turn, noise = where(is_usable, held, 0), where(is_usable, noise, UNFELT_TURN)
    draft.robot.add({"define": {odometer_turn: turn, odometer_turn_noise: noise}})
    draft.robot.has_stand_in = True
    return where((t >= gyro_until) & (variance > 0), 1, 0)


def _is_straight(draft: Draft, rate: Scalar) -> Scalar:
    """Whether to fuse the wheels' yaw rate: on a long straight, or for want of the gyro."""
    # The mean of earlier messages decides, so that the choice does not favour this one's noise.
    recent, share = draft.held("turning"), share_of_mean()
    turn = at_mean(spin[2])
    most = 3 * _SKEW + _MOST_SKID * abs(turn)  # So that a spike does not linger.
    tamed = turn + clip(rate - turn, -most, most)
    draft.keep("turning", draft.define("turning", recent + share * (tamed - recent)))
    # A speedometer leaves the yaw rate at zero for good, which is no straight.
    tells_turns = draft.define("tells_turns", draft.held("has_turned") | rate.differs(0))
    draft.keep("has_turned", tells_turns)
    steady = (abs(recent) < _STRAIGHT) & (abs(rate) < 5 * _STRAIGHT)
    straight = draft.define("straight", tells_turns & steady & (abs(velocity[0]) > DRIVING))
    turned_at = draft.keep("turned_at", where(straight, draft.held("turned_at"), t))
    is_fused = (t >= gyro_until) | (straight & (t - turned_at > _SETTLED))
    return draft.define("fused", at_mean(is_fused))
