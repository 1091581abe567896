"""The error budget: how much of the position's variance each error term causes."""

import math
from typing import Any

import numpy as np

from rspkf_ros.analysis.recording import Recording
from rspkf_ros.fusion.errors.learnt_terms import explained_covariance
from rspkf_ros.health.term_words import is_at_prior, sentence
from rspkf_ros.model.terms import SLOW

_MOMENTS = 200  # At which the shares are taken. They change slowly.
_WORTH_IT = 0.1  # The share of the variance that is 5% of the deviation.
_MEASURE = "Measure it, and give it a 'mean' and a narrow 'deviation' under the sensor's 'terms'"
_STEPS = {SLOW: "No calibration removes it: get a better sensor, or add an independent one"}


def error_budget(run: Recording) -> dict[str, Any]:
    """Each term as the run left it, with its share of the variance, averaged over the run."""
    model, terms = run.estimator.model, run.estimator.terms(run.beliefs[-1])
    position, groups = [*model.space.pose.position.values()], [[*t.term.places] for t in terms]
    groups.append([place for group in groups for place in group])
    rows = []
    for row in run.spread_rows(_MOMENTS) if terms else ():
        joint = run.estimator.layout.joint_covariance(run.beliefs[row])
        if (whole := joint[position, position].sum()) > 0:
            rows.append([explained_covariance(joint, position, g).trace() / whole for g in groups])
    *shares, together = np.mean(rows, axis=0).tolist() if rows else [math.nan] * len(groups)
    step = "No term matters much. More frequent or less noisy readings would help." if rows else ""
    if max(shares, default=0) >= _WORTH_IT:
        worst = terms[np.argmax(shares)]
        step = f"{worst.name} matters most. {_STEPS.get(worst.term.effect, _MEASURE)}."
    listed = {
        one.name: {"value": one.mean, "deviation": one.deviation, "at_prior": is_at_prior(one)}
        | {"text": sentence(model, one), "share": share}
        for one, share in zip(terms, shares, strict=True)
    }
    return {"terms": listed, "terms_share": together, "next_step": step}
