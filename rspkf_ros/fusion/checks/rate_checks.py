"""Findings from two accounts of the yaw rate or of the speed."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.fusion.checks import comparisons
from rspkf_ros.fusion.checks.comparisons import AGREES, LAG, OFFSET, SCALE, Relation, relate
from rspkf_ros.fusion.checks.evidence import Series
from rspkf_ros.fusion.checks.sensor_history import CLEARED, Errors, Finding, SensorHistory, as_yaml

TURN_FLOOR, SPEED_FLOOR = 0.03, 0.05
"""In rad/s and m/s. Smaller differences are no fault."""

_WORDS = {"vyaw": "yaw rate", "yaw": "yaw", "vx": "speed"}
_LARGEST_OFFSET = 0.3  # rad/s. No gyro is further off than this.


class Account(NamedTuple):
    """What one sensor says of the yaw rate or of the speed."""

    sensor: SensorHistory
    quantity: str
    series: Series


Referee = Callable[[Account, Account], Account | None]
"""Says which of two accounts the measured positions rule out, if they can."""


def turn_accounts(histories: list[SensorHistory]) -> list[Account]:
    """Gyros first, then headings, then wheels: the order of their usual worth."""
    found = [Account(w, *rate) for w in histories for rate in w.yaw_rates()]
    return sorted(found, key=lambda a: 1 if a.quantity == "yaw" else 2 * (a.sensor.device != "imu"))


def speed_accounts(histories: list[SensorHistory]) -> list[Account]:
    """Those that are fused, and claim to be of some use."""
    found = [Account(w, "vx", w.speed()) for w in histories if w.uses("vx")]
    return [a for a in found if len(a.series.times) > 2 and np.median(a.series.claimed) < 1]


def _relate(a: Account, b: Account) -> Relation | None:
    """With the gyros' biases taken off if that makes them agree. A fault may have bent those."""
    floor = SPEED_FLOOR if a.quantity == "vx" else TURN_FLOOR
    found = relate(a.series, b.series, floor)
    biases = [one.sensor.bias * (one.quantity == "vyaw") for one in (a, b)]
    if found and found.kind != AGREES and max(map(abs, biases)) > floor / 10:
        other = relate(a.series.scaled(1, biases[0]), b.series.scaled(1, biases[1]), floor)
        if other is None or other.kind == AGREES or found.kind not in (SCALE, LAG):
            return other
    return found


def check_pairs(accounts: list[Account], referee: Referee) -> Iterator[tuple[Any, Finding]]:
    """A finding, under a key of its own, for each two accounts that have evidence."""
    pairs = list(itertools.combinations(range(len(accounts)), 2))
    relations = {(i, j): _relate(accounts[i], accounts[j]) for i, j in pairs}
    backed = {
        k for pair, found in relations.items() if found and found.kind == AGREES for k in pair
    }
    for (i, j), relation in relations.items():
        a, b = accounts[i], accounts[j]
        key = "pair", a.sensor.name, a.quantity, b.sensor.name, b.quantity
        if relation is None:
            continue
        if relation.kind == AGREES:
            yield key, CLEARED
            continue
        guilty = (b if i in backed else a) if (i in backed) != (j in backed) else referee(a, b)
        if finding := _explain(a, b, relation, guilty):
            yield key, finding


def _explain(a: Account, b: Account, relation: Relation, guilty: Account | None) -> Finding | None:
    if relation.kind == OFFSET and a.quantity != "vx" and abs(relation.amount) > _LARGEST_OFFSET:
        relation = relation._replace(kind=comparisons.OTHER)
    kind, amount = relation.kind, relation.amount
    if kind == LAG:  # No sensor sees the future.
        guilty = b if amount > 0 else a
    elif kind == SCALE and a.quantity != "vx" and not 1 / 20 < abs(amount) < 20:
        guilty = b if abs(amount) > 1 else a
    swapped = _swapped_axis(a, b) if kind not in (LAG, SCALE) or abs(amount) > 5 else None
    guilty = a if swapped else guilty
    # Wheels skid, but it is the gyro that gets mounted upside down, or has an offset.
    blames_gyro = a.quantity == "vyaw" and (kind == OFFSET or (kind == SCALE and amount < 0))
    first = guilty or (a if blames_gyro and b.quantity != "yaw" else b)
    second = b if first is a else a
    if not first.sensor.uses(first.quantity):
        return None
    cause, what, mend = swapped or _cause(first, second, relation, first is b)
    text = f"{first.sensor.name}: {what}."
    names: tuple[str, ...] = (first.sensor.name,)
    if guilty is None and second.sensor is not first.sensor:
        names += (second.sensor.name,)
        other = _cause(second, first, relation, second is b)[2]
        text = f"{names[0]} and {names[1]} disagree, and no third sensor can decide. {text}"
        text += (
            f" If {names[0]} is at fault, set {as_yaml(mend)}; if {names[1]} is, {as_yaml(other)}."
        )
    else:
        text += f" Set {as_yaml(mend)}."
    gaps = relation.times, relation.gaps
    # Beside a gyro, wheels that are known to be at fault do not turn the estimate.
    harmless = guilty is b and a.sensor.device == "imu" and b.sensor.device == "odometer"
    errors = Errors(speed=gaps) if a.quantity == "vx" else Errors(turn=None if harmless else gaps)
    return Finding(names, cause, text, mend, errors)


def _cause(
    own: Account, other: Account, relation: Relation, is_second: bool
) -> tuple[str, str, dict[str, Any]]:
    """The cause in a word and in a sentence, and the mend, if `own` is at fault."""
    sensor, quantity, theirs = own.sensor, own.quantity, f"that of {other.sensor.name}"
    if other.sensor is sensor:
        theirs = f"its {_WORDS[other.quantity]}"
    kind, word = relation.kind, _WORDS[quantity]
    amount = relation.amount if is_second else -relation.amount
    if kind == LAG:
        what = f"its stamps lag those of {other.sensor.name} by {amount:.2f} s"
        return "lag", what, sensor.shift("delay", amount)
    if kind == OFFSET and quantity != "yaw":
        what = f"its {word} is {amount:+.3f} off {theirs}"
        return "offset", what, sensor.shift(f"offset.{quantity}", amount + sensor.bias)
    factor = relation.amount ** (1 if is_second else -1) if kind == SCALE else math.nan
    if quantity == "vyaw" and 20 < factor < 150:
        return "degrees", "its turn rates are in degrees, not radians", sensor.add_unit("degrees")
    if abs(factor + 1) < 2 * comparisons.SHARE:
        what = "its yaw turns clockwise" if quantity == "yaw" else f"its {word} has a flipped sign"
        return "flipped", f"{what}, against {theirs}", sensor.rescale(quantity, -1.0)
    if kind == SCALE and quantity != "yaw":
        what = f"its {word} has a wrong scale: {factor:.3g} times {theirs}"
        return "scale", what, sensor.rescale(quantity, 1 / factor)
    rest = " ".join(name for name in sensor.source.channels if name != quantity)
    mend: dict[str, Any] = {f"{sensor.key}.use": rest}
    if not rest or sensor.source.is_input:
        mend = {f"{sensor.key}.variance_scale": 100.0}
    return "disagrees", f"its {word} does not follow {theirs}, by any scale or offset", mend


def _swapped_axis(a: Account, b: Account) -> tuple[str, str, dict[str, Any]] | None:
    """Whether a gyro shows the robot's turns about another axis than z."""
    gyro, turns = a.sensor, np.count_nonzero(np.abs(b.series.values) > 2 * TURN_FLOOR)
    for axis, name in enumerate(("vroll", "vpitch") if a.quantity == "vyaw" and turns > 4 else ()):
        for sign in (1, -1) if gyro.device == "imu" and len(gyro.window[name].times) > 4 else ():
            seen, near = comparisons.sample(gyro.window[name].scaled(sign), b.series.times)
            seen, wanted = seen[near], b.series.values[near]
            if np.sum((seen - wanted) ** 2) < 0.25 * np.sum(wanted**2):
                angles = (sign * math.pi / 2, 0.0) if axis else (0.0, -sign * math.pi / 2)
                what = f"its axes are swapped: the robot's turns show about {'xy'[axis]}, not z"
                return "swapped", what, gyro.remount(*angles, 0.0)
    return None
