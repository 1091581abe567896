"""Imports point only to earlier layers, wherever in a file they stand."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

from rspkf_ros.presets.sensors import KINDS

PACKAGE = Path(__file__).resolve().parents[1] / "rspkf_ros"
LAYERS = ["base", "jit", "core", "parameters", "expressions", "messages", "presets", "model"]
LAYERS += ["fusion", "health", "bags", "adversary", "analysis", "studies", "cli"]
RANK = {layer: rank for rank, layer in enumerate(LAYERS)} | {"nodes": LAYERS.index("cli")}
ROS = ("rclpy", "launch", "launch_ros", "tf2_ros", "builtin_interfaces", "rcl_interfaces")


def layer_of(module):
    """The top-level modules are below every layer, but for the public API, which is beside cli."""
    name = [*module.split("."), "__init__"][1]
    if name in RANK:
        return name
    assert not (PACKAGE / name / "__init__.py").exists(), f"{name}/ has no place among the layers"
    return "base" if name not in ("__init__", "__main__", "api") and is_module(name) else "cli"


def is_module(name):
    return (PACKAGE / f"{name}.py").exists()


def imports(node, package, lazy=False):
    """(module, line, whether inside a function) for each import under an AST node."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, node.lineno, lazy) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        parent = resolve_name("." * node.level + (node.module or ""), package)
        yield from ((f"{parent}.{alias.name}", node.lineno, lazy) for alias in node.names)
    elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
        names = [name.value for name in node.args[:1] if isinstance(name, ast.Constant)]
        yield from ((resolve_name(name, package), node.lineno, lazy) for name in names)
    lazy = lazy or isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, lazy)


def violations(module, source):
    own = layer_of(module)
    for imported, line, lazy in imports(ast.parse(source), module.rpartition(".")[0]):
        root = imported.partition(".")[0]
        if root == PACKAGE.name:
            other = layer_of(imported)
            starts_node = (own, other) == ("cli", "nodes") and lazy
            allowed = own == other or RANK[other] < RANK[own] or starts_node
        elif root in ("numba", "llvmlite"):
            allowed = own == "jit"
        else:
            allowed = own == "nodes" or not (root in ROS or root.endswith(("_msgs", "_srvs")))
        if not allowed:
            yield f"{module}:{line} imports {imported}"


def test_imports_point_to_earlier_layers():
    modules = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file.read_text()
        for file in PACKAGE.rglob("*.py")
    }
    assert {layer_of(module) for module in modules} == set(RANK)
    assert [found for item in modules.items() for found in violations(*item)] == []


@pytest.mark.parametrize(
    ("module", "source", "allowed"),
    [
        ("model.x", "from rspkf_ros.core import rules", True),
        ("core.x", "from rspkf_ros import errors", True),
        ("core.x", "def f():\n import rspkf_ros.model", False),
        ("core.x", "from ..model import schema", False),
        ("core.x", "import_module('rspkf_ros.bags')", False),
        ("errors", "from rspkf_ros import core", False),
        ("analysis.x", "from rspkf_ros import api", False),
        ("api", "from rspkf_ros.analysis import x", True),
        ("cli.x", "from rspkf_ros.nodes import x", False),
        ("cli.x", "def f():\n from rspkf_ros.nodes import x", True),
        ("nodes.x", "def f():\n from rspkf_ros.cli import x", False),
        ("cli.x", "def f():\n import rclpy", False),
        ("fusion.x", "from nav_msgs.msg import Odometry", False),
        ("nodes.x", "import rclpy", True),
        ("bags.x", "from rspkf_ros.adversary import x", False),
        ("fusion.engine.x", "from rspkf_ros.health import monitor", False),
        ("health.x", "from rspkf_ros.fusion import listener", True),
        ("model.x", "from numba import njit", False),
        ("jit.x", "from llvmlite import ir", True),
    ],
)
def test_the_rule_itself(module, source, allowed):
    assert (not list(violations(f"rspkf_ros.{module}", source))) == allowed


def test_no_two_modules_share_a_name():
    names = [file.name for file in PACKAGE.rglob("*.py") if file.name != "__init__.py"]
    assert sorted(names) == sorted(set(names))


def test_only_fusion_reaches_into_the_estimator():
    outside = [file for file in PACKAGE.rglob("*.py") if PACKAGE / "fusion" not in file.parents]
    outside.remove(PACKAGE / "health/monitor.py")  # It reads what the last message left there.
    inside = re.compile(r"estimator\.(runtime|readers|_\w+)\b")
    assert [file.name for file in outside if inside.search(file.read_text())] == []


def test_no_code_compares_a_sensors_kind_with_a_name():
    def branches(source):
        tests = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Compare))
        named = rf"\bkind\b.*'({'|'.join(KINDS)})'"
        return [text for text in map(ast.unparse, tests) if re.search(named, text)]

    assert branches("a = options['kind'] in ('fix', 'pose')")
    files = PACKAGE.rglob("*.py")
    assert [found for file in files for found in branches(file.read_text())] == []
