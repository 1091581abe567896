"""The wheels of a differential or skid-steered base, by name, from their rates or their angles."""

import math
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions.algebra import Scalar, isfinite, maximum, number, vector, where, wrap
from rspkf_ros.parameters import term_priors as priors
from rspkf_ros.parameters.declare import BOOLEAN, REQUIRED, TEXT, Setting, Type, listed
from rspkf_ros.parameters.model_keys import POSITIVE
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.kind import Kind
from rspkf_ros.presets.measurements.odometer import (
    ODOMETER_OPTIONS,
    WHEEL_NOISE,
    WHEEL_SHARE,
    add_wheels,
    choose_wheels,
)
from rspkf_ros.presets.symbols import t

_COUNT = math.tau / 1024  # Radians: the step of a plain encoder.
_JITTER, _CREEP = 0.4, 0.5  # How far stamps let angles and velocities differ: a share, and rad/s.
_HELD_FOR = 0.5  # Seconds for which a wheel's rate serves, where each has a driver of its own.


class _Wheel(NamedTuple):
    rate: Scalar
    variance: Scalar
    is_known: Scalar


def _joint_names(value: Any) -> list[str]:
    value = value or ""
    names = (
        value.replace(",", " ").split() if isinstance(value, str) else listed(TEXT).convert(value)
    )
    for name in (name for name in names if "]" in name):
        raise RspkfError(f"'{name}' cannot be read, since it holds ']'. Rename the joint.")
    return names


def _wheel(draft: Draft, own: str, joint: str) -> _Wheel:
    """Its rate: the message's, else the change of its angle, else the last one."""
    stated, angle = (
        draft.define(f"{own}_{part}", draft.in_radians(draft.read(f"{own}_read_{part}", path)))
        for part in ("velocity", "position")
        for path in [f"{part}[name={joint}]"]
    )
    last, since = draft.held(f"{own}_angle"), draft.held(f"{own}_angle_at")
    held, held_at = draft.held(f"{own}_rate"), draft.held(f"{own}_rate_at")
    now = t + 1  # So that 0 is never.
    gap = draft.define(f"{own}_gap", now - since)
    has_step = draft.define(f"{own}_has_step", isfinite(angle) & (since > 0) & (gap > 1e-6))
    # Some drivers wrap their angles. The last rate then tells how many whole turns went by.
    may_wrap, expected = maximum(abs(angle), abs(last)) <= math.tau, held * gap
    step = where(may_wrap, expected + wrap(angle - last - expected), angle - last)
    step = where(angle.equals(last), 0, step)
    # Others leave the velocity at zero for good.
    is_filled = draft.held(f"{own}_is_filled") | (abs(stated) > 0)
    says = "its velocities do not match its angles, as if they were in m/s"
    by_angles = draft.options["from_angles"] or draft.mistakes.either(
        "velocities", isfinite(angle), 0, says, mend="from_angles: true"
    )
    is_stated = isfinite(stated) & (is_filled | ~has_step) & ~number(1 * by_angles)
    is_stated = draft.define(f"{own}_is_stated", is_stated)
    if draft.mistakes.are_on:
        allowed = (_COUNT / gap) ** 2 + _JITTER**2 * (stated**2 + (step / gap) ** 2) + _CREEP**2
        miss = where(is_stated & has_step, (stated - step / gap) ** 2 / allowed, 0)
        draft.add_misfit(miss / len(draft.options["left"] + draft.options["right"]))
    is_new = draft.define(f"{own}_is_new", is_stated | has_step)
    rate = draft.define(f"{own}_now", where(is_stated, stated, where(has_step, step / gap, held)))
    draft.keep(f"{own}_is_filled", is_filled)
    draft.keep(f"{own}_angle", where(isfinite(angle), angle, last))
    draft.keep(f"{own}_angle_at", where(isfinite(angle), now, since))
    draft.keep(f"{own}_rate", rate)
    draft.keep(f"{own}_rate_at", where(is_new, now, held_at))
    counting = where(has_step & ~is_stated, (_COUNT / gap) ** 2 / 6, 0)
    return _Wheel(rate, counting, is_new | ((held_at > 0) & (now < held_at + _HELD_FOR)))


def _side(draft: Draft, side: str) -> _Wheel:
    """The mean of its wheels, in metres a second."""
    joints, backwards = draft.options[side], set(draft.options["reversed"])
    wheels = [_wheel(draft, f"{side}_{k}", joint) for k, joint in enumerate(joints)]
    size = draft.options["radius"] / len(wheels)
    signed = (-w.rate if j in backwards else w.rate for w, j in zip(wheels, joints, strict=True))
    mend = f"reversed: {' '.join(sorted(backwards ^ set(joints)))}"
    sign = draft.mistakes.factor(f"{side}_reversed", -1, f"its {side} side counts backwards", mend)
    speed = draft.define(f"{side}_speed", sign * size * sum(signed))
    variance = WHEEL_NOISE**2 + (WHEEL_SHARE * speed) ** 2
    variance += size**2 * sum(wheel.variance for wheel in wheels)
    return _Wheel(speed, variance, reduce(and_, (wheel.is_known for wheel in wheels)))


def _write(draft: Draft) -> None:
    options = draft.options
    joints, track = [*options["left"], *options["right"]], options["track"]
    if not (options["left"] and options["right"]) or len(set(joints)) < len(joints):
        raise draft.fail("left", "and 'right' each need joints of their own. Name them.")
    for name in (name for name in options["reversed"] if name not in joints):
        raise draft.fail("reversed", f"'{name}' is none of its joints. {suggest(name, joints)}")
    left, right = _side(draft, "left"), _side(draft, "right")
    both = draft.define("rim_variance", left.variance + right.variance)
    add_wheels(
        draft,
        vector((left.rate + right.rate) / 2, 0, 0),
        vector(0, 0, (right.rate - left.rate) / track),
        (both / 4, both / track**2),
        draft.define("has_both_sides", left.is_known & right.is_known),
        turn_scale=priors.SKID_SCALE if len(joints) > 2 else priors.ODOMETER_SCALE,
    )


_JOINTS = Type("joint names", _joint_names)

KIND = Kind(
    {"sensor_msgs/msg/JointState": {"joints": []}},
    choose_wheels,
    _write,
    options={
        "left": Setting(_JOINTS, REQUIRED, "The joint of the left wheel, or of several."),
        "right": Setting(_JOINTS, REQUIRED, "The same for the right."),
        "radius": Setting(POSITIVE, REQUIRED, "Of a wheel, in metres."),
        "track": Setting(POSITIVE, REQUIRED, "Metres between the left and the right wheels."),
        "reversed": Setting(_JOINTS, "", "Joints that count down while the robot drives forwards."),
        "from_angles": Setting(
            BOOLEAN, False, "Ignore the velocities, even if they are filled in."
        ),
        **ODOMETER_OPTIONS,
    },
)
