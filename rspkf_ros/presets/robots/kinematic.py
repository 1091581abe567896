"""A body in 3-D whose acceleration and turn rates wander: robot_localization's 15 states."""

from rspkf_ros.expressions.algebra import Scalar, cross, rotate, vector, where
from rspkf_ros.parameters.declare import Setting
from rspkf_ros.parameters.document import Tree
from rspkf_ros.presets.preset import (
    GRAVITY,
    KNOWN,
    MAX_ANGLE,
    NOISE,
    SETTLING,
    STILL_SPEED,
    Preset,
    coasting,
    current_keys,
    slip_noise,
    spatial_outputs,
    with_current,
)
from rspkf_ros.presets.symbols import (
    ACCELERATION,
    ANGULAR,
    LINEAR,
    acceleration,
    attitude,
    attitude_x,
    attitude_y,
    attitude_z,
    gravity,
    orientation,
    parked,
    position,
    spin,
    velocity,
    x,
    y,
    z,
)

_SPEEDS, _RATES, _PUSHES = (list(map(Scalar, names)) for names in (LINEAR, ANGULAR, ACCELERATION))


def _equations(motion: Tree) -> Tree:
    own = vector(*_SPEEDS)  # `velocity` may have a current added.
    travel = rotate(attitude, own)
    return {
        "states": [x, y, z, attitude, *_SPEEDS, *_RATES, *_PUSHES],
        "rotations": [attitude],
        "turns_with": {attitude: {"points": [x, y]}},
        "constants": {gravity: motion["gravity"]},
        "define": {
            position: vector(x, y, z),
            orientation: attitude,
            velocity: own,
            spin: vector(*_RATES),
            acceleration: vector(*_PUSHES) + cross(spin, own),
        },
        "initial": {
            "variance": dict.fromkeys((x, y, z, attitude_x, attitude_y, attitude_z), KNOWN)
            | dict.fromkeys(_SPEEDS, 25.0)
            | dict.fromkeys(_RATES + _PUSHES, 4.0)
        },
        "process": {
            "derivative": {
                **{state: where(parked, 0, travel[i]) for i, state in enumerate((x, y, z))},
                attitude: where(parked, 0 * spin, spin),
                **{v: a - coasting(v) for v, a in zip(_SPEEDS, _PUSHES, strict=True)},
                **{rate: -rate * SETTLING for rate in _RATES},
                **{push: coasting(-push) for push in _PUSHES},
            },
            "max_angle": MAX_ANGLE,
            "noise_form": "integrated",
            "noise": dict.fromkeys((x, y, z), slip_noise(motion))
            | dict.fromkeys(_RATES, motion["turn_noise"])
            | dict.fromkeys(_PUSHES, motion["jerk_noise"]),
        },
        "body": {"heading": attitude, "drives_forwards": True},
        "outputs": spatial_outputs(acceleration),
    }


PRESET = Preset(
    motion={
        "jerk_noise": Setting(NOISE, 10.0, "Variance that the acceleration gains per second."),
        "turn_noise": Setting(NOISE, 2.0, "Variance that each turn rate gains per second."),
        "slip": Setting(NOISE, 2e-3, "Variance that the position gains per metre moved."),
        **GRAVITY,
        **STILL_SPEED,
        **current_keys(3.0),
    },
    equations=lambda motion: with_current(motion, _equations(motion)),
)
