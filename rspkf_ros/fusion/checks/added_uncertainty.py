"""The variance that findings add to what is published. The filter itself never sees it."""

import math

import numpy as np

from rspkf_ros.fusion.checks.evidence import BIN, BINS
from rspkf_ros.fusion.checks.sensor_history import Finding

_MOST_HEADING = math.pi / math.sqrt(3)


class AddedUncertainty:
    """Deviations in metres, radians and m/s.

    Errors add up for as long as the robot is dead reckoned, and fade where a sensor anchors it.
    """

    def __init__(self, has_position: bool, has_heading: bool) -> None:
        self._has_position, self._has_heading = has_position, has_position or has_heading
        self.position = self.heading = self.speed = 0.0
        self._turned = self._driven = 0.0
        self._counted: dict[tuple[str, ...], float] = {}

    def update(self, findings: list[Finding], speed: float, miss: float) -> None:
        """Once a bin. `miss` is the mean squared distance of the position sensors from the mean."""
        fade = 1 - 2 / BINS
        self._turned *= fade if self._has_heading else 1.0
        self._driven *= fade if self._has_position else 1.0
        self.speed = 0.0
        for finding in findings:
            turn, gaps = finding.errors.turn, finding.errors.speed
            fresh = self._fresh(finding, turn), self._fresh(finding, gaps)
            self._counted[finding.sensors] = max(
                [self._counted.get(finding.sensors, -math.inf)]
                + [pair[0][-1] for pair in (turn, gaps) if pair and len(pair[0])]
            )
            self._turned += fresh[0]
            self._driven += fresh[1]
            if gaps and len(gaps[1]):
                self.speed = max(self.speed, abs(gaps[1][-1]))
        lasting = max((finding.errors.heading for finding in findings), default=0.0)
        self.heading = min(max(self._turned, lasting), _MOST_HEADING)
        if self._has_position:
            self.position = max(
                math.sqrt(miss) if findings else 0.0, min(self._driven, 2 * self.speed)
            )
        else:
            self._driven += abs(speed) * BIN * min(self.heading, 1.0)
            self.position = self._driven
        self.position = max([self.position, *(finding.errors.position for finding in findings)])

    def _fresh(self, finding: Finding, pair: tuple | None) -> float:
        if pair is None or not len(pair[0]):
            return 0.0
        times, values = pair
        spans = np.diff(times, prepend=times[0] - BIN)
        return float(
            np.sum((np.abs(values) * spans)[times > self._counted.get(finding.sensors, -math.inf)])
        )
