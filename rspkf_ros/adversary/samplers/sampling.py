"""Draw least favorable, nominal or faulty data for a model."""

import logging
from collections.abc import Mapping

import numpy as np

from rspkf_ros.adversary.density.nominal_checks import (
    BOUNDED,
    check_existence,
    density_exists,
    usable_messages,
    why_nominal,
)
from rspkf_ros.adversary.density.target import Integration, Target
from rspkf_ros.adversary.faults.field_faults import spoil
from rspkf_ros.adversary.faults.noise_faults import Fault, distort, make_fault
from rspkf_ros.adversary.routes.real_run import real_run
from rspkf_ros.adversary.routes.schedule import select
from rspkf_ros.adversary.routes.start_up import regular_run
from rspkf_ros.adversary.samplers.chains import Ensemble, Plan, Progress, first_run
from rspkf_ros.adversary.samplers.metropolis import Problem
from rspkf_ros.adversary.samplers.samples import RunCollector, Samples, check_size, widths
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.fusion.state.leg_start import encode_start
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import workers
from rspkf_ros.parameters.model_keys import SOFT

WORTH_WORKERS = 5_000_000
"""Noises to draw. Less is done before a worker has started."""

_log = logging.getLogger("rspkf")


def check_request(model: Model, samples: int, seed: int) -> None:
    """Refuse what cannot be drawn."""
    if samples < 1 or seed < 0:
        raise RspkfError("The samples must be 1 or more, and the seed 0 or more.")
    if not any(source.channels for source in model.sources):
        raise RspkfError("The model measures nothing. Give a sensor some channels.")
    if model.space.size > model.space.n:
        raise RspkfError("The model learns error terms. Attack 'model.with_fixed_terms()'.")


def draw_samples(
    model: Model,
    steps: int | None = None,
    samples: int = 1,
    seed: int = 0,
    *,
    sampler: str = "default",
    nominal: bool = False,
    fault: Fault | str | None = None,
    packed: PackedReadings | None = None,
    start: Vector | None = None,
    rate: float | None = None,
    inputs: Mapping[str, float] | None = None,
    chains: int = 4,
    burn_in: int | None = None,
    thin: int | None = None,
    max_iterations: int | None = None,
    integration: Integration | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Samples:
    """Sample the model's least favorable law, or with `nominal` or a `fault` its nominal one.

    Messages come as in `packed`, from the belief `start` or the prior; or else from `regular_run`.
    Warnings are logged, and kept in the diagnostics.
    """
    plan = Plan(sampler, chains, burn_in, thin, max_iterations)
    integration = integration or Integration()
    plan.check()
    integration.check()
    check_request(model, samples, seed)
    if (packed is None) == (steps is None):
        raise RspkfError("Give either the number of steps or the readings.")
    if packed is None:
        packed, start = regular_run(model, steps or 0, rate, inputs)
    check_size(model, packed, samples)
    fault = make_fault(model, packed, fault) if isinstance(fault, str) else fault
    warnings: list[str] = []
    problem = Problem(model, packed, integration, seed, start)
    messages = np.flatnonzero(usable_messages(problem.target, warnings))
    if len(messages) < len(packed.stamps):
        problem = Problem(model, select(packed, messages), integration, seed, start)
        problem.target.reference()
    target = problem.target
    direct = nominal or fault is not None
    if not direct and not target.trace.theta.any():
        warnings.append(why_nominal(model))
        direct = True
    if not (direct or integration.bounded):
        # A preset's equations are not the user's to mend.
        if "preset" not in model.document.tree:
            check_existence(target, warnings)
        elif not density_exists(target):
            warnings.append(f"With this model {BOUNDED}.")
            problem = Problem(model, target.packed, integration._replace(bounded=True), seed, start)
            target = problem.target
    out = RunCollector(target, samples, messages, widths(model, target.packed))
    for warning in warnings:
        _log.warning("%s", warning)
    if direct:
        draw_directly(target, out, np.random.SeedSequence(seed), fault, progress)
    else:
        small = target.size * max(samples, 70 * chains) < WORTH_WORKERS
        with workers(1 if small and jobs == -1 else jobs, scheduler) as mapper:
            ensemble = Ensemble(problem, plan, np.random.SeedSequence(seed), mapper, progress)
            draw_by_chains(target, out, ensemble)
    for warning in out.samples.diagnostics.warnings:
        _log.warning("%s", warning)
    out.samples.diagnostics.warnings[:0] = warnings
    if start is not None:
        note_start(target, out.samples)
    return out.samples


def note_start(target: Target, samples: Samples) -> None:
    """Have the samples carry the belief at which their runs began."""
    target.restart()
    samples.starts = {0: encode_start(target.runtime)}


def draw_by_chains(target: Target, out: RunCollector, ensemble: Ensemble) -> None:
    """Fill the samples from the least favorable law."""
    drawn = ensemble.sample(len(out.samples.states))
    out.samples.diagnostics = ensemble.report
    for index, z in enumerate(drawn):
        target.draw(ensemble.report.proposal, z, weigh=False)
        out.take(index)
        if ensemble.report.bounded:
            _withhold_absurd(target, out.samples, index)


def _withhold_absurd(target: Target, samples: Samples, index: int) -> None:
    """Do not send what even a soft gate refuses. Only an overconfident filter meets such values."""
    soft = [source.settings["gate"] == SOFT for source in target.model.sources]
    drawn, sent = target.packed._replace(values=samples.fields[index]), samples.sent[index]
    while True:
        places = np.flatnonzero(sent)
        run = zip(places, real_run(target.model, select(drawn, places), target.start), strict=True)
        refused = (
            at for at, (status, _) in run if status == Status.GATED and soft[drawn.sources[at]]
        )
        if (first := next(refused, None)) is None:
            return
        sent[first] = False


def draw_directly(
    target: Target,
    out: RunCollector,
    seed: np.random.SeedSequence,
    fault: Fault | None = None,
    progress: Progress | None = None,
) -> None:
    """Fill the samples from the nominal law. One seed gives the same truth with any fault."""
    count = len(out.samples.states)
    for index, child in enumerate(seed.spawn(count)):
        if fault and not fault.is_real:
            distort(target, fault, np.random.default_rng(child.spawn(1)[0]))
        first_run(target, "nominal", np.random.default_rng(child), weigh=False)
        out.take(index)
        if fault and fault.is_real:
            spoil(target, fault, out.samples, index)
        if progress:
            progress(index + 1, count)
