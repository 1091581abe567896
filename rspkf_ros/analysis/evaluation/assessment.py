"""Everything that one filter did on one bag, as arrays and as figures."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rspkf_ros.analysis.evaluation.error_budget import error_budget
from rspkf_ros.analysis.forecast import Residuals, replay
from rspkf_ros.analysis.innovations import (
    Subjects,
    default_horizon,
    normalised,
    overconfidence,
    whiteness,
)
from rspkf_ros.analysis.recording import Recording, make_track
from rspkf_ros.analysis.scores import Errors, Track, score, with_poses
from rspkf_ros.analysis.smoothing.smoother import Smoother
from rspkf_ros.analysis.truth import Truth
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.statuses import STATUSES
from rspkf_ros.model.model import Model

Figures = dict[str, Any]
"""Plain values, as in the JSON."""

_FREEDOM = 4  # Of the Student's t that scores innovations, so that no outlier decides.


@dataclass(frozen=True)
class Assessment:
    """`errors` is empty without truth."""

    recording: Recording
    track: Track
    errors: dict[str, Errors]
    figures: Figures


def has_tolerance(model: Model) -> bool:
    """False for a model that is the standard filter already."""
    robust = any(s.channels and s.preparation.tolerance.number != 0 for s in model.sources)
    return robust or model.settings["filter"]["adaptive"]


def assess(recording: Recording, truth: Truth | None = None, align: bool = False) -> Assessment:
    """Score a recorded run."""
    estimator, packed = recording.estimator, recording.packed
    model = estimator.model
    errors = {}
    if truth:
        errors = score(model.space, recording.track(truth), truth, align, recording.lever(truth))
    innovations = replay(Runtime(model), packed).innovations
    subjects, sensors = Subjects(model, packed), {}
    for index, source in enumerate(model.sources):
        own = innovations.where(packed.sources[innovations.reading] == index)
        channels = {
            name: _channel(recording, own.where(own.channel == i), subjects)
            for i, name in enumerate(source.channels)
            if (own.channel == i).any()
        }
        sensors[source.name] = _sensor(recording, index) | {"channels": channels}
    figures = {
        "errors": {name: found.summary() for name, found in errors.items()},
        "sensors": sensors,
        "events": dict(estimator.health.events),
        "findings": [
            {"sensors": one.sensors, "cause": one.cause, "time": one.stamp / 1e9, "mend": one.mend}
            for one in estimator.health.findings()
        ],
        "learnt": estimator.learnt()._asdict(),
        **error_budget(recording),
    }
    return Assessment(recording, with_poses(model.space, recording.track()), errors, figures)


def smoothed_track(own: Assessment) -> Track:
    """At the stamps of the filter's own track."""
    estimator, wanted = own.recording.estimator, set(own.track.stamps.tolist())
    estimates = Smoother(estimator.model).of_packed(own.recording.packed)
    kept = {e.stamp: e.belief for e in estimates if e.stamp in wanted}
    track = make_track(estimator, np.array(list(kept)), np.array(list(kept.values())))
    return with_poses(estimator.model.space, track)


def _sensor(recording: Recording, index: int) -> Figures:
    health, messages = recording.estimator.health.sources[index], recording.messages
    thetas = messages["theta"][(messages["source"] == index) & (messages["values"] > 0)]
    parts = zip(STATUSES, health.dropped, health.counts, strict=True)
    return {
        "messages": health.summary(),
        "parts_left_out": {name: part - whole for name, part, whole in parts if part > whole},
        "values": health.freedom,
        "nis": health.nis / health.freedom if health.freedom else None,
        "median_theta": float(np.median(thetas)) if len(thetas) else None,
    }


def _fit(rows: Residuals) -> float:
    """A log likelihood in units of the values' own spread, so that a `factor` gains nothing."""
    variance, spread = rows.variance, rows.value.var()
    misfit = (_FREEDOM + 1) * np.log1p(rows.miss**2 / variance / _FREEDOM)
    return float(np.sum(np.log(spread / variance) - misfit) / 2) if spread else 0.0


def _channel(recording: Recording, rows: Residuals, subjects: Subjects) -> Figures:
    stamps = recording.packed.stamps
    scores, about = normalised(rows), subjects.of(rows)
    seconds = (stamps[rows.reading] - stamps[0]) / 1e9
    horizon = default_horizon(max((stamps[-1] - stamps[0]) / 1e9, 1e-6))
    white = whiteness(scores, about)
    return {
        "values": len(scores),
        "bias": float(np.mean(rows.miss)),
        "rms": math.sqrt(np.mean(rows.miss**2)),
        "nis": float(np.mean(rows.miss**2 / rows.variance)),
        "fit": _fit(rows),
        "autocorrelation": white.correlations.tolist(),
        "whiteness_p": white.p_value,
        "overconfidence": overconfidence(scores, seconds, about, horizon),
    }
