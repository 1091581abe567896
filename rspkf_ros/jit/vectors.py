"""Eight doubles at a time, for compiled code.

The auto-vectoriser gives up on loops as short as a filter's, so the vectors are explicit. LLVM
splits them to fit the processor. Matrices are padded to whole vectors; the padding may hold
anything, and is never summed over.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from rspkf_ros.jit.compiler import intrinsic
from rspkf_ros.jit.records import Matrix

LANES = 8
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


def padded(size: int) -> int:
    """The next whole number of vectors."""
    return -(-size // LANES) * LANES


def matrix(rows: int, columns: int) -> Matrix:
    """Zeros, padded both ways and aligned to a cache line."""
    size = padded(rows) * padded(columns)
    memory = np.zeros(size + LANES)
    start = -memory.ctypes.data // 8 % LANES
    return memory[start : start + size].reshape(padded(rows), padded(columns))


def _order(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INDEX, LANES), lanes)


def broadcast(builder: Any, value: Any) -> Any:
    """Emit a copy of a scalar into every lane."""
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, _order([0] * LANES))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, DOUBLES)


def _item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, args[0])
    checked = bool(context.enable_boundscheck)
    return cgutils.get_item_pointer(context, builder, kind, array, args[1:3], boundscheck=checked)


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(_item(context, builder, signature, args), DOUBLES.as_pointer())


@intrinsic
def at(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column], without the test for a negative index that slows an inner loop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_item(context, builder, signature, args))

    return types.float64(array, types.int64, types.int64), emit


@intrinsic
def put(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """array[row, column] = value, likewise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _item(context, builder, signature, args))

    return types.void(array, types.int64, types.int64, types.float64), emit


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """One lane of a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float64(_lanes, types.int64), emit


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + LANES]"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=8)

    return _lanes(array, types.int64, types.int64), emit


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """array[row, column : column + LANES] = value"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _pointer(context, builder, signature, args), align=8)

    return types.void(array, types.int64, types.int64, _lanes), emit


@intrinsic
def is_wide(_: Any) -> Any:
    """Whether a whole vector fits one register of the processor that is compiled for."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, name, features = context.codegen().magic_tuple()
        return ir.IntType(1)(name == "x86-64-v4" or "+avx512f" in features.split(","))

    return types.boolean(), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(types.float64), lambda _, builder, __, args: broadcast(builder, args[0])


@intrinsic
def between(_: Any, value: Any, first: Any, stop: Any) -> Any:
    """Lanes from `first` up to `stop`, and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lane = ir.Constant(ir.VectorType(ir.IntType(64), LANES), list(range(LANES)))
        above = builder.icmp_signed(">=", lane, broadcast(builder, args[1]))
        below = builder.icmp_signed("<", lane, broadcast(builder, args[2]))
        return builder.select(builder.and_(above, below), args[0], ir.Constant(DOUBLES, None))

    return _lanes(_lanes, types.int64, types.int64), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for half in (4, 2, 1):
            mask = _order([i ^ half for i in range(LANES)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, mask))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_lanes), emit


@intrinsic
def transpose_block(_: Any, out: Any, array: Any, row: Any, column: Any, scale: Any) -> Any:
    """Scale the columns of the square block at (row, column), and store it transposed in `out`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def pointer(which: int, row: Any, down: int, column: Any) -> Any:
            place = [args[which], builder.add(row, row.type(down)), column]
            return _pointer(context, builder, types.void(signature.args[which]), place)

        rows = [builder.load(pointer(1, args[2], i, args[3]), align=8) for i in range(LANES)]
        rows = [builder.fmul(row, args[4]) for row in rows]
        for half in (1, 2, 4):
            low = [LANES + i - half if i & half else i for i in range(LANES)]
            orders = {0: low, half: [i + half for i in low]}
            rows = [
                builder.shuffle_vector(rows[i & ~half], rows[i | half], _order(orders[i & half]))
                for i in range(LANES)
            ]
        for i, value in enumerate(rows):
            builder.store(value, pointer(0, args[3], i, args[2]), align=8)

    return types.void(out, array, types.int64, types.int64, _lanes), emit


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def infer(_: Any) -> Any:
        return lambda left, right: _lanes if left == right == _lanes else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.isub, "fsub"),
    (operator.mul, "fmul"),
):
    _define(_operation, _instruction)
