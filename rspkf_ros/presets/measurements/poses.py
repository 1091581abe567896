"""Positions and orientations: absolute, relative to the first, or as differences."""

import math
from typing import NamedTuple

from rspkf_ros.expressions.algebra import (
    Number,
    Rot,
    Scalar,
    Vec,
    at_mean,
    atan2,
    cross,
    euler,
    heading,
    hypot,
    inverse,
    maximum,
    minimum,
    rotate,
    rotation,
    rotvec,
    rpy,
    unrotate,
    vector,
    where,
    wrap,
)
from rspkf_ros.parameters import fault_priors
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import BOOLEAN, Section, Setting
from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.measurements.own_frame import offer_place, tie_frame
from rspkf_ros.presets.robot import UNKNOWN_HEADING
from rspkf_ros.presets.symbols import (
    ALWAYS,
    ANGULAR,
    ATTITUDE,
    AXES,
    LINEAR,
    NO_TURN,
    POSITION,
    ZERO,
    attitude,
    attitude_x,
    attitude_y,
    lever,
    mount,
    orientation,
    origin,
    origin_shift,
    position,
    searching,
    spin,
    t,
    velocity,
    yaw,
)

POSE_OPTIONS: Section = {
    "relative": Setting(BOOLEAN, False, "Take the first pose to be where the filter then is."),
    "differential": Setting(BOOLEAN, False, "Fuse the change between poses, as a velocity."),
}

SENSOR_POSITION = position + rotate(orientation, lever)
"""In the world."""
SENSOR_VELOCITY = velocity + cross(spin, lever)
"""Along the base's axes."""

_COMPASS_MISTAKES = (
    ("heading_north", 1, 1, "its yaw is zero at north, where ROS has east"),
    ("heading_west", 1, 2, "its yaw is zero at west, where ROS has east"),
    ("heading_south", 1, -1, "its yaw is zero at south, where ROS has east"),
    ("flipped_yaw", -1, 0, "its yaw turns clockwise"),
    ("flipped_bearing", -1, 1, "its yaw turns clockwise from north, as a compass does"),
)
"""Each has a name, a sign, the quarter turns from east to where it counts from, and words."""

_turn, _shift = Rot("turn"), Vec("shift")  # From the sensor's world to the filter's.


class Seen(NamedTuple):
    """What a message offers of a pose, in the sensor's own world."""

    position: Vec | None
    orientation: Rot | None
    covariance: Vec | None
    """Flat: 6 by 6 if it offers both, and else 3 by 3."""
    framed: bool = False
    """Whether tf places its header's frame in the world."""
    when: Scalar = ALWAYS
    has_height: Scalar | None = None
    """If z may be absent from a position."""
    lever_prior: float = priors.USUAL_LEVER
    """Of a mount that the file does not give."""
    slow_time: float = priors.SIGHTING_TIME
    is_in_world: Scalar | None = None
    """If its frame may be its own, and so has states."""

    def row(self, direction: Vec, is_position: bool) -> Vec:
        """The covariance's row for a direction."""
        if self.position is None or self.orientation is None:
            return direction
        return vector(direction, ZERO) if is_position else vector(ZERO, direction)


def add_pose(draft: Draft, seen: Seen) -> None:
    """Add the channels for the pose components in use."""
    if not draft.used(POSITION + ATTITUDE):
        return
    if draft.options.get("relative") and draft.options.get("differential"):
        raise draft.fail("relative", "cannot go with 'differential'. Keep one.")
    if draft.options.get("differential"):
        _add_differences(draft, seen)
        return
    turn, shift = (origin, origin_shift) if seen.framed else (NO_TURN, ZERO)
    if (
        draft.name in draft.robot.framed
        and seen.position is not None
        and seen.orientation is not None
    ):
        place = draft.define("framed_place", shift + rotate(turn, seen.position))
        frame = tie_frame(draft, place, turn * seen.orientation)
        turn, shift = frame.turn * turn, frame.shift + rotate(frame.turn, shift)
        seen = seen._replace(when=frame.is_usable, is_in_world=frame.is_world)
    draft.define("turn", turn)
    draft.define("shift", shift)
    if draft.options.get("relative"):
        seen = seen._replace(when=_anchor(draft, seen))
    if seen.orientation is not None and draft.used(ATTITUDE):
        _add_orientation(draft, seen, _turn * seen.orientation * inverse(mount))
    if seen.position is not None and draft.used(POSITION):
        _add_position(draft, seen, _shift + rotate(_turn, seen.position))
    _add_terms(draft, seen)


def _add_terms(draft: Draft, seen: Seen) -> None:
    places = [name for _, name in draft.used(POSITION if seen.position is not None else ())]
    angles = [name for _, name in draft.used(ATTITUDE if seen.orientation is not None else ())]
    if places and not draft.options.get("wander"):
        # With nothing to reckon by, a preset's free motion explains whatever a slow error would.
        learn = False if draft.robot.preset and draft.robot.sources == 1 else None
        draft.terms.add("slow_position", of=places, time=seen.slow_time, learn=learn)
    if "yaw" in angles:
        draft.terms.add("slow_yaw", time=priors.SIGHTING_TIME)
    for name in angles if seen.position is None and draft.is_absolute else ():
        draft.terms.add(f"offset_{name}", priors.ANGLE if name == "yaw" else priors.TILT)
    if places:
        draft.terms.placement(
            places + angles, seen.lever_prior if {"x", "y"} & set(places) else None
        )


def start_heading(draft: Draft, change: Scalar, variance: Number, when: Scalar = ALWAYS) -> None:
    """Add the rule that turns the robot about the vertical, once, to this sensor's heading."""
    robot = draft.robot
    turned = robot.from_local(rpy(0, 0, change) * robot.to_local(attitude))
    mean = {yaw: wrap(yaw + change)} if robot.is_flat else {attitude: turned}
    wide = {robot.heading: minimum(100 * variance, UNKNOWN_HEADING)}
    draft.start("heading", mean, wide, when & searching if robot.searches else when)
    robot.leave_heading_unknown()


def _anchor(draft: Draft, seen: Seen) -> Scalar:
    """Fix the sensor's world so that its first pose is the filter's. Returns when to fuse."""
    anchored = draft.held("anchored")
    draft.keep("anchored", anchored | seen.when)
    if seen.orientation is not None:
        first = orientation * mount * inverse(seen.orientation)
        if seen.position is None:
            first = rpy(0, 0, heading(first))  # An IMU's tilt is absolute.
        kept = draft.keep("turn", where(seen.when | anchored, rotvec(_turn), ZERO))
        draft.define("turn", where(anchored, rotation(kept), first))
    if seen.position is not None:
        apart = SENSOR_POSITION - rotate(_turn, seen.position)
        draft.define("shift", where(anchored, draft.keep("shift", _shift), apart))
    return anchored & seen.when


def _add_orientation(draft: Draft, seen: Seen, base: Rot) -> None:
    read = heading(Rot("read_orientation"))
    offset = draft.options.get("yaw_offset", 0.0) if draft.is_absolute else 0.0
    wanted = draft.calibrated("yaw", read) + offset
    if draft.mistakes.are_on and seen.position is None and draft.is_absolute and "yaw" in draft.use:
        wanted = _mistaken_yaw(draft, draft.define("given_yaw", wanted), offset)
    if wanted is not read:
        base = rpy(0, 0, wanted - read) * draft.define("read_orientation", base)
    base = draft.define("base_orientation", base)
    # Taken apart like this, tilt and heading are independent, and sound at any pitch.
    facing = draft.define("facing", rpy(0, 0, heading(base)))
    tilt = draft.define("seen_tilt", inverse(facing) * base)
    # An IMU has its own up and north. A pose has those of its frame.
    robot, is_local = draft.robot, seen.position is None
    estimate = robot.to_local(orientation) if is_local else orientation
    up = draft.define("tilt_error", rotate(tilt, unrotate(estimate, AXES[2])))
    heading_error = draft.define("heading_error", heading(estimate * inverse(base)))
    is_plain = robot.is_flat and seen.is_in_world is None
    values_and_models: dict[str, tuple[Number, Scalar]] = {
        "roll": (0, atan2(up[1], hypot(up[0], up[2]))),
        "pitch": (0, atan2(-up[0], up[2])),
        "yaw": (euler(base)[2], yaw) if is_plain else (0, heading_error),
    }
    variances = {}
    for axis, name in draft.used(ATTITUDE):
        # The message's covariance is about the fixed axes, and these errors about the turned ones.
        row = seen.row(unrotate(_turn, rotate(facing, AXES[axis])), is_position=False)
        variances[name] = draft.variance(name, seen.covariance, row)
        more = {"group": "heading" if name == "yaw" else "tilt"}
        value, model = values_and_models[name]
        draft.channel(name, value, model, variances[name], angle=True, when=seen.when, **more)
    if draft.is_absolute and {"roll", "pitch"} <= variances.keys():
        upright = rpy(0, 0, heading(robot.to_local(attitude) if is_local else attitude)) * tilt
        level = {attitude: robot.from_local(upright) if is_local else upright}
        wide = minimum(100 * maximum(variances["roll"], variances["pitch"]), 1)
        draft.start("level", level, {attitude_x: wide, attitude_y: wide}, seen.when)
    if draft.is_absolute and "yaw" in variances:
        starts = seen.when if seen.is_in_world is None else seen.is_in_world
        start_heading(draft, -heading_error, variances["yaw"], starts)
        in_world = robot.from_local(base) if is_local else base
        draft.report("yaw", heading(in_world), variances["yaw"], seen.when)


def _mistaken_yaw(draft: Draft, given: Scalar, offset: float) -> Scalar:
    """A compass may count from any cardinal point, and either way round."""
    factor, found = float(draft.option("factor", "yaw", 1)), given
    for name, sign, quarters, says in _COMPASS_MISTAKES:
        angle = quarters * math.pi / 2
        mend = f"factor.yaw: {-factor}, " * (sign < 0)
        mend += f"yaw_offset: {math.remainder(sign * offset + angle, math.tau) + 0.0:.4f}"
        found = draft.mistakes.either(name, sign * given + angle, found, says, mend=mend)
    return found


def _add_position(draft: Draft, seen: Seen, place: Vec) -> None:
    place = draft.define("world_position", draft.calibrated_vector(POSITION, place))
    if "z" in draft.use and seen.has_height is None:  # A depth may count downwards.
        place = draft.define(
            "upright_position", vector(place[0], place[1], place[2] * draft.flip("z"))
        )
    predicted = draft.define("predicted", SENSOR_POSITION)
    base = draft.define("base_position", place - rotate(orientation, lever))
    options, places = draft.options, draft.is_absolute and draft.robot.preset is not None
    for axis, name in draft.used(POSITION):
        row = seen.row(unrotate(_turn, AXES[axis]), is_position=True)
        variance, model = draft.variance(name, seen.covariance, row), predicted[axis]
        if seen.is_in_world is not None:  # A value is taken at the mean, so h has its frame.
            model -= place[axis] - at_mean(place[axis])
        if options.get("wander"):
            error = draft.slow_error(f"wander_{name}", options["wander"], options["wander_time"])
            draft.terms.add(f"slow_{name}", state=error)
            model += error
        when = seen.has_height if name == "z" and seen.has_height is not None else seen.when
        draft.channel(name, place[axis], model, variance, when=when, group="position")
        if places:
            draft.robot.leave_unknown(Scalar(name), UNKNOWN_VARIANCE)
            draft.report(name, base[axis], variance, when)
        if name == "x" and draft.robot.doubts_rest:
            draft.robot.roughness.append(draft.keep("roughness", where(when, variance, 0)))
    if draft.robot.framed and draft.in_map and seen.is_in_world is None and "x" in draft.use:
        offer_place(draft, base, Scalar("x_variance"))


def _add_differences(draft: Draft, seen: Seen) -> None:
    """The change since the last pose, over the time between them, along the base's axes."""
    draft.usually(mtbf=fault_priors.ODOMETER_MTBF)
    had = draft.keep("has_last", seen.when)
    gap = draft.define("gap", t - draft.keep("last_time", t))
    when = had & (gap > 1e-6) & seen.when
    changes: dict[bool, Vec] = {}  # Of the position, and of the orientation.
    if seen.orientation is None:
        axes = midway = origin if seen.framed else NO_TURN
        sensor_velocity = rotate(orientation, SENSOR_VELOCITY)
    else:
        last = draft.keep("last_turn", where(seen.when, rotvec(seen.orientation), ZERO))
        turned = draft.define("turned", rotvec(inverse(rotation(last)) * seen.orientation))
        midway = mount * inverse(seen.orientation * rotation(-turned / 2))
        axes, sensor_velocity = mount * inverse(seen.orientation), SENSOR_VELOCITY
        changes[False] = rotate(mount, turned)
    if seen.position is not None and draft.used(POSITION):
        moved = draft.define("moved", seen.position - draft.keep("last", seen.position))
        changes[True] = rotate(draft.define("midway", midway), moved)
    for index, name in draft.used(POSITION + ATTITUDE):
        axis, is_position = index % 3, index < 3
        row = seen.row(unrotate(axes, AXES[axis]), is_position)
        variance = draft.variance(name, seen.covariance, row)
        draft.uncorrelated(name)
        says = f"its variance of {name} is negative"
        draft.require((variance >= 0) | ~seen.when, says=says)
        noise = (variance + draft.keep(f"last_{variance}", where(seen.when, variance, 0))) / gap**2
        rate = draft.calibrated(name, changes[is_position][axis] / gap)
        model, group = (sensor_velocity, "shift") if is_position else (spin, "turn")
        draft.channel(name, rate, model[axis], noise, when=when, group=group)
        if seen.orientation is not None:
            draft.report((LINEAR + ANGULAR)[index], rate, noise, when)
        rates = draft.robot.rates_behind((LINEAR + ANGULAR)[index])
        draft.terms.add(f"scale_{name}", priors.ODOMETER_SCALE, passes_for=rates)
