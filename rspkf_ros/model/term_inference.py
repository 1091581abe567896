"""The error terms that the equations of a source with no kind suggest."""

from collections.abc import Iterable, Sequence

import numpy as np

from rspkf_ros.expressions.graph import (
    Node,
    constant,
    is_affine,
    leaves,
    node,
    reachable,
    substitute,
)
from rspkf_ros.expressions.sample_values import slopes
from rspkf_ros.model.process import Process
from rspkf_ros.model.source import Source
from rspkf_ros.model.space import StateSpace
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.document import Tree

_EXACT_USES = ("==", "!=", "row", "floor", "ceil", "trunc", "rint", "fmod")
"""What meets one of these is a code or a count, which no scale may touch."""


def _states_in(outputs: Iterable[Node]) -> set[int]:
    return leaves("offset", *outputs)


def _is_distance(model: Node, places: set[int]) -> bool:
    """Whether it changes by about a metre a metre. A latitude does not, and has no scale."""
    return bool((abs(np.linalg.norm(slopes(model, places), axis=0) - 1) < 0.9).any())


class Inference:
    """Looks at a model that was built without terms."""

    def __init__(self, space: StateSpace, process: Process, sources: Sequence[Source]) -> None:
        self._space, self._rates, self._is_alone = space, process.rates, len(sources) == 1
        self._angular = {*space.angles, *(i + k for i in space.rotations for k in range(3))}
        self._turn_rates = [rate for i, rate in self._rates.items() if i in self._angular]
        causes = {j for i, rate in self._rates.items() for j in _states_in([rate]) - {i}}
        self._speeds = causes - self._angular - set(space.pose.position.values())
        self._plane = set(space.pose.plane)
        observed = _states_in(model for source in sources for model in source.observe.outputs)
        self._has_odometer = bool(observed & self._speeds)
        sights = [_states_in([model]) for source in sources for model in source.observe.outputs]
        # Against these a rate's scale could show. A height or a tilt alone would be too weak.
        weak = {space.pose.position.get(2), *self._angular} - set(space.angles)
        self._placed = {
            i for s in sights if not s & self._speeds for i in s & self._rates.keys() - weak
        }

    def terms_of(self, source: Source) -> Tree:
        """As its `terms` would list them."""
        terms = self._of_input(source) if source.is_input and not source.settings["keep"] else {}
        placed = []
        for name, model, is_measured in zip(
            source.channels, source.observe.outputs, source.are_measured, strict=True
        ):
            states = _states_in([model])
            if is_measured and states & self._speeds and not states & self._plane:
                terms |= self._of_rate(name, states, terms)
            elif is_measured and states:
                terms |= self._of_place(source, name, model)
                placed += [name] if states & self._rates.keys() else []
        pose = self._space.pose
        # Only differences of delay and of mount show, so a lone sensor is the reference.
        if placed and not self._is_alone:
            terms["delay"] = {"deviation": priors.DELAY, "of": placed}
            if not self._has_odometer:
                terms["delay"]["passes_for"] = [
                    self._space.names[i] for i in pose.position.values()
                ]
            seen = _states_in(source.observe.outputs)
            for axis in (axis for axis in (0, 1) if pose.turn and pose.position.get(axis) in seen):
                terms[f"mount_{'xy'[axis]}"] = {"deviation": priors.USUAL_LEVER, "of": placed}
        return terms

    def _of_input(self, source: Source) -> Tree:
        terms, moving = {}, reachable(self._rates.values())
        codes = {arg for user in moving if user.op in _EXACT_USES for arg in user.args}
        codes |= {user.args[0] for user in moving if user.op == "select"}
        for name in source.settings["read"]:
            held = node("scope", value=self._space.held[name])
            if held in moving and held not in codes:
                terms[f"scale_{name}"] = {"deviation": priors.ODOMETER_SCALE}
                if held in reachable(self._turn_rates):
                    terms[f"offset_{name}"] = {"deviation": priors.TURN_OFFSET}
        pose = self._space.pose
        travel = [self._rates.get(pose.position.get(axis, -1), constant(0)) for axis in (0, 1)]
        reads = {node("scope", value=self._space.held[name]) for name in source.settings["read"]}
        is_flat = pose.turn is not None and len(self._space.places[pose.turn]) == 1
        if is_flat and not source.channels and all(reads & {*reachable([way])} for way in travel):
            terms["mount_yaw"] = {"deviation": priors.ANGLE}
        return terms

    def _of_rate(self, name: str, states: set[int], known: Tree) -> Tree:
        speeds = [self._space.names[i] for i in sorted(states & self._speeds)]
        # Channels of the same rates are axes of one reading, which have one scale.
        key = next((k for k, t in known.items() if t.get("passes_for") == speeds), f"scale_{name}")
        of = [*known.get(key, {}).get("of", ()), name]
        terms: Tree = {key: {"deviation": priors.ODOMETER_SCALE, "of": of, "passes_for": speeds}}
        terms[key]["learn"] = bool(self._placed - self._angular)
        if states <= _states_in(self._turn_rates) - self._angular:
            terms[key]["learn"] = bool(self._placed)
            terms[f"offset_{name}"] = {"deviation": priors.TURN_OFFSET}
        return terms

    def _of_place(self, source: Source, name: str, model: Node) -> Tree:
        """A reading that is not a straight line in the position is a view of some landmark."""
        rows = {row.value for row in reachable([model]) if row.op == "row" and not row.varying}
        table = next((key for key, table in self._space.tables.items() if table in rows), None)
        places = set(self._space.pose.position.values())
        others = {node("offset", value=i): constant(0) for i in _states_in([model]) - places}
        is_view = not is_affine(substitute([model], others))
        slow: Tree = {"time": priors.SIGHTING_TIME if is_view or table else priors.SATELLITE_TIME}
        terms: Tree = {f"slow_{name}": slow | ({"table": table} if table else {})}
        if source.settings["channels"][name]["angle"]:
            terms[f"offset_{name}"] = {"deviation": priors.ANGLE}
        elif is_view and _is_distance(model, places):
            terms[f"scale_{name}"] = {"deviation": priors.RANGE_SCALE}
            terms[f"offset_{name}"] = {"deviation": priors.RANGE_OFFSET}
        return terms
