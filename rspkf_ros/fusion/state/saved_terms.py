"""The learnt error terms in a saved state, and which of them still hold under today's model."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rspkf_ros.digests import digest
from rspkf_ros.fusion.errors.error_records import Cause, Size
from rspkf_ros.fusion.errors.noise_learning import LARGEST_SCALE, SMALLEST_SCALE
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import check_covariance
from rspkf_ros.model.terms import SLOW, Term
from rspkf_ros.parameters.model_keys import SUBSCRIPTION

_NOISE_KEYS = {"variance", "default_variance", "variance_scale", "covariance"}
_IDLE_KEYS = {*SUBSCRIPTION, "terms", "bias_variance", "bias_noise", "scale_variance"}
_IDLE_KEYS -= {"delay", "mount", "stamp", *_NOISE_KEYS}
"""A sensor's keys that leave its readings as they are. Any other may correct what was learnt."""
_TERM_KEYS = ("mean", "per", "label", "learn")
_WIDEST_LOG = math.log(LARGEST_SCALE / SMALLEST_SCALE)


def _without(tree: Any, keys: set[str]) -> Any:
    if isinstance(tree, Mapping):
        return {str(key): _without(part, keys) for key, part in tree.items() if key not in keys}
    return tree


def _meaning(model: Model, term: Term) -> str:
    """A digest of the settings from which the term's value is counted."""
    tree, given = model.document.tree, term.settings
    sensor = {**(tree.get("inputs") or {}), **(tree.get("sensors") or {})}[term.source]
    parts: list[Any] = [{key: part for key, part in sensor.items() if key not in _IDLE_KEYS}]
    if term.effect == SLOW:  # Its sizes are factors on the stated noise and on its own prior.
        parts.append(given)
    else:
        parts = [_without(parts[0], _NOISE_KEYS), [given[key] for key in _TERM_KEYS]]
    if given["label"]:
        parts.append(model.settings["tables"].get(sensor.get("anchors")))
    if "kind" not in sensor:
        parts += [tree.get(key) for key in ("constants", "define")]
    plain = json.loads(json.dumps(parts, default=str), parse_int=float)  # 1 and 1.0 are the same.
    return digest(json.dumps(plain, sort_keys=True))[:16]


def describe_terms(estimator: Estimator) -> dict[str, Any]:
    """The keys that a saved state gains. A constant's row has the states, then the constants."""
    model, belief = estimator.model, estimator.estimate.belief
    sizes, terms, places = estimator.runtime.errors.sizes(belief), {}, dict[str, int]()
    for learnt in estimator.terms(belief):
        name, term = learnt.name, learnt.term
        terms[name] = dict[str, Any](meaning=_meaning(model, term))
        if name in sizes:
            size = Size.over(sizes[name])
            terms[name] |= {"logs": size.logs.tolist(), "doubts": size.doubts.tolist()}
        elif term.effect != SLOW:
            terms[name]["prior_deviation"] = learnt.prior_deviation
            places |= {name: term.places[0]} if term.is_added else {}
    joint, at = estimator.layout.joint_covariance(belief), [*places.values()]
    rows = (joint + joint.T)[np.ix_(at, [*range(model.space.n), *at])] / 2
    constants = {"names": [*places], "mean": belief[at].tolist(), "covariance": rows.tolist()}
    return {"terms": terms, "constants": constants} if terms else {}


def joint_belief(saved: Mapping[str, Any]) -> tuple[list[str], Vector, Matrix]:
    """Names, mean and covariance of the states, then of the constant terms."""
    constants = saved.get("constants", {"names": [], "mean": [], "covariance": []})
    n, k = len(set(saved["states"])), len(set(constants["names"]))
    own = np.array(saved["covariance"], float).reshape(n, n)
    rows = np.array(constants["covariance"], float).reshape(k, n + k)
    means = np.array(saved["mean"], float).reshape(n), np.array(constants["mean"], float).reshape(k)
    covariance = np.vstack([np.hstack([own, rows[:, :n].T]), rows])
    return [*saved["states"], *constants["names"]], np.concatenate(means), covariance


def check_terms(saved: Mapping[str, Any]) -> None:
    """Raise what a lookup would, or say what is damaged."""
    for name, entry in saved.get("terms", {}).items():
        if not (entry["meaning"] and 0 <= entry.get("prior_deviation", 0) < math.inf):
            raise ValueError(f"the prior of {name} is out of range")
        if "logs" in entry:
            logs = np.array(entry["logs"], float).reshape(len(Cause))
            doubts = np.array(entry["doubts"], float).reshape(len(Cause), len(Cause))
            if not ((abs(logs) < _WIDEST_LOG).all() and np.isfinite(doubts).all()):
                raise ValueError(f"the size of {name} is out of range")
            check_covariance((doubts + doubts.T) / 2, name, definite=False)


def set_belief(estimator: Estimator, saved: Mapping[str, Any]) -> None:
    """Give a filter that is at its prior the states and terms that it shares with a saved one."""
    model, runtime, f = estimator.model, estimator.runtime, estimator.runtime.filter
    names, mean, covariance = joint_belief(saved)
    ours = {name: place for place, name in enumerate(model.states)}
    sizes, narrowed = runtime.errors.sizes(runtime.belief), {}
    for learnt in estimator.terms(runtime.belief):
        term, place = learnt.term, learnt.term.places[0]
        if (entry := saved.get("terms", {}).get(learnt.name)) is None:
            continue
        if entry["meaning"] != _meaning(model, term):
            ours.pop(term.settings["state"], None)
        elif learnt.name in sizes and "logs" in entry:
            size = Size.over(sizes[learnt.name])
            size.learnt_at = f.scope[model.space.size]
            size.usual[:] = np.ravel(entry["logs"])
            size.logs[:], size.doubts[:] = np.ravel(entry["logs"]), np.ravel(entry["doubts"])
        elif term.effect != SLOW and not model.space.states_pushed_by(term):
            # Not how a gyro warms up, which counts from the start.
            ours[learnt.name] = place
            if learnt.prior_deviation < entry.get("prior_deviation", 0):
                narrowed[place] = f.scope[place], learnt.prior_deviation**2
    theirs = [i for i, name in enumerate(names) if name in ours]
    places = [ours[names[i]] for i in theirs]
    runtime.set_states(places, mean[theirs], covariance[np.ix_(theirs, theirs)])
    for place, (centre, variance) in narrowed.items():
        if f.covariance[place, place] > variance:  # As a measurement at the prior's mean would.
            kept = variance / f.covariance[place, place]
            f.scope[place] = centre + kept * (f.scope[place] - centre)
            f.covariance[place, :] *= kept
            f.covariance[:, place] *= kept
            f.covariance[place, place] = variance
