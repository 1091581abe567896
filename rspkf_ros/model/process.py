"""The process model, as a kernel that moves sigma points by one step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.functions import centre_of, join
from rspkf_ros.expressions.geometry import Rotation, Vector
from rspkf_ros.expressions.graph import Node, at_mean, constant
from rspkf_ros.expressions.parser import ExpressionError, Scope
from rspkf_ros.expressions.program import Program
from rspkf_ros.model.plugin import compile_plugin
from rspkf_ros.model.space import StateSpace
from rspkf_ros.model.term_rewrite import crabbed, in_read_units, pushed
from rspkf_ros.parameters.document import Tree

_NUDGE = 1e-6
_Reached = dict[str, Vector | Rotation]
"""Where a point lands: each rotation that moves, and any other state less its present mean."""


@dataclass(frozen=True)
class Process:
    """How the state moves. Exactly one of `period` and `max_step` is above zero."""

    move: Program
    """Each point one step of `dt` later, less the present mean. If states turn, it is the centre's
    step plus the point's error from where the centre lands."""
    noise: Program
    """The variance that the step adds to each state, then each coupling's slope, at the mean."""
    couplings: tuple[tuple[int, int], ...]
    """Under `noise_form: integrated`, a state with noise and another that it moves."""
    noise_scale: tuple[float, ...]
    rates: Mapping[int, Node]
    """How fast each state that moves does so, at a sigma point. A turn is about the fixed axes."""
    period: float
    max_step: float


def build_process(space: StateSpace, settings: Tree, plugins: Mapping[str, Any]) -> Process:
    """Check `process`, and integrate it if it is continuous."""
    forms = [form for form in ("derivative", "next") if settings[form] is not None]
    forms += [form for form in ("derivative", "next") if form in plugins]
    if len(forms) > 1:
        raise ExpressionError("takes one 'derivative' or one 'next'. Remove the other.", "process")
    discrete = forms == ["next"]
    if discrete != (settings["period"] is not None):
        raise ExpressionError("'next' and 'period' go together. Give both or neither.", "process")
    law = _Law(space, settings, plugins, "next" if discrete else "derivative")
    reached = _next(space, law) if discrete else _runge_kutta(space, law)
    noise = space.variances(settings["noise"], space.at_mean, "process.noise")
    scales = space.variances(settings["noise_scale"], space.constants, "process.noise_scale")
    duration = 1.0 if discrete else space.step
    integrated = settings["noise_form"] == "integrated" and not discrete
    slopes = _couplings(space, law, noise) if integrated else {}
    variances = [duration * noise.get(i, constant(0)) for i in range(space.n)]
    for term in (term for term in space.terms if term.is_added):
        variances += [space.step * term.settings["drift"]] * len(term.places)
    return Process(
        Program(_images(space, reached), per_point=True),
        Program([*variances, *slopes.values()]),
        tuple(slopes),
        tuple(scales[i].value if i in scales else 1.0 for i in range(space.size)),
        _discrete_rates(space, law, settings["period"]) if discrete else _rates(space, law),
        settings["period"] or 0.0,
        0.0 if discrete else settings["max_step"],
    )


class _Law:
    """`derivative` or `next`, from the file or from a plugin."""

    def __init__(
        self, space: StateSpace, settings: Tree, plugins: Mapping[str, Any], form: str
    ) -> None:
        self._space, self._key = space, f"process.{form}"
        self._is_discrete = form == "next"
        self._sources = space.by_state(settings[form], self._key)
        self._rotation_kind = "rotation" if form == "next" else "vector of 3"
        self._plugin = compile_plugin(plugins[form], space.n) if form in plugins else None
        for name in self._sources.keys() - space.places.keys():
            raise ExpressionError(
                "a rotation moves as a whole. Use its own name.", f"{self._key}.{name}"
            )

    def __call__(self, scope: Scope, at_points: bool = True) -> dict[str, Any]:
        law = crabbed(self._space, self._values(scope), scope, self._is_discrete, at_points)
        law = pushed(self._space, law, scope, self._is_discrete, at_points)
        return in_read_units(self._space, law) if at_points else law

    def _values(self, scope: Scope) -> dict[str, Any]:
        places = self._space.places
        if self._plugin is None:
            kinds = {name: self._rotation_kind for name in places if len(places[name]) > 1}
            return {
                name: scope.evaluate(source, f"{self._key}.{name}", kinds.get(name, "number"))
                for name, source in self._sources.items()
            }
        results = self._plugin(scope)
        values: dict[str, Any] = {}
        for name, place in places.items():
            values[name] = (
                results[place[0]] if len(place) == 1 else tuple(results[i] for i in place)
            )
            if len(place) > 1 and self._rotation_kind == "rotation":
                values[name] = geometry.rotation(values[name])
        return values


def _rates(space: StateSpace, law: _Law, states: dict[str, Any] | None = None) -> dict[int, Node]:
    """At the sigma points, or else at these states."""
    scope = space.at_points if states is None else space.scope(states, at_points=False)
    rates: dict[int, Node] = {}
    for name, rate in law(scope, states is None).items():
        turned = geometry.rotate(scope.look_up(name), rate) if isinstance(rate, tuple) else (rate,)
        rates.update(zip(space.places[name], turned, strict=True))
    return rates


def _discrete_rates(space: StateSpace, law: _Law, period: float) -> dict[int, Node]:
    points, rates = space.points(), dict[int, Node]()
    for name, reached in law(space.at_points).items():
        if isinstance(reached, Rotation):
            step = _turn_from(points[name], reached)
        else:
            change = reached - points[name]
            step = (geometry.wrap(change) if space.places[name][0] in space.angles else change,)
        rates.update(zip(space.places[name], geometry.scale(1 / period, step), strict=True))
    return rates


def _couplings(space: StateSpace, law: _Law, noise: Mapping[int, Node]) -> dict[Any, Node]:
    """How far a unit of each noisy scalar state moves each other state in one step."""
    mean, slopes = space.mean(), {}
    rates = _rates(space, law, mean)
    for name, (j, *others) in space.places.items():
        if not others and j in noise and noise[j].number != 0:
            for i, nudged in _rates(space, law, mean | {name: mean[name] + _NUDGE}).items():
                if i != j and nudged is not rates[i]:
                    slopes[j, i] = (nudged - rates[i]) * (space.step / _NUDGE)
    return slopes


def _turn_from(mean: Rotation, reached: Rotation) -> Vector:
    return geometry.rotvec(geometry.compose(reached, geometry.inverse(mean)))


def _images(space: StateSpace, reached: _Reached) -> list[Node]:
    mean = space.mean()
    images = [
        part
        for name, value in reached.items()
        for part in (_turn_from(mean[name], value) if isinstance(value, Rotation) else value)
    ]
    if not space.turns.groups:
        return images
    centre = at_mean(images)
    errors = [image - middle for image, middle in zip(images, centre, strict=True)]
    for name, value in reached.items():
        if isinstance(value, Rotation):
            turn = _turn_from(centre_of(value), value)
            for place, error in zip(space.places[name], turn, strict=True):
                errors[place], images[place] = error, centre[place] + error
    for group in space.turns.groups:
        straight = geometry.straightened(group.turn_in(errors), group.part_in(errors))
        for place, error in zip(group.places, straight, strict=False):
            images[place] = centre[place] + error
    return space.turns.bent(images)


def _next(space: StateSpace, law: _Law) -> _Reached:
    mean, points = space.mean(), space.points()
    steps: _Reached = {name: space.offsets(name) for name in space.declared}
    for name, reached in law(space.at_points).items():
        if isinstance(reached, Rotation):
            steps[name] = reached
        elif space.places[name][0] in space.angles:
            steps[name] = (space.offsets(name)[0] + geometry.wrap(reached - points[name]),)
        else:
            steps[name] = (reached - mean[name],)
    return steps


def _runge_kutta(space: StateSpace, law: _Law) -> _Reached:
    """The classical fourth-order step. A rotation's rate is its spin about its own axes."""
    points = space.points()

    def advanced(name: str, change: Vector) -> Any:
        if isinstance(points[name], Rotation):
            return geometry.compose(points[name], geometry.rotation(change))
        return points[name] + change[0]

    rates: dict[str, Vector] = {}
    changes: dict[str, Vector] = {}
    for ahead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        lead = ahead * space.step
        stage = {name: advanced(name, geometry.scale(lead, rate)) for name, rate in rates.items()}
        scope = space.scope({**points, **stage}, space.time + lead)
        rates = {name: join(rate) for name, rate in law(scope).items()}
        for name, rate in rates.items():
            part = geometry.scale(weight * space.step, rate)
            changes[name] = geometry.add(changes[name], part) if name in changes else part
    steps: _Reached = {name: space.offsets(name) for name in space.declared}
    for name, change in changes.items():
        if isinstance(points[name], Rotation):
            steps[name] = advanced(name, change)
        else:
            steps[name] = geometry.add(space.offsets(name), change)
    return steps
