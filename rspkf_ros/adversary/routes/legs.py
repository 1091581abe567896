"""Attack a recorded route leg by leg. Each leg is an exact draw for its own start."""

import logging
import math
from dataclasses import replace

import numpy as np

from rspkf_ros.adversary.density.nominal_checks import BOUNDED, why_nominal
from rspkf_ros.adversary.density.target import Integration
from rspkf_ros.adversary.faults.noise_faults import Fault
from rspkf_ros.adversary.routes.leg_draw import Job, Stretch, draw_leg
from rspkf_ros.adversary.routes.leg_figures import Leg
from rspkf_ros.adversary.routes.real_run import real_run
from rspkf_ros.adversary.routes.schedule import step_stamps
from rspkf_ros.adversary.samplers.chains import Plan, Progress
from rspkf_ros.adversary.samplers.mixing import Diagnostics
from rspkf_ros.adversary.samplers.samples import Samples, check_size, join, widths
from rspkf_ros.adversary.samplers.sampling import WORTH_WORKERS, check_request
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import scored_states
from rspkf_ros.parallel import workers

_MOST_STEPS, _MOST_MESSAGES = 1024, 4096  # Of a leg, unless the user gives its length.
_ROUTE_SHARE, _DEVIATIONS = 0.1, 10.0  # The larger of these is how far the robot may stray.
_log = logging.getLogger("rspkf")


def draw_legs(
    model: Model,
    packed: PackedReadings,
    start: Vector | None = None,
    samples: int = 1,
    seed: int = 0,
    *,
    seconds: float | None = None,
    nominal: bool = False,
    fault: Fault | None = None,
    plan: Plan | None = None,
    integration: Integration | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> tuple[Samples, list[Leg]]:
    """As `draw_samples`, for recorded readings. No leg is longer than `seconds`.

    `progress` hears how many stretches have been tried, and how many are known so far.
    """
    plan, integration = plan or Plan(), integration or Integration()
    plan.check()
    integration.check()
    check_request(model, samples, seed)
    check_size(model, packed, samples)
    if seconds is not None and not 0 < seconds < math.inf:
        raise RspkfError(f"A leg must last more than 0 seconds, not {seconds:g}.")
    job = Job(model, samples, seed, plan, integration, widths(model, packed), nominal, fault)
    whole = _whole_route(job, packed, Runtime(model).belief if start is None else start, seconds)
    waiting = whole.cut(_first_cuts(model, packed, seconds)) or [whole]
    tried, known = 0, len(waiting)

    def tick(_: int) -> None:
        nonlocal tried
        tried += 1
        if progress:
            progress(tried, known)

    runs = samples if nominal or fault else max(samples, 50 * plan.chains)
    small = runs * len(packed.stamps) * model.space.n < WORTH_WORKERS
    drawn: list[tuple[Leg, Samples]] = []
    with workers(1 if small and jobs == -1 else jobs, scheduler, tick) as mapper:
        while waiting:
            results = mapper(draw_leg, waiting)
            drawn += [result for result in results if isinstance(result, tuple)]
            waiting = [part for result in results if isinstance(result, list) for part in result]
            known += len(waiting)
    drawn.sort(key=lambda result: result[0].first)
    legs = [leg for leg, _ in drawn]
    diagnostics = _worst(legs, samples, integration.bounded)
    if not (nominal or fault) and all(leg.diagnostics.r_hat is None for leg in legs):
        diagnostics.warnings.append(why_nominal(model))
    for warning in diagnostics.warnings:
        _log.warning("%s", warning)
    return join([part for _, part in drawn], packed, diagnostics), legs


def _whole_route(job: Job, packed: PackedReadings, start: Vector, seconds: float | None) -> Stretch:
    scored = scored_states(job.model)
    places = np.array(scored.places)
    route, variances = np.zeros((len(packed.stamps), len(places))), np.zeros(len(packed.stamps))
    for i, (_, runtime) in enumerate(real_run(job.model, packed, start)):
        f = runtime.filter
        route[i], variances[i] = f.scope[places], f.covariance[places, places].sum()
    extent = np.linalg.norm(np.ptp(route, axis=0))
    leeway = np.maximum(_ROUTE_SHARE * extent, _DEVIATIONS * np.sqrt(variances))
    if seconds is not None or scored.name != "position":
        leeway[:] = math.inf
    return Stretch(job, 0, packed, start, None, route, leeway, job.integration.bounded)


def _first_cuts(model: Model, packed: PackedReadings, seconds: float | None) -> np.ndarray:
    stamps = packed.stamps
    if seconds is not None:
        return np.flatnonzero(np.diff((stamps - stamps[0]) // max(seconds * 1e9, 1))) + 1
    steps = len(step_stamps(model, packed))
    parts = math.ceil(max(steps / _MOST_STEPS, len(stamps) / _MOST_MESSAGES))
    return np.arange(1, parts) * len(stamps) / parts


def _worst(legs: list[Leg], samples: int, asked: bool) -> Diagnostics:
    """The chains of the leg with the highest R-hat, with the smallest effective sizes of any."""
    reports = [leg.diagnostics for leg in legs if leg.diagnostics.r_hat is not None]
    if not reports:
        return Diagnostics("nominal", float(samples))
    warnings = []
    bounded = sum(report.bounded for report in reports)
    if bounded and not asked:
        warnings.append(f"In {bounded:,} of {len(legs):,} legs {BOUNDED} there.")
    if stuck := sum(not report.mixed for report in reports):
        warnings.append(
            f"The chains of {stuck:,} of {len(legs):,} legs have not mixed, however short. They "
            "may not follow the law. Raise --max-iterations, or lower the tolerance."
        )
    return replace(
        max(reports, key=lambda report: report.r_hat or 0),
        ess=min(report.ess for report in reports),
        chain_ess=min(report.chain_ess or 0 for report in reports),
        bounded=bounded > 0,
        warnings=warnings,
    )
