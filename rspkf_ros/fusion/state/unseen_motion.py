"""Widen a state by what the robot may have done unseen: since it was saved, or in a pause."""

import numpy as np

from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.state.overrides import pose_states
from rspkf_ros.fusion.state.saved_state import SavedState
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model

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


def unseen_variances(model: Model, seconds: float, speed: float, turn_rate: float) -> Vector:
    """The pose grows by the way that this time allows, and any other state by its prior."""
    rows = pose_states(model) | {model.body.x: 0, model.body.y: 1, model.body.heading: _YAW_ROW}
    variances = np.diag(model.initial_covariance) * (seconds > 0)
    for state, row in ((state, row) for state, row in rows.items() if state >= 0):
        if row == _YAW_ROW:
            variances[state] = (seconds * max(turn_rate, _USUAL_TURN_RATE)) ** 2
        elif row < 3:
            variances[state] = (seconds * max(speed, _USUAL_SPEED)) ** 2
    return variances


def widen_by(estimator: Estimator, variances: Vector) -> None:
    """No heading gets wider than the circle."""
    model, covariance = estimator.model, estimator.runtime.filter.covariance
    rows = pose_states(model) | {model.body.heading: _YAW_ROW}
    for state, added in enumerate(variances):
        room = (
            MAX_ANGLE_VARIANCE - covariance[state, state] if rows.get(state) == _YAW_ROW else added
        )
        covariance[state, state] += max(min(added, room), 0.0)


def widen(estimator: Estimator, saved: SavedState, age: float) -> None:
    """A restored state, that is `age` seconds old."""
    longest = estimator.model.settings["save_period"] + _RUN_ON
    # A board without a battery may start with its clock in the past.
    seconds = min(max(age, 1e-9), longest) if age >= 0 else longest
    rates = saved.get("speed", 0), saved.get("turn_rate", 0)
    widen_by(estimator, unseen_variances(estimator.model, seconds, *rates))
    estimator.restart()
