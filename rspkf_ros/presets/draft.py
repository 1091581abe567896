"""A sensor of some kind, while it is being written out in the plain format."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar, overload

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions.algebra import (
    Expression,
    Number,
    Own,
    Scalar,
    Vec,
    as_text,
    minimum,
    number,
    project,
    rotate,
    vector,
    where,
)
from rspkf_ros.expressions.parser import ExpressionError
from rspkf_ros.parameters.document import Tree, merge
from rspkf_ros.parameters.fault_priors import FASTEST_FLAT_TURN, FASTEST_TURN, FIT
from rspkf_ros.parameters.model_keys import SOFT, SUBSCRIPTION
from rspkf_ros.parameters.output_keys import POSE_VALUES
from rspkf_ros.parameters.physics import STANDARD_GRAVITY
from rspkf_ros.presets.kind_mistakes import KindMistakes, Turns
from rspkf_ros.presets.kind_terms import KindTerms
from rspkf_ros.presets.robot import Robot
from rspkf_ros.presets.symbols import ACCELERATION, ALWAYS, ANGULAR, LINEAR, MAGNETIC

_BIAS_PRIORS = {
    **dict.fromkeys(ANGULAR, (2.5e-3, 1e-9)),
    **dict.fromkeys(ACCELERATION, (0.04, 1e-6)),
}
"""The initial variance of a bias, and what it gains per second."""
_OTHER_BIAS_PRIOR = (0.1, 1e-7)
_UNITS = {
    "degrees": (ANGULAR, math.pi / 180, "its turn rates are in degrees, not radians"),
    "g": (ACCELERATION, STANDARD_GRAVITY, "its acceleration is in g, not in m/s²"),
}
_SIGNED = (*LINEAR, *ANGULAR, *ACCELERATION)
"""Components whose sign a driver may have wrong."""
_BY_COMPONENT = ("variance", "default_variance", "bias_variance", "bias_noise", "offset", "factor")
_NEAR_LIMIT = 0.99  # Of a `range`. The last count falls just short, and calibration moves it.
_ALONE = vector(1)  # The row of a covariance that has one entry.

Held = TypeVar("Held", Scalar, Vec)


class Draft:
    """Collects the keys of one source. Each name that it makes comes back as an expression."""

    def __init__(self, robot: Robot, name: str, options: Tree) -> None:
        self.robot, self.name, self.options = robot, name, options
        self.key, self.section = f"sensors.{name}", "sensors"
        self.use: list[str] = []
        self.observes: set[str] = set()
        """The rates in use, and the components of the pose that it ties to the world."""
        self.in_map = False
        """Whether it places the robot, so that the estimate may jump."""
        keys = "read", "define", "channels", "keep", "start", "parts", "checks"
        self.parts: Tree = {key: {} for key in keys}
        self.reports: Tree = {"values": {}}
        self.terms = KindTerms(robot, name, options)
        self.mistakes = KindMistakes(name, robot.weighs_faults and options["mtbf"] != 0)
        self.bias_priors = dict(_BIAS_PRIORS)
        self._rows: dict[str, tuple[Vec, Vec]] = {}

    def fail(self, key: str, message: str) -> RspkfError:
        """An error at one of this sensor's keys."""
        return ExpressionError(message, f"{self.key}.{key}")

    @property
    def is_absolute(self) -> bool:
        """Whether its pose is one in the world."""
        return not (self.options.get("relative") or self.options.get("differential"))

    def choose(
        self, offered: Sequence[str], usual: Iterable[str] = (), biased: Sequence[str] = ()
    ) -> None:
        """Settle `use`, which is all on offer unless some are `usual`. Check the components."""
        options = self.options
        if self.robot.is_flat:
            flat = {"x", "y", "yaw", "range", *MAGNETIC, *self.robot.tree["states"]}
            flat |= {"vy"} if options.get("axes") == "world" else set()
            offered = [name for name in offered if name in flat]
        usual = [name for name in usual or offered if name in offered]
        self.use = usual if options["use"] is None else options["use"]
        if options["bias"] is None:
            options["bias"] = [name for name in biased if name in self.use]
        for key in ("use", *_BY_COMPONENT, "range", "bias", "scale"):
            choices = self.use if key in ("bias", "scale") else offered
            for name in options[key] if isinstance(options[key], list | dict) else ():
                if name not in choices:
                    raise self.fail(key, f"'{name}' is not on offer here. {suggest(name, choices)}")
        for unit in (unit for unit in options["units"] if unit not in _UNITS):
            raise self.fail("units", f"'{unit}' is not known. {suggest(unit, _UNITS)}")
        if not self.use:
            raise self.fail("use", f"is empty. {suggest('', offered)}")
        self.observes = {name for name in self.use if self.is_absolute or name not in POSE_VALUES}
        self.in_map = bool({"x", "y"} & self.observes)

    def used(self, components: Sequence[str]) -> list[tuple[int, str]]:
        """Those of some components that are in use, each with its position."""
        return [(axis, name) for axis, name in enumerate(components) if name in self.use]

    def option(self, key: str, component: str, default: Any = None) -> Any:
        """A setting that is one number, or one for each component."""
        given = self.options[key]
        value = given.get(component) if isinstance(given, dict) else given
        return default if value is None else value

    def read(self, name: str, path: str) -> Scalar:
        """A field of the message."""
        self.parts["read"][name] = path
        return Scalar(name)

    def read_vector(self, name: str, paths: str | list[str]) -> Vec:
        """Several fields, or a slice of an array."""
        self.parts["read"][name] = paths
        return Vec(name)

    @overload
    def define(self, name: str, value: Own) -> Own: ...
    @overload
    def define(self, name: str, value: float) -> Scalar: ...
    def define(self, name: str, value: Expression | float) -> Expression:
        """Give a value a name, within this sensor."""
        self.parts["define"][name] = value
        return type(value)(name) if isinstance(value, Expression) else Scalar(name)

    def require(self, *conditions: Scalar, says: str = "it is no reading of its kind") -> None:
        """A message that fails one of these is invalid, and the log `says` why."""
        checks = self.parts["checks"]
        for holds in (holds for holds in conditions if holds is not ALWAYS):
            checks[f"check_{len(checks) + 1}"] = {"holds": holds, "says": says}

    def held(self, name: str) -> Scalar:
        """What the last message kept under this name, or 0."""
        return Scalar(f"{self.name}_{name}")

    def keep(self, name: str, value: Held) -> Held:
        """Hold a number or a 3-vector until the next message. Returns what was last held."""
        if isinstance(value, Vec):
            return vector(*(self.keep(f"{name}_{axis}", value[i]) for i, axis in enumerate("xyz")))
        self.share(self.held(name), value)
        return self.held(name)

    def share(self, held: Scalar, value: Number) -> None:
        """Hold a number under a name that other sensors know too."""
        self.parts["keep"][str(held)] = value

    def calibrated(self, component: str, value: Scalar, is_si: bool = False) -> Scalar:
        """A reading after `units`, `offset` and `factor`, and after the mistakes made in those."""
        is_signed = component in self.use and component in _SIGNED
        value = value if is_si else self._in_units(component, value, is_signed)
        offset, factor = self.option("offset", component, 0), self.option("factor", component, 1)
        return factor * (value - offset) * (self.flip(component) if is_signed else 1)

    def in_radians(self, value: Scalar) -> Scalar:
        """An angle or its rate after `units`, and after a mistake in that."""
        return self._in_units("vyaw", value, True)

    def _in_units(self, component: str, value: Scalar, may_be_mistaken: bool) -> Scalar:
        value, units = self.in_si(component, value), self.options["units"]
        for unit, (components, size, says) in _UNITS.items():
            if may_be_mistaken and component in components and unit not in units:
                mend = f"units: {' '.join([*units, unit])}"
                value = value * self.mistakes.factor(unit, size, says, mend)
        return value

    def in_si(self, component: str, value: Scalar) -> Scalar:
        """A reading after `units`."""
        for components, size, _ in map(_UNITS.__getitem__, self.options["units"]):
            value = value * size if component in components else value
        return value

    def flip(self, component: str) -> Number:
        """-1 in a story in which this component has the wrong sign, and else 1."""
        mend = f"factor.{component}: {-float(self.option('factor', component, 1))}"
        says = f"its {component} has a flipped sign"
        return self.mistakes.factor(f"flipped_{component}", -1, says, mend)

    def turned(self, reading: Vec, turns: Turns) -> Vec:
        """A reading along the base's axes, after any of these mistakes in its mount."""
        if not (self.mistakes.are_on and turns):
            return reading
        return rotate(self.define("mount_error", self.mistakes.turn(turns)), reading)

    def in_range(self, components: Sequence[str], reading: Vec, also: Scalar = ALWAYS) -> Scalar:
        """Whether no axis of a reading has reached its `range`, and `also` holds."""
        for axis, name in enumerate(components):
            if (limit := self.option("range", name)) is not None:
                within = abs(self.in_si(name, reading[axis])) < _NEAR_LIMIT * limit
                also = within if also is ALWAYS else also & within
        return also

    def hold_against_usual_turns(self, rates: Vec) -> None:
        """Few robots turn as fast as rates in degrees would have them."""
        if self.mistakes.are_on and (used := self.used(ANGULAR)):
            usual = FASTEST_FLAT_TURN if self.robot.is_flat else FASTEST_TURN
            self.add_misfit(sum((rates[axis] / usual) ** 2 for axis, _ in used))

    def add_misfit(self, squares: Number) -> None:
        """Count a reading's squared deviations from what is usual, but no lone spike for much."""
        self.reports["misfit"] = self.reports.get("misfit", 0) + minimum(squares, FIT)

    def part(self, name: str, *groups: str, mtbf: float | None = None) -> Scalar:
        """Declare a part that may fail. Returns whether the filter's story has it wrong."""
        self.parts["parts"][name] = {"groups": " ".join(groups)}
        if mtbf is not None and self.options["mtbf"] is None:
            self.parts["parts"][name]["mtbf"] = mtbf
        return self.held(f"{name}_wrong")

    @property
    def has_lasting_errors(self) -> bool:
        """Whether the model allows for any."""
        return bool(self.terms.are_on or self.options["terms"] or self.options.get("wander"))

    def usually(self, mtbf: float | None = None, recover_after: float | None = None) -> None:
        """The kind's priors of faults, where the user gave none."""
        options = self.options
        if self.robot.weighs_faults and options["gate"] == SOFT:
            for key, value in (("mtbf", mtbf), ("recover_after", recover_after)):
                options[key] = value if options[key] is None else options[key]

    def calibrated_vector(self, components: Sequence[str], value: Vec, is_si: bool = False) -> Vec:
        """The same for three components."""
        plain = [value[axis] for axis in range(3)]
        parts = [self.calibrated(*pair, is_si) for pair in zip(components, plain, strict=True)]
        return value if parts == plain else vector(*parts)

    def variance(
        self,
        component: str,
        covariance: Vec | None = None,
        row: Vec = _ALONE,
        usual: Number | None = None,
    ) -> Scalar:
        """The user's, or the message's flat `covariance` along `row`, or else the kind's."""
        fixed, fallback = (self.option(key, component) for key in ("variance", "default_variance"))
        if covariance is None and fixed is None and fallback is None:
            if usual is not None:
                return self.define(f"{component}_variance", number(usual))
            why = f"since {self.options['type']} has no covariance"
            raise self.fail("variance", f"is needed for '{component}', {why}.")
        name = f"{component}_variance"
        if covariance is None or fixed is not None:
            return self.define(name, float(fixed or fallback))
        along = self.define(f"{component}_row", row)
        self._rows[component] = covariance, along
        reported = project(covariance, along, along)
        return self.define(name, reported | fallback if fallback else reported)

    def uncorrelated(self, component: str) -> None:
        """Leave a component out of the message's cross-covariances."""
        self._rows.pop(component, None)

    def bias(self, component: str) -> Number:
        """The component's bias state, which is added to the model, or 0."""
        if component not in self.options["bias"]:
            return 0
        variance, noise = self.bias_priors.get(component, _OTHER_BIAS_PRIOR)
        variance = self.option("bias_variance", component, variance)
        noise = self.option("bias_noise", component, noise)
        return self._term_as_state(f"offset_{component}", f"bias_{component}", 0.0, variance, noise)

    def scale(self, component: str) -> Number:
        """The component's scale state, which is added to the model, or 1."""
        if component not in self.options["scale"]:
            return 1
        name = f"scale_{component}"
        return self._term_as_state(name, name, 1.0, self.options["scale_variance"], 1e-9)

    def _term_as_state(
        self, term: str, name: str, neutral: float, variance: float, noise: float
    ) -> Scalar:
        return self.state(
            name, *self.terms.as_state(term, self.held(name), neutral, variance, noise)
        )

    def state(self, name: str, mean: float, variance: float, noise: Number) -> Scalar:
        """Add a state of this sensor's own to the model."""
        state = Scalar(f"{self.name}_{name}")
        initial = {"mean": {state: mean}, "variance": {state: variance}}
        process = {"noise": {state: noise}}
        self.robot.add({"states": [state], "initial": initial, "process": process})
        return state

    def slow_error(self, name: str, deviation: float, seconds: float) -> Scalar:
        """Add a state for an error that lasts a while: a first-order Gauss-Markov process."""
        error = self.state(name, 0.0, deviation**2, 2 * deviation**2 / seconds)
        self.robot.add({"process": {"derivative": {error: -error / seconds}}})
        return error

    def channel(
        self, name: str, value: Number, model: Number, variance: Number, **more: Any
    ) -> None:
        """Add a channel, with its bias and scale if it has them. `more` are its other keys."""
        scale, bias = self.scale(name), self.bias(name)
        more = {key: given for key, given in more.items() if given not in (ALWAYS, False)}
        keys = {"value": value, "model": scale * model + bias, "variance": variance}
        self.parts["channels"][name] = keys | more

    def report(self, quantity: str, value: Scalar, variance: Number, when: Scalar = ALWAYS) -> None:
        """Offer a reading for parking and the search, under a preset."""
        if self.robot.preset is not None:
            variance = variance if when is ALWAYS else where(when, variance, -1)
            self.reports["values"][quantity] = vector(value, variance)

    def start(
        self,
        rule: str,
        mean: Mapping[Any, Expression | float],
        variance: Mapping[Any, Number],
        when: Scalar = ALWAYS,
        **more: str,
    ) -> None:
        """Bring states near enough for this sensor's update, which then follows as usual.

        Nothing is done if the model is the user's own, nor at the start if they gave the states.
        """
        if not self.robot.given.isdisjoint(map(str, mean)):
            more = more | {"at": "step"} if more.get("at") == "either" else {"at": "never"}
        if self.robot.preset is not None and more.get("at") != "never":
            keys = {"when": when, "mean": mean, "variance": variance, "fuse": True, **more}
            self.parts["start"][rule] = {key: value for key, value in keys.items() if value != {}}

    def spare(self, states: Iterable[Scalar]) -> None:
        """Keep its updates from moving these."""
        self.parts["spare"] = {"states": " ".join(map(str, states))}

    def finish(self) -> None:
        """Add the source to the model."""
        source = {key: self.options[key] for key in SUBSCRIPTION if self.options[key] is not None}
        source = {k: v for k, v in source.items() if v != SUBSCRIPTION[k].default}
        source |= {key: part for key, part in self.parts.items() if part != {}}
        if self.reports["values"]:
            source["reports"] = self.reports
        source |= self.terms.written_out()
        source |= {"mistakes": self.mistakes.written} if self.mistakes.written else {}
        channels = self.parts["channels"]
        entries = [self._cross_covariance(a, b) for a in channels for b in channels]
        if any(entry is not None for entry in entries):
            entries[:: len(channels) + 1] = [own.pop("variance") for own in channels.values()]
            # All text, since ROS takes no list of mixed types.
            source["covariance"] = ["0" if entry is None else str(entry) for entry in entries]
        own, source = self.options["plain"], as_text(source)
        if "when" in own and "when" in source:
            own = own | {"when": f"({source['when']}) and ({own['when']})"}
        self.robot.add({self.section: {self.name: merge(source, own)}})

    def _cross_covariance(self, a: str, b: str) -> Scalar | None:
        if a == b or a not in self._rows or b not in self._rows:
            return None
        (covariance, row), (other, column) = self._rows[a], self._rows[b]
        return project(covariance, row, column) if covariance is other else None
