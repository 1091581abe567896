"""Turn the text of an expression into graph nodes. The text is parsed, and never executed."""

import ast
import functools
import math
import threading
import warnings
from collections.abc import Mapping
from typing import Any

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions.functions import arithmetic, call, choose, expect, join
from rspkf_ros.expressions.graph import Node, apply, constant, select
from rspkf_ros.expressions.lookup import Table, Words
from rspkf_ros.parameters import limits

_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Pow: "pow",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!="}
_SWAPPED = {ast.Gt: "<", ast.GtE: "<="}
_PARSING = threading.Lock()  # Python 3.11's parser, and the warning filters, are shared by threads.


class ExpressionError(RspkfError):
    """A mistake in the expression at `key`, which may be a `define` that another one uses."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> ast.expr:
    """The syntax tree of an expression, within the limits."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise RspkfError(
            f"is over {limits.EXPRESSION_LENGTH:,} characters. Split it with 'define'."
        )
    too_deep = RspkfError(f"is nested over {limits.EXPRESSION_DEPTH} deep. Split it with 'define'.")
    try:
        with _PARSING, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(text.split("\n")).strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", error)
        raise RspkfError(f"cannot read {text[:80]!r}: {reason}. Write it as in Python.") from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [tree]
    for _ in range(limits.EXPRESSION_DEPTH):
        if not (level := [child for parent in level for child in ast.iter_child_nodes(parent)]):
            return tree
    raise too_deep


class Scope:
    """Names with values, and definitions that are worked out when first used."""

    def __init__(
        self,
        words: Words,
        values: Mapping[str, Any],
        definitions: Mapping[str, Any],
        key: str,
        parent: "Scope | None" = None,
    ) -> None:
        self._words, self._values, self._parent = words, dict(values), parent
        self._definitions, self._key = definitions, key
        self._open: list[str] = []

    def inner(self, values: Mapping[str, Any], definitions: Mapping[str, Any], key: str) -> "Scope":
        """A scope that adds to this one. `key` is where its definitions stand in the file."""
        return Scope(self._words, values, definitions, key, self)

    def names(self) -> set[str]:
        """Every name in reach."""
        return {*self._values, *self._definitions, *(self._parent.names() if self._parent else ())}

    def evaluate(self, source: Any, key: str, kind: str | None = None) -> Any:
        """The value of text, a number, or a list of those."""
        value: Any
        try:
            if isinstance(source, list):
                value = join(*(self.evaluate(item, key) for item in source))
            else:
                value = self._visit(parse(source)) if isinstance(source, str) else constant(source)
            return value if kind is None else expect(value, kind)
        except ExpressionError:
            raise
        except RspkfError as error:
            raise ExpressionError(str(error), key) from None
        except RecursionError:
            message = "goes through too many definitions at once. Join some of them."
            raise ExpressionError(message, key) from None

    def number(self, source: Any, key: str) -> Node:
        """Like `evaluate`, for one number."""
        return self.evaluate(source, key, "number")

    def look_up(self, name: str) -> Any:
        """The value of a name."""
        scope: Scope | None = self
        while scope is not None:
            if name in scope._values:
                return scope._values[name]
            if name in scope._definitions:
                return scope._define(name)
            scope = scope._parent
        raise RspkfError(f"unknown name '{name}'. {suggest(name, self.names())}")

    def _define(self, name: str) -> Any:
        if name in self._open:
            cycle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise RspkfError(f"the definitions form a cycle: {cycle}. Break it.")
        self._open.append(name)
        try:
            self._values[name] = self.evaluate(self._definitions[name], f"{self._key}.{name}")
        finally:
            self._open.pop()
        return self._values[name]

    def _number(self, tree: ast.expr) -> Node:
        return expect(self._visit(tree), "number")

    def _visit(self, tree: ast.expr) -> Any:
        value: Any
        match tree:
            case ast.Constant(str(text)):
                value = constant(self._words.add(text))
            case ast.Constant(int(number) | float(number)):
                value = constant(number if number < 1e308 else math.inf)
            case ast.Name(name):
                value = self.look_up(name)
            case ast.BinOp(op=ast.BitXor()):
                raise RspkfError("'^' is not a power here. Write '**', as in x**2.")
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                value = arithmetic(_ARITHMETIC[type(op)], self._visit(left), self._visit(right))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                sign = constant(-1 if isinstance(op, ast.USub) else 1)
                value = arithmetic("mul", sign, self._visit(operand))
            case ast.UnaryOp(ast.Not(), operand):
                value = apply("==", self._number(operand), 0)
            case ast.BoolOp(op, operands):
                value = self._number(operands[0])
                for other in map(self._number, operands[1:]):
                    branches = (other, value) if isinstance(op, ast.And) else (value, other)
                    value = select(value, *branches)
            case ast.Compare():
                value = self._compare(tree)
            case ast.IfExp(test, then, otherwise):
                value = self._choose(self._number(test), then, otherwise)
            case ast.Call(ast.Name(name), arguments, []):
                value = call(name, [self._visit(argument) for argument in arguments])
            case ast.Subscript(whole, part):
                value = self._index(self._visit(whole), self._number(part))
            case _:
                raise RspkfError(
                    f"{ast.unparse(tree)[:60]!r} is not allowed. Use arithmetic, comparisons, "
                    "'a if c else b', look-ups, and functions by their bare names, such as sin(x)."
                )
        if isinstance(value, Node) and not math.isfinite(value.number or 0.0):
            raise RspkfError("a part of this is infinite or undefined. Check powers and divisions.")
        return value

    def _choose(self, condition: Node, then: ast.expr, otherwise: ast.expr) -> Any:
        if condition.number is not None:
            return self._visit(then if condition.number else otherwise)
        return choose(condition, self._visit(then), self._visit(otherwise))

    def _compare(self, tree: ast.Compare) -> Node:
        sides = [self._number(side) for side in (tree.left, *tree.comparators)]
        result = constant(1)
        for op, left, right in zip(tree.ops, sides, sides[1:], strict=False):
            if type(op) in _SWAPPED:
                result = result * apply(_SWAPPED[type(op)], right, left)
            elif type(op) in _COMPARISONS:
                result = result * apply(_COMPARISONS[type(op)], left, right)
            else:
                raise RspkfError("'is' and 'in' are not allowed. Compare with '=='.")
        return result

    @staticmethod
    def _index(whole: Any, part: Node) -> Any:
        if isinstance(whole, Table):
            if part.varying:
                raise RspkfError("a table's key cannot depend on the states. Read it from a field.")
            return whole.look_up(part)
        entries = (whole,) if isinstance(whole, Node) else expect(whole, "vector")
        if part.number not in range(-len(entries), len(entries)):
            raise RspkfError(f"the index must be a whole number from 0 to {len(entries) - 1}.")
        return entries[int(part.value)]
