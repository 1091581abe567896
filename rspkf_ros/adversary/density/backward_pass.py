"""The backward recursion: the least favorable law of each noise, in a linearised run."""

import math

from rspkf_ros.adversary.density.trace import NoiseLaw, Operation, Span, Trace
from rspkf_ros.core.linalg import add_product, cholesky, copy, mirror, product, solve_lower
from rspkf_ros.jit.codes import Code
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.jit.vectors import at, put


class Noises(Code):
    """What a noise law tilts. With PROCESS the measurements are given."""

    ALL = 0
    SENSOR = 1
    PROCESS = 2


@compiled
def _pull_back(g: NoiseLaw, step: Matrix, d: int) -> None:
    product(g.product, g.value, step, d, d, d)
    product(g.value, step.T, g.product, d, d, d)
    mirror(g.value, d)
    put(g.value, d - 1, d - 1, 0.0)


@compiled
def _integrate(t: Trace, g: NoiseLaw, op: int) -> bool:
    """Average over an operation's noise. `pulled` gets the gain on the error before that noise."""
    d, first, size = len(t.error), t.first[op], t.size[op]
    push, pulled, precision = t.push[first:], g.pulled, g.precision
    product(pulled, push, g.value, size, d, d)
    for i in range(size):
        for j in range(i, size):
            entry = 1.0 if i == j else 0.0
            for k in range(d - 1):
                entry -= at(pulled, i, k) * at(push, j, k)
            put(precision, i, j, entry)
    root, pivots = g.root[first:], g.pivots[first:]
    if cholesky(root, pivots, precision, size) != 0:
        # The linearised tilt has no finite integral. Any law is a valid proposal, so start anew.
        for i in range(d):
            for j in range(d):
                put(g.value, i, j, 0.0)
        return False
    solve_lower(pulled, root, pivots, size, d)
    add_product(g.value, pulled.T, pulled, d, size, d, 1.0)
    g.kind[op], g.size[op] = t.kind[op], size
    return True


@compiled
def _update(t: Trace, g: NoiseLaw, op: int, tilts: int) -> None:
    d, first, size, weighting = len(t.error), t.first[op], t.size[op], t.rt.f.weighting
    seen, push, step, n = t.seen[first:], t.push[first:], g.step, d - 1
    if t.theta[op] > 0 and len(weighting) == 0:
        add_product(g.value, seen.T, seen, d, size, d, t.theta[op])
    for i in range(len(weighting)):
        g.value[i, i] += t.theta[op] * weighting[i] ** 2
    for i in range(d):
        for j in range(d):
            put(step, i, j, 1.0 if i == j else 0.0)
    if tilts == Noises.PROCESS:
        copy(g.pulled, seen, size, d)
        for row in range(size):
            innovation = t.innovation[first + row]
            put(g.pulled, row, n, -innovation)
            for i in range(n):
                step[i, n] += at(push, row, i) * innovation
        _pull_back(g, step, d)
        add_product(g.value, g.pulled.T, g.pulled, d, size, d, -1.0)
        return
    add_product(step, push.T, seen, d, size, d, 1.0)
    if _integrate(t, g, op):
        product(g.product, g.pulled, step, size, d, d)
        copy(g.gain[first:], g.product, size, d)
    _pull_back(g, step, d)


@compiled
def plan(t: Trace, g: NoiseLaw, tilts: int, span: Span) -> None:
    """Fill the noise law for some operations, from the slopes, gains and θ in the trace."""
    d = len(t.error)
    for i in range(d):
        for j in range(d):
            put(g.value, i, j, 0.0)
    for op in range(span[1] - 1, span[0] - 1, -1):
        g.kind[op] = Operation.IDLE
        if t.kind[op] == Operation.UPDATE:
            _update(t, g, op, tilts)
        elif t.kind[op] != Operation.IDLE:
            if tilts != Noises.SENSOR and _integrate(t, g, op):
                copy(g.gain[t.first[op] :], g.pulled, t.size[op], d)
            _pull_back(g, t.slope[op * d :], d)


@compiled
def draw_noise(t: Trace, g: NoiseLaw, op: int, z: Vector) -> None:
    """Turn standard normals into an operation's noise, and weigh it against its nominal law."""
    d, first, size, noise, error = len(t.error), t.first[op], t.size[op], t.noise, t.error
    t.drawn[op] = size
    for j in range(d):
        put(t.fed_back, op, j, error[j])
    if g.kind[op] != t.kind[op] or g.size[op] != size:
        for i in range(first, first + size):
            noise[i] = z[i]
        return
    squares, volume = 0.0, 1.0
    for i in range(first + size - 1, first - 1, -1):
        entry = z[i]
        for j in range(d):
            entry += at(g.gain, i, j) * error[j]
        for j in range(i + 1, first + size):
            entry -= at(g.root, i, j - first) * noise[j]
        noise[i] = entry * g.pivots[i]
        squares += z[i] ** 2 - noise[i] ** 2
        volume *= g.pivots[i]
    t.log_weight += 0.5 * squares + math.log(volume)


@compiled
def weigh_noises(
    t: Trace, g: NoiseLaw, kind: Integers, size: Integers, noise: Vector, fed_back: Matrix
) -> float:
    """What `draw_noise` would have added to the log weight, had it drawn another run's noises."""
    total = 0.0
    for op in range(len(kind)):
        if kind[op] == Operation.IDLE or g.kind[op] != kind[op] or g.size[op] != size[op]:
            continue
        first = t.first[op]
        for i in range(first, first + size[op]):
            z = 0.0
            for j in range(i, first + size[op]):
                z += g.root[i, j - first] * noise[j]
            for j in range(len(t.error)):
                z -= g.gain[i, j] * fed_back[op, j]
            total += 0.5 * (z**2 - noise[i] ** 2) + math.log(g.pivots[i])
    return total
