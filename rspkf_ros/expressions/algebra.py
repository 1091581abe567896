"""Expressions as objects with operators, for models that are written in Python.

`str` of one is the text that a model file would hold. `&`, `|` and `~` stand for `and`, `or` and
`not`, and `where` for `a if c else b`, since Python lets no object take those over.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, TypeVar, Union, overload

Number = Union["Scalar", float]
Own = TypeVar("Own", bound="Expression")


class Expression:
    """Make one from a name, such as `Scalar("x")`, and the rest with operators and functions."""

    def __init__(self, tree: str | ast.expr) -> None:
        self.tree = ast.Name(tree) if isinstance(tree, str) else tree

    def __str__(self) -> str:
        return ast.unparse(self.tree)

    def __bool__(self) -> NoReturn:
        raise TypeError(f"'{self}' has no value yet. Use where, between, & or |.")


def _tree(value: Expression | float) -> ast.expr:
    if isinstance(value, Expression):
        return value.tree
    return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if value < 0 else ast.Constant(value)


class _Arithmetic(Expression):
    """A step that changes nothing, such as adding 0, gives back the same object."""

    def _then(self: Own, op: ast.operator, other: Expression | float, neutral: int) -> Own:
        return self if other == neutral else type(self)(ast.BinOp(self.tree, op, _tree(other)))

    def _after(self: Own, other: Number, op: ast.operator, neutral: int | None = None) -> Own:
        return self if other == neutral else type(self)(ast.BinOp(_tree(other), op, self.tree))

    def __neg__(self: Own) -> Own:
        return type(self)(ast.UnaryOp(ast.USub(), self.tree))


class Scalar(_Arithmetic):
    """A number, or a condition that holds unless it is zero."""

    def __add__(self, other: Number) -> "Scalar":
        return self._then(ast.Add(), other, 0)

    def __radd__(self, other: float) -> "Scalar":
        return self._after(other, ast.Add(), 0)

    def __sub__(self, other: Number) -> "Scalar":
        return self._then(ast.Sub(), other, 0)

    def __rsub__(self, other: float) -> "Scalar":
        return self._after(other, ast.Sub())

    def __mul__(self, other: Number) -> "Scalar":
        return NotImplemented if isinstance(other, Vec) else self._then(ast.Mult(), other, 1)

    def __rmul__(self, other: float) -> "Scalar":
        return self._after(other, ast.Mult(), 1)

    def __truediv__(self, other: Number) -> "Scalar":
        return self._then(ast.Div(), other, 1)

    def __rtruediv__(self, other: float) -> "Scalar":
        return self._after(other, ast.Div())

    def __pow__(self, other: Number) -> "Scalar":
        return self._then(ast.Pow(), other, 1)

    def __abs__(self) -> "Scalar":
        return _function("abs", Scalar)(self)

    def __lt__(self, other: Number) -> "Scalar":
        return self._compare(ast.Lt(), other)

    def __le__(self, other: Number) -> "Scalar":
        return self._compare(ast.LtE(), other)

    def __gt__(self, other: Number) -> "Scalar":
        return self._compare(ast.Gt(), other)

    def __ge__(self, other: Number) -> "Scalar":
        return self._compare(ast.GtE(), other)

    def equals(self, other: Number) -> "Scalar":
        """=="""
        return self._compare(ast.Eq(), other)

    def differs(self, other: Number) -> "Scalar":
        """!="""
        return self._compare(ast.NotEq(), other)

    def __and__(self, other: Number) -> "Scalar":
        return self._chain(ast.And(), other)

    def __or__(self, other: Number) -> "Scalar":
        return self._chain(ast.Or(), other)

    def __invert__(self) -> "Scalar":
        return Scalar(ast.UnaryOp(ast.Not(), self.tree))

    def _compare(self, op: ast.cmpop, other: Number) -> "Scalar":
        return Scalar(ast.Compare(self.tree, [op], [_tree(other)]))

    def _chain(self, op: ast.boolop, other: Number) -> "Scalar":
        operands: list[ast.expr] = []
        for side in (self.tree, _tree(other)):
            if isinstance(side, ast.BoolOp) and type(side.op) is type(op):
                operands += side.values
            else:
                operands.append(side)
        return Scalar(ast.BoolOp(op, operands))


class Vec(_Arithmetic):
    """A vector of any length. Division is element by element."""

    def __add__(self, other: "Vec") -> "Vec":
        return self._then(ast.Add(), other, 0)

    def __sub__(self, other: "Vec") -> "Vec":
        return self._then(ast.Sub(), other, 0)

    def __rmul__(self, other: Number) -> "Vec":
        return self._after(other, ast.Mult(), 1)

    def __truediv__(self, other: "Vec | Number") -> "Vec":
        return self._then(ast.Div(), other, 1)

    def __getitem__(self, index: int) -> Scalar:
        return Scalar(ast.Subscript(self.tree, _tree(index)))

    __iter__ = None  # Or Python would index it without end.


class Rot(Expression):
    """A rotation. `a * b` turns by b, and then by a."""

    def __mul__(self, other: "Rot") -> "Rot":
        return Rot(ast.BinOp(self.tree, ast.Mult(), other.tree))


def number(value: Number) -> Scalar:
    """A constant as an expression."""
    return Scalar(_tree(value))


@overload
def where(condition: Scalar, then: Number, otherwise: Number) -> Scalar: ...
@overload
def where(condition: Scalar, then: Own, otherwise: Own) -> Own: ...
def where(condition: Scalar, then: Any, otherwise: Any) -> Any:
    """`then if condition else otherwise`"""
    kind = type(then) if isinstance(then, Expression) else Scalar
    return kind(ast.IfExp(condition.tree, _tree(then), _tree(otherwise)))


def between(low: Number, value: Scalar, high: Number) -> Scalar:
    """`low < value < high`"""
    return Scalar(ast.Compare(_tree(low), [ast.Lt(), ast.Lt()], [value.tree, _tree(high)]))


def look_up(table: str, key: Scalar, kind: type[Own]) -> Own:
    """A row of one of the model's `tables`."""
    return kind(ast.Subscript(ast.Name(table), key.tree))


def as_text(value: Any) -> Any:
    """A copy of nested settings, with text in place of each expression."""
    if isinstance(value, Mapping):
        return {as_text(key): as_text(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [as_text(entry) for entry in value]
    return str(value) if isinstance(value, Expression) else value


def _function(name: str, result: type[Own]) -> Callable[..., Own]:
    return lambda *arguments: result(ast.Call(ast.Name(name), list(map(_tree, arguments)), []))


def vector(*parts: Number | Vec) -> Vec:
    """Numbers and vectors, end to end."""
    return _function("vector", Vec)(*parts)


def at_mean(value: Own) -> Own:
    """The same at every sigma point as at the mean."""
    return _function("at_mean", type(value))(value)


def hypot(*parts: Number) -> Scalar:
    """The root of the sum of their squares."""
    return _function("hypot", Scalar)(*parts)


# These are the functions of `functions.py`, which says what each does.
sin: Callable[[Number], Scalar] = _function("sin", Scalar)
cos: Callable[[Number], Scalar] = _function("cos", Scalar)
tan: Callable[[Number], Scalar] = _function("tan", Scalar)
exp: Callable[[Number], Scalar] = _function("exp", Scalar)
sqrt: Callable[[Number], Scalar] = _function("sqrt", Scalar)
wrap: Callable[[Number], Scalar] = _function("wrap", Scalar)
isfinite: Callable[[Number], Scalar] = _function("isfinite", Scalar)
atan2: Callable[[Number, Number], Scalar] = _function("atan2", Scalar)
minimum: Callable[[Number, Number], Scalar] = _function("min", Scalar)
maximum: Callable[[Number, Number], Scalar] = _function("max", Scalar)
clip: Callable[[Number, Number, Number], Scalar] = _function("clip", Scalar)
norm: Callable[[Vec], Scalar] = _function("norm", Scalar)
dot: Callable[[Vec, Vec], Scalar] = _function("dot", Scalar)
cross: Callable[[Vec, Vec], Vec] = _function("cross", Vec)
project: Callable[[Vec, Vec, Vec], Scalar] = _function("project", Scalar)
quaternion: Callable[[Vec], Rot] = _function("quaternion", Rot)
rpy: Callable[[Number, Number, Number], Rot] = _function("rpy", Rot)
rotation: Callable[[Vec], Rot] = _function("rotation", Rot)
rotvec: Callable[[Rot], Vec] = _function("rotvec", Vec)
euler: Callable[[Rot], Vec] = _function("euler", Vec)
heading: Callable[[Rot], Scalar] = _function("heading", Scalar)
inverse: Callable[[Rot], Rot] = _function("inverse", Rot)
rotate: Callable[[Rot, Vec], Vec] = _function("rotate", Vec)
unrotate: Callable[[Rot, Vec], Vec] = _function("unrotate", Vec)
enu: Callable[[Vec, Vec], Vec] = _function("enu", Vec)
level: Callable[[Vec, Vec], Rot] = _function("level", Rot)
geodetic: Callable[[Vec, Vec], Vec] = _function("geodetic", Vec)
