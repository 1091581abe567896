"""The initial mean and covariance, and starting from a first measurement where they are absent."""

import numpy as np

from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions.parser import ExpressionError
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.model.source import check_covariance
from rspkf_ros.model.space import StateSpace
from rspkf_ros.model.terms import SLOW
from rspkf_ros.parameters.document import Tree

_WAITING_VARIANCE = 1e6
"""Of a state that waits for its first measurement."""


def add_direct_starts(settings: Tree) -> None:
    """Let a channel whose model is just a state start that state, if it has no prior."""
    initial = settings["initial"]
    given = [initial[key] for key in ("mean", "variance", "covariance") if initial[key] is not None]
    if not all(isinstance(entry, dict) for entry in given):
        return
    for sensor in settings["sensors"].values():
        for name, channel in sensor["channels"].items() if sensor["each"] is None else ():
            state = channel["model"]
            if state not in settings["states"] or any(state in entry for entry in given):
                continue
            value = channel["value"]
            if channel["field"] is not None:
                value = f"_{name}_field"
                sensor["read"][value] = channel["field"]
            if value is None or channel["variance"] is None:
                continue
            rule: Tree = {"mean": {state: value}, "variance": {state: channel["variance"]}}
            rule |= {"when": channel["when"], "fuse": False, "at": "start", "says": None}
            sensor["start"].setdefault(state, rule)


def with_terms(space: StateSpace, mean: Vector, covariance: Matrix) -> tuple[Vector, Vector]:
    """The means and variances of states and terms. A slow error gets its own when first seen."""
    added = [term for term in space.terms if term.is_added for _ in term.places]
    means = [term.settings["mean"] for term in added]
    variances = [0.0 if term.effect == SLOW else term.settings["deviation"] ** 2 for term in added]
    return np.append(mean, means), np.append(covariance.diagonal(), variances)


def build_prior(space: StateSpace, settings: Tree) -> tuple[Vector, Matrix]:
    """The mean (n,) and the covariance (n, n)."""
    initial, n = settings["initial"], space.n
    mean = np.zeros(n)
    for place, value in space.means(initial["mean"], space.constants, "initial.mean").items():
        mean[place] = value.value
    if initial["covariance"] is not None:
        if initial["variance"] is not None:
            raise RspkfError("takes 'variance' or 'covariance'. Remove one.")
        try:
            if len(initial["covariance"]) != n * n:
                count = len(initial["covariance"])
                raise RspkfError(f"has {count} values. {n} states need {n * n}, row by row.")
            covariance = np.reshape(initial["covariance"], (n, n))
            check_covariance(covariance, "it", definite=False)
        except RspkfError as error:
            raise ExpressionError(str(error), "initial.covariance") from None
        return mean, covariance
    variances = np.full(n, np.nan)
    for source in (*settings["inputs"].values(), *settings["sensors"].values()):
        for rule in source["start"].values():
            for name in space.by_state(rule["variance"], "start"):
                variances[list(space.place(name))] = _WAITING_VARIANCE
    given = space.variances(initial["variance"], space.constants, "initial.variance")
    for place, value in given.items():
        variances[place] = value.value
    if missing := [name for name, v in zip(space.names, variances, strict=True) if np.isnan(v)]:
        message = f"is missing for {', '.join(missing)}, and no sensor measures that directly."
        raise ExpressionError(f"{message} Give a variance for each state.", "initial.variance")
    return mean, np.diag(variances)
