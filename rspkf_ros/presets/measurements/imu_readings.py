"""What an IMU reads, for the kind that measures with it and the presets that it drives."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rspkf_ros.expressions.algebra import (
    Number,
    Rot,
    Scalar,
    Vec,
    atan2,
    between,
    clip,
    exp,
    heading,
    hypot,
    minimum,
    norm,
    number,
    rpy,
    vector,
    where,
)
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.symbols import (
    ACCELERATION,
    ANGULAR,
    ATTITUDE,
    attitude,
    attitude_x,
    attitude_y,
    gravity,
    gyro_turning,
    gyro_until,
    imu_until,
    interval,
    parked,
    spin,
    t,
)

SILENCE = 0.5
"""Seconds for which the last sample drives the model."""
MOST_RATE, MOST_FORCE = 100, 1e4
"""In rad/s and m/s². No real IMU reads as much."""
CLIPPED_NOISE = 1.0
"""Variance a second, of the attitude or the velocity, while a reading is at its limit."""
UNCHECKED_BIAS = (1e-4, 1e-9)
"""The prior of a gyro's bias, where only a stop can reveal more."""
TILT_VARIANCE = {attitude_x: 0.01, attitude_y: 0.01}
"""Of a tilt that one reading of the force has told."""

sample_rate, level_started = Scalar("sample_rate"), Scalar("level_started")


class Imu(NamedTuple):
    """One message."""

    gyro: Vec
    accelerometer: Vec
    rate: Vec
    """The gyro's reading along the base's axes, and calibrated."""
    force: Vec
    """The accelerometer's, likewise."""
    has_orientation: Scalar
    has_gyro: Scalar
    has_accelerometer: Scalar


def corrected(draft: Draft, reading: Vec, components: Sequence[str]) -> Vec:
    """Less its bias states, and over its scale states."""
    bias = vector(*map(draft.bias, components))
    return (reading - bias) / vector(*map(draft.scale, components))


def gravity_share(draft: Draft) -> Number:
    """1 if the force includes gravity, and else 0."""
    given = draft.options["gravity"]
    if "z" not in draft.robot.tree["states"]:
        return int(given)
    says, mend = f"its acceleration {'lacks' if given else 'includes'} gravity", str(not given)
    mend = f"gravity: {mend.lower()}"
    return draft.mistakes.either("gravity", int(not given), int(given), says, mend=mend)


def feels_gravity(imu: Imu) -> Scalar:
    """Whether the force can tell which way is up."""
    return between(0.5, norm(imu.force) / gravity, 1.5)


def levelled(draft: Draft, imu: Imu) -> Rot:
    """The attitude with its heading kept, and the tilt at which the force points up."""
    force, robot = imu.force, draft.robot
    roll, pitch = atan2(force[1], force[2]), atan2(-force[0], hypot(force[1], force[2]))
    return robot.from_local(rpy(0, 0, heading(robot.to_local(attitude))) * rpy(roll, pitch, 0))


def start_upright(draft: Draft, imu: Imu, when: Scalar, at_zero: Sequence[Scalar] = ()) -> None:
    """Take the first tilt from the force. The orientation's own rule goes first, if it can."""
    rule = "upright" if "level" in draft.parts["start"] else "level"
    mean = {attitude: levelled(draft, imu)} | dict.fromkeys(at_zero, 0)
    variance = TILT_VARIANCE | dict.fromkeys(at_zero, 0.01)
    draft.start(rule, mean, variance, ~level_started & when)


def require_sane(draft: Draft, rate: Vec, force: Vec) -> None:
    """Nothing gates what drives the process."""
    says = "its turn rate or its acceleration is not a number, or is more than any IMU reads"
    draft.require((norm(rate) < MOST_RATE) & (norm(force) < MOST_FORCE), says=says)


def hold_imu(draft: Draft, imu: Imu, gyro_noise: float, accel_noise: float) -> Scalar:
    """Make it an input, and report its readings. Returns the variance of one reading of a rate.

    The two noises are variances a second: those of a sample, times the time between samples.
    """
    draft.section = "inputs"
    says = "a covariance of -1 marks its gyro or its accelerometer as absent, and both are needed"
    draft.require(imu.has_gyro & imu.has_accelerometer, says=says)
    draft.share(imu_until, t + SILENCE)
    draft.define(str(sample_rate), 1 / clip(interval | 0.01, 1e-4, SILENCE))
    rate_noise, force_noise = (gyro_noise + 1e-12) * sample_rate, accel_noise * sample_rate
    for axis, name in enumerate(ANGULAR):
        draft.report(name, imu.rate[axis], draft.option("variance", name, rate_noise))
        draft.report(ACCELERATION[axis], imu.force[axis], force_noise)
    outputs = {
        "odometry": {"noise": dict.fromkeys(ANGULAR, draft.keep("rate_noise", rate_noise))},
        "acceleration_noise": draft.keep("force_noise", force_noise),
    }
    draft.robot.add({"outputs": outputs})
    return rate_noise


def read_bias_while_parked(
    draft: Draft, imu: Imu, rate_noise: Scalar, group: Callable[[str], str]
) -> list[str]:
    """A gyro that stands reads its bias. Returns the groups of those channels."""
    groups = {name: group(name) for name in ANGULAR if name in draft.options["bias"]}
    for name, own in groups.items():
        variance, rate = draft.option("variance", name, rate_noise), imu.rate[ANGULAR.index(name)]
        draft.channel(f"still_{name}", rate, draft.bias(name), variance, when=parked, group=own)
    return list(dict.fromkeys(groups.values()))


def report_biases(draft: Draft) -> dict[str, Number]:
    """Give it a vote on whether the robot stands. Returns the gyro's bias states."""
    biases = {name: draft.bias(name) for name in ANGULAR if name in draft.options["bias"]}
    draft.reports |= {"device": "imu"} | ({"biases": biases} if biases else {})
    return biases


def share_of_mean() -> Scalar:
    """That of one message, in a mean over a third of a second."""
    return minimum(3 * interval, 1) | 1


def add_gyro(draft: Draft, imu: Imu) -> None:
    """What an IMU on a vehicle needs, whether it drives the model or is measured."""
    if draft.options["bias"] and draft.options["tolerance"] is None:
        # A parked IMU measures its bias alone, which a tolerance would keep from settling.
        draft.options["tolerance"] = 0.0
    if biases := report_biases(draft):
        _narrow_biases(draft, imu, biases)
    if "vyaw" in biases and draft.options["bias_noise"] is None:
        # The other axes need none, since gravity shows their biases all the time.
        pace = exp(-t / priors.WARMING_TIME) / priors.WARMING_TIME
        draft.terms.add("offset_warming", priors.WARMING, of=[biases["vyaw"]], per=pace)
    if draft.robot.preset and "vyaw" in draft.use:
        lapse = t + clip(3 * interval, 0.1, 6 * SILENCE)
        tells = draft.in_range(ANGULAR, imu.gyro, imu.has_gyro) & ~draft.held("gyro_wrong")
        draft.share(gyro_until, where(tells, lapse, gyro_until))
        if draft.robot.weighs_faults:
            draft.share(gyro_turning, gyro_turning + share_of_mean() * (spin[2] - gyro_turning))
    parts = {
        ATTITUDE: imu.has_orientation,
        ANGULAR: imu.has_gyro,
        ACCELERATION: imu.has_accelerometer,
    }
    present = [has_part for components, has_part in parts.items() if draft.used(components)]
    draft.parts["when"] = functools.reduce(operator.or_, present)


def _narrow_biases(draft: Draft, imu: Imu, biases: dict[str, Number]) -> None:
    """A gyro whose first reading is small has small biases: a turn would hardly cancel them."""
    states, narrowest = list(biases.values()), UNCHECKED_BIAS[0]
    widest = draft.bias_priors[list(biases)[-1]][0]
    is_given = not draft.robot.given_variances.isdisjoint(map(str, states))
    is_given |= any(f"offset_{name}" in draft.options["terms"] for name in biases)
    if draft.options["bias_variance"] is None and not is_given and widest > narrowest:
        size = sum(imu.rate[ANGULAR.index(name)] ** 2 for name in biases)
        variances = dict.fromkeys(states, minimum(narrowest + 2 * number(size), widest))
        draft.start(f"{draft.name}_bias", {s: s for s in states}, variances, imu.has_gyro)
