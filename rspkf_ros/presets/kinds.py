"""The sensor kinds: which components each offers, and how its message is read."""

from collections.abc import Callable

from rspkf_ros.errors import suggest
from rspkf_ros.presets.bodies import UNKNOWN_HEADING
from rspkf_ros.presets.draft import ANGULAR, ATTITUDE, AXES, LINEAR, POSITION, ZERO, Draft
from rspkf_ros.presets.imu import add_imu, choose_imu
from rspkf_ros.presets.poses import Seen, add_pose, start_heading
from rspkf_ros.presets.preset_keys import KINDS

_MAGNETIC = ("mx", "my", "mz")
_RANGED = 25.0  # The prior variance of a position that only ranges will tell.
_PARKED_FOR = 1.0  # Seconds that a report of standing still holds for.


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


_FORMS: dict[str, dict[str, tuple[str, str | None]]] = {
    "pose": _forms("Pose", "pose"),
    "twist": _forms("Twist", "twist"),
    "point": {"geometry_msgs/msg/Point": ("", None), KINDS["point"]: ("point", None)},
}
"""Where each type has its value and its covariance."""


def _locate(draft: Draft, part: str) -> tuple[str, str | None]:
    """The path of a part of the message, and the name of its covariance."""
    type_ = draft.options["type"]
    if type_ not in _FORMS[part]:
        raise draft.fail("type", f"{type_} is not a {part}. {suggest(type_, _FORMS[part])}")
    path, covariance = _FORMS[part][type_]
    if type_ == KINDS["odometry"]:
        draft.parts["mount_frame"] = "child_frame_id"
    elif draft.options["mount"] is None and (part != "twist" or not type_.endswith("Stamped")):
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
    add_pose(draft, Seen(True, True, covariance, _is_stamped(draft)))


def _point(draft: Draft) -> None:
    draft.read("seen_position", _locate(draft, "point")[0], "xyz")
    add_pose(draft, Seen(True, False, None, _is_stamped(draft)))


def _twist(draft: Draft) -> None:
    path, covariance = _locate(draft, "twist")
    draft.read("linear", f"{path}.linear", "xyz")
    draft.read("angular", f"{path}.angular", "xyz")
    draft.define(point_velocity="velocity + cross(spin, lever)")
    for index, name in draft.used(LINEAR + ANGULAR):
        axis, along = index % 3, f"unrotate(mount, {AXES[index % 3]})"
        row = f"vector({along}, {ZERO})" if index < 3 else f"vector({ZERO}, {along})"
        value = f"rotate(mount, {'linear' if index < 3 else 'angular'})[{axis}]"
        model = f"{'point_velocity' if index < 3 else 'spin'}[{axis}]"
        draft.channel(name, value, model, draft.variance(name, covariance, row), group="twist")
    if draft.robot.preset and "vx" in draft.use:
        # The filter's own turn rate has a say, since some sources never report one.
        limit = draft.robot.motion["still_speed"]
        still = f"norm(linear) < {limit} and norm(angular) < {limit} and abs(spin[2]) < 0.05"
        draft.parts["keep"]["parked_until"] = f"t + {_PARKED_FOR} if {still} else 0"


def _odometry(draft: Draft) -> None:
    if draft.used(POSITION + ATTITUDE):
        _pose(draft)
    if draft.used(LINEAR + ANGULAR):
        _twist(draft)


def _fix(draft: Draft) -> None:
    names = ["latitude", "longitude", "altitude"]
    draft.parts["read"] |= {"place": names, "fix_status": "status.status"}
    draft.parts["read"]["fix_covariance"] = "position_covariance[0:9]"
    # A status of -2 only says that the driver never set it.
    draft.conditions += ["fix_status != -1", "(fix_status >= 0 or place[0] or place[1])"]
    draft.conditions += ["abs(place[0]) <= 90", "abs(place[1]) <= 360"]
    draft.conditions.append("not abs(place[2]) > 1e7")
    held = [f"datum_{name}" for name in names]
    kept, given = f"vector({', '.join(held)})", draft.robot.datum
    if given is not None and not (abs(given[0]) <= 90 and abs(given[1]) <= 360):
        raise draft.fail("kind", "'datum' is latitude, longitude and altitude. Check the order.")
    first = "vector(place[0], place[1], place[2] if has_altitude else 0)"
    draft.define(
        has_altitude="isfinite(place[2])",
        datum=given or f"{kept} if has_datum else {first}",
        height="place[2] if has_altitude else datum[2]",
        seen_position="enu(vector(place[0], place[1], height), datum)",
    )
    draft.parts["keep"] |= {name: f"datum[{i}]" for i, name in enumerate(held)} | {"has_datum": 1}
    draft.robot.add({"persist": [*held, "has_datum"]})
    if draft.robot.preset:
        fix = {"position": f"geodetic(position, {kept})", "when": "has_datum"}
        draft.robot.add({"outputs": {"fix": fix}})
    add_pose(draft, Seen(True, False, "fix_covariance"))


def _range(draft: Draft) -> None:
    options = draft.options
    if sum(options[key] is not None for key in ("anchor", "anchors", "ground")) != 1:
        raise draft.fail("kind", "a range needs one of 'anchor', 'anchors' and 'ground'.")
    reads = {"distance": "range", "limits": ["min_range", "max_range"], "reported": ["variance?"]}
    draft.parts["read"] |= reads
    draft.conditions.append("distance >= limits[0] and (distance <= limits[1] or limits[1] == 0)")
    draft.define(place="position + rotate(orientation, lever)")
    variance = draft.variance("range", "reported", "vector(1)")
    (_range_to_anchor if options["ground"] is None else _range_to_ground)(draft, variance)


def _range_to_ground(draft: Draft, variance: str) -> None:
    if draft.planar:
        raise draft.fail("ground", "gives a height, which 'planar' lacks. Use 'kinematic'.")
    draft.define(beam="rotate(orientation*mount, vector(1, 0, 0))")
    draft.define(height=f"place[2] - ({draft.options['ground']})")
    steep = "beam[2] < -0.3"
    draft.channel("range", "distance", "-height/min(beam[2], -0.1)", variance, when=steep)
    draft.start("z", {"z": "z - height - distance*beam[2]"}, {"z": variance}, steep)


def _range_to_anchor(draft: Draft, variance: str) -> None:
    options, robot = draft.options, draft.robot
    anchor, table = options["anchor"], options["anchors"]
    if anchor is None:
        if not isinstance(robot.tables.get(table), dict) or not robot.tables[table]:
            message = f"there is no table '{table}'. {suggest(table, robot.tables)}"
            raise draft.fail("anchors", message)
        # The frame id names the anchor, so it cannot name the mount.
        draft.parts["read"]["anchor_id"] = "header.frame_id"
        options["mount"] = options["mount"] or [0.0] * 6
        anchor = next(iter(robot.tables[table].values()))
    draft.define(target=options["anchor"] or f"{table}[anchor_id]")
    flat = isinstance(anchor, list) and len(anchor) == 2
    model = "norm(target - vector(place[0], place[1]))" if flat else "norm(target - place)"
    draft.channel("range", "distance", model, variance)
    if robot.preset:
        unknown = {
            "x": _RANGED,
            "y": _RANGED,
            "yaw" if draft.planar else "attitude_z": UNKNOWN_HEADING,
        }
        given = {*robot.given, *(["attitude_z"] if "attitude" in robot.given else [])}
        robot.add({"initial": {"variance": {k: v for k, v in unknown.items() if k not in given}}})


def _magnetic_field(draft: Draft) -> None:
    draft.read("magnetometer", "magnetic_field", "xyz")
    draft.parts["read"]["field_covariance"] = "magnetic_field_covariance[0:9]"
    draft.define(flux="rotate(mount, magnetometer)")
    draft.conditions.append("norm(magnetometer) > 0")
    reference = draft.options["reference"]
    if draft.used(_MAGNETIC) and reference is None:
        raise draft.fail("reference", "is needed for mx, my and mz. Give it, or use 'yaw'.")
    for axis, name in draft.used(_MAGNETIC):
        variance = draft.variance(name, "field_covariance", f"unrotate(mount, {AXES[axis]})")
        draft.define(reference_field=reference)
        draft.channel(
            name, f"flux[{axis}]", f"unrotate(orientation, reference_field)[{axis}]", variance
        )
    north = (
        f"atan2({reference[1]}, {reference[0]})"
        if reference
        else f"pi/2 - {draft.options['declination']}"
    )
    draft.define(
        north="rotate(orientation, flux)",
        compass_error=f"wrap(atan2(north[1], north[0]) - ({north}))",
    )
    if "yaw" in draft.use:
        sideways = "vector(-north[1], north[0], 0)/(north[0]**2 + north[1]**2)"
        variance = draft.variance(
            "yaw", "field_covariance", f"unrotate(orientation*mount, {sideways})"
        )
        draft.uncorrelated("yaw")
        draft.channel("yaw", "0", "compass_error", variance, angle=True, group="heading")
    start_heading(draft, "-compass_error", "0.1", "1")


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
    "range": (_offer(("range",)), _range),
    "magnetic_field": (_offer(("yaw", *_MAGNETIC), ("yaw",)), _magnetic_field),
}
"""For each kind: settle its components, then, when all sensors have, write it out."""
