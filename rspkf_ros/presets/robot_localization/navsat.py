"""navsat_transform, as a sensor of fixes in the filter that read its odometry.

The kind `fix` measures `position` and `orientation` east, north and up from the datum. The map is
turned from those axes by `map_yaw`, and has the datum at `map_origin`.
"""

import re
from dataclasses import dataclass

from rspkf_ros.parameters.declare import BOOLEAN, Type, listed, number
from rspkf_ros.parameters.document import Tree, merge
from rspkf_ros.presets.robot_localization.ekf_motion import EkfLayout
from rspkf_ros.presets.robot_localization.ekf_sensors import SEEN
from rspkf_ros.presets.robot_localization.node_sections import Keys
from rspkf_ros.presets.robot_localization.sensor_keys import Sensor, gate
from rspkf_ros.presets.sensors import KINDS

_DATUM = Type(
    "datum",
    lambda given: listed(number(), 3).convert(given[:3] if isinstance(given, list) else given),
)
"""Old files name two frames after the numbers."""
_ORIGIN = ("datum_x", "datum_y", "datum_z")
_HELD_DATUM = "vector(datum_latitude, datum_longitude, datum_altitude)"
_UNPLACED = 1e8


@dataclass
class Navsat:
    """Its settings."""

    correction: float
    """The yaw offset and the declination."""
    datum: list[float] | None
    """Latitude, longitude and yaw."""
    uses_odometry_yaw: bool
    zero_altitude: bool


def read_navsat(keys: Keys) -> Navsat:
    """Take its keys, and name those that have no counterpart."""
    waits, datum = keys.take("wait_for_datum", BOOLEAN, False), keys.take("datum", _DATUM)
    if waits and datum is None:
        keys.note("wait_for_datum: the first fix is the datum until the service 'datum' is called.")
    if datum and not waits:
        keys.note("datum: left out, as navsat_transform reads it only with wait_for_datum.")
    names = ("broadcast_utm_transform", "broadcast_cartesian_transform")
    if [name for name in names if keys.take(name, BOOLEAN, False)]:
        keys.note("The transform to the frame 'utm' is not broadcast. Use fromLL and toLL.")
    if not keys.take("use_local_cartesian", BOOLEAN, False):
        keys.note("The map is a tangent plane, not UTM: distances differ by up to 0.1%.")
    keys.drop(*(f"{name}_as_parent_frame" for name in names), "publish_filtered_gps")
    keys.drop("frequency", "delay", "transform_timeout", "use_sim_time")
    return Navsat(
        sum(
            keys.take(key, number(), 0.0) for key in ("yaw_offset", "magnetic_declination_radians")
        ),
        datum if waits else None,
        keys.take("use_odometry_yaw", BOOLEAN, False),
        keys.take("zero_altitude", BOOLEAN, False),
    )


def reads_navsat(sensor: Sensor) -> bool:
    """Whether a sensor looks like navsat_transform's output."""
    named = re.search("gps|gnss|navsat", sensor.topic, re.IGNORECASE)
    return bool(named) and sensor.family == "odom" and {"x", "y"} <= set(sensor.use)


def add_fixes(
    keys: Keys, layout: EkfLayout, model: Tree, navsat: Navsat, gps: Sensor, others: list[Sensor]
) -> Tree:
    """The model with `gps` as a sensor of fixes. `others` are the sensors that it has already."""
    use = [axis for axis in "xyz" if axis in gps.use and axis in layout.states]
    if navsat.zero_altitude and "z" in use:
        use.remove("z")
        keys.note(f"{gps.name}: z left out. With zero_altitude, theirs fused a height of zero.")
    if gps.mode == "differential" or set(gps.use) - {"x", "y", "z"}:
        keys.note(f"{gps.name}: only its position is fused, and not as differences.")
    keys.note(
        f"{gps.name}: became 'kind: fix' on 'gps/fix'. Change sensors.{gps.name}.topic to your "
        "receiver's. Do not start navsat_transform: this node offers fromLL, toLL, datum, "
        "odometry/gps and gps/filtered."
    )
    share = gate(keys, gps.name, gps.thresholds["pose"], len(use))
    fix = {"kind": "fix", "topic": "gps/fix", "use": " ".join(use), "default_variance": 1e-9}
    fix |= {"gate": share, "recover_after": 0.0} if share else {"gate": 1.0}
    heading, changes = _heading(keys, model, navsat, others)
    held = {name: f"map_origin[{i}]" for i, name in enumerate(_ORIGIN)}
    # With no datum given, the first fix is tied to where the robot then is.
    first = "vector(0, 0, 0)" if navsat.datum else "base_position"
    more: Tree = {
        "define": {
            "map_yaw": heading,
            "map_origin": f"vector({', '.join(_ORIGIN)}) if has_datum else {first}",
            "position": "rotate(rpy(0, 0, map_yaw), base_position - map_origin)",
            "orientation": "rpy(0, 0, map_yaw)*base_orientation",
        },
        "sensors": {gps.name: fix},
        "persist": [*model.get("persist", ()), *_ORIGIN, "datum_yaw", "has_datum_yaw"],
        "outputs": {
            "fix": {
                "position": f"geodetic(position, {_HELD_DATUM})",
                "when": "has_datum",
                "heading": "map_yaw",
                "origin": "map_origin",
            }
        },
    }
    if navsat.datum:
        more["datum"] = [*navsat.datum[:2], 0.0]
        more["initial"] = {"variance": dict.fromkeys(use, _UNPLACED)}
        keys.note("datum: its third value here is an altitude of 0. The yaw is in define.map_yaw.")
    # A kind keeps nothing of ours, so another source holds the map's place.
    held |= {"datum_yaw": "datum_yaw", "has_datum_yaw": "has_datum_yaw"}
    if model["sensors"]:
        more["sensors"][next(iter(model["sensors"]))] = {"keep": held}
    else:
        more["inputs"] = {
            "map": {"topic": fix["topic"], "type": KINDS["fix"].usual_type, "keep": held}
        }
    return merge(merge(model, more), changes)


def _heading(keys: Keys, model: Tree, navsat: Navsat, others: list[Sensor]) -> tuple[str, Tree]:
    """The expression for `map_yaw`, and the changes to the IMU that go with it."""
    imus = [sensor for sensor in others if sensor.family == "imu"]
    compasses = [imu.name for imu in imus if "yaw" in imu.use and not imu.mode]
    yaw = f"datum_yaw if has_datum_yaw else {navsat.datum[2] if navsat.datum else 0.0}"
    constants = {"constants": {"yaw_correction": round(navsat.correction, 12)}}
    if compasses:
        if navsat.correction:
            keys.note(
                f"yaw_offset and the declination are added to the yaw of {compasses[0]}. Theirs "
                f"turned the map instead: to keep a map of theirs, add {navsat.correction:.6g} to "
                "define.map_yaw."
            )
        value = {"channels": {"yaw": {"value": "wrap(angles[2] + yaw_correction - map_yaw)"}}}
        sources = [
            name
            for name, source in model["sensors"].items()
            if name.partition("_")[0] in compasses and "yaw" in source["channels"]
        ]
        return yaw, constants | {"sensors": dict.fromkeys(sources, value)}
    if navsat.datum or navsat.uses_odometry_yaw:
        keys.note(
            "No IMU's absolute yaw is fused. As in theirs, the map's heading is taken on trust "
            "(define.map_yaw), so start the robot facing along it."
        )
        return f"({yaw}) + yaw_correction", constants
    name = next((imu.name for imu in imus if imu.name in model["sensors"]), None)
    keys.note(
        f"The map's heading is taken once from the orientation of {name or 'inputs.compass'}, with "
        "yaw_offset and the declination. Check that navsat_transform read the same topic."
    )
    compass = {
        "read": {"seen_parts": [f"orientation.{part}" for part in "xyzw"]},
        "define": {"seen": SEEN, "bearing": "euler(seen*inverse(mount))[2] + yaw_correction"},
        "keep": {
            "datum_yaw": "datum_yaw if has_datum_yaw and has_datum else wrap(bearing - yaw)",
            "has_datum_yaw": 1,
        },
    }
    if name:
        return "datum_yaw", constants | {"sensors": {name: compass}}
    source = {"topic": "imu", "type": KINDS["imu"].usual_type, **compass}
    return "datum_yaw", constants | {"inputs": {"compass": source}}
