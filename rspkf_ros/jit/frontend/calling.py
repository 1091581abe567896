"""How one unit calls another.

Numba passes a matrix as nine words. Without its runtime, three to five say all of it.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from rspkf_ros.jit.backend.ir_types import WORD


def _parts(kind: Any) -> list[Any]:
    """The types of what is passed for an argument."""
    if not isinstance(kind, types.Array):
        return [kind]
    return [types.voidptr] + [types.int64] * kind.ndim * (2 if kind.layout == "A" else 1)


def _declare(context: Any, module: Any, symbol: str, result: Any, kinds: Any) -> Any:
    prototype = context.call_conv.get_function_type(result, kinds)
    return cgutils.get_or_insert_function(module, prototype, symbol)


def _call(context: Any, builder: Any, symbol: str, result: Any, kinds: Any, args: Any) -> Any:
    function = _declare(context, builder.module, symbol, result, kinds)
    return context.call_conv.call_function(builder, function, result, kinds, args)


def call_unit(context: Any, builder: Any, symbol: str, signature: Any, args: Any) -> Any:
    """Emit a call. Returns its status and its value."""
    values = []
    for kind, value in zip(signature.args, args, strict=True):
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            sizes = [array.shape, array.strides] if kind.layout == "A" else [array.shape]
            values.append(builder.bitcast(array.data, cgutils.voidptr_t))
            values += [size for both in sizes for size in cgutils.unpack_tuple(builder, both)]
        else:
            values.append(value)
    kinds = [part for kind in signature.args for part in _parts(kind)]
    return _call(context, builder, symbol, signature.return_type, kinds, values)


def define_unit(context: Any, module: Any, symbol: str, signature: Any, inner: str) -> Any:
    """The function that `call_unit` calls, around Numba's own, which is named `inner`."""
    convention, result = context.call_conv, signature.return_type
    kinds = [part for kind in signature.args for part in _parts(kind)]
    function = _declare(context, module, symbol, result, kinds)
    builder = ir.IRBuilder(function.append_basic_block())
    given = iter(convention.decode_arguments(builder, kinds, function))
    args = [
        _array(context, builder, kind, [next(given) for _ in _parts(kind)])
        if isinstance(kind, types.Array)
        else next(given)
        for kind in signature.args
    ]
    status, value = _call(context, builder, inner, result, signature.args, args)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    convention.return_value(builder, context.get_return_value(builder, result, value))
    return function


def _array(context: Any, builder: Any, kind: Any, words: list[Any]) -> Any:
    shape, strides = words[1 : 1 + kind.ndim], words[1 + kind.ndim :]
    return make_array(context, builder, kind, words[0], shape, strides)


def make_array(
    context: Any, builder: Any, kind: Any, address: Any, shape: list[Any], strides: Any = ()
) -> Any:
    """An array over memory that it does not own. A contiguous one needs no strides."""
    item = context.get_data_type(kind.dtype)
    size = context.get_abi_sizeof(item)
    if not strides:
        strides = [WORD(size)]
        for length in shape[:0:-1] if kind.layout == "C" else shape[:-1]:
            strides.append(builder.mul(strides[-1], length))
        strides = strides[::-1] if kind.layout == "C" else strides
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(address, item.as_pointer())
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()
