"""The model that a preset and its sensors write together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rspkf_ros.expressions.algebra import Rot, Scalar, as_text, heading, inverse
from rspkf_ros.parameters.document import Tree, merge
from rspkf_ros.presets.symbols import (
    ACCELERATION,
    LINEAR,
    WORLD_VELOCITY,
    attitude,
    attitude_z,
    earth_level,
    yaw,
)

UNKNOWN_HEADING = round(math.pi**2 / 3, 4)
"""The variance of an angle that is equally likely anywhere on the circle."""


@dataclass
class Robot:
    """What the sensors share."""

    preset: str | None
    """None for a model of one's own."""
    is_flat: bool
    motion: Tree
    datum: list[float] | None
    given: set[str]
    """The states whose initial mean the user gave."""
    given_variances: set[str]
    tables: Tree
    calibrates: bool
    weighs_faults: bool
    tree: Tree = field(default_factory=dict)
    driver: str | None = None
    """The IMU that drives the process, if one does."""
    drives: list[Any] = field(default_factory=list)
    """What that IMU and each spare would put into the process, as far as they are written."""
    measured: set[str] = field(default_factory=set)
    """All that its sensors observe: see `Draft.observes`."""
    uses: dict[str, set[str]] = field(default_factory=dict)
    """The components that each sensor uses or observes."""
    speedometers: int = 0
    """How many sensors read the forward speed."""
    grip_lost: list[Scalar] = field(default_factory=list)
    """For each of those, as far as they are written: whether the story has all of it wrong."""
    skidding: list[Scalar] = field(default_factory=list)
    """For each that reads a turn rate too: whether the story has that wrong."""
    roughness: list[Scalar] = field(default_factory=list)
    """If it `doubts_rest`, for each sensor of position: the variance that it last stated."""
    sources: int = 1
    """How many sensors and inputs there are."""
    has_gyro: bool = False
    """Whether a gyro measures the yaw rate."""
    has_stand_in: bool = False
    """Whether an odometer turns the robot while the gyro that drives it cannot."""
    checks_gyro: bool = False
    """Whether some other sensor can reveal its bias while the robot moves."""
    anchors: list[list[float]] = field(default_factory=list)
    """x and y of all to which it measures a range."""
    framed: set[str] = field(default_factory=set)
    """The sensors whose frames may be their own."""
    has_free_prior: bool = True
    """False if the user gave the whole initial covariance, so that no state may come unasked."""
    is_placed_by_hand: bool = False
    """Whether a sensor with no kind sees the position."""
    is_on_globe: bool = False
    """Whether fixes place it in 3-D, so that up and north turn as it leaves the datum."""
    searches: bool = False
    """Whether the motion can tell the heading."""

    @property
    def heading(self) -> Scalar:
        """A preset's state for the turn about the vertical."""
        return yaw if self.is_flat else attitude_z

    @property
    def doubts_rest(self) -> bool:
        """Whether only an IMU hints that it stands, so that its positions must bear that out."""
        is_told = self.motion.get("at_rest", True) or "vx" in self.measured
        return self.weighs_faults and self.searches and not is_told

    def facing(self, turn: Rot) -> dict[Any, Any]:
        """A preset's state for an orientation, with its value."""
        return {yaw: heading(turn)} if self.is_flat else {attitude: turn}

    def to_local(self, turn: Rot) -> Rot:
        """An orientation in the world, against east, north and up where the robot is."""
        return inverse(earth_level) * turn if self.is_on_globe else turn

    def from_local(self, turn: Rot) -> Rot:
        """The inverse of `to_local`."""
        return earth_level * turn if self.is_on_globe else turn

    def checks(self, sensor: str, rate: str) -> bool:
        """Whether another sensor could show the scale at which this one reads a rate, or z."""
        others = {name for other, own in self.uses.items() if other != sensor for name in own}
        if rate in ("z", "vyaw"):
            return "z" in others if rate == "z" else self.checks_gyro or rate in others
        if rate in ACCELERATION:  # Vibration would bias it.
            return False
        return self.searches or (rate in LINEAR and rate in others)

    def rates_behind(self, component: str) -> list[str]:
        """The states that would all be larger, if a rate were."""
        names = [component, *map(str, WORLD_VELOCITY if component in LINEAR else ())]
        return [name for name in names if name in self.tree["states"]]

    def leave_unknown(self, state: Scalar, variance: float) -> None:
        """Widen a preset's prior, unless the user gave that state."""
        name = str(state)
        if self.preset is not None and not {name, name.partition("_")[0]} & self.given:
            self.add({"initial": {"variance": {name: variance}}})

    def leave_heading_unknown(self) -> None:
        """The same for the heading."""
        self.leave_unknown(self.heading, UNKNOWN_HEADING)

    def add(self, more: Mapping[str, Any]) -> None:
        """Merge into the model, as text. Lists of names are joined."""
        text = as_text(more)
        for key in ("states", "angles", "rotations", "persist"):
            if key in text:
                text[key] = list(dict.fromkeys([*self.tree.get(key, ()), *text[key]]))
        self.tree = merge(self.tree, text)
