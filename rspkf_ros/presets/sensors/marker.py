"""Poses of surveyed markers, as a camera sees them."""

from rspkf_ros.errors import suggest
from rspkf_ros.expressions import algebra as a
from rspkf_ros.expressions.algebra import Number, Rot, Scalar, Vec, inverse, rotate, rpy, unrotate
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import REQUIRED, TEXT, Setting
from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, members
from rspkf_ros.presets.measurements.mirror_poses import mirrored, unflipped
from rspkf_ros.presets.measurements.poses import SENSOR_POSITION
from rspkf_ros.presets.symbols import ATTITUDE, POSITION, lever, mount, orientation

FORMS = {
    "tf2_msgs/msg/TFMessage": ("transforms[index].child_frame_id", "transforms[index].transform"),
    "aruco_opencv_msgs/msg/ArucoDetection": ("markers[index].marker_id", "markers[index].pose"),
    "ros2_aruco_interfaces/msg/ArucoMarkers": ("marker_ids[index]", "poses[index]"),
}
"""The paths of each type's ids and poses."""

_SURVEY, _DEPTH, _BEARING, _FACING = 0.015, 0.015, 0.005, 0.05
"""Deviations where the file gives none: in metres at any distance, as shares of the distance along
and across the line of sight, and in radians."""
_ROOM = 9  # Times a sighting's variance, so that a start hardly counts its message twice.
_OUT_OF_SIGHT = 30.0  # Seconds. Many detectors say nothing while they see nothing.
_FEW_MARKERS = 200  # Up to these have faults each.


def _table(draft: Draft) -> dict:
    name, tables = draft.options["markers"], draft.robot.tables
    if not (isinstance(tables.get(name), dict) and tables[name]):
        raise draft.fail("markers", f"there is no table '{name}'. {suggest(name, tables)}")
    return tables[name]


def _width(draft: Draft) -> int:
    row = next(iter(_table(draft).values()))
    if (width := len(row) if isinstance(row, list) else 1) not in (2, 3, 6, 7):
        mend = "Give x y z roll pitch yaw, or a quaternion for the angles, or only the place."
        raise draft.fail("markers", f"its rows have {width} numbers. {mend}")
    return width


def _choose(draft: Draft) -> None:
    offered = (POSITION + ATTITUDE)[: _width(draft)]
    draft.choose(offered, (*POSITION, "yaw") if draft.robot.driver else ())
    if not {"x", "y"} <= set(draft.use):
        raise draft.fail("use", "needs x and y, which lie along and across the line of sight.")


def _read(draft: Draft) -> tuple[Vec, Rot, Vec]:
    """The marker's place and orientation from the camera, along the base's axes, and its row."""
    options, usual = draft.options, FORMS.get(draft.options["type"], (None, None))
    ids, poses = options["ids"] or usual[0], options["poses"] or usual[1]
    if not (ids and poses and "[index]" in ids and "[index]" in poses):
        example = "'ids: tags[index].id' and 'poses: tags[index].pose'"
        raise draft.fail("type", f"{options['type']} needs the paths of its markers, as {example}.")
    place, turn = (
        ("translation", "rotation") if poses.endswith("transform") else ("position", "orientation")
    )
    draft.parts["each"] = poses.partition("[index]")[0]
    draft.parts["only"] = {"field": f"/{ids}", "table": options["markers"]}
    row = a.look_up(options["markers"], draft.read("marker_id", f"/{ids}"), Vec)
    seen = draft.read_vector("seen_place", members(f"/{poses}.{place}"))
    parts = draft.read_vector("seen_parts", members(f"/{poses}.{turn}", "xyzw"))
    ahead = draft.define("ahead", rotate(mount, draft.calibrated_vector(POSITION, seen)))
    return ahead, draft.define("seen_facing", mount * a.quaternion(parts)), draft.define("row", row)


def _write(draft: Draft) -> None:
    (ahead, seen, row), width, robot = _read(draft), _width(draft), draft.robot
    target = draft.define("target", a.vector(row[0], row[1], row[2] if width > 2 else 0))
    expected = draft.define("expected", unrotate(orientation, target - SENSOR_POSITION))
    # The line of sight is the filter's. Across a noisy one, a nearer marker always fits better.
    ray = a.at_mean(expected)
    pitch = -a.atan2(ray[2], a.hypot(ray[0], ray[1])) if "z" in draft.use else 0
    sight = draft.define("sight", rpy(0, pitch, a.atan2(ray[1], ray[0])))
    distance, spread = draft.define("distance", a.norm(ahead)), a.number(0)
    for axis, name in draft.used(POSITION):
        usual = _SURVEY**2 + ((_BEARING if axis else _DEPTH) * distance) ** 2
        spread += (variance := draft.variance(name, usual=usual))
        value, model = (unrotate(sight, way)[axis] for way in (ahead, expected))
        draft.channel(name, value, model, variance, group="position")
        if "yaw" not in draft.use:  # Else no rival need try other headings: a sighting tells it.
            draft.report(name, (target - rotate(orientation, lever + ahead))[axis], variance)
        robot.leave_unknown(Scalar(name), UNKNOWN_VARIANCE)
    spread = draft.define("spread", spread + (priors.RANGE_SCALE * distance) ** 2)
    if "yaw" in draft.use:
        parts = [row[i] for i in range(3, width)]
        surveyed = rpy(*parts) if width == 6 else a.quaternion(a.vector(*parts))
        _add_facing(draft, seen, draft.define("surveyed", surveyed), spread)
    else:
        _add_start(draft, "place", orientation, spread, {})
    if robot.weighs_faults and 1 < len(_table(draft)) <= _FEW_MARKERS:
        draft.parts["parts"]["markers"] = {"table": draft.options["markers"]}
    draft.options["quiet_at_rest"] = True
    draft.options["timeout"] = draft.options["timeout"] or _OUT_OF_SIGHT
    _add_terms(draft)


def _add_facing(draft: Draft, seen: Rot, surveyed: Rot, spread: Scalar) -> None:
    robot, ahead = draft.robot, Vec("ahead")
    variances = {name: draft.variance(name, usual=_FACING**2) for _, name in draft.used(ATTITUDE)}
    other = mirrored(
        draft, seen, draft.define("ray", ahead / a.maximum(a.norm(ahead), 1e-9)), surveyed
    )
    facing, doubt = unflipped(draft, seen, other, surveyed, variances["yaw"])
    miss = draft.define("miss", orientation * facing * inverse(surveyed))
    for axis, name in draft.used(ATTITUDE):
        model = a.heading(miss) if name == "yaw" else a.rotvec(miss)[axis]
        draft.channel(name, 0, model, variances[name] + doubt, angle=True, group="facing")
    draft.report("yaw", a.heading(surveyed * inverse(facing)), variances["yaw"])
    wide: dict[Scalar, Number] = {robot.heading: _ROOM * variances["yaw"]}
    for rule, pose in (("place", seen), ("mirror", other)):
        base = surveyed * inverse(pose)
        if len(variances) < len(ATTITUDE):
            base = rpy(0, 0, a.heading(base * inverse(orientation))) * orientation
        else:
            wide |= {Scalar(f"attitude_{axis}"): wide[robot.heading] for axis in "xy"}
        base = draft.define(f"{rule}_base", base)
        _add_start(draft, rule, base, spread + variances["yaw"] * a.dot(ahead, ahead), wide)
    robot.leave_heading_unknown()


def _add_start(
    draft: Draft, rule: str, base: Rot, spread: Scalar, wide: dict[Scalar, Number]
) -> None:
    place = draft.define(f"{rule}_place", Vec("target") - rotate(base, lever + Vec("ahead")))
    mean: dict = {Scalar(name): place[axis] for axis, name in draft.used(POSITION)}
    variance = dict.fromkeys(mean, _ROOM * spread) | wide
    mean |= draft.robot.facing(base) if wide else {}
    says = "the markers have placed the robot elsewhere, as if it was carried"
    draft.start(f"{draft.name}_{rule}", mean, variance, at="either", says=says)


def _add_terms(draft: Draft) -> None:
    table, terms = draft.options["markers"], draft.terms
    terms.add("scale_x", priors.RANGE_SCALE, label="distances")
    for name in (name for name in draft.use if name not in ATTITUDE[:2]):
        terms.add(f"slow_{name}", time=priors.SIGHTING_TIME, table=table)
    terms.placement(draft.use, priors.USUAL_LEVER)
    if draft.robot.preset and draft.robot.sources > 1:
        terms.add("mount_yaw", priors.ANGLE, of=draft.use)


KIND = Kind(
    {type_: {"markers": list(paths)} for type_, paths in FORMS.items()},
    _choose,
    _write,
    options={
        "markers": Setting(TEXT, REQUIRED, "A table of x y z roll pitch yaw, by id or frame."),
        "ids": Setting(TEXT, None, "For another type: the path of an id, as `tags[index].id`."),
        "poses": Setting(TEXT, None, "And that of its `Pose`, as `tags[index].pose`."),
    },
)
