"""A flat marker has two poses that look alike: its normal mirrored about the line of sight."""

import math

from rspkf_ros.expressions.algebra import (
    Rot,
    Scalar,
    Vec,
    at_mean,
    clip,
    dot,
    exp,
    heading,
    inverse,
    maximum,
    rotate,
    rotation,
    rotvec,
    where,
)
from rspkf_ros.parameters.fault_priors import FLIP_TIME, FLIPPED, NEWS_TIME
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.symbols import AXES, interval, orientation, pi, searching

_UPRIGHT = math.sqrt(0.5)  # The cosine of 45°.


def mirrored(draft: Draft, seen: Rot, sight: Vec, surveyed: Rot) -> Rot:
    """The other pose. A marker's normal is its z axis, unless that is up and seen from the side."""
    is_upright = (abs(rotate(surveyed, AXES[2])[2]) > _UPRIGHT) & (abs(sight[2]) < _UPRIGHT)
    normal = where(is_upright, AXES[0], AXES[2])
    return draft.define("mirrored", rotation(pi * sight) * seen * rotation(pi * normal))


def unflipped(
    draft: Draft, seen: Rot, other: Rot, surveyed: Rot, variance: Scalar
) -> tuple[Rot, Scalar]:
    """The mean of the two poses by their likelihoods, and the variance that their gap adds.

    This is probabilistic data association (Bar-Shalom and Tse, 1975). Flips last, so neither pose
    is favoured. But they count against a filter of the search, where each start has its own.
    """

    def squared_miss(facing: Rot) -> Scalar:
        miss = at_mean(orientation) * facing * inverse(surveyed)
        return heading(miss) ** 2 if draft.robot.is_flat else dot(rotvec(miss), rotvec(miss))

    odds = clip((squared_miss(other) - squared_miss(seen)) / (2 * variance), -50, 50)
    chance = draft.define("flip_chance", 1 / (1 + exp(odds)))
    nats = math.log((1 - FLIPPED) / FLIPPED) * maximum(interval, NEWS_TIME) / FLIP_TIME
    draft.add_misfit(where(searching, 1 + 2 * nats * chance, 0))  # A misfit of 1 costs nothing.
    gap = draft.define("flip_gap", rotvec(other * inverse(seen)))
    facing = draft.define("facing", rotation(chance * gap) * seen)
    return facing, draft.define("flip_doubt", chance * (1 - chance) * dot(gap, gap))
