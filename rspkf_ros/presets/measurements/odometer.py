"""What every odometer shares, once its message has been turned into speeds and turn rates."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

from rspkf_ros.expressions.algebra import Number, Scalar, Vec, at_mean, clip, dot, rotate, where
from rspkf_ros.parameters import fault_priors
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import BOOLEAN, Section, Setting
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.measurements.poses import SENSOR_VELOCITY
from rspkf_ros.presets.measurements.wheel_turns import (
    DRIVING,
    beside_gyro,
    driving_noise,
    is_beside_gyro,
    scaled_turn,
    with_driving_noise,
)
from rspkf_ros.presets.symbols import (
    ALWAYS,
    ANGULAR,
    LINEAR,
    current,
    imu_lever,
    lever,
    orientation,
    spin,
    velocity,
)

ODOMETER_OPTIONS: Section = {
    "trust_turns": Setting(BOOLEAN, False, "Fuse its yaw rate in turns, even beside a gyro."),
}
WHEEL_NOISE, WHEEL_SHARE = 0.02, 0.01
"""The deviation of a wheel's speed, where no message states it: in m/s, and as a share of it."""


class Rates(NamedTuple):
    """One message's, calibrated, at the sensor's mount."""

    travel: Vec
    turning: Vec
    variances: Mapping[str, Scalar]
    """Of each component in use."""
    has_travel: Scalar = ALWAYS
    has_turning: Scalar = ALWAYS
    turn_scale: float = priors.ODOMETER_SCALE
    per_steering: Scalar | None = None
    """How far a radian of steering changes the yaw rate, if it steers."""


def choose_wheels(draft: Draft) -> None:
    """Settle the components of wheels that neither slide sideways nor leave the ground."""
    draft.options["mount"] = draft.options["mount"] or [0.0] * 6
    draft.choose((*LINEAR, "vyaw"), LINEAR if draft.robot.driver else (*LINEAR, "vyaw"))


@contextmanager
def reading_travel(draft: Draft) -> Iterator[None]:
    """In this block, a speed that nothing could contradict, nor stand in for, has no mistakes."""
    robot, has_mistakes = draft.robot, draft.mistakes.are_on
    is_checked = robot.speedometers > 1 or robot.driver or robot.searches or "x" in robot.measured
    if has_mistakes and draft.used(LINEAR) and not is_checked:
        draft.part("linear", mtbf=0)
        draft.mistakes.are_on = False
    yield
    draft.mistakes.are_on = has_mistakes


def add_wheels(
    draft: Draft, travel: Vec, turning: Vec, noise: tuple[Number, Number], when: Scalar, **more: Any
) -> None:
    """For rates that are in SI units. `noise` is the usual variance of a speed and of a turn."""
    with reading_travel(draft):
        travel = draft.define("travel_read", draft.calibrated_vector(LINEAR, travel))
    turning = draft.define("spin_read", draft.calibrated_vector(ANGULAR, turning, is_si=True))
    variances = {name: draft.variance(name, usual=noise[name in ANGULAR]) for name in draft.use}
    whens = draft.in_range(LINEAR, travel, when), draft.in_range(ANGULAR, turning, when)
    add_rates(draft, Rates(travel, turning, variances, *whens, **more), when)


def add_rates(draft: Draft, rates: Rates, is_read: Scalar = ALWAYS) -> None:
    """The channels, terms, faults and reports of an odometer."""
    robot, travel, turning = draft.robot, rates.travel, rates.turning
    in_world, model = draft.options.get("axes") == "world", SENSOR_VELOCITY
    if in_world:
        model = rotate(robot.to_local(orientation), model)
    elif robot.motion.get("current") and not draft.options.get("over_ground"):
        model -= current
    model, variances = draft.define("point_velocity", model), dict(rates.variances)
    for axis, name in draft.used(LINEAR):
        variances[name] += _swing(draft, axis, variances[name])
        more = {"group": "linear", "when": rates.has_travel}
        draft.channel(name, travel[axis], model[axis], variances[name], **more)
    for axis, name in draft.used(ANGULAR):
        rate, when = spin[axis], rates.has_turning
        variance = with_driving_noise(draft, variances[name])
        if name == "vyaw" and is_beside_gyro(draft):
            rate, variance, when = beside_gyro(draft, turning[axis], when, variances[name])
        draft.channel(name, turning[axis], rate, variance, group="angular", when=when)
    draft.reports["device"] = "odometer"
    if draft.mistakes.are_on and "vx" in draft.use:
        groups = ["linear", "angular"][: 1 + bool(draft.used(ANGULAR))]
        robot.grip_lost.append(reduce(and_, (draft.held(f"{group}_wrong") for group in groups)))
        robot.skidding += [draft.held("angular_wrong")] if "vyaw" in draft.use else []
    if in_world:
        draft.terms.placement(list(variances), None)
        return
    draft.usually(fault_priors.ODOMETER_MTBF, fault_priors.PUSHED_TIME)
    _add_terms(draft, rates)
    draft.hold_against_usual_turns(turning)
    if "x_left" in draft.mistakes.written and "vy" not in draft.use:
        # Else a mount that is turned aside would fit any robot that stands, by ignoring its speed.
        aside = (travel[1] - at_mean(model[1])) ** 2 / (DRIVING**2 + travel[0] ** 2)
        aside = where(draft.held("linear_wrong"), 0, aside)
        draft.add_misfit(0 if robot.motion.get("holonomic") else aside)
    for names, values in ((LINEAR, travel), (ANGULAR, turning)):
        for axis, name in enumerate(names):  # Even an unused one may say that the robot moves.
            draft.report(name, values[axis], variances.get(name, 0), is_read)


def _add_terms(draft: Draft, rates: Rates) -> None:
    speeds, turns = ([name for _, name in draft.used(names)] for names in (LINEAR, ANGULAR))
    draft.terms.scale("speed", speeds, priors.ODOMETER_SCALE, drift=priors.ODOMETER_DRIFT)
    skids = draft.mistakes.are_on and is_beside_gyro(draft)
    keys: dict[str, Any] = {"drift": priors.ODOMETER_DRIFT}
    if skids and turns == ["vyaw"]:
        keys["per"] = scaled_turn(draft)
    draft.terms.scale("turn", turns, priors.SKID_SCALE if skids else rates.turn_scale, **keys)
    robot = draft.robot
    if "vyaw" in turns and rates.per_steering is not None:
        keys = {"of": ["vyaw"], "per": rates.per_steering, "label": "steering angles"}
        is_seen = robot.has_gyro or robot.checks_gyro
        draft.terms.add("offset_steering", priors.STEERING, learn=is_seen, **keys)
    elif "vyaw" in turns and robot.has_gyro:
        draft.terms.add("offset_curvature", priors.CURVATURE, of=["vyaw"], per=velocity[0])
    elif "vyaw" in turns:
        # Where no gyro soon tells, that prior would be far too wide for a long, fast vehicle.
        keys = {"of": ["vyaw"], "per": clip(velocity[0], -1, 1), "label": "turn rates"}
        draft.terms.add("offset_turn", priors.TURN_OFFSET, learn=robot.checks_gyro, **keys)
    # Only an IMU that drives the model can show these. Otherwise the odometer is the reference.
    if robot.driver and speeds:
        for angle, across in (("yaw", "vy"), ("pitch", "vz")):
            if across in speeds:
                draft.terms.add(f"mount_{angle}", priors.ANGLE, of=speeds)


def _swing(draft: Draft, axis: int, variance: Scalar) -> Number:
    """The variance that a driving IMU's noise adds through the arm from it."""
    if not draft.robot.driver:
        return 0
    arm = draft.define("arm", lever - imu_lever)
    return where(variance > 0, driving_noise(draft) * (dot(arm, arm) - arm[axis] ** 2), 0)
