"""The one way that functions are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numba.extending
from numba.core import types

from rspkf_ros.jit import numba_insides
from rspkf_ros.jit.cache import Cache, cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    # Of fast-math only fused multiply-add is taken: the rest would remove checks for NaN.
    jitted = numba.njit(error_model="numpy", fastmath={"contract"}, **options)(function)
    jitted._cache = Cache(function)
    jitted.targetoptions["no_cfunc_wrapper"] = True
    # Left alone, Numba compiles a callee anew for each constant that it is called with.
    template = jitted.get_call_template
    jitted.get_call_template = lambda args, kws: template([*map(types.unliteral, args)], kws)
    return jitted


def compiled(function: Function) -> Function:
    """Compile without Numba's runtime: the function cannot allocate and counts no references."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """`compiled`, but copied into each caller.

    Numba compiles all callees anew at each level of calls, so a level less shortens a cold start.
    """
    return _compile(function, _nrt=False, inline="always")


def compiled_allocating(function: Function) -> Function:
    """Compile a function off the hot path, which may make arrays."""
    return _compile(function, _nrt=True)


def intrinsic(emitter: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`, typed as its callers see it: with no context argument."""
    return numba.extending.intrinsic(emitter)


def _signature(example: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(getattr(given, "_numba_type_", None) or numba.typeof(given) for given in example)


def awaits_caching(function: Any, *example: Any) -> bool:
    """Whether there is a cache, and it lacks this function for arguments like these."""
    found = function._cache.find(_signature(example), function.targetctx.codegen())
    return found is None and cache_folder() is not None


def entry_point(function: Any, *example: Any) -> Any:
    """Compile now for arguments like these, and skip the type dispatch on every call.

    A `Record` class may stand for an instance.
    """
    with numba_insides():
        function.compile(signature := _signature(example))
        return function.overloads[signature].entry_point
