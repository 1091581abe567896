"""How the core calls a model: once for all sigma points, through a function pointer.

A kernel is `void(double *scope, double *reads, double *offsets, double *out, int64 columns)`.
`scope` starts with the mean, and `reads` holds a message's values. `offsets` has a row for each
state and a column for each sigma point, and `out` has the same columns. A kernel that works at
the mean alone ignores `offsets` and `columns`, and fills a vector.
"""

from typing import Any

from llvmlite import ir
from numba import types

from rspkf_ros.jit.compiler import intrinsic

_POINTER = ir.DoubleType().as_pointer()
KERNEL = ir.FunctionType(ir.VoidType(), [_POINTER] * 4 + [ir.IntType(64)])


@intrinsic
def call(_: Any, address: Any, scope: Any, reads: Any, offsets: Any, out: Any, columns: Any) -> Any:
    """Run the kernel at `address` on these arrays. A record of numbers may stand for one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else builder.inttoptr(value, _POINTER)
            for kind, value in zip(signature.args[1:5], args[1:5], strict=True)
        ]
        builder.call(builder.inttoptr(args[0], KERNEL.as_pointer()), [*data, args[5]])

    return types.void(types.int64, scope, reads, offsets, out, types.int64), emit
