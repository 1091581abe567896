"""Speeds and turn rates, as from wheels, a Doppler log or optical flow."""

from functools import reduce
from operator import and_
from typing import Any

from rspkf_ros.expressions.algebra import (
    Number,
    Scalar,
    Vec,
    at_mean,
    clip,
    dot,
    rotate,
    unrotate,
    vector,
    where,
)
from rspkf_ros.parameters import fault_priors
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import BOOLEAN, Setting, choice
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, members
from rspkf_ros.presets.kind_mistakes import SIDEWAYS
from rspkf_ros.presets.measurements.message_forms import forms, locate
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
    ANGULAR,
    AXES,
    LINEAR,
    NO_TURN,
    ZERO,
    imu_lever,
    lever,
    mount,
    orientation,
    spin,
    velocity,
)

_FORMS = forms("Twist")


def choose_twist(draft: Draft, offered: tuple[str, ...], usual: tuple[str, ...]) -> None:
    """Settle the components. A velocity along the world's axes tells the heading too."""
    draft.choose(offered, usual)
    if draft.options["axes"] == "world":
        draft.observes.add("world_velocity")


def write_twist(draft: Draft) -> None:
    """Measure the twist that the message holds."""
    in_world = draft.options["axes"] == "world"
    path, covariance = locate(draft, "twist", _FORMS, in_own_frame=not in_world)
    linear = draft.read_vector("linear", members(f"{path}.linear"))
    angular = draft.read_vector("angular", members(f"{path}.angular"))
    axes = NO_TURN if in_world else mount
    facing = draft.robot.to_local(orientation)
    model = rotate(facing, SENSOR_VELOCITY) if in_world else SENSOR_VELOCITY
    model = draft.define("point_velocity", model)
    robot, has_mistakes = draft.robot, draft.mistakes.are_on
    is_checked = robot.speedometers > 1 or robot.driver or robot.searches or "x" in robot.measured
    if has_mistakes and draft.used(LINEAR) and not is_checked:
        draft.part("linear", mtbf=0)  # Nothing could contradict it, nor stand in for it.
        draft.mistakes.are_on = False
    travel = rotate(axes, linear) if in_world else _along_base(draft, linear)
    travel = draft.define("travel_read", draft.calibrated_vector(LINEAR, travel))
    draft.mistakes.are_on = has_mistakes
    turning = draft.define("spin_read", draft.calibrated_vector(ANGULAR, rotate(mount, angular)))
    variances: dict[str, Scalar] = {}
    for axis, name in draft.used(LINEAR):
        variance = draft.variance(name, covariance, vector(unrotate(axes, AXES[axis]), ZERO))
        variances[name] = variance + _swing(draft, axis, variance)
        when = draft.in_range(LINEAR, linear)
        draft.channel(name, travel[axis], model[axis], variances[name], group="linear", when=when)
    for axis, name in draft.used(ANGULAR):
        variances[name] = draft.variance(
            name, covariance, vector(ZERO, unrotate(mount, AXES[axis]))
        )
        rate, when = spin[axis], draft.in_range(ANGULAR, angular)
        variance = with_driving_noise(draft, variances[name])
        if name == "vyaw" and is_beside_gyro(draft):
            rate, variance, when = beside_gyro(draft, turning[axis], angular, variances[name])
        draft.channel(name, turning[axis], rate, variance, group="angular", when=when)
    draft.reports["device"] = "odometer"
    if has_mistakes and "vx" in draft.use:
        groups = ["linear", "angular"][: 1 + bool(draft.used(ANGULAR))]
        robot.grip_lost.append(reduce(and_, (draft.held(f"{group}_wrong") for group in groups)))
    if in_world:
        draft.terms.placement(list(variances), None)
        return
    draft.usually(fault_priors.ODOMETER_MTBF, fault_priors.PUSHED_TIME)
    _add_terms(draft)
    draft.hold_against_usual_turns(turning)
    if "x_left" in draft.mistakes.written and "vy" not in draft.use:
        # Else a mount that is turned aside would fit any robot that stands, by ignoring its speed.
        aside = (travel[1] - at_mean(model[1])) ** 2 / (DRIVING**2 + travel[0] ** 2)
        aside = where(draft.held("linear_wrong"), 0, aside)
        draft.add_misfit(0 if robot.motion.get("holonomic") else aside)
    for names, values in ((LINEAR, travel), (ANGULAR, turning)):
        for axis, name in enumerate(names):  # Even an unused one may say that the robot moves.
            draft.report(name, values[axis], variances.get(name, 0))


def _along_base(draft: Draft, linear: Vec) -> Vec:
    if not draft.used(LINEAR):
        return rotate(mount, linear)
    travel = draft.turned(rotate(mount, linear), SIDEWAYS)
    if not draft.robot.searches:
        return travel
    use = " ".join(dict.fromkeys(["vx", "vy", *draft.use]))
    says = "its velocity is along the world's axes, not the robot's"
    in_world = unrotate(draft.robot.to_local(orientation), linear)
    either = draft.mistakes.either("axes", in_world, travel, says, mend=f"axes: world, use: {use}")
    return draft.define("travel_on_base", either)


def _add_terms(draft: Draft) -> None:
    speeds, turns = ([name for _, name in draft.used(names)] for names in (LINEAR, ANGULAR))
    draft.terms.scale("speed", speeds, priors.ODOMETER_SCALE, drift=priors.ODOMETER_DRIFT)
    skids = draft.mistakes.are_on and is_beside_gyro(draft)
    keys: dict[str, Any] = {"drift": priors.ODOMETER_DRIFT}
    if skids and turns == ["vyaw"]:
        keys["per"] = scaled_turn(draft)
    draft.terms.scale("turn", turns, priors.SKID_SCALE if skids else priors.ODOMETER_SCALE, **keys)
    robot = draft.robot
    if "vyaw" in turns and robot.has_gyro:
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


KIND = Kind(
    {type_: form.fields(linear="xyz", angular="xyz") for type_, form in _FORMS.items()},
    lambda draft: choose_twist(draft, LINEAR + ANGULAR, (*LINEAR, "vyaw")),
    write_twist,
    options={
        "axes": Setting(
            choice("body", "world"), "body", "`world` for a velocity that is east, north and up."
        ),
        "trust_turns": Setting(BOOLEAN, False, "Fuse its yaw rate in turns, even beside a gyro."),
    },
)
