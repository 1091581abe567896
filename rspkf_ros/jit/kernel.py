"""How the core calls a model: once for all sigma points, through a function pointer.

A kernel is `void(double *scope, double *reads, double *offsets, double *out, int64 columns)`.
`scope` starts with the mean, and `reads` holds a message's values. `offsets` has a row for each
state and a column for each sigma point, and `out` has the same columns. A kernel that works at
the mean alone ignores `offsets` and `columns`, and fills a vector.
"""

import ctypes

import numpy as np

from rspkf_ros.jit.intrinsics import Intrinsic
from rspkf_ros.jit.records import Vector

call = Intrinsic("call")
"""(address, scope, reads, offsets, out, columns). A record of numbers may stand for an array."""

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)


def evaluate(address: int, scope: Vector, reads: Vector, size: int) -> Vector:
    """From Python: the `size` outputs of a kernel that works at the mean."""
    out = np.zeros(size)
    _KERNEL(address)(scope.ctypes.data, reads.ctypes.data, None, out.ctypes.data, 0)
    return out
