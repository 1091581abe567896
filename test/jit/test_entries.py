"""What Python hands to compiled code, and what it gets back."""

import sys
from typing import NamedTuple

import numpy as np
import pytest

from rspkf_ros.jit.compiler import compiled, entry_point


class Pair(NamedTuple):
    table: np.ndarray
    scale: float


@compiled
def pick(pair, row, negate):
    value = pair.scale * pair.table[row, 1]
    pair.table[row, 0] = value
    return -value if negate else value, row + 2**62, negate


@compiled
def count(step):
    found = 0
    for _ in range(0, 10, step):
        found += 1
    return found


@pytest.mark.parametrize("view", [lambda a: a, lambda a: a.T, lambda a: a[::-2, ::2]])
def test_arrays_of_any_strides_are_shared_and_results_are_plain(view):
    table = view(np.arange(16.0).reshape(4, 4))
    expected = 0.5 * table[1, 1]
    got = pick(Pair(table, 0.5), np.int64(1), True)
    assert got == (-expected, 2**62 + 1, True) and list(map(type, got)) == [float, int, bool]
    assert table[1, 0] == expected


def test_an_entry_refuses_what_it_was_not_compiled_for_and_leaks_nothing():
    table, frozen = np.zeros((2, 2)), np.zeros((2, 2))
    frozen.flags.writeable = False
    entry, references = entry_point(pick, Pair(table, 1.0), 0, True), sys.getrefcount(table)
    for wrong in (np.zeros(4), np.zeros((2, 2), np.float32), np.zeros((4, 4))[::2], frozen, [1.0]):
        with pytest.raises((TypeError, ValueError)):
            entry(Pair(wrong, 1.0), 0, True)
    for args in ((Pair(table, "1"), 0, True), (Pair(table, 1.0), None, True), (Pair(table, 1.0),)):
        with pytest.raises(TypeError):
            entry(*args)
    del args
    entry(Pair(table, 1.0), 0, True)
    assert sys.getrefcount(table) == references


def test_an_exception_in_compiled_code_reaches_python():
    assert count(3) == 4
    with pytest.raises(ValueError, match="must not be zero"):
        count(0)
