"""The lasting mistakes that a kind says its file may have. The bank tries each on the data."""

import math
from collections.abc import Mapping
from typing import Any

from rspkf_ros.expressions.algebra import Number, Rot, Scalar, rpy, where
from rspkf_ros.parameters.document import Tree
from rspkf_ros.presets.symbols import NO_TURN

_QUARTER = round(math.pi / 2, 7)
ON_ITS_SIDE = {
    "y_up": ((_QUARTER, 0, 0), "its y axis points up"),
    "y_down": ((-_QUARTER, 0, 0), "its y axis points down"),
    "x_up": ((0, -_QUARTER, 0), "its x axis points up"),
    "x_down": ((0, _QUARTER, 0), "its x axis points down"),
}
SIDEWAYS = {
    "x_left": ((0, 0, _QUARTER), "its x axis points left"),
    "x_right": ((0, 0, -_QUARTER), "its x axis points right"),
}
REVERSED = {
    "x_back": ((0, 0, 2 * _QUARTER), "its x axis points backwards"),
    "z_down": ((2 * _QUARTER, 0, 0), "it is upside down"),
}
"""Each is a turn of the mount about the base's axes, and what is then so of the sensor."""

Turns = Mapping[str, tuple[tuple[float, float, float], str]]


class KindMistakes:
    """Collects one sensor's `mistakes`. Unless they `are_on`, nothing is added."""

    def __init__(self, sensor: str, are_on: bool) -> None:
        self._sensor, self.are_on = sensor, are_on
        self.written: Tree = {}

    def either(self, name: str, then: Any, otherwise: Any, says: str, **keys: Any) -> Any:
        """`then` in a story in which this mistake was made, and `otherwise` in the rest."""
        if not self.are_on:
            return otherwise
        self.written[name] = {"says": says, **keys}
        return where(Scalar(f"{self._sensor}_{name}_mistake"), then, otherwise)

    def factor(self, name: str, size: float, says: str, mend: str) -> Number:
        """What a reading is multiplied by: this, or 1."""
        return self.either(name, size, 1, says, mend=mend)

    def turn(self, turns: Turns) -> Rot:
        """What turns the mount further."""
        turn = NO_TURN
        for name, (angles, what) in turns.items():
            says = f"its axes are swapped: against its mount, {what}"
            turn = self.either(name, rpy(*angles), turn, says, turn=list(angles))
        return turn
