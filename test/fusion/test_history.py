"""The history that late messages need is bounded, and says when it was too short."""

import tracemalloc

import numpy as np
import pytest
from builders import EPOCH, estimator, feed, point, walk

from rspkf_ros.fusion.timing import history
from rspkf_ros.fusion.timing.timeline import Order


def test_stamps_that_never_advance_fill_no_more_than_the_cap(monkeypatch):
    monkeypatch.setattr(history, "HISTORY_BYTES", 1_000_000)
    monkeypatch.setattr(history, "_LITTLE", 2_000_000)  # Else it would thin out first.
    ones = {f"x{i}": 1.0 for i in range(39)} | {"x": 1.0}
    process = {"derivative": dict.fromkeys(ones, 0), "noise": ones}
    filter_ = estimator(walk(states=list(ones), initial={"variance": ones}, process=process))
    tracemalloc.start()
    for _ in range(1000):  # Each belief takes 13 kB.
        (last,) = filter_.process("z", point(EPOCH, 1.0))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 900_000 < held < 1_200_000
    assert last.covariance[-1, -1] == pytest.approx(1 / 1001)


@pytest.mark.parametrize(("late_by", "status"), [(0.015, "used"), (0.5, "too_late")])
def test_a_full_history_rewinds_as_far_as_it_reaches_and_else_says_so(monkeypatch, late_by, status):
    monkeypatch.setattr(history, "HISTORY_BYTES", 10_000)
    filter_ = estimator(walk(), time__history=1.0)
    feed(filter_, [("z", point(EPOCH + k / 100, 0.0)) for k in range(101)])
    (late,) = filter_.process("z", point(EPOCH + 1 - late_by, 0.0))
    assert late.status == status
    assert filter_.health.events["short_history"] == (status == "too_late")


def test_few_banks_are_kept_and_a_rewind_repeats_at_most_twice_what_it_must():
    order, bank, tick = Order(), np.zeros((30, 1000)), 5_000_000
    for age in (1, 2, 7, 30, 199):
        kept = history.History(order, np.zeros(1))
        for k in range(1000):
            order.horizon = (k - 200) * tick
            kept.add((k * tick, 0, (), 1), np.full(1, k), bank)
        assert kept.bytes < 13 * bank.nbytes
        (belief, _), earlier, later = kept.rewind((999 - age) * tick)
        stamps = [reading[0] // tick for reading in earlier + later]
        assert stamps == list(range(belief[0] + 1, 1000)) and len(later) == age
        assert len(earlier) <= age + 4
