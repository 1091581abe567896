"""Joints and steering as speeds and turn rates, and the sizes of the wheels from other sensors."""

import re
from collections import defaultdict
from itertools import islice

import numpy as np

from rspkf_ros.analysis.drafting.components import two_digits
from rspkf_ros.analysis.drafting.measures import Series, proportion, scales_along
from rspkf_ros.analysis.drafting.mounts import BaseFrame
from rspkf_ros.analysis.drafting.plan import Entry, Plan
from rspkf_ros.analysis.drafting.signals import Signal, read_signal
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.jit.records import Vector
from rspkf_ros.messages.decoder import DecodeError, Decoder
from rspkf_ros.presets.sensors import KINDS

_SIDES = {"left": "left|l|[fmrb]l|l[fmrb]", "right": "right|r|[fmb]r|rr|r[fmb]"}
_NO_WHEEL = re.compile("steer|caster|arm|finger|grip|knuckle|suspension|rocker|hip|knee|ankle")
_OWN_ODOMETRY, _BY_SIGHT = "odom|wheel|encoder|drive|vel", r"visual|camera|lidar|slam|\b[vl]i?o\b"
_GUESSES = {"radius": 0.1, "track": 0.5, "wheelbase": 1.0}
_SAMPLED = 2000  # Messages in which the joints' names are sought.


def _wheel_names(bag: Bag, topic: str) -> dict[str, list[str]]:
    decoder = Decoder(bag.schema, bag.topics[topic].type, [], ("name",), [()], bag.ros1)
    names: dict[str, None] = {}
    for _, _, raw in islice(bag.messages([topic]), _SAMPLED):
        try:
            names |= dict.fromkeys(name.decode(errors="replace") for name in decoder(raw)[0])
        except DecodeError:
            continue
    usable = [name for name in names if not _NO_WHEEL.search(name.lower()) and name.isprintable()]
    usable = [name for name in usable if not re.search(r"[]\s,]", name)]
    sides = defaultdict[str, list[str]](list)
    for name in [name for name in usable if "wheel" in name.lower()] or usable:
        words = re.sub("([a-z])([A-Z])", r"\1_\2", name).lower()
        for side, pattern in _SIDES.items():
            sides[side] += [name] * bool(re.search(f"(?<![a-z])({pattern})(?![a-z])", words))
    if not (sides["left"] and sides["right"]):
        raise LookupError("none of its joints are named as left and right wheels.")
    return dict(sides)


def _rates(seconds: Vector, stated: Vector, angles: Vector) -> tuple[Vector, bool]:
    """Of one joint at every message, and whether its velocities belie its angles."""
    found = []
    if (known := np.isfinite(stated)).any():
        found.append(np.interp(seconds, seconds[known], stated[known]))
    if (known := np.isfinite(angles)).sum() > 2 and np.ptp(angles[known]) > 0:
        turned = np.unwrap(angles[known]) if np.ptp(angles[known]) <= 2 * np.pi else angles[known]
        gaps = np.maximum(np.diff(seconds[known]), 1e-3)
        found.append(np.interp(seconds, seconds[known][1:], np.diff(turned) / gaps))
    if not found:
        raise RspkfError("its wheels have neither velocities nor positions.")
    factor = proportion(Series(seconds, found[0]), Series(seconds, found[-1]))
    is_belied = abs(factor - 1) > 0.2
    return found[-1 if is_belied or not found[0].any() else 0], is_belied


def _as_rates(signal: Signal, speed: Vector, turn: Vector) -> Signal:
    signal.quantities = {"linear": np.outer(speed, [1, 0, 0]), "angular": np.outer(turn, [0, 0, 1])}
    signal.frames = [""] * len(speed)
    return signal


def read_joints(bag: Bag, topic: str) -> Signal:
    """The rates are those of wheels with a radius and a track of 1."""
    sides = _wheel_names(bag, topic)
    joints = [*sides["left"], *sides["right"]]
    fields = {
        joint: [f"{part}[name={joint}]" for part in ("velocity", "position")] for joint in joints
    }
    signal = read_signal(bag, topic, fields)
    rates = {joint: _rates(signal.seconds, *signal[joint].T) for joint in joints}
    left, right = (np.mean([rates[joint][0] for joint in sides[side]], axis=0) for side in _SIDES)
    signal.options = {side: " ".join(sides[side]) for side in _SIDES}
    signal.options |= {"from_angles": True} if any(own[1] for own in rates.values()) else {}
    # Few robots spin on the spot, and one way, for much further than they drive.
    if abs(np.sum(left - right)) > 3 * np.sum(np.abs(left + right)):
        signal.options["reversed"] = signal.options["left" if left.sum() < 0 else "right"]
        left, right = left * np.sign(left.sum()), right * np.sign(right.sum())
    return _as_rates(signal, (left + right) / 2, right - left)


def read_steering(bag: Bag, topic: str) -> Signal:
    """The turn rate is that of a wheelbase of 1."""
    signal = read_signal(bag, topic)
    speed, angle = signal["steering"].T
    if np.nanmax(np.abs(angle), initial=0) > np.pi:
        signal.options["units"], angle = "degrees", np.radians(angle)
    return _as_rates(signal, speed, speed * np.tan(angle))


def _scales(signal: Signal, plan: Plan, base_frame: BaseFrame) -> tuple[float, float, str]:
    """By what its speed and its turn rate must be multiplied, or NaN, and the topics that tell."""
    own = [
        Series(signal.seconds, signal[name][:, i]) for name, i in (("linear", 0), ("angular", 2))
    ]
    found, topics = [np.nan, np.nan], ["", ""]
    others = [(s, e) for s, e in plan.used() if not s.is_unsized]
    for other in (s for s, _ in others if s.is_geodetic or s.is_in_a_frame):
        places = Series(other.seconds, other["position"][:, :2] @ [1, 1j])
        if np.isnan(found[0]):
            found, topics = list(scales_along(own[0], own[1], places)), [other.topic] * 2
    for other, entry in reversed(others):
        for k, (name, axis) in enumerate((("linear", 0), ("angular", 2))):
            if other.has(name):
                along = base_frame.rotation(other, entry).apply(other[name])[:, axis]
                if np.isfinite(factor := proportion(Series(other.seconds, along), own[k])):
                    found[k], topics[k] = factor, other.topic
    return abs(found[0]), found[1], " and ".join(dict.fromkeys(filter(None, topics)))


def choose_wheels(signal: Signal, entry: Entry, plan: Plan, base_frame: BaseFrame) -> None:
    """Fit the sizes that no bag states."""
    for key, option in signal.options.items():
        entry.set(key, option)
    speed, turn, topics = _scales(signal, plan, base_frame)
    sizes = {"wheelbase": 1 / abs(turn)}
    if KINDS[signal.kind].reads("joints"):
        sizes = {"radius": speed, "track": (speed if speed > 0 else _GUESSES["radius"]) / abs(turn)}
    for key, size in sizes.items():
        is_fitted = 0 < size < np.inf
        value = float(f"{size:.3g}") if is_fitted else two_digits(_GUESSES[key])
        is_sure = is_fitted and (key != "track" or speed > 0)
        entry.set(key, value, f"Fitted to {topics}." if is_sure else "A guess.")
        if not is_sure:
            plan.unknowns.append(
                f"The {key} of the wheels on {signal.topic}: no other sensor shows it. Measure it, "
                f"and set sensors.{entry.name}.{key}. Until then, the estimate is wrong."
            )
    if turn < 0:
        entry.set("factor", {"vyaw": -1.0}, f"It turns the other way than {topics}.")
    for other in (s for s, _ in plan.used("linear") if not s.is_unsized):
        words = other.topic.lower().replace("_", " ")
        if (
            re.search(_OWN_ODOMETRY, words)
            and not re.search(_BY_SIGHT, words)
            and not signal.is_asked_for
        ):
            entry.left_out = f"{other.topic} probably comes from the same wheels."
            plan.unknowns = [text for text in plan.unknowns if f"on {signal.topic}:" not in text]
