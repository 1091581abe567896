"""A sensor of some kind, while it is being written out in the plain format."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions.parser import ExpressionError
from rspkf_ros.parameters.document import Tree, merge
from rspkf_ros.parameters.model_keys import SUBSCRIPTION
from rspkf_ros.parameters.output_keys import POSE_VALUES, TWIST_VALUES

POSITION, ATTITUDE = POSE_VALUES[:3], POSE_VALUES[3:]
LINEAR, ANGULAR = TWIST_VALUES[:3], TWIST_VALUES[3:]
ACCELERATION = ("ax", "ay", "az")
AXES = ("vector(1, 0, 0)", "vector(0, 1, 0)", "vector(0, 0, 1)")
ZERO = "vector(0, 0, 0)"

_BIAS_PRIORS = {
    **dict.fromkeys(ANGULAR, (2.5e-3, 1e-9)),
    **dict.fromkeys(ACCELERATION, (0.04, 1e-6)),
}
"""The initial variance of a bias, and what it gains per second."""
_OTHER_BIAS_PRIOR = (0.1, 1e-7)
_UNITS = {"degrees": (ANGULAR, math.pi / 180), "g": (ACCELERATION, 9.80665)}


@dataclass
class Robot:
    """What the sensors share: the preset, and the model that they add to."""

    preset: str | None
    motion: Tree
    datum: list[float] | None
    given: set[str]
    """The states whose initial mean the user gave."""
    given_variances: set[str]
    tables: Tree
    tree: Tree = field(default_factory=dict)
    driver: str | None = None
    """The IMU that drives an `inertial` model."""
    measured: set[str] = field(default_factory=set)
    """The components of the pose that some sensor ties to the world, and the rates in use."""
    has_gyro: bool = False
    """Whether an IMU measures the yaw rate."""
    checks_gyro: bool = False
    """Whether some other sensor can reveal its bias while the robot moves."""
    searches: bool = False
    """Whether the motion can tell the heading."""

    def leave_unknown(self, state: str, variance: float) -> None:
        """Widen a preset's prior, unless the user gave that state."""
        if self.preset is not None and not {state, state.partition("_")[0]} & self.given:
            self.add({"initial": {"variance": {state: variance}}})

    def add(self, more: Tree) -> None:
        """Merge into the model. Lists of names are joined."""
        for key in ("states", "angles", "rotations", "persist"):
            if key in more:
                more = {**more, key: list(dict.fromkeys([*self.tree.get(key, ()), *more[key]]))}
        self.tree = merge(self.tree, more)


class Draft:
    """Collects the keys of one source."""

    def __init__(self, robot: Robot, name: str, options: Tree) -> None:
        self.robot, self.name, self.options = robot, name, options
        self.key, self.section = f"sensors.{name}", "sensors"
        self.planar = robot.preset == "planar"
        self.use: list[str] = []
        self.parts: Tree = {key: {} for key in ("read", "define", "channels", "keep", "start")}
        self.conditions: list[str] = []
        self.reports: Tree = {"values": {}}
        self.bias_priors = dict(_BIAS_PRIORS)
        self._noise: dict[str, tuple[str, str] | None] = {}

    def fail(self, key: str, message: str) -> RspkfError:
        """An error at one of this sensor's keys."""
        return ExpressionError(message, f"{self.key}.{key}")

    def choose(
        self, offered: Sequence[str], usual: Iterable[str], biased: Sequence[str] = ()
    ) -> None:
        """Settle `use`, and check every key that names a component."""
        options = self.options
        if self.planar:
            flat = {"x", "y", "yaw", "range", "mx", "my", "mz", *self.robot.tree["states"]}
            flat |= {"vy"} if options.get("axes") == "world" else set()
            offered = [name for name in offered if name in flat]
        usual = [name for name in usual if name in offered]
        self.use = usual if options["use"] is None else options["use"]
        if options["bias"] is None:
            options["bias"] = [name for name in biased if name in self.use]
        for key in (
            "use",
            "variance",
            "default_variance",
            "bias_variance",
            "bias_noise",
            "bias",
            "scale",
            "offset",
            "factor",
        ):
            choices = self.use if key in ("bias", "scale") else offered
            for name in options[key] if isinstance(options[key], list | dict) else ():
                if name not in choices:
                    raise self.fail(key, f"'{name}' is not on offer here. {suggest(name, choices)}")
        for unit in (unit for unit in options["units"] if unit not in _UNITS):
            raise self.fail("units", f"'{unit}' is not known. {suggest(unit, _UNITS)}")
        if not self.use:
            raise self.fail("use", f"is empty. {suggest('', offered)}")

    def used(self, components: Sequence[str]) -> list[tuple[int, str]]:
        """Those of some components that are in use, each with its position."""
        return [(axis, name) for axis, name in enumerate(components) if name in self.use]

    def option(self, key: str, component: str, default: Any = None) -> Any:
        """A setting that is one number, or one for each component."""
        given = self.options[key]
        value = given.get(component) if isinstance(given, dict) else given
        return default if value is None else value

    def read(self, name: str, path: str, members: str) -> None:
        """Bind a name to the vector of a field's members, such as `xyz`."""
        self.parts["read"][name] = [f"{path}.{member}".lstrip(".") for member in members]

    def calibrated(self, component: str, value: str) -> str:
        """A reading after `units`, `offset` and `factor`."""
        for unit in self.options["units"]:
            value = f"({value})*{_UNITS[unit][1]!r}" if component in _UNITS[unit][0] else value
        offset, factor = self.option("offset", component, 0), self.option("factor", component, 1)
        value = f"{value} - {offset!r}" if offset else value
        return value if factor == 1 else f"{factor!r}*({value})"

    def calibrated_vector(self, components: Sequence[str], vector: str) -> str:
        """The same for three components."""
        plain = [f"({vector})[{axis}]" for axis in range(3)]
        parts = list(map(self.calibrated, components, plain))
        return vector if parts == plain else f"vector({', '.join(parts)})"

    def report(self, quantity: str, value: str, variance: Any, when: str = "1") -> None:
        """Offer a reading for parking, the search and the findings, under a preset."""
        if self.robot.preset is not None:
            variance = variance if when == "1" else f"{variance} if {when} else -1"
            self.reports["values"][quantity] = f"vector({value}, {variance})"

    def define(self, **definitions: Any) -> None:
        """Add definitions for this sensor."""
        self.parts["define"].update(definitions)

    def keep(self, name: str, value: str, size: int = 1) -> str:
        """Hold a number or a 3-vector. Returns the expression for what was last held."""
        names = [
            f"{self.name}_{name}{axis}" for axis in ([""] if size == 1 else ["_x", "_y", "_z"])
        ]
        for i, held in enumerate(names):
            self.parts["keep"][held] = value if size == 1 else f"({value})[{i}]"
        return names[0] if size == 1 else f"vector({', '.join(names)})"

    def variance(self, component: str, block: str | None, row: str) -> str:
        """Define a component's variance, from the covariance `block` seen along `row`."""
        fixed, fallback = (self.option(key, component) for key in ("variance", "default_variance"))
        if block is None and fixed is None and fallback is None:
            message = (
                f"is needed for '{component}', since {self.options['type']} has no covariance."
            )
            raise self.fail("variance", message)
        name, self._noise[component] = f"{component}_variance", None
        if block is None or fixed is not None:
            self.define(**{name: fixed or fallback})
            return name
        self._noise[component] = block, f"{component}_row"
        reported = f"project({block}, {component}_row, {component}_row)"
        self.define(
            **{f"{component}_row": row, name: f"{reported} or {fallback}" if fallback else reported}
        )
        return name

    def bias(self, component: str) -> str:
        """The component's bias state, which is added to the model, or 0."""
        if component not in self.options["bias"]:
            return "0"
        variance, noise = self.bias_priors.get(component, _OTHER_BIAS_PRIOR)
        variance = self.option("bias_variance", component, variance)
        return self.state(
            "bias", component, 0.0, variance, self.option("bias_noise", component, noise)
        )

    def scale(self, component: str) -> str:
        """The component's scale state, which is added to the model, or 1."""
        if component not in self.options["scale"]:
            return "1"
        return self.state("scale", component, 1.0, self.options["scale_variance"], 1e-9)

    def state(self, role: str, component: str, mean: float, variance: float, noise: float) -> str:
        """Add a state of this sensor's own to the model, and return its name."""
        name = f"{self.name}_{role}_{component}"
        initial = {"mean": {name: mean}, "variance": {name: variance}}
        self.robot.add({"states": [name], "initial": initial, "process": {"noise": {name: noise}}})
        return name

    def channel(self, component: str, value: str, model: str, variance: Any, **more: Any) -> None:
        """Add a channel, with its bias and scale if it has them."""
        scale, bias = self.scale(component), self.bias(component)
        model = model if scale == "1" else f"{scale}*({model})"
        model = model if bias == "0" else f"({model}) + {bias}"
        more = {key: setting for key, setting in more.items() if setting not in ("1", False)}
        self.parts["channels"][component] = {
            "value": value,
            "model": model,
            "variance": variance,
            **more,
        }

    def start(self, rule: str, mean: Tree, variance: Tree, when: str = "1") -> None:
        """Bring states near enough for this sensor's first update, which then follows as usual.

        Nothing is done if the user gave them, or the model is their own.
        """
        states = {*mean, *(["attitude"] if "attitude_z" in mean else [])}
        if self.robot.preset is not None and not states & self.robot.given:
            self.parts["start"][rule] = {
                "when": when,
                "mean": mean,
                "variance": variance,
                "fuse": True,
            }

    def uncorrelated(self, component: str) -> None:
        """Leave a component out of the message's cross-covariances."""
        self._noise[component] = None

    def finish(self) -> None:
        """Add the source to the model."""
        source = {key: self.options[key] for key in SUBSCRIPTION if self.options[key] is not None}
        source = {k: v for k, v in source.items() if v != SUBSCRIPTION[k].default}
        source |= {key: part for key, part in self.parts.items() if part}
        if self.reports["values"]:
            source["reports"] = self.reports
        if self.conditions:
            source["valid"] = " and ".join(self.conditions)
        noises = [self._noise.get(name) for name in self.parts["channels"]]
        entries = [
            f"project({a[0]}, {a[1]}, {b[1]})" if a and b and a != b and a[0] == b[0] else "0"
            for a in noises
            for b in noises
        ]
        if set(entries) - {"0"}:
            for i, channel in enumerate(self.parts["channels"].values()):
                entries[i * len(noises) + i] = str(channel.pop("variance"))
            source["covariance"] = entries
        self.robot.add({self.section: {self.name: source}})
