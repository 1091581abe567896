"""Count what happened on a message's way through the cycle, and put it into words."""

import numpy as np

from rspkf_ros.fusion import statuses
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.statuses import ERROR, OK, WARN
from rspkf_ros.health.monitor import Health
from rspkf_ros.parameters import limits

NOTEWORTHY = ~(statuses.SEARCHING | statuses.RESET | statuses.DOUBTED | statuses.REPORTED)
_LONG_RUN = 5  # Messages.


def note_events(
    health: Health, runtime: Runtime, events: int, index: int, fault_is_known: bool
) -> None:
    """For the message of source `index` that `runtime` has just filtered."""
    source = runtime.model.sources[index]
    # While a fault is known, a sensor's surprises would only name its victim.
    name, level = source.name, OK if fault_is_known else WARN
    if events & statuses.DROPPED:
        for verdict, count in enumerate(runtime.sensors[index].dropped.tolist()):
            health.sources[index].dropped[verdict] += count
    if events & statuses.SOFTENED:
        health.sources[index].softened += 1
        if "x" in source.reported and runtime.sensors[index].streaks[::2].max() == _LONG_RUN:
            message = (
                f"{name}: several positions in a row were far from the estimate, and were weighed "
                "down. If the sensor stepped, velocity and heading may be off for a while."
            )
            health.note("surprising_runs", level, message)
    if events & statuses.TURNED:
        message = "The heading did not fit the way the robot moved, and was replaced."
        health.note("new_headings", WARN, message)
    if events & statuses.RELOCATED:
        health.note("relocations", WARN, f"{name}: the ranges placed the robot elsewhere.")
    if events & statuses.RECOVERED:
        health.sources[index].recoveries += 1
        message = f"{name}: recovered from a lock-out by the gate, and stepped to the sensor."
        health.note("recoveries", level, message)
    if events & statuses.REPAIRED:
        health.note("repairs", WARN, "A covariance was not positive, and was repaired.")
    if events & statuses.PREDICTION_FAILED:
        message = "The process gave no finite result, so the last good state was kept."
        health.note("rollbacks", ERROR, f"{message} Check its expressions, noise and inputs.")
    if events & statuses.RUNAWAY:
        variances = runtime.filter.covariance.diagonal()[: len(runtime.model.states)]
        variances = np.where(variances < limits.UNKNOWN_VARIANCE / 100, variances, 1e9)
        state = runtime.model.states[int(np.argmax(variances / runtime.record.ceiling))]
        cause = "no sensor holds it. Add one that measures it, or check those that should."
        if runtime.model.weights is not None:
            cause = (
                "the tolerance inflates it faster than sensors shrink it. Set filter.weighting "
                "to 'measured', or lower c."
            )
        health.note("runaways", ERROR, f"The variance of '{state}' is running away: {cause}")
