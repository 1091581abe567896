"""What an attack's bag tells a replay: which limits suit it, and which sensors were made faulty."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.adversary.bags.sample_bag import TRUTH_NAME, replayed
from rspkf_ros.adversary.bags.template import Template
from rspkf_ros.adversary.samplers.samples import Samples
from rspkf_ros.analysis.scores import Errors, Track, score
from rspkf_ros.analysis.truth import Truth
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.statuses import STATUSES, Status
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import scored_states
from rspkf_ros.parameters.declare import number

MARGIN = 1.1
"""On the figures of the model that a bag was drawn for. A replay in lockstep repeats those."""
LIMITS = {"max_error": "max", "max_rmse": "rmse", "max_deviation": "deviation"}
"""Those that a bag suggests, each with its key in `Errors.summary`."""

_KEY = "rspkf_replay"


class Expectation(NamedTuple):
    """Of one bag."""

    limits: dict[str, float]
    states: Sequence[str] = ()
    """Those that the limits are of."""
    topics: Sequence[str] = ()
    """Those of which the model used some message, as the bag names them."""
    faulty: Sequence[str] = ()

    def custom_data(self) -> dict[str, str]:
        """For the bag's metadata."""
        return {_KEY: json.dumps(self._asdict())}


def expect(
    model: Model, template: Template, samples: Samples, index: int, faulty: Sequence[str]
) -> tuple[Expectation, Errors]:
    """Filter a sample's own bytes as the node will. Also returns the errors of all states."""
    stamps, means, covariances, used = [], [], [], set()
    for estimate in replayed(Estimator(model), template, samples, index):
        used |= {estimate.source} if estimate.status == STATUSES[Status.USED] else set()
        if estimate.stamp:
            stamps.append(estimate.stamp)
            means.append(estimate.mean)
            covariances.append(estimate.covariance)
    track = Track(np.array(stamps), np.array(means), np.array(covariances))
    is_known = np.isfinite(samples.states[index, :, 0])
    true = dict(zip(model.states, samples.states[index, is_known].T, strict=True))
    errors = score(model.space, track, Truth(TRUTH_NAME, samples.stamps[is_known], states=true))
    places = scored_states(model).places
    figures = errors["state"].part(places).summary()
    limits = {name: MARGIN * figures[key] for name, key in LIMITS.items()}
    topics = sorted({template.names[s.topic] for s in model.sources if s.name in used})
    return Expectation(limits, [model.states[i] for i in places], topics, faulty), errors["state"]


def read_expectation(bag: Bag) -> Expectation:
    """A bag that says nothing expects nothing. An early one names its faulty sensor elsewhere."""
    try:
        if _KEY not in bag.custom:
            sensor = json.loads(bag.custom.get("rspkf_attack", "{}")).get("fault_sensor")
            return Expectation({}, faulty=[sensor.partition(".")[0]] if sensor else [])
        given: dict[str, Any] = json.loads(bag.custom[_KEY])
        limits = {key: number(0).convert(given["limits"][key]) for key in given["limits"]}
        names = (list(map(str, given[key])) for key in Expectation._fields[1:])
        return Expectation({key: limits[key] for key in LIMITS if key in limits}, *names)
    except (AttributeError, LookupError, RspkfError, TypeError, ValueError) as error:
        raise RspkfError(
            f"The custom data in the metadata of {bag.path} is damaged ({error}). Draw it again."
        ) from None
