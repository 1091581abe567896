"""A heading from the magnetic field, trusted less while that field is not the usual one."""

from typing import NamedTuple

from rspkf_ros.expressions.algebra import (
    Scalar,
    Vec,
    clip,
    dot,
    exp,
    heading,
    hypot,
    maximum,
    minimum,
    wrap,
)
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.symbols import interval, orientation, spin

_SMOOTHING, _HOLD, _REFERENCE = 0.1, 2.0, 60.0
"""Seconds: over which the field is averaged, for which a disturbance is remembered, and after
which a changed field is the usual one."""
_FIELD_CHANGE, _FAST_TURN, _FAR_OFF = 0.03, 10.0, 0.3
"""Each doubles the compass's variance: as a share of the field, in rad/s, and in radians."""
_COMPASS_ERROR, _COMPASS_ERROR_TIME = 0.03, 300.0  # Radians that no average removes, and seconds.


class Compass(NamedTuple):
    """A magnetometer's reading, turned by the estimate. The variances need `yaw` to be in use."""

    north: Vec
    """The field in the world."""
    error: Scalar
    """The estimate's heading, less the one that the field tells."""
    variance: Scalar
    """Of that, as the message or the user has it."""
    tilt_variance: Scalar
    """What tilt adds, if the sensor lacks an axis."""


def add_heading(draft: Draft, compass: Compass, model: Scalar, variance: Scalar) -> None:
    """Measure that the error, as `model` has it, is zero."""
    draft.channel("yaw", 0, model, variance, angle=True, group="heading")
    draft.report("yaw", wrap(heading(orientation) - compass.error), variance)


def running_mean(draft: Draft, name: str, value: Scalar, share: Scalar) -> Scalar:
    """Define and keep a mean in which each message has this share."""
    last = draft.held(name)
    mean = draft.define(name, last + share * (value - last))
    draft.keep(name, mean)
    return mean


def distrust_disturbances(draft: Draft, compass: Compass, noise: float) -> None:
    """Weigh the heading by how the field's strength and dip have changed. `noise` is in rad² s."""
    north, count = compass.north, draft.held("count") + 1
    draft.keep("count", count)
    recently = draft.define("recently", maximum(1 / count, minimum(interval / _SMOOTHING, 1)))
    usually = draft.define("usually", maximum(1 / count, minimum(interval / _REFERENCE, 1)))
    level = running_mean(draft, "level_field", hypot(north[0], north[1]), recently)
    usual_level = running_mean(draft, "usual_level", level, usually)
    up = running_mean(draft, "up_field", north[2], recently)
    usual_up = running_mean(draft, "usual_up", up, usually)
    miss = running_mean(draft, "miss", compass.error, recently)

    change = hypot(level - usual_level, up - usual_up) / hypot(usual_level, usual_up)
    fading = draft.held("disturbance") * exp(-interval / _HOLD)
    disturbance = draft.define("disturbance", maximum((change / _FIELD_CHANGE) ** 2, fading))
    draft.keep("disturbance", disturbance)
    factor = 1 + disturbance + dot(spin, spin) / _FAST_TURN**2 + (miss / _FAR_OFF) ** 2
    own_noise = draft.define("own_noise", noise * factor / clip(interval | 0.1, 1e-4, 1))
    variance = own_noise + maximum(compass.variance, 0) + compass.tilt_variance
    lasting = draft.slow_error("error_yaw", _COMPASS_ERROR, _COMPASS_ERROR_TIME)
    add_heading(draft, compass, compass.error + lasting, draft.define("heading_variance", variance))
