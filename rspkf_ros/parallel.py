"""Spread tasks over this machine's cores, or over a Dask cluster."""

import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib

from rspkf_ros.errors import RspkfError

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[int], object]
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]

CONNECT_SECONDS = 10.0
"""How long a scheduler, and then its first worker, may take to answer."""

_MOST_PER_CORE = 4
_received = threading.local()


class Shared:
    """What many tasks have in common. A worker builds it once, from these arguments."""

    def __init__(self, *arguments: Any) -> None:
        self._token, self._arguments = uuid.uuid4().hex, arguments

    def __reduce__(self) -> Any:
        return _receive, (type(self), self._token, pickle.dumps(self._arguments))


def _receive(kind: type[Shared], token: str, arguments: bytes) -> Shared:
    if getattr(_received, "token", None) != token:
        _received.shared, _received.token = kind(*pickle.loads(arguments)), token
    return _received.shared


def parallel_map(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    jobs: int = -1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """`[function(task) for task in tasks]`, with `progress(1)` after each.

    `jobs` counts processes as joblib does: -1 is every core, and 1 is this process alone. Seed
    each task by its own index, so that results do not depend on the number of workers.
    """
    with workers(jobs, scheduler, progress) as mapper:
        return mapper(function, tasks)


@contextmanager
def workers(
    jobs: int = -1, scheduler: str | None = None, progress: Progress | None = None
) -> Iterator[Mapper]:
    """A `parallel_map` that keeps its connection, for work that comes in many rounds."""
    if jobs == 0:
        raise RspkfError("--jobs cannot be 0. Give a number of processes, or -1 for every core.")
    client = None if scheduler is None else _connect(scheduler)

    def mapper(function: Callable[[Any], Any], tasks: Iterable[Any]) -> list[Any]:
        listed, results = list(tasks), []
        try:
            stream = _remote(client, function, listed) if client else _local(jobs, function, listed)
            for result in stream:
                results.append(result)
                if progress:
                    progress(1)
        except BrokenExecutor:
            raise RspkfError("A worker died, perhaps for want of memory. Lower --jobs.") from None
        return results

    try:
        yield mapper
    finally:
        if client:
            client.close()


def _local(jobs: int, function: Callable[[Any], Any], tasks: list[Any]) -> Iterable[Any]:
    if len(tasks) < 2 or joblib.effective_n_jobs(jobs) == 1:
        return map(function, tasks)
    # Without max_nbytes, large arrays would arrive read-only, which compiled code cannot take.
    options = {"n_jobs": min(jobs, _MOST_PER_CORE * joblib.cpu_count()), "max_nbytes": None}
    calls = (joblib.delayed(_in_folder)(os.getcwd(), function, task) for task in tasks)
    try:
        return joblib.Parallel(return_as="generator", **options)(calls)
    except TypeError:  # Before joblib 1.3, results come all at once.
        return joblib.Parallel(**options)(calls)


def _in_folder(folder: str, function: Callable[[Any], Any], task: Any) -> Any:
    """joblib reuses its workers, and relative paths must mean what they do to the caller."""
    os.chdir(folder)
    return function(task)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise RspkfError("--scheduler needs Dask. Run: pip install distributed") from None
    if not address.strip():
        raise RspkfError("--scheduler is empty. Give an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise RspkfError(
            f"No Dask scheduler answers at '{address}' ({error}). Check the address, start one "
            "with 'dask scheduler', or leave --scheduler out."
        ) from None
    try:
        client.wait_for_workers(1, timeout=CONNECT_SECONDS)
    except Exception:
        client.close()
        raise RspkfError(
            f"The scheduler at {address} has no workers. Start some with 'dask worker {address}'."
        ) from None
    return client


def _remote(client: Any, function: Callable[[Any], Any], tasks: list[Any]) -> Iterator[Any]:
    """Work travels as bytes, so that the scheduler need not import it, nor look inside it."""
    from cloudpickle import dumps
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        # As a task, and not scattered, the function outlives the worker that holds it.
        sent = client.submit(bytes, dumps(function), pure=False)
        futures = [client.submit(_call, sent, dumps(task), pure=False) for task in tasks]
        yield from (future.result() for future in futures)
    except ImportError as error:
        raise RspkfError(
            f"A Dask worker failed: {error}. Install the same rspkf_ros on every worker."
        ) from None
    except (CancelledError, CommClosedError, KilledWorker) as error:
        raise RspkfError(f"The Dask cluster lost the work: {error}. See its logs.") from None


def _call(function: bytes, task: bytes) -> Any:
    return pickle.loads(function)(pickle.loads(task))
