"""A magnetometer: as a heading, or axis by axis. One with two axes sends NaN for z."""

from rspkf_ros.expressions.algebra import (
    Scalar,
    Vec,
    atan2,
    isfinite,
    norm,
    rotate,
    unrotate,
    vector,
    where,
    wrap,
)
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import Setting, listed, number
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, diagonal, members
from rspkf_ros.presets.kind_mistakes import REVERSED, SIDEWAYS
from rspkf_ros.presets.measurements.compass import Compass, add_heading
from rspkf_ros.presets.measurements.poses import start_heading
from rspkf_ros.presets.robots import preset_named
from rspkf_ros.presets.symbols import AXES, MAGNETIC, mount, orientation, pi

_FIELDS = {
    "field": members("magnetic_field"),
    "field_variance": diagonal("magnetic_field_covariance"),
}


def _write(draft: Draft) -> None:
    reading = draft.read_vector("magnetometer", _FIELDS["field"])
    covariance = draft.read_vector("field_covariance", "magnetic_field_covariance[0:9]")
    has_z = draft.define("has_z", isfinite(reading[2]))
    sensed = draft.define("sensed", vector(reading[0], reading[1], where(has_z, reading[2], 0)))
    along_base = draft.turned(rotate(mount, sensed), SIDEWAYS | REVERSED)
    flux = draft.define("flux", draft.calibrated_vector(MAGNETIC, along_base))
    missing = draft.define("missing", rotate(mount, vector(0, 0, where(has_z, 0, 1))))
    draft.require(norm(sensed) > 0, says="its field is zero, or not a number")
    draft.require(draft.in_range(MAGNETIC, sensed), says="its field has reached its 'range'")
    reference, facing = draft.options["reference"], draft.robot.to_local(orientation)
    for axis, name in draft.used(MAGNETIC):
        if reference is None:
            raise draft.fail("reference", "is needed for mx, my and mz. Give it, or use 'yaw'.")
        variance = draft.variance(name, covariance, unrotate(mount, AXES[axis]))
        model = unrotate(facing, draft.define("reference_field", vector(*reference)))
        draft.channel(name, flux[axis], model[axis], variance, when=abs(missing[axis]) < 0.01)

    north = draft.define("north", rotate(facing, flux))
    due = atan2(reference[1], reference[0]) if reference else pi / 2 - draft.options["declination"]
    error = draft.define("compass_error", wrap(atan2(north[1], north[0]) - due))
    # Tilt brings in the unseen vertical field, which may be twice the level one.
    lean = Vec("lean")
    compass = Compass(north, error, Scalar("yaw_variance"), 4 * (lean[0] ** 2 + lean[1] ** 2))
    if "yaw" in draft.use:
        sideways = vector(-north[1], north[0], 0) / (north[0] ** 2 + north[1] ** 2)
        variance = draft.variance("yaw", covariance, unrotate(facing * mount, sideways))
        draft.uncorrelated("yaw")
        draft.define(str(lean), rotate(facing, missing))
        add_heading(draft, compass, error, variance & (variance + compass.tilt_variance))
    start_heading(draft, -error, 0.001)
    if adjust := preset_named(draft.robot.preset).adjust_compass:
        adjust(draft, compass)
    elif "yaw" in draft.use:
        draft.terms.add("offset_yaw", priors.ANGLE)
        draft.terms.add("slow_yaw", time=priors.SIGHTING_TIME)


KIND = Kind(
    {"sensor_msgs/msg/MagneticField": _FIELDS},
    lambda draft: draft.choose(("yaw", *MAGNETIC), ("yaw",)),
    _write,
    options={
        "declination": Setting(number(-3.2, 3.2), 0.0, "Radians that magnetic north lies east."),
        "reference": Setting(
            listed(number(), 3), None, "The field in ENU, in tesla, for mx my mz."
        ),
    },
    needs_position=False,
)
