"""Functions f and h that a user wrote in Python, compiled by Numba."""

import functools
import importlib
import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions.functions import expect
from rspkf_ros.expressions.graph import Node, node
from rspkf_ros.expressions.parser import Scope
from rspkf_ros.jit import toolchain


class PluginFunction:
    """A function whose arguments are numbers of the model, by name, and that returns `size`."""

    def __init__(self, function: Any, size: int) -> None:
        if not toolchain.installed():
            raise RspkfError(
                f"a plugin is compiled at each start, but {toolchain.absence()}. "
                f"Write it as expressions, or run: {toolchain.INSTALL}"
            )
        from rspkf_ros.jit.frontend.callbacks import compile_callback

        self.function = plain = getattr(function, "py_func", function)
        self.arguments, self.size = list(inspect.signature(plain).parameters), size
        self._compiled = compile_callback(plain, len(self.arguments), size)
        self.address = self._compiled.address

    def __call__(self, scope: Scope) -> list[Node]:
        """Its results, as nodes."""
        arguments = [expect(scope.look_up(name), "number") for name in self.arguments]
        call = node("plugin", *arguments, value=self)
        return [node("result", call, value=index) for index in range(self.size)]


compile_plugin = functools.cache(PluginFunction)


def plugin_file(name: str) -> str | None:
    """Where a plugin that has been loaded was found."""
    return getattr(sys.modules.get(name.rpartition("/")[2].partition(":")[0]), "__file__", None)


def load_plugin(name: str, folder: Path | None, constants: dict[str, Any]) -> Mapping[str, Any]:
    """Call `module:factory`. The module may lie beside the model file, or follow a `folder/`."""
    where, slash, last = name.rpartition("/")
    module, _, attribute = last.partition(":")
    if slash:
        folder = ((folder or Path()) / (where + slash)).resolve()
    if folder is not None and str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        importlib.invalidate_caches()
        factory = getattr(importlib.import_module(module), attribute)
        functions = factory(constants) if inspect.signature(factory).parameters else factory()
    except Exception as error:
        raise RspkfError(
            f"cannot load '{name}': {type(error).__name__}: {error}. The module must be installed, "
            "on PYTHONPATH, or beside the model file."
        ) from None
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise RspkfError(f"'{name}' must return functions in a dict, by process or sensor name.")
    return functions
