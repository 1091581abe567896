"""Errors of estimates against truth, with their RMSE and NEES."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rspkf_ros.analysis.truth import Truth
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.frames import IDENTITY
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.model.space import StateSpace
from rspkf_ros.parameters.column_names import ANGLES, AXES

_GAP = 3.0  # Truth is not interpolated across more than this many of its usual intervals.
_SAME = 1000  # Nanoseconds within which two stamps are one.


@dataclass(frozen=True)
class Track:
    """N estimates in order. Where a stamp repeats, the last one counts."""

    stamps: Integers
    means: Matrix
    """(N, n)"""
    covariances: Any
    """(N, n, n)"""
    poses: Matrix | None = None
    """(N, 7) of the odometry: x y z qx qy qz qw. Without them, states named x, y, z serve."""
    pose_covariances: Any = None
    """(N, 6, 6)"""
    datum: tuple[float, ...] | None = None
    """Latitude, longitude and altitude of the origin, to place fixes."""


@dataclass(frozen=True)
class Errors:
    """Estimate less truth in k quantities, at N stamps."""

    names: tuple[str, ...]
    stamps: Integers
    errors: Matrix
    """(N, k)"""
    covariances: Any
    """(N, k, k), as the filter claimed."""
    truth: Matrix
    """(N, k), in the estimate's frame."""
    misfits: Matrix | None = None
    """What NEES takes in place of `errors`, if an alignment makes them differ."""

    @property
    def rmse(self) -> float:
        """The root mean square of the error's length."""
        return float(np.sqrt(np.mean(np.sum(self.errors**2, axis=1))))

    @cached_property
    def nees_series(self) -> Vector:
        """eᵀP⁻¹e per degree of freedom, at each stamp."""
        errors = self.errors if self.misfits is None else self.misfits
        return np.mean(np.einsum("nij,nj->ni", _whitening(self.covariances), errors) ** 2, axis=1)

    @property
    def nees(self) -> float:
        """The mean of `nees_series`. 1 is honest, and more is overconfident."""
        return float(np.mean(self.nees_series))

    def part(self, columns: Sequence[int]) -> "Errors":
        """The errors of some of the quantities."""
        own, names = list(columns), tuple(self.names[i] for i in columns)
        spreads = _block(self.covariances, own)
        return Errors(names, self.stamps, self.errors[:, own], spreads, self.truth[:, own])

    def summary(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        by_name = np.sqrt(np.mean(self.errors**2, axis=0)).tolist()
        return {
            "samples": len(self.stamps),
            "rmse": self.rmse,
            "max": float(np.linalg.norm(self.errors, axis=1).max()),
            "deviation": float(np.sqrt(np.mean(np.trace(self.covariances, axis1=1, axis2=2)))),
            "max_deviations": float(np.sqrt(len(self.names) * self.nees_series.max())),
            "nees": self.nees,
            "median_nees": float(np.median(self.nees_series)),
            "rmse_by_name": dict(zip(self.names, by_name, strict=True)),
            "max_by_name": dict(
                zip(self.names, abs(self.errors).max(axis=0).tolist(), strict=True)
            ),
        }


def score(
    space: StateSpace, track: Track, truth: Truth, align: bool = False, lever: Any = None
) -> dict[str, Errors]:
    """Errors under `state` for truth of states, or else under `position` and `orientation`.

    Only axes that the model estimates count. `align` first moves the truth rigidly onto the
    track. `lever` is where, on the base, the truth was measured.
    """
    if truth.states and align:
        raise RspkfError(f"{truth.label} holds states, which cannot be aligned. Drop --align.")
    if truth.is_fix and track.datum is None and not align:
        raise RspkfError(f"{truth.label} holds fixes, and the model has no datum. Pass --align.")
    pairs = _Pairs(track.stamps, truth)
    if truth.states:
        return {"state": _state_errors(space, track, truth, pairs)}
    track = with_poses(space, track)
    if track.poses is None:
        raise RspkfError(
            f"{truth.label} holds positions, and the model has none to compare. Set "
            "outputs.odometry.values, or name the states x, y and z."
        )
    return _pose_errors(track, truth.in_metres(track.datum), pairs, align, lever or IDENTITY)


def with_poses(space: StateSpace, track: Track) -> Track:
    """The track with poses from the states x, y, z and yaw, if it lacks its own."""
    places = {"x": 0, "y": 1, "z": 2, "yaw": 5}
    found = [name for name in places if name in space.names]
    if track.poses is not None or not set(found) - {"yaw"}:
        return track
    pick = np.zeros((6, len(space.names)))
    pick[[places[name] for name in found], [space.names.index(name) for name in found]] = 1
    values = track.means @ pick.T
    poses = np.hstack([values[:, :3], Rotation.from_rotvec(values[:, 3:]).as_quat()])
    return replace(track, poses=poses, pose_covariances=pick @ track.covariances @ pick.T)


def wrap(angles: Any) -> Any:
    """The same angles within ±π."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def nearest(stamps: Integers, wanted: Integers) -> Integers:
    """For each wanted stamp, the index of the closest of some sorted ones."""
    after = np.minimum(np.searchsorted(stamps, wanted), len(stamps) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(abs(stamps[before] - wanted) < abs(stamps[after] - wanted), before, after)


def usual_interval(stamps: Integers) -> float:
    """The median step between sorted stamps that differ, or 0 if none do."""
    steps = np.diff(stamps)
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


class _Pairs:
    """The estimate nearest to each true sample, and the truth interpolated at its stamp."""

    def __init__(self, stamps: Integers, truth: Truth) -> None:
        if not len(stamps):
            raise RspkfError("There is no estimate to score. Run 'rspkf check MODEL BAG'.")
        times, last = np.unique(np.asarray(stamps, np.int64)[::-1], return_index=True)
        known, chosen = truth.stamps, np.unique(nearest(times, truth.stamps))
        at, closest = times[chosen], nearest(known, times[chosen])
        exact = abs(known[closest] - at) <= _SAME
        after = np.where(exact, closest, np.minimum(np.searchsorted(known, at), len(known) - 1))
        before = np.where(exact, closest, np.maximum(after - 1, 0))
        gap, usual = known[after] - known[before], usual_interval(known)
        good = exact | ((known[before] < at) & (at < known[after]) & (gap <= _GAP * usual))
        if not good.any():
            raise RspkfError(
                f"{truth.label} spans {known[0] / 1e9:.3f} to {known[-1] / 1e9:.3f} s, and the "
                f"estimates {times[0] / 1e9:.3f} to {times[-1] / 1e9:.3f} s, with no time in "
                "common. Stamp both by one clock."
            )
        self.rows, self.stamps = (len(stamps) - 1 - last)[chosen][good], at[good]
        self._before, self._after = before[good], after[good]
        self._share = np.where(exact, 0, (at - known[before]) / np.maximum(gap, 1))[good, None]

    def values(self, samples: Matrix, angles: Any = False) -> Matrix:
        change = samples[self._after] - samples[self._before]
        return samples[self._before] + self._share * np.where(angles, wrap(change), change)

    def rotations(self, samples: Rotation) -> Rotation:
        change = (samples[self._after] * samples[self._before].inv()).as_rotvec()
        return Rotation.from_rotvec(self._share * change) * samples[self._before]


def _state_errors(space: StateSpace, track: Track, truth: Truth, pairs: _Pairs) -> Errors:
    whole = [p for p in space.places.values() if all(space.names[i] in truth.states for i in p)]
    places = [i for place in whole for i in place]
    if not places:
        raise RspkfError(
            f"{truth.label} holds {', '.join(truth.states) or 'nothing'}, and none is a state of "
            f"the model ({', '.join(space.names)}). Choose other truth."
        )
    names, angles = tuple(space.names[i] for i in places), np.isin(places, space.angles)
    samples = np.column_stack([truth.states[name] for name in names])
    true, means = pairs.values(samples, angles), track.means[pairs.rows][:, places]
    errors = np.where(angles, wrap(means - true), means - true)
    for first in (places.index(i) for i in space.rotations if i in places):
        part = slice(first, first + 3)
        turned = pairs.rotations(Rotation.from_rotvec(samples[:, part]))
        errors[:, part] = (Rotation.from_rotvec(means[:, part]) * turned.inv()).as_rotvec()
        true[:, part] = turned.as_rotvec()
    return Errors(names, pairs.stamps, errors, _block(track.covariances[pairs.rows], places), true)


def _block(covariances: Any, places: Any) -> Any:
    return covariances[:, places][:, :, places]


def _pose_errors(
    track: Track, truth: Truth, pairs: _Pairs, align: bool, lever: Any
) -> dict[str, Errors]:
    assert track.poses is not None and truth.positions is not None
    poses, covariances = track.poses[pairs.rows], track.pose_covariances[pairs.rows]
    varies = (np.diagonal(covariances, axis1=1, axis2=2).max(axis=0) > 0) & truth.measured
    varies[3:] &= truth.orientations is not None
    axes, turns = np.flatnonzero(varies[:3]), 3 + np.flatnonzero(varies[3:])
    if not varies.any():
        raise RspkfError(
            f"No position of the model depends on a state, so {truth.label} must hold "
            "orientations. Or check outputs.odometry."
        )
    attitude, true = Rotation.from_quat(poses[:, 3:]), pairs.values(truth.positions)
    arm, facing = attitude.apply(np.array(lever[:3], float)), attitude
    if truth.orientations is not None:
        facing = pairs.rotations(Rotation.from_quat(truth.orientations))
        facing = facing * Rotation.from_quat(lever[3:]).inv()
    positions, slope = poses[:, :3] + arm, _rigid_slope(arm)
    covariances = slope @ covariances @ slope.transpose(0, 2, 1)
    if align:
        true, centre = true - true.mean(axis=0), positions.mean(axis=0)
        turn = _best_turn((positions - centre).T @ true, attitude * facing.inv(), axes)
        true, facing = turn.apply(true) + centre, turn * facing
    errors = misfits = np.hstack([positions - true, (attitude * facing.inv()).as_rotvec()])
    if align:
        # The variance of a fitted mean, or noise in the truth would count against an exact start.
        covariances += np.diag(np.mean(errors**2, axis=0) / len(errors))
        misfits = _refitted(errors, covariances, positions - centre, varies)
    true, names = np.hstack([true, facing.as_rotvec()]), np.array((*AXES, *ANGLES), object)
    found: dict[str, Errors] = {}
    for kind, i in (("position", axes), ("orientation", turns)):
        figures = errors[:, i], _block(covariances, i), true[:, i], misfits[:, i]
        found[kind] = Errors(tuple(names[i]), pairs.stamps, *figures)
    return {kind: one for kind, one in found.items() if one.names}


def _rigid_slope(arms: Matrix) -> Any:
    """(N, 6, 6): how poses at the ends of these arms follow a small shift and turn."""
    slope = np.tile(np.eye(6), (len(arms), 1, 1))
    slope[:, :3, 3:] = np.cross(np.eye(3), arms[:, None]).transpose(0, 2, 1)
    return slope


def _best_turn(products: Matrix, misses: Rotation, axes: Integers) -> Rotation:
    """Kabsch's rotation among some axes of position. With none, the mean miss in heading."""
    if not len(axes):
        products, axes = misses.as_matrix().sum(axis=0), np.arange(2)
    turn, (left, _, right) = np.eye(3), np.linalg.svd(products[np.ix_(axes, axes)])
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    turn[np.ix_(axes, axes)] = left @ right
    return Rotation.from_matrix(turn)


def _refitted(errors: Matrix, covariances: Any, arms: Matrix, scored: Any) -> Matrix:
    """The errors after aligning by generalised least squares, which leaves a known start in place.

    A plain fit spreads the drift over the whole track, and so blames that start.
    """
    x, y, z = scored[:3]
    slope = _rigid_slope(arms) * [x, y, z, y and z, x and z, (x and y) or not (x or y or z)]
    weights = _whitening(_block(covariances, scored))
    rows = np.concatenate(weights @ np.dstack([slope, errors])[:, scored])
    return errors - slope @ np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]


def _whitening(covariances: Any) -> Any:
    """W with WᵀW = P⁻¹, for each P. It stays finite where P is singular."""
    scales = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 1e-60))
    sizes, axes = np.linalg.eigh(covariances / scales[:, :, None] / scales[:, None, :])
    return axes.transpose(0, 2, 1) / scales[:, None] / np.sqrt(np.maximum(sizes, 1e-14))[..., None]
