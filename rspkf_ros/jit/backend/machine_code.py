"""Optimise LLVM's text, and turn it into position-independent object files."""

import functools
from collections.abc import Collection, Iterable
from typing import Any

from llvmlite import binding

from rspkf_ros.jit import processors

_SPEED = 3

binding.initialize_native_target()
binding.initialize_native_asmprinter()


def _new_machine() -> Any:
    name, features = processors.chosen(), ""
    if name == processors.NATIVE:
        name, features = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, _SPEED, reloc="pic", codemodel="small")


_machine = functools.cache(_new_machine)


def _parse(text: str) -> Any:
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = _machine().triple, str(_machine().target_data)
    return module


def _run_passes(module: Any) -> None:
    """A filter's loops are short, so unrolling them only adds branches: a tenth of a step."""
    if hasattr(binding, "create_pass_builder"):
        options = binding.create_pipeline_tuning_options(speed_level=_SPEED)
        options.loop_vectorization, options.slp_vectorization = True, False
        options.loop_unrolling = False
        builder = binding.create_pass_builder(_machine(), options)
        builder.getModulePassManager().run(module, builder)
        return
    builder, manager = binding.PassManagerBuilder(), binding.ModulePassManager()  # Before 0.44.
    builder.opt_level, builder.loop_vectorize, builder.inlining_threshold = _SPEED, True, 250
    builder.disable_unroll_loops = True
    _machine().add_analysis_passes(manager)
    builder.populate(manager)
    manager.run(module)


def optimised(texts: Iterable[str], exports: Collection[str], lent: Collection[str] = ()) -> Any:
    """One module of them all. Functions that are `lent` may be inlined, but live elsewhere."""
    module, *others = map(_parse, texts)
    for other in others:
        module.link_in(other)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in exports:
            value.linkage = "available_externally" if value.name in lent else "internal"
    module.verify()
    _run_passes(module)
    return module


def emit(module: Any) -> bytes:
    """Its object file."""
    return _machine().emit_object(module)


class LoadedObjects:
    """Object files, linked in this process's memory."""

    def __init__(self, objects: list[bytes]) -> None:
        self._engine = binding.create_mcjit_compiler(_parse(""), _new_machine())
        for code in objects:
            self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, symbol: str) -> int:
        return self._engine.get_function_address(symbol)
