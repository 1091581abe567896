"""The project's filter over many trials, and what the baselines share with it.

Every filter here takes measurements of shape (trials, steps, m), one a period, and returns means
of shape (trials, steps, n). They are NaN from the step at which a trial's arithmetic failed.
The model has a `next` and one sensor, each of whose channels reads a field of its own.
"""

import functools
import threading
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from rspkf_ros.fusion.engine.cycle import process
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.engine.filter_step import begin_step
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.engine.stacking import noise_entry, prepare
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model, load_model
from rspkf_ros.share import share_path

Array = NDArray[np.float64]

RULES = {"RUKF": "unscented", "RCKF": "cubature", "RGHKF": "gauss_hermite"}
STANDARD = {"RUKF": "UKF", "RCKF": "CKF", "RGHKF": "GHKF", "REKF": "EKF"}
"""What each robust filter is called when its tolerance is zero."""


def study_model(name: str, changes: Mapping[str, str | float]) -> Model:
    """A shipped model, with changes. Each thread compiles it once: that outlasts most tasks."""
    return _model(name, tuple(changes.items()), threading.get_ident())


@functools.cache
def _model(name: str, changes: tuple[tuple[str, str | float], ...], thread: int) -> Model:
    return load_model(share_path(f"config/{name}.yaml")).changed(dict(changes))


def blank_means(model: Model, measurements: Array) -> Array:
    """Room for a filter's result."""
    return np.full((*measurements.shape[:2], len(model.states)), np.nan)


def noise_variances(runtime: Runtime) -> tuple[Vector, Vector]:
    """The diagonals of Q and R, for a model in which they are constant."""
    rt, sensor = runtime.record, runtime.sensors[0]
    begin_step(rt, 0.0, rt.period)
    prepare(rt, sensor, 0)
    channels = range(len(sensor.angular))
    return rt.step_noise.copy(), np.array([noise_entry(sensor, i, i) for i in channels])


@compiled
def stamp_of(rt: RuntimeRecord, step: int) -> int:
    """The time of a step, in nanoseconds."""
    return int(step * rt.period * 1e9 + 0.5)


@compiled
def _run(
    rt: RuntimeRecord, s: SensorRecord, prior: Vector, measurements: Array, means: Array
) -> None:
    for trial in range(len(means)):
        copy_belief(rt.belief, prior)
        for step in range(means.shape[1]):
            for i in range(measurements.shape[2]):
                s.values[i] = measurements[trial, step, i]
            result = process(rt, s, stamp_of(rt, step), 1)
            # Once a safeguard has stepped in, this is no longer the paper's filter.
            if result[0] != Status.USED or result[1] & (Event.PREDICTION_FAILED | Event.RUNAWAY):
                break
            for i in range(rt.f.n):
                means[trial, step, i] = rt.f.scope[i]


def sigma_point_filter(model: Model, measurements: Array, tolerance: float) -> Array:
    """The robust filter with the model's rule. A tolerance of 0 gives the standard one."""
    runtime, means = Runtime(model), blank_means(model, measurements)
    runtime.sensors[0].tolerance = tolerance
    prior = runtime.belief.copy()
    _run(runtime.record, runtime.sensors[0], prior, np.ascontiguousarray(measurements), means)
    return means
