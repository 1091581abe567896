"""Run several chains: choose a proposal, burn in, and go on until they have mixed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rspkf_ros.adversary.density.target import HORIZONS, Target
from rspkf_ros.adversary.samplers.metropolis import Chain, ChainTask, Problem, walk
from rspkf_ros.adversary.samplers.mixing import LEAST_ESS, MOST_R_HAT, Diagnostics
from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.jit.records import Vector
from rspkf_ros.parallel import Mapper

SAMPLERS = ("default", "paper")

Progress = Callable[[int, int], object]
"""Hears how many proposals are done, and how many are planned so far."""

_PILOT = 8
_BRIEF_BUDGET = 260  # Iterations.
_WANTED_ACCEPTANCE = 0.25
_TASK_NOISES = 2_000_000  # About a second's work.
_BUDGET_NOISES = 40_000_000  # Of one chain.
_RUNAWAY = 30.0  # A log weight this far above the usual ones is that of a filter that lost track.


class Plan(NamedTuple):
    """Counts are iterations of one chain. Those left as None are chosen as the chains run."""

    sampler: str = "default"
    chains: int = 4
    burn_in: int | None = None
    thin: int | None = None
    max_iterations: int | None = None
    brief: bool = False
    """For a leg: spend little, since one that does not mix can be cut in two instead."""

    def check(self) -> None:
        """Refuse settings that cannot work."""
        if self.sampler not in SAMPLERS:
            choices = suggest(self.sampler, SAMPLERS)
            raise RspkfError(f"There is no sampler '{self.sampler}'. {choices}")
        limits = {"chains": (1, 1000), "burn_in": (0, 10**7), "thin": (1, 10**6)}
        for name, (least, most) in (limits | {"max_iterations": (1, 10**9)}).items():
            if (given := getattr(self, name)) is not None and not least <= given <= most:
                raise RspkfError(f"'{name}' must be from {least} to {most:,}, not {given}.")


class Pilot(NamedTuple):
    """What a few draws showed of a proposal's log weights."""

    proposal: str
    centre: float
    """A constant, less the proposal's divergence from the target."""
    spread: float


def _try(target: Target, proposal: str, seeds: list[int], hopeless: float) -> Pilot:
    weights: list[float] = []
    for seed in seeds:
        z = np.random.default_rng(seed).standard_normal(target.size)
        weights.append(target.draw(proposal, z))
        if len(weights) > 1 and -math.inf < max(weights) < hopeless:
            break
    finite = np.array([weight for weight in weights if weight > -math.inf])
    if not len(finite):
        return Pilot(proposal, -math.inf, math.inf)
    # One run in which the filter diverges can weigh anything at all.
    finite = np.minimum(finite, np.median(finite) + _RUNAWAY)
    return Pilot(proposal, finite.mean() + math.log(len(finite) / len(weights)), finite.std())


def choose_proposal(target: Target, rng: np.random.Generator, brief: bool = False) -> Pilot:
    """The proposal nearest the target. All are tried on the same noises."""
    count = _PILOT if brief else max(_PILOT, min(20 * _PILOT, _TASK_NOISES // (10 * target.size)))
    seeds, best = rng.integers(2**63, size=count).tolist(), Pilot("nominal", -math.inf, 0.0)
    # In brief, the cheaper of the first two comes first, and is taken if it will do.
    for proposal in sorted(target.proposals, key=lambda name: brief and name != "feedback"):
        dear = proposal in HORIZONS
        long_enough = dear and HORIZONS[proposal] < 2 * len(target.packed.stamps)
        if dear and (brief or best.spread < 0.5 or not long_enough):
            break
        found = _try(target, proposal, seeds, best.centre - 10 - 3 * best.spread)
        margin = 0.3 if dear and best.proposal not in HORIZONS else 0.0
        if found.centre > best.centre + margin:
            best = found
            if best.spread < (0.25 if brief else 1e-6):
                break
    return best


def first_run(target: Target, proposal: str, rng: np.random.Generator, weigh: bool = True) -> Chain:
    """Draw until a run is finite."""
    for _ in range(100):
        z = rng.standard_normal(target.size)
        if (log_weight := target.draw(proposal, z, weigh)) > -math.inf:
            return Chain(rng, z, log_weight, target.summary())
    raise RspkfError(
        "100 runs in a row gave no finite result. Take fewer steps, lower the tolerance, or look "
        "for a division, root or logarithm near its limit."
    )


class Ensemble:
    """Chains that advance together. Their results do not depend on where they run."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        seed: np.random.SeedSequence,
        mapper: Mapper,
        progress: Progress | None,
    ) -> None:
        self._problem, self._plan, self._mapper, self._progress = problem, plan, mapper, progress
        target = problem.target
        pilot, *rngs = map(np.random.default_rng, seed.spawn(plan.chains + 1))
        self._is_paper = plan.sampler == "paper"
        usual = None if self._is_paper else choose_proposal(target, pilot, plan.brief)
        proposal, variance = (usual.proposal, usual.spread**2) if usual else ("nominal", 0.0)
        self.spread = math.sqrt(variance)
        """Of the proposal's log weights. At 0 it is the target."""
        self.squared_errors = np.zeros(target.model.space.n)
        """Each state's mean squared error, over all iterations after burn-in."""
        self._ceiling = usual.centre + 2 * variance + _RUNAWAY if usual else math.inf
        self.report = Diagnostics(plan.sampler, 0.0, proposal, step=3 / min(max(variance, 3), 100))
        self.report.bounded = target.trace.bound < math.inf
        self.report.accepted = np.zeros((plan.chains, 0), bool)
        self.report.monte_carlo_r = np.zeros_like(target.integral.draws)
        self._chains = [first_run(target, proposal, rng) for rng in rngs]
        self._cost = target.size * (2 if proposal in HORIZONS else 1)

    def sample(self, samples: int) -> list[Vector]:
        """The driving noises of each sample, for `report.proposal`. Chains take turns."""
        plan, report = self._plan, self.report
        each = -(-samples // plan.chains)
        usual = _BRIEF_BUDGET if plan.brief else min(_BUDGET_NOISES // self._cost, 20_000)
        budget = plan.max_iterations or max(usual, 100, 50 * each)
        time = self._burn_in(budget // 3)
        length = max(
            1.25 * time * each, 1.5 * LEAST_ESS * time / plan.chains, 30 if plan.brief else 50
        )
        room = max((budget - report.burn_in) // each, 1)
        # Such that doubling it can use up the room.
        doublings = max(math.floor(math.log2(room / max(length / each, 1))), 0)
        first = room >> doublings if doublings < 4 else max(round(length / each), 1)
        report.thin = plan.thin or first
        summaries, kept, _ = self._advance(each * report.thin, report.thin)
        report.judge(summaries, samples)
        while plan.thin is None and 2 * report.thin <= room:
            if (report.mixed and report.ess >= 0.85 * samples) or self.ran_away:
                break
            if not (report.mixed or self._is_paper):
                report.step = min(report.step, 0.5)
            more, later, _ = self._advance(each * report.thin, report.thin)
            summaries = np.concatenate([summaries, more], axis=1)
            kept = [(old + new)[1::2] for old, new in zip(kept, later, strict=True)]
            report.thin *= 2
            report.judge(summaries, samples)
        self._warn(samples)
        self.squared_errors = summaries.mean(axis=(0, 1))[1 : 1 + len(self.squared_errors)]
        return [kept[i % plan.chains][i // plan.chains] for i in range(samples)]

    def _burn_in(self, most: int) -> float:
        """Tune the step, and return the autocorrelation time that it and the acceptance imply."""
        given, report, rounds = self._plan.burn_in, self.report, 0
        chance = time = 1.0
        while (done := report.accepted.shape[1]) < (
            min(max(10 if self._plan.brief else 20, 5 * time), most) if given is None else given
        ):
            count = min(max(10, done // 3), (most if given is None else given) - done)
            latest = self._advance(count, 0)[2]
            rounds += 1
            chance += (latest - chance) / min(rounds, 2)
            time = 2 / max(chance * report.step, 1e-9) - 1
            if not self._is_paper:
                change = math.exp(2 * (latest - _WANTED_ACCEPTANCE) / min(rounds, 4) ** 0.5)
                report.step = min(report.step * change, 1.0)
        report.burn_in = done
        return time

    def _advance(self, count: int, thin: int) -> tuple[np.ndarray, list[list[Vector]], float]:
        """Summaries and every `thin`-th sample of each chain, and the mean chance of acceptance."""
        report, chains = self.report, len(self._chains)
        step = None if self._is_paper else report.step
        planned, stride = report.accepted.shape[1] + count, max(_TASK_NOISES // self._cost, 5)
        summaries, chances = [], []
        kept: list[list[Vector]] = [[] for _ in range(chains)]
        for first in range(0, count, min(stride, 5000)):
            stop = min(first + min(stride, 5000), count)
            keep = [thin > 0 and (i + 1) % thin == 0 for i in range(first, stop)]
            tasks = [ChainTask(self._problem, c, report.proposal, step, keep) for c in self._chains]
            walked = self._mapper(walk, tasks)
            self._chains = [task.chain for task in walked]
            report.accepted = np.hstack([report.accepted, [task.accepted for task in walked]])
            report.monte_carlo_r += sum(task.draws for task in walked)
            summaries.append(np.array([task.summaries for task in walked]))
            for own, task in zip(kept, walked, strict=True):
                own += task.kept
                chances += task.chances
            if self._progress:
                self._progress(report.accepted.size, planned * chains)
        return np.concatenate(summaries, axis=1), kept, float(np.mean(chances))

    @property
    def ran_away(self) -> bool:
        """Whether a chain has found runs in which the filter loses track."""
        return not self.report.bounded and any(
            chain.log_weight > self._ceiling for chain in self._chains
        )

    def _warn(self, samples: int) -> None:
        report = self.report
        longer = "Raise --thin" if self._plan.thin else "Raise --max-iterations"
        other = "use the default sampler, " if self._is_paper else ""
        mend = f"{longer}, {other}take fewer steps, or lower the tolerance."
        if self.ran_away:
            mend = "Take fewer steps, lower the tolerance, or pass --bounded."
            report.warnings.append(
                "A chain has found runs in which the filter loses track, and they outweigh all "
                f"others: over this many steps the density may have no finite integral. {mend}"
            )
        if not report.mixed:
            report.warnings.append(
                f"The chains have not mixed: R-hat is {report.r_hat:.2f} (wanted: at most "
                f"{MOST_R_HAT}) and their effective size {report.chain_ess:.0f} (at least "
                f"{LEAST_ESS:.0f}). The samples may not follow the least favorable law. {mend}"
            )
        elif report.ess < 0.5 * samples:
            report.warnings.append(
                f"The {samples:,} samples are worth {report.ess:.0f} independent ones. {longer}."
            )
