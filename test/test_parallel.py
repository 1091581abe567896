"""Results are the same in one process, in several, and on a Dask cluster."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from builders import walk
from numpy.testing import assert_array_equal, assert_equal

from benchmarks.tuning import Cart
from rspkf_ros import parallel
from rspkf_ros.cli.main import main
from rspkf_ros.errors import RspkfError
from rspkf_ros.parallel import parallel_map
from rspkf_ros.parameters.parameter_file import format_parameters
from rspkf_ros.studies import mass_spring, paper, worst_case

pytestmark = pytest.mark.timeout(280)

QUIET = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
NODE = """
import asyncio
from distributed import Scheduler, Worker
async def serve():
    async with {} as node:
        print(node.address, flush=True)
        await asyncio.wait_for(node.finished(), 900)
asyncio.run(serve())
"""


def start(stack, folder, node):
    """A scheduler or a worker in a process of its own, and in another folder. Gives its address."""
    command = [sys.executable, "-c", NODE.format(node)]
    options = {"cwd": folder, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    process = stack.enter_context(subprocess.Popen(command, text=True, **options))
    stack.callback(process.kill)
    address = process.stdout.readline().strip()
    assert address.startswith("tcp://127.0.0.1:")
    return address


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:
        address = start(stack, folder, f"Scheduler(port=0, **{QUIET})")
        for threads in (1, 2):
            start(stack, folder, f"Worker({address!r}, nthreads={threads}, **{QUIET})")
        yield address


@pytest.fixture
def everywhere(cluster, tmp_path, monkeypatch):
    """Runs a command three ways, and gives the paths of its outputs."""
    from distributed import Client

    monkeypatch.chdir(tmp_path)

    def tasks_done():
        with Client(cluster, set_as_default=False) as client:
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    def run(line, suffix=""):
        before, outputs = tasks_done(), []
        for i, where in enumerate(("-j 1", "-j 2", f"--scheduler {cluster}")):
            outputs.append(Path(f"out{i}{suffix}"))
            assert main(f"{line} -o {outputs[-1]} {where}".split()) == 0
        assert tasks_done() > before + 2
        return outputs

    return run


def test_tuning(everywhere):
    cart = Cart(steps=600, process=0.01)
    Path("model.yaml").write_text(format_parameters(cart.settings()))
    outputs = everywhere(f"tune model.yaml {cart.write_bag(Path('bag'), 0)}", ".yaml")
    (text,) = {path.read_text() for path in outputs}
    assert "Changed by" in text


def test_an_attack_on_a_model_with_a_plugin(everywhere, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    settings = walk(plugin="far_drift:make", filter={"tolerance": 0.01})
    del settings["process"]["derivative"]
    Path("far_drift.py").write_text("def make():\n    return {'derivative': lambda x: -x**3}\n")
    Path("model.yaml").write_text(format_parameters(settings))
    first, *others = map(np.load, everywhere("attack model.yaml --steps 10 --samples 8", ".npz"))
    assert first["states"].std() > 0
    for other in others:
        assert_array_equal(other["states"], first["states"])
        assert_array_equal(other["measurements"], first["measurements"])


def test_the_mass_spring_study(cluster, monkeypatch):
    """One setting of each filter, so that the test is short."""
    for name, (setting, values) in paper.GRIDS.items():
        monkeypatch.setitem(paper.GRIDS, name, (setting, values[:1]))
    first, *others = (mass_spring.run(3, 0, 0, *where)[:2] for where in places(cluster))
    assert first[0]["drift"]["ME-PF"]
    assert others == [first, first]


def test_the_worst_case_study(cluster, monkeypatch):
    monkeypatch.setattr(worst_case, "CASES", worst_case.CASES[1:4])
    first, *others = (worst_case.run(4, 0, *where) for where in places(cluster))
    assert {case.sampler for case in first} == {None, *worst_case.SAMPLERS}
    for other, case in product(others, first):
        assert_equal(other[case].errors, first[case].errors)


def places(cluster):
    return (1, None), (2, None), (1, cluster)


def test_work_spreads_and_comes_back_in_order(cluster):
    def slowly(task):
        time.sleep(0.05 * (task % 2))
        return task, os.getpid()

    ticks = []
    found = parallel_map(slowly, range(20), scheduler=cluster, progress=ticks.append)
    tasks, processes = zip(*found, strict=True)
    assert tasks == tuple(range(20)) and sum(ticks) == 20
    assert len(set(processes) - {os.getpid()}) == 2


def test_an_error_in_a_task_reaches_the_caller(cluster):
    def refuse(task):
        raise RspkfError(f"Not {task}.")

    for where in ({"jobs": 2}, {"scheduler": cluster}):
        with pytest.raises(RspkfError, match=r"Not \d"):
            parallel_map(refuse, range(2), **where)


def test_no_scheduler_and_no_workers(monkeypatch, tmp_path):
    monkeypatch.setattr(parallel, "CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf, pytest.raises(RspkfError, match="No Dask scheduler answers"):
        deaf.bind(("127.0.0.1", 0))
        parallel_map(abs, [1], scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    monkeypatch.setattr(parallel, "CONNECT_SECONDS", 3)
    with ExitStack() as stack, pytest.raises(RspkfError, match="has no workers"):
        parallel_map(abs, [1], scheduler=start(stack, tmp_path, f"Scheduler(port=0, **{QUIET})"))


def test_a_worker_that_dies_is_named():
    with pytest.raises(RspkfError, match="A worker died"):
        parallel_map(os._exit, [1, 1], jobs=2)
