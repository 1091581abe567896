"""Hold the state still while time goes on, and let its covariance say so."""

import numpy as np

from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.outputs.output_layout import TWIST
from rspkf_ros.fusion.state.unseen_motion import unseen_variances, widen_by


class Pause:
    """One spell in which no message is fused. The model's `t` stands still."""

    def __init__(self, estimator: Estimator) -> None:
        outputs = estimator.outputs()
        twist = np.zeros(6) if outputs is None else outputs[TWIST]
        self._rates = float(np.linalg.norm(twist[:3])), float(np.linalg.norm(twist[3:]))
        self._seconds = 0.0

    def extend(self, estimator: Estimator, nanoseconds: int) -> None:
        """Date the estimate later, with no prediction."""
        if not estimator.begun or nanoseconds <= 0:
            return
        spans = self._seconds, self._seconds + nanoseconds / 1e9
        before, after = (unseen_variances(estimator.model, span, *self._rates) for span in spans)
        self._seconds = spans[1]
        widen_by(estimator, after - before)
        estimator.runtime.clock.shift(nanoseconds)
        estimator.forget()
