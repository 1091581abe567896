"""Which states are errors of sensors, and so are drawn. The others belong to the route."""

from collections.abc import Sequence

import numpy as np

from rspkf_ros.expressions.graph import Node, at_mean, constant, leaves, node, substitute
from rspkf_ros.expressions.sample_values import evaluate
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import scored_states
from rspkf_ros.model.terms import SLOW
from rspkf_ros.parameters.limits import PLACED_VARIANCE

_STEP, _TRIALS = 1e-5, 16
_ROUNDING = 1e-3  # The share of a state's effect that inputs may leave, and still undo it.


def _inputs_can_undo(rates: Sequence[Node], state: int, inputs: set[int]) -> bool:
    """Whether other inputs would give these rates, whatever the state is. As for a gyro's bias."""
    if state not in leaves("offset", *rates):
        return True
    nudges = [{node("offset", value=state): constant(_STEP)}]
    for held in (node("scope", value=i) for i in sorted(inputs & leaves("scope", *rates))):
        nudges.append({held: held + _STEP})
    nudged = [rate for nudge in nudges for rate in substitute(rates, nudge)]
    values = np.reshape(evaluate(at_mean([*rates, *nudged]), _TRIALS), (-1, len(rates), _TRIALS))
    for slopes in np.nan_to_num(values[1:] - values[0]).transpose(2, 1, 0):
        effect, others = slopes[:, 0], slopes[:, 1:]
        left = effect - others @ np.linalg.pinv(others) @ effect
        if np.linalg.norm(left) > _ROUNDING * np.linalg.norm(effect):
            return False
    return True


def drawn_states(model: Model) -> list[int]:
    """The constant terms, and each state that moves by itself and leaves the route as it is."""
    space, rates = model.space, model.process.rates
    terms = [term for term in space.terms if term.effect != SLOW or not term.is_added]
    certain = {place for term in terms for place in term.places}
    inputs = {place for source in model.sources if source.is_input for place in source.keep_places}
    kept = {*scored_states(model).places, *space.places.get(space.pose.turn or "", ())}
    kept |= {i for i, rate in rates.items() if leaves("scope", rate) & inputs}
    kept |= set(np.flatnonzero(model.initial_covariance.diagonal() >= PLACED_VARIANCE).tolist())
    while True:
        drawn = set(range(space.n)) - kept - certain
        moving = [rate for i, rate in rates.items() if i in kept - certain]
        more = {i for i in drawn if i in rates and leaves("offset", rates[i]) & kept - certain}
        more |= {i for i in drawn - more if not _inputs_can_undo(moving, i, inputs)}
        if not more:
            return sorted(drawn | certain)
        kept |= more
