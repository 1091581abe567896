"""A short soak, with faults mixed in. The benchmark sends a million messages."""

import numpy as np

from benchmarks.soak import soak


def test_no_crash_no_nan_flat_memory_and_every_message_accounted_for():
    result = soak(300_000)
    assert result.answered == result.counted
    assert result.counted.total() == result.sent
    faults = "gated invalid no_variance too_late stray_stamp zero_stamp no_transform undecodable"
    assert set(result.counted) >= set(faults.split())
    assert result.counted["used"] > 0.95 * result.sent
    assert (result.events["resets"], result.events["clock_jumps"]) == (3, 3)
    assert result.not_finite == 0
    assert np.quantile(result.errors, 0.9) < 0.3
    assert result.memory[-1] - result.memory[0] < 10
