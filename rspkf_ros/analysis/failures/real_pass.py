"""What the filter makes of the real recording: when it has started, and how large errors are."""

from typing import NamedTuple

import numpy as np

from rspkf_ros.adversary.routes.real_run import real_run
from rspkf_ros.adversary.routes.start_up import needs_start_up, rules_fired
from rspkf_ros.adversary.world.route import ErrorSizes
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import scored_states
from rspkf_ros.model.terms import SLOW

_SNAPSHOTS = 200  # Beliefs over which the learnt sizes are averaged.
_SETTLED = 2.0  # A deviation within this factor of its median is no longer that of the start.


class RealPass(NamedTuple):
    """Readings are counted from the first."""

    rule_readings: Integers
    """Those that fired a start rule."""
    started: int
    sizes: ErrorSizes
    belief: Vector
    """The last."""


def _sizes_now(runtime: Runtime) -> ErrorSizes:
    model, belief, white, slow = runtime.model, runtime.belief, [], {}
    noise, variances = runtime.adaptation.learnt(belief)
    for index, source in enumerate(model.sources):
        adapted = [variances.get(source.name, {}).get(name, 1.0) for name in source.channels]
        learnt = np.maximum(runtime.errors.white_factors(belief, index), adapted).clip(1)
        white.append(learnt * runtime.errors.rate_factors(belief, index))
    for one in (one for one in runtime.errors.terms(belief) if one.term.effect == SLOW):
        slow[one.name] = (one.deviation / one.prior_deviation) ** 2 if one.prior_deviation else 1.0
    return ErrorSizes(white, slow, np.array([noise.get(name, 1.0) for name in model.states]))


def _mean_sizes(sizes: list[ErrorSizes]) -> ErrorSizes:
    white, slow, process = zip(*sizes, strict=True)
    return ErrorSizes(
        [np.mean(own, axis=0) for own in zip(*white, strict=True)],
        {name: max(float(np.mean([one[name] for one in slow])), 1.0) for name in slow[0]},
        np.mean(process, axis=0).clip(1),
    )


def real_pass(model: Model, packed: PackedReadings) -> RealPass:
    """A model whose prior says where it starts has started at once."""
    count, places, sizes = len(packed.stamps), scored_states(model).places, []
    rules, spreads = np.zeros(count, np.int64), np.zeros(count)
    for k, (_, runtime) in enumerate(real_run(model, packed)):
        rules[k] = rules_fired(model, runtime.belief)
        spreads[k] = runtime.filter.covariance[places, places].sum()
        if (count - 1 - k) % (count // _SNAPSHOTS + 1) == 0:
            sizes.append(_sizes_now(runtime))
    fired = np.flatnonzero(np.diff(rules, prepend=0))
    started = int(fired.max(initial=0))
    if needs_start_up(model):
        after = spreads[started:]
        started += int(np.argmax(after <= _SETTLED**2 * np.median(after)))
    return RealPass(fired, started, _mean_sizes(sizes), runtime.belief.copy())
