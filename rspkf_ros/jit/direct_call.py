"""Run a kernel from Python, where speed does not matter and compiling would."""

import ctypes

import numpy as np

from rspkf_ros.jit.records import Vector

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)


def evaluate(address: int, scope: Vector, reads: Vector, size: int) -> Vector:
    """The `size` outputs of a kernel that works at the mean (see `kernel`)."""
    out = np.zeros(size)
    _KERNEL(address)(scope.ctypes.data, reads.ctypes.data, None, out.ctypes.data, 0)
    return out
