"""Operations that exist only in compiled code."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Intrinsic:
    """Names an emitter in `frontend/`. `details` are its first arguments."""

    name: str
    details: tuple[Any, ...] = ()

    def __call__(self, *args: Any) -> Any:
        raise TypeError(f"Only compiled code can call '{self.name}'.")
