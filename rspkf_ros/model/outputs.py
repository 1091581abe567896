"""The kernels behind the odometry, the filtered fix and the accelerations."""

import math
from dataclasses import dataclass

from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.geometry import Rotation
from rspkf_ros.expressions.graph import Node, apply, constant, node, select
from rspkf_ros.expressions.parser import ExpressionError, Scope
from rspkf_ros.expressions.program import Program
from rspkf_ros.model.space import StateSpace
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.output_keys import POSE_VALUES, TWIST_VALUES

_KEY = "outputs.odometry.values"
_OTHER_TOPICS = ("~/state", "~/covariance", "/tf", "gps/filtered", "accel/filtered", "imu/filtered")


@dataclass(frozen=True)
class Outputs:
    """What `outputs` asks for."""

    centre: Program
    """At the mean: x y z, qx qy qz qw, the twist (6), whether there is a fix, its 3, and the
    twist's noise (6)."""
    spread: Program
    """At the sigma points: the pose (6) and the twist (6), for their covariance."""
    places: tuple[Program, Program] | None
    """With a fix: a place to the world, and back. Each reads its vector and then the datum, and
    gives a vector and then the world's heading."""
    accelerations: dict[str, Program]
    """By key under `outputs`. At the sigma points: the vector (3) and its noise (3)."""


def add_frame_prefix(settings: Tree) -> None:
    """Name the robot's own frames in full. A world that is no odom frame is shared."""
    prefix, outputs = settings["frame_prefix"].lstrip("/"), settings["outputs"]
    prefix = settings["frame_prefix"] = prefix + "/" * prefix[-1:].isalnum()
    frames = [(outputs["odometry"], "child_frame"), (outputs["tf"], "odom_frame")]
    frames += [(outputs["odometry"], "frame")] * ("odom" in outputs["odometry"]["frame"])
    for section, key in frames:
        if section[key] and not section[key].startswith(prefix):
            section[key] = prefix + section[key].lstrip("/" * bool(prefix))


def _noise(value: Node, key: str) -> Node:
    if (value.number or 0) < 0:
        raise ExpressionError("is negative. Give zero or more.", key)
    return select(apply("<", value, 0), math.nan, value)


def _places(scope: Scope, fix: Tree) -> tuple[Program, Program]:
    heading = scope.number(fix["heading"], "outputs.fix.heading")
    origin = scope.evaluate(fix["origin"], "outputs.fix.origin", "vector of 3")
    turn = geometry.rpy(constant(0), constant(0), heading)
    reads = tuple(node("read", value=i) for i in range(6))
    given, datum, slots = reads[:3], reads[3:], {i: i for i in range(6)}
    point = geometry.add(origin, geometry.unrotate(turn, geometry.enu(given, datum)))
    apart = geometry.rotate(turn, geometry.add(given, geometry.scale(-1, origin)))
    place = geometry.geodetic(apart, datum)
    return Program([*point, heading], reads=slots), Program([*place, heading], reads=slots)


def _accelerations(space: StateSpace, settings: Tree) -> dict[str, Program]:
    key = "outputs.acceleration_noise"
    noise = space.at_mean.evaluate(settings["acceleration_noise"], key)
    noise = (noise,) * 3 if isinstance(noise, Node) else noise
    if not isinstance(noise, tuple) or len(noise) != 3:
        raise ExpressionError("needs one number, or three.", key)
    noise = [_noise(value, key) for value in noise]
    given = {
        "acceleration": settings["acceleration"],
        "imu.acceleration": settings["imu"]["acceleration"],
    }
    return {
        name: Program(
            space.turns.bent(
                [*space.at_points.evaluate(source, f"outputs.{name}", "vector of 3"), *noise]
            ),
            per_point=True,
        )
        for name, source in given.items()
        if source is not None
    }


def _values(scope: Scope, given: Tree) -> tuple[list[Node], Rotation]:
    values = [
        constant(0) if given[name] is None else scope.number(given[name], f"{_KEY}.{name}")
        for name in (*POSE_VALUES, *TWIST_VALUES)
    ]
    if given["orientation"] is None:
        return values, geometry.rpy(*values[3:6])
    if any(given[name] is not None for name in POSE_VALUES[3:]):
        raise ExpressionError("takes 'orientation' or roll, pitch and yaw. Remove one.", _KEY)
    return values, scope.evaluate(given["orientation"], f"{_KEY}.orientation", "rotation")


def build_outputs(space: StateSpace, settings: Tree) -> Outputs | None:
    """None when the model publishes no odometry."""
    given, fix = settings["odometry"]["values"], settings["fix"]
    if settings["odometry"]["topic"] in _OTHER_TOPICS:
        raise ExpressionError("is taken by another output. Rename it.", "outputs.odometry.topic")
    if all(source is None for source in given.values()):
        asked = {
            "fix": fix["position"] is not None,
            "acceleration": settings["acceleration"] is not None,
            "imu": settings["imu"]["publish"],
        }
        for name in (name for name in asked if asked[name]):
            raise ExpressionError(f"needs {_KEY} too.", f"outputs.{name}")
        return None
    centre, orientation = _values(space.at_mean, given)
    spread, turned = _values(space.at_points, given)
    if given["orientation"] is not None:
        spread[3:6] = geometry.rotvec(geometry.compose(turned, geometry.inverse(orientation)))
    # Not the pose, whose covariance is to be the state's own.
    spread[6:] = space.turns.bent(spread[6:])
    place = geometry.vector(0, 0, 0, 0)
    if fix["position"] is not None:
        place = geometry.vector(
            space.at_mean.number(fix["when"], "outputs.fix.when"),
            space.at_mean.evaluate(fix["position"], "outputs.fix.position", "vector of 3"),
        )
    keys = {name: f"outputs.odometry.noise.{name}" for name in TWIST_VALUES}
    noise = [
        _noise(space.at_mean.number(settings["odometry"]["noise"][name], key), key)
        for name, key in keys.items()
    ]
    return Outputs(
        Program([*centre[:3], *orientation.axis, orientation.w, *centre[6:], *place, *noise]),
        Program(spread, per_point=True),
        None if fix["position"] is None else _places(space.at_mean, fix),
        _accelerations(space, settings),
    )
