"""A body carried along by its IMU.

The velocity state is the IMU's own, in the world, so that a lever arm needs no angular
acceleration.
"""

from rspkf_ros.expressions.algebra import Scalar, Vec, cross, rotate, unrotate, vector, where
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import BOOLEAN, Setting
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.model_keys import POSITIVE
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.measurements import strapdown
from rspkf_ros.presets.measurements.imu_readings import (
    TILT_VARIANCE,
    Imu,
    add_gyro,
    feels_gravity,
    hold_imu,
    read_bias_while_parked,
    require_sane,
    start_upright,
)
from rspkf_ros.presets.measurements.strapdown import imu_acceleration, push_noise, turn_noise
from rspkf_ros.presets.preset import (
    GRAVITY,
    KNOWN,
    MAX_ANGLE,
    NOISE,
    STILL_SPEED,
    Preset,
    coasting,
    current_keys,
    spatial_outputs,
    with_current,
)
from rspkf_ros.presets.symbols import (
    ACCELERATION,
    ALWAYS,
    ANGULAR,
    LINEAR,
    WORLD_VELOCITY,
    ZERO,
    attitude,
    attitude_z,
    current,
    gravity,
    imu_lever,
    lever,
    odometer_turn,
    odometer_turn_noise,
    orientation,
    parked,
    position,
    slides,
    spin,
    velocity,
    x,
    y,
    z,
)

imu_velocity, travel = Vec("imu_velocity"), Vec("travel")


def _equations(motion: Tree) -> Tree:
    return {
        "states": [x, y, z, attitude, *WORLD_VELOCITY],
        "rotations": [attitude],
        "turns_with": {attitude: {"points": [x, y], "vectors": list(WORLD_VELOCITY)}},
        "constants": {gravity: motion["gravity"]},
        "define": {
            position: vector(x, y, z),
            odometer_turn: 0,
            odometer_turn_noise: strapdown.UNFELT_TURN,
            orientation: attitude,
            imu_velocity: vector(*WORLD_VELOCITY),
            travel: imu_velocity - rotate(attitude, cross(spin, imu_lever)),
            velocity: unrotate(attitude, travel),
        },
        "initial": {
            "variance": dict.fromkeys((x, y, z, attitude_z), KNOWN)
            | dict.fromkeys(WORLD_VELOCITY, 100.0)
            | TILT_VARIANCE
        },
        "process": {
            "derivative": {
                **{state: where(parked, 0, travel[i]) for i, state in enumerate((x, y, z))},
                attitude: where(parked, 0 * spin, spin),
                **{
                    speed: imu_acceleration[i] - coasting(imu_velocity[i])
                    for i, speed in enumerate(WORLD_VELOCITY)
                },
            },
            "max_angle": MAX_ANGLE,
            "noise": {
                attitude: where(parked, ZERO, turn_noise),
                **{speed: push_noise[i] for i, speed in enumerate(WORLD_VELOCITY)},
            },
        },
        "body": {
            "heading": attitude,
            "acceleration": imu_acceleration,
            "drives_forwards": motion["no_side_slip"],
            "rest_vibration": motion["rest_vibration"] if motion["at_rest"] else 0.0,
        },
        "outputs": spatial_outputs(unrotate(attitude, imu_acceleration)),
    }


def _take_imu(draft: Draft, imu: Imu) -> None:
    robot = draft.robot
    if draft.name == robot.driver:
        _drive(draft, imu)
    elif draft.used(ANGULAR + ACCELERATION):
        present = imu.has_gyro & imu.has_accelerometer
        _constrain(draft, imu, present & strapdown.add_spare(draft, imu, present))
    add_gyro(draft, imu)


def _drive(draft: Draft, imu: Imu) -> None:
    robot, motion = draft.robot, draft.robot.motion
    rate_noise = hold_imu(draft, imu, motion["gyro_noise"], motion["accel_noise"] + 1e-12)
    require_sane(draft, imu.gyro, imu.accelerometer)
    for axis, name in zip("xyz", ANGULAR, strict=True):
        rate = draft.held(f"rate_{axis}")
        draft.terms.add(f"scale_{name}", priors.IMU_SCALE, of=[rate], learn=robot.searches)
    # Against a measured speed, vibration would bias an accelerometer's scale.
    learns = robot.searches and "vx" not in robot.measured
    for axis, name in zip("xyz", ACCELERATION, strict=True):
        held = [draft.held(f"{value}_{axis}") for value in ("force", "shake")[: 1 + learns]]
        draft.terms.add(f"scale_{name}", priors.IMU_SCALE, of=held, learn=learns)
    robot.add({"define": {imu_lever: draft.keep("arm", lever)}})
    if robot.doubts_rest:
        robot.add({"body": {"rest_vibration": motion["rest_vibration"], "doubts_rest": True}})
    groups = []
    if _constrain(draft, imu, ALWAYS):
        groups = read_bias_while_parked(draft, imu, rate_noise, lambda name: f"rest_{name}")
    strapdown.add_driver(draft, imu, groups, learns)


def _constrain(draft: Draft, imu: Imu, drives: Scalar) -> bool:
    """Level the vehicle and add its constraints, while this IMU drives. True if it can park."""
    robot, motion = draft.robot, draft.robot.motion

    def and_drives(condition: Scalar) -> Scalar:
        return condition if drives is ALWAYS else condition & drives

    if draft.options["gravity"]:
        start_upright(draft, imu, and_drives(imu.has_accelerometer & feels_gravity(imu)))
    if motion["no_side_slip"]:
        variance, when = motion["slip_variance"], and_drives(~parked & ~slides)
        own = velocity - current if motion["current"] else velocity
        for axis, name in ((1, "side_speed"), (2, "up_speed")):
            draft.channel(name, 0, own[axis], variance, when=when, group="slip")
        for angle in ("yaw", "pitch"):
            draft.terms.add(f"mount_{angle}", priors.ANGLE, of=["side_speed", "up_speed"])
    parks = robot.tree["body"]["rest_vibration"] > 0 or "vx" in robot.measured
    speeds = unrotate(attitude, imu_velocity)  # Along the world's axes, they would see a turn.
    for axis, name in enumerate(LINEAR if parks else ()):
        draft.channel(f"still_{name}", 0, speeds[axis], 0.01, when=and_drives(parked), group="rest")
    return parks


PRESET = Preset(
    motion={
        "gyro_noise": Setting(NOISE, 1e-5, "Variance that the attitude gains per second."),
        "accel_noise": Setting(NOISE, 2e-3, "Variance that the velocity gains per second."),
        "no_side_slip": Setting(BOOLEAN, False, "The base moves only along its x axis."),
        "slip_variance": Setting(
            POSITIVE, 0.25, "Of its sideways and upward speed, per IMU message."
        ),
        "at_rest": Setting(
            BOOLEAN, False, "Tell from the IMU when the vehicle stands, and hold it."
        ),
        "rest_vibration": Setting(POSITIVE, 0.2, "RMS acceleration below which it may be at rest."),
        **GRAVITY,
        **STILL_SPEED,
        **current_keys(3.0),
    },
    equations=lambda motion: with_current(motion, _equations(motion), is_relative=False),
    imu_biases=ANGULAR + ACCELERATION,
    take_imu=_take_imu,
    takes_spares=True,
)
