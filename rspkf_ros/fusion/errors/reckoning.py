"""Lower the noise of dead reckoning as far as the sensors of position bear out.

One factor goes on the process noise and on the variances of the rates' sensors alike, so the rates
follow their readings as closely as before, and no sudden turn is missed.
"""

import math

from rspkf_ros.fusion.engine.cycle_records import (
    RuntimeRecord,
    SensorRecord,
    find_sensor,
    is_parked,
)
from rspkf_ros.fusion.errors.error_records import Cause, channel_of, size_of
from rspkf_ros.fusion.errors.noise_learning import OUTLIER
from rspkf_ros.fusion.errors.sensor_noise import SMALLEST
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.vectors import at

_SCATTER_MEMORY = 100  # Messages, which tell a variance to 15%.


@compiled
def rate_factors(rt: RuntimeRecord, s: SensorRecord, channel: int) -> tuple[float, float]:
    """The factor on a rate's stated variance, and the least on that of its innovation."""
    scatter, scope = s.errors.scatter[channel], rt.f.scope
    if is_parked(rt, scope):
        # At rest, a gyro's scatter is all the noise with which it reads its bias.
        white = min(max(2 * scatter, SMALLEST), 1.0)
        return white, min(white, rt.errors.reckoning[0])
    return min(max(rt.errors.reckoning[0], scatter), 1.0), rt.errors.reckoning[0]


@compiled
def learn_reckoning(rt: RuntimeRecord, s: SensorRecord) -> None:
    """After `learn_sensor_noise`. The sensor that has found dead reckoning best decides."""
    f, errors = rt.f, s.errors
    for row in range(rt.rows):
        i = rt.row_channel[row]
        if channel_of(errors.channels, i).reckons and f.measured[row] != 0:
            # A change between two readings holds the noise of both.
            scatter = min(at(f.innovation, row, 0) ** 2 * errors.white[i] / 2, OUTLIER**2)
            errors.scatter[i] += (scatter - errors.scatter[i]) / _SCATTER_MEMORY
    # Filters that differed in it would be weighed by their rates, and not by their headings.
    if rt.searching or not len(errors.sizes):
        return
    least = 0.0
    for k in range(len(rt.sensors)):
        other = find_sensor(rt.sensors[k]).errors
        for i in range(len(other.channels)):
            c = channel_of(other.channels, i)
            least = min(least, size_of(other.sizes, c.size).logs[Cause.MOTION] if c.places else 0.0)
    rt.errors.reckoning[0] = max(math.exp(least), rt.errors.least_reckoning)
