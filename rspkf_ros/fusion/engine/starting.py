"""Start rules: set states from a message, at first, or once a story has the robot moved."""

import math

from rspkf_ros.core.algorithm import LARGEST_VARIANCE
from rspkf_ros.core.manifold import replace_states
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.engine.stacking import prepare, prepare_first
from rspkf_ros.fusion.statuses import Event, Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.model.source import Occasion, Start
from rspkf_ros.parameters.fault_priors import PROVING_ODDS
from rspkf_ros.parameters.limits import LARGEST_VALUE

_MOST_TRIED = 8  # Elements. Each is held against all the others, so the cost is their square.
_PROOF = math.log(PROVING_ODDS)


@compiled
def _is_due(rt: RuntimeRecord, s: SensorRecord, rule: int) -> bool:
    """Run a rule's kernel on the prepared element, into `s.scratch`."""
    call(s.start_kernels[rule], rt.f.scope, s.row, s.scratch, s.scratch, 0)
    return bool(s.scratch[0] != Start.NOT_DUE)


@compiled
def _apply(rt: RuntimeRecord, s: SensorRecord) -> int:
    """The rule in `s.scratch`. USED if it takes the update's place, else SKIPPED."""
    n, out = rt.f.n, s.scratch
    means, variances = out[1 : 1 + n], out[1 + n :]
    rt.events |= Event.RESET
    for i in range(n):
        is_variance = variances[i] == -1 or 0 <= variances[i] < LARGEST_VARIANCE
        if not (abs(means[i]) < LARGEST_VALUE and is_variance):
            return Status.INVALID
    replace_states(rt.f, means, variances)
    return Status.USED if out[0] == Start.INSTEAD_OF_UPDATE else Status.SKIPPED


@compiled
def _misfit(rt: RuntimeRecord, s: SensorRecord, rule: int, elements: int) -> float:
    """How ill the means in `s.scratch` fit all elements: minus the log of a Cauchy density."""
    f, total = rt.f, 0.0
    for i in range(f.n):
        f.average[0, i], f.scope[i] = f.scope[i], s.scratch[1 + i]
    for element in range(elements):
        if prepare(rt, s, element) == Status.USED:
            _is_due(rt, s, rule)
            total += (len(s.angular) + 1) / 2 * math.log1p(s.scratch[1 + 2 * f.n])
    for i in range(f.n):
        f.scope[i] = f.average[0, i]
    return total


@compiled
def _answers(s: SensorRecord, rule: int, occasion: int) -> bool:
    """Whether a rule is for steps, and for this occasion."""
    wanted = occasion | Occasion.STEP
    return bool(s.start_occasions[rule] & wanted == wanted)


@compiled
def start_by_best_fit(rt: RuntimeRecord, s: SensorRecord, elements: int, occasion: int) -> int:
    """Of the rules that also answer a step, and of the elements, apply what fits the message best.

    A rule must fit clearly better than one that stands before it. In a search, each filter has
    one rule to itself, so that later readings can decide.
    """
    is_shared_out = occasion == Occasion.START and rt.searching != 0 and rt.bank.header.count > 1
    own = rt.bank.story.id % len(s.start_flags)
    own = own if is_shared_out and _answers(s, own, occasion) else -1
    best, best_element, least, tried = -1, 0, math.inf, 0
    for element in range(elements):
        if tried >= _MOST_TRIED or prepare(rt, s, element) != Status.USED:
            continue
        tried += 1
        for rule in range(len(s.start_flags)):
            is_meant = _answers(s, rule, occasion) and (rule == own or own < 0)
            if is_meant and prepare(rt, s, element) == Status.USED and _is_due(rt, s, rule):
                misfit = _misfit(rt, s, rule, elements) + _PROOF * rule
                if best < 0 or misfit < least:
                    best, best_element, least = rule, element, misfit
    if best < 0:
        return Status.SKIPPED
    rt.bank.story.weight -= _PROOF * best * is_shared_out
    prepare(rt, s, best_element)
    _is_due(rt, s, best)
    for rule in range(len(s.start_flags)):
        rt.f.scope[s.start_flags[rule]] += _answers(s, rule, Occasion.STEP)
    return _apply(rt, s)


@compiled
def start(rt: RuntimeRecord, s: SensorRecord, elements: int) -> int:
    """Apply the start rules that are due: USED if one takes the update's place, else SKIPPED."""
    status: int = Status.SKIPPED
    for rule in range(len(s.start_flags)):
        flag, occasions = s.start_flags[rule], s.start_occasions[rule]
        if rt.f.scope[flag] != 0 or not occasions & Occasion.START:
            continue
        verdict = prepare_first(rt, s, elements)
        if verdict != Status.USED:
            return verdict
        if occasions & Occasion.STEP:
            verdict = start_by_best_fit(rt, s, elements, Occasion.START)
        elif _is_due(rt, s, rule):
            rt.f.scope[flag], verdict = 1.0, _apply(rt, s)
        else:
            continue
        if verdict == Status.INVALID:
            return verdict
        status = min(status, verdict)
    return status
