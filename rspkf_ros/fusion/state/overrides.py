"""Set the pose from outside."""

from collections.abc import Sequence

import numpy as np

from rspkf_ros.core.manifold import replace_states
from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.graph import node
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.inputs.frames import normalised
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import check_covariance
from rspkf_ros.parameters.output_keys import POSE_VALUES

_SMALLEST_VARIANCE = 1e-9  # RViz sends zeros for what it does not know about.


def _flags(model: Model) -> dict[int, list[int]]:
    """The place of each start rule's flag, with the states that it sets."""
    n, flags = model.space.n, {}
    for flag, rule in (start for source in model.sources for start in source.starts):
        flags[flag] = [i for i in range(n) if rule.outputs[1 + i] is not node("scope", value=i)]
    return flags


def lasting_values(model: Model) -> dict[str, int]:
    """The places of the held values that belong with the state."""
    flags, persist = _flags(model), model.settings["persist"]
    return {name: at for name, at in model.space.held.items() if flags.get(at) or name in persist}


def pose_states(model: Model) -> dict[int, int]:
    """The place of each state that the odometry publishes as it is, and its row in a pose."""
    values, places = model.settings["outputs"]["odometry"]["values"], model.space.places
    first_rows = {name: row for row, name in enumerate(POSE_VALUES)} | {"orientation": 3}
    return {
        place: row
        for name, first in first_rows.items()
        if isinstance(values[name], str)
        for row, place in enumerate(places.get(values[name], ()), first)
    }


def set_pose(estimator: Estimator, pose: Sequence[float], covariance: Sequence[float]) -> None:
    """Move the states that `outputs.odometry.values` names to a pose in the world frame.

    `pose` is x y z qx qy qz qw, and `covariance` its 36 numbers.
    """
    model, f = estimator.model, estimator.runtime.filter
    clean, given = normalised(pose), np.reshape(covariance, (6, 6))
    if clean is None or not np.isfinite(given).all():
        raise RspkfError("The pose holds NaN, or its quaternion is no rotation. Send a valid one.")
    parts = geometry.vector(*clean)
    turn = geometry.Rotation(parts[3:6], parts[6])
    is_rotation = model.settings["outputs"]["odometry"]["values"]["orientation"] is not None
    values = parts[:3] + (geometry.rotvec(turn) if is_rotation else geometry.euler(turn))
    targets = pose_states(model)
    if not targets:
        raise RspkfError("No pose value under outputs.odometry.values is a plain state. Name one.")
    states, rows = list(targets), list(targets.values())
    block = given[np.ix_(rows, rows)]
    check_covariance(block, "The pose's covariance", definite=False)
    block = (block + block.T) / 2 + _SMALLEST_VARIANCE * np.eye(len(rows))
    means, variances = f.scope[: f.n].copy(), np.full(f.n, -1.0)
    means[states], variances[states] = [values[row].value for row in rows], np.diag(block)
    replace_states(f, means, variances)  # Which turns a velocity along.
    estimator.runtime.set_states(states, means[states], block)
    for flag, started in _flags(model).items():
        if set(started) & set(states):
            f.scope[flag] = 1.0
    lasting = lasting_values(model).values()
    for source in (source for source in model.sources if not source.is_input):
        # A relative pose sensor must take its bearings again.
        f.scope[[place for place in source.keep_places if place not in lasting]] = 0.0
    estimator.forget()
