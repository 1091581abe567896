"""Compiled expressions against Python's own arithmetic, and against hostile text."""

import ctypes
import gc
import math
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from builders import walk
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from rspkf_ros import RspkfError, load_model
from rspkf_ros.expressions.functions import join
from rspkf_ros.expressions.graph import constant, node
from rspkf_ros.expressions.lookup import Table, Words
from rspkf_ros.expressions.parser import Scope
from rspkf_ros.expressions.program import Program
from rspkf_ros.jit.programs import compile_programs


def scope(leaf="offset"):
    words = Words()
    table = Table({str(key): [key / 2, -key] for key in (9, 2, 5, 40, 7)}, words)
    names = {name: node(leaf, value=i) for i, name in enumerate("abc")}
    return Scope(words, {**names, "pi": constant(math.pi), "table": table}, {}, "define")


def evaluate(texts, rows):
    """Each expression for each row of a, b and c: in vector lanes, and checked one at a time."""
    rows = np.ascontiguousarray(rows, float)
    programs = [
        Program(
            [n for text in texts for n in join(scope(leaf).evaluate(text, "key"))], leaf == "offset"
        )
        for leaf in ("offset", "scope")
    ]
    compile_programs(programs)
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)
    columns, wide = rows.T.copy(), np.zeros((len(programs[0].outputs), len(rows)))
    kernel(programs[0].address)(0, 0, columns.ctypes.data, wide.ctypes.data, len(rows))
    single = np.zeros(wide.T.shape)
    for row, out in zip(rows, single, strict=True):
        kernel(programs[1].address)(row.ctypes.data, 0, 0, out.ctypes.data, 0)
    assert_allclose(wide.T, single, rtol=1e-11, atol=1e-11)
    return wide.T


PYTHON = {**vars(math), "sign": lambda a: (a > 0) - (a < 0)}


def test_every_scalar_operation_matches_python():
    texts = [
        *(
            f"{name}(a)"
            for name in [
                "sin",
                "cos",
                "tan",
                "atan",
                "sinh",
                "cosh",
                "tanh",
                "asinh",
                "exp",
                "expm1",
            ]
        ),
        *(
            f"{name}(a)"
            for name in [
                "floor",
                "ceil",
                "trunc",
                "round",
                "abs",
                "fabs",
                "sign",
                "degrees",
                "radians",
            ]
        ),
        *(f"{name}(1 + b*b)" for name in ["sqrt", "log", "log2", "log10", "log1p", "acosh"]),
        *(f"{name}(sin(a)/2)" for name in ["asin", "acos", "atanh"]),
        *(f"{name}(a, b)" for name in ["atan2", "hypot", "copysign", "fmod", "min", "max"]),
        *(
            f"a {op} b"
            for op in ["+", "-", "*", "/", "//", "%", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
        ),
        *("a**2", "a**5", "a**-2", "abs(a)**b", "-a**2", "not a", "a < b < c", "a if b > 0 else c"),
    ]
    rows = np.random.default_rng(0).normal(0, 2, (64, 3))
    rows[0, 1] = rows[0, 0]
    expected = [
        [eval(text, PYTHON, dict(zip("abc", row, strict=True))) for text in texts]
        for row in rows.tolist()
    ]
    assert_allclose(evaluate(texts, rows), np.array(expected, float), rtol=1e-12, atol=1e-14)


def test_vector_sine_and_cosine_are_exact_to_rounding_at_any_size():
    angles = np.concatenate(
        [np.random.default_rng(1).normal(0, size, 400) for size in (1, 1e3, 2e5, 1e12)]
    )
    angles[:8] = np.arange(-4, 4) * np.pi / 2
    got = evaluate(["sin(a)", "cos(a)"], np.column_stack([angles] * 3))
    assert_allclose(got, np.column_stack([np.sin(angles), np.cos(angles)]), rtol=0, atol=4e-16)


def test_rotations_match_scipy():
    rows = np.random.default_rng(2).uniform(-1.5, 1.5, (16, 3))
    first, second = Rotation.from_euler("xyz", rows), Rotation.from_rotvec(rows)
    q, v = "rpy(a, b, c)", "vector(c, a, b)"
    texts = [f"rotate({q}, {v})", f"unrotate({q}, {v})", f"euler({q})"]
    texts.append(f"rotvec({q}*inverse(rotation(vector(a, b, c))))")
    vectors = rows[:, [2, 0, 1]].copy()
    parts = [
        first.apply(vectors),
        first.inv().apply(vectors),
        rows,
        (first * second.inv()).as_rotvec(),
    ]
    assert_allclose(evaluate(texts, rows), np.hstack(parts), atol=1e-12)


def test_enu_has_the_ellipsoids_size_and_geodetic_undoes_it():
    def value(text):
        return [part.value for part in scope().evaluate(text, "key")]

    assert_allclose(
        value("enu(vector(90, 0, 0), vector(0, 0, 0))"), [0, 6356752.3142, -6378137], atol=1e-3
    )
    assert_allclose(
        value("enu(vector(0, 90, 10), vector(0, 0, 0))"), [6378147, 0, -6378137], atol=1e-3
    )
    for datum in ("vector(47, 179.999, 500)", "vector(-89.9, -20, 0)"):
        there = value(f"enu(geodetic(vector(3000, -20000, 50), {datum}), {datum})")
        assert_allclose(there, [3000, -20000, 50], atol=1e-5)


def test_a_table_is_searched_at_run_time():
    program = Program(scope("scope").evaluate("table[a + 1]", "key"))
    compile_programs([program])
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)(program.address)
    for key in range(43):
        given, out = np.array([key - 1.0]), np.zeros(2)
        kernel(given.ctypes.data, 0, 0, out.ctypes.data, 0)
        assert_allclose(out, [key / 2, -key] if key in (2, 5, 7, 9, 40) else [np.nan] * 2)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("open('file')", "unknown function"),
        ("a.__class__", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("[x for x in a]", "not allowed"),
        ("(a := 1)", "not allowed"),
        ("f'{a}'", "not allowed"),
        ("math.sin(a)", "bare names"),
        ("a^2", r"Write '\*\*'"),
        ("9**9**9", "infinite"),
        ("1" + "0" * 400, "infinite"),
        ("1/0", "infinite"),
        ("-" * 5000 + "a", "deep"),
        ("(" * 3000 + "a" + ")" * 3000, "cannot read|deep"),
        ("a+" * 6000 + "a", "characters"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("atan2(a)", "atan2 takes"),
        ("table[3]", "no such key"),
        ("table[5][2]", "from 0 to 1"),
        ("table[a][0]", "cannot depend on the states"),
        ("a +", "cannot read"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_not_arithmetic_is_refused(text, said):
    with pytest.raises(RspkfError, match=said):
        scope().evaluate(text, "key")


def test_fuzzed_text_gives_a_value_or_a_clear_error():
    chance = random.Random(0)
    atoms = [
        "a",
        "b",
        "0",
        "2",
        "1e308",
        "pi",
        "table",
        "'s'",
        "None",
        "1j",
        "rpy(a,b,c)",
        "vector(a,b,c)",
    ]
    forms = [
        "#+#",
        "#*#",
        "#**#",
        "#%#",
        "-#",
        "#[#]",
        "#<#",
        "# if # else #",
        "# or #",
        "not #",
        "(#,#)",
    ]
    forms += [f"{name}(#)" for name in ("sin", "norm", "rotvec", "vector", "max", "quaternion")]
    forms += [f"{name}(#,#)" for name in ("rotate", "dot", "cross", "enu", "hypot")] + [
        "project(#,#,#)"
    ]

    def grow(depth):
        if depth == 0 or chance.random() < 0.3:
            return chance.choice(atoms)
        head, *rest = chance.choice(forms).split("#")
        return head + "".join(f"({grow(depth - 1)}){part}" for part in rest)

    outcomes = set()
    for _ in range(6000):
        text = grow(3)
        if chance.random() < 0.2:
            cut = chance.randrange(len(text))
            text = text[:cut] + chance.choice("()[]'\\\0é\n:.,=") + text[cut + 1 :]
        try:
            scope("scope").evaluate(text, "key")
            outcomes.add("value")
        except RspkfError:
            outcomes.add("error")
    assert outcomes == {"value", "error"}


def test_threads_can_load_models_at_once():
    """The collector runs Python inside the parser, and so lets another thread in."""

    def load(seed):
        rate = "(" * 30 + "x" + "".join(f" + {seed}.{i})" for i in range(30))
        model = load_model(walk(process={"derivative": {"x": rate}}))
        return model.space.mean()["x"]

    threshold, interval = gc.get_threshold(), sys.getswitchinterval()
    gc.callbacks.append(lambda *_: time.sleep(0))
    gc.set_threshold(20, 1000, 1000)
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert len(set(pool.map(load, range(40)))) == 1
    finally:
        gc.callbacks.pop()
        gc.set_threshold(*threshold)
        sys.setswitchinterval(interval)
