"""A robust sigma-point state estimator for ROS 2.

The names in `__all__` are the public Python interface. The submodules may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rspkf_ros.api import run_bag, smooth_bag
    from rspkf_ros.errors import RspkfError
    from rspkf_ros.fusion.estimate import Estimate
    from rspkf_ros.health.monitored_estimator import MonitoredEstimator as Estimator
    from rspkf_ros.model.model import Model, load_model

__all__ = ["Estimate", "Estimator", "Model", "RspkfError", "load_model", "run_bag", "smooth_bag"]

# Loaded on first use, so that a launch file or `rspkf --help` does not wait for NumPy.
_HOMES = {
    "Estimate": "fusion.estimate.Estimate",
    "Estimator": "health.monitored_estimator.MonitoredEstimator",
    "Model": "model.model.Model",
    "RspkfError": "errors.RspkfError",
    "load_model": "model.model.load_model",
    "run_bag": "api.run_bag",
    "smooth_bag": "api.smooth_bag",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rspkf_ros' has no attribute {name!r}")
    module, _, own_name = _HOMES[name].rpartition(".")
    return getattr(importlib.import_module(f"rspkf_ros.{module}"), own_name)
