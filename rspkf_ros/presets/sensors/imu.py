"""An IMU: a sensor of turn rates, acceleration and orientation, or what drives a preset."""

from rspkf_ros.expressions.algebra import Vec, cross, quaternion, rotate, unrotate, vector, where
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import BOOLEAN, Setting, number
from rspkf_ros.parameters.physics import STANDARD_GRAVITY
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, diagonal, members
from rspkf_ros.presets.measurements.imu_readings import (
    TILT_VARIANCE,
    UNCHECKED_BIAS,
    Imu,
    add_gyro,
    feels_gravity,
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


def _choose(draft: Draft) -> None:
    robot, options, inertial = draft.robot, draft.options, ANGULAR + ACCELERATION
    if robot.driver not in (None, draft.name):
        draft.choose(ATTITUDE)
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
    imu = Imu(
        gyro,
        accelerometer,
        draft.define("rate", draft.calibrated_vector(ANGULAR, rotate(mount, gyro))),
        draft.define("force", draft.calibrated_vector(ACCELERATION, rotate(mount, accelerometer))),
        # A covariance of -1 marks an absent part.
        draft.define("has_orientation", of_turn[0].differs(-1)),
        draft.define("has_gyro", of_gyro[0].differs(-1)),
        draft.define("has_accelerometer", of_force[0].differs(-1)),
    )
    if not draft.options["gravity"]:
        draft.reports["gravity"] = False
    seen = draft.define("seen_orientation", quaternion(turn))
    add_pose(draft, Seen(None, seen, of_turn, when=imu.has_orientation))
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


def _measure_rates(draft: Draft, imu: Imu, covariance: Vec) -> None:
    for axis, name in enumerate(ANGULAR):
        if name not in draft.use:  # It may show that the axes are swapped.
            draft.report(name, imu.rate[axis], 0, imu.has_gyro)
            continue
        variance, model = draft.variance(name, covariance, unrotate(mount, AXES[axis])), spin[axis]
        if draft.robot.preset and name in draft.options["bias"]:
            model = where(parked, 0, model)
        draft.channel(name, imu.rate[axis], model, variance, when=imu.has_gyro, group="gyro")
        draft.terms.scale(name, [name], priors.IMU_SCALE)
        draft.report(name, imu.rate[axis], variance, imu.has_gyro)


def _measure_acceleration(draft: Draft, imu: Imu, covariance: Vec) -> None:
    felt, present = acceleration + cross(spin, cross(spin, lever)), imu.has_accelerometer
    if draft.options["gravity"]:
        weight = vector(0, 0, gravity if draft.robot.preset else STANDARD_GRAVITY)
        felt += unrotate(draft.robot.to_local(orientation), weight)
        if "level" not in draft.parts["start"] and len(draft.used(ACCELERATION)) == 3:
            upright = {attitude: levelled(draft, imu)}
            draft.start("level", upright, TILT_VARIANCE, present & feels_gravity(imu))
    felt = draft.define("felt", felt)
    for axis, name in draft.used(ACCELERATION):
        variance = draft.variance(name, covariance, unrotate(mount, AXES[axis]))
        draft.channel(
            name, imu.force[axis], felt[axis], variance, when=present, group="accelerometer"
        )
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
