"""Which states are the robot's place and heading, for parking and for the search."""

from dataclasses import dataclass

from rspkf_ros.errors import suggest
from rspkf_ros.expressions.parser import ExpressionError
from rspkf_ros.expressions.program import Program
from rspkf_ros.model.space import StateSpace
from rspkf_ros.parameters.document import Tree


@dataclass(frozen=True)
class Body:
    """Places in the mean are -1 where the model names no such state."""

    x: int
    y: int
    heading: int
    """The angle, or the z entry of the rotation."""
    rotation: int
    """The rotation's first entry."""
    motion: Program
    """At the mean: the velocity (3) and the acceleration (3)."""


def build_body(space: StateSpace, settings: Tree) -> Body:
    """Check `body`."""
    position, heading = settings["position"], settings["heading"]
    if len(position) not in (0, 2) or set(position) - set(space.names):
        raise ExpressionError("must name two states, as in 'x y'.", "body.position")
    turning = [name for name, at in space.places.items() if at[0] in space.angles + space.rotations]
    if heading is not None and heading not in turning:
        message = f"'{heading}' is no angle or rotation. {suggest(heading, turning)}"
        raise ExpressionError(message, "body.heading")
    if settings["search"] and not (position and heading):
        raise ExpressionError("needs 'position' and 'heading' beside it.", "body.search")
    x, y = (space.names.index(name) for name in position) if position else (-1, -1)
    place = space.places.get(heading, [-1])
    motion = [
        part
        for key in ("velocity", "acceleration")
        for part in space.at_mean.evaluate(settings[key], f"body.{key}", "vector of 3")
    ]
    return Body(x, y, place[-1], place[0] if len(place) > 1 else -1, Program(motion))
