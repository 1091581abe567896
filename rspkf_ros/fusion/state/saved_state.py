"""The state as a file: what is kept, and how a filter goes on from it."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE
from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions import geometry
from rspkf_ros.files import read_text, write_whole
from rspkf_ros.fusion.errors.adaptation_memory import check_saved
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.outputs.output_layout import TWIST
from rspkf_ros.fusion.state.overrides import lasting_values
from rspkf_ros.fusion.state.saved_terms import check_terms, describe_terms, joint_belief, set_belief
from rspkf_ros.model.source import check_covariance
from rspkf_ros.presets.symbols import DATUM

SavedState = dict[str, Any]

_FORMAT, _VERSION = "rspkf_ros state", 1
_FARTHEST_DATUM = 20_000.0  # Metres. Further off, north and up themselves turn too much.
_MOST_BYTES = 4_000_000


def describe_state(estimator: Estimator) -> SavedState:
    """Plain values, which share nothing with the filter."""
    estimate, outputs = estimator.estimate, estimator.outputs()
    twist = np.zeros(6) if outputs is None else outputs[TWIST]
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "stamp": estimate.stamp,
        "states": list(estimator.model.states),
        "mean": estimate.mean.tolist(),
        "covariance": estimate.covariance.tolist(),
        "heading_variance_holds": True,
        "held": {name: estimate.belief[at] for name, at in lasting_values(estimator.model).items()},
        "speed": float(np.linalg.norm(twist[:3])),
        "turn_rate": float(np.linalg.norm(twist[3:])),
        **estimator.runtime.adaptation.saved(),
        **describe_terms(estimator),
    }


def write_state(saved: SavedState, path: Path) -> None:
    """Whole or not at all, and only what could be restored."""
    if damage := _damage(saved):
        raise RspkfError(f"The filter's state is unsound ({damage}). Reset it.")
    try:
        write_whole(path, json.dumps(saved) + "\n")
    except OSError as error:
        raise RspkfError(f"Cannot write {path}: {error.strerror}. Check state_file.") from None


def read_state(path: Path, owner: str) -> SavedState:
    """A sound state of the node with this full name. Earlier releases named no owner."""
    try:
        saved = json.loads(read_text(path, _MOST_BYTES))
    except (ValueError, RecursionError):
        saved = None
    if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
        raise RspkfError(f"{path} is not a saved state. Move it away, or change state_file.")
    if saved.get("version") != _VERSION:
        raise RspkfError(f"{path} was saved by a later release. Upgrade, or move the file away.")
    if saved.get("owner", owner) != owner:
        raise RspkfError(
            f"{path} is the state of {saved['owner']}, and this node is {owner}. Give each node a "
            "state_file of its own. If the node was only renamed, change 'owner' in that file."
        )
    if damage := _damage(saved):
        raise RspkfError(f"{path} is damaged ({damage}). Move it away.")
    return saved


def _damage(saved: SavedState) -> str:
    try:
        _, mean, covariance = joint_belief(saved)
        others = [saved.get(key, 0) for key in ("saved_at", "speed", "turn_rate")]
        if not all(map(math.isfinite, [*mean, *covariance.flat, *saved["held"].values(), *others])):
            return "a number is not finite"
        check_saved(saved)
        check_terms(saved)
        check_covariance(covariance, "its covariance", definite=False)
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError, RspkfError) as error:
        return str(error)
    return ""


def _under_new_datum(
    estimator: Estimator, path: Path, held: dict, mean: dict[str, float]
) -> dict[int, float]:
    """New values by place, if the state was saved under another datum than the model gives."""
    model, space = estimator.model, estimator.model.space
    new, old = model.document.tree.get("datum"), [held.get(name, 0) for name in DATUM]
    if new is None or not held.get("has_datum") or "has_datum" not in space.held:
        return {}
    new = [float(part) for part in np.ravel(new)]
    if new == old:
        return {}
    origins = geometry.vector(*old), geometry.vector(*new)
    apart = geometry.norm(geometry.enu(*origins)).value
    if apart > _FARTHEST_DATUM or not {"x", "y"} <= mean.keys() & set(space.names):
        raise RspkfError(
            f"{path} was saved under the datum {old}, {apart / 1e3:,.1f} km from the model's. "
            "Go back to that datum, or move the file away."
        )
    place = geometry.geodetic(geometry.vector(*(mean.get(axis, 0) for axis in "xyz")), origins[0])
    moved = zip("xyz", geometry.enu(place, origins[1]), strict=True)
    values = {space.names.index(axis): part.value for axis, part in moved if axis in space.names}
    return values | {space.held[name]: part for name, part in zip(DATUM, new, strict=True)}


def restore_state(estimator: Estimator, path: Path, owner: str) -> SavedState:
    """Start again from a saved state, at the next message's stamp. Returns what the file holds.

    States and terms are matched by name. One that the file lacks keeps its prior.
    """
    saved, model = read_state(path, owner), estimator.model
    names = list(saved["states"])
    mean = np.array(saved["mean"], float).ravel()
    if 2 * sum(name in model.states for name in names) <= len(names):
        message = f"{path} holds the states {names}, which are not this model's."
        raise RspkfError(f"{message} Move it away, or change state_file.")
    moved = _under_new_datum(estimator, path, saved["held"], dict(zip(names, mean, strict=True)))
    estimator.runtime.reset()
    set_belief(estimator, saved)
    estimator.runtime.adaptation.restore(saved)
    f = estimator.runtime.filter
    for name, at in lasting_values(model).items():
        f.scope[at] = saved["held"].get(name, 0)
    heading = model.body.heading
    if saved["held"].get("heading_started") == 0 and not saved.get("heading_variance_holds"):
        # An earlier release kept the heading's variance small until it had found the heading.
        known = f.covariance[heading, heading]
        if model.settings["body"]["search"] and known < MAX_ANGLE_VARIANCE:
            f.covariance[heading, heading] = MAX_ANGLE_VARIANCE
    f.scope[list(moved)] = list(moved.values())
    estimator.restart()
    return saved
