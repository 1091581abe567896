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
from rspkf_ros.presets.measurements.imu_readings import SILENCE, share_of_mean
from rspkf_ros.presets.measurements.message_forms import forms, locate
from rspkf_ros.presets.measurements.poses import SENSOR_VELOCITY
from rspkf_ros.presets.measurements.strapdown import UNFELT_TURN
from rspkf_ros.presets.symbols import (
    ANGULAR,
    AXES,
    LINEAR,
    NO_TURN,
    ZERO,
    gyro_turning,
    gyro_until,
    imu_lever,
    lever,
    mount,
    odometer_turn,
    odometer_turn_noise,
    orientation,
    spin,
    t,
    velocity,
)

_FORMS = forms("Twist")
_STRAIGHT, _TURNING, _DRIVING, _SETTLED = 0.02, 0.05, 0.05, 1.0  # rad/s twice, m/s, seconds.
_SKID, _SKEW = 0.2, 0.1
"""Deviations of wheels' yaw rate from a gyro's in a turn: as a share of the rate, and in rad/s for
their different lags."""
_MOST_SKID = 2.0  # Of the rate.
_LEAST_GRIP = 0.7  # The least share of the robot's turn that sound wheels read.
_ROLLING = 1e-3  # The variance that a wheeled robot's tilt gains in a second.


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
        variance = variances[name] + where(variances[name] > 0, _driving_noise(draft), 0)
        if name == "vyaw" and _is_beside_gyro(draft):
            fused = _is_straight(draft, turning[axis])
            if draft.mistakes.are_on:  # In a turn it moves no state, but still has its say.
                draft.part("angular", mtbf=fault_priors.SKID_MTBF)
                rate = where(fused, rate, at_mean(rate))
                slack = _skid_variance(turning[axis], at_mean(spin[axis]))
                variance += where(fused | ~(variance > 0), 0, slack)
                _hold_against_gyro(draft, turning[axis], variances[name])
                if robot.driver and not robot.has_stand_in:
                    variance += _stand_in_for_gyro(draft, turning[axis], variance, when)
            else:
                when = draft.in_range(ANGULAR, angular, fused)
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
        aside = (travel[1] - at_mean(model[1])) ** 2 / (_DRIVING**2 + travel[0] ** 2)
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
    skids = draft.mistakes.are_on and _is_beside_gyro(draft)
    keys: dict[str, Any] = {"drift": priors.ODOMETER_DRIFT}
    if skids and turns == ["vyaw"]:
        # On a straight, the gyro's noise is all that there is to scale, and would drag it to -100%.
        rate = at_mean(spin[2])
        is_turning = rate**2 > _TURNING**2 + 9 * _driving_noise(draft)
        keys["per"] = where(is_turning | (t >= gyro_until), rate, 0)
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


def _driving_noise(draft: Draft) -> Number:
    """The variance of the robot's turn rates, where those are an IMU's last reading."""
    return Scalar(f"{draft.robot.driver}_rate_noise") if draft.robot.driver else 0


def _swing(draft: Draft, axis: int, variance: Scalar) -> Number:
    """The variance that a driving IMU's noise adds through the arm from it."""
    if not draft.robot.driver:
        return 0
    arm = draft.define("arm", lever - imu_lever)
    return where(variance > 0, _driving_noise(draft) * (dot(arm, arm) - arm[axis] ** 2), 0)


def _is_beside_gyro(draft: Draft) -> bool:
    """Whether a gyro is to tell the turns. Wheels skid in them, which would pass for its bias."""
    is_trusted = draft.options["trust_turns"] or "vyaw" in draft.options["scale"]
    return bool(draft.robot.preset and draft.robot.has_gyro and not is_trusted)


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
    straight = draft.define("straight", tells_turns & steady & (abs(velocity[0]) > _DRIVING))
    turned_at = draft.keep("turned_at", where(straight, draft.held("turned_at"), t))
    is_fused = (t >= gyro_until) | (straight & (t - turned_at > _SETTLED))
    return draft.define("fused", at_mean(is_fused))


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
