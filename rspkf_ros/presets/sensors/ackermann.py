"""A speed and a steering angle, as of a car or a tricycle."""

from rspkf_ros.expressions.algebra import cos, hypot, maximum, minimum, sin, vector
from rspkf_ros.parameters.declare import REQUIRED, Setting
from rspkf_ros.parameters.model_keys import POSITIVE
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind
from rspkf_ros.presets.measurements.odometer import (
    ODOMETER_OPTIONS,
    WHEEL_NOISE,
    WHEEL_SHARE,
    add_wheels,
    choose_wheels,
)
from rspkf_ros.presets.symbols import ALWAYS, lever, velocity

_PREFIXES = {
    "ackermann_msgs/msg/AckermannDriveStamped": "drive.",
    "ackermann_msgs/msg/AckermannDrive": "",
}
_PLAY = 0.01  # Radians: the deviation of the wheels' angle from the reading.
_FULL_LOCK = 4.0  # The squared secant of 60°. Further round, an offset no longer acts linearly.
_LEAST_PATH = 0.05  # Of the steered wheel's: a wheel at the turn's very centre tells no speed.


def _write(draft: Draft) -> None:
    wheelbase, prefix = draft.options["wheelbase"], _PREFIXES.get(draft.options["type"], "drive.")
    speed = draft.read("speed", f"{prefix}speed")
    angle = draft.in_radians(draft.read("steering_read", f"{prefix}steering_angle"))
    angle = draft.define("steering", angle)
    # Each is per metre that the steered wheel rolls. A mount behind the base is on the rear axle.
    turn = draft.define("turn_per_metre", sin(angle) / wheelbase)
    forwards = draft.define("forwards", cos(angle) - turn * lever[1])
    sideways = draft.define("sideways", turn * maximum(lever[0], 0))
    path = draft.define("path", maximum(hypot(forwards, sideways), _LEAST_PATH))
    rolled = draft.define("rolled", speed / path)
    noise = draft.define("speed_noise", WHEEL_NOISE**2 + (WHEEL_SHARE * speed) ** 2)
    add_wheels(
        draft,
        vector(rolled * forwards, rolled * sideways, 0),
        vector(0, 0, rolled * turn),
        (noise, ((rolled**2 + 1) * _PLAY**2 / wheelbase**2 + noise * (turn / path) ** 2)),
        ALWAYS,
        per_steering=velocity[0] / wheelbase * minimum(1 / cos(angle) ** 2, _FULL_LOCK),
    )


KIND = Kind(
    {type_: {"steering": [f"{at}speed", f"{at}steering_angle"]} for type_, at in _PREFIXES.items()},
    choose_wheels,
    _write,
    options={
        "wheelbase": Setting(POSITIVE, REQUIRED, "Metres from the rear axle to the steered one."),
        **ODOMETER_OPTIONS,
    },
)
