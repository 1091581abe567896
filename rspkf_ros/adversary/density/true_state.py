"""Move the true state through the operations that the filter has recorded."""

import math

from rspkf_ros.adversary.density.backward_pass import draw_noise
from rspkf_ros.adversary.density.fields import load_row
from rspkf_ros.adversary.density.trace import NoiseLaw, Operation, Trace
from rspkf_ros.core.invariant import bend
from rspkf_ros.core.linalg import solve_lower
from rspkf_ros.core.manifold import add, error_to_step, step_to_error, subtract
from rspkf_ros.core.rotation import compose, wrap
from rspkf_ros.core.sigma_point_filter import Axes, SigmaPointFilter, turning_of
from rspkf_ros.fusion.engine.cycle_records import find_sensor
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.jit.vectors import LANES, at, load, put, splat, store


@compiled
def rebase(f: SigmaPointFilter, error: Vector, old: Vector, new: Vector) -> None:
    """Measure an error from the mean `new` instead of `old`."""
    error_to_step(f, error)
    for k in range(len(f.rotations)):
        i = f.rotations[k]
        whole = compose((error[i], error[i + 1], error[i + 2]), (old[i], old[i + 1], old[i + 2]))
        turn = compose(whole, (-new[i], -new[i + 1], -new[i + 2]))
        for axis in range(3):
            error[i + axis] = turn[axis] - (old[i + axis] - new[i + axis])
    for i in range(f.n):
        error[i] += old[i] - new[i]
    for k in range(len(f.angles)):
        error[f.angles[k]] = wrap(error[f.angles[k]])
    step_to_error(f, error)


@compiled
def _is_plain(t: Trace, op: int, group: int) -> bool:
    s = find_sensor(t.rt.sensors[t.sources[t.message[op]]])
    return bool(s.turning_axes[group] == Axes.WORLD)


@compiled
def observe(t: Trace, op: int, offsets: Matrix, images: Matrix, out: Matrix) -> None:
    """An update's h at these offsets from the mean, less the filter's prediction, whitened."""
    message, first, size, columns = t.message[op], t.first[op], t.size[op], offsets.shape[1]
    s, loaded = find_sensor(t.rt.sensors[t.sources[message]]), -1
    for row in range(size):
        element, channel = t.element[first + row], t.channel[first + row]
        if element != loaded:
            load_row(s, t.values[t.starts[message] :], element)
            call(s.observe, t.scope[op], s.row, offsets, images, columns)
            loaded = element
        expected = t.expected[first + row]
        if s.angular[channel]:
            for j in range(columns):
                put(images, channel, j, expected + wrap(at(images, channel, j) - expected))
        scale = splat(1.0 if s.correlated else t.noise_pivots[first + row])
        for j in range(0, columns, LANES):
            store(out, row, j, scale * (load(images, channel, j) - splat(expected)))
    if s.correlated:
        solve_lower(out, t.noise_root[first:], t.noise_pivots[first:], size, columns)


@compiled
def observe_truth(t: Trace, op: int) -> None:
    """`observe` at the true state, into the first column of `residual`.

    `offsets` is left with the error as that sensor's kernel takes it.
    """
    f, error = t.rt.f, t.scratch
    for i in range(f.n):
        error[i] = t.error[i]
    for k in range(len(f.turning)):
        if _is_plain(t, op, k):
            bend(turning_of(f.turning, k), error, False)
    for i in range(f.n):
        store(t.offsets, i, 0, splat(error[i]))
    observe(t, op, t.offsets, t.images, t.residual)


@compiled
def move_truth(t: Trace, g: NoiseLaw, op: int, z: Vector) -> None:
    """A process step, or the draw from the prior."""
    f, error, first = t.rt.f, t.error, t.first[op]
    n = f.n
    if t.kind[op] == Operation.MOVE:
        origin = t.scratch
        for i in range(n):
            origin[i] = t.scope[op, i]
            store(t.offsets, i, 0, splat(error[i]))
            put(t.offsets, i, 1, 0.0)
        call(t.rt.move, t.scope[op], error, t.offsets, t.images, LANES)
        for i in range(n):
            error[i] = at(t.images, i, 0) - (at(t.images, i, 1) if len(f.turning) else 0.0)
        if len(f.turning):  # Then the error is from the centre's image.
            add(f, origin, t.images[:, 1])
        rebase(f, error, origin, t.mean[op])
    draw_noise(t, g, op, z)
    for i in range(n):
        for j in range(i, n):
            error[j] += at(t.push, first + i, j) * t.noise[first + i]


@compiled
def tilt_truth(t: Trace, op: int) -> None:
    """After an update, take the error from the new mean, and add θ/2 eᵀWe to the tilt."""
    f, left, squares = t.rt.f, t.scratch, 0.0
    rebase(f, t.error, t.scope[op], t.mean[op])
    # W belongs to the points that were drawn, so e is what the step left of the error among those.
    subtract(f, left, t.mean[op], t.scope[op])
    for k in range(len(f.turning)):
        if not _is_plain(t, op, k):
            bend(turning_of(f.turning, k), left, True)
    for i in range(f.n):
        left[i] = at(t.offsets, i, 0) - left[i]
    for k in range(len(f.angles)):
        left[f.angles[k]] = wrap(left[f.angles[k]])
    for row in range(t.first[op], t.first[op] + t.size[op]):
        for i in range(f.n if t.shift[row] != 0 else 0):
            t.error[i] -= at(t.push, row, i) * t.shift[row]  # See `measuring`.
            left[i] -= at(t.push, row, i) * t.shift[row]
    for i in range(len(f.weighting)):
        squares += (f.weighting[i] * left[i]) ** 2
    for row in range(t.first[op], t.first[op] + (0 if len(f.weighting) else t.size[op])):
        part = 0.0
        for i in range(f.n):
            part += at(t.seen, row, i) * left[i]
        squares += part * part
    t.tilt += min(0.5 * t.theta[op] * squares, t.bound)


@compiled
def note_truth(t: Trace, message: int) -> None:
    """Keep the error and the state after a message."""
    f, state, step = t.rt.f, t.states[message], t.errors[message]
    for i in range(f.n):
        state[i], step[i] = t.mean[t.last[message], i], t.error[i]
    error_to_step(f, step)
    add(f, state, step)


@compiled
def begin_truth(t: Trace, g: NoiseLaw, z: Vector) -> None:
    """Draw the first state."""
    for i in range(len(t.error)):
        t.error[i] = 1.0 if i == t.rt.f.n else 0.0
    move_truth(t, g, 0, z)


@compiled
def _weigh_measurement(t: Trace, op: int) -> None:
    """Add the log of ψ(y | x), for a y that was drawn without the truth."""
    observe_truth(t, op)
    first, size, residual = t.first[op], t.size[op], t.residual
    s = find_sensor(t.rt.sensors[t.sources[t.message[op]]])
    for row in range(size):
        noise = t.innovation[first + row] - at(residual, row, 0)
        if s.angular[t.channel[first + row]]:
            # The nearer way round the circle. With correlated noise, later rows feel it too.
            turn = 2 * math.pi * t.noise_pivots[first + row]
            turns = math.floor(noise / turn + 0.5)
            noise -= turns * turn
            if turns != 0 and s.correlated:
                for i in range(size):
                    put(t.images, i, 0, 2 * math.pi * turns if i == row else 0.0)
                solve_lower(t.images, t.noise_root[first:], t.noise_pivots[first:], size, 1)
                for i in range(row + 1, size):
                    residual[i, 0] += t.images[i, 0]
        t.noise[first + row] = noise
        t.log_weight -= 0.5 * noise * noise


@compiled
def follow(t: Trace, g: NoiseLaw, z: Vector) -> None:
    """Draw the truth for a whole run whose measurements are already drawn."""
    begin_truth(t, g, z)
    for op in range(1, len(t.kind)):
        if t.kind[op] == Operation.UPDATE:
            _weigh_measurement(t, op)
            tilt_truth(t, op)
        elif t.kind[op] != Operation.IDLE:
            move_truth(t, g, op, z)
        if op == t.last[t.message[op]]:
            note_truth(t, t.message[op])
