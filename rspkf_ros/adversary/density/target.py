"""The least favorable density of a model on some readings, and the proposals that it weighs."""

import functools
import math
from typing import NamedTuple

import numpy as np

from rspkf_ros.adversary.density import normaliser
from rspkf_ros.adversary.density.backward_pass import Noises, plan
from rspkf_ros.adversary.density.forward_pass import forward_pass, record_prior
from rspkf_ros.adversary.density.normaliser import Normaliser
from rspkf_ros.adversary.density.trace import NoiseLaw, Operation, make_noise_law, make_trace
from rspkf_ros.adversary.density.true_state import follow
from rspkf_ros.core.rules import MAX_POINTS
from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, make_room
from rspkf_ros.jit.compiler import entry_point
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model

HORIZONS = {f"lookahead_{messages}": messages for messages in (32, 128, 512)}
PROPOSALS = ("innovations", "feedback", "nominal", *HORIZONS)
"""Maps from standard normals to runs. The first two give the target itself if it is linear."""

METHODS = ("auto", "quadrature", "monte_carlo")
MOST_QUADRATURE_STATES = 5
BOUND = 1.0
"""In nats: no update makes an outcome over e times as likely. At c = 0.01 that is 3 deviations."""

_BOUNDED_POINTS = 128  # A bounded integrand cannot hide its weight in a few points.


class Integration(NamedTuple):
    """How M_t is found. `auto` takes the closed form, else quadrature, else Monte Carlo."""

    method: str = "auto"
    nodes: int | None = None
    """Gauss-Hermite nodes in each dimension."""
    initial: int = 100
    accuracy: float = 2e-3
    cap: int = 1000
    """The paper's first r, relative accuracy τ*, and largest r."""
    bounded: bool = False
    """Whether each update's tilt stops at `BOUND`, so that M_t is finite whatever the model."""

    def check(self) -> None:
        """Refuse settings that cannot work."""
        if self.method not in METHODS:
            raise RspkfError(f"There is no method '{self.method}'. {suggest(self.method, METHODS)}")
        if self.nodes is not None and not 2 <= self.nodes <= 100:
            raise RspkfError(f"Quadrature needs from 2 to 100 nodes, not {self.nodes}.")
        if not (2 <= self.initial <= self.cap <= 10**6 and self.accuracy > 0):
            raise RspkfError(
                "Monte Carlo needs 2 <= initial r <= cap <= 1,000,000, and an accuracy above zero."
            )


class Target:
    """Owns a filter and its trace. Each draw leaves its run in `trace`.

    Runs begin at the belief `start`, or else at the model's prior.
    """

    def __init__(
        self,
        model: Model,
        packed: PackedReadings,
        integration: Integration,
        seed: int,
        start: Vector | None = None,
    ) -> None:
        self.model, self.packed, self.runtime = model, packed, Runtime(model, gated=False)
        make_room(self.runtime, packed)
        if start is not None:
            self.runtime.load(start)
        self.start = self.runtime.belief.copy()
        self.trace, self.links = make_trace(self.runtime, packed)
        # Where h or R reads the measurement, none can be drawn before the truth is.
        implicit = any(link.centred for link in self.links)
        self.proposals = PROPOSALS[1:] if implicit else PROPOSALS
        t = self.trace
        t.bound = BOUND if integration.bounded else math.inf
        self.size = len(t.noise)
        """How many standard normals drive a run."""
        self.operations = 0, len(self.trace.kind)
        self.owners = np.repeat(np.arange(len(t.first)), np.diff(t.first, append=self.size))
        """The operation of each noise."""
        self.latest = np.flatnonzero(np.diff(packed.stamps, append=packed.stamps[-1] + 1))
        """The last message of each stamp."""
        self.reached = 0
        """How many messages of the last run gave finite results."""
        self.plain = make_noise_law(self.trace)
        self.no_integral = normaliser.make_normaliser(
            self.trace, normaliser.Method.SKIP, np.zeros((1, 1))
        )
        self.integral = self._normaliser(integration, np.random.default_rng([seed, 1]))
        self._scratch, self._calm = make_noise_law(self.trace), np.zeros(self.size)
        self._begins = [0, *(self.trace.last + 1).tolist()]  # Each message's first operation.
        example = self.trace, packed, self.plain, self._calm, self.integral, True, (0, 0)
        self._forward_span = entry_point(forward_pass, *example)

    def _normaliser(self, given: Integration, rng: np.random.Generator) -> Normaliser:
        n = self.model.space.n
        small = n <= MOST_QUADRATURE_STATES or given.nodes is not None
        if given.method == "quadrature" or (given.method == "auto" and small):
            nodes = {1: 15, 2: 7}.get(n, 3) if given.nodes is None else given.nodes
            if nodes**n > MAX_POINTS:
                raise RspkfError(
                    f"Quadrature with {nodes} nodes on {n} states needs over {MAX_POINTS:,} "
                    "points. Take fewer nodes, or the normaliser 'monte_carlo'."
                )
            integral = normaliser.by_quadrature(self.trace, nodes)
        else:
            cap = (
                max(given.initial, min(given.cap, _BOUNDED_POINTS)) if given.bounded else given.cap
            )
            integral = normaliser.by_monte_carlo(
                self.trace, given.initial, cap, given.accuracy, rng
            )
        integral.always = given.method != "auto"
        return integral

    def run(self, z: Vector, law: NoiseLaw, integral: Normaliser) -> float:
        """Simulate the robot and the filter together, and return the run's log weight."""
        return self._log_weight() if self._forward(z, law, integral, True) else -math.inf

    def draw(self, proposal: str, z: Vector, weigh: bool = True) -> float:
        """Map standard normals to a run. Returns the log of target over proposal, if asked to."""
        integral = self.integral if weigh else self.no_integral
        if proposal in HORIZONS:
            return self._look_ahead(z, integral, HORIZONS[proposal])
        if proposal != "innovations":
            return self.run(z, self.plain if proposal == "nominal" else self.feedback, integral)
        if not self._forward(z, self.plain, integral, False):
            return -math.inf
        plan(self.trace, self._scratch, Noises.PROCESS, self.operations)
        follow(self.trace, self._scratch, z)
        return self._log_weight()

    def reference(self, integral: Normaliser | None = None) -> bool:
        """Make one nominal run, always the same. False if none is finite."""
        rng = np.random.default_rng(0)
        for _ in range(10):
            self.run(rng.standard_normal(self.size), self.plain, integral or self.no_integral)
            if self.reached == len(self.packed.stamps) and np.isfinite(self.trace.states).all():
                return True
        return False

    def summary(self) -> Vector:
        """The numbers of the last run by which mixing is judged.

        They are the tilt, each state's mean squared error, and each state's last true value.
        """
        return np.concatenate(([self.trace.tilt], self.squared_errors(), self.trace.states[-1]))

    def squared_errors(self) -> Vector:
        """Each state's mean squared error, over the stamps of the last run."""
        errors = self.trace.errors[self.latest]
        return np.einsum("ij,ij->j", errors, errors) / len(errors)

    @functools.cached_property
    def feedback(self) -> NoiseLaw:
        """The least favorable law of each noise, linearised about one nominal run."""
        law = make_noise_law(self.trace)
        self.reference()
        plan(self.trace, law, Noises.ALL, self.operations)
        return law

    def restart(self) -> None:
        """Put the filter back where runs begin."""
        self.runtime.belief[:] = self.start
        record_prior(self.trace)

    def _forward(self, z: Vector, law: NoiseLaw, integral: Normaliser, carry: bool) -> bool:
        self.restart()
        span = 0, len(self.packed.stamps)
        self.reached = self._forward_span(self.trace, self.packed, law, z, integral, carry, span)
        return self.reached == span[1]

    def _look_ahead(self, z: Vector, integral: Normaliser, horizon: int) -> float:
        """Run the next messages with no innovations, plan on that, and run half of them.

        Each plan depends on the past alone, so the run's density is the product of its noises'.
        """
        t, packed, belief, law = self.trace, self.packed, self.runtime.belief, self._scratch
        count, begins = len(packed.stamps), self._begins
        self.restart()
        for first in range(0, count, horizon // 2):
            stop, saved, log_weight = min(first + horizon // 2, count), belief.copy(), t.log_weight
            span = first, min(first + horizon, count)
            seen = self._forward_span(t, packed, law, self._calm, self.no_integral, False, span)
            law.kind[begins[first] : begins[stop]] = (
                Operation.IDLE
            )  # In case the trial run fell short.
            plan(t, law, Noises.ALL, (begins[first], begins[seen]))
            belief[:], t.log_weight = saved, log_weight
            self.reached = self._forward_span(t, packed, law, z, integral, True, (first, stop))
            if self.reached < stop:
                return -math.inf
        return self._log_weight()

    def _log_weight(self) -> float:
        total = self.trace.log_weight + self.trace.tilt
        return total if math.isfinite(total + self.trace.error.sum()) else -math.inf
