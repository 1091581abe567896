"""The extended Kalman filter, and its robust form (Longhini and others, 2021).

Sigma points are exact for a linear function. So the update hands the core the images of h's
tangent, and the gain and the robust step are the core's own.
"""

import numpy as np

from rspkf_ros.core.algorithm import correct, draw, innovate, settle
from rspkf_ros.core.linalg import product
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.engine.filter_step import begin_step
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Matrix, Record, Vector
from rspkf_ros.jit.vectors import matrix
from rspkf_ros.model.model import Model
from rspkf_ros.studies.batch import Array, blank_means, noise_variances

DIFFERENCE = 1e-7
"""The step of the forward differences that stand in for derivatives.

They start one step beside the mean. The mass-spring prior lies exactly on the jump in friction,
where a difference from the mean itself would give every trial a slope of 1 / DIFFERENCE.
"""


class _Tangent(Record):
    probes: Matrix  # (n, 2n + 1) The mean, one step along each state, then two.
    values: Matrix  # (n or m, 2n + 1) What a kernel made of them.
    jacobian: Matrix  # (n, n or m) Transposed.
    product: Matrix


@compiled
def _linearise(
    f: SigmaPointFilter, tangent: _Tangent, kernel: int, reads: Vector, rows: int
) -> None:
    values = tangent.values
    call(kernel, f.scope, reads, tangent.probes, values, values.shape[1])
    for i in range(rows):
        for j in range(f.n):
            tangent.jacobian[j, i] = (values[i, 1 + f.n + j] - values[i, 1 + j]) / DIFFERENCE


@compiled
def _predict(rt: RuntimeRecord, tangent: _Tangent) -> None:
    f, n = rt.f, rt.f.n
    _linearise(f, tangent, rt.move, f.scope, n)
    product(tangent.product, f.covariance, tangent.jacobian, n, n, n)
    product(f.covariance, tangent.jacobian.T, tangent.product, n, n, n)
    for i in range(n):
        f.scope[i] += tangent.values[i, 0]
        f.covariance[i, i] += rt.step_noise[i]


@compiled
def _update(f: SigmaPointFilter, s: SensorRecord, tangent: _Tangent) -> None:
    m = len(s.angular)
    _linearise(f, tangent, s.observe, s.row, m)
    draw(f)
    product(f.images, tangent.jacobian.T, f.offsets, m, f.n, f.p)
    for i in range(m):
        f.measured[i] -= tangent.values[i, 0]
    innovate(f, 0, m)
    correct(f, m, s.tolerance)


@compiled
def _run(
    rt: RuntimeRecord,
    s: SensorRecord,
    tangent: _Tangent,
    prior: Vector,
    measurements: Array,
    means: Array,
) -> None:
    f = rt.f
    for trial in range(len(means)):
        copy_belief(rt.belief, prior)
        for step in range(means.shape[1]):
            for i in range(measurements.shape[2]):
                f.measured[i] = measurements[trial, step, i]
            begin_step(rt, step * rt.period, rt.period)
            _update(f, s, tangent)
            if not settle(f):
                break
            for i in range(f.n):
                means[trial, step, i] = f.scope[i]
            _predict(rt, tangent)


def extended_filter(model: Model, measurements: Array, tolerance: float) -> Array:
    """The robust EKF, which inflates the posterior. A tolerance of 0 gives the EKF."""
    runtime, means = Runtime(model), blank_means(model, measurements)
    sensor, prior = runtime.sensors[0], runtime.belief.copy()
    n, m = means.shape[2], measurements.shape[2]
    tangent = _Tangent(
        probes=matrix(n, 2 * n + 1),
        values=matrix(max(n, m), 2 * n + 1),
        jacobian=matrix(n, max(n, m)),
        product=matrix(n, n),
    )
    tangent.probes[:n, 1 : 2 * n + 1] = DIFFERENCE * np.hstack([np.eye(n), 2 * np.eye(n)])
    runtime.filter.noise[:m, :m] = np.diag(noise_variances(runtime)[1])
    sensor.tolerance = tolerance
    _run(runtime.record, sensor, tangent, prior, np.ascontiguousarray(measurements), means)
    return means
