"""The sensor kinds: which components each offers, and how its message is read."""

from collections.abc import Callable

from rspkf_ros.errors import suggest
from rspkf_ros.presets.draft import ANGULAR, ATTITUDE, AXES, LINEAR, POSITION, ZERO, Draft
from rspkf_ros.presets.imu import add_imu, choose_imu
from rspkf_ros.presets.message_forms import FORMS
from rspkf_ros.presets.poses import Seen, add_pose, is_absolute
from rspkf_ros.presets.preset_keys import KINDS
from rspkf_ros.presets.scalars import MAGNETIC, add_magnetic_field, add_pressure, add_range

_STRAIGHT, _DRIVING, _SETTLED = 0.02, 0.05, 1.0  # rad/s, m/s, seconds.


def _locate(draft: Draft, part: str) -> tuple[str, str | None]:
    """The path of a part of the message, and the name of its covariance."""
    type_ = draft.options["type"]
    if type_ not in FORMS[part]:
        raise draft.fail("type", f"{type_} is not a {part}. {suggest(type_, FORMS[part])}")
    path, covariance = FORMS[part][type_]
    in_own_frame = part == "twist" and draft.options["axes"] == "body"
    if type_ == KINDS["odometry"]:
        draft.parts["mount_frame"] = "child_frame_id"
    elif draft.options["mount"] is None and not (type_.endswith("Stamped") and in_own_frame):
        draft.options["mount"] = [0.0] * 6  # The message does not name the frame that moves.
    if covariance is None:
        return path, None
    draft.parts["read"][f"{part}_covariance"] = f"{covariance}[0:36]"
    return path, f"{part}_covariance"


def _is_stamped(draft: Draft) -> bool:
    return draft.options["type"].endswith(("Stamped", "Odometry"))


def _pose(draft: Draft) -> None:
    path, covariance = _locate(draft, "pose")
    draft.read("seen_position", f"{path}.position", "xyz")
    draft.read("seen_orientation_parts", f"{path}.orientation", "xyzw")
    draft.define(seen_orientation="quaternion(seen_orientation_parts)")
    if draft.options["kind"] == "pose" and is_absolute(draft):
        draft.options["quiet_at_rest"] = True  # As AMCL is.
    add_pose(draft, Seen(True, True, covariance, _is_stamped(draft)))


def _point(draft: Draft) -> None:
    draft.read("seen_position", _locate(draft, "point")[0], "xyz")
    add_pose(draft, Seen(True, False, None, _is_stamped(draft)))


def _twist(draft: Draft) -> None:
    path, covariance = _locate(draft, "twist")
    draft.read("linear", f"{path}.linear", "xyz")
    draft.read("angular", f"{path}.angular", "xyz")
    in_world = draft.options["axes"] == "world"
    turn, point_velocity = "mount", "velocity + cross(spin, lever)"
    if in_world:
        turn, point_velocity = "rpy(0, 0, 0)", f"rotate(orientation, {point_velocity})"
    draft.define(
        point_velocity=point_velocity,
        travel_read=draft.calibrated_vector(LINEAR, f"rotate({turn}, linear)"),
        spin_read=draft.calibrated_vector(ANGULAR, "rotate(mount, angular)"),
    )
    for index, name in enumerate(LINEAR + ANGULAR):
        axis, is_linear = index % 3, index < 3
        value, variance = f"{'travel' if is_linear else 'spin'}_read[{axis}]", "0"
        if name in draft.use:
            along = f"unrotate({turn if is_linear else 'mount'}, {AXES[axis]})"
            row = f"vector({along}, {ZERO})" if is_linear else f"vector({ZERO}, {along})"
            variance = draft.variance(name, covariance, row)
            variance += _swing(draft, axis) if is_linear else ""
            model = f"{'point_velocity' if is_linear else 'spin'}[{axis}]"
            more = {"group": "linear" if is_linear else "angular"}
            more |= {"when": _beside_gyro(draft, value)} if name == "vyaw" else {}
            draft.channel(name, value, model, variance, **more)
        if not in_world:
            draft.report(name, value, variance)  # Even an unused one may say that the robot moves.
    draft.reports["device"] = "odometer"
    if draft.robot.preset == "inertial" and "vx" in draft.use and not in_world:
        _start_moving(draft)


def _start_moving(draft: Draft) -> None:
    """Linearised at rest, a first speed would not tie the velocity's error to the attitude's."""
    along = ", ".join(f"travel_read[{i}]" if v in draft.use else "0" for i, v in enumerate(LINEAR))
    mean = {f"world_v{a}": f"rotate(attitude, vector({along}))[{i}]" for i, a in enumerate("xyz")}
    draft.start("moving", mean, dict.fromkeys(mean, 25.0), "imu_live")


def _swing(draft: Draft, axis: int) -> str:
    """Under `inertial`, the variance that the gyro's noise adds through the arm from the IMU."""
    if draft.robot.preset != "inertial":
        return ""
    draft.define(arm="lever - imu_lever")
    variance = f"{LINEAR[axis]}_variance"
    swing = f"{draft.robot.driver}_rate_noise*(dot(arm, arm) - arm[{axis}]**2)"
    return f" + ({swing} if {variance} > 0 else 0)"


def _beside_gyro(draft: Draft, rate: str) -> str:
    """When to fuse wheels' yaw rate. They skid in turns, which would pass for a gyro's bias."""
    options, robot = draft.options, draft.robot
    if (
        not (robot.preset and robot.has_gyro)
        or options["trust_turns"]
        or "vyaw" in options["scale"]
    ):
        return "1"
    # The mean of earlier messages decides, so that the choice does not favour this one's noise.
    recent = draft.keep("turning", "turning")
    draft.define(turning=f"{recent} + (min(3*interval, 1) or 1)*({rate} - {recent})")
    straight = f"abs({recent}) < {_STRAIGHT} and abs({rate}) < {5 * _STRAIGHT}"
    # A speedometer leaves the yaw rate at zero for good, which is no straight.
    draft.define(tells_turns=f"{draft.keep('has_turned', 'tells_turns')} or {rate} != 0")
    draft.define(straight=f"tells_turns and {straight} and abs(velocity[0]) > {_DRIVING}")
    since = draft.keep("turned_at", f"{draft.name}_turned_at if straight else t")
    return f"t >= gyro_until or (straight and t - {since} > {_SETTLED})"


def _odometry(draft: Draft) -> None:
    if draft.used(POSITION + ATTITUDE):
        _pose(draft)
    if draft.used(LINEAR + ANGULAR):
        _twist(draft)


def _fix(draft: Draft) -> None:
    names = ["latitude", "longitude", "altitude"]
    draft.parts["read"] |= {"place": names, "fix_status": "status.status"}
    draft.parts["read"]["stated"] = "position_covariance[0:9]"
    draft.parts["read"]["stated_type"] = "position_covariance_type?"
    # Many drivers fill the covariance in and leave its type unknown; others mark it with -1.
    draft.define(
        fix_covariance="stated if stated_type or min(stated[0], stated[4]) > 0 else 0*stated"
    )
    draft.conditions.append("fix_status != -1")
    if draft.robot.datum is None or any(draft.robot.datum[:2]):
        draft.conditions.append("(place[0] or place[1])")  # What a receiver sends before its first.
    draft.conditions += ["abs(place[0]) <= 90", "abs(place[1]) <= 360"]
    draft.conditions.append("not abs(place[2]) > 1e7")
    held = [f"datum_{name}" for name in names]
    kept, given = f"vector({', '.join(held)})", draft.robot.datum
    if given is not None and not (abs(given[0]) <= 90 and abs(given[1]) <= 360):
        raise draft.fail("kind", "'datum' is latitude, longitude and altitude. Check the order.")
    first = "vector(place[0], place[1], place[2] if has_altitude else 0)"
    draft.define(
        has_altitude="isfinite(place[2])",
        first_datum=given or first,
        datum=f"{kept} if has_datum else first_datum",
        height="place[2] if has_altitude else datum[2]",
        seen_position="enu(vector(place[0], place[1], height), datum)",
    )
    draft.parts["keep"] |= {name: f"datum[{i}]" for i, name in enumerate(held)} | {"has_datum": 1}
    draft.robot.add({"persist": [*held, "has_datum"]})
    if draft.robot.preset:
        place = "position"
        if "z" not in draft.robot.measured:
            # The ground falls away from the datum's plane, by 200 m at 50 km.
            draft.parts["keep"]["fix_height"] = "seen_position[2]"
            place = "vector(position[0], position[1], fix_height)"
        fix = {"position": f"geodetic({place}, {kept})", "when": "has_datum"}
        draft.robot.add({"outputs": {"fix": fix}})
    add_pose(draft, Seen(True, False, "fix_covariance"))


def _offer(offered: tuple[str, ...], usual: tuple[str, ...] = ()) -> Callable[[Draft], None]:
    return lambda draft: draft.choose(offered, usual or offered)


def _choose_odometry(draft: Draft) -> None:
    usual: tuple[str, ...] = (*LINEAR, "vyaw") if draft.robot.preset != "inertial" else LINEAR
    if draft.options["relative"] or draft.options["differential"]:
        usual = POSITION + ATTITUDE
    draft.choose(POSITION + ATTITUDE + LINEAR + ANGULAR, usual)


STEPS: dict[str, tuple[Callable[[Draft], None], Callable[[Draft], None]]] = {
    "imu": (choose_imu, add_imu),
    "odometry": (_choose_odometry, _odometry),
    "pose": (_offer(POSITION + ATTITUDE), _pose),
    "twist": (_offer(LINEAR + ANGULAR, (*LINEAR, "vyaw")), _twist),
    "point": (_offer(POSITION), _point),
    "fix": (_offer(POSITION), _fix),
    "range": (_offer(("range",)), add_range),
    "magnetic_field": (_offer(("yaw", *MAGNETIC), ("yaw",)), add_magnetic_field),
    "pressure": (_offer(("z",)), add_pressure),
}
"""For each kind: settle its components, then, when all sensors have, write it out."""
