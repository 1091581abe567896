"""How Numba sees a `Code`.

Its own enumerations keep a type of their own, and so cannot share a variable with an entry of
an array.
"""

from typing import Any

from numba import types
from numba.core.imputils import lower_constant, lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model, typeof_impl

from rspkf_ros.jit.codes import Code, CodeClass


class _CodeClassType(types.Dummy):
    def __init__(self, codes: CodeClass) -> None:
        self.values = {name: int(member) for name, member in codes.__members__.items()}  # type: ignore[var-annotated]
        super().__init__(f"{codes.__name__}{self.values}")


register_model(_CodeClassType)(models.OpaqueModel)
typeof_impl.register(CodeClass, lambda codes, _: _CodeClassType(codes))
typeof_impl.register(Code, lambda *_: types.int64)


@infer_getattr
class _Members(AttributeTemplate):
    key = _CodeClassType

    def resolve(self, kind: _CodeClassType, name: str) -> Any:
        return types.int64 if name in kind.values else None


@lower_constant(_CodeClassType)
def _class(context: Any, *_: Any) -> Any:
    return context.get_dummy_value()


@lower_getattr_generic(_CodeClassType)
def _member(context: Any, builder: Any, kind: _CodeClassType, _: Any, name: str) -> Any:
    return context.get_constant(types.int64, kind.values[name])
