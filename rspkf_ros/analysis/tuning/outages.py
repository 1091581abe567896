"""When to withhold each sensor, and for how long."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from rspkf_ros.analysis.forecast import Outages, Residuals
from rspkf_ros.analysis.scores import wrap
from rspkf_ros.analysis.tuning.objective import Trial, wildest
from rspkf_ros.model.model import Model

_MOST_OUTAGES = 400
_WHITE = -0.35  # Steps of white noise correlate by -0.5, and those of slow errors by about 0.


class Withholding(NamedTuple):
    """How one source is put to the test."""

    seconds: float
    white: bool
    """Its errors do not persist, so the forecast of its very next values tells the truth."""

    @property
    def layers(self) -> list[tuple[float, float]]:
        """The length and the delay of each row of outages. Long ones show drift, short ones lag."""
        second = (self.seconds / 8, 0.0) if self.white else (self.seconds, self.seconds / 2)
        return [(self.seconds, 0.0), second]


def with_outages(trial: Trial, plans: dict[int, Withholding]) -> Trial:
    """The trial with these sources withheld in turn."""
    slow = tuple(source for source, plan in plans.items() if not plan.white)
    layers = [(source, *layer) for source, plan in plans.items() for layer in plan.layers]
    return replace(trial, outages=_outages(trial, layers), slow=slow)


def _outages(trial: Trial, layers: list[tuple[int, float, float]]) -> Outages:
    """For each layer, outages end to end, or spread evenly if there would be too many."""
    stamps, sources, found = trial.packed.stamps, trial.packed.sources, []
    span = sum(int(stamps[part[-1]] - stamps[part[0]]) for part in trial.stretches)
    for (source, seconds, delay), part in product(layers, trial.stretches):
        own = part.start + np.flatnonzero(sources[part.start : part.stop] == source)
        if len(own):
            length, times = round(seconds * 1e9), stamps[own]
            every = max(length, span // _MOST_OUTAGES, 1)
            # The very first outage waits, so that the filter has found the state.
            wait = round((delay + trial.horizon * (part.start == 0)) * 1e9)
            first = np.unique(np.searchsorted(times, np.arange(times[0] + wait, times[-1], every)))
            last = np.maximum(np.searchsorted(times, times[first] + length) - 1, first)
            found += [(a, b + 1, source) for a, b in zip(own[first], own[last], strict=True)]
    return Outages(*np.array(sorted(found), np.int64).reshape(-1, 3).T.copy())


def plan_outages(model: Model, trial: Trial) -> dict[int, Withholding]:
    """From the forecasts of the model as given."""
    sources = dict.fromkeys(source for source, _ in trial.channels)
    trial = replace(trial, outages=_outages(trial, [(s, trial.horizon, 0.0) for s in sources]))
    forecasts = trial.run(np.array([tunable.start for tunable in trial.tunables])).forecasts
    seconds, white = dict.fromkeys(sources, 0.0), dict.fromkeys(sources, True)
    for (source, channel), rows in zip(trial.channels, trial.by_channel(forecasts), strict=True):
        if len(rows.miss):
            rows, sensor = rows.where(np.abs(rows.miss) <= wildest(rows)), model.sources[source]
            angle = sensor.settings["channels"][sensor.channels[channel]]["angle"]
            seconds[source] = max(seconds[source], _horizon(trial, rows, angle))
            white[source] &= _is_white(trial, rows)
    return {s: Withholding(seconds[s] or trial.horizon, white[s]) for s in sources}


def _horizon(trial: Trial, rows: Residuals, angle: bool) -> float:
    """When forecasts get no better than the average value: soon for a gyro, late for a position."""
    stamps = trial.packed.stamps
    ages = (stamps[rows.reading] - stamps[trial.outages.first[rows.outage]]) / 1e9
    scatter = rows.value - np.mean(rows.value)
    if angle:
        scatter = wrap(rows.value - np.angle(np.mean(np.exp(1j * rows.value))))
    for end in trial.horizon / 2.0 ** np.arange(10, 0, -1):
        recent = np.abs(rows.miss[(ages >= end / 2) & (ages < end)])
        if len(recent) >= 5 and np.mean(recent) > np.mean(np.abs(scatter)):
            return float(end)
    return trial.horizon


def _is_white(trial: Trial, rows: Residuals) -> bool:
    """Within an outage the filter cannot follow the sensor, so its tuning hardly matters here."""
    subjects = trial.subjects.of(rows)
    order = np.lexsort((subjects, rows.outage))
    same = (np.diff(subjects[order]) == 0) & (np.diff(rows.outage[order]) == 0)
    steps = np.where(same, np.diff(rows.miss[order]), 0.0)
    pairs = same[1:] & same[:-1]
    early, late = steps[:-1][pairs], steps[1:][pairs]
    return bool(early @ late < _WHITE * np.sqrt((early @ early) * (late @ late)))
