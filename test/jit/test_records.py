"""Python and compiled code see the same fields and the same codes."""

import numpy as np
import pytest

from rspkf_ros.jit import source_keys
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Record, Triple


class Colour(Code):
    RED = 1
    BLUE = 4


class Row(Record):
    count: int
    centre: Triple
    weight: float


row_of = Row.row_finder()


@compiled
def paint(table, codes, index):
    row = row_of(table, index)
    colour = Colour.BLUE if codes[index] == Colour.RED else codes[index]
    row.count += colour
    row.centre[2] = row.weight * len(row.centre)
    return colour


def test_a_record_names_the_numbers_of_a_row():
    table = np.zeros((2, Row.SIZE))
    second = Row.over(table[1])
    second.count, second.centre, second.weight = 2**60, (7, 8, 9), 0.5
    assert paint(table, np.array([0, Colour.RED]), 1) == 4
    assert (second.count, second.centre.tolist()) == (2**60 + 4, [7, 8, 1.5])
    assert table[1, Row.span("centre", "weight")].tolist() == [7, 8, 1.5, 0.5]
    assert not table[0].any()


@pytest.mark.parametrize("numbers", [np.zeros(4), np.zeros(10)[::2]])
def test_a_record_lies_only_over_numbers_that_fit(numbers):
    with pytest.raises(TypeError, match="needs 5 numbers"):
        Row.over(numbers)


def test_a_changed_code_changes_the_key_of_a_function_that_uses_it(monkeypatch):
    before = source_keys.function_key.__wrapped__(paint.py_func)
    monkeypatch.setitem(globals(), "Colour", Code("Colour", {"RED": 1, "BLUE": 5}))
    assert source_keys.function_key.__wrapped__(paint.py_func) != before
