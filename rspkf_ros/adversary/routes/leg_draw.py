"""Draw one stretch of a route as a leg, or cut it into shorter ones."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.adversary.density.nominal_checks import density_exists, raise_not_finite
from rspkf_ros.adversary.density.target import Integration, Target
from rspkf_ros.adversary.faults.noise_faults import Fault
from rspkf_ros.adversary.routes.leg_figures import Leg, effort, nominal_error
from rspkf_ros.adversary.routes.real_run import real_run
from rspkf_ros.adversary.routes.schedule import select, step_stamps
from rspkf_ros.adversary.samplers.chains import Ensemble, Plan
from rspkf_ros.adversary.samplers.metropolis import Problem
from rspkf_ros.adversary.samplers.samples import RunCollector, Samples
from rspkf_ros.adversary.samplers.sampling import draw_by_chains, draw_directly, note_start
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import scored_states
from rspkf_ros.parallel import Shared

_FEWEST_STEPS = 4  # Of a leg that is cut short to stay on the route.
_WIDEST_SPREAD = 1.0  # Of a proposal's log weights. Past this, two halves cost less than the whole.
_LAST_BUDGET = 2000  # Iterations, for a leg that cannot be cut again.
_STRAY_RUNS = 6
_ROUTE_POINTS = 40


class Job(Shared):
    """What all legs share."""

    def __init__(
        self,
        model: Model,
        samples: int,
        seed: int,
        plan: Plan,
        integration: Integration,
        elements: list[int],
        nominal: bool,
        fault: Fault | None,
    ) -> None:
        super().__init__(model, samples, seed, plan, integration, elements, nominal, fault)
        self.model, self.samples, self.seed, self.plan = model, samples, seed, plan
        self.integration, self.elements = integration, elements
        self.nominal, self.fault = nominal, fault


class Stretch(NamedTuple):
    """Consecutive messages of the route, and the real filter's belief before them."""

    job: Job
    first: int
    """The index of its first message in the whole route."""
    packed: PackedReadings
    start: Vector
    bank: Vector | None
    """Of a search that runs at its start. The leg starts from the belief alone."""
    route: Matrix
    """The real filter's scored states after each message,"""
    leeway: Vector
    """and how far from them the drawn robot may be."""
    bounded: bool
    """As in `Integration`."""

    def cut(self, wanted: Any) -> list["Stretch"]:
        """Cut it as near as may be to before these messages. Empty if it cannot be cut."""
        stamps, fault = self.packed.stamps, self.job.fault
        allowed = np.flatnonzero(np.diff(stamps) > 0) + 1
        if fault and fault.is_real:  # A new start would undo the fault's harm.
            begin, end = fault.reach
            allowed = allowed[(stamps[allowed] <= begin) | (stamps[allowed] > end)]
        if not len(allowed) or not len(wanted):
            return []
        halfway = (allowed[1:] + allowed[:-1]) / 2
        edges = [0, *np.unique(allowed[np.searchsorted(halfway, wanted)]).tolist(), len(stamps)]
        parts, start, bank = [], self.start, self.bank
        run = real_run(self.job.model, self.packed, start, bank)
        for first, stop in itertools.pairwise(edges):
            packed = select(self.packed, np.arange(first, stop))
            along = self.route[first:stop], self.leeway[first:stop]
            parts.append(
                Stretch(self.job, self.first + first, packed, start, bank, *along, self.bounded)
            )
            if stop < len(stamps):
                *_, (_, runtime) = itertools.islice(run, stop - first)
                start, bank = runtime.belief.copy(), runtime.copy_bank()
        return parts

    def divide(self, parts: int) -> list["Stretch"]:
        """Into even parts. Empty if it cannot be cut."""
        return self.cut(np.arange(1, parts) * len(self.packed.stamps) / parts)


def _parts_on_route(stretch: Stretch, target: Target, rng: np.random.Generator) -> int:
    """How many parts would keep the drawn robot near the recorded one."""
    places, squares = scored_states(target.model).places, []
    for _ in range(_STRAY_RUNS if np.isfinite(stretch.leeway).any() else 0):
        if target.draw("nominal", rng.standard_normal(target.size), weigh=False) > -math.inf:
            squares.append(((target.trace.states[:, places] - stretch.route) ** 2).sum(axis=1))
    astray = np.flatnonzero(sum(squares) / max(len(squares), 1) > stretch.leeway**2)
    if not len(astray):
        return 1
    most = len(step_stamps(target.model, target.packed)) // _FEWEST_STEPS
    return min(math.ceil(1.2 * len(stretch.leeway) / (astray[0] + 1)), most, 8)


def _serial(function: Any, tasks: Any) -> list[Any]:
    return list(map(function, tasks))


def draw_leg(stretch: Stretch) -> tuple[Leg, Samples] | list[Stretch]:
    """The leg, or else the stretches to try in its place."""
    job, packed, count = stretch.job, stretch.packed, len(stretch.packed.stamps)
    seed = np.random.SeedSequence(job.seed, spawn_key=(stretch.first, count))
    trials, draws = seed.spawn(2)
    rng = np.random.default_rng(trials)
    problem = Problem(
        job.model,
        packed,
        job.integration._replace(bounded=stretch.bounded),
        job.seed,
        stretch.start,
    )
    target = problem.target
    if shorter := stretch.divide(_parts_on_route(stretch, target, rng)):
        return shorter
    halves = stretch.divide(2)
    if not target.reference():
        return halves or raise_not_finite(target)
    out = RunCollector(target, job.samples, stretch.first + np.arange(count), job.elements)
    wanted = not (job.nominal or job.fault)
    attacked = wanted and target.trace.theta.any()
    bounded = [] if stretch.bounded else [stretch._replace(bounded=True)]
    if attacked and bounded and not density_exists(target):
        return bounded
    if job.plan.thin or job.plan.max_iterations:
        bounded = []  # Chains that the user has cut short say nothing against the density.
    if attacked:
        budget = job.plan.max_iterations or (
            None if halves or bounded else _LAST_BUDGET + 50 * job.samples
        )
        plan = job.plan._replace(brief=True, max_iterations=budget)
        ensemble = Ensemble(problem, plan, draws, _serial, None)
        if halves and ensemble.spread > _WIDEST_SPREAD:
            return halves
        draw_by_chains(target, out, ensemble)
        if (halves or bounded) and (ensemble.ran_away or not ensemble.report.mixed):
            return halves or bounded
    else:
        draw_directly(target, out, draws, job.fault)
    leg = _describe(stretch, target, out.samples)
    places = scored_states(job.model).places
    if attacked:
        leg.error = math.sqrt(ensemble.squared_errors[places].sum())
        leg.effort = effort(target, rng)
    if wanted:
        leg.nominal_error = nominal_error(target, rng, places, leg.error)
        leg.error = leg.error if attacked else leg.nominal_error
    return leg, out.samples


def _describe(stretch: Stretch, target: Target, samples: Samples) -> Leg:
    note_start(target, samples)
    f, count = target.runtime.filter, len(stretch.route)
    shown = np.unique(np.linspace(0, count - 1, _ROUTE_POINTS).round().astype(int))
    return Leg(
        first=int(samples.stamps[0]),
        last=int(samples.stamps[-1]),
        steps=len(samples.stamps),
        messages=count,
        mean=f.scope[: f.n].copy(),
        covariance=f.covariance[: f.n, : f.n].copy(),
        route=stretch.route[shown],
        diagnostics=samples.diagnostics,
    )
