"""Give an input the value that would take the model along the route, but for its process noise.

The noise is drawn first. The input then carries as much of it as an input can, by generalised
least squares. What none can carry, such as a slide sideways, is the route's own.
"""

import math

from rspkf_ros.adversary.density.fields import load_row
from rspkf_ros.adversary.world.world_records import Emitter, WorldRecord
from rspkf_ros.core.linalg import cholesky, solve_lower, solve_upper
from rspkf_ros.core.manifold import add, subtract
from rspkf_ros.fusion.engine.cycle_records import SensorRecord
from rspkf_ros.fusion.engine.filter_step import plan_steps
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Vector

_NUDGE = 1e-4  # Wide, since a short step moves a far position by few digits.
_DAMPING = 1e-9  # Of the largest curvature. It leaves alone what the process does not feel.
_QUIET_WEIGHT = 1e-3
"""Of a state with no noise, against the others. It follows from them, as a place from a speed."""
_CLOSE = 1e-4  # The share of the miss by which a step may fall short of its forecast.
_MOST_ITERATIONS, _MOST_HALVINGS = 6, 6


@compiled
def _reach(w: WorldRecord, s: SensorRecord, e: Emitter, stamp: int, sums_noise: bool) -> None:
    """Hold `s.row` until a stamp. The solver's `step` gets what then lacks to its goal."""
    rt, solver = w.rt, w.solver
    f, step = rt.f, solver.step
    copy_belief(f.scope, solver.scope)
    for flag in range(rt.bank.parts_at, rt.bank.flags_end):  # So that a spare drives too.
        f.scope[flag] = not e.first_flag <= flag < e.last_flag
    call(s.keep, f.scope, s.row, s.row, s.scratch, 0)
    for i in range(len(s.keep_places)):
        f.scope[s.keep_places[i]] = s.scratch[i]
    steps, start, dt = plan_steps(rt, stamp)
    for i in range(f.own, f.n):
        step[i] = 0.0
    for done in range(steps):
        f.scope[f.n], f.scope[f.n + 1] = start + done * dt, dt
        if sums_noise:
            call(rt.noise, f.scope, step, step, rt.step_noise, 0)
            for k, i in enumerate(e.driven):
                solver.variances[k] += rt.step_noise[i] * rt.noise_scale[i]
        call(rt.move, f.scope, step, step, step, 0)
        add(f, f.scope, step)
    subtract(f, step, solver.goal, f.scope)


@compiled
def _weigh(w: WorldRecord, e: Emitter, out: int) -> float:
    """After `_reach`, fill a row of `misses`, and return its sum of squares."""
    solver, squares = w.solver, 0.0
    for k, i in enumerate(e.driven):
        miss = solver.misses[out, k] = (solver.step[i] - solver.noise[k]) * solver.weights[k]
        squares += miss * miss
    return squares


@compiled
def _gauss_newton_step(w: WorldRecord, s: SensorRecord, e: Emitter, stamp: int) -> float:
    """Change `s.row`, and return by how much the squared miss should fall."""
    solver, d, r = w.solver, len(e.driving), len(e.driven)
    misses, normal, change, largest = solver.misses, solver.normal, solver.change, 0.0
    for j, slot in enumerate(e.driving):
        solver.saved[j] = s.row[slot]
        nudge = _NUDGE * max(abs(s.row[slot]), 1.0)
        s.row[slot] += nudge
        _reach(w, s, e, stamp, False)
        _weigh(w, e, 1 + j)
        s.row[slot] = solver.saved[j]
        for k in range(r):
            misses[1 + j, k] = (misses[0, k] - misses[1 + j, k]) / nudge
    for i in range(d):
        change[i, 0] = 0.0
        for k in range(r):
            change[i, 0] += misses[1 + i, k] * misses[0, k]
        for j in range(i, d):
            normal[i, j] = 0.0
            for k in range(r):
                normal[i, j] += misses[1 + i, k] * misses[1 + j, k]
        largest = max(largest, normal[i, i])
    for i in range(d):
        normal[i, i] += _DAMPING * largest
    cholesky(normal, solver.pivots, normal, d)
    solve_lower(change, normal, solver.pivots, d, 1)
    fall = 0.0
    for i in range(d):
        fall += change[i, 0] ** 2
    solve_upper(change, normal, solver.pivots, d, 1)
    for j, slot in enumerate(e.driving):
        s.row[slot] += change[j, 0]
    return fall


@compiled
def _draw_noise(w: WorldRecord, e: Emitter, normals: Vector) -> None:
    solver, widest = w.solver, 0.0
    for k in range(len(e.driven)):
        widest = max(widest, solver.variances[k])
    for k in range(len(e.driven)):
        deviation = math.sqrt(max(solver.variances[k], 0.0))
        solver.noise[k] = deviation * normals[k]
        solver.weights[k] = 1 / deviation if deviation else _QUIET_WEIGHT / math.sqrt(widest or 1)


@compiled
def drive(
    w: WorldRecord, s: SensorRecord, e: Emitter, later: int, stamp: int, normals: Vector
) -> None:
    """Change `s.values`, which holds until reading `later`, at `stamp`."""
    solver, scope = w.solver, w.rt.f.scope
    copy_belief(solver.scope, scope)
    copy_belief(solver.goal, w.route[later])
    for k in range(len(e.driven)):
        solver.variances[k] = 0.0
    load_row(s, s.values, 0)
    _reach(w, s, e, stamp, True)
    _draw_noise(w, e, normals)
    squares = _weigh(w, e, 0)
    for _ in range(_MOST_ITERATIONS):
        before, forecast = squares, squares - _gauss_newton_step(w, s, e, stamp)
        for _ in range(_MOST_HALVINGS):
            _reach(w, s, e, stamp, False)
            squares = _weigh(w, e, 0)
            if squares <= before:
                break
            for j, slot in enumerate(e.driving):
                s.row[slot] = (s.row[slot] + solver.saved[j]) / 2
        if not squares <= before:
            break
        for slot in e.driving:
            s.values[slot] = s.row[slot]
        if squares - forecast <= _CLOSE * before:
            break
    copy_belief(scope, solver.scope)
