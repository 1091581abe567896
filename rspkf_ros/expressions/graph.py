"""Expressions as a graph of scalar operations. Equal parts are one node, and constants fold."""

import itertools
import math
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any

import numpy as np

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "<": np.less,
    "<=": np.less_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "atan2": np.arctan2,
    "copysign": np.copysign,
    "fmod": np.fmod,
    "fabs": np.fabs,
    **{name: getattr(np, name) for name in ("sqrt", "cbrt", "floor", "ceil", "trunc", "rint")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{n}": getattr(np, f"arc{n}") for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}
# `math` rounds to integers, which lose the sign of zero.
_BY_LIBM = {op for op in OPERATIONS if hasattr(math, op)} - {"floor", "ceil", "trunc"}

_nodes: "weakref.WeakValueDictionary[tuple[Any, ...], Node]" = weakref.WeakValueDictionary()
_serials = itertools.count()
_INTERNING = threading.RLock()  # Nodes are compared by identity, so two threads must get the same.


class Node:
    """One number. Make nodes with `node`, `constant`, `apply` and the arithmetic operators.

    Besides `OPERATIONS` there are `select`, `row` and `cell` (tables), `plugin` and `result`,
    and the leaves `constant`, `scope`, `read` and `offset`. Only `offset` differs between sigma
    points, so whatever does not depend on one is worked out once.
    """

    __slots__ = ("__weakref__", "args", "centre", "op", "serial", "value", "varying")

    def __init__(self, op: str, args: tuple["Node", ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        self.varying: bool = op == "offset" or any(arg.varying for arg in args)
        self.serial = next(_serials)
        self.centre: Node | None = None  # Of a varying one, once `at_mean` has worked it out.

    def __add__(self, other: "Node | float") -> "Node":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Node":
        return apply("add", other, self)

    def __sub__(self, other: "Node | float") -> "Node":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("sub", other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Node":
        return apply("mul", other, self)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("div", other, self)

    def __neg__(self) -> "Node":
        return apply("mul", -1.0, self)

    @property
    def number(self) -> float | None:
        """The value, if it is a constant."""
        return self.value if self.op == "constant" else None


def node(op: str, *args: Node, value: Any = None) -> Node:
    """The one node with this operation and these arguments."""
    key = (op, repr(value) if op == "constant" else value, *[arg.serial for arg in args])
    with _INTERNING:
        return _nodes.get(key) or _nodes.setdefault(key, Node(op, args, value))


def constant(value: Node | float) -> Node:
    """A number as a node. A node is left as it is."""
    return value if isinstance(value, Node) else node("constant", value=float(value))


def _fold(op: str, numbers: list[Any]) -> float:
    """NumPy's last bit depends on the processor, and a model must have one key on every machine."""
    if op in _BY_LIBM:
        with suppress(ArithmeticError, ValueError):
            return getattr(math, op)(*numbers)
    with np.errstate(all="ignore"):
        return OPERATIONS[op](*numbers)


def apply(op: str, *operands: Node | float) -> Node:
    """One of `OPERATIONS`, simplified where that is plain."""
    args = [constant(operand) for operand in operands]
    numbers = [arg.number for arg in args]
    if None not in numbers:
        return constant(_fold(op, numbers))
    if op == "mul" and 0 in numbers:
        return constant(0)
    neutral = {"add": 0, "sub": 0, "mul": 1, "div": 1, "pow": 1}.get(op)
    if neutral is not None and numbers[1] == neutral:
        return args[0]
    if op in ("add", "mul") and numbers[0] == neutral:
        return args[1]
    if op == "pow" and numbers[1] in range(2, 9):
        return apply("pow", args[0], int(args[1].value) - 1) * args[0]
    return node(op, *args)


def select(condition: Node, then: Node | float, otherwise: Node | float) -> Node:
    """`then if condition else otherwise`"""
    then, otherwise = constant(then), constant(otherwise)
    if condition.number is not None or then is otherwise:
        return then if condition.number else otherwise
    return node("select", condition, then, otherwise)


def reachable(outputs: Iterable[Node], follows: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node that these need, each after its arguments, in an order that never varies.

    A node that `follows` refuses is left out, with all that only it needs.
    """
    ordered: dict[Node, None] = {}
    path, pending = list[Node](), [iter(outputs)]
    while pending:
        for current in pending[-1]:
            if current not in ordered and (follows is None or follows(current)):
                path.append(current)
                pending.append(iter(current.args))
                break
        else:
            pending.pop()
            if path:
                ordered[path.pop()] = None
    return list(ordered)


def leaves(op: str, *outputs: Node) -> set[int]:
    """The places that some expressions read: `offset` for states, and `scope` for held values."""
    return {leaf.value for leaf in reachable(outputs) if leaf.op == op}


def _with_args(old: Node, args: list[Node]) -> Node:
    if old.op in OPERATIONS:
        return apply(old.op, *args)
    return select(*args) if old.op == "select" else node(old.op, *args, value=old.value)


def substitute(outputs: Iterable[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """The same expressions with other nodes in place of some, and simplified anew."""
    outputs, new = list(outputs), dict(replacements)
    follows = attrgetter("varying") if all(old.varying for old in new) else None
    for current in reachable(outputs, follows) if new else ():
        if current not in new and not new.keys().isdisjoint(current.args):
            new[current] = _with_args(current, [new.get(arg, arg) for arg in current.args])
    return [new.get(output, output) for output in outputs]


def at_mean(outputs: Iterable[Node]) -> list[Node]:
    """What these are at the centre point, which makes them the same for all points."""
    outputs = list(outputs)
    for current in reachable(outputs, lambda one: one.varying and one.centre is None):
        args = [arg.centre or arg for arg in current.args]
        current.centre = constant(0) if current.op == "offset" else _with_args(current, args)
    return [output.centre or output for output in outputs]


def is_affine(outputs: Iterable[Node]) -> bool:
    """Whether these are, by their form, straight-line functions of the sigma point."""
    for current in reachable(outputs):
        varying = [arg.varying for arg in current.args]
        if any(varying) and not (
            current.op in ("add", "sub")
            or (current.op == "mul" and not all(varying))
            or (current.op == "div" and not varying[1])
            or (current.op == "select" and not varying[0])
        ):
            return False
    return True
