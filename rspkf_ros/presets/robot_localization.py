"""Turn a robot_localization EKF or UKF configuration into a model."""

import math
import re
from pathlib import Path
from typing import Any

from scipy.special import gammainc

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.parameters.declare import BOOLEAN, TEXT, Type, integer, listed, number
from rspkf_ros.parameters.document import Tree, nest
from rspkf_ros.parameters.model_keys import SUBSCRIPTION
from rspkf_ros.parameters.parameter_file import sections
from rspkf_ros.parameters.yaml_reader import Item, read_yaml
from rspkf_ros.presets.draft import ACCELERATION, ANGULAR, ATTITUDE, LINEAR, POSITION

_FLAGS = POSITION + ATTITUDE + LINEAR + ANGULAR + ACCELERATION
_PLANAR = ("x", "y", "yaw", "vx", "vy", "vyaw")
_SENSOR = re.compile(r"(odom|pose|twist|imu)(\d+)")
_KINDS = {
    "odom": ("odometry", POSITION + ATTITUDE + LINEAR + ANGULAR),
    "pose": ("pose", POSITION + ATTITUDE),
    "twist": ("twist", LINEAR + ANGULAR),
    "imu": ("imu", ATTITUDE + ANGULAR + ACCELERATION),
}
_THRESHOLDS = {
    "pose": POSITION + ATTITUDE,
    "twist": LINEAR + ANGULAR,
    "linear_acceleration": ACCELERATION,
}
_DEFAULT_VARIANCE = 0.01
_NOT_NEEDED = {
    "smooth_lagged_data": "late messages are always replayed",
    "reset_on_time_jump": "a jump back always resets",
    "print_diagnostics": "/diagnostics is always published",
    "predict_to_current_time": "outputs.rate always predicts ahead",
    "sensor_timeout": "outputs.rate predicts without waiting for a sensor",
    "dynamic_process_noise_covariance": "remove the pose entries of process.noise to get the "
    "preset's, which grow with speed",
}


class _Conversion:
    def __init__(self, path: Path, section: Item) -> None:
        self._path, self._left = path, dict(section.value)
        self.notes: list[str] = []
        self.planar = self.take("two_d_mode", BOOLEAN, False)
        self.flat: Tree = {"preset": "planar" if self.planar else "kinematic"}
        self.states = [name for name in _FLAGS if not self.planar or name in _PLANAR]

    def take(self, key: str, type_: Type, default: Any = None) -> Any:
        item = self._left.pop(key, None)
        try:
            return default if item is None else type_.convert(item.plain())
        except RspkfError as error:
            raise RspkfError(f"{self._path}:{item.line}: {key}: {error}") from None

    def copy(self, key: str, type_: Type, ours: str) -> None:
        if (value := self.take(key, type_)) is not None:
            self.flat[ours] = value

    def sensors(self) -> None:
        used: set[str] = set()
        for name in [key for key in self._left if _SENSOR.fullmatch(key)]:
            used |= self._sensor(name)
        if not used:
            raise RspkfError(f"{self._path} fuses nothing. Set some flag of a NAME_config to true.")
        if self.planar and "vy" in used:
            self.flat["motion.holonomic"] = True
        elif self.planar:
            self.states.remove("vy")
        self.notes.append(
            f"default_variance: {_DEFAULT_VARIANCE} is a guess, used only where a driver reports "
            "zero. robot_localization takes zero as near certainty."
        )

    def _sensor(self, name: str) -> set[str]:
        kind, offered = _KINDS[name.rstrip("0123456789")]
        topic = self.take(name, TEXT)
        flags = self.take(f"{name}_config", listed(BOOLEAN, len(_FLAGS)), [False] * len(_FLAGS))
        wanted = [component for component, flag in zip(_FLAGS, flags, strict=True) if flag]
        use = [
            component for component in wanted if component in offered and component in self.states
        ]
        if dropped := [component for component in wanted if component not in use]:
            place = (
                "the planar preset" if set(dropped) <= set(offered) else f"a sensor of kind {kind}"
            )
            self.notes.append(f"{name}_config: {' '.join(dropped)} left out, as {place} has none.")
        sensor = {"kind": kind, "topic": topic, "use": " ".join(use)}
        differential, relative = (
            self.take(f"{name}_{mode}", BOOLEAN, False) for mode in ("differential", "relative")
        )
        if (differential or relative) and set(use) & set(POSITION + ATTITUDE):
            sensor["differential" if differential else "relative"] = True
        if kind == "imu":
            gravity = self.take(f"{name}_remove_gravitational_acceleration", BOOLEAN, False)
            sensor |= {"gravity": gravity} if set(use) & set(ACCELERATION) else {}
            self.notes.append(
                f"{name}_config: 'use' is along the base's axes, where the flags were along the "
                "IMU's. Check it if the IMU is not mounted upright and facing forward."
            )
        depth = self.take(f"{name}_queue_size", integer(0, 100_000), 0)
        if depth > SUBSCRIPTION["depth"].default:
            sensor["depth"] = depth
        sensor |= {"gate": self._gate(name, use), "default_variance": _DEFAULT_VARIANCE}
        if use:
            self.flat[f"sensors.{name}"] = sensor
        else:
            self.notes.append(f"{name}: left out, since none of its components is fused.")
        return set(use)

    def _gate(self, name: str, use: list[str]) -> float:
        """A threshold is a Mahalanobis distance, which means another share for each size."""
        shares = set()
        for part, components in _THRESHOLDS.items():
            prefix = name if name.startswith(part) else f"{name}_{part}"
            distance = self.take(f"{prefix}_rejection_threshold", number(0))
            if size := len(set(use) & set(components)):
                distance = math.inf if distance is None else min(distance, 100.0)
                shares.add(float(f"{gammainc(size / 2, distance**2 / 2):.12g}"))
        gate = max(shares, default=1.0) or 1.0
        if len(shares) > 1:
            self.notes.append(f"{name}: a sensor has one gate, so its widest threshold was taken.")
        if gate < 0.99:
            self.notes.append(
                f"{name}: the threshold refuses {1 - gate:.0%} of good data. Try 0.999."
            )
        return gate

    def frames(self) -> None:
        odom = self.take("odom_frame", TEXT, "odom")
        self.take("map_frame", TEXT)
        world = self.take("world_frame", TEXT, odom)
        self.flat["outputs.odometry.frame"] = world
        self.flat["outputs.odometry.child_frame"] = self.take("base_link_frame", TEXT, "base_link")
        if world != odom:
            self.flat["outputs.tf.odom_frame"] = odom
        self.copy("publish_tf", BOOLEAN, "outputs.tf.publish")
        self.flat["outputs.rate"] = self.take("frequency", number(0), 30.0)
        if history := self.take("history_length", number(0)):
            self.flat["time.history"] = history

    def _diagonal(self, key: str) -> dict[str, float]:
        """By our state names, from 15 numbers or from the whole matrix."""
        values = self.take(key, listed(number(), 15, 225), [])
        if len(values) == 225:
            if any(value for index, value in enumerate(values) if index % 16):
                self.notes.append(f"{key}: only its diagonal was taken.")
            values = values[::16]
        axes = (
            {}
            if self.planar
            else {a: f"attitude_{b}" for a, b in zip(ATTITUDE, "xyz", strict=True)}
        )
        pairs = zip(_FLAGS, values, strict=False)
        return {axes.get(name, name): value for name, value in pairs if name in self.states}

    def numbers(self) -> None:
        for state, noise in self._diagonal("process_noise_covariance").items():
            is_rate = state in LINEAR + ANGULAR + ACCELERATION
            self.flat[f"process.noise.{state}"] = noise if is_rate else f"0 if parked else {noise}"
        for state, variance in self._diagonal("initial_estimate_covariance").items():
            self.flat[f"initial.variance.{state}"] = variance
        mean = dict(zip(_FLAGS, self.take("initial_state", listed(number(), 15), []), strict=False))
        if not self.planar and any(angles := [mean.pop(name, 0.0) for name in ATTITUDE]):
            mean["attitude"] = angles
        for state, value in mean.items():
            if value and state in (*self.states, "attitude"):
                self.flat[f"initial.mean.{state}"] = value
        if not self.planar:
            self.copy("gravitational_acceleration", number(0), "motion.gravity")
        if self._left.keys() & {"alpha", "beta", "kappa"}:
            self.flat["filter.rule"] = "unscented"
            for key, default in (("alpha", 0.001), ("beta", 2.0), ("kappa", 0.0)):
                self.flat[f"filter.{key}"] = self.take(key, number(), default)
        self.copy("use_sim_time", BOOLEAN, "use_sim_time")

    def leftovers(self) -> None:
        for key in self._left:
            reason = f"not needed: {_NOT_NEEDED[key]}" if key in _NOT_NEEDED else "no counterpart"
            self.notes.append(f"{key}: {reason}.")


def convert_robot_localization(path: Path, node: str | None = None) -> tuple[Tree, list[str]]:
    """The model's settings, and a note on each thing that did not carry over as it was."""
    root = read_yaml(path)
    found = {name.lstrip("/"): item for name, item in sections(root)} or {"": root}
    found = {name: item for name, item in found.items() if isinstance(item.value, dict)}
    shared = found["**"].value if "**" in found else {}
    filters = [name for name, item in found.items() if any(map(_SENSOR.fullmatch, item.value))]
    if not filters:
        raise RspkfError(f"{path} has no odom0, pose0, twist0 or imu0. Give an EKF or UKF's file.")
    if (node is None and len(filters) > 1) or (
        node is not None and node.lstrip("/") not in filters
    ):
        raise RspkfError(f"Say which filter in {path} with --node. {suggest(node or '', filters)}")
    chosen = filters[0] if node is None else node.lstrip("/")
    conversion = _Conversion(path, Item({**shared, **found[chosen].value}, 1))
    for step in (conversion.sensors, conversion.frames, conversion.numbers, conversion.leftovers):
        step()
    if any("navsat" in name for name in found):
        conversion.notes.append(
            "navsat_transform: not needed. Replace the sensor that reads its odometry with one of "
            "'kind: fix' on the receiver's own topic."
        )
    return nest(conversion.flat), conversion.notes
