"""What stands for the estimate in an outage, when no message gives one: the filter's prediction."""

import numpy as np

from rspkf_ros.analysis.scores import nearest, usual_interval
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.jit.records import Integers, Matrix

_OUTAGE = 1.5  # Usual intervals with no estimate, so one at least is missing.


def in_outages(stamps: Integers, known: Integers, end: int) -> Integers:
    """The stamps of the truth, up to `end`, that have no estimate near them.

    They are thinned to the estimates' rate, so that an outage weighs as much as it lasts.
    """
    step = max(usual_interval(stamps), usual_interval(known), 1)
    within = known[(known > stamps[0]) & (known <= end)]
    gaps = np.append(np.diff(stamps), np.inf)[np.searchsorted(stamps, within) - 1]
    is_far = abs(stamps[nearest(stamps, within)] - within) > step / 2
    alone = within[is_far & (gaps > _OUTAGE * step)]
    return alone[:: round(step / (usual_interval(known) or step))]


def scored_moments(stamps: Integers, known: Integers, end: int) -> Integers:
    """When to meet each sample of the truth: at the nearest estimate, or else at its own stamp."""
    return np.union1d(stamps[nearest(stamps, known)], in_outages(stamps, known, end))


def predicted(runtime: Runtime, beliefs: Matrix, stamps: Integers, moments: Integers) -> Matrix:
    """Move each belief on, in place, from its stamp to its moment. `runtime` is work space."""
    last = None
    for row in np.flatnonzero(moments > stamps):
        if stamps[row] != last:  # Else go on from the last moment, so that time stays linear.
            runtime.belief[:], last = beliefs[row], stamps[row]
        runtime.predict(moments[row])
        beliefs[row] = runtime.belief
    return beliefs
