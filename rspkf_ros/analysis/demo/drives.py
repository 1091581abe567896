"""The demo's three drives along one route: an ordinary one, one with a fault, and a rare one."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from rspkf_ros.adversary.bags.attack_files import SampleBag, write_folder
from rspkf_ros.adversary.bags.sample_bag import replayed
from rspkf_ros.adversary.bags.template import blank_template
from rspkf_ros.adversary.density.target import Target
from rspkf_ros.adversary.faults.field_faults import spoil
from rspkf_ros.adversary.faults.noise_faults import make_fault
from rspkf_ros.adversary.samplers.subset import Run, numbers_of
from rspkf_ros.analysis.demo.slalom import slalom_route
from rspkf_ros.analysis.failures.failure_search import Request, find_failures
from rspkf_ros.analysis.replay.suggested_limits import expect
from rspkf_ros.analysis.scores import Errors
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.health.term_words import unit_of
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import scored_states

BAGS = ORDINARY, FAULTY, RARE = "ordinary", "stuck_gyro", "rare"
FAULT_SECONDS = 30.0, 45.0
CHANCE = 1e-3

_RUNS = 50  # In each level of the search. `rspkf attack` takes more, for narrower intervals.
_SHOWN_TERMS = {"wheels.scale_speed": "wheels' scale error", "gyro.offset_vyaw": "gyro's bias"}


class Learning(NamedTuple):
    """One error term after each message of the ordinary drive, in `unit`."""

    label: str
    unit: str
    true: Vector
    mean: Vector
    deviation: Vector


class Drives:
    """The search draws them all. `errors` are the position's, by bag."""

    def __init__(self, model: Model, seed: int) -> None:
        self._model, route = model, slalom_route(model)
        self._template = template = blank_template(model, route.packed)
        self.stamps, position = route.packed.stamps, scored_states(model)
        request = Request(CHANCE, position, _RUNS, seed, with_standard=False)
        request.check()
        self.failures = find_failures(template, route, request)
        self._ordinary = min(self.failures.found.levels[0], key=self._unusualness)
        runs = [self._ordinary, self._ordinary, *self.failures.chosen(1)]
        self._samples, _ = self.failures.samples(runs)
        fault = make_fault(model, route.packed, "stuck", "gyro", FAULT_SECONDS)
        # This fault needs only a model and readings. A real `Target` would compile the samplers.
        spoil(cast(Target, template), fault, self._samples, BAGS.index(FAULTY))
        self._bags, self.errors = list[SampleBag](), dict[str, Errors]()
        for index, name in enumerate(BAGS):
            faulty = ["gyro"] if name == FAULTY else []
            expectation, errors = expect(model, template, self._samples, index, faulty)
            self._bags.append(SampleBag(name, expectation.custom_data()))
            self.errors[name] = errors.part(position.places)
        plain = model.standard().changed({"filter.calibrate": False, "filter.faults": False})
        _, errors = expect(plain, template, self._samples, BAGS.index(FAULTY), [])
        self.plain_errors = errors.part(position.places)
        """Through the fault, with no calibration, no bank and no tolerance."""
        self.learning = list(self._learning())

    def _unusualness(self, run: Run) -> float:
        """How far the shown terms are from one deviation of their priors, which is easy to see."""
        world = self.failures.trial.world
        sizes = run.notes.states / np.sqrt(world.runtime.record.bank.prior[world.drawn])
        terms = (t for t in self._model.space.terms if f"{t.source}.{t.name}" in _SHOWN_TERMS)
        return sum((sizes[world.drawn.index(term.places[0])] - 1) ** 2 for term in terms)

    def write(self, folder: Path) -> None:
        """Each bag carries its truth, and the limits that a replay must keep."""
        failures = self.failures
        report = {"seed": failures.request.seed, "exceedance": failures.exceedance(failures.tail)}
        contents = self._template, self._samples, self._bags, report, None, self._model
        write_folder(*contents, folder, "mcap", force=False)

    def _learning(self) -> Iterator[Learning]:
        """What the filter makes of the shown terms, beside what the simulator drew."""
        trial, estimator = self.failures.trial, Estimator(self._model)
        drawn = trial.draw(numbers_of(self._ordinary, self.failures.request.seed, trial.size))
        estimates = replayed(estimator, self._template, self._samples, BAGS.index(ORDINARY))
        for history in zip(*(estimator.terms(one.belief) for one in estimates), strict=True):
            if label := _SHOWN_TERMS.get(history[0].name):
                factor, unit = unit_of(self._model, term := history[0].term)
                true = drawn.states[:, trial.world.drawn.index(term.places[0])]
                mean, deviation = np.transpose([(one.mean, one.deviation) for one in history])
                yield Learning(label, unit, factor * true, factor * mean, factor * deviation)
