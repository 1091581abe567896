"""An IMU: as a sensor of turn rates, acceleration and orientation, or as what drives `inertial`."""

from rspkf_ros.presets.draft import ACCELERATION, ANGULAR, ATTITUDE, AXES, ZERO, Draft
from rspkf_ros.presets.poses import Seen, add_pose

_STILL_RATE = 0.05  # rad/s. A gyro this far from its bias is turning, whatever the wheels say.
_SILENCE = 0.5  # Seconds for which the last sample drives the model.
_SMOOTHING = 0.5  # Seconds over which vibration is averaged.
_LEVEL = {
    "attitude": "rpy(0, 0, heading(attitude))"
    "*rpy(atan2(force[1], force[2]), atan2(-force[0], hypot(force[1], force[2])), 0)"
}
_LEVEL_VARIANCE = {"attitude_x": 0.01, "attitude_y": 0.01}


def choose_imu(draft: Draft) -> None:
    """Settle the components."""
    if draft.robot.preset == "inertial" and draft.name == draft.robot.driver:
        if draft.options["use"] is not None:
            draft.options["use"] = list(
                dict.fromkeys([*draft.options["use"], *ANGULAR, *ACCELERATION])
            )
        draft.choose(
            ATTITUDE + ANGULAR + ACCELERATION, ANGULAR + ACCELERATION, ANGULAR + ACCELERATION
        )
    elif draft.robot.preset == "inertial":
        draft.choose(ATTITUDE, ATTITUDE)
    else:
        usual = ANGULAR + ACCELERATION if draft.robot.preset else ANGULAR
        draft.choose(ATTITUDE + ANGULAR + ACCELERATION, usual, ANGULAR if draft.planar else ())


def add_imu(draft: Draft) -> None:
    """Write the sensor out. A covariance that starts with -1 means that the part is absent."""
    draft.read("seen_orientation_parts", "orientation", "xyzw")
    draft.read("gyro", "angular_velocity", "xyz")
    draft.read("accelerometer", "linear_acceleration", "xyz")
    for name, path in (
        ("orientation", "orientation"),
        ("gyro", "angular_velocity"),
        ("accelerometer", "linear_acceleration"),
    ):
        draft.parts["read"][f"{name}_covariance"] = f"{path}_covariance[0:9]"
        draft.define(**{f"has_{name}": f"{name}_covariance[0] != -1"})
    draft.define(
        seen_orientation="quaternion(seen_orientation_parts)",
        rate="rotate(mount, gyro)",
        force="rotate(mount, accelerometer)",
    )
    if draft.options["bias"] and draft.options["tolerance"] is None:
        # A parked IMU measures its bias alone, which a tolerance would keep from settling.
        draft.options["tolerance"] = 0.0
    add_pose(draft, Seen(False, True, "orientation_covariance", when="has_orientation"))
    if draft.robot.preset == "inertial":
        if draft.name == draft.robot.driver:
            _drive(draft)
        return
    _measure_rates(draft)
    _measure_acceleration(draft)


def _measure_rates(draft: Draft) -> None:
    for axis, name in draft.used(ANGULAR):
        variance = draft.variance(name, "gyro_covariance", f"unrotate(mount, {AXES[axis]})")
        model = f"spin[{axis}]"
        if draft.robot.preset and name in draft.options["bias"]:
            model = f"0 if parked and abs(rate[{axis}]) < {_STILL_RATE} else {model}"
        draft.channel(name, f"rate[{axis}]", model, variance, when="has_gyro", group="gyro")


def _measure_acceleration(draft: Draft) -> None:
    if not draft.used(ACCELERATION):
        return
    felt = "acceleration + cross(spin, cross(spin, lever))"
    if draft.options["gravity"]:
        gravity = "gravity" if draft.robot.preset else "9.80665"
        felt += f" + unrotate(orientation, vector(0, 0, {gravity}))"
        if "level" not in draft.parts["start"] and len(draft.used(ACCELERATION)) == 3:
            draft.start("level", _LEVEL, _LEVEL_VARIANCE, "has_accelerometer")
    draft.define(felt=felt)
    for axis, name in draft.used(ACCELERATION):
        variance = draft.variance(
            name, "accelerometer_covariance", f"unrotate(mount, {AXES[axis]})"
        )
        more = {"when": "has_accelerometer", "group": "accelerometer"}
        draft.channel(name, f"force[{axis}]", f"felt[{axis}]", variance, **more)


def _corrected(draft: Draft, reading: str, names: tuple[str, ...]) -> str:
    bias, scale = (", ".join(map(state, names)) for state in (draft.bias, draft.scale))
    return f"({reading} - vector({bias}))/vector({scale})"


def _acceleration(draft: Draft, force: str) -> str:
    """In the world, from a specific force along the base's axes."""
    turned = f"rotate(attitude, {_corrected(draft, force, ACCELERATION)})"
    return f"{turned} - vector(0, 0, gravity)" if draft.options["gravity"] else turned


def _drive(draft: Draft) -> None:
    """Hold the rates and the force for the process, and add the vehicle's constraints."""
    robot, draft.section = draft.robot, "inputs"
    draft.conditions += ["has_gyro", "has_accelerometer"]
    draft.conditions += ["norm(gyro) < 100", "norm(accelerometer) < 1e4"]  # Past any real IMU.
    draft.parts["keep"]["imu_until"] = f"t + {_SILENCE}"
    rate, force = draft.keep("rate", "rate", 3), draft.keep("force", "force", 3)

    definitions = {
        "imu_live": "t < imu_until",
        "imu_lever": draft.keep("arm", "lever", 3),
        "spin": f"{_corrected(draft, rate, ANGULAR)} if imu_live else {ZERO}",
        "imu_acceleration": f"{_acceleration(draft, force)} if imu_live else {ZERO}",
    }
    robot.add({"define": definitions})
    if draft.options["gravity"]:
        # The orientation's own rule comes first, but a message may lack an orientation.
        rule = "upright" if "level" in draft.parts["start"] else "level"
        draft.start(rule, _LEVEL, _LEVEL_VARIANCE, "not level_started")
    channels = draft.parts["channels"]
    if robot.motion["at_rest"]:
        _detect_rest(draft)
    if robot.motion["no_side_slip"]:
        when = "not parked" + " and heading_started" * (robot.aligns and not robot.has_speed)
        for axis, name in ((1, "side_speed"), (2, "up_speed")):
            channels[name] = {
                "value": 0,
                "model": f"velocity[{axis}]",
                "when": when,
                "group": "slip",
            }
            channels[name]["variance"] = robot.motion["slip_variance"]
    if robot.motion["at_rest"] or robot.has_speed:
        for name in "xyz":
            still = {"value": 0, "model": f"world_v{name}", "variance": 0.01}
            channels[f"still_v{name}"] = {**still, "when": "parked", "group": "rest"}
        for axis, name in enumerate(ANGULAR):
            if name in draft.options["bias"]:
                variance = draft.option("variance", name, 100 * robot.motion["gyro_noise"] + 1e-8)
                still = {"value": f"rate[{axis}]", "model": draft.bias(name), "variance": variance}
                channels[f"still_{name}"] = {**still, "when": "parked", "group": f"rest_{name}"}


def _detect_rest(draft: Draft) -> None:
    """At rest means little vibration, and no speed, acceleration or turn to speak of."""
    last_force, last_rate = (
        draft.keep("mean_force", "mean_force", 3),
        draft.keep("mean_rate", "mean_rate", 3),
    )
    last_shake = draft.keep("shake", "shake")
    draft.define(
        share=f"min(1, (t - imu_until + {_SILENCE})/{_SMOOTHING}) if imu_live else 1",
        mean_force=f"{last_force} + share*(force - {last_force})",
        mean_rate=f"{last_rate} + share*(rate - {last_rate})",
        shake=f"{last_shake} + share*(norm(force - mean_force)**2 - {last_shake}) if imu_live "
        f"else {4 * draft.robot.motion['rest_vibration'] ** 2:.6g}",
        push=_acceleration(draft, "mean_force"),
        resting=f"sqrt(shake) < {draft.robot.motion['rest_vibration']} and norm(imu_velocity) < 0.5"
        f" and hypot(push[0], push[1]) < 0.1 and abs(push[2]) < 0.5"
        f" and norm({_corrected(draft, 'mean_rate', ANGULAR)}) < 0.02",
    )
    draft.parts["keep"]["resting_until"] = f"t + {_SILENCE} if resting else 0"
