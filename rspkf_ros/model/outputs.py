"""The kernels behind the odometry and the filtered fix."""

from dataclasses import dataclass

from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.geometry import Rotation
from rspkf_ros.expressions.graph import Node, constant
from rspkf_ros.expressions.parser import ExpressionError, Scope
from rspkf_ros.expressions.program import Program
from rspkf_ros.model.space import StateSpace
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.output_keys import POSE_VALUES, TWIST_VALUES

_KEY = "outputs.odometry.values"


@dataclass(frozen=True)
class Outputs:
    """What `outputs` asks for."""

    centre: Program
    """At the mean: x y z, qx qy qz qw, the twist (6), then whether there is a fix, and its 3."""
    spread: Program
    """At the sigma points: the pose (6) and the twist (6), for their covariance."""
    has_fix: bool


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
    if all(source is None for source in given.values()):
        if fix["position"] is not None:
            raise ExpressionError(f"needs {_KEY} too, for its covariance.", "outputs.fix")
        return None
    centre, orientation = _values(space.at_mean, given)
    spread, turned = _values(space.at_points, given)
    if given["orientation"] is not None:
        spread[3:6] = geometry.rotvec(geometry.compose(turned, geometry.inverse(orientation)))
    place = geometry.vector(0, 0, 0, 0)
    if fix["position"] is not None:
        place = geometry.vector(
            space.at_mean.number(fix["when"], "outputs.fix.when"),
            space.at_mean.evaluate(fix["position"], "outputs.fix.position", "vector of 3"),
        )
    return Outputs(
        Program([*centre[:3], *orientation.axis, orientation.w, *centre[6:], *place]),
        Program(spread, per_point=True),
        fix["position"] is not None,
    )
