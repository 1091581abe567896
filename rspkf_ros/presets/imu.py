"""An IMU: as a sensor of turn rates, acceleration and orientation, or as what drives `inertial`."""

from rspkf_ros.presets.draft import ACCELERATION, ANGULAR, ATTITUDE, AXES, ZERO, Draft
from rspkf_ros.presets.poses import Seen, add_pose

_SILENCE = 0.5  # Seconds for which the last sample drives the model.
_UNCHECKED_BIAS = (1e-4, 1e-9)  # Where only a stop can reveal more.
_FEELS_GRAVITY = "has_accelerometer and 0.5 < norm(force)/gravity < 1.5"
_PARTS = {"orientation": ATTITUDE, "gyro": ANGULAR, "accelerometer": ACCELERATION}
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


def read_imu(draft: Draft) -> None:
    """Define `rate`, `force` and `seen_orientation`. A covariance of -1 marks an absent part."""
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
        rate=draft.calibrated_vector(ANGULAR, "rotate(mount, gyro)"),
        force=draft.calibrated_vector(ACCELERATION, "rotate(mount, accelerometer)"),
    )


def add_imu(draft: Draft) -> None:
    """Write the sensor out."""
    read_imu(draft)
    if draft.options["bias"] and draft.options["tolerance"] is None:
        # A parked IMU measures its bias alone, which a tolerance would keep from settling.
        draft.options["tolerance"] = 0.0
    if draft.planar and not draft.robot.checks_gyro:
        draft.bias_priors["vyaw"] = _UNCHECKED_BIAS
    draft.reports["device"] = "imu"
    add_pose(draft, Seen(False, True, "orientation_covariance", when="has_orientation"))
    if draft.robot.preset == "inertial":
        if draft.name == draft.robot.driver:
            _drive(draft)
    else:
        _measure_rates(draft)
        _measure_acceleration(draft)
    if biased := [name for name in ANGULAR if name in draft.options["bias"]]:
        draft.reports["biases"] = {name: draft.bias(name) for name in biased}
        _narrow_biases(draft, biased)
    if draft.robot.preset and "vyaw" in draft.use:
        lapse = f"t + clip(3*interval, 0.1, {6 * _SILENCE})"
        draft.parts["keep"]["gyro_until"] = f"{lapse} if has_gyro else gyro_until"
    draft.parts["when"] = " or ".join(
        f"has_{p}" for p, names in _PARTS.items() if draft.used(names)
    )


def _narrow_biases(draft: Draft, axes: list[str]) -> None:
    """A gyro whose first reading is small has small biases: a turn would hardly cancel them."""
    states, options = list(map(draft.bias, axes)), draft.options
    widest, given = draft.bias_priors[axes[-1]][0], draft.robot.given_variances & set(states)
    if options["bias_variance"] is None and not given and widest > _UNCHECKED_BIAS[0]:
        size = " + ".join(f"rate[{ANGULAR.index(axis)}]**2" for axis in axes)
        variance = f"min({_UNCHECKED_BIAS[0]} + 2*({size}), {widest})"
        means, variances = {state: state for state in states}, dict.fromkeys(states, variance)
        draft.start(f"{draft.name}_bias", means, variances, "has_gyro")


def _measure_rates(draft: Draft) -> None:
    for axis, name in draft.used(ANGULAR):
        variance = draft.variance(name, "gyro_covariance", f"unrotate(mount, {AXES[axis]})")
        model = f"spin[{axis}]"
        if draft.robot.preset and name in draft.options["bias"]:
            model = f"0 if parked else {model}"
        draft.channel(name, f"rate[{axis}]", model, variance, when="has_gyro", group="gyro")
        draft.report(name, f"rate[{axis}]", variance, "has_gyro")
    for axis, name in enumerate(ANGULAR if draft.used(ANGULAR) else ()):
        if name not in draft.use:  # It may show that the axes are swapped.
            draft.report(name, f"rate[{axis}]", 0, "has_gyro")


def _measure_acceleration(draft: Draft) -> None:
    if not draft.used(ACCELERATION):
        return
    felt = "acceleration + cross(spin, cross(spin, lever))"
    if draft.options["gravity"]:
        gravity = "gravity" if draft.robot.preset else "9.80665"
        felt += f" + unrotate(orientation, vector(0, 0, {gravity}))"
        if "level" not in draft.parts["start"] and len(draft.used(ACCELERATION)) == 3:
            draft.start("level", _LEVEL, _LEVEL_VARIANCE, _FEELS_GRAVITY)
    draft.define(felt=felt)
    for axis, name in draft.used(ACCELERATION):
        variance = draft.variance(
            name, "accelerometer_covariance", f"unrotate(mount, {AXES[axis]})"
        )
        more = {"when": "has_accelerometer", "group": "accelerometer"}
        draft.channel(name, f"force[{axis}]", f"felt[{axis}]", variance, **more)
        draft.report(name, f"force[{axis}]", variance, "has_accelerometer")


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
        draft.start(rule, _LEVEL, _LEVEL_VARIANCE, f"not level_started and {_FEELS_GRAVITY}")
    channels = draft.parts["channels"]
    # A variance a second is that of a sample, times the time between samples.
    draft.define(sample_rate=f"1/clip(interval or 0.01, 1e-4, {_SILENCE})")
    rate_noise, force_noise = (
        f"{robot.motion[key] + 1e-12!r}*sample_rate" for key in ("gyro_noise", "accel_noise")
    )
    for axis in range(3):
        draft.report(
            ANGULAR[axis], f"rate[{axis}]", draft.option("variance", ANGULAR[axis], rate_noise)
        )
        draft.report(ACCELERATION[axis], f"force[{axis}]", force_noise)
    spin_noise = dict.fromkeys(ANGULAR, draft.keep("rate_noise", rate_noise))
    robot.add({"outputs": {"odometry": {"noise": spin_noise}}})
    robot.add({"outputs": {"acceleration_noise": draft.keep("force_noise", force_noise)}})
    if robot.motion["no_side_slip"]:
        for axis, name in ((1, "side_speed"), (2, "up_speed")):
            channels[name] = {
                "value": 0,
                "model": f"velocity[{axis}]",
                "when": "not parked",
                "group": "slip",
            }
            channels[name]["variance"] = robot.motion["slip_variance"]
    if robot.motion["at_rest"] or "vx" in robot.measured:
        for name in "xyz":
            still = {"value": 0, "model": f"world_v{name}", "variance": 0.01}
            channels[f"still_v{name}"] = {**still, "when": "parked", "group": "rest"}
        for axis, name in enumerate(ANGULAR):
            if name in draft.options["bias"]:
                variance = draft.option("variance", name, rate_noise)
                still = {"value": f"rate[{axis}]", "model": draft.bias(name), "variance": variance}
                channels[f"still_{name}"] = {**still, "when": "parked", "group": f"rest_{name}"}
