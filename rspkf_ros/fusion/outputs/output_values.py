"""The published pose, twist, fix and accelerations, with their covariances."""

import functools
from typing import Any

import numpy as np

from rspkf_ros.core.algorithm import centre, draw, scatter
from rspkf_ros.core.linear_terms import add_terms, call_at_points
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.fusion.engine.filter_step import advance
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.hypotheses.bank_records import copy_belief
from rspkf_ros.fusion.outputs.output_layout import Acceleration, Centre, Published
from rspkf_ros.jit.compiler import compiled, entry_point
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Integers, Record, Vector


class Workspace(Record):
    """Where outputs are worked out."""

    rt: RuntimeRecord  # Its own, into which a belief is copied.
    live: SigmaPointFilter  # Only read, for how far it spreads its points.
    centre_kernel: int
    spread_kernel: int
    terms: Integers  # Those that any output reads.
    centre: Centre
    published: Published
    acceleration: Acceleration


@compiled
def _spread_of(w: Workspace, first: int, rows: int, out: Vector) -> None:
    """Write the covariance of some rows of `images` to `out`."""
    f = w.rt.f
    centre(f, first, rows, True)
    scatter(f, f.scratch, rows)
    if len(w.terms):
        add_terms(f, f.scratch, first, rows, w.terms)
    for i in range(rows):
        for j in range(rows):
            out[rows * i + j] = f.scratch[min(i, j), max(i, j)]


@compiled
def _is_finite(out: Vector) -> bool:
    check = 0.0
    for i in range(len(out)):
        check += out[i] * 0.0
    return check == 0


@compiled
def describe(w: Workspace, belief: Vector, stamp: int, numbers: Vector) -> bool:
    """Fill `published`, whose `numbers` these are, for `stamp`. False if any is not finite."""
    rt, f, mean, out = w.rt, w.rt.f, w.centre, w.published
    copy_belief(rt.belief, belief)
    f.max_angle = w.live.max_angle
    if stamp > rt.clock.stamp:
        advance(rt, stamp)
    call(w.centre_kernel, f.scope, f.scope, f.scope, mean, 0)
    copy_belief(out.position, mean.position)
    copy_belief(out.orientation, mean.orientation)
    copy_belief(out.twist, mean.twist)
    out.has_fix = mean.has_fix if mean.has_fix != 0 else 0.0
    for axis in range(3):
        out.place[axis] = mean.place[axis] if mean.has_fix != 0 else 0.0
    draw(f)
    call_at_points(f, w.spread_kernel, f.scope, f.images, w.terms)
    for i in range(12):
        f.angular[i] = 3 <= i < 6
    _spread_of(w, 6, 6, out.twist_covariance)
    for i in range(6):
        out.twist_covariance[6 * i + i] += mean.twist_noise[i]
    _spread_of(w, 0, 6, out.pose_covariance)
    return _is_finite(numbers)


@compiled
def describe_acceleration(w: Workspace, belief: Vector, kernel: int) -> bool:
    """Fill `acceleration`, from a kernel that gives it and then its noise at each point."""
    f, out = w.rt.f, w.acceleration
    copy_belief(w.rt.belief, belief)
    f.max_angle = w.live.max_angle
    draw(f)
    call_at_points(f, kernel, f.scope, f.images, w.terms)
    for i in range(3):
        f.angular[i] = 0
    _spread_of(w, 0, 3, out.covariance)
    for i in range(3):
        out.mean[i] = f.images[i, 0]
        out.covariance[3 * i + i] += f.images[3 + i, 0]
    return _is_finite(out.mean) and _is_finite(out.covariance)


class OutputValues:
    """Works out a model's outputs under any belief, in memory that the filter does not share.

    Each result is in a reused array, or None if it is not finite.
    """

    def __init__(self, live: Runtime) -> None:
        assert live.model.outputs is not None
        self._outputs, self._runtime = live.model.outputs, Runtime(live.model)
        programs = self._outputs.spread, *self._outputs.accelerations.values()
        terms = {term for program in programs for term in program.states_from(live.filter.own)}
        self._work = Workspace(
            terms=np.array(sorted(terms), np.int64),
            rt=self._runtime.record,
            live=live.filter,
            centre_kernel=self._outputs.centre.address,
            spread_kernel=self._outputs.spread.address,
            centre=Centre(),
            published=Published(),
            acceleration=Acceleration(),
        )
        self._numbers = self._work.published.numbers
        self._describe = entry_point(describe, Workspace, np.zeros(1), 0, np.zeros(1))

    def published(self, belief: Vector, stamp: int) -> Vector | None:
        """The numbers of a `Published`, predicted ahead if `stamp` is later than the belief's."""
        return self._numbers if self._describe(self._work, belief, stamp, self._numbers) else None

    def acceleration(self, key: str, belief: Vector) -> Vector | None:
        """The numbers of an `Acceleration`, by its key under `outputs`."""
        describe_, kernel = self._accelerations, self._outputs.accelerations[key].address
        return self._work.acceleration.numbers if describe_(self._work, belief, kernel) else None

    @functools.cached_property
    def _accelerations(self) -> Any:
        return entry_point(describe_acceleration, Workspace, np.zeros(1), 0)
