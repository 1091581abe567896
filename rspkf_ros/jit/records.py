"""Records of numbers and arrays that Python and compiled code share through one pointer.

Numba unpacks a tuple of arrays on every call, which would cost more than a filter step.
"""

import zlib
from typing import Annotated, Any, ClassVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

Vector = Annotated[NDArray[np.float64], "vector"]
Matrix = Annotated[NDArray[np.float64], "matrix"]
Integers = Annotated[NDArray[np.int64], "integers"]

_FIELD_TYPES = {
    int: types.int64,
    float: types.float64,
    Vector: types.float64[::1],
    Matrix: types.float64[:, ::1],
    Integers: types.int64[::1],
}
_WORD = ir.IntType(64)
_SLOTS = 3  # An array's address, rows and columns.


class _RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        # The name is part of the cache's key, so it must change when a field does.
        super().__init__(f"{name}_{zlib.crc32(repr(fields).encode()):08x}")


class Record:
    """Subclass this and annotate the fields: int, float, Vector, Matrix, Integers or a Record.

    Compiled code may assign to the numbers, and into the arrays.
    """

    _numba_type_: ClassVar[_RecordType]
    _slots: ClassVar[dict[str, int]]
    _table: NDArray[np.int64]
    address: int

    def __init_subclass__(cls) -> None:
        fields = {
            name: _FIELD_TYPES.get(kind) or kind._numba_type_
            for name, kind in cls.__annotations__.items()
        }
        cls._numba_type_ = _RecordType(cls.__name__, fields)
        cls._slots = {name: _SLOTS * index for index, name in enumerate(fields)}

    def __init__(self, **values: Any) -> None:
        table = np.zeros(_SLOTS * len(self._slots), np.int64)
        self.__dict__.update(_table=table, address=table.ctypes.data)
        for name, value in values.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        slot, kind = self._slots[name], self._numba_type_.fields[name]
        if isinstance(kind, types.Number):
            self._table.view(kind.name)[slot] = value
            return
        if isinstance(kind, _RecordType):
            self._table[slot] = value.address
        elif (value.dtype.name, value.ndim, value.flags.c_contiguous) == (
            kind.dtype.name,
            kind.ndim,
            True,
        ):
            self._table[slot : slot + 1 + value.ndim] = (value.ctypes.data, *value.shape)
        else:
            raise TypeError(f"{name} must be {kind}")
        self.__dict__[name] = value  # Keeps the memory alive.

    def __getattr__(self, name: str) -> Any:
        if name not in self._slots:
            raise AttributeError(name)
        return self._table.view(self._numba_type_.fields[name].name)[self._slots[name]].item()

    def __reduce__(self) -> Any:
        raise TypeError("A Record holds addresses. Send the model, and build it again there.")

    @classmethod
    def finder(cls) -> Any:
        """A function for compiled code that turns an `address` into a struct of this class."""
        kind = cls._numba_type_

        @intrinsic
        def find(_: Any, address: Any) -> Any:
            return kind(types.int64), lambda context, builder, signature, args: args[0]

        return find


@register_model(_RecordType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _RecordType) -> None:
        super().__init__(manager, kind, _WORD)


@unbox(_RecordType)
def _unbox(kind: _RecordType, struct: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(struct, "address")
    value = c.pyapi.long_as_longlong(address)
    c.pyapi.decref(address)
    return NativeValue(value)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _RecordType

    def resolve(self, kind: _RecordType, name: str) -> Any:
        return kind.fields.get(name)


def _slot(builder: Any, kind: _RecordType, address: Any, name: str, held: Any, at: int = 0) -> Any:
    index = _SLOTS * list(kind.fields).index(name) + at
    table = builder.inttoptr(address, _WORD.as_pointer())
    return builder.bitcast(builder.gep(table, [_WORD(index)]), held.as_pointer())


@lower_getattr_generic(_RecordType)
def _get(context: Any, builder: Any, kind: _RecordType, address: Any, name: str) -> Any:
    field = kind.fields[name]
    if not isinstance(field, types.Array):
        return builder.load(_slot(builder, kind, address, name, context.get_value_type(field)))
    pointer = context.get_data_type(field.dtype).as_pointer()
    data = builder.load(_slot(builder, kind, address, name, pointer))
    shape = [
        builder.load(_slot(builder, kind, address, name, _WORD, 1 + axis))
        for axis in range(field.ndim)
    ]
    strides = [builder.mul(size, _WORD(8)) for size in shape[1:]] + [_WORD(8)]
    array = context.make_array(field)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
    return array._getvalue()


@lower_setattr_generic(_RecordType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, args[1], given, kind.fields[name])
    builder.store(value, _slot(builder, kind, args[0], name, value.type))
