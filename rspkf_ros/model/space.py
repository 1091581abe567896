"""The names of a model, and where their numbers lie in the vector that kernels read.

That vector is the mean of the states and of their error terms, then `t` and `dt`, then the
values held from messages.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.functions import expect
from rspkf_ros.expressions.geometry import Rotation
from rspkf_ros.expressions.graph import Node, apply, constant, leaves, node
from rspkf_ros.expressions.lookup import Table, Words
from rspkf_ros.expressions.parser import ExpressionError, Scope
from rspkf_ros.model.suspects import lay_out_suspects
from rspkf_ros.model.terms import OFFSET, SCALE, Term, lay_out_terms
from rspkf_ros.model.turning import Turns
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.declare import check_name
from rspkf_ros.parameters.document import Document, Problems, Tree

BUILT_IN = ("interval", "heard_at", "parked_until", "searching", "stands")
"""Held values that the filter itself sets. A model may take these names for its own use."""


def held_names(settings: Tree, is_input: bool) -> list[str]:
    """What a source holds: its `keep` names or, for an input with none, all that it reads."""
    return list(settings["keep"] or (settings["read"] if is_input else ()))


def term_value(term: Term, at_points: bool = True) -> Node:
    """A term as a node: at a sigma point, or else at the mean."""
    if not term.places:
        return constant(term.settings["mean"])
    mean = node("scope", value=term.places[0])
    return mean + node("offset", value=term.places[0]) if at_points else mean


class Pose(NamedTuple):
    """The states that are the robot's pose, as far as the model names them."""

    position: dict[int, int]
    """The place of each axis's."""
    turn: str | None
    """The rotation, or the angle about z."""

    @property
    def plane(self) -> list[int]:
        """The places of x and y, as far as it has them."""
        return [place for axis, place in self.position.items() if axis < 2]


class StateSpace:
    """A rotation `q` takes three places in the mean, named `q_x`, `q_y` and `q_z`.

    There are `n` states, and `size` counts the error terms after them too.
    """

    def __init__(self, settings: Tree, problems: Problems) -> None:
        self.declared: list[str] = settings["states"]
        for key in ("angles", "rotations"):
            for name in (name for name in settings[key] if name not in self.declared):
                problems.add(key, f"'{name}' is not a state. {suggest(name, self.declared)}")
        for name in set(settings["angles"]) & set(settings["rotations"]):
            problems.add("angles", f"'{name}' is a rotation too. Keep one.")
        self.names: list[str] = []
        self.places: dict[str, range] = {}
        for name in self.declared:
            parts = (
                [f"{name}_{axis}" for axis in "xyz"] if name in settings["rotations"] else [name]
            )
            self.places[name] = range(len(self.names), len(self.names) + len(parts))
            self.names += parts
        self.n = len(self.names)
        if not 0 < self.n <= limits.STATES:
            problems.add("states", f"there are {self.n}. Give 1 to {limits.STATES}.")
        problems.check()
        self.turns = Turns(self.places, settings, problems)
        self.angles = [self.places[name][0] for name in settings["angles"]]
        self.rotations = [self.places[name][0] for name in settings["rotations"]]
        self.terms = lay_out_terms(settings, self.names, problems)
        self.size = size = self.n + sum(len(term.places) for term in self.terms if term.is_added)
        self._settings = settings
        self.time, self.step = node("scope", value=size), node("scope", value=size + 1)
        self.held = {name: size + 2 + i for i, name in enumerate(self._claim(settings, problems))}
        self.parts, self.mistakes = lay_out_suspects(settings, problems)
        built_in = [*BUILT_IN, *(m.flag for m in self.mistakes), *(p.flag for p in self.parts)]
        for name in {name for name in built_in if built_in.count(name) > 1}:
            problems.add("sensors", f"two parts would both be called '{name}'. Rename one.")
        self.built_in = {name: size + 2 + len(self.held) + i for i, name in enumerate(built_in)}
        """They end with the flags of a story: `stands`, the mistakes, and then the parts."""
        taken = {*self.names, *self.declared, *self.held}
        taken |= {name for key in ("constants", "tables", "define") for name in settings[key]}
        self.held |= {f"({n})" if n in taken else n: at for n, at in self.built_in.items()}
        self.words = Words()
        tables = {}
        for name, rows in settings["tables"].items():
            with problems.at(f"tables.{name}"):
                tables[name] = Table(rows, self.words)
        problems.check()
        self.tables = tables
        fixed = {"pi": constant(math.pi), **tables}
        self.constants = Scope(self.words, fixed, settings["constants"], "constants")
        self._definitions = settings["define"]
        self.at_mean = self.scope(self.mean(), at_points=False)
        self.at_points = self.scope(self.points())

    @classmethod
    def of_names(cls, states: list[str], angles: list[str], rotations: list[str]) -> "StateSpace":
        """The space of a model of which only the states are known."""
        named: Tree = {"states": states, "angles": angles, "rotations": rotations, "turns_with": {}}
        named["filter"] = {"calibrate": False, "faults": False}
        rest: Tree = {key: {} for key in ("tables", "constants", "define", "inputs", "sensors")}
        return cls(named | rest, Problems(Document({})))

    @property
    def pose(self) -> Pose:
        """By `outputs.odometry.values`, else by `body`, else by the usual names."""
        values, body = self._settings["outputs"]["odometry"]["values"], self._settings["body"]
        named = zip("xyz", [*body["position"], None, None, None], strict=False)
        position = [values[axis] or name or axis for axis, name in named]
        turn = values["orientation"] or values["yaw"] or body["heading"] or "yaw"
        return Pose(
            {axis: self.names.index(n) for axis, n in enumerate(position) if n in self.names},
            turn if turn in [*self._settings["angles"], *self._settings["rotations"]] else None,
        )

    def free_rates(self, models: Iterable[Node], rates: Mapping[int, Node]) -> list[bool]:
        """Whether each h reads a rate that only sensors tell, and no place or driven state."""
        inputs, pose = self._settings["inputs"].values(), self.pose
        held = {self.held[name] for entry in inputs for name in held_names(entry, True)}
        barred = {i for i, rate in rates.items() if leaves("scope", rate) & held}
        barred |= set(pose.position.values())
        causes = {j for i, rate in rates.items() for j in leaves("offset", rate) - {i}}
        causes -= set(self.places.get(pose.turn or "", ()))
        reads = (leaves("offset", model) for model in models)
        return [bool(read & causes) and read.isdisjoint(barred) for read in reads]

    def states_pushed_by(self, term: Term) -> list[str]:
        """Those to whose rate it adds. A channel of the same name goes first."""
        if term.effect != OFFSET or not term.is_added:
            return []
        entry = (self._settings["inputs"] | self._settings["sensors"])[term.source]
        return [name for name in term.of if name in self.names and name not in entry["channels"]]

    def _claim(self, settings: Tree, problems: Problems) -> list[str]:
        """Check that no name means two things, and return those that are held."""
        owners = dict.fromkeys(("t", "dt", "pi"), "built in")
        claims = [(name, "states") for name in [*self.names, *settings["rotations"]]]
        for key in ("constants", "tables", "define"):
            claims += [(name, f"{key}.{name}") for name in settings[key]]
        held: dict[str, str] = {}
        for section in ("inputs", "sensors"):
            for source, entry in settings[section].items():
                key = f"{section}.{source}"
                for name in held_names(entry, section == "inputs"):
                    place = f"{key}.{'keep' if entry['keep'] else 'read'}.{name}"
                    if name in held and not entry["keep"]:
                        claims.append((name, place))
                    held.setdefault(name, place)
                held.update({f"{rule}_started": f"{key}.start.{rule}" for rule in entry["start"]})
        for name, key in [*held.items(), *claims]:
            with problems.at(key):
                if check_name(name) in owners:
                    raise RspkfError(f"the name '{name}' is taken ({owners[name]}). Rename one.")
            owners[name] = key
        return list(held)

    def mean(self) -> dict[str, Any]:
        """Each state at the mean."""
        return {
            name: node("scope", value=place[0])
            if len(place) == 1
            else geometry.rotation(tuple(node("scope", value=i) for i in place))
            for name, place in self.places.items()
        }

    def offsets(self, name: str) -> geometry.Vector:
        """How far a sigma point lies from the mean in one state."""
        return tuple(node("offset", value=i) for i in self.places[name])

    def points(self) -> dict[str, Any]:
        """Each state at a sigma point, before `turns` has bent it."""
        return {
            name: geometry.compose(geometry.rotation(self.offsets(name)), mean)
            if isinstance(mean, Rotation)
            else mean + self.offsets(name)[0]
            for name, mean in self.mean().items()
        }

    def _corrected_held(self, at_points: bool) -> dict[str, Node]:
        """Less their offsets, and over their scales. An input that reads all zeros is at rest."""
        raw = {name: node("scope", value=place) for name, place in self.held.items()}
        held, added = dict(raw), [term for term in self.terms if term.is_added]
        for effect in (OFFSET, SCALE):
            for term in (term for term in added if term.effect == effect):
                is_input = term.source in self._settings["inputs"]
                entry = self._settings["inputs" if is_input else "sensors"][term.source]
                own, value = held_names(entry, is_input), term_value(term, at_points)
                moves = apply("!=", sum(apply("fabs", raw[name]) for name in own), 0)
                for name in (
                    name for name in term.of if name in own and name not in entry["channels"]
                ):
                    reading = held[name]
                    held[name] = (
                        reading / (1 + value) if effect == SCALE else reading - moves * value
                    )
        return held

    def scope(
        self, states: Mapping[str, Any], time: Node | None = None, at_points: bool = True
    ) -> Scope:
        """All the model's names, with these values for the states."""
        held = self._corrected_held(at_points)
        values = {**states, **held, "t": time or self.time, "dt": self.step}
        return self.constants.inner(values, self._definitions, "define")

    def by_state(self, given: Any, key: str) -> dict[str, Any]:
        """A setting as a mapping, which may have been a list in order or one value for all."""
        if isinstance(given, list):
            names = self.declared if len(given) == len(self.declared) else self.names
            if len(given) != len(names):
                count = f"has {len(given)} values for {len(names)} states"
                raise ExpressionError(f"{count}. Give one for each of {' '.join(names)}.", key)
            return dict(zip(names, given, strict=True))
        if not isinstance(given, Mapping):
            return {} if given is None else dict.fromkeys(self.declared, given)
        for name in (name for name in given if name not in [*self.declared, *self.names]):
            message = f"'{name}' is not a state. {suggest(name, self.declared)}"
            raise ExpressionError(message, f"{key}.{name}")
        return dict(given)

    def place(self, name: str) -> Sequence[int]:
        """Where a state, or one axis of a rotation, lies in the mean."""
        return self.places.get(name) or [self.names.index(name)]

    def variances(self, given: Any, scope: Scope, key: str) -> dict[int, Node]:
        """Numbers that cannot be negative, by place. A rotation takes one, or one an axis."""
        result: dict[int, Node] = {}
        for name, source in self.by_state(given, key).items():
            place, at = self.place(name), f"{key}.{name}"
            value = scope.evaluate(source, at)
            if isinstance(value, Node):
                value = (value,) * len(place)
            if not isinstance(value, tuple) or len(value) != len(place):
                raise ExpressionError(f"needs one number{', or three' * (len(place) > 1)}.", at)
            if any((entry.number or 0) < 0 for entry in value):
                raise ExpressionError("is negative. Give zero or more.", at)
            result.update(zip(place, value, strict=True))
        return result

    def means(self, given: Any, scope: Scope, key: str) -> dict[int, Node]:
        """Values of states, by place. A rotation may be given as roll, pitch and yaw."""
        result: dict[int, Node] = {}
        for name, source in self.by_state(given, key).items():
            place, at = self.place(name), f"{key}.{name}"
            if len(place) == 1:
                result[place[0]] = scope.number(source, at)
                continue
            value = scope.evaluate(source, at, "vector of 3" if isinstance(source, list) else None)
            turn = geometry.rpy(*value) if isinstance(source, list) else expect(value, "rotation")
            result.update(zip(place, geometry.rotvec(turn), strict=True))
        return result
