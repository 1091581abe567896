"""The kinds that tell one thing of the pose: a range, a compass, a pressure."""

from rspkf_ros.errors import suggest
from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE
from rspkf_ros.presets.draft import AXES, Draft
from rspkf_ros.presets.poses import start_heading

MAGNETIC = ("mx", "my", "mz")

_SEA_LEVEL = 101_325.0
_SCALE_HEIGHT, _EXPONENT = 44_330.8, 0.190263  # Of the standard atmosphere, up to 11 km.
_WEATHER = 1e-3  # m² a second, about a hectopascal in a day.


def add_range(draft: Draft) -> None:
    """To an anchor, or to the ground."""
    options = draft.options
    if sum(options[key] is not None for key in ("anchor", "anchors", "ground")) != 1:
        raise draft.fail("kind", "a range needs one of 'anchor', 'anchors' and 'ground'.")
    reads = {"distance": "range", "limits": ["min_range", "max_range"], "reported": ["variance?"]}
    draft.parts["read"] |= reads
    draft.parts["when"] = "not abs(distance) > 1e38"  # Infinity means no echo, by REP 117.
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
    distance = draft.calibrated("range", "distance")
    draft.channel("range", distance, "-height/min(beam[2], -0.1)", variance, when=steep)
    draft.start("z", {"z": f"z - height - ({distance})*beam[2]"}, {"z": f"100*{variance}"}, steep)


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
    draft.define(height="0" if flat else "target[2] - place[2]")
    distance = draft.calibrated("range", "distance") + _anchor_bias(draft)
    draft.channel(
        "range", distance, "hypot(target[0] - place[0], target[1] - place[1], height)", variance
    )
    draft.report("range", distance, f"{variance} + dot(lever, lever)/2")
    draft.reports["anchor"] = "vector(target[0], target[1], height)"
    for axis in "xy":
        robot.leave_unknown(axis, UNKNOWN_VARIANCE)


def _anchor_bias(draft: Draft) -> str:
    """The term that takes each anchor's own bias off its range, if there is one."""
    given, table = (
        draft.options["anchor_bias"],
        draft.robot.tables.get(draft.options["anchors"], {}),
    )
    if not isinstance(given, dict):
        return f" - {given!r}" if given else ""
    for name in (name for name in given if name not in table):
        raise draft.fail("anchor_bias", f"'{name}' is no anchor. {suggest(name, table)}")
    draft.robot.add({"tables": {f"{draft.name}_bias": {key: given.get(key, 0.0) for key in table}}})
    return f" - {draft.name}_bias[anchor_id]"


def add_magnetic_field(draft: Draft) -> None:
    """As a heading, or axis by axis. A two-axis sensor sends NaN for z."""
    draft.read("magnetometer", "magnetic_field", "xyz")
    draft.parts["read"]["field_covariance"] = "magnetic_field_covariance[0:9]"
    draft.define(
        has_z="isfinite(magnetometer[2])",
        sensed="vector(magnetometer[0], magnetometer[1], magnetometer[2] if has_z else 0)",
        flux=draft.calibrated_vector(MAGNETIC, "rotate(mount, sensed)"),
        missing="rotate(mount, vector(0, 0, 0 if has_z else 1))",
    )
    draft.conditions.append("norm(sensed) > 0")
    reference = draft.options["reference"]
    if draft.used(MAGNETIC) and reference is None:
        raise draft.fail("reference", "is needed for mx, my and mz. Give it, or use 'yaw'.")
    for axis, name in draft.used(MAGNETIC):
        variance = draft.variance(name, "field_covariance", f"unrotate(mount, {AXES[axis]})")
        draft.define(reference_field=reference)
        model, seen = (
            f"unrotate(orientation, reference_field)[{axis}]",
            f"abs(missing[{axis}]) < 0.01",
        )
        draft.channel(name, f"flux[{axis}]", model, variance, when=seen)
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
        # Tilt brings in the unseen vertical field, which may be twice the level one.
        draft.define(lean="rotate(orientation, missing)")
        variance = f"{variance} and {variance} + 4*(lean[0]**2 + lean[1]**2)"
        draft.channel("yaw", "0", "compass_error", variance, angle=True, group="heading")
        draft.report("yaw", "wrap(heading(orientation) - compass_error)", variance)
    start_heading(draft, "-compass_error", "0.001", "1")


def add_pressure(draft: Draft) -> None:
    """As a height. In air, a bias state takes up the weather and an unknown surface pressure."""
    options = draft.options
    surface, in_air = options["surface_pressure"], options["medium"] == "air"
    reference = _SEA_LEVEL if surface is None else surface
    if in_air and not reference:
        raise draft.fail("surface_pressure", "is in pascals. Give about 101325, or leave it out.")
    draft.parts["read"] |= {"pascals": "fluid_pressure", "reported": ["variance"]}
    if in_air:
        draft.conditions.append("pascals > 2000")  # Less is no air, or is not in pascals.
        draft.define(thinning=f"(pascals/{reference!r})**{_EXPONENT}")
        height = f"{_SCALE_HEIGHT}*(1 - thinning)"
        slope = f"{_SCALE_HEIGHT * _EXPONENT}*thinning/pascals"
        options["bias"] = ["z"]
        draft.bias_priors["z"] = (1e7 if surface is None else 1.0, _WEATHER)
        # With only the sum of height and bias in view, a tolerance would keep both from settling.
        options["tolerance"] = options["tolerance"] or 0.0
    else:
        slope = repr(1 / (options["density"] * 9.80665))
        height = f"({reference!r} - pascals)*{slope}"
    if surface is not None or not in_air:
        draft.robot.leave_unknown("z", UNKNOWN_VARIANCE)
    variance = draft.variance("z", "reported", f"vector({slope})")
    model = "(position + rotate(orientation, lever))[2]"
    draft.channel("z", draft.calibrated("z", height), model, variance)
