"""A distance: to an anchor, or to the ground."""

from rspkf_ros.errors import suggest
from rspkf_ros.expressions.algebra import (
    Number,
    Scalar,
    Vec,
    dot,
    hypot,
    look_up,
    minimum,
    rotate,
    vector,
)
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import TEXT, Setting, keyed, listed, number
from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind
from rspkf_ros.presets.measurements.poses import SENSOR_POSITION
from rspkf_ros.presets.symbols import AXES, lever, mount, orientation, x, y, z

_NO_ECHO = 1e38  # Infinity, by REP 117, or the largest single float.
_FEW_ANCHORS = 12  # Up to these have an offset and faults each. Among more, those average out.
anchor_id = Scalar("anchor_id")


def _choose(draft: Draft) -> None:
    draft.choose(("range",))
    draft.in_map = draft.options["ground"] is None
    draft.observes = {"anchor", "range"} if draft.in_map else {"z"}


def _write(draft: Draft) -> None:
    if sum(draft.options[key] is not None for key in ("anchor", "anchors", "ground")) != 1:
        raise draft.fail("kind", "a range needs one of 'anchor', 'anchors' and 'ground'.")
    distance = draft.read("distance", "range")
    limits = draft.read_vector("limits", ["min_range", "max_range"])
    draft.parts["when"] = draft.in_range(["range"], vector(distance), ~(abs(distance) > _NO_ECHO))
    is_within = (distance >= limits[0]) & ((distance <= limits[1]) | limits[1].equals(0))
    draft.require(is_within, says="its range is not within its own min_range and max_range")
    place = draft.define("place", SENSOR_POSITION)
    variance = draft.variance("range", draft.read_vector("reported", ["variance?"]))
    measure = _to_anchor if draft.options["ground"] is None else _to_ground
    measure(draft, place, draft.calibrated("range", distance), variance)


def _to_ground(draft: Draft, place: Vec, distance: Scalar, variance: Scalar) -> None:
    if draft.robot.is_flat:
        raise draft.fail("ground", "gives a height, which 'planar' lacks. Use 'kinematic'.")
    beam = draft.define("beam", rotate(orientation * mount, AXES[0]))
    height = draft.define("height", place[2] - draft.options["ground"])
    steep = beam[2] < -0.3
    draft.channel("range", distance, -height / minimum(beam[2], -0.1), variance, when=steep)
    draft.terms.add("scale_range", priors.HEIGHT_SCALE, learn=draft.robot.checks(draft.name, "z"))
    draft.terms.add("offset_range", priors.HEIGHT_OFFSET)
    draft.start("z", {z: z - height - distance * beam[2]}, {z: 100 * variance}, steep)


def _to_anchor(draft: Draft, place: Vec, distance: Scalar, variance: Scalar) -> None:
    options, robot = draft.options, draft.robot
    anchor, table = options["anchor"], options["anchors"]
    if anchor is not None:
        target, places = draft.define("target", vector(*anchor)), [anchor]
    elif isinstance(robot.tables.get(table), dict) and robot.tables[table]:
        # The frame id names the anchor, so it cannot name the mount.
        draft.read(str(anchor_id), "header.frame_id")
        options["mount"] = options["mount"] or [0.0] * 6
        target = draft.define("target", look_up(table, anchor_id, Vec))
        places = list(robot.tables[table].values())
    else:
        raise draft.fail("anchors", f"there is no table '{table}'. {suggest(table, robot.tables)}")
    is_level = isinstance(places[0], list) and len(places[0]) == 2
    robot.anchors += [row[:2] for row in places if isinstance(row, list) and len(row) > 1]
    height = draft.define("height", 0 if is_level else target[2] - place[2])
    distance -= _anchor_bias(draft)
    model = hypot(target[0] - place[0], target[1] - place[1], height)
    draft.channel("range", distance, model, variance)
    if robot.weighs_faults and 1 < len(places) <= _FEW_ANCHORS:
        draft.parts["parts"]["ranges"] = {"table": table}
    _add_terms(draft)
    if draft.terms.are_on:  # The first place comes from readings whose terms are not yet known.
        variance += (priors.RANGE_SCALE * distance) ** 2 + priors.RANGE_OFFSET**2
    draft.report("range", distance, variance + dot(lever, lever) / 2)
    draft.reports["anchor"] = vector(target[0], target[1], height)
    for state in (x, y):
        robot.leave_unknown(state, UNKNOWN_VARIANCE)


def _add_terms(draft: Draft) -> None:
    table = draft.options["anchors"]
    draft.terms.add("scale_range", priors.RANGE_SCALE)
    draft.terms.add("offset_range", priors.RANGE_OFFSET)
    draft.terms.add("slow_range", time=priors.SIGHTING_TIME, table=table)
    draft.terms.placement(["range"], priors.USUAL_LEVER)
    names = list(draft.robot.tables[table]) if table and draft.terms.are_on else []
    if 1 < len(names) <= _FEW_ANCHORS:
        numbers = f"{draft.name}_number"
        draft.robot.add({"tables": {numbers: {name: float(k) for k, name in enumerate(names)}}})
        for k, name in enumerate(names):
            is_this = look_up(numbers, anchor_id, Scalar).equals(k)
            keys = {"of": ["range"], "per": is_this, "label": f"ranges to {name}"}
            draft.terms.add(f"offset_anchor_{k}", priors.ANCHOR_OFFSET, **keys)


def _anchor_bias(draft: Draft) -> Number:
    given, table = (
        draft.options["anchor_bias"],
        draft.robot.tables.get(draft.options["anchors"], {}),
    )
    if not isinstance(given, dict):
        return given or 0
    for name in (name for name in given if name not in table):
        raise draft.fail("anchor_bias", f"'{name}' is no anchor. {suggest(name, table)}")
    draft.robot.add({"tables": {f"{draft.name}_bias": {key: given.get(key, 0.0) for key in table}}})
    return look_up(f"{draft.name}_bias", anchor_id, Scalar)


KIND = Kind(
    {"sensor_msgs/msg/Range": {"range": ["range"], "range_variance": ["variance"]}},
    _choose,
    _write,
    options={
        "anchor": Setting(listed(number(), 2, 3), None, "The point whose distance is measured."),
        "anchors": Setting(TEXT, None, "Or a table of such points, by frame id."),
        "anchor_bias": Setting(
            keyed(number(), "anchor"), None, "Metres taken off the ranges to each of `anchors`."
        ),
        "ground": Setting(number(), None, "Or the height of level ground that the beam meets."),
    },
)
