"""The route that a search keeps fixed: the recording's truth, or else its smoothed estimate.

A truth seldom has every state, and sensors must be drawn from states that agree with each other.
So the smoother supplies the rest, with the truth as one more sensor.
"""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.spatial.transform import Rotation
from scipy.special import chdtri

from rspkf_ros.adversary.world.drawn_states import drawn_states
from rspkf_ros.adversary.world.route import Route
from rspkf_ros.analysis.failures.real_pass import RealPass, real_pass
from rspkf_ros.analysis.recording import gather
from rspkf_ros.analysis.scores import Errors, Track, score, wrap
from rspkf_ros.analysis.smoothing.smoother import Smoother
from rspkf_ros.analysis.truth import Truth
from rspkf_ros.expressions.graph import leaves
from rspkf_ros.fusion.inputs.frames import Pose
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.fusion.statuses import STATUSES, Status
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.column_names import AXES
from rspkf_ros.parameters.document import Tree
from rspkf_ros.presets.preset import LEAST_NOISE

_OWN_FRAME = 1e-6  # A pose with a smaller prior variance defines the frame, wherever it starts.
_OTHER_FRAME = 1e-4  # The chance that a truth in that same frame is aligned all the same.
_CLOSEST = 0.03
"""The share of the smoother's error to which the truth is followed. Any closer, and the other
states would have to swerve with each of its glitches."""
_NEIGHBOURS = 5  # Samples of the truth over which a glitch shows.
_HEADING_DOUBT = 0.3  # Radians: the deviation of the heading from which a guided pass starts.
_MOST_PASSES = 4
_GUIDE = "rspkf_truth"
_log = logging.getLogger("rspkf")


class _Pass(NamedTuple):
    """The smoother's, over K readings."""

    means: Matrix
    variances: Matrix
    """(K, n), the same for all readings of one stamp."""
    are_used: Any


def _smooth(model: Model, packed: PackedReadings) -> _Pass:
    means, variances = np.zeros((2, len(packed.stamps), model.space.n))
    are_used = np.zeros(len(packed.stamps), bool)
    for k, estimate in enumerate(Smoother(model).of_packed(packed)):
        means[k], variances[k] = estimate.mean, estimate.covariance.diagonal()
        are_used[k] = estimate.status == STATUSES[Status.USED]
    last = np.searchsorted(packed.stamps, packed.stamps, "right") - 1
    return _Pass(means[last], variances[last], are_used)


def _track(model: Model, stamps: Integers, first: _Pass, real: RealPass) -> Track:
    """With poses made of the states, so that their errors are those of states."""
    pose, n = model.space.pose, model.space.n
    turn = list(model.space.places.get(pose.turn or "", ()))
    pick = np.zeros((n, 6))
    pick[[*pose.position.values(), *turn], [*pose.position, *range(6 - len(turn), 6)]] = 1
    values, spreads = first.means @ pick, first.variances @ pick
    poses = np.hstack([values[:, :3], Rotation.from_rotvec(values[:, 3:]).as_quat()])
    covariances = np.broadcast_to(np.eye(n), (len(stamps), n, n))
    datum = model.datum(real.belief)
    return Track(stamps, first.means, covariances, poses, spreads[:, None] * np.eye(6), datum)


def _misses(
    model: Model, track: Track, truth: Truth, align: bool, lever: Pose | None
) -> tuple[Errors, list[int]]:
    """The smoother's errors, and the states that they are of.

    Beside a position, an orientation is left out: its frame may not be the one that the robot
    drives along.
    """
    space, pose = model.space, model.space.pose
    kind, errors = next(iter(score(space, track, truth, align, lever).items()))
    if kind == "state":
        return errors, [space.names.index(name) for name in errors.names]
    places = list(space.places.get(pose.turn or "", ()))
    if kind == "position":
        places = [pose.position[AXES.index(name)] for name in errors.names]
    has_own_frame = model.initial_covariance.diagonal()[places].min() < _OWN_FRAME
    if has_own_frame and not align and errors.nees > chdtri(1, _OTHER_FRAME):
        _log.warning("%s does not start where the filter does, so it is aligned.", truth.label)
        return _misses(model, track, truth, True, lever)
    return errors if errors.misfits is None else replace(errors, errors=errors.misfits), places


def _corrected(model: Model, means: Matrix, places: list[int], errors: Matrix) -> Matrix:
    """The means, less their errors in some states."""
    step = np.zeros_like(means)
    step[:, places] = errors
    states, angles = means - step, model.space.angles
    states[:, angles] = wrap(states[:, angles])
    for axes in (slice(first, first + 3) for first in model.space.rotations):
        turned = Rotation.from_rotvec(-step[:, axes]) * Rotation.from_rotvec(means[:, axes])
        states[:, axes] = turned.as_rotvec()
    return states


def _guide(model: Model, places: list[int]) -> Tree:
    """A sensor that reads the true value of these states in turn, and then one variance."""
    space, channels = model.space, {}
    reads = {f"true_{name}": f"data[{k}]" for k, name in enumerate(space.names[i] for i in places)}
    reads["true_variance"] = f"data[{len(places)}]"
    for name, own in space.places.items():
        true = [f"true_{space.names[i]}" for i in own]
        for axis, i in enumerate(i for i in own if i in places):
            channel: Tree = {"value": true[0], "model": name, "angle": i in space.angles}
            if len(own) > 1:
                turn = f"rotvec({name} * inverse(rotation(vector({', '.join(true)}))))"
                channel = {"value": 0, "model": f"{turn}[{axis}]"}
            channels[space.names[i]] = channel | {"variance": "true_variance"}
    guide = {"topic": _GUIDE, "type": "std_msgs/msg/Float64MultiArray", "read": reads}
    return guide | {"channels": channels, "calibrate": False, "tolerance": 0}


def _guided_model(model: Model, real: RealPass, guide: Tree) -> Model:
    """One filter, since a bank's track may jump. It knows the mistakes that the bank found."""
    space, changes = model.space, {"sensors": {_GUIDE: guide}, "filter.faults": False}
    changes |= {f"define.{part.flag}": 0.0 for part in space.parts if part.flag in space.held}
    for flag in (mistake.flag for mistake in space.mistakes if mistake.flag in space.held):
        changes[f"define.{flag}"] = float(real.belief[space.held[flag]] != 0)
    document = replace(model.document, tree=model.expanded)
    return Model(document.changed(changes | {"body.search": False}))


def _with_guide(
    packed: PackedReadings, is_kept: Any, guide: int, stamps: Integers, values: Matrix
) -> PackedReadings:
    """A reading that is left out still gives the route a point: as a guide's with no elements."""
    kept, others = gather(packed, np.flatnonzero(is_kept)), packed.stamps[~is_kept]
    lengths = np.repeat([values.shape[1], 0], [len(stamps), len(others)])
    joined = PackedReadings(
        np.concatenate([kept.stamps, stamps, others]),
        np.append(kept.sources, np.full(len(lengths), guide)),
        np.append(kept.elements, lengths > 0),
        np.append(kept.starts, kept.starts[-1] + np.cumsum(lengths)),
        np.append(kept.values, values),
    )
    return gather(joined, np.argsort(joined.stamps, kind="stable"))


def _smooth_from(guided: Model, packed: PackedReadings, heading: float) -> Matrix:
    """The heading at the start is only a guess. Go on until a pass bears it out."""
    at = guided.body.heading
    for _ in range(_MOST_PASSES):
        start = {"mean": heading, "variance": _HEADING_DOUBT**2}
        changes = {f"initial.{key}.{guided.states[at]}": value for key, value in start.items()}
        means = _smooth(guided.changed(changes), packed).means
        if abs(wrap(heading - (heading := _heading(guided, means[0])))) < _HEADING_DOUBT:
            break
    return means


def _heading(model: Model, states: Vector) -> float:
    if (first := model.body.rotation) < 0:
        return float(states[model.body.heading])
    *_, z, w = Rotation.from_rotvec(states[first : first + 3]).as_quat()
    return float(wrap(2 * np.arctan2(z, w)))


def _truth_variances(errors: Errors) -> Vector:
    """The errors change smoothly but for the truth's noise, and their bends have six times that."""
    padded = np.pad(errors.errors, ((1, 1), (0, 0)), "edge")
    noise = np.mean(np.diff(padded, 2, axis=0) ** 2, axis=1) / 6
    least = max(noise.mean(), (_CLOSEST * errors.rmse) ** 2, LEAST_NOISE)
    return np.maximum(_NEIGHBOURS * maximum_filter1d(noise, _NEIGHBOURS), least)


def _follow_truth(
    model: Model,
    packed: PackedReadings,
    passes: tuple[RealPass, _Pass],
    errors: Errors,
    places: list[int],
) -> Matrix:
    """Smooth once more, with the truth in place of the sensors that would contradict it."""
    (real, first), stamps = passes, errors.stamps
    true = _corrected(
        model, first.means[np.searchsorted(packed.stamps, stamps)], places, errors.errors
    )
    guided = _guided_model(model, real, _guide(model, places))
    values = np.column_stack([true[:, places], _truth_variances(errors)])
    values = values[:, [int(str(read.path[-1])) for read in guided.sources[-1].reads]]
    is_rival = [
        not s.is_input and bool(leaves("offset", *s.observe.outputs) & set(places))
        for s in model.sources
    ]
    is_replaced = np.array(is_rival)[packed.sources]
    is_replaced &= (stamps[0] <= packed.stamps) & (packed.stamps <= stamps[-1])
    is_replaced[real.rule_readings] = False
    joined = _with_guide(packed, first.are_used & ~is_replaced, len(is_rival), stamps, values)
    initial = model.settings["initial"]
    is_by_name = isinstance(initial["variance"], dict) and isinstance(initial["mean"] or {}, dict)
    if model.settings["body"]["search"] and is_by_name:
        means = _smooth_from(guided, joined, _heading(model, first.means[0]))
    else:
        means = _smooth(guided, joined).means
    return means[np.searchsorted(joined.stamps, packed.stamps)]


def true_route(
    model: Model,
    packed: PackedReadings,
    truth: Truth | None = None,
    align: bool = False,
    lever: Pose | None = None,
) -> Route:
    """`lever` is where on the base the truth was measured."""
    real, first = passes = real_pass(model, packed), _smooth(model, packed)
    states = first.means
    if truth is not None:
        track = _track(model, packed.stamps, first, real)
        errors, places = _misses(model, track, truth, align, lever)
        if set(range(model.space.n)) <= {*places, *drawn_states(model)}:
            times, known = packed.stamps - packed.stamps[0], errors.stamps - packed.stamps[0]
            between = [np.interp(times, known, column) for column in errors.errors.T]
            states = _corrected(model, first.means, places, np.transpose(between))
        else:
            states = _follow_truth(model, packed, passes, errors, places)
    held = model.space.held
    persisted = {name: float(real.belief[held[name]]) for name in model.settings["persist"]}
    return Route(packed, np.ascontiguousarray(states), persisted, real.sizes, real.started)
