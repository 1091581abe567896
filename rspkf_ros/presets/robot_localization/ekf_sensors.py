"""robot_localization's sensors, in the plain format.

As there, a message has up to three parts, each with its own threshold, and the flags of a twist
or an acceleration are along the sensor's own axes.
"""

from dataclasses import dataclass, field
from typing import Any

from rspkf_ros.parameters.document import Tree, merge
from rspkf_ros.parameters.model_keys import SUBSCRIPTION
from rspkf_ros.presets.robot_localization.ekf_motion import STATES, EkfLayout
from rspkf_ros.presets.robot_localization.node_sections import Keys
from rspkf_ros.presets.robot_localization.sensor_keys import PARTS, TYPES, Sensor, gate

SEEN = "quaternion(seen_parts) if norm(seen_parts) > 0.5 else rpy(0, 0, 0)"
"""A message's orientation. As in theirs, one that was never filled in is no turn."""


@dataclass
class _Part:
    """The keys for one part of a message."""

    sensor: Sensor
    layout: EkfLayout
    tree: Tree = field(
        default_factory=lambda: {k: {} for k in ("read", "define", "keep", "channels")}
    )
    covariance: str | None = None
    """The field that holds the covariance of the channels, if one does."""
    rows: dict[str, int] = field(default_factory=dict)

    def read(self, name: str, path: str, members: str = "xyz") -> None:
        self.tree["read"][name] = [f"{path}.{member}" for member in members]

    def define(self, **definitions: str) -> None:
        self.tree["define"].update(definitions)

    def keep(self, name: str, value: str, size: int = 1) -> str:
        """Hold a number or a vector, and give the expression for what was last held."""
        names = [f"{self.sensor.name}_{name}{i if size > 1 else ''}" for i in range(size)]
        for i, held in enumerate(names):
            self.tree["keep"][held] = f"{value}[{i}]" if size > 1 else value
        return f"vector({', '.join(names)})" if size > 1 else names[0]

    def noise(self, name: str, path: str, side: int) -> None:
        self.tree["read"][f"{name}_noise"] = f"{path}[0:{side * side}]"
        self.covariance, self._noise, self._side = path, f"{name}_noise", side

    def channel(self, name: str, row: int, *when: str, factor: str = "", **keys: Any) -> None:
        if self._side == 3:  # An IMU marks a part that it lacks.
            when = (f"{self._noise}[0] != -1", *when)
        reported = f"{factor}abs({self._noise}[{row * (self._side + 1)}])"
        keys["variance"] = f"max({reported}, least_variance)"
        self.tree["channels"][name] = keys | ({"when": " and ".join(when)} if when else {})
        self.rows[name] = row

    def along_sensor(self, names: tuple[str, ...], first_row: int, value: str, model: str) -> None:
        """Channels for a vector along the sensor's axes."""
        turns = names[0] == "vroll"
        for axis, name in enumerate(names):
            if name not in self.sensor.use:
                continue
            when = []
            if self.layout.flat:  # Which axes matter then depends on the mount.
                self.define(up="unrotate(mount, vector(0, 0, 1))")
                when = [f"abs(up[{axis}]) {'> 0.5' if turns else '< 0.87'}"]
            seen = {"value": f"{value}[{axis}]", "model": f"unrotate(mount, {model})[{axis}]"}
            self.channel(name, first_row + axis, *when, **seen)
            self.layout.measured.add(name)


def _read_orientation(part: _Part, path: str) -> None:
    part.read("seen_parts", path, "xyzw")
    part.define(seen=SEEN)


def _pose(part: _Part) -> None:
    sensor, is_imu = part.sensor, part.sensor.family == "imu"
    _read_orientation(part, "orientation" if is_imu else "pose.pose.orientation")
    part.noise(
        "pose", "orientation_covariance" if is_imu else "pose.covariance", 3 if is_imu else 6
    )
    mounted = is_imu or sensor.in_child_frame
    part.define(own_turn="seen*inverse(mount)" if mounted else "seen")
    if not is_imu:
        part.read("seen_place", "pose.pose.position")
        part.define(own_place="seen_place - rotate(own_turn, lever)" if mounted else "seen_place")
    used = [(i, s) for i, s in enumerate(STATES[:6]) if s in sensor.use and s in part.layout.states]
    when = ["norm(seen_parts) > 0.5"] * is_imu
    if sensor.mode == "differential":
        _differences(part, used, when)
        return
    turn, shift = ("rpy(0, 0, 0)", "") if is_imu else ("origin", "origin_shift")
    if sensor.mode == "relative":
        turn, shift = _anchor(part)
    else:
        part.layout.measured.update(name for _, name in used)
    part.define(angles="euler(own_turn)" if turn == "rpy(0, 0, 0)" else f"euler({turn}*own_turn)")
    if not is_imu:
        part.define(place=f"{shift} + rotate({turn}, own_place)")
    for i, name in used:
        seen = {"value": f"place[{i}]"} if i < 3 else {"value": f"angles[{i - 3}]", "angle": True}
        part.channel(name, i - 3 * is_imu, *when, model=name, **seen)


def _anchor(part: _Part) -> tuple[str, str]:
    """Fix the sensor's world so that its first pose is the filter's."""
    is_imu = part.sensor.family == "imu"
    anchored = f"{part.sensor.name}_anchored"
    usable = "pose_noise[0] != -1 and norm(seen_parts) > 0.5"
    part.keep("anchored", f"{anchored} or ({usable})" if is_imu else "1")
    turn = part.keep("turn", "rotvec(turn)", 3)
    part.define(turn=f"rotation({turn}) if {anchored} else base_orientation*inverse(own_turn)")
    if not is_imu:
        shift = part.keep("shift", "shift", 3)
        part.define(shift=f"{shift} if {anchored} else base_position - rotate(turn, own_place)")
    return "turn", "shift"


def _differences(part: _Part, used: list[tuple[int, str]], when: list[str]) -> None:
    """Their variance for such a velocity is that of both poses, times the time between them."""
    is_imu = part.sensor.family == "imu"
    had = part.keep("had", when[0] if when else "1")
    part.define(
        gap=f"t - {part.keep('time', 't')}",
        turned=f"rotvec(inverse(rotation({part.keep('turn', 'rotvec(own_turn)', 3)}))*own_turn)",
    )
    if not is_imu:
        moved = f"own_place - {part.keep('place', 'own_place', 3)}"
        part.define(moved=f"unrotate(own_turn*rotation(-turned/2), {moved})")
    for i, name in used:
        seen = {"value": f"{'moved' if i < 3 else 'turned'}[{i % 3}]/gap", "model": STATES[6 + i]}
        part.channel(name, i - 3 * is_imu, *when, f"{had} and gap > 1e-6", factor="2*gap*", **seen)
        part.layout.measured.add(STATES[6 + i])
    part.covariance = None


def _twist(part: _Part) -> None:
    if part.sensor.family == "imu":
        part.read("angular", "angular_velocity")
        part.noise("twist", "angular_velocity_covariance", 3)
        part.along_sensor(STATES[9:12], 0, "angular", "spin")
        return
    part.read("linear", "twist.twist.linear")
    part.read("angular", "twist.twist.angular")
    part.noise("twist", "twist.covariance", 6)
    part.along_sensor(STATES[6:9], 0, "linear", "velocity + cross(spin, lever)")
    part.along_sensor(STATES[9:12], 3, "angular", "spin")


def _acceleration(part: _Part) -> None:
    """Gravity and the lever arm come off the value, so that it says nothing of the attitude."""
    part.read("force", "linear_acceleration")
    part.noise("force", "linear_acceleration_covariance", 3)
    felt = "force - unrotate(mount, cross(spin, cross(spin, lever)))"
    if part.sensor.has_gravity:
        _read_orientation(part, "orientation")
        part.tree["read"]["pose_noise"] = "orientation_covariance[0:9]"
        known = "pose_noise[0] != -1 and norm(seen_parts) > 0.5"
        part.define(tilt=f"seen if {known} else base_orientation*mount")
        felt += " - unrotate(tilt, vector(0, 0, gravity))"
    part.define(felt=felt)
    part.along_sensor(
        STATES[12:], 0, "felt", "vector(ax, ay, 0)" if part.layout.flat else "vector(ax, ay, az)"
    )


def write_sensor(keys: Keys, layout: EkfLayout, sensor: Sensor) -> Tree:
    """Sources by name: one, and one more for each further part that has a threshold."""
    groups: dict[str, list[_Part]] = {}
    gates: dict[str, float | None] = {}
    for (title, states), write in zip(PARTS.items(), (_pose, _twist, _acceleration), strict=True):
        if not set(states) & set(sensor.use):
            continue
        write(part := _Part(sensor, layout))
        if part.rows:
            size = len(part.rows.keys() & set(layout.states))
            share = gate(keys, sensor.name, sensor.thresholds[title], size)
            groups.setdefault(title if share else "", []).append(part)
            gates[title if share else ""] = share
    names = [
        f"{sensor.name}_{title}" if i else sensor.name for i, title in enumerate(sorted(groups))
    ]
    if len(names) > 1:
        keys.note(f"{sensor.name}: became {', '.join(names)}, since a sensor here has one gate.")
    if not names:
        keys.note(f"{sensor.name}: left out, since two_d_mode holds all that it measures at zero.")
    return {
        name: _source(sensor, groups[title], gates[title])
        for name, title in zip(names, sorted(groups), strict=True)
    }


def _source(sensor: Sensor, parts: list[_Part], share: float | None) -> Tree:
    source: Tree = {"topic": sensor.topic, "type": TYPES[sensor.family][0]}
    if sensor.family == "odom":
        source["mount_frame"] = "child_frame_id"
    if sensor.depth > SUBSCRIPTION["depth"].default:
        source["depth"] = sensor.depth
    if share:
        source |= {"gate": share, "recover_after": 0.0}
    for part in parts:
        source = merge(source, part.tree)
    # A pose is the one part whose correlations are often filled in, as by a scan matcher.
    if len(parts) == 1 and parts[0].covariance == "pose.covariance" and len(parts[0].rows) > 1:
        source["covariance"] = parts[0].covariance
        for name, row in parts[0].rows.items():
            source["channels"][name]["index"] = row
    return source
