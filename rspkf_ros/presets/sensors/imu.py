"""An IMU: a sensor of turn rates, acceleration and orientation, or what drives a preset."""

from rspkf_ros.expressions.algebra import (
    Number,
    Rot,
    Vec,
    cross,
    inverse,
    minimum,
    norm,
    quaternion,
    rotate,
    unrotate,
    vector,
    where,
)
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import BOOLEAN, Setting, number
from rspkf_ros.parameters.physics import STANDARD_GRAVITY
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, diagonal, members
from rspkf_ros.presets.kind_mistakes import ON_ITS_SIDE, REVERSED, SIDEWAYS, Turns
from rspkf_ros.presets.measurements.compass import running_mean
from rspkf_ros.presets.measurements.imu_readings import (
    TILT_VARIANCE,
    UNCHECKED_BIAS,
    Imu,
    add_gyro,
    feels_gravity,
    gravity_share,
    levelled,
)
from rspkf_ros.presets.measurements.poses import POSE_OPTIONS, Seen, add_pose
from rspkf_ros.presets.robots import preset_named
from rspkf_ros.presets.symbols import (
    ACCELERATION,
    ANGULAR,
    ATTITUDE,
    AXES,
    acceleration,
    attitude,
    gravity,
    lever,
    mount,
    orientation,
    parked,
    spin,
)

_FIELDS = {
    "orientation": members("orientation", "xyzw"),
    "orientation_variance": diagonal("orientation_covariance"),
    "angular": members("angular_velocity"),
    "angular_variance": diagonal("angular_velocity_covariance"),
    "force": members("linear_acceleration"),
    "force_variance": diagonal("linear_acceleration_covariance"),
}
_FORCE_SPREAD = 0.25  # Of gravity: how far a vehicle's specific force is from it, as a deviation.


def _choose(draft: Draft) -> None:
    robot, options, inertial = draft.robot, draft.options, ANGULAR + ACCELERATION
    if robot.driver not in (None, draft.name):
        spare = inertial if preset_named(robot.preset).takes_spares else ()
        draft.choose(ATTITUDE + spare)
        draft.observes -= set(inertial)
        return
    if robot.driver and options["use"] is not None:
        options["use"] = list(dict.fromkeys([*options["use"], *inertial]))
    usual = inertial if robot.preset else ANGULAR
    draft.choose(ATTITUDE + inertial, usual, preset_named(robot.preset).imu_biases)
    robot.has_gyro |= "vyaw" in draft.use


def _write(draft: Draft) -> None:
    turn = draft.read_vector("seen_orientation_parts", _FIELDS["orientation"])
    gyro = draft.read_vector("gyro", _FIELDS["angular"])
    accelerometer = draft.read_vector("accelerometer", _FIELDS["force"])
    of_turn = draft.read_vector("orientation_covariance", "orientation_covariance[0:9]")
    of_gyro = draft.read_vector("gyro_covariance", "angular_velocity_covariance[0:9]")
    of_force = draft.read_vector("accelerometer_covariance", "linear_acceleration_covariance[0:9]")
    turns = _mount_mistakes(draft)
    rate, force = (draft.turned(rotate(mount, raw), turns) for raw in (gyro, accelerometer))
    imu = Imu(
        gyro,
        accelerometer,
        draft.define("rate", draft.calibrated_vector(ANGULAR, rate)),
        draft.define("force", draft.calibrated_vector(ACCELERATION, force)),
        # A covariance of -1 marks an absent part.
        draft.define("has_orientation", of_turn[0].differs(-1)),
        draft.define("has_gyro", of_gyro[0].differs(-1)),
        draft.define("has_accelerometer", of_force[0].differs(-1)),
    )
    seen = quaternion(turn)
    if "mount_error" in draft.parts["define"]:
        seen = seen * inverse(Rot("mount_error") * mount) * mount
    add_pose(
        draft, Seen(None, draft.define("seen_orientation", seen), of_turn, when=imu.has_orientation)
    )
    if draft.mistakes.are_on and len(draft.used(ACCELERATION)) == 3:
        _hold_against_gravity(draft, imu)
    draft.hold_against_usual_turns(where(imu.has_gyro, imu.rate, 0 * imu.rate))
    if take_imu := preset_named(draft.robot.preset).take_imu:
        take_imu(draft, imu)
        return
    if draft.robot.is_flat and not draft.robot.checks_gyro:
        draft.bias_priors["vyaw"] = UNCHECKED_BIAS
    if draft.used(ANGULAR):
        _measure_rates(draft, imu, of_gyro)
    if draft.used(ACCELERATION):
        _measure_acceleration(draft, imu, of_force)
    add_gyro(draft, imu)


def _mount_mistakes(draft: Draft) -> Turns:
    """Those that differ from a flipped sign, in the axes that are used."""
    if "x" not in draft.robot.tree["states"]:
        return {}  # With nothing else aboard, its axes are the body's.
    if len(draft.used(ANGULAR)) == 3:
        return ON_ITS_SIDE | SIDEWAYS | REVERSED
    return ON_ITS_SIDE if draft.used(ANGULAR) else {}


def _hold_against_gravity(draft: Draft, imu: Imu) -> None:
    """The force is near gravity now or on average, and on wheels it points up."""
    on_wheels, count = draft.robot.motion.get("no_side_slip"), draft.held("samples") + 1
    draft.keep("samples", count)
    size = where(imu.has_accelerometer, imu.force[2] if on_wheels else norm(imu.force), 0)
    felt = draft.define("felt_share", size / STANDARD_GRAVITY)
    usual, share = running_mean(draft, "usual_share", felt, 1 / count), gravity_share(draft)
    misfit: Number = minimum(abs(felt - share), abs(usual - share)) ** 2 / _FORCE_SPREAD**2
    draft.reports["misfit"] = where(imu.has_accelerometer, misfit, 0)


def _measure_rates(draft: Draft, imu: Imu, covariance: Vec) -> None:
    when = draft.in_range(ANGULAR, imu.gyro, imu.has_gyro)
    draft.part("gyro")
    for axis, name in draft.used(ANGULAR):
        variance, model = draft.variance(name, covariance, unrotate(mount, AXES[axis])), spin[axis]
        if draft.robot.preset and name in draft.options["bias"]:
            model = where(parked, 0, model)
        draft.channel(name, imu.rate[axis], model, variance, when=when, group="gyro")
        draft.terms.scale(name, [name], priors.IMU_SCALE)
        draft.report(name, imu.rate[axis], variance, imu.has_gyro)


def _measure_acceleration(draft: Draft, imu: Imu, covariance: Vec) -> None:
    felt, present = acceleration + cross(spin, cross(spin, lever)), imu.has_accelerometer
    if (share := gravity_share(draft)) != 0:
        weight = vector(0, 0, share * (gravity if draft.robot.preset else STANDARD_GRAVITY))
        felt += unrotate(draft.robot.to_local(orientation), weight)
    has_tilt = draft.options["gravity"] and len(draft.used(ACCELERATION)) == 3
    if has_tilt and "level" not in draft.parts["start"]:
        upright = {attitude: levelled(draft, imu)}
        draft.start("level", upright, TILT_VARIANCE, present & feels_gravity(imu))
    when = draft.in_range(ACCELERATION, imu.accelerometer, present)
    felt = draft.define("felt", felt)
    for axis, name in draft.used(ACCELERATION):
        variance = draft.variance(name, covariance, unrotate(mount, AXES[axis]))
        draft.channel(name, imu.force[axis], felt[axis], variance, when=when, group="accelerometer")
        draft.report(name, imu.force[axis], variance, present)
        draft.terms.scale(name, [name], priors.IMU_SCALE)


KIND = Kind(
    {"sensor_msgs/msg/Imu": _FIELDS},
    _choose,
    _write,
    options={
        **POSE_OPTIONS,
        "gravity": Setting(BOOLEAN, True, "The acceleration includes gravity, as REP 145 asks."),
        "yaw_offset": Setting(
            number(-7, 7), 0.0, "Radians added to its yaw: 1.5708 if that is zero at north."
        ),
    },
    can_drive=True,
    needs_position=False,
)
