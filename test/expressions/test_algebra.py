"""An expression object's text means what the same Python means for numbers."""

import math
import operator
import random

import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from rspkf_ros.expressions import algebra
from rspkf_ros.expressions.algebra import (
    Scalar,
    as_text,
    between,
    number,
    rotate,
    rpy,
    vector,
    where,
)
from rspkf_ros.expressions.functions import FUNCTIONS
from rspkf_ros.expressions.graph import constant
from rspkf_ros.expressions.lookup import Words
from rspkf_ros.expressions.parser import Scope

VALUES = {"a": 0.7, "b": -1.9, "zero": 0.0}
SAME = (operator.add, operator.sub, operator.mul, operator.lt, operator.ge)
STEPS = [
    *((step, step) for step in SAME),
    (lambda p, q: p / (1 + abs(q)),) * 2,
    (lambda p, q: -(p**2) + 0.3 * (-q) ** 2,) * 2,
    (operator.and_, lambda p, q: p and q),
    (operator.or_, lambda p, q: p or q),
    (lambda p, q: ~p * q, lambda p, q: (not p) * q),
    (lambda p, q: where(p, q, 3), lambda p, q: q if p else 3),
    (lambda p, q: between(-1, p, q), lambda p, q: -1 < p < q),
    (Scalar.differs, operator.ne),
]


def value_of(expression):
    scope = Scope(Words(), {name: constant(value) for name, value in VALUES.items()}, {}, "")
    return scope.evaluate(str(expression), "")


def draw(chance, depth):
    if depth == 0:
        leaf = chance.choice([*VALUES, -2.5, 0, 1])
        return (Scalar(leaf), VALUES[leaf]) if leaf in VALUES else (number(leaf), leaf)
    (p, x), (q, y) = draw(chance, depth - 1), draw(chance, chance.randrange(depth))
    if chance.random() < 0.2:
        y, step = chance.choice([-2.5, 0, 1]), chance.choice(SAME)
        return (step(p, y), step(x, y)) if chance.random() < 0.5 else (step(y, p), step(y, x))
    symbolic, numeric = chance.choice(STEPS)
    return symbolic(p, q), numeric(x, y)


def test_random_expressions_keep_their_value_as_text():
    chance = random.Random(1)
    for _ in range(500):
        expression, expected = draw(chance, 4)
        assert value_of(expression).value == pytest.approx(float(expected)), str(expression)


def test_vectors_and_rotations():
    a, turn = Scalar("a"), Rotation.from_euler("z", 0.7) * Rotation.from_euler("x", math.pi / 3)
    moved = a * (vector(1, a, -2) - vector(3, 1, 1)) / 2
    got = value_of(rotate(rpy(0, 0, a) * rpy(math.pi / 3, 0, 0), -moved))
    assert_allclose([part.value for part in got], turn.apply([0.7, 0.105, 1.05]))


def test_every_function_is_one_of_the_languages():
    made = [f(1) for f in vars(algebra).values() if getattr(f, "__name__", "") == "<lambda>"]
    assert len(made) > 20
    assert {call.tree.func.id for call in made} <= FUNCTIONS.keys()


def test_python_cannot_decide_on_one():
    with pytest.raises(TypeError, match="Use where"):
        assert 0 < Scalar("a") < 1


def test_settings_become_text_and_numbers_stay():
    a = Scalar("a")
    assert as_text({a: [a * 1 + 0, 2 - (a - 1)], "b": 0.5}) == {"a": ["a", "2 - (a - 1)"], "b": 0.5}
