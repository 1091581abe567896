"""An IMU's orientation and gyro bias, with or without a magnetometer.

No single reading is taken for gravity. The readings are summed to a level velocity, the *sway*,
which a push changes once and a wrong tilt changes without end. That is measured to be near zero.
"""

from rspkf_ros.expressions.algebra import (
    Scalar,
    Vec,
    at_mean,
    clip,
    dot,
    hypot,
    inverse,
    maximum,
    minimum,
    rotate,
    vector,
    where,
)
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import Setting
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.model_keys import POSITIVE
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.measurements.compass import Compass, distrust_disturbances, running_mean
from rspkf_ros.presets.measurements.imu_readings import (
    CLIPPED_NOISE,
    TILT_VARIANCE,
    Imu,
    corrected,
    feels_gravity,
    hold_imu,
    level_started,
    read_bias_while_parked,
    report_biases,
    require_sane,
    sample_rate,
    start_upright,
)
from rspkf_ros.presets.preset import GRAVITY, KNOWN, NOISE, Preset
from rspkf_ros.presets.symbols import (
    ACCELERATION,
    ALWAYS,
    ANGULAR,
    AXES,
    MAGNETIC,
    ZERO,
    attitude,
    attitude_x,
    attitude_y,
    attitude_z,
    gravity,
    imu_live,
    imu_until,
    interval,
    orientation,
    spin,
    t,
    velocity,
)

_SWAY = (Scalar("sway_x"), Scalar("sway_y"))
_SWAY_NOISE = 1e-3  # Variance a second, as from an accelerometer's errors.
_SWAY_MEMORY = 2.0  # Seconds after which a steady speed is forgotten.
_SUSPECT_TILT, _LOST_TILT = 1e-6, 1e-2
"""A large sway may be a wrong tilt, whose variance gains the first for each (m/s)². If the body
also seems to keep falling, which none does, the tilt is surely wrong."""
_GRAVITY_ERROR = 0.25  # In m/s². An accelerometer's own errors may explain this much of a fall.
_BIAS_PRIOR = (9e-4, 3e-9)

sway, push, specific_force = Vec("sway"), Vec("push"), Vec("specific_force")
turn_noise, falling = Scalar("turn_noise"), Scalar("falling")
clipped_noise = Scalar("clipped_noise")


def _equations(motion: Tree) -> Tree:
    gyro_noise = motion["gyro_noise"] + motion["turn_error"] * dot(spin, spin) + clipped_noise
    tilt_noise = turn_noise + (_SUSPECT_TILT + _LOST_TILT * falling**2) * dot(sway, sway)
    return {
        "states": [attitude, *_SWAY],
        "rotations": [attitude],
        "constants": {gravity: motion["gravity"]},
        "define": {
            orientation: attitude,
            velocity: ZERO,
            sway: vector(*_SWAY),
            push: rotate(attitude, specific_force) - vector(0, 0, gravity * imu_live),
            turn_noise: where(imu_live, gyro_noise, where(imu_until, 0.1, 0)),
        },
        "initial": {"variance": TILT_VARIANCE | {attitude_z: KNOWN} | dict.fromkeys(_SWAY, 0.01)},
        "process": {
            "derivative": {
                attitude: spin,
                **{state: push[i] - state / _SWAY_MEMORY for i, state in enumerate(_SWAY)},
            },
            "noise": {
                attitude: vector(tilt_noise, tilt_noise, turn_noise),
                **dict.fromkeys(_SWAY, _SWAY_NOISE),
            },
        },
        "body": {
            "heading": attitude,
            "acceleration": push,
            "rest_vibration": motion["rest_vibration"],
        },
        "outputs": {
            "odometry": {
                "publish": False,
                "values": {"orientation": attitude}
                | {name: spin[axis] for axis, name in enumerate(ANGULAR)},
            },
            "tf": {"publish": False},
            "imu": {"publish": True, "acceleration": specific_force},
        },
    }


def _held_ahead(draft: Draft, reading: Vec, names: tuple[str, ...]) -> Vec:
    """A reading as it drives the process until the next, less its bias and scale.

    A sample tells of the interval before it, and is held for the one after. Carrying its change
    on makes up for that lag, which at 1000°/s would be degrees.
    """
    last = draft.keep(f"last_{reading}", reading)
    ahead = draft.keep(str(reading), where(imu_live, 2 * reading - last, reading))
    return where(imu_live, corrected(draft, ahead, names), ZERO)


def _turned_sway(draft: Draft) -> Vec:
    """Along level axes that turn with each sigma point. The world's would show it the heading."""
    draft.robot.add({"turns_with": {attitude: {"vectors": list(_SWAY)}}})
    error = draft.define("attitude_error", attitude * inverse(at_mean(attitude)))
    ahead, left = rotate(error, AXES[0]), rotate(error, AXES[1])
    cos, sin = ahead[0] + left[1], ahead[1] - left[0]
    turned = vector(cos * sway[0] + sin * sway[1], cos * sway[1] - sin * sway[0])
    return draft.define("turned_sway", turned / hypot(cos, sin))


def _add_terms(draft: Draft) -> None:
    for part, rate, force in zip("xyz", ANGULAR, ACCELERATION, strict=True):
        draft.terms.add(f"scale_{rate}", priors.SWAYING_GYRO_SCALE, of=[draft.held(f"rate_{part}")])
        keys = {"of": [draft.held(f"force_{part}")], "learn": force in draft.options["bias"]}
        draft.terms.add(f"offset_{force}", priors.FORCE_OFFSET, **keys)


def _take_imu(draft: Draft, imu: Imu) -> None:
    robot, options = draft.robot, draft.options
    if draft.name != robot.driver:
        draft.parts["when"] = imu.has_orientation
        return
    if not options["gravity"]:
        raise draft.fail("gravity", "is what tells the tilt. Use the IMU's raw topic.")
    # The sway's errors last, so a tolerance or a gate would only mistake them.
    options["tolerance"] = options["tolerance"] or 0.0
    draft.bias_priors |= dict.fromkeys(ANGULAR, _BIAS_PRIOR)
    rate_noise = hold_imu(draft, imu, robot.motion["gyro_noise"], _SWAY_NOISE)
    require_sane(draft, imu.rate, imu.force)
    # Averaged twice, so that bouncing is no fall.
    share = minimum(interval / _SWAY_MEMORY, 0.1)
    lift = running_mean(draft, "lift", rotate(attitude, imu.force)[2] - gravity, share)
    running_mean(draft, "mean_lift", lift, share)
    fall = -maximum(draft.held("lift"), draft.held("mean_lift"))
    in_range = draft.in_range(ANGULAR, imu.gyro)
    is_clipped = 0 if in_range is ALWAYS else draft.keep("clipped", ~in_range)
    definitions = {
        imu_live: (t < imu_until) & ~draft.held("all_wrong"),
        clipped_noise: CLIPPED_NOISE * is_clipped,
        spin: _held_ahead(draft, imu.rate, ANGULAR),
        specific_force: _held_ahead(draft, imu.force, ACCELERATION),
        falling: clip(fall - _GRAVITY_ERROR, 0, 1),
    }
    robot.add({"define": definitions})
    _add_terms(draft)
    start_upright(draft, imu, feels_gravity(imu), at_zero=_SWAY)
    has_compass = not robot.measured.isdisjoint(("yaw", *MAGNETIC))
    seen = sway if has_compass else _turned_sway(draft)
    for axis, state in enumerate(_SWAY):
        variance = robot.motion["sway"] * (1 + dot(sway, sway)) * sample_rate
        draft.channel(str(state), 0, seen[axis], variance, group="sway")
    report_biases(draft)
    draft.part("all", "sway", *read_bias_while_parked(draft, imu, rate_noise, lambda _: "rest"))


def _adjust_compass(draft: Draft, compass: Compass) -> None:
    draft.options["tolerance"] = draft.options["tolerance"] or 0.0
    if "attitude" not in draft.robot.given:
        draft.parts["when"] = level_started
    if "yaw" in draft.use:
        distrust_disturbances(draft, compass, draft.robot.motion["compass_noise"])
        draft.spare((attitude_x, attitude_y, *_SWAY))
        if "heading" in draft.parts["start"]:
            draft.parts["start"]["heading"]["variance"] = {attitude_z: 0.1}


PRESET = Preset(
    motion={
        "gyro_noise": Setting(NOISE, 1e-6, "Variance that the attitude gains per second."),
        "turn_error": Setting(NOISE, 2e-6, "And more per second, times the turn rate squared."),
        "sway": Setting(POSITIVE, 0.1, "In m²/s: more trusts the gyro for longer against a push."),
        "compass_noise": Setting(POSITIVE, 2e-3, "In rad² s: the same against the magnetometer."),
        "rest_vibration": Setting(
            NOISE, 0.2, "RMS acceleration below which it may be at rest. 0 is never."
        ),
        **GRAVITY,
    },
    equations=_equations,
    has_position=False,
    imu_biases=ANGULAR,
    take_imu=_take_imu,
    adjust_compass=_adjust_compass,
)
