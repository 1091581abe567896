"""The process models of the presets.

Each defines what the sensor kinds measure: `position` and `orientation` in the world, and
`velocity` and `spin` along the base's axes. A model of one's own that defines those can use the
kinds too. The filter decides `parked`; here it only stops the pose.
"""

import math
from typing import Any

from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.output_keys import TWIST_VALUES

UNKNOWN_HEADING = round(math.pi**2 / 3, 4)
KNOWN = 1e-9
"""The variance of a pose that defines its own frame."""

_MAX_ANGLE = 0.5  # With 15 states, points lie 4 deviations out: at 1 Hz, far round the circle.
_COAST = "if silent else 0"  # With no news of it, a velocity fades instead of running on.
_SETTLE = "20 if parked else 1 if silent else 0"  # Per second. A parked gyro tells only its bias.


def _per_axis(prefix: str, value: Any) -> Tree:
    """An entry for x, y and z, in which # stands for 0, 1 and 2."""
    return {
        prefix + axis: value.replace("#", str(i)) if isinstance(value, str) else value
        for i, axis in enumerate("xyz")
    }


def _spatial_outputs(acceleration: str) -> Tree:
    twist = [f"{name}[{axis}]" for name in ("velocity", "spin") for axis in range(3)]
    values = {**{axis: axis for axis in "xyz"}, "orientation": "attitude"}
    values |= dict(zip(TWIST_VALUES, twist, strict=True))
    return {"odometry": {"values": values}, "acceleration": acceleration}


def planar(motion: Tree) -> Tree:
    """A ground robot whose speed and yaw rate wander, and are measured."""
    rates = ["vx", "vy", "vyaw"] if motion["holonomic"] else ["vx", "vyaw"]
    side = "vy" if motion["holonomic"] else "0"
    slip = f"0 if parked else {motion['slip']}*norm(velocity) + 1e-8"
    turn_slip = f"{motion['turn_slip']}*(abs(vyaw) + norm(velocity))"
    return {
        "states": ["x", "y", "yaw", *rates],
        "angles": ["yaw"],
        "define": {
            "position": "vector(x, y, 0)",
            "orientation": "rpy(0, 0, yaw)",
            "velocity": f"vector(vx, {side}, 0)",
            "spin": "vector(0, 0, vyaw)",
        },
        "initial": {
            "variance": {
                "x": KNOWN,
                "y": KNOWN,
                "yaw": KNOWN,
                **dict.fromkeys(rates, 25.0),
                "vyaw": 4.0,
            }
        },
        "process": {
            "derivative": {
                "x": f"0 if parked else vx*cos(yaw) - {side}*sin(yaw)",
                "y": f"0 if parked else vx*sin(yaw) + {side}*cos(yaw)",
                "yaw": "0 if parked else vyaw",
                **{rate: f"-{rate} {_COAST}" for rate in rates},
                "vyaw": f"-vyaw*({_SETTLE})",
            },
            "noise_form": "integrated",
            "noise": {
                "x": slip,
                "y": slip,
                "yaw": f"0 if parked else {turn_slip} + 1e-8",
                **dict.fromkeys(rates, motion["speed_noise"]),
                "vyaw": motion["turn_noise"],
            },
        },
        "body": {"heading": "yaw", "drives_forwards": True},
        "outputs": {"odometry": {"values": {name: name for name in ("x", "y", "yaw", *rates)}}},
    }


def inertial(motion: Tree) -> Tree:
    """A body carried along by its IMU, which defines `spin`, `imu_acceleration` and `imu_lever`.

    The velocity state is the IMU's own, in the world, so that a lever arm needs no angular
    acceleration. While the IMU is silent, the heading may change much more than the tilt.
    """
    turning = f"0 if parked else {motion['gyro_noise']} if imu_live else {{}} if imu_until else 0"
    return {
        "states": [*"xyz", "attitude", *_per_axis("world_v", 0)],
        "rotations": ["attitude"],
        "constants": {"gravity": motion["gravity"]},
        "define": {
            "position": "vector(x, y, z)",
            "orientation": "attitude",
            "imu_velocity": "vector(world_vx, world_vy, world_vz)",
            "travel": "imu_velocity - rotate(attitude, cross(spin, imu_lever))",
            "velocity": "unrotate(attitude, travel)",
        },
        "initial": {
            "variance": {**_per_axis("", KNOWN), "attitude_z": KNOWN, **_per_axis("world_v", 100.0)}
            | {"attitude_x": 0.01, "attitude_y": 0.01}
        },
        "process": {
            "derivative": {
                **_per_axis("", "0 if parked else travel[#]"),
                "attitude": "0*spin if parked else spin",
                **_per_axis("world_v", f"imu_acceleration[#] - (imu_velocity[#] {_COAST})"),
            },
            "max_angle": _MAX_ANGLE,
            "noise": {
                **_per_axis("attitude_", turning.format(0.01)),
                "attitude_z": turning.format(0.2),
                **_per_axis("world_v", f"{motion['accel_noise']} if imu_live else 1"),
            },
        },
        "body": {
            "heading": "attitude",
            "acceleration": "imu_acceleration",
            "drives_forwards": motion["no_side_slip"],
            "rest_vibration": motion["rest_vibration"] if motion["at_rest"] else 0.0,
        },
        "outputs": _spatial_outputs("unrotate(attitude, imu_acceleration)"),
    }


def kinematic(motion: Tree) -> Tree:
    """A body in 3-D whose acceleration and turn rates wander: robot_localization's 15 states."""
    rates = [*TWIST_VALUES, "ax", "ay", "az"]
    return {
        "states": [*"xyz", "attitude", *rates],
        "rotations": ["attitude"],
        "constants": {"gravity": motion["gravity"]},
        "define": {
            "position": "vector(x, y, z)",
            "orientation": "attitude",
            "velocity": "vector(vx, vy, vz)",
            "spin": "vector(vroll, vpitch, vyaw)",
            "acceleration": "vector(ax, ay, az) + cross(spin, velocity)",
        },
        "initial": {
            "variance": {**_per_axis("", KNOWN), **_per_axis("attitude_", KNOWN)}
            | {**dict.fromkeys(rates, 4.0), **_per_axis("v", 25.0)}
        },
        "process": {
            "derivative": {
                **_per_axis("", "0 if parked else rotate(attitude, velocity)[#]"),
                "attitude": "0*spin if parked else spin",
                **{f"v{axis}": f"a{axis} - (v{axis} {_COAST})" for axis in "xyz"},
                **{rate: f"-{rate}*({_SETTLE})" for rate in rates[3:6]},
                **{rate: f"-{rate} {_COAST}" for rate in rates[6:]},
            },
            "max_angle": _MAX_ANGLE,
            "noise_form": "integrated",
            "noise": {
                **_per_axis("", f"0 if parked else {motion['slip']}*norm(velocity) + 1e-8"),
                **dict.fromkeys(rates[3:6], motion["turn_noise"]),
                **_per_axis("a", motion["jerk_noise"]),
            },
        },
        "body": {"heading": "attitude", "drives_forwards": True},
        "outputs": _spatial_outputs("acceleration"),
    }


BODIES = {"planar": planar, "inertial": inertial, "kinematic": kinematic}
