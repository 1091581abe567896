"""Search a route for failures, with the filter and with the standard one, and keep some runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.adversary.bags.template import Template
from rspkf_ros.adversary.routes.largest_error import Scorecard
from rspkf_ros.adversary.routes.whole_route import RouteTrial
from rspkf_ros.adversary.samplers.exceedance import (
    Tail,
    chance_at_most,
    family_count,
    listed_chances,
)
from rspkf_ros.adversary.samplers.mixing import Diagnostics
from rspkf_ros.adversary.samplers.samples import Samples
from rspkf_ros.adversary.samplers.subset import (
    GROWTH,
    Run,
    Search,
    level_count,
    numbers_of,
    run_count,
    search,
)
from rspkf_ros.adversary.world.route import Route
from rspkf_ros.analysis.failures.causes import Cause, Spot, common_causes, spots
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import Scored
from rspkf_ros.parallel import workers

RAREST, COMMONEST = 1e-12, 0.5
FEWEST_RUNS = 2 * GROWTH

_WORK = 10**7  # Readings times states and terms, in one level by default.
_USUAL_RUNS = (100, 1000)
_STUCK = 0.05  # The acceptance under which a level is little more than copies of the last.


class Request(NamedTuple):
    """`runs` are those of each level."""

    chance: float
    loss: Scored
    runs: int | None = None
    seed: int = 0
    with_faults: bool = False
    with_standard: bool = True

    def check(self) -> None:
        """Refuse what cannot be searched for."""
        if not RAREST <= self.chance <= COMMONEST:
            raise RspkfError(
                f"The chance must be from {RAREST:g} to {COMMONEST:g}, not {self.chance:g}. For "
                "one run in a thousand, give 1e-3."
            )
        if self.runs is not None and (self.runs % GROWTH or not FEWEST_RUNS <= self.runs <= 10**6):
            raise RspkfError(
                f"The runs of a level must be a multiple of {GROWTH}, from {FEWEST_RUNS} to a "
                f"million, not {self.runs}."
            )
        if self.seed < 0:
            raise RspkfError(f"The seed must be 0 or more, not {self.seed}.")


class Kept(NamedTuple):
    """A run that becomes a bag."""

    card: Scorecard
    faults: list[dict[str, Any]]


@dataclass
class Failures:
    """What a search has found."""

    request: Request
    trial: RouteTrial
    found: Search
    standard: Tail | None
    recorded: Scorecard
    """That of the real readings, against the same route."""

    def __post_init__(self) -> None:
        self.tail, self.chances = Tail(self.found), listed_chances(self.request.chance)
        self.rarest = self.tail.rarer_than(self.request.chance)
        notes, ordinary = (
            [run.notes for run in own] for own in (self.rarest, self.found.levels[0])
        )
        self._distinct = list({run.recipe: run for run in self.rarest}.values())
        self.families = family_count(self.rarest, kinship=0)
        self.causes: list[Cause] = common_causes(self.trial, notes, ordinary, self.families)
        self.spots: list[Spot] = spots(self.trial, notes)

    def bound(self, chance: float) -> float:
        """The most that a modelled chance can be, under any law that the tolerance allows."""
        return chance_at_most(chance, self.recorded.divergence)

    def exceedance(self, tail: Tail) -> list[dict[str, float]]:
        """For JSON."""
        return [tail.at(chance)._asdict() for chance in self.chances]

    @property
    def run_count(self) -> int:
        """Of the filter's own search."""
        return run_count(self.request.chance, len(self.found.levels[0]))

    def warnings(self) -> list[str]:
        """About the search itself."""
        if min(self.found.acceptance, default=1) >= _STUCK and self._distinct[1:]:
            return []
        return [
            "The rarest runs are little more than copies of one, so their figure may be far too "
            "low, and its interval too narrow. Raise --runs."
        ]

    def chosen(self, count: int) -> list[Run]:
        """The mildest of the rarest runs, and then others, of other chains as far as they last."""
        chains = [run.ancestry for run in self._distinct]
        turns = [chains[:place].count(chain) for place, chain in enumerate(chains)]
        return [self._distinct[place] for place in np.argsort(turns, kind="stable")[:count]]

    def samples(self, runs: list[Run]) -> tuple[Samples, list[Kept]]:
        """The truth is NaN before the score begins."""
        trial, route, n = self.trial, self.trial.world.route, self.trial.world.model.space.n
        packed, drawn_states = route.packed, np.array(trial.world.drawn, int)
        last = np.flatnonzero(np.append(np.diff(packed.stamps), 1))
        states, fields, kept = [], [], []
        for run in runs:
            drawn = trial.draw(numbers_of(run, self.request.seed, trial.size))
            card = trial.scorer.score(drawn.packed)
            true = route.states - card.frame
            true[:, drawn_states[drawn_states < n]] = drawn.states[:, drawn_states < n]
            true[: card.first] = np.nan
            states.append(true[last])
            fields.append(drawn.packed.values)
            kinds = trial.faults.kinds if trial.faults else []
            faults = [
                {"sensor": kinds[e.kind].parts[0].source, "begin": e.begin, "end": e.end}
                for e in sorted(drawn.episodes, key=lambda episode: episode.begin)
            ]
            kept.append(Kept(card, faults))
        count, none = len(packed.stamps), np.zeros((len(runs), len(last), 0))
        samples = Samples(
            stamps=packed.stamps[last],
            states=np.array(states),
            measurements=none,
            estimates=none,
            columns=[],
            diagnostics=Diagnostics("subset", self.families),
            packed=packed,
            messages=np.arange(count),
            fields=np.array(fields),
            sent=np.array([one.card.statuses < Status.INVALID for one in kept]),
            clock_errors=np.zeros(count, np.int64),
        )
        return samples, kept


def _in_chains(runs: float) -> int:
    return max(GROWTH * round(runs / GROWTH), FEWEST_RUNS)


def _is_standard(model: Model) -> bool:
    sensors = (source for source in model.sources if source.channels)
    has_tolerance = any(source.preparation.tolerance.number != 0 for source in sensors)
    return not (has_tolerance or model.settings["filter"]["adaptive"])


def find_failures(
    template: Template,
    route: Route,
    request: Request,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Failures:
    """`progress` hears how many chains are done, and how many there are.

    The standard filter has a search of its own, of half the size, since it may fail in other ways.
    """
    model, chance, seed = template.model, request.chance, request.seed
    given = model, route, template.precisions(), request.loss, request.with_faults
    trial, work = RouteTrial(*given), len(route.states) * model.space.size
    recorded = trial.scorer.score(route.packed)
    trial.draw(np.zeros(trial.size))  # Compiles here, rather than in every worker.
    runs = request.runs or _in_chains(float(np.clip(_WORK / work, *_USUAL_RUNS)))
    fewer = _in_chains(runs / 2) if request.with_standard and not _is_standard(model) else 0
    done, total = 0, level_count(chance) * (runs + fewer) // GROWTH

    def tick(_: int) -> None:
        nonlocal done
        done += 1
        if progress:
            progress(done, total)

    with workers(jobs, scheduler, tick) as mapper:
        found, standard = search(trial, chance, runs, seed, mapper), None
        if fewer:
            standard = Tail(search(RouteTrial(*given, True), chance, fewer, seed, mapper))
        elif request.with_standard:
            standard = Tail(found)
    return Failures(request, trial, found, standard, recorded)
