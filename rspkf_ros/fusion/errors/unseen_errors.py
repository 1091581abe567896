"""Keep the filter from learning a term from its own corrections.

Wheels that read 2% high fit a speed that is 2% lower. When an update changes the speed, the error
that hides the scale changes with it. Otherwise the next reading would seem to tell the two apart.
This is an observability constraint (Huang, Mourikis and Roumeliotis, 2010).
"""

from rspkf_ros.core.linear_terms import tie
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.errors.error_records import SensorErrors
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call


@compiled
def note_hiding_errors(f: SigmaPointFilter, errors: SensorErrors) -> None:
    """Before an update."""
    call(errors.unseen, f.scope, f.scope, f.scope, errors.hiding_errors[0], 0)


@compiled
def keep_unseen(f: SigmaPointFilter, errors: SensorErrors) -> None:
    """After it."""
    before, after, pairs = errors.hiding_errors[0], errors.hiding_errors[1], errors.unseen_pairs
    call(errors.unseen, f.scope, f.scope, f.scope, after, 0)
    for k in range(len(after)):
        tie(f, pairs[2 * k], after[k] - before[k], pairs[2 * k + 1])
