"""The standard types that hold a pose, a twist or a point, and where each has its value."""

from collections.abc import Mapping
from typing import NamedTuple

from rspkf_ros.errors import suggest
from rspkf_ros.expressions.algebra import Vec
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Fields, diagonal, members

ODOMETRY = "nav_msgs/msg/Odometry"


class Form(NamedTuple):
    """Paths in one type."""

    value: str
    covariance: str | None = None

    def fields(self, **parts: str) -> Fields:
        """Of the value's two parts, each given with its members."""
        found = {name: members(f"{self.value}.{name}", own) for name, own in parts.items()}
        for i, name in enumerate(parts if self.covariance else ()):
            found[f"{name}_variance"] = diagonal(str(self.covariance), 6, 3 * i)
        return found


def forms(name: str) -> dict[str, Form]:
    """The types that hold a `Pose` or a `Twist`."""
    field = name.lower()
    nested = Form(f"{field}.{field}", f"{field}.covariance")
    return {
        f"geometry_msgs/msg/{name}WithCovarianceStamped": nested,
        f"geometry_msgs/msg/{name}WithCovariance": Form(field, "covariance"),
        f"geometry_msgs/msg/{name}Stamped": Form(field),
        f"geometry_msgs/msg/{name}": Form(""),
        ODOMETRY: nested,
    }


def is_stamped(type_: str) -> bool:
    """Whether one of these types has a header."""
    return type_.endswith("Stamped") or type_ == ODOMETRY


def locate(
    draft: Draft, part: str, known: Mapping[str, Form], in_own_frame: bool = False
) -> tuple[str, Vec | None]:
    """The path of a part in the sensor's type, and its covariance. Says where the mount is.

    `in_own_frame` is for a part whose header names the frame that moves, and not the world.
    """
    type_ = draft.options["type"]
    if type_ not in known:
        raise draft.fail("type", f"{type_} is not a {part}. {suggest(type_, known)}")
    if type_ == ODOMETRY:
        draft.parts["mount_frame"] = "child_frame_id"
    elif draft.options["mount"] is None and not (is_stamped(type_) and in_own_frame):
        draft.options["mount"] = [0.0] * 6
    path, covariance = known[type_]
    if covariance is None:
        return path, None
    return path, draft.read_vector(f"{part}_covariance", f"{covariance}[0:36]")
