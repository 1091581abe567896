"""The code behind `vectors` and `kernel.call`."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from rspkf_ros.jit.backend.ir_types import DOUBLES, INDEX, KERNEL, broadcast, order
from rspkf_ros.jit.frontend.callables import intrinsic
from rspkf_ros.jit.processors import has_wide_registers
from rspkf_ros.jit.vectors import LANES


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
def at(array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_item(context, builder, signature, args))

    return types.float64(array, types.int64, types.int64), emit


@intrinsic
def put(array: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _item(context, builder, signature, args))

    return types.void(array, types.int64, types.int64, types.float64), emit


@intrinsic
def load(array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=8)

    return _lanes(array, types.int64, types.int64), emit


@intrinsic
def store(array: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _pointer(context, builder, signature, args), align=8)

    return types.void(array, types.int64, types.int64, _lanes), emit


@intrinsic
def is_wide() -> Any:
    return types.boolean(), lambda *_: ir.IntType(1)(has_wide_registers())


@intrinsic
def splat(value: Any) -> Any:
    return _lanes(types.float64), lambda _, builder, __, args: broadcast(builder, args[0])


@intrinsic
def between(value: Any, first: Any, stop: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lane = ir.Constant(ir.VectorType(ir.IntType(64), LANES), list(range(LANES)))
        above = builder.icmp_signed(">=", lane, broadcast(builder, args[1]))
        below = builder.icmp_signed("<", lane, broadcast(builder, args[2]))
        return builder.select(builder.and_(above, below), args[0], ir.Constant(DOUBLES, None))

    return _lanes(_lanes, types.int64, types.int64), emit


@intrinsic
def total(value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for half in (4, 2, 1):
            mask = order([i ^ half for i in range(LANES)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, mask))
        return builder.extract_element(value, INDEX(0))

    return types.float64(_lanes), emit


def _block(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> list[Any]:
    """A pointer to each row of a square block."""
    places = ([array, builder.add(row, row.type(down)), column] for down in range(LANES))
    return [_pointer(context, builder, types.void(kind), place) for place in places]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    for half in (1, 2, 4):
        low = [LANES + i - half if i & half else i for i in range(LANES)]
        orders = {0: low, half: [i + half for i in low]}
        rows = [
            builder.shuffle_vector(rows[i & ~half], rows[i | half], order(orders[i & half]))
            for i in range(LANES)
        ]
    return rows


@intrinsic
def transpose_block(out: Any, array: Any, row: Any, column: Any, scale: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source = _block(context, builder, array, args[1], args[2], args[3])
        rows = [builder.fmul(builder.load(pointer, align=8), args[4]) for pointer in source]
        target = _block(context, builder, out, args[0], args[3], args[2])
        for pointer, value in zip(target, _transposed(builder, rows), strict=True):
            builder.store(value, pointer, align=8)

    return types.void(out, array, types.int64, types.int64, _lanes), emit


@intrinsic
def mirror_block(array: Any, first: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        block = _block(context, builder, array, args[0], args[1], args[1])
        rows = [builder.load(pointer, align=8) for pointer in block]
        for i, column in enumerate(_transposed(builder, rows)):
            mask = order([j if j >= i else LANES + j for j in range(LANES)])
            builder.store(builder.shuffle_vector(rows[i], column, mask), block[i], align=8)

    return types.void(array, types.int64), emit


@intrinsic
def call(address: Any, scope: Any, reads: Any, offsets: Any, out: Any, columns: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else builder.inttoptr(value, KERNEL.args[0])
            for kind, value in zip(signature.args[1:5], args[1:5], strict=True)
        ]
        builder.call(builder.inttoptr(args[0], KERNEL.as_pointer()), [*data, args[5]])

    return types.void(types.int64, scope, reads, offsets, out, types.int64), emit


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
