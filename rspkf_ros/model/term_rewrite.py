"""Put error terms into a model's graph. This is the one place that says what each does."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from rspkf_ros.errors import suggest
from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.geometry import Rotation, Vector
from rspkf_ros.expressions.graph import Node, apply, at_mean, constant, node, reachable, substitute
from rspkf_ros.expressions.parser import ExpressionError, Scope
from rspkf_ros.model.space import StateSpace, term_value
from rspkf_ros.model.terms import CRAB, DELAY, MOUNT, MOUNT_PARTS, OFFSET, SCALE, SLOW, Term


class Rewritten(NamedTuple):
    """One source's channels, with its terms."""

    models: list[Node]
    unseen: dict[tuple[int, int], Node]
    """For a state and a term: the state's error that would hide one unit of the term's."""
    subject: Node
    """Which landmark an element is of, for its slow error and its faults."""


def rewrite(
    space: StateSpace,
    rates: Mapping[int, Node],
    key: str,
    models: Mapping[str, Node],
    scope: Scope,
) -> Rewritten:
    """`rates` are the states' own, and `scope` is the source's, both at the sigma points."""
    source = key.partition(".")[2]
    terms = [term for term in space.terms if term.source == source and term.is_added]
    shifts = {term.name: _shift(space, rates, term, key) for term in terms}
    rewritten = []
    for channel, model in models.items():
        own = [term for term in terms if channel in term.of]
        moved: dict[Node, Node] = {}
        for term in own:
            for place, shift in shifts[term.name].items():
                offset = node("offset", value=place)
                moved[offset] = moved.get(offset, offset) + term_value(term) * shift
        (model,) = substitute([model], moved)
        for term in (term for term in own if term.effect == SCALE):
            if term.settings["per"] is None:
                model = _scaled(space, term, model)
        for term in (term for term in own if term.effect in (SCALE, OFFSET)):
            if (per := term.settings["per"]) is not None:
                model += term_value(term) * scope.number(per, f"{key}.terms.{term.name}.per")
            elif term.effect == OFFSET:
                model += term_value(term)
        rewritten.append(model)
    unseen = {
        (place, term.places[0]): -node("scope", value=place) / _factor(term)
        for place, term in _scales_of_rates(space).items()
    }
    for term in (term for term in terms if term.places and term.of and term.effect != SCALE):
        for place in (
            space.pose.position.values() if term.effect == MOUNT else _passed_for(space, term)
        ):
            if place in shifts[term.name]:
                unseen[place, term.places[0]] = -at_mean([shifts[term.name][place]])[0]
    return Rewritten(rewritten, unseen, _subject(space, terms, key, list(models.values())))


def _scaled(space: StateSpace, term: Term, model: Node) -> Node:
    """A rate's scale is learnt from that rate alone, and not from a noisy turn of a lever arm."""
    rates = [node("scope", value=place) for place in _passed_for(space, term)]
    if not (rates and term.places):
        return model * (1 + term_value(term))
    (centre,) = at_mean([model])
    (rest,) = substitute([centre], dict.fromkeys(rates, constant(0)))
    return model * _factor(term) + node("offset", value=term.places[0]) * (centre - rest)


def crabbed(
    space: StateSpace, law: dict[str, Any], scope: Scope, is_discrete: bool, at_points: bool
) -> dict[str, Any]:
    """The process's `derivative` or `next`, with the travel turned by the inputs' crab angles."""
    for term in (term for term in space.terms if term.name == CRAB and not term.of):
        names = [space.names[at] for at in space.pose.plane]
        if len(law.keys() & names) < 2:
            message = "needs x and y to move. Name their states under 'outputs.odometry.values'."
            raise ExpressionError(message, f"inputs.{term.source}.terms.{CRAB}")
        starts = [scope.look_up(name) if is_discrete else constant(0) for name in names]
        east, north = (law[name] - start for name, start in zip(names, starts, strict=True))
        cos, sin = (apply(part, term_value(term, at_points)) for part in ("cos", "sin"))
        turned = starts[0] + cos * east - sin * north, starts[1] + cos * north + sin * east
        law = law | dict(zip(names, turned, strict=True))
    return law


def pushed(
    space: StateSpace, law: dict[str, Any], scope: Scope, is_discrete: bool, at_points: bool
) -> dict[str, Any]:
    """The same, with each offset that acts on a state added to that state's rate."""
    for term in space.terms:
        for name in space.states_pushed_by(term):
            per = term.settings["per"]
            key = f"sensors.{term.source}.terms.{term.name}.per"
            push = term_value(term, at_points) * (1 if per is None else scope.number(per, key))
            still = scope.look_up(name) if is_discrete else 0
            law = law | {name: law.get(name, still) + push * (space.step if is_discrete else 1)}
    return law


def _shift(space: StateSpace, rates: Mapping[int, Node], term: Term, key: str) -> dict[int, Node]:
    """How far a unit of a delay or of a mount moves each state, as the sensor sees it."""
    if term.effect == DELAY:
        return {place: -rate for place, rate in rates.items()}
    if term.effect != MOUNT:
        return {}
    pose, part = space.pose, MOUNT_PARTS.index(term.name.partition("_")[2])
    if pose.turn is None:
        message = "needs the robot's pose. Name its states under 'outputs.odometry.values'."
        raise ExpressionError(message, f"{key}.terms.{term.name}")
    turn = (space.points() if part < 3 else space.mean())[pose.turn]
    if not isinstance(turn, Rotation):
        turn = geometry.rpy(constant(0), constant(0), turn)
    along: Vector = geometry.rotate(turn, geometry.vector(*(part % 3 == i for i in range(3))))
    if part < 3:
        return {place: along[axis] for axis, place in pose.position.items()}
    places = space.places[pose.turn]
    return dict(zip(places, along[-len(places) :], strict=True))


def _passed_for(space: StateSpace, term: Term) -> list[int]:
    for name in (name for name in term.settings["passes_for"] if name not in space.names):
        message = f"'{name}' is not a state. {suggest(name, space.names)}"
        raise ExpressionError(message, f"sensors.{term.source}.terms.{term.name}.passes_for")
    return [space.names.index(name) for name in term.settings["passes_for"]]


def _scales_of_rates(space: StateSpace) -> dict[int, Term]:
    """Of several scales on one rate, the surest stands for all."""
    scales = [term for term in space.terms if term.effect == SCALE and term.places]
    scales.sort(key=lambda term: term.settings["deviation"] or math.inf, reverse=True)
    surest = {place: term for term in scales for place in _passed_for(space, term)}
    return surest if space.size > space.n else {}


def _factor(scale: Term) -> Node:
    """At the mean. A scale that is one of the model's own states is the whole factor."""
    return term_value(scale, at_points=False) + scale.is_added


def in_read_units(space: StateSpace, law: dict[str, Any]) -> dict[str, Any]:
    """Give whatever pushes a rate the same doubt of scale as that rate's sensor has.

    Otherwise wheels would learn their scale from an accelerometer. Its vibration would then be in
    both the slope and the innovation, and bias the fit: the errors-in-variables problem.
    """
    scales = _scales_of_rates(space)
    for place, term in scales.items():
        if (name := space.names[place]) in law:
            rates = [node("scope", value=i) for i, other in scales.items() if other is term]
            (push,) = substitute(at_mean([law[name]]), dict.fromkeys(rates, constant(0)))
            error = node("offset", value=term.places[0])
            law = law | {name: law[name] - push / _factor(term) * error}
    return law


def _subject(space: StateSpace, terms: list[Term], key: str, models: list[Node]) -> Node:
    parts = [part for part in space.parts if part.source == key.partition(".")[2] and part.table]
    tables = {f"parts.{part.name}": part.table for part in parts}
    tables |= {f"terms.{t.name}": t.settings["table"] for t in terms if t.effect == SLOW}
    for name, table in tables.items():
        if table is None:
            return node("read", value="index")
        for row in reachable(models):
            if row.op == "row" and row.value is space.tables[table] and not row.varying:
                return row
        message = f"no channel looks a row of '{table}' up by the message. Remove this."
        raise ExpressionError(message, f"{key}.{name}.table")
    return constant(0)
