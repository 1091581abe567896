"""How Numba sees a `Record`: as its address."""

from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core.cgutils import get_item_pointer
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from rspkf_ros.jit.backend.ir_types import WORD
from rspkf_ros.jit.data_kinds import ArrayKind, RecordKind, TupleKind
from rspkf_ros.jit.frontend.callables import intrinsic
from rspkf_ros.jit.frontend.calling import make_array

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}


class RecordType(types.Type):
    def __init__(self, kind: RecordKind) -> None:
        self.layout = kind.fields
        super().__init__(str(kind))


def numba_type(kind: Any) -> Any:
    """For one of `data_kinds`."""
    if isinstance(kind, RecordKind):
        return RecordType(kind)
    if isinstance(kind, ArrayKind):
        item = from_dtype(np.dtype(kind.dtype))
        return types.Array(item, kind.ndim, kind.order, readonly=not kind.is_writable)
    if isinstance(kind, TupleKind):
        return types.BaseTuple.from_types(list(map(numba_type, kind.items)), kind.cls)
    return _SCALARS[kind]


@intrinsic
def find_record(kind: RecordKind, address: Any) -> Any:
    return RecordType(kind)(types.int64), lambda context, builder, signature, args: args[0]


@intrinsic
def find_row(kind: RecordKind, table: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table, checked = signature.args[0], bool(context.enable_boundscheck)
        array, place = context.make_array(table)(context, builder, args[0]), [args[1], WORD(0)]
        row = get_item_pointer(context, builder, table, array, place, boundscheck=checked)
        return builder.ptrtoint(row, WORD)

    return RecordType(kind)(types.float64[:, ::1], types.int64), emit


@register_model(RecordType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        super().__init__(manager, kind, WORD)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = RecordType

    def resolve(self, kind: RecordType, name: str) -> Any:
        return numba_type(kind.layout[name].kind) if name in kind.layout else None


def _word(builder: Any, address: Any, index: int, held: Any) -> Any:
    table = builder.inttoptr(address, WORD.as_pointer())
    return builder.bitcast(builder.gep(table, [WORD(index)]), held.as_pointer())


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, record: RecordType, address: Any, name: str) -> Any:
    kind, start, stop, is_inline = record.layout[name]
    kind = numba_type(kind)
    if not isinstance(kind, types.Array):
        return builder.load(_word(builder, address, start, context.get_value_type(kind)))
    item = context.get_data_type(kind.dtype)
    if is_inline:
        data, shape = _word(builder, address, start, item), [WORD(stop - start)]
    else:
        data = builder.load(_word(builder, address, start, item.as_pointer()))
        shape = [builder.load(_word(builder, address, at, WORD)) for at in range(start + 1, stop)]
    return make_array(context, builder, kind, data, shape)


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    record, given = signature.args
    value = context.cast(builder, args[1], given, numba_type(record.layout[name].kind))
    builder.store(value, _word(builder, args[0], record.layout[name].start, value.type))
