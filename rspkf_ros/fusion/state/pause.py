"""Hold the state still while time goes on."""

from rspkf_ros.fusion.estimator import Estimator


def skip_time(estimator: Estimator, nanoseconds: int) -> None:
    """Date the estimate later, with no prediction. The model's `t` stands still."""
    if estimator.begun and nanoseconds > 0:
        estimator.runtime.clock.shift(nanoseconds)
        estimator.forget()
