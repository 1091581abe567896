"""`preset: attitude`: an IMU's orientation and gyro bias, with or without a magnetometer.

No single reading is taken for gravity. The readings are summed to a level velocity, the *sway*,
which a push changes once and a wrong tilt changes without end. That is measured to be near zero.
"""

from collections.abc import Callable

from rspkf_ros.parameters.document import Tree
from rspkf_ros.presets.bodies import KNOWN
from rspkf_ros.presets.draft import ACCELERATION, ANGULAR, ATTITUDE, ZERO, Draft
from rspkf_ros.presets.imu import read_imu
from rspkf_ros.presets.poses import Seen, add_pose
from rspkf_ros.presets.preset_keys import KINDS
from rspkf_ros.presets.scalars import MAGNETIC, add_magnetic_field

_SILENCE = 0.5  # Seconds for which the last sample drives the model.
_SWAY = ("sway_x", "sway_y")
_SWAY_NOISE = 1e-3  # Variance a second, as from an accelerometer's errors.
_SWAY_MEMORY = 2.0  # Seconds after which a steady speed is forgotten.
_DOUBTED_TILT, _LOST_TILT = 1e-6, 1e-2
"""A large sway may be a wrong tilt, whose variance gains the first for each (m/s)². If the body
also seems to keep falling, which none does, the tilt is surely wrong."""
_GRAVITY_ERROR = 0.25  # In m/s². An accelerometer's own errors may explain this much of a fall.
_BIAS_PRIOR = (9e-4, 3e-9)

_SMOOTHING, _HOLD, _REFERENCE = 0.1, 2.0, 60.0
"""Seconds: over which the field is averaged, for which a disturbance is remembered, and after
which a changed field is the usual one."""
_FIELD_CHANGE, _FAST_TURN, _FAR_OFF = 0.03, 10.0, 0.3
"""Each doubles the compass's variance: as a share of the field, in rad/s, and in radians."""
_COMPASS_ERROR, _COMPASS_ERROR_TIME = 0.03, 300.0  # Radians that no average removes, and seconds.


def body(motion: Tree) -> Tree:
    """The process, for which the IMU defines `spin` and `specific_force`."""
    turning = f"{motion['gyro_noise']!r} + {motion['turn_error']!r}*dot(spin, spin)"
    noise = f"turn_noise + ({_DOUBTED_TILT} + {_LOST_TILT}*falling**2)*dot(sway, sway)"
    return {
        "states": ["attitude", *_SWAY],
        "rotations": ["attitude"],
        "constants": {"gravity": motion["gravity"]},
        "define": {
            "orientation": "attitude",
            "velocity": ZERO,
            "sway": "vector(sway_x, sway_y)",
            "push": "rotate(attitude, specific_force) - vector(0, 0, gravity*imu_live)",
            "turn_noise": f"{turning} if imu_live else 0.1 if imu_until else 0",
        },
        "initial": {
            "variance": {"attitude_x": 0.01, "attitude_y": 0.01, "attitude_z": KNOWN}
            | dict.fromkeys(_SWAY, 0.01)
        },
        "process": {
            "derivative": {
                "attitude": "spin",
                **{name: f"push[{i}] - {name}/{_SWAY_MEMORY}" for i, name in enumerate(_SWAY)},
            },
            "noise": {
                "attitude": f"vector({noise}, {noise}, turn_noise)",
                **dict.fromkeys(_SWAY, _SWAY_NOISE),
            },
        },
        "body": {
            "heading": "attitude",
            "acceleration": "push",
            "rest_vibration": motion["rest_vibration"],
        },
        "outputs": {
            "odometry": {
                "publish": False,
                "values": {"orientation": "attitude"}
                | {name: f"spin[{axis}]" for axis, name in enumerate(ANGULAR)},
            },
            "tf": {"publish": False},
            "imu": {"publish": True, "acceleration": "specific_force"},
        },
    }


def _choose_imu(draft: Draft) -> None:
    if draft.name != draft.robot.driver:
        draft.choose(ATTITUDE, ATTITUDE)
        return
    if not draft.options["gravity"]:
        raise draft.fail("gravity", "is what tells the tilt. Use the IMU's raw topic.")
    if draft.options["use"] is not None:
        draft.options["use"] = list(dict.fromkeys([*draft.options["use"], *ANGULAR, *ACCELERATION]))
    draft.choose(ATTITUDE + ANGULAR + ACCELERATION, ANGULAR + ACCELERATION, ANGULAR)


def _held_ahead(draft: Draft, reading: str, names: tuple[str, ...]) -> str:
    """A reading as it drives the process until the next, less its bias and scale.

    A sample tells of the interval before it, and is held for the one after. Carrying its change
    on makes up for that lag, which at 1000°/s would be degrees.
    """
    last = draft.keep(f"last_{reading}", reading, 3)
    ahead = draft.keep(reading, f"2*{reading} - {last} if imu_live else {reading}", 3)
    bias, scale = (", ".join(map(state, names)) for state in (draft.bias, draft.scale))
    return f"({ahead} - vector({bias}))/vector({scale}) if imu_live else {ZERO}"


def _add_imu(draft: Draft) -> None:
    robot, options = draft.robot, draft.options
    read_imu(draft)
    add_pose(draft, Seen(False, True, "orientation_covariance", when="has_orientation"))
    if draft.name != robot.driver:
        draft.parts["when"] = "has_orientation"
        return
    # The sway's errors last, so a tolerance or a gate would only mistake them.
    draft.section, options["tolerance"] = "inputs", options["tolerance"] or 0.0
    draft.conditions += ["has_gyro", "has_accelerometer", "norm(rate) < 100", "norm(force) < 1e4"]
    draft.bias_priors |= dict.fromkeys(ANGULAR, _BIAS_PRIOR)
    draft.parts["keep"]["imu_until"] = f"t + {_SILENCE}"
    definitions = {
        "imu_live": "t < imu_until",
        "spin": _held_ahead(draft, "rate", ANGULAR),
        "specific_force": _held_ahead(draft, "force", ACCELERATION),
    }
    lift = "rotate(attitude, force)[2] - gravity"
    # Averaged twice, so that bouncing is no fall.
    for name, value in (("lift", lift), ("mean_lift", "lift")):
        _averaged(draft, name, value, f"min(interval/{_SWAY_MEMORY}, 0.1)")
    fall = f"-max({draft.name}_lift, {draft.name}_mean_lift)"
    definitions["falling"] = f"clip({fall} - {_GRAVITY_ERROR}, 0, 1)"
    robot.add({"define": definitions})
    level = "rpy(atan2(force[1], force[2]), atan2(-force[0], hypot(force[1], force[2])), 0)"
    draft.start(
        "upright" if "level" in draft.parts["start"] else "level",
        {"attitude": f"rpy(0, 0, heading(attitude))*{level}", **dict.fromkeys(_SWAY, 0)},
        dict.fromkeys(("attitude_x", "attitude_y", *_SWAY), 0.01),
        "not level_started and 0.5 < norm(force)/gravity < 1.5",
    )
    draft.define(sample_rate=f"1/clip(interval or 0.01, 1e-4, {_SILENCE})")
    variance = f"{robot.motion['sway']!r}*(1 + dot(sway, sway))*sample_rate"
    for name in _SWAY:
        draft.parts["channels"][name] = {"value": 0, "model": name, "variance": variance}
    _watch_for_rest(draft)


def _watch_for_rest(draft: Draft) -> None:
    """Report the readings, from which the filter tells rest. Then the gyro reads its bias."""
    robot, force_noise = draft.robot, f"{_SWAY_NOISE}*sample_rate"
    rate_noise = f"{robot.motion['gyro_noise'] + 1e-12!r}*sample_rate"
    biases = {name: draft.bias(name) for name in ANGULAR if name in draft.options["bias"]}
    draft.reports |= {"device": "imu", "biases": biases}
    for axis, name in enumerate(ANGULAR):
        variance = draft.option("variance", name, rate_noise)
        draft.report(name, f"rate[{axis}]", variance)
        draft.report(ACCELERATION[axis], f"force[{axis}]", force_noise)
        if name in biases:
            still = {"value": f"rate[{axis}]", "model": biases[name], "variance": variance}
            draft.parts["channels"][f"still_{name}"] = {**still, "when": "parked", "group": "rest"}
    spin_noise = dict.fromkeys(ANGULAR, draft.keep("rate_noise", rate_noise))
    robot.add({"outputs": {"odometry": {"noise": spin_noise}}})
    robot.add({"outputs": {"acceleration_noise": draft.keep("force_noise", force_noise)}})


def _averaged(draft: Draft, name: str, value: str, share: str) -> None:
    """Define and keep `name` as a running mean of `value`."""
    last = draft.keep(name, name)
    draft.define(**{name: f"{last} + {share}*({value} - {last})"})


def _add_compass(draft: Draft) -> None:
    """Trust the heading less while the field's strength or dip is not the usual one."""
    robot, options = draft.robot, draft.options
    options["tolerance"] = options["tolerance"] or 0.0
    add_magnetic_field(draft)
    if "attitude" not in robot.given:
        draft.parts["when"] = "level_started"
    if "yaw" not in draft.use:
        return
    count = draft.keep("count", f"{draft.name}_count + 1")
    draft.define(
        recently=f"max(1/({count} + 1), min(interval/{_SMOOTHING}, 1))",
        usually=f"max(1/({count} + 1), min(interval/{_REFERENCE}, 1))",
    )
    for name, value in (("level", "hypot(north[0], north[1])"), ("up", "north[2]")):
        _averaged(draft, f"{name}_field", value, "recently")
        _averaged(draft, f"usual_{name}", f"{name}_field", "usually")
    _averaged(draft, "miss", "compass_error", "recently")
    fading = f"{draft.keep('disturbance', 'disturbance')}*exp(-interval/{_HOLD})"
    change = "hypot(level_field - usual_level, up_field - usual_up)/hypot(usual_level, usual_up)"
    draft.define(
        disturbance=f"max(({change}/{_FIELD_CHANGE})**2, {fading})",
        doubt=f"1 + disturbance + dot(spin, spin)/{_FAST_TURN**2} + (miss/{_FAR_OFF})**2",
        own_noise=f"{robot.motion['compass_noise']!r}*doubt/clip(interval or 0.1, 1e-4, 1)",
        heading_variance="own_noise + max(yaw_variance, 0) + 4*(lean[0]**2 + lean[1]**2)",
    )
    error = draft.state(
        "error", "yaw", 0.0, _COMPASS_ERROR**2, 2 * _COMPASS_ERROR**2 / _COMPASS_ERROR_TIME
    )
    robot.add({"process": {"derivative": {error: f"-{error}/{_COMPASS_ERROR_TIME}"}}})
    model = f"compass_error + {error}"
    draft.channel("yaw", "0", model, "heading_variance", angle=True, group="heading")
    draft.report("yaw", "wrap(heading(orientation) - compass_error)", "heading_variance")
    draft.parts["spare"] = {"states": " ".join(("attitude_x", "attitude_y", *_SWAY))}
    if "heading" in draft.parts["start"]:
        draft.parts["start"]["heading"]["variance"] = {"attitude_z": 0.1}


def _refuse(draft: Draft) -> None:
    message = "'attitude' takes only 'imu' and 'magnetic_field'. Use 'preset: inertial'."
    raise draft.fail("kind", message)


STEPS: dict[str, tuple[Callable[[Draft], None], Callable[[Draft], None]]] = {
    **dict.fromkeys(KINDS, (_refuse, _refuse)),
    "imu": (_choose_imu, _add_imu),
    "magnetic_field": (lambda draft: draft.choose(("yaw", *MAGNETIC), ("yaw",)), _add_compass),
}
"""In place of `kinds.STEPS`."""
