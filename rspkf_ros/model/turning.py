"""Which states turn with a rotation, and the sigma points that follow from it."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rspkf_ros.core.sigma_point_filter import Axes
from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.geometry import Vector
from rspkf_ros.expressions.graph import Node, at_mean, constant, leaves, node, substitute
from rspkf_ros.expressions.sample_values import evaluate
from rspkf_ros.parameters.document import Problems, Tree

_TRIALS = 8
_TRIAL_TURN = 0.5  # Radians.
_ROUNDING = 1e-4  # The share of h's range over the trials by which an unseen turn may change it.
_ANYWHERE = (3.7, -2.3)  # A pivot that is special to no sensor.


class Group(NamedTuple):
    """The two or three states of one point or vector."""

    turns: tuple[int, ...]
    """The places of the turns that it follows. A pair follows only that about z."""
    places: tuple[int, ...]
    is_point: bool
    pivot: tuple[float, ...]
    """About which a turn must be unseen, for a sensor to tell nothing of the world's axes."""

    def turn_in(self, errors: Sequence[Node]) -> Vector:
        """φ, from the error of each state."""
        return geometry.vector(0, 0, *(errors[i] for i in self.turns))[-3:]

    def part_in(self, values: Sequence[Node]) -> Vector:
        """Its own three, from the value of each state."""
        return geometry.vector(*(values[i] for i in self.places), 0)[:3]


class Turns:
    """The model's `turns_with`. See `core.invariant` for the error that it brings."""

    def __init__(self, places: dict[str, range], settings: Tree, problems: Problems) -> None:
        self.groups: list[Group] = []
        self._offsets = [node("offset", value=i) for place in places.values() for i in place]
        turners = [*settings["angles"], *settings["rotations"]]
        free = {name: place[0] for name, place in places.items() if name not in turners}
        for name, given in settings["turns_with"].items():
            if name not in turners:
                message = f"'{name}' is no angle or rotation. {suggest(name, turners)}"
                problems.add(f"turns_with.{name}", message)
                continue
            for key in ("points", "vectors"):
                for states in given[key]:
                    with problems.at(f"turns_with.{name}.{key}"):
                        own = _claim(states, free, len(places[name]) > 1)
                        turns = tuple(places[name])[0 if len(own) == 3 else -1 :]
                        pivot = tuple(given["about"] or _ANYWHERE)
                        self.groups.append(Group(turns, own, key == "points", pivot))

    def bent(self, outputs: Iterable[Node], axes: Sequence[Axes] = ()) -> list[Node]:
        """The same expressions, at sigma points whose turning states lie on their arcs.

        A group that is read along the world's `axes` is left as it is.
        """
        offsets: dict[Node, Node] = {}
        for group, along in itertools.zip_longest(self.groups, axes):
            if along == Axes.WORLD:
                continue
            straight = group.part_in(self._offsets)
            arc = geometry.along_arc(group.turn_in(self._offsets), straight)
            offsets |= dict(zip(straight[: len(group.places)], arc, strict=False))
        return substitute(outputs, offsets)

    def axes_of(self, models: Sequence[Node], sees_world: Sequence[bool]) -> tuple[Axes, ...]:
        """Along which a sensor reads each group, given what `is_seen_by` says of its channels."""
        found = [Axes.NONE] * len(self.groups)
        for model, sees in zip(models, sees_world, strict=True):
            needed = leaves("offset", model)
            for k, group in enumerate(self.groups):
                if needed & set(group.places):
                    found[k] = max(found[k], Axes.WORLD if sees else Axes.BODY)
        return tuple(found)

    def is_seen_by(self, model: Node, is_angle: bool) -> bool:
        """Whether h changes when the whole robot is turned about the vertical.

        That is tried at a few arbitrary states. An h with no value at any of them is taken to.
        """
        if not self.groups:
            return False
        mean = [node("scope", value=i) for i in range(len(self._offsets))]
        turned = [constant(0)] * len(mean)
        for group in self.groups:
            turned[group.turns[-1]] = constant(_TRIAL_TURN)
            x, y, _ = group.part_in(mean)
            x, y = (x - group.pivot[0], y - group.pivot[1]) if group.is_point else (x, y)
            turned[group.places[0]], turned[group.places[1]] = -_TRIAL_TURN * y, _TRIAL_TURN * x
        (moved,) = substitute(self.bent([model]), dict(zip(self._offsets, turned, strict=True)))
        pair = at_mean([model, moved])
        values = np.array(evaluate(pair, _TRIALS))
        before, after = values[:, np.isfinite(values).all(axis=0)]
        change = (after - before + math.pi) % math.tau - math.pi if is_angle else after - before
        return not len(change) or bool(np.abs(change).max() > _ROUNDING * np.ptp(before))


def _claim(states: list[str], free: dict[str, int], in_space: bool) -> tuple[int, ...]:
    if len(states) not in ((2, 3) if in_space else (2,)):
        wanted = "two or three states, as in 'x y z'" if in_space else "two states, as in 'x y'"
        raise RspkfError(f"'{' '.join(states)}' must be {wanted}. For several, give a list.")
    places = []
    for name in states:
        if name not in free:
            why = "It is no state, is an angle or a rotation, or turns already."
            raise RspkfError(f"'{name}' cannot turn. {why} {suggest(name, free)}")
        places.append(free.pop(name))
    return tuple(places)
