"""How good a setting is, on some stretches of packed readings."""

import math
import pickle
import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.analysis.calibration.terms import FACTOR, by_component
from rspkf_ros.analysis.forecast import Outages, Replay, Residuals, replay
from rspkf_ros.analysis.innovations import Subjects, normalised, overconfidence
from rspkf_ros.analysis.predictions import predicted
from rspkf_ros.analysis.recording import make_track
from rspkf_ros.analysis.scores import Errors, score
from rspkf_ros.analysis.truth import Truth
from rspkf_ros.analysis.tuning.tunables import Tunable, turn
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.jit.records import Integers, Vector

FEWEST_VALUES = 20

_TAILS = 5.0  # Degrees of freedom of Student's t, so that outliers do not rule the loss.
_WILD = 20.0
_UNSCORED = 3  # One part in so many of a slow source's outage.
_MOST_VALUES = 8000
_CAUTION = 0.1  # The cost of doubting too much, beside that of trusting too much.
_REFUSAL_COST = 50.0  # A filter that is too stiff looks good on the values that it lets in.
_WORSE = 1.25  # A channel whose forecast error grows more than this has a cost.
_local = threading.local()


class Reference(NamedTuple):
    """Truth, and how to compare with it."""

    truth: Truth
    align: bool = False
    lever: Any = None


class Grade(NamedTuple):
    """Lower is better in all but `used`."""

    loss: float
    """Of forecasts, in nats a value; or with truth, the logarithm of the RMSE."""
    excess: Vector
    """log10 of how overconfident the filter is: for each channel, or with truth its NEES."""
    misses: Vector
    """The root mean square error of each channel's forecasts."""
    used: Vector
    """How many values of each channel passed the gate."""
    failures: int
    rmse: float = math.nan
    nees: float = math.nan

    @property
    def total(self) -> float:
        """What tuning lowers."""
        return self.loss + dishonesty(self.excess)


def dishonesty(excess: Vector) -> float:
    """The cost of a covariance that is not honest. It grows slowly once that is far off."""
    costs = np.where(excess > 0, 1, _CAUTION) * (np.sqrt(excess**2 + 0.25) - 0.5)
    return float(np.mean(costs)) if len(costs) else 0.0


def wildest(forecasts: Residuals) -> float:
    """A miss beyond this is a glitch of the sensor. Withheld values have met no gate."""
    sizes = np.abs(forecasts.miss) + np.sqrt(forecasts.spread)
    return _WILD * float(np.quantile(sizes, 0.9)) or math.inf


@dataclass(frozen=True)
class Trial:
    """Grades settings on some stretches of packed readings. It can be sent to a worker."""

    model: bytes
    """Pickled, so that a worker builds it once and not for each task."""
    packed: PackedReadings
    subjects: Subjects
    tunables: list[Tunable]
    channels: list[tuple[int, int]]
    stretches: list[range]
    """The readings that are scored, in order. The filter runs through those between, too."""
    outages: Outages
    horizon: float
    reference: Reference | None = None
    moments: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    """The stamps at which the estimate is compared with truth."""
    slow: tuple[int, ...] = ()
    """Sources whose errors persist. Following those errors would win the start of an outage."""
    baseline: Grade | None = None
    """Of the model as given. Refusing more values than it does has a cost; failing more is out."""

    def run(self, positions: Vector) -> Replay:
        """Filter with the tunables at these positions."""
        runtime = self._estimator().runtime
        turn(runtime, self.tunables, positions)
        rows = np.searchsorted(self.packed.stamps, self.moments, "right") - 1
        marks, repeats = np.unique(rows, return_inverse=True)
        played = replay(runtime, self.packed, self.stretches[-1].stop, self.outages, marks)
        ahead = predicted(runtime, played.beliefs[repeats], self.packed.stamps[rows], self.moments)
        return played._replace(beliefs=ahead)

    def __call__(self, positions: Vector) -> Grade:
        played = self.run(positions)
        losses, misses, excess, used = np.full((4, len(self.channels)), np.nan)
        innovations = played.innovations.where(self.scores(played.innovations.reading))
        with np.errstate(all="ignore"):
            for i, rows in enumerate(self.by_channel(self._telling(played.forecasts))):
                if len(rows.miss):
                    tame = rows._replace(miss=np.minimum(np.abs(rows.miss), wildest(rows)))
                    losses[i], misses[i] = _forecast_loss(tame), np.sqrt(np.mean(tame.miss**2))
            for i, rows in enumerate(self.by_channel(innovations)):
                used[i], excess[i] = len(rows.miss), self._excess(rows)
        # In the sensors' own units, or a smaller `factor` would pass for a better forecast.
        factors = self._factors()
        losses, misses = losses - np.log(factors), misses / factors
        scored = np.isfinite(losses if self.baseline is None else self.baseline.misses)
        loss = float(np.mean(losses[scored])) if scored.any() else math.nan
        grade = Grade(loss, excess, misses, used, played.failures)
        if self.reference is not None:
            grade = self._against_truth(grade, played)
        if self.baseline is not None:
            refused = np.maximum(self.baseline.used - used, 0) / np.maximum(self.baseline.used, 1)
            broken = played.failures > self.baseline.failures or not math.isfinite(grade.total)
            # The likelihood forgives a burst of wild forecasts, as from a filter near instability.
            with np.errstate(all="ignore"):
                rises = np.log(misses / self.baseline.misses / _WORSE)
            costs = _REFUSAL_COST * np.mean(refused) + np.sum(rises[rises > 0])
            loss = math.inf if broken else grade.loss + float(costs)
            grade = grade._replace(loss=loss, excess=np.nan_to_num(grade.excess))
        return grade

    def scores(self, readings: Integers) -> Any:
        """Which of these readings lie in a stretch."""
        edges = [edge for stretch in self.stretches for edge in (stretch.start, stretch.stop)]
        return np.searchsorted(edges, readings, "right") % 2 == 1

    def by_channel(self, rows: Residuals) -> list[Residuals]:
        """Rows for each of `channels`."""
        sources = self.packed.sources[rows.reading]
        chosen = ((sources == source) & (rows.channel == i) for source, i in self.channels)
        return [rows.where(np.flatnonzero(own)) for own in chosen]

    def _factors(self) -> Vector:
        model = self._estimator().model
        names = [(source, model.sources[source].channels[i]) for source, i in self.channels]
        return np.abs([by_component(model, s, FACTOR).get(name, 1.0) for s, name in names])

    def _telling(self, rows: Residuals) -> Residuals:
        stamps, outages = self.packed.stamps, self.outages
        first, last = stamps[outages.first], stamps[outages.stop - 1]
        begins = first + np.isin(outages.source, self.slow) * ((last - first) // _UNSCORED)
        return rows.where(stamps[rows.reading] >= begins[rows.outage])

    def _excess(self, rows: Residuals) -> float:
        if len(rows.miss) < FEWEST_VALUES // 4:
            return 0.0
        seconds = (self.packed.stamps[rows.reading] - self.packed.stamps[0]) / 1e9
        ratio = overconfidence(normalised(rows), seconds, self.subjects.of(rows), self.horizon)
        return math.log10(max(ratio, 1e-6))

    def _against_truth(self, grade: Grade, played: Replay) -> Grade:
        assert self.reference is not None
        estimator = self._estimator()
        track = make_track(estimator, self.moments, played.beliefs)
        if not len(track.stamps) and self.baseline is not None:
            return grade._replace(loss=math.inf, excess=self.baseline.excess)
        errors = next(iter(score(estimator.model.space, track, *self.reference).values()))
        excess = np.array([math.log10(max(errors.nees, 1e-6))])
        loss = _log_error(errors, bool(self.reference.truth.states))
        return grade._replace(loss=loss, excess=excess, rmse=errors.rmse, nees=errors.nees)

    def _estimator(self) -> MonitoredEstimator:
        key = (self.model, self.tunables)
        if getattr(_local, "key", None) != key:
            _local.estimator, _local.key = MonitoredEstimator(pickle.loads(self.model)), key
        return _local.estimator


def _log_error(errors: Errors, mixed_units: bool) -> float:
    squares = np.mean(errors.errors**2, axis=0)
    return 0.5 * float(np.mean(np.log((squares if mixed_units else squares.sum()) + 1e-30)))


def _forecast_loss(rows: Residuals) -> float:
    """The negative log likelihood of withheld values.

    The scatter of a single value is fitted here, and not taken from the model: the filter needs
    a larger variance than that when errors persist from one value to the next.
    """
    rows = rows.where(slice(None, None, -(-len(rows.miss) // _MOST_VALUES)))
    # The floor keeps a value that is always forecast exactly from being infinitely likely.
    squares = rows.miss**2 + 1e-4 * np.mean(rows.miss**2) + 1e-30
    noise = rows.noise * np.mean(squares / rows.noise)
    least = 1e-6 * noise
    for _ in range(12):
        variance = rows.spread + noise
        share, pull = noise / variance, (_TAILS + 1) * squares / (_TAILS * variance + squares)
        noise = np.maximum(noise * (np.sum(share * pull) / np.sum(share)) ** 1.5, least)
    variance = rows.spread + noise
    tails = (_TAILS + 1) * np.log1p(squares / variance / _TAILS)
    return 0.5 * float(np.mean(np.log(variance) + tails))
