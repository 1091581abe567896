"""Speeds and turn rates, as from wheels, a Doppler log or optical flow."""

from rspkf_ros.expressions.algebra import Vec, rotate, unrotate, vector
from rspkf_ros.parameters.declare import BOOLEAN, Setting, choice
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind, members
from rspkf_ros.presets.kind_mistakes import SIDEWAYS
from rspkf_ros.presets.measurements.message_forms import forms, locate
from rspkf_ros.presets.measurements.odometer import (
    ODOMETER_OPTIONS,
    Rates,
    add_rates,
    reading_travel,
)
from rspkf_ros.presets.symbols import ANGULAR, AXES, LINEAR, NO_TURN, ZERO, mount, orientation

_FORMS = forms("Twist")


def choose_twist(draft: Draft, offered: tuple[str, ...], usual: tuple[str, ...]) -> None:
    """Settle the components. A velocity along the world's axes tells the heading too."""
    draft.choose(offered, usual)
    if draft.options["axes"] == "world":
        draft.observes.add("world_velocity")


def write_twist(draft: Draft) -> None:
    """Measure the twist that the message holds."""
    in_world = draft.options["axes"] == "world"
    path, covariance = locate(draft, "twist", _FORMS, in_own_frame=not in_world)
    linear = draft.read_vector("linear", members(f"{path}.linear"))
    angular = draft.read_vector("angular", members(f"{path}.angular"))
    axes = NO_TURN if in_world else mount
    with reading_travel(draft):
        travel = rotate(axes, linear) if in_world else _along_base(draft, linear)
        travel = draft.define("travel_read", draft.calibrated_vector(LINEAR, travel))
    turning = draft.define("spin_read", draft.calibrated_vector(ANGULAR, rotate(mount, angular)))
    rows = {name: vector(unrotate(axes, AXES[i]), ZERO) for i, name in draft.used(LINEAR)}
    rows |= {name: vector(ZERO, unrotate(mount, AXES[i])) for i, name in draft.used(ANGULAR)}
    variances = {name: draft.variance(name, covariance, row) for name, row in rows.items()}
    whens = draft.in_range(LINEAR, linear), draft.in_range(ANGULAR, angular)
    add_rates(draft, Rates(travel, turning, variances, *whens))


def _along_base(draft: Draft, linear: Vec) -> Vec:
    if not draft.used(LINEAR):
        return rotate(mount, linear)
    travel = draft.turned(rotate(mount, linear), SIDEWAYS)
    if not draft.robot.searches:
        return travel
    use = " ".join(dict.fromkeys(["vx", "vy", *draft.use]))
    says = "its velocity is along the world's axes, not the robot's"
    in_world = unrotate(draft.robot.to_local(orientation), linear)
    either = draft.mistakes.either("axes", in_world, travel, says, mend=f"axes: world, use: {use}")
    return draft.define("travel_on_base", either)


KIND = Kind(
    {type_: form.fields(linear="xyz", angular="xyz") for type_, form in _FORMS.items()},
    lambda draft: choose_twist(draft, LINEAR + ANGULAR, (*LINEAR, "vyaw")),
    write_twist,
    options={
        "axes": Setting(
            choice("body", "world"), "body", "`world` for a velocity that is east, north and up."
        ),
        "over_ground": Setting(
            BOOLEAN, False, "Under `motion.current`: it tracks the ground, and not the medium."
        ),
        **ODOMETER_OPTIONS,
    },
)
