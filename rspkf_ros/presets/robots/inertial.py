"""A body carried along by its IMU.

The velocity state is the IMU's own, in the world, so that a lever arm needs no angular
acceleration.
"""

from rspkf_ros.expressions.algebra import Scalar, Vec, cross, norm, rotate, unrotate, vector, where
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import BOOLEAN, Setting
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.model_keys import POSITIVE
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.measurements.imu_readings import (
    MOST_FORCE,
    MOST_RATE,
    TILT_VARIANCE,
    Imu,
    add_gyro,
    corrected,
    feels_gravity,
    hold_imu,
    read_bias_while_parked,
    start_upright,
)
from rspkf_ros.presets.preset import (
    GRAVITY,
    KNOWN,
    MAX_ANGLE,
    NOISE,
    STILL_SPEED,
    Preset,
    coasting,
    spatial_outputs,
)
from rspkf_ros.presets.symbols import (
    ACCELERATION,
    ANGULAR,
    LINEAR,
    WORLD_VELOCITY,
    ZERO,
    attitude,
    attitude_x,
    attitude_y,
    attitude_z,
    earth_level,
    gravity,
    imu_lever,
    imu_live,
    imu_until,
    lever,
    orientation,
    parked,
    position,
    spin,
    velocity,
    x,
    y,
    z,
)

imu_velocity, imu_acceleration, travel = Vec("imu_velocity"), Vec("imu_acceleration"), Vec("travel")


def _equations(motion: Tree) -> Tree:
    def turn_noise(while_silent: float) -> Scalar:
        unheard = where(imu_until, while_silent, 0)
        return where(parked, 0, where(imu_live, motion["gyro_noise"], unheard))

    return {
        "states": [x, y, z, attitude, *WORLD_VELOCITY],
        "rotations": [attitude],
        "turns_with": {attitude: {"points": [x, y], "vectors": list(WORLD_VELOCITY)}},
        "constants": {gravity: motion["gravity"]},
        "define": {
            position: vector(x, y, z),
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
                # While the IMU is silent, the heading may change much more than the tilt.
                attitude_x: turn_noise(0.01),
                attitude_y: turn_noise(0.01),
                attitude_z: turn_noise(0.2),
                **dict.fromkeys(WORLD_VELOCITY, where(imu_live, motion["accel_noise"], 1)),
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
    if draft.name == draft.robot.driver:
        _drive(draft, imu)
    add_gyro(draft, imu)


def _drive(draft: Draft, imu: Imu) -> None:
    """Hold the rates and the force for the process, and add the vehicle's constraints."""
    robot, motion = draft.robot, draft.robot.motion
    rate_noise = hold_imu(draft, imu, motion["gyro_noise"], motion["accel_noise"] + 1e-12)
    draft.require(norm(imu.gyro) < MOST_RATE, norm(imu.accelerometer) < MOST_FORCE)
    turning = corrected(draft, draft.keep("rate", imu.rate), ANGULAR)
    push = rotate(attitude, corrected(draft, draft.keep("force", imu.force), ACCELERATION))
    for held, components in (("rate", ANGULAR), ("force", ACCELERATION)):
        for part, name in zip("xyz", components, strict=True):
            # Against a measured speed, vibration would bias an accelerometer's.
            learns = robot.searches and (name in ANGULAR or "vx" not in robot.measured)
            draft.terms.add(
                f"scale_{name}", priors.IMU_SCALE, of=[draft.held(f"{held}_{part}")], learn=learns
            )
    if draft.options["gravity"]:
        weight = vector(0, 0, gravity)
        push -= weight
        if robot.is_on_globe:
            push -= draft.keep("gravity_lean", rotate(earth_level, weight) - weight)
        start_upright(draft, imu, imu.has_accelerometer & feels_gravity(imu))
    definitions = {
        imu_lever: draft.keep("arm", lever),
        spin: where(imu_live, turning, ZERO),
        imu_acceleration: where(imu_live, push, ZERO),
    }
    robot.add({"define": definitions})
    if motion["no_side_slip"]:
        variance = motion["slip_variance"]
        for axis, name in ((1, "side_speed"), (2, "up_speed")):
            draft.channel(name, 0, velocity[axis], variance, when=~parked, group="slip")
        for angle in ("yaw", "pitch"):
            draft.terms.add(f"mount_{angle}", priors.ANGLE, of=["side_speed", "up_speed"])
    if motion["at_rest"] or "vx" in robot.measured:
        speeds = unrotate(attitude, imu_velocity)  # Along the world's axes, they would see a turn.
        for axis, name in enumerate(LINEAR):
            draft.channel(f"still_{name}", 0, speeds[axis], 0.01, when=parked, group="rest")
        read_bias_while_parked(draft, imu, rate_noise, lambda name: f"rest_{name}")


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
    },
    equations=_equations,
    imu_biases=ANGULAR + ACCELERATION,
    take_imu=_take_imu,
)
