"""The error terms that a kind says its sensor has. `model/` puts them into the equations."""

from collections.abc import Sequence
from typing import Any

from rspkf_ros.expressions.algebra import Scalar, as_text
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.document import Tree, merge
from rspkf_ros.presets.robot import Robot
from rspkf_ros.presets.symbols import POSITION


class KindTerms:
    """Collects one sensor's `terms`. What the user wrote there wins."""

    def __init__(self, robot: Robot, sensor: str, options: Tree) -> None:
        self._robot, self._sensor, self._options = robot, sensor, options
        self._is_mounted = options["mount"] is not None
        self._terms: Tree = {}
        self.are_on: bool = robot.calibrates and options["calibrate"]

    def add(self, name: str, deviation: float | None = None, **keys: Any) -> None:
        """A term with its prior. `keys` are its others."""
        given = {key: v for key, v in (keys | {"deviation": deviation}).items() if v is not None}
        self._terms[name] = given | self._terms.get(name, {})

    def scale(self, name: str, rates: Sequence[str], deviation: float, **keys: Any) -> None:
        """One scale for all of these rates that the user has not given a state of their own."""
        for rate in rates:
            is_own = rate in self._options["scale"]
            term = self._terms.setdefault(f"scale_{rate if is_own else name}", {})
            states = *term.get("passes_for", ()), *self._robot.rates_behind(rate)
            term["passes_for"] = list(dict.fromkeys(states))
            term["learn"] = term.get("learn", False) or self._robot.checks(self._sensor, rate)
            if not is_own:
                term |= {"deviation": deviation, "of": [*term.get("of", ()), rate], **keys}

    def placement(self, channels: list[str], lever: float | None) -> None:
        """A delay, and a mount in the plane. Only differences show, so a lone sensor has none."""
        robot = self._robot
        if robot.sources == 1:
            return
        read = ("x", "y") if "range" in channels else set(channels) & set(POSITION)
        hidden = [name for name in robot.tree["states"] if name in read]
        # Where an odometer tells each change of speed, that is what shows a delay.
        is_told = "vx" in robot.measured and not robot.driver
        passes_for = None if is_told else hidden or None
        self.add(
            "delay", priors.DELAY, of=channels, drift=priors.DELAY_DRIFT, passes_for=passes_for
        )
        deviation = priors.MEASURED_LEVER if self._is_mounted else lever
        for axis in "xy" if lever and robot.preset else ():
            self.add(f"mount_{axis}", deviation, of=channels)

    def as_state(
        self, name: str, state: Scalar, neutral: float, variance: float, noise: float
    ) -> tuple[float, float, float]:
        """Make a published state this term. Returns its mean, variance and noise."""
        self._terms.setdefault(name, {})["state"] = state
        given = self._options["terms"].get(name) or {}
        if "deviation" in given:
            variance = float(given["deviation"]) ** 2
            noise = noise if variance else 0.0
        return neutral + float(given.get("mean", 0)), variance, float(given.get("drift", noise))

    def written_out(self) -> Tree:
        """For the sensor in the plain format."""
        written = self._options["terms"]
        if self.are_on:
            return {"terms": merge(as_text(self._terms), written), "infer_terms": False}
        return {"terms": written} if written else {}
