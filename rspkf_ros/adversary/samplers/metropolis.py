"""The two Metropolis-Hastings kernels. A rejection repeats the current sample."""

import math
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.adversary.density.backward_pass import Noises, plan, weigh_noises
from rspkf_ros.adversary.density.target import Integration, Target
from rspkf_ros.adversary.density.trace import make_noise_law
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.model.model import Model


class Problem:
    """What makes a `Target`. It can be sent to a worker, and each thread builds its own."""

    def __init__(
        self,
        model: Model,
        packed: PackedReadings,
        integration: Integration,
        seed: int,
        start: Vector | None = None,
    ) -> None:
        self._arguments = model, packed, integration, seed, start
        self._local = threading.local()

    def __reduce__(self) -> Any:
        return Problem, self._arguments

    @property
    def target(self) -> Target:
        """This thread's."""
        if not hasattr(self._local, "target"):
            self._local.target = Target(*self._arguments)
        return self._local.target


@dataclass
class Chain:
    """`Target.draw(proposal, z)` gives its present sample."""

    rng: np.random.Generator
    z: Vector
    log_weight: float
    summary: Vector
    cursor: int = 0
    """The first noise that the default sampler redraws next."""


class ChainTask(NamedTuple):
    """Some iterations of one chain, to be made."""

    problem: Problem
    chain: Chain
    proposal: str
    step: float | None
    """None for the paper's sampler."""
    keep: list[bool]
    """For each iteration, whether its sample is wanted."""


class ChainResult(NamedTuple):
    """The same, made."""

    chain: Chain
    accepted: list[bool]
    chances: list[float]
    summaries: list[Vector]
    kept: list[Vector]
    draws: Integers


class _Windows:
    """Redraw the driving noises of one stretch of time after another.

    That keeps their law, so only weights are compared.
    """

    def __init__(self, target: Target, chain: Chain, proposal: str, step: float) -> None:
        self._target, self._chain, self._proposal, self._step = target, chain, proposal, step

    def propose(self) -> float:
        chain, size = self._chain, len(self._chain.z)
        share = self._step
        if share < 1:
            # Lengths vary, so that no seam stays put, and short ones wear down a lucky stretch.
            share *= 2 * chain.rng.random()
        count = min(math.ceil(share * size), size)
        self._z = chain.z.copy()
        self._z[(chain.cursor + np.arange(count)) % size] = chain.rng.standard_normal(count)
        chain.cursor = (chain.cursor + count) % size
        self._log_weight = self._target.draw(self._proposal, self._z)
        return self._log_weight - chain.log_weight

    def accept(self) -> None:
        self._chain.z, self._chain.log_weight = self._z, self._log_weight


class _Paper:
    """Redraw everything: the process as it is, the sensors as the present run's slopes suggest."""

    def __init__(self, target: Target, chain: Chain) -> None:
        self._target, self._chain = target, chain
        self._law, self._next = make_noise_law(target.trace), make_noise_law(target.trace)
        self._nominal_weight = target.draw("nominal", chain.z)
        plan(target.trace, self._next, Noises.SENSOR, target.operations)
        self._noises = self._copy()
        self.accept()

    def _copy(self) -> tuple[Integers, Integers, Vector, Matrix]:
        t = self._target.trace
        return t.kind.copy(), t.drawn.copy(), t.noise.copy(), t.fed_back.copy()

    def propose(self) -> float:
        target, t = self._target, self._target.trace
        z = self._chain.rng.standard_normal(target.size)
        forward = target.run(z, self._law, target.integral)
        if forward == -math.inf:
            return forward
        self._noises = self._copy()
        self._nominal_weight = forward - weigh_noises(t, self._law, *self._noises)
        plan(t, self._next, Noises.SENSOR, target.operations)
        return forward - self._chain.log_weight - weigh_noises(t, self._next, *self._present)

    def accept(self) -> None:
        self._law, self._next, self._present = self._next, self._law, self._noises
        self._chain.z, self._chain.log_weight = self._noises[2], self._nominal_weight


def walk(task: ChainTask) -> ChainResult:
    """Advance a chain."""
    target, chain = task.problem.target, task.chain
    kernel: _Paper | _Windows
    if task.step is None:
        kernel = _Paper(target, chain)
    else:
        kernel = _Windows(target, chain, task.proposal, task.step)
    target.integral.draws[:] = 0
    accepted, chances, summaries, kept = [], [], [], []
    for wanted in task.keep:
        ratio = kernel.propose()
        chances.append(0.0 if math.isnan(ratio) else math.exp(min(ratio, 0.0)))
        accepted.append(chain.rng.random() < chances[-1])
        if accepted[-1]:
            kernel.accept()
            chain.summary = target.summary()
        summaries.append(chain.summary)
        if wanted:
            kept.append(chain.z)
    return ChainResult(chain, accepted, chances, summaries, kept, target.integral.draws.copy())
