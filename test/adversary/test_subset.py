"""Subset simulation, against tails that are known in closed form."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from rspkf_ros.adversary.samplers.exceedance import Tail, chance_at_most, listed_chances
from rspkf_ros.adversary.samplers.subset import numbers_of, run_count, search


class Largest:
    """Of some normal numbers, with no sign. It is never under `least`."""

    def __init__(self, size, least=0.0):
        self.size, self.least, self.calls = size, least, 0

    def __call__(self, numbers):
        self.calls += 1
        return max(float(abs(numbers).max()), self.least), None

    def exceeded(self, chance):
        return max(norm.isf((1 - (1 - chance) ** (1 / self.size)) / 2), self.least)


def serial(function, tasks):
    return list(map(function, tasks))


@pytest.mark.parametrize("size", [1, 200])
def test_intervals_hold_the_true_figure_about_nine_times_in_ten(size):
    trial, chances = Largest(size), listed_chances(1e-4)
    tails = [Tail(search(trial, 1e-4, 150, seed, serial)) for seed in range(50)]
    _, errors, low, high = np.transpose([[tail.at(p) for p in chances] for tail in tails])
    true = np.array([[trial.exceeded(chance)] for chance in chances])
    held = (low <= true) & (true <= high)
    assert 0.85 < held.mean() < 0.97 and held[-1].mean() >= 0.8
    assert np.mean(errors / true, axis=1) == pytest.approx(1, abs=0.03)
    assert trial.calls == 50 * run_count(1e-4, 150)
    plain_runs = 1 / (1e-4 * np.var(np.log(2 * size * norm.sf(errors[-1]))))
    assert run_count(1e-4, 150) < plain_runs / 10


def test_a_loss_that_most_runs_share_hides_no_rarer_one():
    trial = Largest(1, least=2.8)  # Only one run in 200 is above that.
    errors = [Tail(search(trial, 1e-4, 500, seed, serial)).error(1e-4) for seed in range(5)]
    assert np.median(errors) == pytest.approx(trial.exceeded(1e-4), rel=0.08)


def test_a_chance_between_levels_has_its_own_figure_and_run():
    trial = Largest(3)
    tail = Tail(search(trial, 4e-3, 2000, 7, serial))
    assert listed_chances(4e-3) == [0.1, 0.01, 4e-3]
    assert tail.error(4e-3) == pytest.approx(trial.exceeded(4e-3), rel=0.04)
    run = tail.rarer_than(4e-3)[0]
    assert trial(numbers_of(run, 7, 3))[0] == run.loss == tail.error(4e-3)


def test_the_bound_spends_exactly_the_divergence():
    bound = chance_at_most(1e-3, 0.05)
    spent = bound * math.log(bound / 1e-3) + (1 - bound) * math.log((1 - bound) / (1 - 1e-3))
    assert bound > 1e-3 and spent == pytest.approx(0.05)
    assert chance_at_most(1e-3, 0.0) == pytest.approx(1e-3)
    assert chance_at_most(1e-3, math.log(1e3) + 0.01) == 1
