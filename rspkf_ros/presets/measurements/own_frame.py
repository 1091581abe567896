"""A pose in a frame of its own, such as a SLAM's map beside satellite fixes.

The frame is tied to the world at one pose: the states are where that pose lies in the world, and
the frame's turn. A loop closure is a step of the frame, after which it is tied anew.
"""

from typing import Any, NamedTuple

from rspkf_ros.expressions.algebra import (
    Rot,
    Scalar,
    Vec,
    dot,
    heading,
    inverse,
    norm,
    rotate,
    rpy,
    vector,
    where,
)
from rspkf_ros.parameters import fault_priors
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.robot import UNKNOWN_HEADING
from rspkf_ros.presets.symbols import (
    ALWAYS,
    POSITION,
    ZERO,
    lever,
    mount,
    orientation,
    parked,
    position,
    t,
    velocity,
)

_PLACE = [Scalar(f"placed_{axis}") for axis in POSITION]
_placed_variance, _placed_until = Scalar("placed_variance"), Scalar("placed_until")
_is_placed = _placed_until > 0
_FRESH = 2.0  # Seconds for which a fix can speak for a frame.
_ALIKE = 20.0  # Times the stated variance: three deviations of a fix, with its slow error.
_TELLING = 10.0
"""Times that deviation from the origin. Of frames that share it, 3% would agree there by chance."""
_LOOSE = 1e4  # In m². A tie's prior, far wider than any fix, so that its own update sets it.
_UNTURNED = 0.1  # In rad². That of its turn, where no heading is fused to set it.
_UNTIED = 1e-9


class Frame(NamedTuple):
    """How a sensor's frame lies in the world, at a sigma point."""

    turn: Rot
    shift: Vec
    is_world: Scalar
    is_usable: Scalar


def offer_place(draft: Draft, place: Vec, variance: Scalar) -> None:
    """From a sensor that is in the world: hold where it has the base, for those that are not."""
    for axis, held in enumerate(_PLACE):
        draft.share(held, place[axis] if POSITION[axis] in draft.use else position[axis])
    draft.share(_placed_variance, variance)
    draft.share(_placed_until, t + _FRESH)


def tie_frame(draft: Draft, place: Vec, facing: Rot) -> Frame:
    """From a reading in the frame."""
    robot, axes = draft.robot, draft.used(POSITION)
    base = draft.define("frame_base", facing * inverse(mount))
    ties = draft.define("ties", draft.held("tie_started") + draft.held("retie_started"))
    is_own, stands_in = _whose(
        draft, draft.define("frame_place", place - rotate(base, lever)), ties
    )
    stood_in = draft.keep("stood_in", draft.held("stood_in") | stands_in)

    way = where(draft.held("ties") & ~parked, norm(velocity), 0)
    tie = [draft.state(f"frame_{name}", 0.0, _UNTIED, priors.FRAME_DRIFT * way) for _, name in axes]
    arm = vector(position[0] - tie[0], position[1] - tie[1])
    # The turn is about the tie. Far from there, it must not swing the robot more than it drifts.
    swing = priors.FRAME_TURN / (1 + priors.FRAME_TURN / priors.FRAME_DRIFT * dot(arm, arm))
    angle = draft.state("frame_yaw", 0.0, _UNTIED, swing * way)
    anchor = [draft.held(f"anchor_{name}") for name in POSITION]
    robot.add({"angles": [angle], "persist": [*anchor, draft.held("ties"), draft.held("is_own")]})

    here = position + rotate(orientation, lever)
    mean = {state: here[axis] for state, (axis, _) in zip(tie, axes, strict=True)}
    mean[angle] = heading(orientation * inverse(base))
    wide = dict.fromkeys(tie, _LOOSE) | {
        angle: UNKNOWN_HEADING if "yaw" in draft.use else _UNTURNED
    }
    draft.start(f"{draft.name}_tie", mean, wide, is_own & (draft.held("leave_started") | ~stood_in))
    says = "its frame has stepped, as when a loop closes. The robot stays where it was"
    draft.start(f"{draft.name}_retie", mean, wide, _is_placed, at="step", says=says)
    _add_leaving(draft, is_own & stood_in)  # After the tie, so that a search can begin in between.
    for group in ("position", "heading")[: 1 + ("yaw" in draft.use)] if robot.weighs_faults else ():
        draft.part(group, mtbf=fault_priors.USUAL_MTBF)
    draft.usually(mtbf=fault_priors.CLOSING_INTERVAL)  # Which is then the rate of its steps.

    pivot = draft.define(
        "pivot", where(draft.keep("ties", ties).differs(ties), place, vector(*anchor))
    )
    draft.keep("anchor", pivot)
    turn = draft.define("frame_turn", rpy(0, 0, where(ties, angle, 0)))
    shift = where(ties, vector(*[*tie, pivot[2]][:3]) - rotate(turn, pivot), ZERO)
    is_world = draft.define("is_world", stands_in | (_is_placed & ~is_own))
    return Frame(turn, draft.define("frame_shift", shift), is_world, is_world | ties)


def _has_compass(draft: Draft) -> bool:
    robot = draft.robot
    return any("yaw" in robot.uses[other] for other in robot.uses.keys() - robot.framed)


def _whose(draft: Draft, at: Vec, ties: Scalar) -> tuple[Scalar, Scalar]:
    """Whether the frame is its own, and whether it stands in for a world that is not yet known.

    It is the world's only if its first pose beside a fix agrees with that, far from the origin.
    """
    age = t + _FRESH - _placed_until
    room = (
        _placed_variance + Scalar("x_variance") + (age * norm(velocity) + priors.ANTENNA_LEVER) ** 2
    )
    room = draft.define("frame_room", _ALIKE * room)
    agrees = ((at[0] - _PLACE[0]) ** 2 + (at[1] - _PLACE[1]) ** 2 < room) & (age < _FRESH)
    is_shown = agrees & (at[0] ** 2 + at[1] ** 2 > _TELLING**2 * room)
    may_be_world = draft.robot.datum is not None and not draft.options["own_frame"]
    found = ~draft.keep("was_judged", _is_placed) & ~is_shown if may_be_world else ALWAYS
    is_own = draft.define("is_own", _is_placed & (draft.held("is_own") | ties | found))
    draft.keep("is_own", is_own)
    stands_in = ~_is_placed
    if _has_compass(draft) or (draft.robot.datum is not None and not may_be_world):
        stands_in &= 0
    elif may_be_world:  # A map that starts at the robot knows nothing of the datum.
        is_elsewhere = dot(at, at) > 1 + _ALIKE * Scalar("x_variance")
        stands_in &= where(draft.keep("has_begun", ALWAYS), draft.held("stood_in"), is_elsewhere)
    return is_own, draft.define("stands_in", stands_in)


def _add_leaving(draft: Draft, when: Scalar) -> None:
    """The robot was placed in a frame that has turned out not to be the world."""
    mean = {Scalar(name): _PLACE[axis] for axis, name in draft.used(POSITION)}
    wide: dict[Scalar, Any] = dict.fromkeys(mean, _ALIKE * _placed_variance + _LOOSE)
    wide[draft.robot.heading] = UNKNOWN_HEADING
    draft.parts["start"][f"{draft.name}_leave"] = {"when": when, "mean": mean, "variance": wide}
