"""The smoother's forward pass, which leaves a record of all that the backward pass needs.

The robust filter carries P̃ forward, so the gains back through a prediction are built on P̃. An
inflation P̃ - P that is small beside what the update took off P only discounts that measurement,
and leaves the past given the present as it was. One that gives it all back stands in for process
noise, so it must count as noise that moved the state, and is a step back of its own. The share
that counts so is the share that was given back.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.core.algorithm import correction
from rspkf_ros.core.linalg import add_product, copy, product, solve_lower
from rspkf_ros.core.linear_terms import slope_in_term
from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE, carry, detach, scale_angle, subtract
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle import process
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.fusion.engine.filter_step import advance, plan_steps
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.hypotheses import headings, mixture, moves
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief, proposal_of
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, load_reading
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.jit.vectors import matrix, padded
from rspkf_ros.parameters.limits import PLACED_VARIANCE


class Result(Record):
    """What became of one reading."""

    status: int
    nis: float
    theta: float
    values: int
    is_inflated: int  # Whether there is an inflation to step back over.


result_of = Result.row_finder()


class ForwardRecord(NamedTuple):
    """What the forward pass leaves of each reading. The backward pass smooths `beliefs`."""

    beliefs: Matrix
    """Before the first reading, and after each."""
    predicted: Matrix
    """The mean before the update."""
    priors: Any
    crosses: Any
    """The covariance of the state before the update with that after the last reading."""
    posteriors: Any
    """P̃, less the part of the inflation that counts as noise."""
    stamps: Integers
    results: Matrix
    """A `Result` in each row."""
    work: Any


def numbers_per_reading(runtime: Runtime) -> int:
    """The memory that a `ForwardRecord` takes."""
    return len(runtime.belief) + 3 * padded(runtime.filter.n) ** 2


def make_forward_record(runtime: Runtime, readings: int) -> ForwardRecord:
    """Room for a block of so many readings."""
    n = runtime.filter.n
    side = padded(n)
    priors, crosses, posteriors, work = (
        matrix(count * side, n).reshape(count, side, side) for count in (*[readings] * 3, 3)
    )
    beliefs, predicted = np.zeros((readings + 1, len(runtime.belief))), np.zeros((readings, n))
    stamps, results = np.zeros(readings, np.int64), np.zeros((readings, Result.SIZE))
    return ForwardRecord(beliefs, predicted, priors, crosses, posteriors, stamps, results, work)


@compiled
def _carry(rt: RuntimeRecord, cross: Matrix, work: Any) -> None:
    """After one step of the process, multiply `cross` by that step's statistical linearisation."""
    f, n, own = rt.f, rt.f.n, rt.f.own
    slope, whitened = work[0], work[1]
    product(slope, f.spread, f.unit_weighted, own, f.p, own)
    copy(whitened, cross, n, n)
    solve_lower(whitened, f.root, f.root_pivots, own, n)
    product(cross, slope, whitened, own, own, n)
    for j in range(n if n > own else 0):
        for k in range(len(f.process_terms)):
            for i in range(own):
                cross[i, j] += slope_in_term(f, f.images, i, k) * whitened[f.process_terms[k], j]
        for i in range(own, n):
            cross[i, j] = f.kept[0, i] * whitened[i, j]
    carry(f, cross, n, f.average[0], False)
    for i in range(own):
        if abs(f.covariance[i, i] - MAX_ANGLE_VARIANCE) < 1e-12:
            # The filter capped this variance, which shrank the angle's error.
            free = rt.step_noise[i]
            for j in range(own):
                free += slope[i, j] ** 2
            scale_angle(f, cross, i, math.sqrt(MAX_ANGLE_VARIANCE / max(free, MAX_ANGLE_VARIANCE)))


@compiled
def _predict(rt: RuntimeRecord, stamp: int, cross: Matrix, work: Any) -> None:
    """Advance a step at a time, and follow the covariance with the state that was left."""
    copy(cross, rt.f.covariance, rt.f.n, rt.f.n)
    steps, first = plan_steps(rt, stamp)[0], rt.clock.stamp
    for step in range(1, steps + 1):
        until = first + int((stamp - first) * (step / steps)) if step < steps else stamp
        if rt.period > 0:
            until = rt.clock.origin + int((rt.clock.steps + 1) * rt.period * 1e9)
        if advance(rt, until):
            _carry(rt, cross, work)


@compiled
def _cut_what_was_set(
    f: SigmaPointFilter, predicted: Vector, prior: Matrix, cross: Matrix, values: int, work: Any
) -> None:
    """A state that was set or widened from outside an update says nothing of its past."""
    n, drawn, corrected, moved = f.n, work[0], work[1], work[2][0]
    copy(drawn, f.covariance, n, n)
    subtract(f, moved, f.scope, predicted)
    if values:
        product(drawn, f.root.T, f.root, n, f.own, n)
        for i in range(f.own, n):
            drawn[i, i] = f.root[i, i]
        correction(f, values, corrected)
    for i in range(n):
        jump = abs(moved[i] - (corrected[0, i] if values else 0.0))
        moved[i] = jump > 1e-4 * math.sqrt(drawn[i, i]) + 1e-12 * abs(predicted[i])
        moved[i] += abs(drawn[i, i] - prior[i, i]) > 1e-4 * drawn[i, i]
    for i in range(n):
        for j in range(n if moved[i] else 0):
            prior[i, j] = prior[j, i] = cross[i, j] = 0.0


@compiled
def _cut_renewed_terms(f: SigmaPointFilter, prior: Matrix, cross: Matrix) -> None:
    """A slow error that was started anew went into the update with no correlations."""
    for i in range(f.own, f.n):
        before = after = 0.0
        for j in range(f.own):
            before, after = before + abs(prior[i, j]), after + abs(f.root[i, j])
        for j in range(f.n if before > 0 and after == 0 else 0):
            prior[i, j] = prior[j, i] = cross[i, j] = 0.0


@compiled
def _link_by_place(rt: RuntimeRecord, forward: ForwardRecord, k: int, from_mixture: bool) -> None:
    """Of a mixture over headings, only the place and the terms are Gaussian enough to carry back.

    A step from one may have gone any way, so it counts as noise.
    """
    f, b, prior, cross = rt.f, rt.bank, forward.priors[k], forward.crosses[k]
    earlier, predicted = forward.beliefs[k], forward.predicted[k]
    travel = (predicted[b.x] - earlier[b.x]) ** 2 + (predicted[b.y] - earlier[b.y]) ** 2
    for i in range(f.own):
        if i == b.x or i == b.y:
            prior[i, i] += travel
            predicted[i] = earlier[i] if from_mixture else predicted[i]
            continue
        for j in range(f.n):
            prior[i, j] = prior[j, i] = cross[i, j] = 0.0
            cross[j, i] = 0.0 if from_mixture else cross[j, i]
    for i in range(f.n):  # So rough a step says nothing of the terms, which pass back as they are.
        for j in range(f.own, f.n):
            cross[i, j] = prior[i, j]


@compiled
def _take_off_noise(f: SigmaPointFilter, inflated: Matrix, prior: Matrix, rows: int) -> None:
    """The inflation is `seen`ᵀ `seen`. Variances are summed as shares of the prior's."""
    given = taken = 0.0
    for i in range(f.n):
        if prior[i, i] > 0:
            for row in range(rows):
                given += f.seen[row, i] ** 2 / prior[i, i]
            taken += 1 - inflated[i, i] / prior[i, i]
    if given > 0:
        add_product(inflated, f.seen.T, f.seen, f.n, rows, f.n, -given / (given + max(taken, 0.0)))


@compiled
def _make_moves(rt: RuntimeRecord, script: Matrix, until: int) -> bool:
    """Make those of the script that were made before a stamp. True if there were any."""
    h, first = rt.bank.header, rt.bank.header.cursor
    while h.cursor < len(script) and proposal_of(script, h.cursor).stamp < until:
        moves.make(rt, proposal_of(script, h.cursor))
        h.cursor += 1
    return h.cursor > first


@compiled
def _cut_what_moved(f: SigmaPointFilter, before: Vector, prior: Matrix, cross: Matrix) -> bool:
    """A state that a story's move has changed says nothing of its past. True if there was one."""
    was_cut, side = False, prior.shape[1]
    for i in range(f.n):
        variance = before[len(f.scope) + i * (side + 1)]
        is_shifted = (f.scope[i] - before[i]) ** 2 > 1e-8 * variance
        if is_shifted or abs(f.covariance[i, i] - variance) > 1e-4 * variance:
            was_cut = True
            for j in range(f.n):
                prior[i, j] = prior[j, i] = cross[i, j] = 0.0
    return was_cut


@compiled
def forward_pass(
    rt: RuntimeRecord, packed: PackedReadings, forward: ForwardRecord, script: Matrix
) -> None:
    """Filter on from the present belief, in the one story whose moves the script holds.

    With no script, the bank runs, and the beliefs are its mixtures.
    """
    f, n, b, count = rt.f, rt.f.n, rt.bank, len(packed.stamps)
    if not rt.clock.begun:
        _make_moves(rt, script, 1)
    copy_belief(forward.beliefs[0], rt.belief)
    for k in range(count):
        prior, cross, posterior = forward.priors[k], forward.crosses[k], forward.posteriors[k]
        predicted, kept = forward.predicted[k], forward.beliefs[k]
        before, unplaced = rt.clock.stamp, b.searches != 0 and not mixture.is_placed(b, f)
        was_mixed = b.header.count > 0
        for i in range(n if unplaced else 0):
            if f.covariance[i, i] > PLACED_VARIANCE:
                detach(f, i, 0.0)  # So that the prior holds the variance of its step alone.
        f.max_angle = min(rt.max_angle, headings.MAX_ANGLE if f.scope[b.searching_at] else math.inf)
        _predict(rt, packed.stamps[k], cross, forward.work)
        copy_belief(predicted, f.scope[:n])
        copy(prior, f.covariance, n, n)
        copy_belief(rt.belief, kept)
        sensor = load_reading(rt, packed, k)
        status, events, nis, theta, values, stamp = process(
            rt, sensor, packed.stamps[k], packed.elements[k]
        )
        if events & Event.PREDICTION_FAILED or (status >= Status.INVALID and stamp == before):
            # The prediction was taken back.
            copy_belief(predicted, kept[:n])
            for i in range(n):
                for j in range(n):
                    prior[i, j] = cross[i, j] = kept[len(f.scope) + i * prior.shape[1] + j]
                prior[i, i] *= not unplaced
        copy(posterior, f.covariance, n, n)
        is_mixed = not unplaced and (was_mixed or b.header.count > 0)
        is_inflated = not (unplaced or is_mixed) and theta > 0
        if is_mixed:
            _link_by_place(rt, forward, k, was_mixed)
        if is_inflated:
            _take_off_noise(f, posterior, prior, len(f.weighting) or values)
        if not unplaced and events & Event.RESET:
            _cut_what_was_set(f, predicted, prior, cross, values, forward.work)
        if not (unplaced or is_mixed) and events & Event.RENEWED and values:
            _cut_renewed_terms(f, prior, cross)
        copy_belief(forward.beliefs[k + 1], rt.belief)
        if _make_moves(rt, script, packed.stamps[k + 1] if k + 1 < count else stamp + 1):
            is_inflated &= unplaced or not _cut_what_moved(f, forward.beliefs[k + 1], prior, cross)
            copy_belief(forward.beliefs[k + 1], rt.belief)
        for i in range(n if unplaced else 0):
            for j in range(n):
                cross[i, j] = 0.0
        forward.stamps[k], result = stamp, result_of(forward.results, k)
        result.status, result.nis, result.theta, result.values = status, nis, theta, values
        result.is_inflated = is_inflated
