"""Put into words what happened on a message's way through the cycle."""

from collections.abc import Iterator

import numpy as np

from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.hypotheses.bank_records import Proposal
from rspkf_ros.fusion.statuses import Event
from rspkf_ros.health.levels import ERROR, OK, WARN
from rspkf_ros.parameters import limits

NOTEWORTHY = ~(Event.RIVALS | Event.RESET | Event.RENEWED)


def _step(runtime: Runtime) -> tuple[str, int, str]:
    """In a start rule's own words, if one answered it. One that spares the pose is no alarm."""
    bank, model = runtime.record.bank, runtime.model
    source = model.sources[Proposal.over(bank.births[bank.story.leap % len(bank.births)]).source]
    for rule, (flag, _) in zip(source.settings["start"].values(), source.starts, strict=True):
        if rule["says"] and runtime.belief[flag]:
            moves = any(model.states[at] in rule["mean"] for at in model.space.pose.plane)
            text = f"{source.name}: {rule['says']}."
            return ("moves", WARN, text) if moves else ("frame_steps", OK, text)
    return "moves", WARN, "A step in the readings has lasted, so the estimate has followed it."


def event_notes(runtime: Runtime, events: int, index: int) -> Iterator[tuple[str, int, str]]:
    """A name, a level and words for each event of the message that was just filtered."""
    name = runtime.model.sources[index].name
    if events & Event.MOVED:
        yield _step(runtime)
    if events & Event.TURNED:
        message = "The heading did not fit the way the robot moved, and was replaced."
        yield "new_headings", WARN, message
    if events & Event.RELOCATED:
        yield "relocations", WARN, "The ranges placed the robot elsewhere."
    if events & Event.RECOVERED:
        message = f"{name}: recovered from a lock-out by the gate, and stepped to the sensor."
        yield "recoveries", WARN, message
    if events & Event.REPAIRED:
        yield "repairs", WARN, "A covariance was not positive, and was repaired."
    if events & Event.PREDICTION_FAILED:
        message = "The process gave no finite result, so the last good state was kept."
        yield "rollbacks", ERROR, f"{message} Check its expressions, noise and inputs."
    if events & Event.RUNAWAY:
        variances = runtime.filter.covariance.diagonal()[: len(runtime.model.states)]
        variances = np.where(variances < limits.PLACED_VARIANCE, variances, 1e9)
        state = runtime.model.states[
            int(np.argmax(variances / runtime.record.ceiling[: len(variances)]))
        ]
        cause = "no sensor holds it. Add one that measures it, or check those that should."
        if runtime.model.weights is not None:
            cause = (
                "the tolerance inflates it faster than sensors shrink it. Set filter.weighting "
                "to 'measured', or lower c."
            )
        yield "runaways", ERROR, f"The variance of '{state}' is running away: {cause}"
