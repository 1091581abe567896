"""What a leg says of the robot: its error with and without the attack, and what was attacked."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rspkf_ros.adversary.density.target import Target
from rspkf_ros.adversary.density.trace import Operation
from rspkf_ros.adversary.samplers.mixing import Array, Diagnostics

MOTION = "(motion)"
"""Stands for the process noise, among the names of sensors."""

_NOMINAL_RUNS, _PAIRS, _EFFORT_RUNS = 64, 16, 6
_MILD_SPREAD = 0.4  # Of log weights. Past it, the weights add more chance than pairs take away.


@dataclass
class Leg:
    """Errors are root mean squares over the leg's stamps, and over many runs."""

    first: int
    last: int
    """Stamps, in nanoseconds."""
    steps: int
    messages: int
    mean: Array
    covariance: Array
    """The belief that it starts from."""
    route: Array
    """The real filter's scored states, at some of its messages."""
    diagnostics: Diagnostics
    error: float | None = None
    nominal_error: float | None = None
    effort: dict[str, float] = field(default_factory=dict)
    """How far the adversary bends each sensor's noise, and the motion's, in nats."""

    @property
    def sensor(self) -> str | None:
        """The one whose noise the adversary bends most."""
        sensors = {name: nats for name, nats in self.effort.items() if name != MOTION and nats > 0}
        return max(sensors, key=sensors.__getitem__, default=None)

    def summary(self) -> dict[str, Any]:
        """The figures, for JSON."""
        plain = ("first", "last", "steps", "messages", "error", "nominal_error", "sensor", "effort")
        chains = self.diagnostics.summary()
        kept = ("mixed", "bounded", "r_hat", "chain_ess", "acceptance", "iterations", "proposal")
        return {name: getattr(self, name) for name in plain} | {name: chains[name] for name in kept}


def nominal_error(
    target: Target, rng: np.random.Generator, places: list[int], attacked: float | None
) -> float | None:
    """None if no run is finite. `attacked` is the error under attack, if there is one.

    A mild attack adds less than two sets of runs differ by chance. So the same noises drive a
    nominal and an attacked run, and give their ratio by importance sampling, where that holds up.
    """
    seeds = rng.integers(2**63, size=_NOMINAL_RUNS)

    def runs(proposal: str, chosen: Any) -> Array:
        found = np.zeros((2, len(chosen)))
        for i, seed in enumerate(chosen):
            z = np.random.default_rng(seed).standard_normal(target.size)
            found[0, i] = target.draw(proposal, z, weigh=proposal != "nominal")
            found[1, i] = target.squared_errors()[places].sum()
        return found

    nominal = runs("nominal", seeds[:_PAIRS])
    if attacked and np.isfinite(nominal).all():
        log_weights, squares = runs("feedback", seeds[:_PAIRS])
        if np.isfinite(log_weights).all() and log_weights.std() < _MILD_SPREAD:
            tilted = np.average(squares, weights=np.exp(log_weights - log_weights.max()))
            return attacked * float(np.sqrt(nominal[1].mean() / tilted))
    log_weights, squares = np.hstack([nominal, runs("nominal", seeds[_PAIRS:])])
    finite = np.isfinite(log_weights)
    return float(np.sqrt(squares[finite].mean())) if finite.any() else None


def effort(target: Target, rng: np.random.Generator) -> dict[str, float]:
    """The divergence of each noise from its nominal law, summed by sensor, in a linearised run."""
    t, law, owners = target.trace, target.feedback, target.owners
    sources, totals = target.model.sources, []
    is_update = law.kind == Operation.UPDATE
    groups = np.where(is_update, target.packed.sources[t.message], len(sources))[owners]
    bent = np.isin(law.kind, (Operation.MOVE, Operation.UPDATE))[owners]
    bent &= np.arange(target.size) - t.first[owners] < law.size[owners]
    spread = np.where(bent, law.pivots[: target.size], 1.0)
    for _ in range(_EFFORT_RUNS):
        if target.draw("feedback", rng.standard_normal(target.size), weigh=False) > -np.inf:
            gains = law.gain[: target.size, : len(t.error)]
            shift = bent * spread * np.einsum("ij,ij->i", gains, t.fed_back[owners])
            nats = 0.5 * (shift**2 + spread**2 - 1) - np.log(spread)
            totals.append(np.bincount(groups, nats, len(sources) + 1))
    names = [*(source.name for source in sources), MOTION]
    means = np.mean(totals, axis=0).tolist() if totals else []
    return {name: nats for name, nats in zip(names, means, strict=False) if nats > 1e-12}
