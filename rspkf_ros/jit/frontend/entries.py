"""The way from Python into a compiled function.

Numba's own wrapper calls into Numba. This one calls only Python's stable interface, so that one
library serves every version of Python and NumPy.
"""

import gc
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from rspkf_ros.jit.backend.ir_types import DOUBLE, INDEX, WORD
from rspkf_ros.jit.backend.worker import Job
from rspkf_ros.jit.compiler import ENTRY, Compiled
from rspkf_ros.jit.frontend.calling import call_unit, make_array
from rspkf_ros.jit.frontend.record_types import RecordType, numba_type
from rspkf_ros.jit.frontend.units import Unit, building, object_files

_RARELY = 100_000  # New objects between collections. At 700, Python spends seconds on them.
_OBJECT, _VOID = ir.IntType(8).as_pointer(), ir.VoidType()
_FASTCALL = ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT.as_pointer(), WORD])

# Python's Py_buffer, the places of its fields, and what may be asked of it.
_VIEW = ir.LiteralStructType(
    [_OBJECT, _OBJECT, WORD, WORD, INDEX, INDEX, _OBJECT, *[WORD.as_pointer()] * 3, _OBJECT]
)
_DATA, _ITEM_SIZE, _AXES, _SHAPE, _STRIDES = 0, 3, 5, 7, 8
_ORDERS, _WRITABLE = {"A": 0x18, "C": 0x38, "F": 0x58}, 1


@global_compiler_lock
def compile_entry(function: Compiled, kinds: tuple[Any, ...]) -> list[bytes]:
    """The object files of a library whose ENTRY calls the function."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_RARELY)
    try:
        with building(function) as build:
            unit = build.unit(function, tuple(map(numba_type, kinds)))
            entry = build.finish(Job([ENTRY], [_Entry(unit).text()]))
            return [entry, *object_files(unit)]
    finally:
        gc.set_threshold(*thresholds)


class _Entry:
    def __init__(self, unit: Unit) -> None:
        self._unit, self._context = unit, cpu_target.target_context
        self._module = self._context.create_module(ENTRY)
        function = ir.Function(self._module, _FASTCALL, ENTRY)
        self._own, self._args, self._count = function.args
        self._builder = ir.IRBuilder(function.append_basic_block())

    def text(self) -> str:
        builder, signature = self._builder, self._unit.signature
        count = len(signature.args)
        self._require(builder.icmp_signed("==", self._count, WORD(count)), f"{count} arguments")
        given = [builder.load(builder.gep(self._args, [WORD(i)])) for i in range(count)]
        args = [self._unbox(*pair) for pair in zip(signature.args, given, strict=True)]
        self._stop_if(cgutils.is_not_null(builder, self._python("PyErr_Occurred", _OBJECT)))
        status, value = call_unit(self._context, builder, self._unit.symbol, signature, args)
        with cgutils.if_unlikely(builder, status.is_error):
            builder.ret(self._raise(builder.load(status.excinfoptr)))
        builder.ret(self._box(signature.return_type, value))
        return str(self._module)

    def _python(self, name: str, result: Any, *args: Any) -> Any:
        prototype = ir.FunctionType(result, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(self._module, prototype, name)
        return self._builder.call(function, args)

    def _item(self, sequence: Any, index: int) -> Any:
        return self._checked(self._python("PyTuple_GetItem", _OBJECT, sequence, WORD(index)))

    def _stop_if(self, has_failed: Any) -> None:
        with cgutils.if_unlikely(self._builder, has_failed):
            self._builder.ret(_OBJECT(None))

    def _checked(self, pointer: Any) -> Any:
        self._stop_if(cgutils.is_null(self._builder, pointer))
        return pointer

    def _require(self, holds: Any, what: str) -> None:
        builder, name = self._builder, "PyExc_TypeError"
        error = self._module.globals.get(name) or ir.GlobalVariable(self._module, _OBJECT, name)
        with cgutils.if_unlikely(builder, builder.not_(holds)):
            text = self._context.insert_const_string(self._module, f"Compiled code expects {what}.")
            self._python("PyErr_SetString", _VOID, builder.load(error), text)
            builder.ret(_OBJECT(None))

    def _integer(self, owned: Any) -> Any:
        value = self._python("PyLong_AsSsize_t", WORD, self._checked(owned))
        self._python("Py_DecRef", _VOID, owned)
        return value

    def _unbox(self, kind: Any, given: Any) -> Any:
        builder = self._builder
        if isinstance(kind, RecordType):
            name = self._item(self._own, 0)
            return self._integer(self._python("PyObject_GetAttr", _OBJECT, given, name))
        if isinstance(kind, types.Array):
            return self._array(kind, given)
        if isinstance(kind, types.BaseTuple):
            items = [
                self._unbox(item, self._item(given, i)) for i, item in enumerate(cast(Any, kind))
            ]
            return self._context.make_tuple(builder, kind, items)
        if kind == types.float64:
            return self._python("PyFloat_AsDouble", DOUBLE, given)
        if kind == types.boolean:
            return builder.icmp_signed(">", self._python("PyObject_IsTrue", INDEX, given), INDEX(0))
        if kind == types.none:
            return self._context.get_dummy_value()
        return self._integer(self._python("PyNumber_Long", _OBJECT, given))

    def _array(self, kind: Any, given: Any) -> Any:
        builder, view = self._builder, cgutils.alloca_once(self._builder, _VIEW)
        flags = INDEX(_ORDERS[kind.layout] | (_WRITABLE if kind.mutable else 0))
        failure = self._python("PyObject_GetBuffer", INDEX, given, view, flags)
        self._stop_if(builder.icmp_signed("!=", failure, INDEX(0)))
        # The caller holds the array until the call returns, and an array holds its own shape.
        self._python("PyBuffer_Release", _VOID, view)
        data, item_size, axes, shape, strides = (
            builder.load(cgutils.gep_inbounds(builder, view, 0, place))
            for place in (_DATA, _ITEM_SIZE, _AXES, _SHAPE, _STRIDES)
        )
        size = self._context.get_abi_sizeof(self._context.get_data_type(kind.dtype))
        has_axes = builder.icmp_signed("==", axes, INDEX(kind.ndim))
        has_size = builder.icmp_signed("==", item_size, WORD(size))
        self._require(builder.and_(has_axes, has_size), f"an {kind}")
        shape, strides = (
            [builder.load(builder.gep(sizes, [WORD(axis)])) for axis in range(kind.ndim)]
            for sizes in (shape, strides)
        )
        return make_array(self._context, builder, kind, data, shape, strides)

    def _box(self, kind: Any, value: Any) -> Any:
        builder, kind = self._builder, types.unliteral(kind)
        if isinstance(kind, types.BaseTuple):
            whole = self._checked(self._python("PyTuple_New", _OBJECT, WORD(len(kind))))
            for index, item in enumerate(cast(Any, kind)):
                part = self._checked(self._box(item, builder.extract_value(value, index)))
                self._python("PyTuple_SetItem", INDEX, whole, WORD(index), part)
            return whole
        if kind == types.float64:
            return self._python("PyFloat_FromDouble", _OBJECT, value)
        if kind == types.boolean:
            return self._python("PyBool_FromLong", _OBJECT, builder.zext(value, WORD))
        if kind == types.int64:
            return self._python("PyLong_FromLongLong", _OBJECT, value)
        if kind != types.none:
            raise TypeError(f"Compiled code cannot return a {kind} to Python.")
        none = ir.GlobalVariable(self._module, _OBJECT.pointee, "_Py_NoneStruct")
        self._python("Py_IncRef", _VOID, none)
        return none

    def _raise(self, description: Any) -> Any:
        builder = self._builder
        text, size = (builder.extract_value(description, place) for place in (0, 1))
        pickled = self._python("PyBytes_FromStringAndSize", _OBJECT, text, builder.sext(size, WORD))
        args = self._checked(self._python("PyTuple_New", _OBJECT, WORD(1)))
        self._python("PyTuple_SetItem", INDEX, args, WORD(0), self._checked(pickled))
        nothing = self._python("PyObject_CallObject", _OBJECT, self._item(self._own, 1), args)
        self._python("Py_DecRef", _VOID, args)
        return nothing
