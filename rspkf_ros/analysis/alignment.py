"""Move the truth rigidly onto a track."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from rspkf_ros.jit.records import Integers, Matrix, Vector


class Poses(NamedTuple):
    """N positions, and N orientations."""

    places: Matrix
    turns: Rotation

    def less(self, other: "Poses") -> Matrix:
        """(N, 6): along the world's axes, and about them."""
        return np.hstack([self.places - other.places, (self.turns * other.turns.inv()).as_rotvec()])

    def moved(self, shift: Vector, turn: Rotation) -> "Poses":
        """Turned about their centre, and shifted."""
        centre = self.places.mean(axis=0)
        return Poses(turn.apply(self.places - centre) + centre + shift, turn * self.turns)


def whitening(covariances: Any) -> Any:
    """W with W Wᵀ = P⁻¹, for each P. It stays finite where P is singular."""
    scales = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 1e-60))
    sizes, axes = np.linalg.eigh(covariances / scales[:, :, None] / scales[:, None, :])
    return axes / scales[:, :, None] / np.sqrt(np.maximum(sizes, 1e-14))[:, None, :]


def aligned(true: Poses, own: Poses, axes: Integers) -> Poses:
    """By Kabsch's fit of the positions along `axes`. With none, by the mean heading."""
    fixed, moved = (poses.places - poses.places.mean(axis=0) for poses in (own, true))
    products, turn = fixed.T @ moved, np.eye(3)
    if not len(axes):
        products, axes = (own.turns * true.turns.inv()).as_matrix().sum(axis=0), np.arange(2)
    left, _, right = np.linalg.svd(products[np.ix_(axes, axes)])
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    turn[np.ix_(axes, axes)] = left @ right
    return true.moved(np.mean(own.places - true.places, axis=0), Rotation.from_matrix(turn))


def reweighed(
    true: Poses, own: Poses, covariances: Any, axes: Integers, turns: Integers
) -> tuple[Poses, Any]:
    """Aligned truth, fitted again by generalised least squares; and the covariances for its NEES.

    A plain fit spreads the drift over the whole track, so it blames a start that is known exactly.
    The covariances gain the variance of a fitted mean, or noise in the truth would do so too.
    """
    scored = np.concatenate([axes, 3 + turns])
    covariances = covariances + np.diag(np.mean(own.less(true) ** 2, axis=0) / len(covariances))
    weights = whitening(covariances[:, scored][:, :, scored])
    pivots = [i for i in range(3) if {0, 1, 2} - {i} <= set(axes)] if len(axes) else [2]
    free = np.eye(6)[[*axes, *(3 + i for i in pivots)]]

    def moved(step: Vector) -> Poses:
        return true.moved((step @ free)[:3], Rotation.from_rotvec((step @ free)[3:]))

    def misfits(step: Vector) -> Vector:
        return np.einsum("nij,ni->nj", weights, own.less(moved(step))[:, scored]).ravel()

    return moved(least_squares(misfits, np.zeros(len(free))).x), covariances
