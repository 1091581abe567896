"""A ground robot whose speed and yaw rate wander, and are measured."""

from rspkf_ros.expressions.algebra import Number, Scalar, cos, norm, rpy, sin, vector, where
from rspkf_ros.parameters.declare import BOOLEAN, Setting
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.fault_priors import SKID_SLIDE, SLIDE
from rspkf_ros.presets.preset import (
    KNOWN,
    LEAST_NOISE,
    NOISE,
    SETTLING,
    STILL_SPEED,
    Preset,
    coasting,
    current_keys,
    slip_noise,
    with_current,
)
from rspkf_ros.presets.symbols import (
    ANGULAR,
    orientation,
    parked,
    position,
    skids,
    slides,
    spin,
    velocity,
    x,
    y,
    yaw,
)

vx, vy, vyaw = Scalar("vx"), Scalar("vy"), Scalar("vyaw")


def _equations(motion: Tree) -> Tree:
    speeds = [vx, vy] if motion["holonomic"] else [vx]
    side: Number = vy if motion["holonomic"] else 0
    states = [x, y, yaw, *speeds, vyaw]
    turn_slip = motion["turn_slip"] * (abs(vyaw) + norm(velocity))
    slide = where(slides, SLIDE, where(skids & ~parked, SKID_SLIDE, 0))
    return {
        "states": states,
        "angles": [yaw],
        "turns_with": {yaw: {"points": [x, y]}},
        "define": {
            position: vector(x, y, 0),
            orientation: rpy(0, 0, yaw),
            velocity: vector(vx, side, 0),
            spin: vector(0, 0, vyaw),
        },
        "initial": {
            "variance": {x: KNOWN, y: KNOWN, yaw: KNOWN, **dict.fromkeys(speeds, 25.0), vyaw: 4.0}
        },
        "process": {
            "derivative": {
                x: where(parked, 0, vx * cos(yaw) - side * sin(yaw)),
                y: where(parked, 0, vx * sin(yaw) + side * cos(yaw)),
                yaw: where(parked, 0, vyaw),
                **{speed: coasting(-speed) for speed in speeds},
                vyaw: -vyaw * SETTLING,
            },
            "noise_form": "integrated",
            "noise": {
                **dict.fromkeys((x, y), slip_noise(motion) + (0 if motion["holonomic"] else slide)),
                yaw: where(parked, 0, turn_slip + LEAST_NOISE),
                **dict.fromkeys(speeds, motion["speed_noise"]),
                vyaw: motion["turn_noise"],
            },
        },
        "body": {"heading": yaw, "drives_forwards": True},
        "outputs": {"odometry": {"values": {str(state): state for state in states}}},
    }


PRESET = Preset(
    motion={
        "holonomic": Setting(BOOLEAN, False, "The robot can move sideways: adds the state `vy`."),
        "speed_noise": Setting(NOISE, 1.0, "Variance that the speed gains per second."),
        "turn_noise": Setting(NOISE, 2.0, "Variance that the yaw rate gains per second."),
        "slip": Setting(NOISE, 2e-3, "Variance that the position gains per metre driven."),
        "turn_slip": Setting(NOISE, 1e-4, "Variance that the yaw gains per radian or metre."),
        **STILL_SPEED,
        **current_keys(1.0),
    },
    equations=lambda motion: with_current(motion, _equations(motion)),
    is_flat=True,
    imu_biases=ANGULAR,
)
