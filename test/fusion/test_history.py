"""The history that late messages need is bounded, and says when it was too short."""

import tracemalloc

import pytest
from builders import EPOCH, estimator, feed, point, walk

from rspkf_ros.fusion.timing import history


def test_stamps_that_never_advance_fill_no_more_than_the_cap(monkeypatch):
    monkeypatch.setattr(history, "HISTORY_BYTES", 1_000_000)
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
