"""A robust sigma-point state estimator for ROS 2.

The names in `__all__` are the public Python interface. The submodules may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rspkf_ros.api import run_bag, smooth_bag
    from rspkf_ros.errors import RspkfError
    from rspkf_ros.fusion.estimate import Estimate
    from rspkf_ros.fusion.estimator import Estimator
    from rspkf_ros.model.model import Model, load_model

__all__ = ["Estimate", "Estimator", "Model", "RspkfError", "load_model", "run_bag", "smooth_bag"]

# Loaded on first use, so that a launch file or `rspkf --help` does not wait for Numba.
_HOMES = {
    "Estimate": "fusion.estimate",
    "Estimator": "fusion.estimator",
    "Model": "model.model",
    "RspkfError": "errors",
    "load_model": "model.model",
    "run_bag": "api",
    "smooth_bag": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rspkf_ros' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rspkf_ros.{_HOMES[name]}"), name)
