"""Calls whose code this package emits itself."""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.imputils import lower_constant
from numba.core.registry import cpu_target
from numba.extending import models, register_model, typeof_impl

from rspkf_ros.jit.intrinsics import Intrinsic

Emitter = Callable[..., tuple[Any, Any]]
"""From the types of the arguments to a signature, and a function that emits the call."""

_emitters: dict[str, Emitter] = {}


class CallableType(types.Callable, types.Dummy):
    """The type of one function, as a global of compiled code."""

    def __init__(self, function: Any, emitter: Emitter) -> None:
        self._function, self._emitter = function, emitter
        self._emits: dict[tuple[Any, ...], Any] = {}
        super().__init__(repr(function))

    @property
    def key(self) -> Any:
        return self._function

    def get_call_type(self, context: Any, args: Any, keywords: Any) -> Any:
        if keywords:
            raise TypeError(f"{self} takes no keywords in compiled code.")
        # With literal types, a callee would be compiled anew for each constant.
        signature, emit = self._emitter(*map(types.unliteral, args))
        if signature.args not in self._emits:
            self._emits[signature.args] = emit
            cpu_target.target_context.insert_func_defn([(emit, emit, signature.args)])
        return signature

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return [], True

    def get_impl_key(self, signature: Any) -> Any:
        return self._emits[signature.args]


register_model(CallableType)(models.OpaqueModel)
lower_constant(CallableType)(lambda context, *_: context.get_dummy_value())


def intrinsic(emitter: Emitter) -> Emitter:
    """Make this the emitter of the `Intrinsic` of the same name."""
    _emitters[emitter.__name__] = emitter
    return emitter


@functools.cache
def _type_of(function: Intrinsic) -> CallableType:
    return CallableType(function, functools.partial(_emitters[function.name], *function.details))


typeof_impl.register(Intrinsic, lambda function, _: _type_of(function))
