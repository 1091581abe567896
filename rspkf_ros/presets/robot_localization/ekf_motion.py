"""robot_localization's states, process and control term, in the plain format."""

from dataclasses import dataclass, field

from rspkf_ros.parameters.declare import BOOLEAN, listed, number
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.output_keys import POSE_VALUES, TWIST_VALUES
from rspkf_ros.parameters.physics import STANDARD_GRAVITY
from rspkf_ros.presets.robot_localization.node_sections import Keys

ACCELERATIONS = ("ax", "ay", "az")
STATES = (*POSE_VALUES, *TWIST_VALUES, *ACCELERATIONS)

_FLAT = ("x", "y", "yaw", "vx", "vy", "vyaw", "ax", "ay")
_NOISE = (
    0.05,
    0.05,
    0.06,
    0.03,
    0.03,
    0.06,
    0.025,
    0.025,
    0.04,
    0.01,
    0.01,
    0.02,
    0.01,
    0.01,
    0.015,
)
_OPEN = dict(zip(STATES[6:], [1e3] * 3 + [10.0] * 6, strict=True))
"""A prior that the first measurement of a rate replaces."""
_FRESH = 0.2  # Seconds for which a kept mean stands for the present one.
_LINEARISED = {"rule": "unscented", "alpha": 0.01, "beta": 0.0}
"""Points this close together linearise the model, as an EKF does."""


@dataclass
class EkfLayout:
    """What the sensors need to know of the filter, and what they tell about it."""

    flat: bool
    measured: set[str] = field(default_factory=set)
    """The states that some sensor measures absolutely."""

    @property
    def states(self) -> tuple[str, ...]:
        """Those that `two_d_mode` does not hold at zero."""
        return _FLAT if self.flat else STATES

    def vector(self, names: tuple[str, ...]) -> str:
        """The arguments for a vector of these states."""
        return ", ".join(name if name in self.states else "0" for name in names)


def _diagonal(keys: Keys, key: str, default: tuple[float, ...]) -> dict[str, float]:
    """From 15 numbers, or from the whole matrix."""
    values = keys.take(key, listed(number(), 15, 225), default)
    if len(values) == 225:
        if any(value for index, value in enumerate(values) if index % 16):
            keys.note(f"{key}: only its diagonal was taken.")
        values = values[::16]
    return dict(zip(STATES, values, strict=True))


def _derivative(layout: EkfLayout) -> Tree:
    rates = {axis: f"travel[{i}]" for i, axis in enumerate("xyz")}
    rates |= {f"v{axis}": f"a{axis}" for axis in "xyz"}
    if layout.flat:
        rates["yaw"] = "vyaw"
    else:
        level = "(vpitch*sin(roll) + vyaw*cos(roll))"
        rates["roll"] = f"vroll + {level}*tan(pitch)"
        rates["pitch"] = "vpitch*cos(roll) - vyaw*sin(roll)"
        rates["yaw"] = f"{level}/cos(pitch)"
    return {name: rates[name] for name in layout.states if name in rates}


def _prior(keys: Keys, layout: EkfLayout) -> Tree:
    """A measured pose state gets no entry, so that it starts from its first measurement."""
    given = keys.take("initial_state", listed(number(), 15), [0.0] * 15)
    mean = {name: x for name, x in zip(STATES, given, strict=True) if x and name in layout.states}
    theirs = _diagonal(keys, "initial_estimate_covariance", (1e-9,) * 15)
    opened = [name for name in layout.states if name in layout.measured and name not in mean]
    variance = {name: theirs[name] for name in layout.states}
    for name in opened:
        if name in _OPEN:
            variance[name] = max(variance[name], _OPEN[name])
        else:
            del variance[name]
    if opened:
        keys.note(
            f"{' '.join(opened)}: each starts from its own first measurement. "
            "robot_localization copies only the very first message into its state."
        )
    return {"mean": mean, "variance": variance}


def motion(keys: Keys, layout: EkfLayout) -> Tree:
    """All of a model but its sensors, its frames and its control term."""
    noise: Tree = _diagonal(keys, "process_noise_covariance", _NOISE)
    define = {
        "base_position": f"vector({layout.vector(STATES[:3])})",
        "base_orientation": f"rpy({layout.vector(STATES[3:6])})",
        "velocity": f"vector({layout.vector(STATES[6:9])})",
        "spin": f"vector({layout.vector(STATES[9:12])})",
        "acceleration": f"vector({layout.vector(ACCELERATIONS)})",
        "travel": "rotate(base_orientation, velocity)",
    }
    if keys.take("dynamic_process_noise_covariance", BOOLEAN, False):
        define["speed_squared"] = "dot(velocity, velocity) + dot(spin, spin)"
        noise |= {name: f"{noise[name]}*speed_squared" for name in POSE_VALUES}
    if keys.left.keys() & {"alpha", "beta", "kappa"}:
        keys.drop("alpha", "beta", "kappa")
        keys.note(
            "alpha, beta, kappa: the model follows the EKF. The UKF's path differs, since it "
            "shrinks as the heading grows doubtful."
        )
    values = {name: name for name in layout.states if name not in ACCELERATIONS}
    return {
        "states": " ".join(layout.states),
        "angles": " ".join(name for name in POSE_VALUES[3:] if name in layout.states),
        "constants": {
            "gravity": keys.take("gravitational_acceleration", number(0), STANDARD_GRAVITY),
            "least_variance": 1e-9,
        },
        "define": define,
        "initial": _prior(keys, layout),
        "process": {
            "derivative": _derivative(layout),
            "noise": {name: noise[name] for name in layout.states},
            "mean": "centre",
        },
        "filter": {**_LINEARISED, "tolerance": 0.0},
        "outputs": {"odometry": {"values": values}},
    }


def control(keys: Keys, layout: EkfLayout, sensors: list[str], sensor_timeout: float) -> Tree:
    """The term that pulls each velocity towards the command on `cmd_vel`.

    Theirs changes means alone: the pull does not shrink a variance, and an acceleration that it
    overwrites goes on loosening its velocity. So here each sensor keeps those means.
    """
    six = listed(number(0), 6)
    wanted, stamped = (keys.take(k, BOOLEAN, False) for k in ("use_control", "stamped_control"))
    flags = keys.take("control_config", listed(BOOLEAN, 6), [False] * 6)
    timeout = keys.take("control_timeout", number(0), sensor_timeout)
    limits, gains = (keys.take(f"acceleration_{k}", six, [1.0] * 6) for k in ("limits", "gains"))
    braking = (
        keys.take("deceleration_limits", six, limits),
        keys.take("deceleration_gains", six, gains),
    )
    if not wanted:
        return {}
    define, derivative, read, means = {}, {}, {}, {}
    pushes = [f"a{axis}" if f"a{axis}" in layout.states else "0" for axis in "xyz"]
    for i, name in enumerate(TWIST_VALUES):
        if not flags[i] or name not in layout.states:
            continue
        if i < 3 and ACCELERATIONS[i] in layout.measured:
            keys.note(f"control_config: {name} left out, as theirs does where an IMU measures it.")
            continue
        path = f"{'twist.' * stamped}{'linear' if i < 3 else 'angular'}.{'xyz'[i % 3]}"
        read[f"asked_{name}"] = path
        goal, error = f"goal_{name}", f"(goal_{name} - now_{name})"
        means[f"mean_{name}"] = name
        define[f"now_{name}"] = f"mean_{name} if t < means_until else {name}"
        faster, slower = (
            f"clip({gain[i]}*{error}, -{limit[i]}, {limit[i]})"
            for limit, gain in ((limits, gains), braking)
        )
        brakes = f"abs({error}) > abs({goal}) + 0.01 or abs({goal}) < abs(now_{name})"
        define[goal] = f"command_{name} if t < command_until else 0"
        define[f"push_{name}"] = (
            faster if faster == slower else f"{slower} if {brakes} else {faster}"
        )
        derivative[name] = f"push_{name}"
        if i < 3:
            state = ACCELERATIONS[i]
            pushes[i], means[f"mean_{state}"] = f"push_{name}", state
            derivative[name] += f" + {state} - mean_{state}"
    if not read:
        keys.note("use_control: no velocity is left to control, so there is no control term.")
        return {}
    keys.note(
        "use_control: the command is read from 'cmd_vel'. Change inputs.control.topic if you "
        "remapped it. A controlled acceleration's state is an offset: read accel/filtered."
    )
    means["means_until"] = f"t + {_FRESH}"
    keep = {name.replace("asked", "command"): name for name in read}
    source = {
        "topic": "cmd_vel",
        "type": f"geometry_msgs/msg/Twist{'Stamped' * stamped}",
        "optional": True,  # A robot that stands gets no commands.
        "read": read,
        "keep": keep | means | {"command_until": f"t + {timeout}"},
    }
    define["acceleration"] = f"vector({', '.join(pushes)})"
    return {
        "define": define,
        "process": {"derivative": derivative},
        "inputs": {"control": source},
        "sensors": {name: {"keep": means} for name in sensors},
        "persist": [name for name in means if name.startswith("mean_a")],
    }
