"""The states by whose error a model is judged."""

from typing import NamedTuple

from rspkf_ros.model.model import Model


class Scored(NamedTuple):
    """Some states, with what they are called together."""

    name: str
    unit: str
    places: list[int]


def scored_states(model: Model) -> Scored:
    """The position, else the angles, else all.

    A position is what the odometry publishes as such, or else the states x, y and z.
    """
    space, values = model.space, model.settings["outputs"]["odometry"]["values"]
    names = [values[axis] if model.outputs else axis for axis in "xyz"]
    if position := [space.names.index(name) for name in names if name in space.names]:
        return Scored("position", "m", position)
    if turning := [*space.angles, *(i + axis for i in space.rotations for axis in range(3))]:
        return Scored("orientation", "rad", turning)
    return Scored("state", "", list(range(space.n)))
