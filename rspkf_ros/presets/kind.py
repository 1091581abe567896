"""What each file in `sensors/` declares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from rspkf_ros.parameters.declare import Section
from rspkf_ros.presets.draft import Draft

Fields = dict[str, list[str]]
"""For `rspkf init`: the paths of each quantity in a message, and of its `QUANTITY_variance`.

It knows `position`, `geodetic`, `orientation`, `linear`, `angular`, `force`, `field`, `range`,
`pressure` and `steering`. It reads `joints` and `markers` in ways of their own.
"""


@dataclass(frozen=True)
class Kind:
    """A ready sensor model."""

    types: Mapping[str, Fields]
    """The types that it reads, the usual one first. `rspkf init` drafts those that have fields."""
    choose: Callable[[Draft], None]
    """Settles the components, by `Draft.choose`."""
    write: Callable[[Draft], None]
    """Writes the sensor out, once every sensor has chosen."""
    options: Section = field(default_factory=dict)
    """Its keys, beside those that all kinds have."""
    can_drive: bool = False
    """Whether it can carry a preset that needs an IMU."""
    needs_position: bool = True
    """Whether it is of use only to a robot that has one."""

    @property
    def usual_type(self) -> str:
        """For a sensor that names none."""
        return next(iter(self.types))

    def reads(self, quantity: str) -> bool:
        """Whether its usual type holds one of the quantities of `Fields`."""
        return quantity in self.types[self.usual_type]


def members(path: str, names: str = "xyz") -> list[str]:
    """The paths of a field's members."""
    return [f"{path}.{name}".lstrip(".") for name in names]


def diagonal(path: str, side: int = 3, first: int = 0) -> list[str]:
    """The paths of three variances in a flat covariance."""
    return [f"{path}[{i * (side + 1)}]" for i in range(first, first + 3)]
