"""A user's Python function, compiled so that a kernel can call it."""

from typing import Any

import numba
import numpy as np
from numba.np.unsafe import ndarray as unsafe

from rspkf_ros.errors import RspkfError


def compile_callback(function: Any, count: int, size: int) -> Any:
    """For `count` arguments and `size` results. The result has an `address`."""
    try:
        jitted = numba.njit(error_model="numpy")(function)
        jitted.compile((numba.float64,) * count)
        returned = jitted.nopython_signatures[0].return_type
        given = len(returned) if isinstance(returned, numba.types.BaseTuple) else 1
        if given != size and not isinstance(returned, numba.types.Array):
            raise RspkfError(f"{function.__name__} returns {given} values. Return {size}.")
        return numba.cfunc("void(CPointer(float64))")(_adapt(jitted, count, size))
    except numba.core.errors.NumbaError as error:
        reason = " ".join(str(error).split("\n")[:3])
        raise RspkfError(
            f"Numba cannot compile {function.__name__}: {reason} Use math and NumPy only."
        ) from None


def _adapt(function: Any, count: int, size: int) -> Any:
    """A function of one buffer, which holds the arguments and then the results."""
    to_fixed_tuple: Any = unsafe.to_fixed_tuple

    def adapted(memory: Any) -> None:
        values = numba.carray(memory, count + size)
        for index in range(size):
            values[count + index] = np.nan  # What an exception or a wrong size leaves behind.
        results = np.asarray(function(*to_fixed_tuple(values, count))).ravel()
        if len(results) == size:
            for index in range(size):
                values[count + index] = results[index]

    return adapted
