"""A model's programs as machine code, found by what they compute.

A program has `outputs`, `nodes`, `reads`, `per_point` and `points`. A node of its graph has `op`,
`args`, `value` and `varying`.
"""

import threading
from collections.abc import Sequence
from typing import Any

from rspkf_ros.digests import digest
from rspkf_ros.jit import libraries
from rspkf_ros.jit.source_keys import compiler_key

_MOST_RECENT = 16
_recent: dict[tuple[Any, ...], libraries.Library] = {}
_LOCK = threading.Lock()


def compile_programs(programs: Sequence[Any], keep: bool = False) -> libraries.Library:
    """Give each program its address, which holds while the result lives.

    The cache is always asked. New code goes into it only with `keep`.
    """
    # Equal parts of graphs are one node, so a model that is loaded again has the same key.
    key = tuple((*p.outputs, p.per_point, p.points, *p.reads.items()) for p in programs)
    with _LOCK:
        library = _recent[key] = _recent.pop(key) if key in _recent else _library(programs, keep)
        if len(_recent) > _MOST_RECENT:
            del _recent[next(iter(_recent))]
    for index, program in enumerate(programs):
        program.address = library.address(f"kernel{index}")
    return library


def store_programs(programs: Sequence[Any]) -> bool:
    """Put them into the cache, for the chosen processor. False if they are not there after all."""
    if name := _name(programs):
        libraries.obtain(name, lambda: _compile(programs, apart=True))
    return bool(name and libraries.is_stored(name))


def _name(programs: Sequence[Any]) -> str | None:
    descriptions = [_description(program) for program in programs]
    return None if None in descriptions else f"model-{digest(repr((descriptions, compiler_key())))}"


def _description(program: Any) -> str | None:
    """A digest of all that its code depends on. A plugin's address would not last: None."""
    places: dict[Any, int] = {}
    steps = []
    for node in program.nodes:
        value = program.reads[node.value] if node.op == "read" else node.value
        if node.op == "plugin":
            return None
        if node.op == "row":
            value = digest(value.keys.tobytes() + value.rows.tobytes()), value.rows.shape
        steps.append(f"{node.op} {value} {[places[arg] for arg in node.args]}")
        places[node] = len(places)
    outputs = [places[output] for output in program.outputs]
    return digest(repr((steps, outputs, program.per_point, int(program.points))))


def _library(programs: Sequence[Any], keep: bool) -> libraries.Library:
    if (name := _name(programs)) is None:
        libraries.say_once("Numba and LLVM stay in memory, since the model has a plugin.")
        return libraries.in_memory(_compile(programs, apart=False))
    return libraries.obtain(name, lambda: _compile(programs, apart=keep), keep)


def _compile(programs: Sequence[Any], apart: bool) -> list[bytes]:
    """`apart` keeps LLVM, and the memory that it takes, out of this process."""
    from rspkf_ros.jit.backend.lowering import lower
    from rspkf_ros.jit.backend.worker import Job, start_worker

    job = Job([f"kernel{index}" for index in range(len(programs))], [lower(programs)])
    if apart:
        with start_worker() as worker:
            worker.submit(job)
            return [result.code for result in worker.results()]
    from rspkf_ros.jit.backend.machine_code import emit, optimised

    return [emit(optimised(job.texts, job.exports))]
