"""Positions and orientations: absolute, relative to the first, or as differences.

The caller has read `seen_position` or `seen_orientation`, or both, in the sensor's own world.
"""

from typing import NamedTuple

from rspkf_ros.presets.bodies import UNKNOWN_HEADING
from rspkf_ros.presets.draft import ATTITUDE, AXES, POSITION, ZERO, Draft

_SENSOR_POSITION = "position + rotate(orientation, lever)"
_UNKNOWN_POSITION = 1e4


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
    draft.define(
        base_orientation="turn*seen_orientation*inverse(mount)",
        # Taken apart like this, tilt and heading are independent, and sound at any pitch.
        seen_tilt="rpy(0, 0, -heading(base_orientation))*base_orientation",
        tilt_error="rotate(seen_tilt, unrotate(orientation, vector(0, 0, 1)))",
        heading_error="heading(orientation*inverse(base_orientation))",
    )
    pairs = {
        "roll": ("0", "atan2(tilt_error[1], hypot(tilt_error[0], tilt_error[2]))"),
        "pitch": ("0", "atan2(-tilt_error[0], tilt_error[2])"),
        "yaw": ("euler(base_orientation)[2]", "yaw") if draft.planar else ("0", "heading_error"),
    }
    for axis, name in draft.used(ATTITUDE):
        row = seen.row(f"unrotate(turn, {AXES[axis]})", is_position=False)
        variance = draft.variance(name, seen.covariance, row)
        group = "heading" if name == "yaw" else "tilt"
        draft.channel(name, *pairs[name], variance, angle=True, when=when, group=group)
    if not is_absolute(draft):
        return
    if len(draft.used(ATTITUDE[:2])) == 2:
        level = {"attitude": "rpy(0, 0, heading(attitude))*seen_tilt"}
        variances = dict.fromkeys(
            ("attitude_x", "attitude_y"), "max(roll_variance, pitch_variance)"
        )
        draft.start("level", level, variances, when)
    if "yaw" in draft.use:
        start_heading(draft, "-heading_error", "yaw_variance", when)


def start_heading(
    draft: Draft, change: str, variance: str, when: str, more: tuple[dict, dict] = ({}, {})
) -> None:
    """Add the rule that turns the robot about the vertical, once, to its true heading."""
    state = "yaw" if draft.planar else "attitude_z"
    mean = {"yaw": f"wrap(yaw + {change})"}
    if not draft.planar:
        mean = {"attitude": f"rpy(0, 0, {change})*attitude"}
    draft.start("heading", mean | more[0], {state: variance} | more[1], when)
    if "heading" in draft.parts["start"] and not (draft.robot.aligns and draft.robot.has_speed):
        draft.robot.add({"initial": {"variance": {state: UNKNOWN_HEADING}}})


def _add_position(draft: Draft, seen: Seen, when: str) -> None:
    draft.define(world_position="shift + rotate(turn, seen_position)", predicted=_SENSOR_POSITION)
    used = draft.used(POSITION)
    variances = {
        name: draft.variance(name, seen.covariance, seen.row(f"unrotate(turn, {AXES[axis]})", True))
        for axis, name in used
    }
    whens = dict.fromkeys(variances, when)
    if "has_altitude" in draft.parts["define"]:
        whens["z"] = "has_altitude"
    if is_absolute(draft) and draft.robot.preset:
        draft.define(base_position="world_position - rotate(orientation, lever)")
        for axis, name in used:
            if name not in draft.robot.given:
                draft.robot.add({"initial": {"variance": {name: _UNKNOWN_POSITION}}})
            variance = {name: f"{variances[name]} + dot(lever, lever)"}
            draft.start(name, {name: f"base_position[{axis}]"}, variance, whens[name])
        if draft.robot.aligns and {"x", "y"} <= variances.keys():
            whens["x"] = whens["y"] = _align(draft)
    for axis, name in used:
        value, model = f"world_position[{axis}]", f"predicted[{axis}]"
        draft.channel(name, value, model, variances[name], when=whens[name], group="position")


def _align(draft: Draft) -> str:
    """Find the heading from the first stretch of motion. Returns when to fuse x and y.

    With a measured speed, the path is reckoned in a wrong frame and then turned to fit, which is
    right in reverse and round corners too. Without one, the robot is taken to go forwards.
    """
    begun, reckons = f"{draft.name}_begun", draft.robot.has_speed
    first = draft.keep("first", "first_seen", 3)
    draft.keep("begun", "1")
    draft.define(
        first_seen=f"{first} if {begun} and not parked else world_position",
        moved="world_position - first_seen",
        distance="hypot(moved[0], moved[1])",
        scatter="x_variance + y_variance",
        far_enough="distance > max(1, 4*sqrt(scatter))",
    )
    mean = {name: f"world_position[{axis}] - new_lever[{axis}]" for axis, name in enumerate("xy")}
    variance = {name: f"{name}_variance + 0.1*dot(lever, lever)" for name in "xy"}
    draft.define(new_lever="rotate(rpy(0, 0, correction)*orientation, lever)")
    if reckons:
        start = draft.keep("start", "first_reckoned", 3)
        draft.define(
            first_reckoned=f"{start} if {begun} and not parked else predicted if {begun} "
            "else world_position",
            reckoned="predicted - first_reckoned",
            correction="atan2(moved[1], moved[0]) - atan2(reckoned[1], reckoned[0])",
        )
        when, spread = "far_enough and norm(reckoned) > distance/2", "0.01 + 2*scatter/distance**2"
    else:
        draft.define(correction="atan2(moved[1], moved[0]) - heading(orientation)")
        when, spread = "far_enough", "0.1 + 2*scatter/distance**2"
    if draft.robot.preset == "inertial":
        for axis, name in enumerate(("world_vx", "world_vy")):
            turned = f"rotate(rpy(0, 0, correction), imu_velocity)[{axis}]"
            mean[name], variance[name] = (
                turned if reckons else name,
                "1 + 0.1*norm(imu_velocity)**2",
            )
        variance |= {"attitude_x": "0.0025", "attitude_y": "0.0025"}
    elif not reckons:
        mean["vx"], variance["vx"] = "norm(velocity)", "1 + 0.1*norm(velocity)**2"
        if "vy" in draft.robot.tree["states"]:
            mean["vy"], variance["vy"] = "0", "1"
    given, draft.robot.given = draft.robot.given, set()  # A known start does not give the heading.
    start_heading(draft, "correction", spread, when, (mean, variance))
    draft.robot.given = given
    return "heading_started" if reckons else "1"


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
        draft.channel(name, f"{value}[{axis}]/gap", model, noise, when=when, group="pose")
