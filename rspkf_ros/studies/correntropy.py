"""The maximum correntropy unscented filter, as a fixed-point iteration.

The update is a regression on the prior and the measurement, both whitened. It maximises the sum
of a Gaussian kernel of each residual, so a large residual loses its weight.
"""

import math

import numpy as np

from rspkf_ros.core.algorithm import settle
from rspkf_ros.core.linalg import add_product, cholesky, copy, product, solve_lower, solve_upper
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.engine.filter_step import advance
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.engine.stacking import stack
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Record, Vector
from rspkf_ros.jit.vectors import matrix
from rspkf_ros.model.model import Model
from rspkf_ros.studies.batch import Array, blank_means, stamp_of

MAX_ITERATIONS = 100
SETTLED = 1e-6
"""The iteration ends when it moves by less than this many of the prior's standard deviations."""


class _Regression(Record):
    width: float
    shift: Matrix  # (n, 1) The estimate less the prior mean, whitened.
    residual: Matrix  # (m, 1)
    gain: Matrix  # (n, m) From the whitened innovation to `shift`.
    information: Matrix  # (n, n)
    pivots: Vector


@compiled
def _reweigh(f: SigmaPointFilter, r: _Regression, m: int) -> float:
    """One weighted least-squares solution. Returns the square of how far it moved."""
    n, scale = f.n, -0.5 / r.width**2
    copy(r.residual, f.innovation, m, 1)
    add_product(r.residual, f.slope, r.shift, m, n, 1, -1.0)
    for i in range(m):
        weight = math.exp(scale * r.residual[i, 0] ** 2)
        for j in range(n):
            r.gain[j, i] = weight * f.slope[i, j]
    product(r.information, r.gain, f.slope, n, m, n)
    for j in range(n):
        r.information[j, j] += math.exp(scale * r.shift[j, 0] ** 2)
    cholesky(r.information, r.pivots, r.information, n)
    solve_lower(r.gain, r.information, r.pivots, n, m)
    solve_upper(r.gain, r.information, r.pivots, n, m)
    copy(f.scratch, r.shift, n, 1)
    product(r.shift, r.gain, f.innovation, n, m, 1)
    moved = 0.0
    for j in range(n):
        moved += (r.shift[j, 0] - f.scratch[j, 0]) ** 2
    return moved


@compiled
def _correct(f: SigmaPointFilter, r: _Regression, m: int) -> None:
    n = f.n
    for j in range(n):
        r.shift[j, 0] = 0.0
    for _ in range(MAX_ITERATIONS):
        if _reweigh(f, r, m) < SETTLED**2:
            break
    # Joseph's form holds for any gain: (I - KH) P (I - KH)ᵀ + K R Kᵀ.
    product(f.gain, r.gain.T, f.root, m, n, n)
    copy(f.scratch, f.root, n, n)
    add_product(f.scratch, f.slope.T, f.gain, n, m, n, -1.0)
    product(f.covariance, f.scratch.T, f.scratch, n, n, n)
    add_product(f.covariance, f.gain.T, f.gain, n, m, n, 1.0)
    product(f.average, f.innovation.T, f.gain, 1, m, n)
    for j in range(n):
        f.scope[j] += f.average[0, j]


@compiled
def _run(
    rt: RuntimeRecord,
    s: SensorRecord,
    r: _Regression,
    prior: Vector,
    measurements: Array,
    means: Array,
) -> None:
    for trial in range(len(means)):
        copy_belief(rt.belief, prior)
        rt.events = 0
        for step in range(means.shape[1]):
            for i in range(measurements.shape[2]):
                s.values[i] = measurements[trial, step, i]
            advance(rt, stamp_of(rt, step))
            if rt.events & Event.PREDICTION_FAILED or stack(rt, s, 1, False) != Status.USED:
                break
            _correct(rt.f, r, rt.rows)
            if not settle(rt.f):
                break
            for i in range(rt.f.n):
                means[trial, step, i] = rt.f.scope[i]


def correntropy_filter(model: Model, measurements: Array, width: float) -> Array:
    """With the model's rule. For a linear h, a very wide kernel gives the standard filter."""
    runtime, means = Runtime(model), blank_means(model, measurements)
    n, m = means.shape[2], measurements.shape[2]
    regression = _Regression(
        width=width,
        shift=matrix(n, 1),
        residual=matrix(m, 1),
        gain=matrix(n, m),
        information=matrix(n, n),
        pivots=np.zeros(n),
    )
    rt, sensor, prior = runtime.record, runtime.sensors[0], runtime.belief.copy()
    _run(rt, sensor, regression, prior, np.ascontiguousarray(measurements), means)
    return means
