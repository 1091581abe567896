"""The cache of compiled code, in real processes."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import FunctionType

import pytest
from builders import estimator, point, walk
from llvmlite import binding

from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.fusion.engine.warm_up import is_cold
from rspkf_ros.fusion.outputs.output_encoder import OutputEncoder
from rspkf_ros.jit import cache, processors
from rspkf_ros.jit.footprint import shed_compiler
from rspkf_ros.jit.records import Record

MODULE = """
from rspkf_ros.jit.compiler import compiled
from inner import offset

@compiled
def outer(x):
    return offset(x) * 2

print(outer(1.0), sum(outer.stats.cache_hits.values()))
"""
INNER = """
from rspkf_ros.jit.compiler import compiled

@compiled
def offset(x):
    return x + {}
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "install").mkdir()
    (tmp_path / "install" / "outer.py").write_text(MODULE)
    (tmp_path / "install" / "inner.py").write_text(INNER.format(1))

    def start(cache=tmp_path / "cache", **more):
        env = {**os.environ, "RSPKF_CACHE": str(cache), "TMPDIR": str(tmp_path), **more}
        command = [sys.executable, "-B", tmp_path / "install" / "outer.py"]
        return subprocess.Popen(
            command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    return start


def output(process):
    try:
        return process.communicate(timeout=90)[0].strip()
    finally:
        process.kill()


def test_two_starts_at_once_then_damage_then_a_changed_callee(start, tmp_path):
    assert [output(process)[:3] for process in (start(), start())] == ["4.0", "4.0"]
    assert output(start()) == "4.0 1"
    for entry in (tmp_path / "cache").iterdir():
        damaged = bytearray(entry.read_bytes())
        damaged[len(damaged) // 2] ^= 0xFF
        entry.write_bytes(damaged)
    said = output(start())
    assert "damaged" in said
    assert said.endswith("4.0 0")
    assert output(start()) == "4.0 1"
    (tmp_path / "install" / "inner.py").write_text(INNER.format(2))
    assert output(start()) == "6.0 0"


def test_with_no_writable_home_it_caches_elsewhere_and_never_in_the_install(start, tmp_path):
    (tmp_path / "file").touch()
    assert [output(start(tmp_path / "file" / "cache")) for _ in range(2)] == ["4.0 0", "4.0 1"]
    assert sorted(path.name for path in (tmp_path / "install").iterdir()) == [
        "inner.py",
        "outer.py",
    ]


def test_portable_code_stands_in_but_never_code_for_a_better_processor(start, tmp_path):
    assert output(start(tmp_path / "other")) == "4.0 0"
    assert output(start(tmp_path / "other", NUMBA_CPU_NAME="generic")) == "4.0 0"
    best = processors.runnable(binding.get_host_cpu_features().flatten())[0]
    assert output(start(NUMBA_CPU_NAME=best, NUMBA_CPU_FEATURES="")) == "4.0 0"
    assert output(start()) == "4.0 1"
    assert processors.runnable("+sse3,-avx2,+avx512f") == ["generic"]


def test_a_changed_record_changes_the_key_of_a_function_that_finds_one():
    def ingredients(**fields):
        find = type("Part", (Record,), {"__annotations__": fields}).finder()
        code = (lambda address: find_part(address)).__code__  # noqa: F821
        return cache._ingredients(FunctionType(code, {"find_part": find}))

    assert ingredients(a=int) == ingredients(a=int) != ingredients(b=int, a=int)


def test_shedding_the_compiler_frees_memory_and_leaves_it_working():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    estimator(walk(), process__noise__x=1.25)
    before = resident()
    shed_compiler()
    assert before - resident() > 20e6
    [got] = estimator(walk(), initial__variance__x=3, process__noise__x=1.75).process(
        "z", point(1, 4)
    )
    assert got.state["x"] == pytest.approx(3)


def test_the_warm_up_knows_what_an_estimator_compiles(monkeypatch, tmp_path):
    filter_ = estimator(walk(outputs={"odometry": {"values": {"x": "x"}}, "acceleration": [0] * 3}))
    filter_.outputs()
    OutputEncoder(filter_, standard_schema())
    assert not is_cold()
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    monkeypatch.setenv("RSPKF_CACHE", str(tmp_path))
    assert is_cold()


def test_with_no_home_the_cache_is_temporary(monkeypatch, tmp_path):
    for name in ("RSPKF_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # As with no passwd entry.
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert cache.chosen_folder().parent == tmp_path


def test_a_full_disk_gives_one_warning_and_the_temporary_folder(tmp_path):
    script = f"""if True:
        import logging, os, tempfile, threading
        from rspkf_ros.jit import cache
        logging.basicConfig()
        os.environ["RSPKF_CACHE"], tempfile.tempdir = "{tmp_path}/full", "{tmp_path}"
        for name in "abc":
            path = cache.cache_folder() / name
            if path.parent.name == "full":
                path.with_name(f"{{name}}.{{os.getpid()}}.{{threading.get_ident()}}").symlink_to("/dev/full")
            cache.save_entry(path, name)
        print(*sorted(path.name for path in cache.cache_folder().iterdir()))"""
    done = run_python(script, tmp_path)
    assert (
        done.stdout == "a b c\n"
        and done.stderr.count("No space left") == done.stderr.count("\n") == 1
    )


def run_python(code, path):
    env = {**os.environ, "PYTHONPATH": os.pathsep.join([str(path), *sys.path])}
    return subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, timeout=90
    )


def test_it_starts_beside_a_coverage_that_is_too_old_for_numba(tmp_path):
    (tmp_path / "coverage.py").write_text("version = 6\n")
    code = "from rspkf_ros import Estimator; import coverage; print(coverage.version)"
    assert run_python(code, tmp_path).stdout == "6\n"


def test_an_untested_numba_that_fails_names_the_versions_to_install(tmp_path):
    (tmp_path / "numba.py").write_text("")
    (tmp_path / "numba-9.1.dist-info").mkdir()
    (tmp_path / "numba-9.1.dist-info" / "METADATA").write_text("Name: numba\nVersion: 9.1\n")
    said = run_python("from rspkf_ros import Estimator", tmp_path).stderr.splitlines()[-1]
    assert "Numba 9.1 is untested" in said
    for name in ("setup.py", "docs/install.md"):
        assert said.rpartition(" ")[2] in (Path(__file__).parents[2] / name).read_text()
