"""The `Estimator` as users get it: with its health."""

from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.health.findings import Finding
from rspkf_ros.health.monitor import Health
from rspkf_ros.model.model import Model


class MonitoredEstimator(Estimator):
    """Stamped messages in, estimates out. Bad messages are refused and counted, never raised.

    Without `has_tf`, a sensor in an unknown frame is taken to sit at the base, with a warning.
    """

    def __init__(self, model: Model, has_tf: bool = True, gated: bool = True) -> None:
        super().__init__(model, has_tf, gated)
        self.listener = self.health = Health(self)

    def findings(self) -> list[Finding]:
        """All that was found wrong with the sensors so far, the first first."""
        return self.health.findings()
