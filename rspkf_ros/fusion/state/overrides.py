"""Change the state from outside: set a pose, save the state, and restore it."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE
from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.graph import node
from rspkf_ros.files import atomic_output, read_text
from rspkf_ros.fusion.errors.adaptation_memory import check_saved
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.inputs.frames import normalised
from rspkf_ros.model.model import DATUM
from rspkf_ros.model.source import check_covariance
from rspkf_ros.parameters.output_keys import POSE_VALUES

STATE_FORMAT = "rspkf_ros state"
STATE_VERSION = 1

_SMALLEST_VARIANCE = 1e-9  # RViz sends zeros for what it does not know about.
_FARTHEST_DATUM = 20_000.0  # Metres. Further off, north and up themselves turn too much.
_MOST_BYTES = 4_000_000


def _flags(estimator: Estimator) -> dict[int, list[int]]:
    """The place of each start rule's flag, with the states that it sets."""
    n, flags = estimator.model.space.n, {}
    for flag, rule in (start for source in estimator.model.sources for start in source.starts):
        flags[flag] = [i for i in range(n) if rule.outputs[1 + i] is not node("scope", value=i)]
    return flags


def _lasting(estimator: Estimator) -> dict[str, int]:
    """The held values that belong with the state."""
    model, flags = estimator.model, _flags(estimator)
    persist = model.settings["persist"]
    return {name: at for name, at in model.space.held.items() if flags.get(at) or name in persist}


def set_pose(estimator: Estimator, pose: Sequence[float], covariance: Sequence[float]) -> None:
    """Move the states that `outputs.odometry.values` names to a pose in the world frame.

    `pose` is x y z qx qy qz qw, and `covariance` its 36 numbers.
    """
    model, f = estimator.model, estimator.runtime.filter
    clean, given = normalised(pose), np.reshape(covariance, (6, 6))
    if clean is None or not np.isfinite(given).all():
        raise RspkfError("The pose holds NaN, or its quaternion is no rotation. Send a valid one.")
    parts = geometry.vector(*clean)
    turn = geometry.Rotation(parts[3:6], parts[6])
    values, places = model.settings["outputs"]["odometry"]["values"], model.space.places
    targets = {
        places[values[name]][0]: (row, value.value)
        for row, (name, value) in enumerate(
            zip(POSE_VALUES, parts[:3] + geometry.euler(turn), strict=True)
        )
        if isinstance(values[name], str) and values[name] in places
    }
    if isinstance(values["orientation"], str) and values["orientation"] in places:
        for axis, value in enumerate(geometry.rotvec(turn)):
            targets[places[values["orientation"]][axis]] = 3 + axis, value.value
    if not targets:
        raise RspkfError("No pose value under outputs.odometry.values is a plain state. Name one.")
    states, rows = list(targets), [row for row, _ in targets.values()]
    block = given[np.ix_(rows, rows)]
    check_covariance(block, "The pose's covariance", definite=False)
    f.scope[states] = [value for _, value in targets.values()]
    f.covariance[states, :] = f.covariance[:, states] = 0.0
    f.covariance[np.ix_(states, states)] = (block + block.T) / 2 + _SMALLEST_VARIANCE * np.eye(
        len(rows)
    )
    for flag, started in _flags(estimator).items():
        if set(started) & set(states):
            f.scope[flag] = 1.0
    lasting = _lasting(estimator).values()
    for source in (source for source in model.sources if not source.is_input):
        # A relative pose sensor must take its bearings again.
        f.scope[[place for place in source.keep_places if place not in lasting]] = 0.0
    estimator.forget()


def save_state(estimator: Estimator, path: Path) -> None:
    """Write the state whole. Only an earlier saved state is replaced."""
    if path.exists():
        _read(path)
    estimate = estimator.estimate
    saved = {
        "format": STATE_FORMAT,
        "version": STATE_VERSION,
        "stamp": estimate.stamp,
        "states": estimator.model.states,
        "mean": estimate.mean.tolist(),
        "covariance": estimate.covariance.tolist(),
        "heading_variance_holds": True,
        "held": {name: estimate.belief[at] for name, at in _lasting(estimator).items()},
        **estimator.runtime.adaptation.saved(),
    }
    try:
        with atomic_output(path, force=True) as draft:
            draft.write_text(json.dumps(saved) + "\n", encoding="utf-8")
    except OSError as error:
        raise RspkfError(f"Cannot write {path}: {error.strerror}. Check state_file.") from None


def _read(path: Path) -> dict:
    try:
        saved = json.loads(read_text(path, _MOST_BYTES))
    except (ValueError, RecursionError):
        saved = None
    if not isinstance(saved, dict) or saved.get("format") != STATE_FORMAT:
        raise RspkfError(f"{path} is not a saved state. Move it away, or change state_file.")
    if saved.get("version") != STATE_VERSION:
        raise RspkfError(f"{path} was saved by a later release. Upgrade, or move the file away.")
    return saved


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


def restore_state(estimator: Estimator, path: Path) -> None:
    """Start again from a saved state, at the next message's stamp.

    States are matched by name. One that the file lacks keeps its prior.
    """
    saved, states = _read(path), estimator.model.states
    try:
        names = list(saved["states"])
        mean = np.array(saved["mean"], float).reshape(len(names))
        covariance = np.array(saved["covariance"], float).reshape(len(names), len(names))
        held = {at: float(saved["held"].get(name, 0)) for name, at in _lasting(estimator).items()}
        if not np.isfinite([*mean, *covariance.ravel(), *held.values()]).all():
            raise ValueError("a number is not finite")
        check_saved(saved)
        check_covariance(covariance, "its covariance", definite=False)
    except (AttributeError, KeyError, TypeError, ValueError, RspkfError) as error:
        raise RspkfError(f"{path} is damaged ({error}). Move it away.") from None
    theirs = [i for i, name in enumerate(names) if name in states]
    if 2 * len(theirs) <= len(names):
        message = f"{path} holds the states {names}, which are not this model's."
        raise RspkfError(f"{message} Move it away, or change state_file.")
    moved = _under_new_datum(estimator, path, saved["held"], dict(zip(names, mean, strict=True)))
    estimator.runtime.reset()
    estimator.runtime.adaptation.restore(saved)
    f, ours = estimator.runtime.filter, [states.index(names[i]) for i in theirs]
    f.covariance[ours, :] = f.covariance[:, ours] = 0.0
    f.scope[ours] = mean[theirs]
    f.covariance[np.ix_(ours, ours)] = covariance[np.ix_(theirs, theirs)]
    f.scope[list(held)] = list(held.values())
    body = estimator.model.body
    if saved["held"].get("heading_started") == 0 and not saved.get("heading_variance_holds"):
        # An earlier release kept the heading's variance small until it had found the heading.
        known = f.covariance[body.heading, body.heading]
        if estimator.model.settings["body"]["search"] and known < MAX_ANGLE_VARIANCE:
            f.covariance[body.heading, body.heading] = MAX_ANGLE_VARIANCE
    f.scope[list(moved)] = list(moved.values())
    estimator.restart()
