"""Speeds and turn rates, as from wheels, a Doppler log or optical flow."""

from rspkf_ros.expressions.algebra import (
    Number,
    Scalar,
    clip,
    dot,
    minimum,
    rotate,
    unrotate,
    vector,
    where,
)
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import BOOLEAN, Setting, choice
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, members
from rspkf_ros.presets.measurements.message_forms import forms, locate
from rspkf_ros.presets.measurements.poses import SENSOR_VELOCITY
from rspkf_ros.presets.symbols import (
    ALWAYS,
    ANGULAR,
    AXES,
    LINEAR,
    NO_TURN,
    ZERO,
    gyro_until,
    imu_lever,
    interval,
    lever,
    mount,
    orientation,
    spin,
    t,
    velocity,
)

_FORMS = forms("Twist")
_STRAIGHT, _DRIVING, _SETTLED = 0.02, 0.05, 1.0  # rad/s, m/s, seconds.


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
    travel = draft.define("travel_read", draft.calibrated_vector(LINEAR, rotate(axes, linear)))
    turning = draft.define("spin_read", draft.calibrated_vector(ANGULAR, rotate(mount, angular)))
    variances: dict[str, Scalar] = {}
    for axis, name in draft.used(LINEAR):
        variance = draft.variance(name, covariance, vector(unrotate(axes, AXES[axis]), ZERO))
        variances[name] = variance + _swing(draft, axis, variance)
        draft.channel(name, travel[axis], model[axis], variances[name], group="linear")
    for axis, name in draft.used(ANGULAR):
        variances[name] = draft.variance(
            name, covariance, vector(ZERO, unrotate(mount, AXES[axis]))
        )
        when = _beside_gyro(draft, turning[axis]) if name == "vyaw" else ALWAYS
        draft.channel(name, turning[axis], spin[axis], variances[name], group="angular", when=when)
    draft.reports["device"] = "odometer"
    if in_world:
        draft.terms.placement(list(variances), None)
        return
    _add_terms(draft)
    for names, values in ((LINEAR, travel), (ANGULAR, turning)):
        for axis, name in enumerate(names):  # Even an unused one may say that the robot moves.
            draft.report(name, values[axis], variances.get(name, 0))


def _add_terms(draft: Draft) -> None:
    speeds, turns = ([name for _, name in draft.used(names)] for names in (LINEAR, ANGULAR))
    draft.terms.scale("speed", speeds, priors.ODOMETER_SCALE, drift=priors.ODOMETER_DRIFT)
    draft.terms.scale("turn", turns, priors.ODOMETER_SCALE, drift=priors.ODOMETER_DRIFT)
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
    arm, rate_noise = (
        draft.define("arm", lever - imu_lever),
        Scalar(f"{draft.robot.driver}_rate_noise"),
    )
    return where(variance > 0, rate_noise * (dot(arm, arm) - arm[axis] ** 2), 0)


def _beside_gyro(draft: Draft, rate: Scalar) -> Scalar:
    """When to fuse wheels' yaw rate. They skid in turns, which would pass for a gyro's bias."""
    options, robot = draft.options, draft.robot
    if (
        not (robot.preset and robot.has_gyro)
        or options["trust_turns"]
        or "vyaw" in options["scale"]
    ):
        return ALWAYS
    # The mean of earlier messages decides, so that the choice does not favour this one's noise.
    recent, share = draft.held("turning"), minimum(3 * interval, 1) | 1
    draft.keep("turning", draft.define("turning", recent + share * (rate - recent)))
    # A speedometer leaves the yaw rate at zero for good, which is no straight.
    tells_turns = draft.define("tells_turns", draft.held("has_turned") | rate.differs(0))
    draft.keep("has_turned", tells_turns)
    steady = (abs(recent) < _STRAIGHT) & (abs(rate) < 5 * _STRAIGHT)
    straight = draft.define("straight", tells_turns & steady & (abs(velocity[0]) > _DRIVING))
    turned_at = draft.keep("turned_at", where(straight, draft.held("turned_at"), t))
    return (t >= gyro_until) | (straight & (t - turned_at > _SETTLED))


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
