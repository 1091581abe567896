"""The functions and operators of the expression language."""

import functools
import math
from collections.abc import Callable
from typing import Any

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.geometry import Rotation, Vector
from rspkf_ros.expressions.graph import OPERATIONS, Node, apply, at_mean, select
from rspkf_ros.parameters import limits

Value = Node | Vector | Rotation


def kind_of(value: Any) -> str:
    """What a value is, in words."""
    if isinstance(value, tuple):
        return f"vector of {len(value)}"
    return {Node: "number", Rotation: "rotation"}.get(type(value), "table")


def expect(value: Any, kind: str) -> Any:
    """The value, if it is of this kind. `vector` stands for a vector of any length."""
    if kind not in (kind_of(value), kind_of(value).split()[0]):
        raise RspkfError(f"needs a {kind} here, not a {kind_of(value)}.")
    return value


def _least(a: Node, b: Node) -> Node:
    return select(apply("<", b, a), b, a)


def _most(a: Node, b: Node) -> Node:
    return select(apply("<", a, b), b, a)


def _dot(a: Vector, b: Vector) -> Node:
    return geometry.dot(a, expect(b, kind_of(a)))


def _project(covariance: Vector, a: Vector, b: Vector) -> Node:
    expect(covariance, f"vector of {len(a) ** 2}")
    return geometry.project(covariance, a, expect(b, kind_of(a)))


def centre_of(value: Any) -> Any:
    """A number, a vector or a rotation as it is at the mean, for every sigma point."""
    if isinstance(value, Rotation):
        *axis, w = at_mean([*value.axis, value.w])
        return Rotation(tuple(axis), w)
    return tuple(at_mean(value)) if isinstance(value, tuple) else at_mean([expect(value, _N)])[0]


def join(*parts: Any) -> Vector:
    """A vector of numbers and other vectors."""
    joined = geometry.vector(*(p if isinstance(p, tuple) else expect(p, "number") for p in parts))
    if not 0 < len(joined) <= limits.VECTOR_LENGTH:
        raise RspkfError(f"a vector holds 1 to {limits.VECTOR_LENGTH} numbers.")
    return joined


_N, _V, _V3, _R = "number", "vector", "vector of 3", "rotation"
_BINARY = ("pow", "atan2", "copysign", "fmod")
_OPERATORS = ("add", "sub", "mul", "div", "<", "<=", "==", "!=", "rint")

FUNCTIONS: dict[str, tuple[Callable[..., Value], tuple[str, ...] | None]] = {
    **{
        name: (functools.partial(apply, name), (_N, _N) if name in _BINARY else (_N,))
        for name in OPERATIONS
        if name not in _OPERATORS
    },
    "abs": (lambda a: apply("fabs", a), (_N,)),
    "round": (lambda a: apply("rint", a), (_N,)),
    "sign": (lambda a: apply("<", 0, a) - apply("<", a, 0), (_N,)),
    "degrees": (lambda a: a * (180 / math.pi), (_N,)),
    "radians": (lambda a: a * (math.pi / 180), (_N,)),
    "isfinite": (lambda a: apply("<", apply("fabs", a), math.inf), (_N,)),
    "wrap": (geometry.wrap, (_N,)),
    "clip": (lambda a, low, high: _least(_most(a, low), high), (_N, _N, _N)),
    "min": (lambda *parts: functools.reduce(_least, join(*parts)), None),
    "max": (lambda *parts: functools.reduce(_most, join(*parts)), None),
    "hypot": (lambda *parts: geometry.norm(join(*parts)), None),
    "vector": (join, None),
    "norm": (geometry.norm, (_V,)),
    "dot": (_dot, (_V, _V)),
    "cross": (geometry.cross, (_V3, _V3)),
    "project": (_project, (_V, _V, _V)),
    "quaternion": (lambda *parts: geometry.quaternion(expect(join(*parts), "vector of 4")), None),
    "rpy": (geometry.rpy, (_N, _N, _N)),
    "rotation": (geometry.rotation, (_V3,)),
    "rotvec": (geometry.rotvec, (_R,)),
    "euler": (geometry.euler, (_R,)),
    "heading": (geometry.heading, (_R,)),
    "inverse": (geometry.inverse, (_R,)),
    "rotate": (geometry.rotate, (_R, _V3)),
    "unrotate": (geometry.unrotate, (_R, _V3)),
    "enu": (geometry.enu, (_V3, _V3)),
    "geodetic": (geometry.geodetic, (_V3, _V3)),
    "level": (geometry.level, (_V3, _V3)),
    "at_mean": (lambda *parts: centre_of(parts[0] if len(parts) == 1 else join(*parts)), None),
}
"""Each function with the kinds of its arguments, or None for any count of numbers and vectors."""


def call(name: str, arguments: list[Any]) -> Value:
    """Apply one of `FUNCTIONS`."""
    if name not in FUNCTIONS:
        raise RspkfError(f"unknown function '{name}'. {suggest(name, FUNCTIONS)}")
    function, kinds = FUNCTIONS[name]
    if kinds is not None:
        given = [kind_of(argument) for argument in arguments]
        if len(given) != len(kinds) or not all(map(str.startswith, given, kinds)):
            raise RspkfError(f"{name} takes ({', '.join(kinds)}), not ({', '.join(given)}).")
        arguments = list(map(expect, arguments, kinds))
    return function(*arguments)


def arithmetic(op: str, left: Any, right: Any) -> Value:
    """A binary operator. Vectors work element by element, and `*` composes rotations."""
    if op == "mul" and isinstance(left, Rotation):
        return geometry.compose(left, expect(right, _R))
    if isinstance(left, tuple) or isinstance(right, tuple):
        size = len(left if isinstance(left, tuple) else right)
        sides = [(side,) * size if isinstance(side, Node) else side for side in (left, right)]
        pairs = zip(*(expect(side, f"vector of {size}") for side in sides), strict=True)
        return join(*(arithmetic(op, *pair) for pair in pairs))
    left, right = expect(left, _N), expect(right, _N)
    if op in ("floordiv", "mod"):
        whole = apply("floor", left / right)
        return whole if op == "floordiv" else left - whole * right
    return apply(op, left, right)


def choose(condition: Node, then: Any, otherwise: Any) -> Value:
    """`then if condition else otherwise`, for values of any one kind."""
    expect(otherwise, kind_of(then))
    if isinstance(then, Rotation):
        axis = join(choose(condition, then.axis, otherwise.axis))
        return Rotation(axis, select(condition, then.w, otherwise.w))
    if isinstance(then, tuple):
        return tuple(select(condition, *pair) for pair in zip(then, otherwise, strict=True))
    return select(condition, expect(then, _N), otherwise)
