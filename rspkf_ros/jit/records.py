"""Records of numbers and arrays that Python and compiled code share through one pointer.

Numba unpacks a tuple of arrays on every call, which would cost more than a filter step.
"""

import zlib
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_item_pointer
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

from rspkf_ros.jit.compiler import intrinsic

Vector = Annotated[NDArray[np.float64], "vector"]
Matrix = Annotated[NDArray[np.float64], "matrix"]
Integers = Annotated[NDArray[np.int64], "integers"]
Triple = Annotated[NDArray[np.float64], 3]
"""With a length in its annotation, a vector lies in the record itself."""

_FIELD_TYPES = {
    int: types.int64,
    float: types.float64,
    Vector: types.float64[::1],
    Matrix: types.float64[:, ::1],
    Integers: types.int64[::1],
}
_WORD = ir.IntType(64)

Own = TypeVar("Own", bound="Record")


class _Field(NamedTuple):
    kind: Any
    start: int
    stop: int
    is_inline: bool


def _field(annotation: Any, start: int) -> _Field:
    (length,) = getattr(annotation, "__metadata__", (None,))
    if isinstance(length, int):
        return _Field(_FIELD_TYPES[Vector], start, start + length, True)
    kind = _FIELD_TYPES.get(annotation) or annotation._numba_type_
    # An array elsewhere takes a word for its address, and one for each axis.
    return _Field(kind, start, start + 1 + getattr(kind, "ndim", 0), False)


class _RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, _Field]) -> None:
        self.fields = fields
        # The name is part of the cache's key, so it must change when a field does.
        super().__init__(f"{name}_{zlib.crc32(repr(fields).encode()):08x}")


class Record:
    """Subclass this and annotate the fields: int, float, Vector, Matrix, Integers or a Record.

    Compiled code may assign to the numbers, and into the arrays. Each number is one word, in the
    order of the fields, so a record of numbers alone can lie `over` a part of an array.
    """

    _numba_type_: ClassVar[_RecordType]
    SIZE: ClassVar[int]
    """In words."""
    numbers: Vector
    """All of its words."""
    address: int

    def __init_subclass__(cls) -> None:
        fields, cls.SIZE = {}, 0
        for name, annotation in cls.__annotations__.items():
            fields[name] = _field(annotation, cls.SIZE)
            cls.SIZE = fields[name].stop
        cls._numba_type_ = _RecordType(cls.__name__, fields)

    def __init__(self, **values: Any) -> None:
        self._lay_over(np.zeros(self.SIZE))
        for name, value in values.items():
            setattr(self, name, value)

    def _lay_over(self, numbers: Vector) -> None:
        words = {types.int64: numbers.view(np.int64), types.float64: numbers}
        self.__dict__.update(numbers=numbers, _words=words, address=numbers.ctypes.data)

    @classmethod
    def over(cls: type[Own], numbers: Vector) -> Own:
        """A record that names these numbers, and shares their memory."""
        if numbers.shape != (cls.SIZE,) or not numbers.flags.c_contiguous:
            raise TypeError(f"{cls.__name__} needs {cls.SIZE} numbers side by side")
        record = cls.__new__(cls)
        record._lay_over(numbers)
        return record

    @classmethod
    def span(cls, first: str, last: str | None = None) -> slice:
        """Where a field lies among `numbers`, or a run of fields."""
        fields = cls._numba_type_.fields
        return slice(fields[first].start, fields[last or first].stop)

    def __setattr__(self, name: str, value: Any) -> None:
        kind, start, stop, is_inline = self._numba_type_.fields[name]
        if is_inline or kind in self._words:
            self._words.get(kind, self.numbers)[start:stop] = value
            return
        if isinstance(kind, _RecordType):
            self._words[types.int64][start] = value.address
        elif (value.dtype.name, value.ndim, value.flags.c_contiguous) == (
            kind.dtype.name,
            kind.ndim,
            True,
        ):
            self._words[types.int64][start:stop] = (value.ctypes.data, *value.shape)
        else:
            raise TypeError(f"{name} must be {kind}")
        self.__dict__[name] = value  # Keeps the memory alive.

    def __getattr__(self, name: str) -> Any:
        if name not in self._numba_type_.fields:
            raise AttributeError(name)
        kind, start, stop, is_inline = self._numba_type_.fields[name]
        return self.numbers[start:stop] if is_inline else self._words[kind].item(start)

    def __reduce__(self) -> Any:
        raise TypeError("A Record holds addresses. Send the model, and build it again there.")

    @classmethod
    def finder(cls: type[Own]) -> Callable[[int], Own]:
        """A function for compiled code that turns an `address` into a record of this class."""
        kind = cls._numba_type_

        @intrinsic
        def find(_: Any, address: Any) -> Any:
            return kind(types.int64), lambda context, builder, signature, args: args[0]

        return find

    @classmethod
    def row_finder(cls: type[Own]) -> Callable[[Matrix, int], Own]:
        """A function for compiled code that lays a record of this class over a matrix's row."""
        kind = cls._numba_type_

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            table, checked = signature.args[0], bool(context.enable_boundscheck)
            array, place = context.make_array(table)(context, builder, args[0]), [args[1], _WORD(0)]
            row = get_item_pointer(context, builder, table, array, place, boundscheck=checked)
            return builder.ptrtoint(row, _WORD)

        @intrinsic
        def find(_: Any, table: Any, row: Any) -> Any:
            return kind(_FIELD_TYPES[Matrix], types.int64), emit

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
        return kind.fields[name].kind if name in kind.fields else None


def _word(builder: Any, address: Any, index: int, held: Any) -> Any:
    table = builder.inttoptr(address, _WORD.as_pointer())
    return builder.bitcast(builder.gep(table, [_WORD(index)]), held.as_pointer())


@lower_getattr_generic(_RecordType)
def _get(context: Any, builder: Any, record: _RecordType, address: Any, name: str) -> Any:
    kind, start, stop, is_inline = record.fields[name]
    if not isinstance(kind, types.Array):
        return builder.load(_word(builder, address, start, context.get_value_type(kind)))
    item = context.get_data_type(kind.dtype)
    if is_inline:
        data, shape = _word(builder, address, start, item), [_WORD(stop - start)]
    else:
        data = builder.load(_word(builder, address, start, item.as_pointer()))
        shape = [builder.load(_word(builder, address, at, _WORD)) for at in range(start + 1, stop)]
    strides = [builder.mul(size, _WORD(8)) for size in shape[1:]] + [_WORD(8)]
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
    return array._getvalue()


@lower_setattr_generic(_RecordType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    record, given = signature.args
    value = context.cast(builder, args[1], given, record.fields[name].kind)
    builder.store(value, _word(builder, args[0], record.fields[name].start, value.type))
