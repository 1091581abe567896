"""Read the keys of robot_localization's sensors."""

from dataclasses import dataclass
from typing import Any, cast

from rspkf_ros.core.chi_square import chi_square_tail
from rspkf_ros.parameters.declare import BOOLEAN, TEXT, integer, listed, number
from rspkf_ros.presets.robot_localization.ekf_motion import STATES
from rspkf_ros.presets.robot_localization.node_sections import SENSOR, Keys

TYPES = {
    "odom": ("nav_msgs/msg/Odometry", STATES[:12]),
    "twist": ("geometry_msgs/msg/TwistWithCovarianceStamped", STATES[6:12]),
    "pose": ("geometry_msgs/msg/PoseWithCovarianceStamped", STATES[:6]),
    "imu": ("sensor_msgs/msg/Imu", STATES[3:6] + STATES[9:]),
}
PARTS = {"pose": STATES[:6], "twist": STATES[6:12], "linear_acceleration": STATES[12:]}
_WIDEST_GATE = 1 - 1e-15


@dataclass
class Sensor:
    """One of their sensors, as its keys describe it."""

    name: str
    topic: str
    use: list[str]
    mode: str
    """`differential`, `relative` or nothing."""
    in_child_frame: bool
    has_gravity: bool
    depth: int
    thresholds: dict[str, float | None]

    @property
    def family(self) -> str:
        """`odom`, `pose`, `twist` or `imu`."""
        return self.name.rstrip("0123456789")


def read_sensors(keys: Keys) -> list[Sensor]:
    """Those that robot_localization would subscribe to."""
    sensors = []
    for family in TYPES:
        count = 0
        while f"{family}{count}" in keys.left:
            sensors.append(_read_sensor(keys, f"{family}{count}", family))
            count += 1
        for name in [k for k in keys.left if SENSOR.fullmatch(k) and k.startswith(family)]:
            keys.drop(name, *(key for key in keys.left if key.startswith(f"{name}_")))
            keys.note(
                f"{name}: left out, as robot_localization stops at the missing {family}{count}."
            )
    for sensor in (sensor for sensor in sensors if not sensor.use):
        keys.note(f"{sensor.name}: left out, since none of its components is fused.")
    return [sensor for sensor in sensors if sensor.use]


def _read_sensor(keys: Keys, name: str, family: str) -> Sensor:
    flags = keys.take(f"{name}_config", listed(BOOLEAN), [False] * 15)
    if len(flags) != 15:
        keys.note(f"{name}_config: has {len(flags)} flags, not 15. Check the result.")
    wanted = [state for state, flag in zip(STATES, flags, strict=False) if flag]
    if absent := [state for state in wanted if state not in TYPES[family][1]]:
        keys.note(f"{name}_config: {' '.join(absent)} left out, as the message has none.")
    modes = [m for m in ("differential", "relative") if keys.take(f"{name}_{m}", BOOLEAN, False)]
    keys.drop(f"{name}_nodelay")
    prefixes = {family: name} if family in PARTS else {part: f"{name}_{part}" for part in PARTS}
    return Sensor(
        name=name,
        topic=keys.take(name, TEXT),
        use=[state for state in wanted if state not in absent],
        mode=modes[0] if modes else "",
        in_child_frame=keys.take(f"{name}_pose_use_child_frame", BOOLEAN, False),
        has_gravity=keys.take(f"{name}_remove_gravitational_acceleration", BOOLEAN, False),
        depth=keys.take(f"{name}_queue_size", integer(0, 100_000), 0),
        thresholds={
            part: keys.take(f"{prefix}_rejection_threshold", number(0))
            for part, prefix in prefixes.items()
        },
    )


def gate(keys: Keys, name: str, threshold: float | None, size: int) -> float | None:
    """A threshold is a Mahalanobis distance, which means another share for each size."""
    if threshold is None or threshold > 100:
        return None
    share = 1 - cast(Any, chi_square_tail).py_func(threshold**2, max(size, 1))
    if share > _WIDEST_GATE:
        keys.note(
            f"{name}: a threshold of {threshold:g} became the widest gate, 8 to 9 deviations."
        )
    if share < 0.95:
        keys.note(
            f"{name}: a threshold of {threshold:g} refuses {1 - share:.0%} of good data, so chance "
            "may part this filter's path from theirs. Try gate: 0.999."
        )
    return min(max(float(f"{share:.15g}"), 1e-9), _WIDEST_GATE)
