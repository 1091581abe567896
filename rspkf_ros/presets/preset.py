"""What each file in `robots/` declares, and what those files share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rspkf_ros.expressions.algebra import Scalar, Vec, norm, unrotate, vector, where
from rspkf_ros.parameters.declare import BOOLEAN, Section, Setting, number
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.model_keys import POSITIVE
from rspkf_ros.parameters.physics import STANDARD_GRAVITY
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.measurements.compass import Compass
from rspkf_ros.presets.measurements.imu_readings import Imu
from rspkf_ros.presets.symbols import (
    ANGULAR,
    LINEAR,
    attitude,
    current,
    orientation,
    parked,
    silent,
    spin,
    velocity,
    x,
    y,
    z,
)

KNOWN = 1e-9
"""The variance of a pose that defines its own frame."""

MAX_ANGLE = 0.5
"""In radians. With 15 states, points lie 4 deviations out: at 1 Hz, far round the circle."""

LEAST_NOISE = 1e-8
"""Variance a second, which keeps a pose's covariance positive."""

NOISE = number(0)
GRAVITY: Section = {"gravity": Setting(NOISE, STANDARD_GRAVITY, "In m/s².")}
STILL_SPEED: Section = {
    "still_speed": Setting(
        NOISE, 1e-3, "Wheels slower than this, in m/s and rad/s, are parked. 0 is never."
    ),
}


def current_keys(deviation: float) -> Section:
    """The keys for a medium that moves, at about this many m/s."""
    return {
        "current": Setting(
            BOOLEAN,
            False,
            "The water or air moves: adds `current_x` and `current_y`. Speeds along the body are "
            "relative to it.",
        ),
        "current_variance": Setting(POSITIVE, deviation**2, "Of that current, at first."),
        "current_noise": Setting(NOISE, 1e-3, "What it gains per second."),
    }


def with_current(motion: Tree, equations: Tree, is_relative: bool = True) -> Tree:
    """Add a current, if asked. `is_relative` says whether the preset's speeds are against it."""
    if not motion["current"]:
        return equations
    flow, define = [Scalar("current_x"), Scalar("current_y")], equations["define"]
    equations["states"] += flow
    (turns,) = equations["turns_with"].values()
    turns["vectors"] = [
        " ".join(map(str, group)) for group in (turns.get("vectors"), flow) if group
    ]
    define[current] = unrotate(orientation, vector(*flow, 0))
    equations["initial"]["variance"] |= dict.fromkeys(flow, motion["current_variance"])
    equations["process"]["noise"] |= dict.fromkeys(flow, motion["current_noise"])
    if is_relative:
        define[velocity] += current
        for state, drift in zip((x, y), flow, strict=True):
            equations["process"]["derivative"][state] += drift
        equations["outputs"]["odometry"]["values"] |= {"vx": velocity[0], "vy": velocity[1]}
    return equations


SETTLING = where(parked, 20, where(silent, 1, 0))
"""How fast a turn rate fades, per second. A parked gyro tells only its bias."""


@dataclass(frozen=True)
class Preset:
    """A ready process model."""

    motion: Section
    """Its keys under `motion`."""
    equations: Callable[[Tree], Tree]
    """From those to its states, process and outputs. It defines what the kinds measure."""
    is_flat: bool = False
    has_position: bool = True
    imu_biases: Sequence[str] = ()
    """The components of an IMU that have a bias state, unless the user chooses."""
    take_imu: Callable[[Draft, Imu], None] | None = None
    """If an IMU drives it: writes out any IMU, after its orientation."""
    takes_spares: bool = False
    """Whether a further IMU can drive it in the first one's place."""
    adjust_compass: Callable[[Draft, Compass], None] | None = None


def coasting(rate: Scalar) -> Scalar:
    """What a rate loses per second: with no news of it, it fades instead of running on."""
    return where(silent, rate, 0)


def slip_noise(motion: Tree) -> Scalar:
    """The variance that a position gains per second."""
    return where(parked, 0, motion["slip"] * norm(velocity) + LEAST_NOISE)


def spatial_outputs(acceleration: Vec) -> Tree:
    """`outputs` of a robot that moves in three dimensions."""
    values = {"x": x, "y": y, "z": z, "orientation": attitude}
    values |= {name: velocity[axis] for axis, name in enumerate(LINEAR)}
    values |= {name: spin[axis] for axis, name in enumerate(ANGULAR)}
    return {"odometry": {"values": values}, "acceleration": acceleration}
