"""Eight doubles at a time, for compiled code.

The auto-vectoriser gives up on loops as short as a filter's, so the vectors are explicit. LLVM
splits them to fit the processor. Matrices are padded to whole vectors; the padding may hold
anything, and is never summed over. Vectors add, subtract and multiply lane by lane.
"""

import numpy as np

from rspkf_ros.jit.intrinsics import Intrinsic
from rspkf_ros.jit.records import Matrix

LANES = 8

at = Intrinsic("at")
"""(array, row, column): that entry, without the test for a negative index that slows a loop."""
put = Intrinsic("put")
"""(array, row, column, value): set it, likewise."""
load = Intrinsic("load")
"""(array, row, column): the vector that starts there."""
store = Intrinsic("store")
"""(array, row, column, vector): set it."""
splat = Intrinsic("splat")
"""(number): a vector with it in every lane."""
between = Intrinsic("between")
"""(vector, first, stop): the lanes from `first` up to `stop`, and zero in the others."""
total = Intrinsic("total")
"""(vector): the sum over its lanes."""
transpose_block = Intrinsic("transpose_block")
"""(out, array, row, column, scale): scale a square block's columns, and store it transposed."""
mirror_block = Intrinsic("mirror_block")
"""(array, first): copy the upper triangle of the block at (first, first) to its lower one."""
is_wide = Intrinsic("is_wide")
"""(): whether a whole vector fits one register of the processor that is compiled for."""


def padded(size: int) -> int:
    """The next whole number of vectors."""
    return -(-size // LANES) * LANES


def matrix(rows: int, columns: int) -> Matrix:
    """Zeros, padded both ways and aligned to a cache line."""
    size = padded(rows) * padded(columns)
    memory = np.zeros(size + LANES)
    start = -memory.ctypes.data // 8 % LANES
    return memory[start : start + size].reshape(padded(rows), padded(columns))
