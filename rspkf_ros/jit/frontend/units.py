"""Each function is compiled once, to an object file of its own, which the cache keeps.

Left to itself, Numba copies every callee into its caller and optimises it again, at each level of
calls. Here it only writes LLVM's text, and a call is a call by name.
"""

import functools
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import binding
from numba.core import cgutils, codegen, compiler, serialize
from numba.core.registry import cpu_target
from numba.extending import typeof_impl

from rspkf_ros.digests import digest
from rspkf_ros.jit import cache, processors, toolchain
from rspkf_ros.jit.backend.worker import Job, Result, Worker, start_worker
from rspkf_ros.jit.compiler import Compiled
from rspkf_ros.jit.frontend.callables import CallableType
from rspkf_ros.jit.frontend.calling import call_unit, define_unit
from rspkf_ros.jit.frontend.progress import Progress
from rspkf_ros.jit.source_keys import function_key

_FOLDER = "functions"
# Of fast-math only fused multiply-add is taken: the rest would remove checks for NaN.
_OPTIONS = {"nopython": True, "_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}


@dataclass
class Unit:
    """A function for some types of arguments."""

    symbol: str
    signature: Any
    callees: list[str]
    result: Result | None = None
    """None until the worker has made it."""


_units: dict[str, Unit] = {}
_builds: list["Build"] = []


class _Text(codegen.JITCodeLibrary):
    """Collects what Numba would hand to LLVM."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.modules: list[Any] = []
        self.builtins: dict[Any, None] = {}  # Such as min, which Numba has compiled in full.

    def add_ir_module(self, module: Any) -> None:
        self.modules.append(module)

    def add_linking_library(self, library: Any) -> None:
        self.builtins[library] = None


@functools.cache
def _text_of(library: Any) -> str:
    return str(library._get_module_for_linking())


class Build:
    """The units that one entry still lacks."""

    def __init__(self, worker: Worker, progress: Progress) -> None:
        self._worker, self._progress = worker, progress
        self.pending: list[Unit] = []

    def unit(self, function: Compiled, args: tuple[Any, ...]) -> Unit:
        """From memory, from the cache, or else compiled now."""
        machine = processors.target(), toolchain.installed(), binding.llvm_version_info
        names = [(str(arg), getattr(arg, "fields", None)) for arg in args]
        key = digest(repr((function_key(function.py_func), names, machine)))
        symbol = f"{function.py_func.__name__}_{key}"
        return _stored(symbol) or self._compile(function, args, symbol)

    def finish(self, last: Job) -> bytes:
        """Make and keep every pending unit. Returns the code of one more job."""
        self._worker.submit(last)
        *results, final = self._worker.results()
        for unit, result in zip(self.pending, results, strict=True):
            unit.result = result
            cache.save_entry(f"{_FOLDER}/{unit.symbol}", serialize.dumps(unit))
        self.pending = []
        return final.code

    def _compile(self, function: Compiled, args: tuple[Any, ...], symbol: str) -> Unit:
        flags: Any = compiler.Flags()
        text = _Text(symbol)
        cpu_target.options.parse_as_flags(flags, dict(_OPTIONS))
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        contexts = cpu_target.typing_context, cpu_target.target_context
        done = compiler.compile_extra(*contexts, function.py_func, args, None, flags, {}, text)
        inner = done.fndesc.mangled_name
        module = next(module for module in text.modules if inner in module.globals)
        module.get_global(inner).attributes.add("alwaysinline")
        outer = define_unit(contexts[1], module, symbol, done.signature, inner)
        if function.is_inlined:
            outer.attributes.add("alwaysinline")
        callees = sorted({n for module in text.modules for n in module.globals if n in _units})
        texts = [cgutils.normalize_ir_text(str(module)) for module in text.modules]
        texts += map(_text_of, text.builtins)
        lent = {n: made.inlinable if (made := _units[n].result) else None for n in callees}
        self._worker.submit(Job([symbol], texts, lent, function.is_inlined))
        unit = _units[symbol] = Unit(symbol, done.signature, callees)
        self.pending.append(unit)
        self._progress.advance(function.py_func)
        return unit


@contextmanager
def building(root: Compiled) -> Iterator[Build]:
    """Compiled code can be typed in this block, under Numba's lock."""
    with start_worker() as worker:
        _builds.append(build := Build(worker, Progress(root.py_func)))
        try:
            yield build
        finally:
            for unit in _builds.pop().pending:
                del _units[unit.symbol]


def _stored(symbol: str) -> Unit | None:
    """Only if all that it calls is there too."""
    if symbol not in _units:
        paths = (folder / _FOLDER / symbol for folder in cache.trusted_folders())
        path = next((path for path in paths if path.exists()), None)
        unit = path and (stored := cache.load_entry(path)) and pickle.loads(stored)
        if not (unit and all(map(_stored, unit.callees))):
            return None
        _units[symbol] = unit
    return _units[symbol]


def object_files(root: Unit) -> list[bytes]:
    """Its own, and those of all that it calls."""
    reached = [root.symbol]
    for symbol in reached:
        reached += [callee for callee in _units[symbol].callees if callee not in reached]
    return [made.code for symbol in reached if (made := _units[symbol].result)]


@functools.cache
def _type_of(function: Compiled) -> CallableType:
    def emitter(*args: Any) -> tuple[Any, Any]:
        unit = _builds[-1].unit(function, args)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            status, value = call_unit(context, builder, unit.symbol, signature, values)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

        return unit.signature, emit

    return CallableType(function, emitter)


typeof_impl.register(Compiled, lambda function, _: _type_of(function))
