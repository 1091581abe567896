"""The chi-square law, for a node that has no SciPy."""

import math

from rspkf_ros.jit.compiler import compiled


@compiled
def chi_square_tail(value: float, freedom: int) -> float:
    """The chance that a good measurement's NIS is above `value`."""
    half, odd = 0.5 * max(value, 0.0), freedom % 2
    tail = math.erfc(math.sqrt(half)) if odd else 0.0
    term = math.exp(-half) * (2 * math.sqrt(half / math.pi) if odd else 1.0)
    for k in range(freedom // 2):
        tail += term
        term *= half / (k + 1 + 0.5 * odd)
    return tail
