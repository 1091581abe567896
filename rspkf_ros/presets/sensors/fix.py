"""A satellite fix, in metres east, north and up from a datum."""

from rspkf_ros.expressions.algebra import (
    Expression,
    Scalar,
    Vec,
    at_mean,
    enu,
    geodetic,
    inverse,
    isfinite,
    level,
    minimum,
    rotate,
    vector,
    where,
)
from rspkf_ros.parameters.declare import Setting, choice, keyed, number
from rspkf_ros.parameters.limits import LARGEST_ALTITUDE
from rspkf_ros.parameters.model_keys import POSITIVE
from rspkf_ros.parameters.term_priors import ANTENNA_LEVER, SATELLITE_TIME
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, diagonal
from rspkf_ros.presets.measurements.poses import Seen, add_pose
from rspkf_ros.presets.symbols import (
    DATUM,
    NO_TURN,
    POSITION,
    WORLD_VELOCITY,
    attitude,
    earth_level,
    position,
)

_PLACE = ["latitude", "longitude", "altitude"]
_DATUM = [Scalar(name) for name in DATUM]
_STATUSES = {"unknown": -2, "fix": 0, "sbas": 1, "gbas": 2}  # As in NavSatStatus.
_HEIGHT_DILUTION = 4  # All satellites are above, so a height has twice the deviation.
has_datum, fix_height = Scalar("has_datum"), Scalar("fix_height")


def _choose(draft: Draft) -> None:
    draft.choose(POSITION)
    robot = draft.robot
    robot.is_on_globe |= bool(robot.preset and not robot.is_flat and draft.in_map)


def _write(draft: Draft) -> None:
    robot, given = draft.robot, draft.robot.datum
    if given is not None and not (abs(given[0]) <= 90 and abs(given[1]) <= 360):
        raise draft.fail("kind", "'datum' is latitude, longitude and altitude. Check the order.")
    place = draft.read_vector("place", _PLACE)
    status = draft.read("fix_status", "status.status")
    draft.require(status.differs(-1), says="its status is STATUS_NO_FIX")
    if least := draft.options["least_status"]:
        says = f"its status is below '{least}', which is this sensor's least_status"
        draft.require(status >= _STATUSES[least], says=says)
    if given is None or any(given[:2]):
        says = "it is a fix at 0°, 0°, as receivers send before their first"
        draft.require(place[0] | place[1], says=says)
    is_sane = (abs(place[0]) <= 90) & (abs(place[1]) <= 360) & ~(abs(place[2]) > LARGEST_ALTITUDE)
    draft.require(is_sane, says="its place is not a number, or is nowhere on Earth")

    # Many drivers fill the covariance in and leave its type unknown; others mark it with -1.
    stated = draft.read_vector("stated", "position_covariance[0:9]")
    is_known = draft.read("stated_type", "position_covariance_type?")
    is_known |= minimum(stated[0], stated[4]) > 0
    covariance = draft.define(
        "fix_covariance", _by_status(draft, status, where(is_known, stated, 0 * stated))
    )

    has_altitude = draft.define("has_altitude", isfinite(place[2]))
    first = (
        vector(*given) if given else vector(place[0], place[1], where(has_altitude, place[2], 0))
    )
    datum = draft.define(
        "datum", where(has_datum, vector(*_DATUM), draft.define("first_datum", first))
    )
    height = draft.define("height", where(has_altitude, place[2], datum[2]))
    seen = draft.define("seen_position", enu(vector(place[0], place[1], height), datum))
    for axis, held in enumerate(_DATUM):
        draft.share(held, datum[axis])
    draft.share(has_datum, 1)
    robot.add({"persist": [*_DATUM, has_datum]})
    if robot.preset:
        point = position
        if "z" not in robot.measured:
            # The ground falls away from the datum's plane, by 200 m at 50 km.
            draft.share(fix_height, seen[2])
            point = vector(position[0], position[1], fix_height)
        fix = {"position": geodetic(point, vector(*_DATUM)), "when": has_datum}
        robot.add({"outputs": {"fix": fix}})
    if robot.is_on_globe:
        _follow_level(draft, seen, datum)
    add_pose(
        draft,
        Seen(
            seen,
            None,
            covariance,
            has_height=has_altitude,
            lever_prior=ANTENNA_LEVER,
            slow_time=draft.options["wander_time"],
        ),
    )


def _by_status(draft: Draft, status: Scalar, covariance: Vec) -> Vec:
    given = draft.options["variance_by_status"] or {}
    if not isinstance(given, dict) or given.keys() - _STATUSES.keys():
        raise draft.fail("variance_by_status", f"goes by these: {', '.join(_STATUSES)}.")
    if given and draft.options["variance"] is not None:
        raise draft.fail("variance", "would replace 'variance_by_status'. Use 'default_variance'.")
    for name, flat in given.items():
        own = vector(flat, 0, 0, 0, flat, 0, 0, 0, _HEIGHT_DILUTION * flat)
        covariance = where(status.equals(_STATUSES[name]), own, covariance)
    return covariance


def _follow_level(draft: Draft, seen: Vec, datum: Vec) -> None:
    """Up turns by a degree in 111 km. Until its first fix, the robot took the datum's for it."""
    here = where(has_datum, level(at_mean(position), vector(*_DATUM)), NO_TURN)
    draft.robot.add({"define": {earth_level: here}})
    turn = draft.define("levelling", level(seen, datum) * inverse(earth_level))
    mean: dict[Expression, Expression] = {attitude: turn * attitude}
    for axis, state in enumerate(WORLD_VELOCITY if draft.robot.driver else ()):
        mean[state] = rotate(turn, vector(*WORLD_VELOCITY))[axis]
    draft.start("earth_level", mean, {})


_FIELDS = {
    "geodetic": ["longitude", "latitude", "altitude"],
    "position_variance": diagonal("position_covariance"),
    "status": ["status.status"],
}

KIND = Kind(
    {"sensor_msgs/msg/NavSatFix": _FIELDS},
    _choose,
    _write,
    options={
        "wander": Setting(
            number(0), 0.0, "Deviation in metres of an error that wanders slowly, as in a city."
        ),
        "wander_time": Setting(number(0.1), SATELLITE_TIME, "Seconds for which that error lasts."),
        "variance_by_status": Setting(
            keyed(POSITIVE, "status"),
            None,
            "Replaces the covariance of an `unknown`, `fix`, `sbas` or `gbas` (RTK) solution. The "
            "height gets four times as much.",
        ),
        "least_status": Setting(choice("fix", "sbas", "gbas"), None, "A lesser fix is refused."),
    },
)
