"""A sensor as the findings see it, and a finding."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rspkf_ros.expressions import geometry
from rspkf_ros.fusion.checks.evidence import Series, Tally, Window
from rspkf_ros.model.source import Source


class Errors(NamedTuple):
    """How wrong a fault may make the motion: pairs of times and values, then radians and metres."""

    turn: tuple[Any, Any] | None = None
    speed: tuple[Any, Any] | None = None
    heading: float = 0.0
    position: float = 0.0


@dataclass
class Finding:
    """Something that is wrong with a sensor, or with one of two."""

    sensors: tuple[str, ...]
    """The likelier culprit first."""
    cause: str
    """One word."""
    text: str
    mend: dict[str, Any] = field(default_factory=dict)
    """The settings that `text` advises first, by dotted key."""
    errors: Errors = Errors()
    stamp: int = 0
    """When it was first made, in nanoseconds."""


CLEARED = Finding((), "", "")
"""From a check: the evidence now shows that nothing is wrong."""


def as_yaml(mend: dict[str, Any]) -> str:
    """Lines that can be pasted under `ros__parameters`."""
    shown = {key: str(v).lower() if isinstance(v, bool) else v for key, v in mend.items()}
    return " and ".join(f"`{key}: {value}`" for key, value in shown.items())


@dataclass
class SensorHistory:
    """One source that reports something. Times are in seconds."""

    source: Source
    key: str
    options: dict[str, Any]
    """As the user wrote them."""
    tally: Tally
    window: Window = field(init=False)
    bias: float = 0.0
    """What the filter takes its yaw rate's to be."""
    values: tuple[float, ...] = ()
    """Of its last message."""
    repeats: int = 0
    frozen_at: float = 0.0
    heard_at: float = 0.0
    has_changed: bool = False
    was_noisy: bool = False
    tells_turns: bool = False
    is_set_aside: bool = False
    strays: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=20))
    """When the filter had to yield to it, and the squared distance."""

    @property
    def name(self) -> str:
        """Its name in the model."""
        return self.source.name

    @property
    def device(self) -> str:
        """`odometer`, `imu` or `other`."""
        return self.source.settings["reports"]["device"]

    def reads(self, message: str) -> bool:
        """Whether its type has this name, such as `NavSatFix`."""
        return self.source.type.endswith(f"/{message}")

    def reports(self, *quantities: str) -> bool:
        """Whether it tells of all these, fused or not."""
        return set(quantities) <= set(self.source.reported)

    def uses(self, quantity: str) -> bool:
        """Whether the filter fuses this: what is only looked at claims no variance."""
        return self.reports(quantity) and bool(self.window[quantity].claimed.any())

    def yaw_rates(self) -> list[tuple[str, Series]]:
        """Its accounts of the yaw rate, each with the quantity that it comes from."""
        found = []
        if self.reports("vyaw"):
            rate = self.window["vyaw"]
            self.tells_turns = self.tells_turns or bool(rate.values.any())
            found += [("vyaw", rate)] if self.tells_turns or self.uses("vyaw") else []
        if self.reports("yaw"):
            found.append(("yaw", self.window["yaw"].slope()))
        return [(quantity, series) for quantity, series in found if len(series.times) > 2]

    def setting(self, option: str, component: str = "", default: float = 0.0) -> float:
        """A number among its options."""
        given = self.options.get(option, default)
        return float(given.get(component, default) if isinstance(given, dict) else given)

    def rescale(self, quantity: str, factor: float) -> dict[str, Any]:
        """The setting that multiplies a quantity by this much more."""
        if self.options.get("differential"):
            quantity = quantity.removeprefix("v")
        wanted = float(f"{self.setting('factor', quantity, 1.0) * factor:.3g}")
        return {f"{self.key}.factor.{quantity}": wanted}

    def shift(self, option: str, amount: float) -> dict[str, Any]:
        """The setting that adds this much to an option."""
        name, _, component = option.partition(".")
        if name == "offset":  # It is taken off before the factor.
            amount /= self.setting("factor", component, 1.0)
        total = self.setting(name, component) + amount
        total = math.remainder(total, math.tau) if name in ("yaw_offset", "declination") else total
        return {f"{self.key}.{option}": round(total, 3)}

    def add_unit(self, unit: str) -> dict[str, Any]:
        """The setting that adds to `units`."""
        given = self.options.get("units", "")
        words = given.replace(",", " ").split() if isinstance(given, str) else given
        return {f"{self.key}.units": " ".join(dict.fromkeys([*words, unit]))}

    def _mount(self) -> tuple[geometry.Vector, geometry.Rotation]:
        if "mount" in self.source.transforms and self.values:
            pose = geometry.vector(*self.values[:7])
            return pose[:3], geometry.Rotation(pose[3:6], pose[6])
        pose = geometry.vector(*self.source.settings["mount"] or [0] * 6)
        return pose[:3], geometry.rpy(*pose[3:])

    def speed(self) -> Series:
        """Its forward speed. What turning adds through a lever arm counts as noise."""
        speed, turn, arm = self.window["vx"], self.window["vyaw"], self.arm
        if not arm or len(turn.times) != len(speed.times):
            return speed
        return speed._replace(noise=speed.noise + (arm * turn.values / 3) ** 2)

    @property
    def arm(self) -> float:
        """Its level distance from the base."""
        given = self.values if "mount" in self.source.transforms else self.source.settings["mount"]
        return math.hypot(*given[:2]) if given else 0.0

    def remount(self, roll: float, pitch: float, yaw: float) -> dict[str, Any]:
        """The setting that turns its mount further, about the base's axes."""
        pose, turn = self._mount()
        turned = geometry.compose(geometry.rpy(*geometry.vector(roll, pitch, yaw)), turn)
        parts = (*pose, *geometry.euler(turned))
        return {f"{self.key}.mount": [round(part.value, 4) + 0.0 for part in parts]}


def blame(
    sensor: SensorHistory, cause: str, what: str, mend: dict[str, Any], errors: Errors
) -> Finding:
    """A finding against one sensor."""
    text = f"{sensor.name}: {what}. Set {as_yaml(mend)}."
    return Finding((sensor.name,), cause, text, mend, errors)
