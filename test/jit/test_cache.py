"""The cache of compiled code, in real processes."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import FunctionType

import pytest
from builders import estimator, point, walk
from lean_robot import PYTHON, lean_environment

from rspkf_ros import load_model
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.fusion.engine.warm_up import is_cold
from rspkf_ros.fusion.outputs.output_encoder import OutputEncoder
from rspkf_ros.jit import cache, processors, source_keys
from rspkf_ros.jit.footprint import shed_compiler
from rspkf_ros.jit.programs import store_programs
from rspkf_ros.jit.records import Record

MODULE = """
import logging, sys
from rspkf_ros.jit.compiler import compiled
from inner import offset

@compiled
def outer(x):
    return offset(x) * 2

logging.basicConfig(level=logging.INFO, format="%(message)s")
print(outer(1.0), "compiled" if "numba" in sys.modules else "loaded")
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

    def start(cache=tmp_path / "cache", python=(sys.executable,), **more):
        env = {**os.environ, "TMPDIR": str(tmp_path), **more, "RSPKF_CACHE": str(cache)}
        command = [*python, "-B", tmp_path / "install" / "outer.py"]
        return subprocess.Popen(
            command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    return start


def output(process):
    try:
        return process.communicate(timeout=90)[0].strip()
    finally:
        process.kill()


def damage(entry):
    damaged = bytearray(entry.read_bytes())
    damaged[len(damaged) // 2] ^= 0xFF
    entry.write_bytes(damaged)


def test_two_starts_at_once_then_damage_then_a_changed_callee(start, tmp_path):
    assert [output(process)[:3] for process in (start(), start())] == ["4.0", "4.0"]
    assert output(start()) == "4.0 loaded"
    for entry in (*(tmp_path / "cache").glob("*.so"), *(tmp_path / "cache").rglob("offset_*")):
        damage(entry)
    said = output(start())
    assert "damaged" in said
    assert said.endswith("4.0 compiled")
    assert output(start()) == "4.0 loaded"
    (tmp_path / "install" / "inner.py").write_text(INNER.format(2))
    assert output(start()) == "6.0 compiled"


def test_with_no_writable_home_it_caches_elsewhere_and_never_in_the_install(start, tmp_path):
    (tmp_path / "file").touch()
    said = [output(start(tmp_path / "file" / "cache")) for _ in range(2)]
    assert said == ["4.0 compiled", "4.0 loaded"]
    assert sorted(path.name for path in (tmp_path / "install").iterdir()) == [
        "inner.py",
        "outer.py",
    ]


def test_portable_code_stands_in_but_never_code_for_a_better_processor(start, tmp_path):
    assert output(start(RSPKF_CPU="generic")) == "4.0 compiled"
    said = output(start())
    assert "compiled for 'generic'" in said and said.endswith("4.0 loaded")
    assert output(start(RSPKF_CPU="native")) == "4.0 compiled"
    assert output(start()) == "4.0 loaded"
    assert processors.runnable({"pni", "avx512f"}) == ["generic"]


def test_code_from_another_compiler_is_made_again_if_there_is_a_compiler(start, tmp_path):
    assert output(start()) == "4.0 compiled"
    (entry,) = (tmp_path / "cache").glob("*.so")
    entry.rename(entry.with_name(entry.name.replace("llvmlite", "llvmlite9")))
    assert output(start(python=PYTHON, **lean_environment(tmp_path))) == "4.0 loaded"
    assert output(start()) == "4.0 compiled"


def test_with_no_compiler_missing_or_damaged_code_gives_the_command(start, tmp_path):
    lean = lean_environment(tmp_path)
    assert "run 'rspkf cache MODEL'" in output(start(python=PYTHON, **lean))
    assert output(start()) == "4.0 compiled"
    damage(*(tmp_path / "cache").glob("*.so"))
    (old := tmp_path / "site" / "numba-0.55.1.dist-info").mkdir()
    (old / "METADATA").write_text("Name: numba\nVersion: 0.55.1\n")
    said = output(start(python=PYTHON, **lean))
    assert "damaged" in said and "Numba 0.55.1 is too old" in said and "rspkf cache" in said


def test_with_no_linker_it_says_so_once_and_links_when_there_is_one(start, tmp_path):
    for ending in ("4.0 compiled", "4.0 loaded"):
        said = output(start(PATH=""))
        assert said.count("Install binutils") == 1 and said.endswith(ending)
    assert not list((tmp_path / "cache").glob("*.so"))
    assert output(start()) == "4.0 loaded"
    assert list((tmp_path / "cache").glob("*.so"))


def test_a_models_library_follows_all_that_is_compiled_in_and_nothing_else(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    monkeypatch.setenv("RSPKF_CACHE", str(tmp_path))
    tabled = walk(
        tables={"noise": {"1": [1.0], "2": [2.0]}},
        process={"derivative": {"x": 0}, "noise": "noise[1 + (t > 5)]"},
    )
    model = load_model(tabled)
    for count, changes in (
        (1, {}),
        (1, {"sensors.z.topic": "other", "initial.variance.x": 9.0}),
        (2, {"tables.noise.2": [2.0 + 1e-15]}),
        (3, {"sensors.z.channels.x.variance": 3.0}),
    ):
        assert store_programs(model.changed(changes).programs)
        assert len(list(tmp_path.glob("model-*.so"))) == count


def test_a_changed_record_changes_the_key_of_a_function_that_finds_one():
    def ingredients(**fields):
        find = type("Part", (Record,), {"__annotations__": fields}).finder()
        code = (lambda address: find_part(address)).__code__  # noqa: F821
        return source_keys.function_key(FunctionType(code, {"find_part": find}))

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
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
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
            cache.save_entry(name, b"code")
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
    code = "import rspkf_ros.jit.frontend, coverage; print(coverage.version)"
    assert run_python(code, tmp_path).stdout == "6\n"


def test_a_warm_run_imports_no_compiler(tmp_path, data):
    model = Path(__file__).parents[2] / "config" / "husky.yaml"
    code = f"""if True:
        import sys
        from rspkf_ros.cli.main import main
        output = ["-o", "{tmp_path}/out.csv", "--force"]
        assert not main(["run", "{model}", "{data}/husky.bag", *output])
        print({{"numba", "llvmlite"}} & {{*sys.modules}})"""
    assert [run_python(code, tmp_path).stdout.splitlines()[-1] for _ in range(2)][1] == "set()"


def test_an_untested_numba_that_fails_names_the_versions_to_install(tmp_path):
    (tmp_path / "numba.py").write_text("")
    (tmp_path / "numba-9.1.dist-info").mkdir()
    (tmp_path / "numba-9.1.dist-info" / "METADATA").write_text("Name: numba\nVersion: 9.1\n")
    said = run_python("import rspkf_ros.jit.frontend", tmp_path).stderr.splitlines()[-1]
    assert "Numba 9.1 is untested" in said
    for name in ("setup.py", "docs/install.md"):
        assert said.rpartition(" ")[2] in (Path(__file__).parents[2] / name).read_text()
