"""Work a graph out at arbitrary values, to learn what its form does not show."""

import math
from collections.abc import Iterable, Sequence
from random import Random  # NumPy's would cost a node 3 MB.
from typing import Any

import numpy as np

from rspkf_ros.expressions.graph import (
    OPERATIONS,
    Node,
    at_mean,
    constant,
    node,
    reachable,
    substitute,
)

_RANGE = (0.3, 0.7)  # Four of these are near enough to a unit quaternion to be read as one.
_STEP, _TRIALS = 1e-3, 8


def evaluate(outputs: Sequence[Node], trials: int) -> list[Any]:
    """Each output's value in each trial. The same graph always gives the same values."""
    random, values = Random(0), dict[Node, Any]()
    for current in reachable(outputs):
        args = [values[arg] for arg in current.args]
        if current.op in OPERATIONS:
            with np.errstate(all="ignore"):
                value = OPERATIONS[current.op](*args).astype(float)
        elif current.op == "constant":
            value = np.full(trials, current.value)
        elif current.op == "select":
            value = np.where(*args)
        elif current.op == "row":
            value = current.value.rows[np.arange(trials) % len(current.value.keys)]
        elif current.op == "plugin":
            value = np.array([_call(current.value, k, args) for k in range(trials)])
        elif current.op in ("cell", "result"):
            value = args[0][:, current.value]
        else:
            value = np.array([random.uniform(*_RANGE) for _ in range(trials)])
        values[current] = value
    return [values[output] for output in outputs]


def slopes(output: Node, states: Iterable[int]) -> Any:
    """Its slope in each of these states, as a row with a column for each of some trials."""
    step = constant(_STEP)
    moved = [substitute([output], {node("offset", value=state): step})[0] for state in states]
    centre, *others = evaluate(at_mean([output, *moved]), _TRIALS)
    return np.subtract(others, centre) / _STEP


def _call(plugin: Any, trial: int, args: list[Any]) -> Any:
    try:
        with np.errstate(all="ignore"):
            return np.array(plugin.function(*(arg[trial] for arg in args)), float).reshape(-1)
    except Exception:  # It may have no value there, or run only when compiled.
        return np.full(plugin.size, math.nan)
