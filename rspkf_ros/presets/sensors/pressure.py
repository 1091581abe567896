"""A pressure, as a height. In air, a bias state takes up the weather and the surface's pressure."""

from rspkf_ros.expressions.algebra import Number, vector
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import Setting, choice, number
from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE
from rspkf_ros.parameters.model_keys import POSITIVE
from rspkf_ros.parameters.physics import STANDARD_GRAVITY
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind
from rspkf_ros.presets.measurements.poses import SENSOR_POSITION
from rspkf_ros.presets.symbols import z

_SEA_LEVEL = 101_325.0
_SCALE_HEIGHT, _EXPONENT = 44_330.8, 0.190263  # Of the standard atmosphere, up to 11 km.
_WEATHER = 1e-3  # m² a second, about a hectopascal in a day.


def _write(draft: Draft) -> None:
    options = draft.options
    surface, in_air = options["surface_pressure"], options["medium"] == "air"
    reference: float = _SEA_LEVEL if surface is None else surface
    if in_air and not reference:
        raise draft.fail("surface_pressure", "is in pascals. Give about 101325, or leave it out.")
    pascals = draft.read("pascals", "fluid_pressure")
    slope: Number  # Metres a pascal.
    if in_air:
        draft.require(pascals > 2000, says="its pressure is too low for air, or is not in pascals")
        thinning = draft.define("thinning", (pascals / reference) ** _EXPONENT)
        height = _SCALE_HEIGHT * (1 - thinning)
        slope = _SCALE_HEIGHT * _EXPONENT * thinning / pascals
        options["bias"] = ["z"]
        draft.bias_priors["z"] = (1e7 if surface is None else 1.0, _WEATHER)
        # With only the sum of height and bias in view, a tolerance would keep both from settling.
        options["tolerance"] = options["tolerance"] or 0.0
    else:
        slope = 1 / (options["density"] * STANDARD_GRAVITY)
        height = (reference - pascals) * slope
    if surface is not None or not in_air:
        draft.robot.leave_unknown(z, UNKNOWN_VARIANCE)
    variance = draft.variance("z", draft.read_vector("reported", ["variance"]), vector(slope))
    draft.channel("z", draft.calibrated("z", height), SENSOR_POSITION[2], variance)
    draft.terms.add(
        "scale_z",
        priors.AIR_SCALE if in_air else priors.HEIGHT_SCALE,
        learn=draft.robot.checks(draft.name, "z"),
    )
    draft.terms.add("offset_z", priors.HEIGHT_OFFSET)


_FIELDS = {"pressure": ["fluid_pressure"], "pressure_variance": ["variance"]}

KIND = Kind(
    {"sensor_msgs/msg/FluidPressure": _FIELDS},
    lambda draft: draft.choose(("z",)),
    _write,
    options={
        "medium": Setting(choice("air", "water"), "air", "It gives a height, or a depth."),
        "surface_pressure": Setting(
            number(0), None, "Pascals at z = 0. Else learnt in air, and 101,325 in water."
        ),
        "density": Setting(POSITIVE, 1025.0, "Of the water, in kg/m³. Fresh water has 1,000."),
    },
)
