"""How good a model is on some packed readings."""

import math
import pickle
import threading
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.analysis.forecast import Replay, Residuals, replay
from rspkf_ros.analysis.innovations import Subjects, normalised, overconfidence
from rspkf_ros.analysis.predictions import predicted, scored_moments
from rspkf_ros.analysis.recording import gather, make_track
from rspkf_ros.analysis.scores import Errors, score
from rspkf_ros.analysis.truth import Truth
from rspkf_ros.analysis.tuning.tunables import Tunable, turn
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.model.model import Model

FEWEST_VALUES = 5
"""Of a channel or of the truth, for a grade."""

_TAILS = 5.0  # Degrees of freedom of Student's t, so that outliers do not rule the loss.
_REFUSAL = 9.0  # Nats for a value that the gate refuses: what a miss of ten deviations costs.
_HONEST = 1.5  # Overconfidence up to this factor lies within the scatter of one bag.
_SCATTER = 1.05  # So does a change of an RMSE or of an overconfidence by this factor.
_CAUTION = 0.1  # Against truth: the cost of doubting too much, beside that of trusting too much.
_MOST_MOMENTS = 1000  # Samples of the truth. Their errors last, so more would tell no more.
_local = threading.local()


def placing_sources(model: Model) -> list[int]:
    """The sensors that measure x or y. In a model with neither, all of them."""
    level = set(model.space.pose.plane)
    sensors = {i: s for i, s in enumerate(model.sources) if s.channels and not s.is_input}
    return [i for i, s in sensors.items() if not level or level & set(s.observe.states_from(0))]


class Reference(NamedTuple):
    """Truth, and how to compare with it."""

    truth: Truth
    align: bool = False
    lever: Any = None


class Fit(NamedTuple):
    """Of one channel."""

    used: int
    loss: float
    """The negative log likelihood of its values, in nats each."""
    overconfidence: float
    scatter: float
    """Of its values, which follows their unit."""
    places: bool
    """Whether its sensor is among the `placing_sources`."""


class Grade(NamedTuple):
    """What one run showed."""

    fits: dict[tuple[int, int], Fit]
    """By source and channel."""
    failures: int
    errors: Errors | None = None
    """Against truth, if there is any."""

    def cost(self, given: "Grade") -> float:
        """What tuning lowers. A filter that is too stiff looks good on the values that it lets in,
        so refusals count against the model as `given`."""
        if self.failures > given.failures or not given.fits.keys() <= self.fits.keys():
            return math.inf
        if given.errors is not None:
            return math.inf if self.errors is None else _cost_against_truth(self.errors)
        costs, is_placed = [], any(old.places for old in given.fits.values())
        for channel, old in given.fits.items():
            fit = self.fits[channel]
            refused = (old.used - fit.used) / max(old.used, fit.used)
            # Sharper forecasts of a rate must not pay for worse ones of the place.
            loss = max(fit.loss, old.loss) if is_placed and not old.places else fit.loss
            costs.append(loss + _REFUSAL * refused + _dishonesty(max(fit.overconfidence, 1)))
        return float(np.mean(costs))

    def beats(self, given: "Grade", margin: float = 0.0) -> bool:
        """Whether it costs less by this margin, and is no less accurate and no less honest."""
        if not self.cost(given) < given.cost(given) - margin:
            return False
        pairs = [(self.fits[c].overconfidence, old.overconfidence) for c, old in given.fits.items()]
        if self.errors is not None and given.errors is not None:
            if self.errors.rmse > _SCATTER * given.errors.rmse:
                return False
            pairs = [(self.errors.nees, given.errors.nees)]
        return all(new <= max(_HONEST, _SCATTER * old) for new, old in pairs)


def _dishonesty(ratio: float) -> float:
    """In nats. Near 1 it is what a variance that is wrong by this ratio costs in likelihood. Far
    off it grows with the logarithm, so that one bad stretch does not rule."""
    return math.sqrt(1 + math.log(ratio) ** 2 / 2) - 1


def _cost_against_truth(errors: Errors) -> float:
    squares = np.mean(errors.errors**2, axis=0)
    # States have units of their own, so each counts by its ratio.
    squares = squares.sum() if set(errors.names) <= set("xyz") else squares
    weight = 1 if errors.nees > 1 else _CAUTION
    return 0.5 * float(np.mean(np.log(squares + 1e-30))) + weight * _dishonesty(errors.nees + 1e-6)


def _take_up(model: Model, pickled: bytes) -> None:
    _local.estimator, _local.runtime = MonitoredEstimator(model), Runtime(model)
    _local.pickled = pickled


@dataclass(frozen=True)
class Trial:
    """Grades noise figures for one model. It can be sent to a worker."""

    pickled: bytes
    """The model, so that a worker builds it once and not for each task."""
    packed: PackedReadings
    subjects: Subjects
    scored: Any
    """A flag for each reading. The filter runs through the others, too."""
    horizon: float
    reference: Reference | None
    tunables: list[Tunable] = field(default_factory=list)

    @classmethod
    def of(
        cls, model: Model, packed: PackedReadings, horizon: float, reference: Reference | None
    ) -> "Trial":
        """On all of the readings."""
        _take_up(model, pickle.dumps(model))
        scored = np.ones(len(packed.stamps), bool)
        return cls(_local.pickled, packed, Subjects(model, packed), scored, horizon, reference)

    def on(self, scored: Any) -> "Trial":
        """On these readings alone. The run ends with the last of them."""
        kept = np.arange(np.flatnonzero(scored)[-1] + 1)
        return replace(self, packed=gather(self.packed, kept), scored=scored[kept])

    @property
    def estimator(self) -> MonitoredEstimator:
        """This thread's own. It only reads beliefs."""
        return self._own().estimator

    @property
    def _runtime(self) -> Runtime:
        return self._own().runtime

    def _own(self) -> Any:
        if getattr(_local, "pickled", None) != self.pickled:
            _take_up(pickle.loads(self.pickled), self.pickled)
        return _local

    def run(self, positions: Vector | None = None, marks: Integers | None = None) -> Replay:
        """Filter with the tunables at these positions, or as the model has them."""
        moves = [] if positions is None else zip(self.tunables, positions, strict=True)
        turn(self._runtime, moves)
        return replay(self._runtime, self.packed, marks)

    def terms(self) -> list[list[LearntTerm]]:
        """What the filter has learnt by the end, and what it had halfway."""
        last = len(self.packed.stamps) - 1
        beliefs = self.run(marks=np.array([last // 2, last])).beliefs
        return [self.estimator.terms(belief) for belief in beliefs[::-1]]

    def __call__(self, positions: Vector | None = None) -> Grade:
        stamps, moments = self.packed.stamps, self._moments()
        marks, repeats = np.unique(
            np.searchsorted(stamps, moments, "right") - 1, return_inverse=True
        )
        played, fits = self.run(positions, marks), {}
        rows = played.innovations.where(self.scored[played.innovations.reading])
        sources, placing = self.packed.sources[rows.reading], placing_sources(self.estimator.model)
        for index, source in enumerate(self.estimator.model.sources):
            for channel in range(len(source.channels)):
                own = np.flatnonzero((sources == index) & (rows.channel == channel))
                if len(own) >= FEWEST_VALUES:
                    fits[index, channel] = self._fit(rows.where(own), index in placing)
        errors = None
        if self.reference is not None:
            beliefs = played.beliefs[repeats]
            beliefs = predicted(self._runtime, beliefs, stamps[marks][repeats], moments)
            track = make_track(self.estimator, moments, beliefs)
            if len(track.stamps):
                errors, *_ = score(self.estimator.model.space, track, *self.reference).values()
        return Grade(fits, played.failures, errors)

    def _fit(self, rows: Residuals, places: bool) -> Fit:
        tails = (_TAILS + 1) * np.log1p(rows.miss**2 / rows.variance / _TAILS)
        seconds = (self.packed.stamps[rows.reading] - self.packed.stamps[0]) / 1e9
        ratio = overconfidence(normalised(rows), seconds, self.subjects.of(rows), self.horizon)
        loss = 0.5 * float(np.mean(np.log(rows.variance) + tails))
        return Fit(len(rows.miss), loss, ratio, float(np.std(rows.value)), places)

    def _moments(self) -> Integers:
        """The stamps at which the estimate is compared with truth."""
        if self.reference is None:
            return np.zeros(0, np.int64)
        stamps, truth = self.packed.stamps, self.reference.truth
        wanted = truth.stamps[(truth.stamps >= stamps[0]) & (truth.stamps <= stamps[-1])]
        moments = scored_moments(stamps, wanted, stamps[-1])
        moments = moments[self.scored[np.searchsorted(stamps, moments, "right") - 1]]
        if len(moments) < FEWEST_VALUES:
            raise RspkfError(
                f"{truth.label} has {len(moments)} samples in the scored parts of the bag, within "
                f"{stamps[0] / 1e9:.1f} to {stamps[-1] / 1e9:.1f} s. Check its clock, or leave "
                "--truth out."
            )
        return moments[:: math.ceil(len(moments) / _MOST_MOMENTS)]
