"""Draw least favorable, nominal or faulty data for a model."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rspkf_ros.adversary.chains import Ensemble, Plan, Progress, first_run
from rspkf_ros.adversary.checks import check_existence, usable_messages
from rspkf_ros.adversary.faults import draw_distortion
from rspkf_ros.adversary.metropolis import Problem
from rspkf_ros.adversary.mixing import Array, Diagnostics
from rspkf_ros.adversary.schedule import regular_readings, select
from rspkf_ros.adversary.target import Integration, Target
from rspkf_ros.adversary.trace import MOST_BYTES, RESET, UPDATE
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.packed_readings import PackedReadings
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import workers

_WORTH_WORKERS = 5_000_000  # Noises to draw. Less is done before a worker has started.
_log = logging.getLogger("rspkf")


@dataclass
class Samples:
    """M runs over N distinct stamps, for n states and m measured values."""

    stamps: NDArray[np.int64]
    """(N,) In nanoseconds. The prior holds at the first."""
    states: Array
    """(M, N, n) The truth."""
    measurements: Array
    """(M, N, m) NaN where a sensor is silent."""
    estimates: Array
    """(M, N, n) The model's own filter, with no gate, after the measurements at each stamp."""
    columns: list[str]
    """(m,) `sensor.channel`, or `sensor[element].channel` under `each`."""
    diagnostics: Diagnostics
    packed: PackedReadings
    """The messages, as they were before the measurements went in."""
    messages: NDArray[np.int64]
    """Their places in the readings that was given."""
    fields: Array
    """(M, len(packed.values)) `packed.values`, with the measurements in."""
    uncarried: Array
    """(M, messages) By how many deviations a message's fields miss its measurement."""
    started: int
    """The first stamp's index by which every sensor that starts states has done so."""


def draw_samples(
    model: Model,
    steps: int | None = None,
    samples: int = 1,
    seed: int = 0,
    *,
    sampler: str = "default",
    nominal: bool = False,
    fault: str | None = None,
    packed: PackedReadings | None = None,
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

    Messages come as in `packed`, or else from `regular_readings`. Warnings are
    logged, and kept in the diagnostics.
    """
    plan = Plan(sampler, chains, burn_in, thin, max_iterations)
    integration = integration or Integration()
    plan.check()
    integration.check()
    if samples < 1 or seed < 0:
        raise RspkfError("The samples must be 1 or more, and the seed 0 or more.")
    if (packed is None) == (steps is None):
        raise RspkfError("Give either the number of steps or the readings.")
    if not any(source.channels for source in model.sources):
        raise RspkfError("The model measures nothing. Give a sensor some channels.")
    packed = regular_readings(model, steps or 0, rate, inputs) if packed is None else packed
    warnings: list[str] = []
    problem = Problem(model, packed, integration, seed)
    messages = np.flatnonzero(usable_messages(problem.target, warnings))
    if len(messages) < len(packed.stamps):
        problem = Problem(model, select(packed, messages), integration, seed)
        problem.target.reference()
    target = problem.target
    out = _Collector(target, samples, messages)
    direct = nominal or fault is not None
    if not direct and not target.trace.theta.any():
        warnings.append("The tolerance is zero, so the data is nominal. Set filter.tolerance.")
        direct = True
    if not direct:
        check_existence(target, warnings)
    for warning in warnings:
        _log.warning("%s", warning)
    if direct:
        for index, child in enumerate(np.random.SeedSequence(seed).spawn(samples)):
            _draw_nominal(target, fault, child)
            out.take(index)
            if progress:
                progress(index + 1, samples)
    else:
        small = target.size * max(samples, 70 * chains) < _WORTH_WORKERS
        with workers(1 if small and jobs == -1 else jobs, scheduler) as mapper:
            ensemble = Ensemble(problem, plan, seed, mapper, progress)
            drawn = ensemble.sample(samples)
        out.samples.diagnostics = ensemble.report
        for index, z in enumerate(drawn):
            target.draw(ensemble.report.proposal, z, weigh=False)
            out.take(index)
    for warning in out.samples.diagnostics.warnings:
        _log.warning("%s", warning)
    out.samples.diagnostics.warnings[:0] = warnings
    return out.samples


def _draw_nominal(target: Target, fault: str | None, seed: np.random.SeedSequence) -> None:
    if fault is not None:
        # A stream of its own, so that one seed gives the same truth with and without the fault.
        effect = draw_distortion(fault, target.size, np.random.default_rng(seed.spawn(1)[0]))
        t = target.trace
        t.signal_gain, t.noise_gain, t.bias, t.dead_zone = effect
    first_run(target, "nominal", np.random.default_rng(seed), weigh=False)


class _Collector:
    """Copies runs out of the trace, into arrays aligned by stamp."""

    def __init__(self, target: Target, count: int, messages: NDArray[np.int64]) -> None:
        self._trace, packed, model = target.trace, target.packed, target.model
        t = self._trace
        stamps, self._row = np.unique(packed.stamps, return_inverse=True)
        self._latest = np.searchsorted(packed.stamps, stamps, side="right") - 1
        columns: list[str] = []
        firsts = []
        for index, source in enumerate(model.sources):
            firsts.append(len(columns))
            for element in range(packed.elements[packed.sources == index].max(initial=0)):
                name = f"{source.name}[{element}]" if source.each else source.name
                columns += [f"{name}.{channel}" for channel in source.channels]
        self._owner = np.repeat(np.arange(len(t.first)), np.diff(t.first, append=target.size))
        self._rank = np.arange(target.size) - t.first[self._owner]
        self._first_column = np.array(firsts)[packed.sources]
        self._width = np.array([len(source.channels) for source in model.sources])[packed.sources]
        n, shape = model.space.n, (count, len(stamps))
        each = len(stamps) * (2 * n + len(columns)) + len(packed.values) + 2 * target.size
        if 8 * count * each > MOST_BYTES:
            size = f"{8 * count * each / 1e9:,.0f} GB"
            raise RspkfError(f"{count:,} samples of this length would need {size}. Take fewer.")
        opening = np.flatnonzero((t.opens == 1) & (t.kind[t.last] == RESET))
        self.samples = Samples(
            stamps=stamps,
            states=np.zeros((*shape, n)),
            measurements=np.full((*shape, len(columns)), np.nan),
            estimates=np.zeros((*shape, n)),
            columns=columns,
            diagnostics=Diagnostics("nominal", float(count)),
            packed=packed,
            messages=messages,
            fields=np.zeros((count, len(packed.values))),
            uncarried=np.zeros((count, len(packed.stamps))),
            started=int(self._row[opening].max(initial=0)),
        )

    def take(self, index: int) -> None:
        t, out = self._trace, self.samples
        out.states[index], out.estimates[index] = (
            t.states[self._latest],
            t.mean[t.last[self._latest]],
        )
        out.fields[index], out.uncarried[index] = t.fields, t.uncarried
        used = np.flatnonzero(self._rank < np.where(t.kind == UPDATE, t.size, 0)[self._owner])
        message = t.message[self._owner[used]]
        column = self._first_column[message] + t.element[used] * self._width[message]
        out.measurements[index, self._row[message], column + t.channel[used]] = t.measured[used]
