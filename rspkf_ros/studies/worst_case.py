"""The worst-case experiment: standard and robust filters on least favorable data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rspkf_ros.adversary.density.target import Integration
from rspkf_ros.adversary.samplers.mixing import Diagnostics
from rspkf_ros.adversary.samplers.sampling import draw_samples
from rspkf_ros.parallel import parallel_map
from rspkf_ros.studies.batch import RULES, STANDARD, Array, sigma_point_filter, study_model
from rspkf_ros.studies.trial_scores import squared_errors

STEPS = 51
"""The paper's t runs from 0 to 50."""

FREQUENCIES = {0.95: 2.0, 1.2: 1.0}
"""The two models: the cosine's frequency, by the pole of the second state."""

ATTACKED = ("RUKF", "RCKF")
SAMPLERS = {"paper": "monte_carlo", "default": "auto"}
"""Each sampler, and how it finds the normalising constants."""


class Case(NamedTuple):
    """One set of data. Nominal data attacks no filter, and needs no sampler."""

    pole: float
    attacked: str | None = None
    sampler: str | None = None


class Outcome(NamedTuple):
    """What came of a case."""

    errors: dict[str, Array]
    """By filter, squared errors of shape (trials, STEPS)."""
    diagnostics: Diagnostics

    def by_trial(self, name: str) -> Array:
        """A filter's mean squared error in each trial. The paper's average leaves out t = 0."""
        return self.errors[name][:, 1:].mean(axis=1)


CASES = [Case(pole) for pole in FREQUENCIES] + [
    Case(pole, name, sampler) for pole in FREQUENCIES for name in ATTACKED for sampler in SAMPLERS
]


def _outcome(task: tuple[Case, int, int]) -> Outcome:
    case, trials, seed = task
    constants = {"constants.pole": case.pole, "constants.frequency": FREQUENCIES[case.pole]}
    models = {
        name: study_model("worst_case", {**constants, "filter.rule": RULES[name]}) for name in RULES
    }
    if case.attacked and case.sampler:
        model, integration = models[case.attacked], Integration(SAMPLERS[case.sampler])
        data = draw_samples(
            model, STEPS, trials, seed, sampler=case.sampler, integration=integration
        )
    else:
        data = draw_samples(models["RUKF"], STEPS, trials, seed, nominal=True)
    errors = {}
    for robust, model in models.items():
        tolerance = float(model.settings["filter"]["tolerance"])
        for name, c in ((STANDARD[robust], 0.0), (robust, tolerance)):
            means = sigma_point_filter(model, data.measurements, c)
            errors[name] = squared_errors(data.states, means)
    return Outcome(errors, data.diagnostics)


def run(
    trials: int,
    seed: int,
    jobs: int = -1,
    scheduler: str | None = None,
    progress: Callable[[float], object] = lambda share: None,
) -> dict[Case, Outcome]:
    """Every case, each on draws of its own. `progress` is given each further share done."""
    seeds = np.random.SeedSequence(seed).generate_state(len(CASES)).tolist()
    tasks = [(case, trials, own) for case, own in zip(CASES, seeds, strict=True)]
    found = parallel_map(_outcome, tasks, jobs, scheduler, lambda done: progress(done / len(tasks)))
    return dict(zip(CASES, found, strict=True))
