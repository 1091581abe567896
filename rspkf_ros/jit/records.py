"""Records of numbers and arrays that Python and compiled code share through one pointer.

To unpack a tuple of arrays on every call would cost more than a filter step.
"""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from rspkf_ros.jit.data_kinds import ArrayKind, Field, RecordKind
from rspkf_ros.jit.intrinsics import Intrinsic

Vector = Annotated[NDArray[np.float64], "vector"]
Matrix = Annotated[NDArray[np.float64], "matrix"]
Integers = Annotated[NDArray[np.int64], "integers"]
Triple = Annotated[NDArray[np.float64], 3]
"""With a length in its annotation, a vector lies in the record itself."""

_KINDS = {
    int: int,
    float: float,
    Vector: ArrayKind("float64", 1),
    Matrix: ArrayKind("float64", 2),
    Integers: ArrayKind("int64", 1),
}

Own = TypeVar("Own", bound="Record")


def _field(annotation: Any, start: int) -> Field:
    (length,) = getattr(annotation, "__metadata__", (None,))
    if isinstance(length, int):
        return Field(_KINDS[Vector], start, start + length, True)
    kind = _KINDS.get(annotation) or annotation.KIND
    # An array elsewhere takes a word for its address, and one for each axis.
    return Field(kind, start, start + 1 + getattr(kind, "ndim", 0), False)


def _reader(field: Field) -> property:
    """For a field that lies in the record. The others are kept as they were given."""
    kind, start, stop, is_inline = field
    if is_inline:
        return property(lambda record: record.numbers[start:stop])
    return property(lambda record: record._words[kind].item(start))


class Record:
    """Subclass this and annotate the fields: int, float, Vector, Matrix, Integers or a Record.

    Compiled code may assign to the numbers, and into the arrays. Each number is one word, in the
    order of the fields, so a record of numbers alone can lie `over` a part of an array.
    """

    KIND: ClassVar[RecordKind]
    SIZE: ClassVar[int]
    """In words."""
    numbers: Vector
    """All of its words."""
    address: int
    _words: dict[type, Any]

    def __init_subclass__(cls) -> None:
        fields, cls.SIZE = {}, 0
        for name, annotation in cls.__annotations__.items():
            fields[name] = _field(annotation, cls.SIZE)
            cls.SIZE = fields[name].stop
            if fields[name].kind in (int, float) or fields[name].is_inline:
                setattr(cls, name, _reader(fields[name]))
        cls.KIND = RecordKind.of(cls.__name__, fields)

    def __init__(self, **values: Any) -> None:
        self._lay_over(np.zeros(self.SIZE))
        for name, value in values.items():
            setattr(self, name, value)

    def _lay_over(self, numbers: Vector) -> None:
        words = {int: numbers.view(np.int64), float: numbers}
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
        fields = cls.KIND.fields
        return slice(fields[first].start, fields[last or first].stop)

    def __setattr__(self, name: str, value: Any) -> None:
        kind, start, stop, is_inline = self.KIND.fields[name]
        if is_inline or kind is int or kind is float:
            self._words[int if kind is int else float][start:stop] = value
            return
        if isinstance(kind, RecordKind):
            self._words[int][start] = value.address
        elif (value.dtype, value.ndim) == (kind.dtype, kind.ndim) and value.flags.c_contiguous:
            self._words[int][start:stop] = (value.ctypes.data, *value.shape)
        else:
            raise TypeError(f"{name} must be {kind}")
        self.__dict__[name] = value  # Keeps the memory alive.

    def __reduce__(self) -> Any:
        raise TypeError("A Record holds addresses. Send the model, and build it again there.")

    @classmethod
    def finder(cls: type[Own]) -> Callable[[int], Own]:
        """A function for compiled code that turns an `address` into a record of this class."""
        return Intrinsic("find_record", (cls.KIND,))

    @classmethod
    def row_finder(cls: type[Own]) -> Callable[[Matrix, int], Own]:
        """A function for compiled code that lays a record of this class over a matrix's row."""
        return Intrinsic("find_row", (cls.KIND,))
