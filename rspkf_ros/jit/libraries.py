"""From a model's LLVM text to machine code in this process."""

import functools
import hashlib
from typing import Any

import numba
from llvmlite import binding
from numba.core.registry import cpu_target

from rspkf_ros.jit.cache import cache_folder, load_entry, save_entry

_kept = False


def keep_libraries() -> None:
    """From now on models go through the cache, keyed by their whole text.

    A model compiles in under a second, but takes 45 MB to do it. That is worth saving for a node,
    which has one model, and not for a tuner, which has hundreds.
    """
    global _kept
    _kept = True


def digest(data: bytes) -> str:
    """A name for some content, the same in every process."""
    return hashlib.sha256(data).hexdigest()[:24]


@functools.cache
def build_library(text: str) -> Any:
    """The back end never frees code, so one model is built once however often it is loaded."""
    codegen, path = cpu_target.target_context.codegen(), None
    # A plugin is called by its address, which holds for this process alone.
    if _kept and "inttoptr" not in text and (folder := cache_folder()):
        key = repr((text, numba.__version__, binding.llvm_version_info, codegen.magic_tuple()))
        path = folder / f"model-{digest(key.encode())}"
        if path.exists() and (library := load_entry(path, codegen.unserialize_library)):
            return library
    library = codegen.create_library("model")
    if path:
        library.enable_object_caching()
    library.add_llvm_module(binding.parse_assembly(text))
    library.finalize()
    if path:
        save_entry(path, library.serialize_using_object_code())
    return library
