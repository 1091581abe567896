"""Widen a restored state by what the robot may have done since it was saved."""

import numpy as np

from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.state.overrides import pose_states
from rspkf_ros.fusion.state.saved_state import SavedState

_STILL = 0.05  # m/s and rad/s. Below this, a velocity is the noise of a robot that stands.
_USUAL_SPEED = 1.0  # m/s. A robot that stood or crept may since have set off at walking pace.
_USUAL_TURN_RATE = 0.3  # rad/s, which is a corner in five seconds.
_RUN_ON = 5.0
"""Seconds for which a robot drives on without its estimator. Much more would put sigma points so
far outside a room that its ranges could not bring them back."""
_YAW_ROW = 5


def was_moving(saved: SavedState) -> bool:
    """Earlier releases did not say, and their states count as standing."""
    return max(saved.get("speed", 0), saved.get("turn_rate", 0)) > _STILL


def widen(estimator: Estimator, saved: SavedState, age: float) -> None:
    """The pose grows by the way that `age` seconds allow, and any other state by its prior."""
    model, f = estimator.model, estimator.runtime.filter
    longest = model.settings["save_period"] + _RUN_ON
    # A board without a battery may start with its clock in the past.
    seconds = min(age, longest) if age >= 0 else longest
    distance = seconds * max(saved.get("speed", 0), _USUAL_SPEED)
    turn = seconds * max(saved.get("turn_rate", 0), _USUAL_TURN_RATE)
    rows = pose_states(model) | {model.body.x: 0, model.body.y: 1, model.body.heading: _YAW_ROW}
    for state, prior in enumerate(np.diag(model.initial_covariance)):
        if rows.get(state) == _YAW_ROW:
            added = min(turn**2, MAX_ANGLE_VARIANCE - f.covariance[state, state])
        else:
            added = distance**2 if rows.get(state) in range(3) else prior
        f.covariance[state, state] += max(added, 0.0)
    estimator.restart()
