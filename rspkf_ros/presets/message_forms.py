"""The message types that a kind can read, and where each has its value and covariance."""

from rspkf_ros.presets.preset_keys import KINDS


def _forms(name: str, field: str) -> dict[str, tuple[str, str | None]]:
    return {
        f"geometry_msgs/msg/{name}": ("", None),
        f"geometry_msgs/msg/{name}Stamped": (field, None),
        f"geometry_msgs/msg/{name}WithCovariance": (field, "covariance"),
        f"geometry_msgs/msg/{name}WithCovarianceStamped": (
            f"{field}.{field}",
            f"{field}.covariance",
        ),
        KINDS["odometry"]: (f"{field}.{field}", f"{field}.covariance"),
    }


FORMS: dict[str, dict[str, tuple[str, str | None]]] = {
    "pose": _forms("Pose", "pose"),
    "twist": _forms("Twist", "twist"),
    "point": {"geometry_msgs/msg/Point": ("", None), KINDS["point"]: ("point", None)},
}
"""Where each type has its value and its covariance."""


def other_types(kind: str) -> set[str]:
    """Those that a kind takes beside its usual one."""
    return FORMS.get(kind, {}).keys() - {KINDS[kind]}
