"""The LLVM types that the core and a model's kernels share."""

from typing import Any

from llvmlite import ir

from rspkf_ros.jit.vectors import LANES

DOUBLE, WORD, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
DOUBLES = ir.VectorType(DOUBLE, LANES)
KERNEL = ir.FunctionType(ir.VoidType(), [DOUBLE.as_pointer()] * 4 + [WORD])


def order(lanes: list[int]) -> Any:
    """The mask of a shuffle."""
    return ir.Constant(ir.VectorType(INDEX, LANES), lanes)


def broadcast(builder: Any, value: Any) -> Any:
    """Emit a copy of a scalar into every lane."""
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, INDEX(0))
    return builder.shuffle_vector(first, empty, order([0] * LANES))
