"""LLVM in a process of its own, so that it works on one function while Numba types the next."""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from rspkf_ros.errors import RspkfError
from rspkf_ros.jit.child_process import running

_SMALL = 250  # Lines of optimised text. LLVM would not inline a longer function.


class Job(NamedTuple):
    """One object file to make."""

    exports: list[str]
    texts: list[str]
    callees: Mapping[str, str | None] = {}
    """The `inlinable` of each, or None if an earlier job makes it."""
    is_inlined: bool = False


class Result(NamedTuple):
    code: bytes
    inlinable: str
    """The optimised text, if callers should copy from it."""


class Worker:
    """Takes jobs without delay, and gives all their results at the end."""

    def __init__(self, process: Any) -> None:
        self._process = process

    def submit(self, job: Job | None) -> None:
        """None ends the list."""
        with suppress(BrokenPipeError):  # `results` says so.
            data = memoryview(pickle.dumps(job))
            while data:
                data = data[self._process.stdin.write(data) :]

    def results(self) -> list[Result]:
        """In the order of the jobs."""
        self.submit(None)
        answer = self._process.stdout.read()
        if code := self._process.wait():
            raise RspkfError(f"LLVM stopped with code {code}. Check that there is free memory.")
        return pickle.loads(answer)


@contextmanager
def start_worker() -> Iterator[Worker]:
    """It ends with the block."""
    with running(serve, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        yield Worker(process)


def _listen(jobs: "queue.SimpleQueue[Job | None]") -> None:
    with open(0, "rb", closefd=False) as source:
        try:
            while True:
                jobs.put(pickle.load(source))
        except (EOFError, pickle.UnpicklingError):  # The parent is gone.
            os._exit(1)


def serve() -> None:
    """The worker's side."""
    jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    from rspkf_ros.jit.backend.machine_code import emit, optimised

    results: dict[str, Result] = {}
    for job in iter(jobs.get, None):
        lent = {
            name: results[name].inlinable if text is None else text
            for name, text in job.callees.items()
        }
        module = optimised([*job.texts, *filter(None, lent.values())], job.exports, lent)
        text = str(module)
        is_lent = job.is_inlined or text.count("\n") < _SMALL
        results[job.exports[0]] = Result(emit(module), text if is_lent else "")
    sys.stdout.buffer.write(pickle.dumps(list(results.values())))
    sys.stdout.flush()
    os._exit(0)
