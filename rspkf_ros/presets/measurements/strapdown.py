"""The rates and the force that carry a vehicle along: those of the first IMU that can be used."""

from typing import NamedTuple

from rspkf_ros.expressions.algebra import (
    Scalar,
    Vec,
    at_mean,
    clip,
    cross,
    dot,
    maximum,
    minimum,
    norm,
    rotate,
    unrotate,
    vector,
    where,
)
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.measurements.imu_readings import (
    CLIPPED_NOISE,
    MOST_FORCE,
    MOST_RATE,
    SILENCE,
    Imu,
    corrected,
    gravity_share,
)
from rspkf_ros.presets.symbols import (
    ACCELERATION,
    ALWAYS,
    ANGULAR,
    ZERO,
    attitude,
    earth_level,
    gravity,
    imu_lever,
    imu_until,
    interval,
    lever,
    odometer_turn,
    odometer_turn_noise,
    parked,
    spin,
    t,
)

UNFELT_TURN, _UNFELT_PUSH = vector(0.01, 0.01, 0.2), 1.0
"""Variances a second with no IMU to tell. The heading may change much more than the tilt."""
_MISSED = 3  # Samples, after which a spare takes over.
_AVERAGING = 0.5  # Seconds, over which two IMUs' vibration and skew cancel.
_AGREEMENT = {"gyro": (0.02, 0.03), "accelerometer": (0.3, 0.03)}
"""The deviation between two IMUs' averages: in their unit, and as a share of the reading."""

imu_acceleration, turn_noise = Vec("imu_acceleration"), Vec("turn_noise")
push_noise = Vec("push_noise")


class _Offer(NamedTuple):
    """One IMU's turn rate, or its acceleration in the world."""

    value: Vec
    noise: Vec
    is_usable: Scalar
    is_whole: Scalar
    """Whether it is fresh and within its range, so that no spare would be better."""
    is_sound: Scalar
    """Whether the story has none of it wrong."""


def add_driver(draft: Draft, imu: Imu, gyro_groups: list[str], learns_scale: bool) -> None:
    """Hold the first IMU's readings for the process."""
    rate = corrected(draft, draft.keep("rate", imu.rate), ANGULAR)
    force = corrected(draft, draft.keep("force", imu.force), ACCELERATION)
    if learns_scale:  # At rest, a smaller shake would always fit better. So it teaches nothing.
        resting = unrotate(attitude, vector(0, 0, gravity_share(draft) * gravity))
        shake = draft.keep("shake", where(parked, imu.force - resting, ZERO))
        force -= shake - at_mean(shake)
    draft.part("gyro", *gyro_groups)
    draft.part("accelerometer")
    if draft.robot.is_on_globe:
        weight = vector(0, 0, gravity)
        draft.keep("gravity_lean", rotate(earth_level, weight) - weight)
    _offer(draft, imu, rate, force, imu_until)


def add_spare(draft: Draft, imu: Imu, present: Scalar) -> Scalar:
    """Hold a further IMU's. Returns whether those before it have fallen silent."""
    robot, first = draft.robot, draft.robot.driver
    present &= (norm(imu.gyro) < MOST_RATE) & (norm(imu.accelerometer) < MOST_FORCE)
    present = draft.define("can_drive", present)
    until = draft.keep("until", where(present, t + SILENCE, 0))
    arm = lever - imu_lever  # The velocity is that of the first IMU's place.
    moved = imu.force - cross(imu.rate, cross(imu.rate, arm))
    rate = draft.keep("rate", where(present, imu.rate, ZERO))
    force = draft.keep("force", where(present, moved, ZERO))
    are_silent = t >= Scalar(f"{robot.drives[-1][0]}_fresh_until")
    _, turn, push = robot.drives[0]
    for part, held, names, offer in (
        ("gyro", "rate", ANGULAR, turn),
        ("accelerometer", "force", ACCELERATION, push),
    ):
        draft.part(part)
        if draft.terms.are_on:
            both = present & (t < Scalar(f"{first}_fresh_until")) & offer.is_sound
            _compare(draft, part, held, names, both)
    _offer(draft, imu, rate, force, until)
    return are_silent


def _compare(draft: Draft, part: str, held: str, names: tuple[str, ...], both: Scalar) -> None:
    """Learn a spare's biases from the first IMU, while there are two."""
    first, share = draft.robot.driver, minimum(interval / _AVERAGING, 1)
    floor, slope = _AGREEMENT[part]
    own = vector(*(draft.held(f"{held}_{axis}") for axis in "xyz"))
    variance = (floor**2 + slope**2 * at_mean(dot(own, own))) / maximum(share, 1e-4)
    for axis, name in zip("xyz", names, strict=True):
        offset, (prior, drift) = f"{held}_{axis}", draft.bias_priors[name]
        draft.terms.add(f"offset_{name}", prior**0.5, of=[draft.held(offset)], drift=drift)
        bias = Scalar(f"{first}_bias_{name}")
        bias_or_none = bias if str(bias) in draft.robot.tree["states"] else 0
        # Both readings are at the mean here, less what is known of their biases.
        gap = draft.held(offset) - (Scalar(f"{first}_{offset}") - bias_or_none)
        last = draft.held(f"gap_{name}")
        draft.keep(f"gap_{name}", where(both, last + share * (gap - last), 0))
        model = last + gap - at_mean(gap)
        draft.channel(f"same_{name}", 0, model, variance, when=both, group=part)


def _offer(draft: Draft, imu: Imu, rate: Vec, force: Vec, until: Scalar) -> None:
    robot, motion = draft.robot, draft.robot.motion
    weight = vector(0, 0, gravity)
    if robot.is_on_globe:
        weight += vector(*(Scalar(f"{robot.driver}_gravity_lean_{axis}") for axis in "xyz"))
    weight, noise = gravity_share(draft) * weight, motion["accel_noise"]
    lift_noise: Scalar | float = noise
    if draft.mistakes.are_on:  # Vibration drives this axis into its limit first.
        is_wrong = draft.part("az")
        resting = at_mean(unrotate(attitude, weight))[2]
        force = vector(force[0], force[1], where(is_wrong, resting, force[2]))
        lift_noise = where(is_wrong, _UNFELT_PUSH, noise)
    is_fresh = t < draft.keep("fresh_until", t + clip(_MISSED * interval, 0.01, SILENCE))
    offers = []
    for part, value, variances, in_range in (
        ("gyro", rate, vector(*[motion["gyro_noise"]] * 3), draft.in_range(ANGULAR, imu.gyro)),
        (
            "accelerometer",
            rotate(attitude, force) - weight,
            vector(noise, noise, lift_noise),
            draft.in_range(ACCELERATION, imu.accelerometer),
        ),
    ):
        is_whole, is_sound = is_fresh, ~draft.held(f"{part}_wrong")
        is_usable = (t < until) & is_sound
        if in_range is not ALWAYS:
            is_clipped = draft.keep(f"{part}_clipped", ~in_range)
            variances = where(is_clipped, vector(*[CLIPPED_NOISE] * 3), variances)
            is_whole &= ~is_clipped
        if part == "accelerometer" and draft.mistakes.are_on:
            is_whole &= ~draft.held("az_wrong")
            is_sound &= ~draft.held("az_wrong")
        offers.append(_Offer(value, variances, is_usable, is_whole, is_sound))
    robot.drives.append((draft.name, *offers))
    _, turns, pushes = zip(*robot.drives, strict=True)
    unfelt = where(imu_until, odometer_turn_noise, ZERO)
    turn = _best(turns, where(imu_until, vector(0, 0, odometer_turn), ZERO), unfelt)
    push = _best(pushes, ZERO, vector(*[_UNFELT_PUSH] * 3))
    names = spin, turn_noise, imu_acceleration, push_noise
    robot.add({"define": dict(zip(names, (*turn, *push), strict=True))})


def _best(offers: tuple[_Offer, ...], value: Vec, noise: Vec) -> tuple[Vec, Vec]:
    """The value and the noise of the first that is whole, or else of the first that is usable."""
    choices = [(offer.is_usable & offer.is_whole, offer) for offer in offers] * (len(offers) > 1)
    for is_taken, offer in reversed([*choices, *((offer.is_usable, offer) for offer in offers)]):
        value, noise = where(is_taken, offer.value, value), where(is_taken, offer.noise, noise)
    return value, noise
