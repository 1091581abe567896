"""Positions and orientations: absolute, relative to the first, or as differences.

The caller has read `seen_position` or `seen_orientation`, or both, in the sensor's own world.
"""

from typing import NamedTuple

from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE
from rspkf_ros.parameters.output_keys import TWIST_VALUES
from rspkf_ros.presets.bodies import UNKNOWN_HEADING
from rspkf_ros.presets.draft import ATTITUDE, AXES, POSITION, ZERO, Draft

_SENSOR_POSITION = "position + rotate(orientation, lever)"


class Seen(NamedTuple):
    """What a message offers of a pose."""

    position: bool
    orientation: bool
    covariance: str | None
    """The name of its flat covariance: 6 by 6 if it offers both, and else 3 by 3."""
    framed: bool = False
    """Whether tf places its header's frame in the world."""
    when: str = "1"

    def row(self, direction: str, is_position: bool) -> str:
        """The covariance's row for a direction."""
        if not (self.position and self.orientation):
            return direction
        return f"vector({direction}, {ZERO})" if is_position else f"vector({ZERO}, {direction})"


def add_pose(draft: Draft, seen: Seen) -> None:
    """Add the channels for the pose components in use."""
    if not draft.used(POSITION + ATTITUDE):
        return
    if draft.options.get("relative") and draft.options.get("differential"):
        raise draft.fail("relative", "cannot go with 'differential'. Keep one.")
    if draft.options.get("differential"):
        _add_differences(draft, seen)
        return
    draft.define(turn="origin" if seen.framed else "rpy(0, 0, 0)")
    draft.define(shift="origin_shift" if seen.framed else ZERO)
    when = _anchor(draft, seen) if draft.options.get("relative") else seen.when
    if draft.used(ATTITUDE):
        _add_orientation(draft, seen, when)
    if draft.used(POSITION):
        _add_position(draft, seen, when)


def is_absolute(draft: Draft) -> bool:
    """Whether this sensor ties the pose to the world."""
    return not (draft.options.get("relative") or draft.options.get("differential"))


def _anchor(draft: Draft, seen: Seen) -> str:
    """Fix the sensor's world so that its first pose is the filter's."""
    anchored = f"{draft.name}_anchored"
    draft.keep("anchored", f"{anchored} or {seen.when}")
    if seen.orientation:
        first = "orientation*mount*inverse(seen_orientation)"
        if not seen.position:
            first = f"rpy(0, 0, heading({first}))"  # An IMU's tilt is absolute.
        kept = draft.keep("turn", f"rotvec(turn) if {seen.when} or {anchored} else {ZERO}", 3)
        draft.define(turn=f"rotation({kept}) if {anchored} else {first}")
    if seen.position:
        first = f"{_SENSOR_POSITION} - rotate(turn, seen_position)"
        draft.define(shift=f"{draft.keep('shift', 'shift', 3)} if {anchored} else {first}")
    return f"{anchored} and {seen.when}"


def _add_orientation(draft: Draft, seen: Seen, when: str) -> None:
    base, read = "turn*seen_orientation*inverse(mount)", "heading(read_orientation)"
    if (wanted := draft.calibrated("yaw", read)) != read or draft.options.get("yaw_offset"):
        draft.define(read_orientation=base)
        offset = draft.options.get("yaw_offset", 0.0) if is_absolute(draft) else 0.0
        base = f"rpy(0, 0, {wanted} + {offset!r} - {read})*read_orientation"
    draft.define(
        base_orientation=base,
        facing="rpy(0, 0, heading(base_orientation))",
        # Taken apart like this, tilt and heading are independent, and sound at any pitch.
        seen_tilt="inverse(facing)*base_orientation",
        tilt_error="rotate(seen_tilt, unrotate(orientation, vector(0, 0, 1)))",
        heading_error="heading(orientation*inverse(base_orientation))",
    )
    pairs = {
        "roll": ("0", "atan2(tilt_error[1], hypot(tilt_error[0], tilt_error[2]))"),
        "pitch": ("0", "atan2(-tilt_error[0], tilt_error[2])"),
        "yaw": ("euler(base_orientation)[2]", "yaw") if draft.planar else ("0", "heading_error"),
    }
    for axis, name in draft.used(ATTITUDE):
        # The message's covariance is about the fixed axes, and these errors about the turned ones.
        row = seen.row(f"unrotate(turn, rotate(facing, {AXES[axis]}))", is_position=False)
        variance = draft.variance(name, seen.covariance, row)
        group = "heading" if name == "yaw" else "tilt"
        watch = name == "yaw" and seen.position and is_absolute(draft) and bool(draft.robot.preset)
        draft.channel(name, *pairs[name], variance, angle=True, when=when, group=group, watch=watch)
    if not is_absolute(draft):
        return
    if len(draft.used(ATTITUDE[:2])) == 2:
        level = {"attitude": "rpy(0, 0, heading(attitude))*seen_tilt"}
        wide = "min(100*max(roll_variance, pitch_variance), 1)"
        draft.start("level", level, {"attitude_x": wide, "attitude_y": wide}, when)
    if "yaw" in draft.use:
        start_heading(draft, "-heading_error", "yaw_variance", when)
        draft.report("yaw", "heading(base_orientation)", "yaw_variance", when)


def start_heading(draft: Draft, change: str, variance: str, when: str) -> None:
    """Add the rule that turns the robot about the vertical, once, to this sensor's heading."""
    state = "yaw" if draft.planar else "attitude_z"
    mean = {"yaw": f"wrap(yaw + {change})"}
    if not draft.planar:
        mean = {"attitude": f"rpy(0, 0, {change})*attitude"}
    when = f"{when} and searching" if draft.robot.searches else when
    draft.start("heading", mean, {state: f"min(100*{variance}, {UNKNOWN_HEADING})"}, when)
    draft.robot.leave_unknown(state, UNKNOWN_HEADING)


def _add_position(draft: Draft, seen: Seen, when: str) -> None:
    place = draft.calibrated_vector(POSITION, "shift + rotate(turn, seen_position)")
    draft.define(world_position=place, predicted=_SENSOR_POSITION)
    draft.define(base_position="world_position - rotate(orientation, lever)")
    absolute = is_absolute(draft) and draft.robot.preset is not None
    for axis, name in draft.used(POSITION):
        row = seen.row(f"unrotate(turn, {AXES[axis]})", is_position=True)
        variance = draft.variance(name, seen.covariance, row)
        present = (
            "has_altitude" if name == "z" and "has_altitude" in draft.parts["define"] else when
        )
        model = f"predicted[{axis}]{_wander(draft, name)}"
        more = {"when": present, "group": "position", "watch": absolute}
        draft.channel(name, f"world_position[{axis}]", model, variance, **more)
        if absolute:
            draft.robot.leave_unknown(name, UNKNOWN_VARIANCE)
            draft.report(name, f"base_position[{axis}]", variance, present)


def _wander(draft: Draft, component: str) -> str:
    """The term for an error that lasts a while and then fades, if there is one."""
    if not (deviation := draft.options.get("wander")):
        return ""
    variance, seconds = deviation**2, draft.options["wander_time"]
    state = draft.state("wander", component, 0.0, variance, 2 * variance / seconds)
    draft.robot.add({"process": {"derivative": {state: f"-{state}/{seconds!r}"}}})
    return f" + {state}"


def _add_differences(draft: Draft, seen: Seen) -> None:
    """The change since the last pose, over the time between them, along the base's axes."""
    had = f"{draft.name}_has_last"
    draft.keep("has_last", seen.when)
    draft.define(gap=f"t - {draft.keep('last_time', 't')}")
    when = f"{had} and gap > 1e-6 and {seen.when}"
    axes, point_velocity = (
        "origin" if seen.framed else "rpy(0, 0, 0)",
        "velocity + cross(spin, lever)",
    )
    if seen.orientation:
        last = draft.keep("last_turn", f"rotvec(seen_orientation) if {seen.when} else {ZERO}", 3)
        draft.define(
            turned=f"rotvec(inverse(rotation({last}))*seen_orientation)",
            midway="mount*inverse(seen_orientation*rotation(-turned/2))",
        )
        axes = "mount*inverse(seen_orientation)"
    else:
        draft.define(midway=axes)
        point_velocity = f"rotate(orientation, {point_velocity})"
    if draft.used(POSITION):
        draft.define(moved=f"seen_position - {draft.keep('last', 'seen_position', 3)}")
    for index, name in draft.used(POSITION + ATTITUDE):
        axis, is_position = index % 3, index < 3
        row = seen.row(f"unrotate({axes}, {AXES[axis]})", is_position)
        variance = draft.variance(name, seen.covariance, row)
        draft.uncorrelated(name)
        draft.conditions.append(f"({variance} >= 0 or not {seen.when})")
        last = draft.keep(f"last_{variance}", f"{variance} if {seen.when} else 0")
        value = "rotate(midway, moved)" if is_position else "rotate(mount, turned)"
        model = f"({point_velocity})[{axis}]" if is_position else f"spin[{axis}]"
        noise = f"({variance} + {last})/gap**2"
        rate, group = (
            draft.calibrated(name, f"{value}[{axis}]/gap"),
            "shift" if is_position else "turn",
        )
        draft.channel(name, rate, model, noise, when=when, group=group)
        if seen.orientation:
            draft.report(TWIST_VALUES[index], rate, noise, when)
