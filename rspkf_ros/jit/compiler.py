"""The one way that functions are compiled, and called from Python."""

import ctypes
import functools
import pickle
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

from rspkf_ros.digests import digest
from rspkf_ros.jit import libraries
from rspkf_ros.jit.data_kinds import kind_of
from rspkf_ros.jit.source_keys import function_key

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRY = "rspkf_entry"
"""In a function's library, the symbol that takes Python's arguments."""

_METH_FASTCALL = 0x80


class Compiled:
    """A function that runs as machine code. It cannot allocate, and counts no references."""

    def __init__(self, function: Callable[..., Any], is_inlined: bool) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self.is_inlined = function, is_inlined
        self._entries: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *args: Any) -> Any:
        return self.entry(tuple(map(kind_of, args)))(*args)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    def library_name(self, kinds: tuple[Any, ...]) -> str:
        """Of its code for such arguments, in the cache."""
        function = self.py_func
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        return f"{name}-{digest(repr((function_key(function), kinds)))}"

    def entry(self, kinds: tuple[Any, ...]) -> Any:
        """A builtin function that takes such arguments."""
        if kinds not in self._entries:
            library = libraries.obtain(self.library_name(kinds), lambda: self.object_files(kinds))
            self._entries[kinds] = _builtin(self.py_func.__name__, library)
        return self._entries[kinds]

    def object_files(self, kinds: tuple[Any, ...]) -> list[bytes]:
        """Of its library. This takes the compiler."""
        from rspkf_ros.jit.frontend.entries import compile_entry

        return compile_entry(self, kinds)


def compiled(function: Function) -> Function:
    """Compile it when it is first needed. Small functions are copied into their callers."""
    return cast(Function, Compiled(function, is_inlined=False))


def inlined(function: Function) -> Function:
    """`compiled`, and copied into each caller whatever its size."""
    return cast(Function, Compiled(function, is_inlined=True))


def entry_point(function: Any, *example: Any) -> Any:
    """Load or compile it now for arguments like these, and skip the type dispatch on every call.

    A `Record` class may stand for an instance.
    """
    return function.entry(tuple(map(kind_of, example)))


def compile_ahead(function: Any, *example: Any) -> None:
    """Put it into the cache as a callee, with no library of its own."""
    function.object_files(tuple(map(kind_of, example)))


def is_cached(function: Any, *example: Any) -> bool:
    """Whether the cache has its code for arguments like these."""
    return libraries.is_stored(function.library_name(tuple(map(kind_of, example))))


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def _raise(pickled: bytes) -> NoReturn:
    """As Numba describes an exception."""
    exception, args, _ = pickle.loads(pickled)
    raise exception(*args or ())


def _builtin(name: str, library: libraries.Library) -> Any:
    """Calling through ctypes would cost a microsecond, so ctypes only hands Python the address."""
    definition = _MethodDefinition(name.encode(), library.address(ENTRY), _METH_FASTCALL)
    make = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    # The entry reads the first two, and the others must live as long as it does.
    own = ("address", _raise, definition, library)
    return make(("PyCFunction_NewEx", ctypes.pythonapi))(ctypes.addressof(definition), own, None)
