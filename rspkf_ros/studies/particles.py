"""The bootstrap particle filter, and the maximum entropy particle filter (Wang, 2022)."""

import math

import numpy as np
from scipy.optimize import brentq

from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.jit.compiler import compiled, entry_point
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.jit.vectors import at, matrix, put
from rspkf_ros.model.model import Model
from rspkf_ros.studies.batch import Array, blank_means, noise_variances

OUTLIER_LIKELIHOOD = 1e-6
"""The maximum entropy filter ignores a measurement that no particle finds likelier than this."""

NEGLIGIBLE = 1e-8
"""A deviation this small is in a model to keep Q invertible, and is not worth drawing."""


class _Cloud(Record):
    """The mean in the kernels' scope stays zero, so their offsets are the particles themselves."""

    n: int
    count: int
    points: Matrix  # (n, count)
    chosen: Matrix  # (n, count) After resampling.
    images: Matrix  # (m, count)
    weights: Vector
    parents: Integers  # (count + 1,)
    deviations: Vector  # (n,) Of the process noise.
    noisy: Integers  # The states whose noise is drawn.
    uniform: Vector  # (1,) A step's random numbers: one to resample,
    normals: Matrix  # and a row for each of those states.
    variances: Vector  # (m,) Of the likelihood.
    outlier: float  # A squared distance.


@compiled
def _decay(x: float) -> float:
    """exp(-x) to nine digits, down to exp(-64). Unlike a call of libm, it runs in vectors."""
    y = -min(x, 64.0) / 1024
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720)))))
    for _ in range(10):
        y *= y
    return y


@compiled
def _weigh(cloud: _Cloud, measured: Vector) -> float:
    """Fill `weights`, scaled so that the largest is one, and return their sum."""
    weights, images, count = cloud.weights, cloud.images, cloud.count
    for k in range(count):
        weights[k] = 0.0
    for i in range(len(measured)):
        value, precision = measured[i], 1 / cloud.variances[i]
        for k in range(count):
            weights[k] += precision * (value - at(images, i, k)) ** 2
    nearest = math.inf
    for k in range(count):
        nearest = weights[k] if weights[k] < nearest else nearest
    if not nearest < math.inf:
        return math.nan
    scale, total = 0.0 if nearest > cloud.outlier else 0.5, 0.0
    for k in range(count):
        weights[k] = _decay(scale * (weights[k] - nearest))
    for k in range(count):
        total += weights[k]
    return total


@compiled
def _resample(cloud: _Cloud, total: float, uniform: float) -> None:
    """Systematic resampling. Marking where each family starts avoids an unpredictable branch."""
    weights, parents, count = cloud.weights, cloud.parents, cloud.count
    for k in range(count):
        parents[k] = 0
    reached, scale = uniform, count / total
    for k in range(count):
        parents[min(int(reached), count)] = k
        reached += scale * weights[k]
    for i in range(cloud.n):
        points, chosen, parent = cloud.points, cloud.chosen, 0
        for k in range(count):
            parent = max(parent, parents[k])
            put(chosen, i, k, at(points, i, parent))


@compiled
def _step(
    rt: RuntimeRecord, s: SensorRecord, cloud: _Cloud, values: Matrix, means: Matrix, step: int
) -> bool:
    """False if no particle is left."""
    scope, points, weights, columns = rt.f.scope, cloud.points, cloud.weights, cloud.points.shape[1]
    scope[cloud.n] = step * rt.period
    call(s.observe, scope, s.row, points, cloud.images, columns)
    total = _weigh(cloud, values[step])
    if not total >= 1:
        return False
    for i in range(cloud.n):
        mean = 0.0
        for k in range(cloud.count):
            mean += weights[k] * at(points, i, k)
        means[step, i] = mean / total
    _resample(cloud, total, cloud.uniform[0])
    call(rt.move, scope, scope, cloud.chosen, points, columns)
    for row in range(len(cloud.noisy)):
        i = cloud.noisy[row]
        for k in range(cloud.count):
            put(points, i, k, at(points, i, k) + cloud.deviations[i] * at(cloud.normals, row, k))
    return True


def widening(radius: float, channels: int) -> float:
    """The factor on R of the density of most entropy within `radius` nats of N(0, R)."""
    excess = 2 * radius / channels
    return 1 + brentq(lambda more: more - math.log1p(more) - excess, 0, 2 * excess + 2)


def particle_filter(
    model: Model,
    measurements: Array,
    count: int,
    random: np.random.Generator,
    radius: float | None = None,
) -> Array:
    """The bootstrap filter or, given the radius of its ball, the maximum entropy filter."""
    runtime, means = Runtime(model), blank_means(model, measurements)
    n, m = means.shape[2], measurements.shape[2]
    process_noise, variances = noise_variances(runtime)
    outlier = math.inf
    if radius is not None:
        variances = widening(radius, m) * variances
        outlier = -2 * math.log(OUTLIER_LIKELIHOOD) - np.log(2 * math.pi * variances).sum()
    noisy = np.flatnonzero(np.sqrt(process_noise) > NEGLIGIBLE)
    cloud = _Cloud(
        n=n,
        count=count,
        points=matrix(n, count),
        chosen=matrix(n, count),
        images=matrix(m, count),
        weights=np.zeros(count),
        parents=np.zeros(count + 1, np.int64),
        deviations=np.sqrt(process_noise),
        noisy=noisy,
        uniform=np.zeros(1),
        normals=np.zeros((len(noisy), count)),
        variances=variances,
        outlier=outlier,
    )
    runtime.filter.scope[:n] = 0
    mean, root = np.asarray(model.initial_mean), np.linalg.cholesky(model.initial_covariance)
    for values, out in zip(np.ascontiguousarray(measurements), means, strict=True):
        cloud.points[:n, :count] = mean[:, None] + root @ random.standard_normal((n, count))
        args = runtime.record, runtime.sensors[0], cloud, values, out
        take = entry_point(_step, *args, 0)
        for step in range(len(out)):
            random.random(out=cloud.uniform)
            random.standard_normal(out=cloud.normals)
            if not take(*args, step):
                break
    return means
