"""Which topics are sensors, and which are truth, commands, other filters' outputs, or copies."""

import itertools
import keyword
import logging
import re
from collections.abc import Collection, Mapping

import numpy as np

from rspkf_ros.analysis.drafting.measures import Series, is_copy
from rspkf_ros.analysis.drafting.plan import Entry, Plan, printable
from rspkf_ros.analysis.drafting.sightings import read_sightings
from rspkf_ros.analysis.drafting.signals import FORMS, Signal, read_signal
from rspkf_ros.analysis.drafting.wheels import read_joints, read_steering
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.parameters.output_keys import TOPIC
from rspkf_ros.presets.sensors import KINDS

_BY_NAME = {
    r"(ground_?)?truth|gt|mocap|vicon|optitrack|vrpn|qualisys|reference": "it looks like truth",
    r"cmd|cmdvel|commands?|goal|setpoint|desired|target|teleop|initialpose|clicked|(nav|joy|key)_vel"
    r"|velocity_smoother": "it looks like a command",
    r"(?<!imu_)(?<!imu_data_)filtered|[eu]kf\d*|fused|fusion|combined|rspkf|amcl"
    r"|odometry_(gps|local|global|navsat)": "it looks like another filter's output",
}
_HOUSEKEEPING = re.compile(r"(rcl_interfaces|rosgraph_msgs|rosbag2_interfaces|tf)/")
_FILLER = ("data", "raw", "sensor", "sensors", "msg", "stamped")
_TELLING = ("linear", "angular", "force", "position", "orientation", "field", "range", "pressure")
"""Quantities, in the order in which they best tell one sensor from another."""


def _role(topic: str) -> str | None:
    words = re.sub("[^a-z0-9]+", "_", topic.lower())
    fits = (why for names, why in _BY_NAME.items() if re.search(f"_({names})_", f"{words}_"))
    return next(fits, None)


def _name(signal: Signal, taken: Collection[str]) -> str:
    words = [w for w in re.findall("[a-z][a-z0-9]*", signal.topic.lower()) if w not in _FILLER]
    # A sensor's name starts the names of its states.
    short = "_".join(words[-1:])[:24] or signal.kind
    short = "wheels" if KINDS[signal.kind].reads("joints") else short
    short = "camera" if signal.news == "markers" else short
    names = [short, "_".join(words)[-40:].lstrip("_0123456789") or short]
    numbered = (f"{short}_{k}" for k in itertools.count(2))
    return next(n for n in itertools.chain(names, numbered) if n not in {*taken, *keyword.kwlist})


def _usable_signal(bag: Bag, topic: str, is_asked_for: bool, markers: Collection[str]) -> Signal:
    """A LookupError says why a topic of the right type is no sensor after all."""
    try:
        TOPIC.convert(topic)
    except RspkfError:
        raise RspkfError("ROS 2 allows no such name. Record it under another.") from None
    fields = FORMS[bag.topics[topic].type][1]
    if "markers" in fields:
        return read_sightings(bag, topic, markers)
    read = read_joints if "joints" in fields else read_steering if "steering" in fields else None
    signal = (read or read_signal)(bag, topic)
    signal.is_asked_for = is_asked_for
    parts = [name for name in _TELLING if name in signal.quantities]
    may_be_zero = signal.news == "linear" or signal.is_geodetic
    parked = may_be_zero and np.isfinite(signal[parts[0]]).any()
    if not (is_asked_for or parked or any(map(signal.has, parts))):
        raise RspkfError("it holds only zeros, or values marked as absent.")
    return signal


def warn_of_unusable(topic: str, why: str) -> str:
    """Log why a topic that looks like a sensor is left out, and return that."""
    logging.getLogger("rspkf").warning("%s", printable(f"Leaving out {topic}: {why}"))
    return why


def find_sensors(
    bag: Bag, use: Collection[str], ignore: Mapping[str, str], markers: Collection[str]
) -> Plan:
    """A plan with a bare entry for each topic that may be a sensor. `use` overrules objections."""
    plan, others = Plan(), []
    for topic, type_, count in bag.topics.values():
        if not count or _HOUSEKEEPING.match(type_) or topic.endswith("tf_static"):
            continue
        if topic in ignore:
            plan.unused[topic] = ignore[topic]
        elif type_ not in FORMS or type_ not in bag.schema:
            others.append(topic)
        elif (role := _role(topic)) and topic not in use:
            plan.unused[topic] = f"{role}. If it is a sensor, pass --use {topic}."
        else:
            try:
                plan.sensors.append((_usable_signal(bag, topic, topic in use, markers), Entry()))
            except LookupError as why:
                plan.unused |= {topic: str(why)} if str(why) else {}
            except RspkfError as error:
                plan.unused[topic] = warn_of_unusable(topic, str(error))
    if others:
        plan.unused[", ".join(others)] = "no kind reads these types. See 'Model files' to add one."
    plan.sensors.sort(key=lambda pair: _preference(pair[0]))
    _drop_derived(plan, use)
    for signal, entry in plan.sensors:
        entry.name = _name(signal, [other.name for _, other in plan.sensors])
    return plan


def _preference(signal: Signal) -> tuple[int, bool, int, int]:
    """Of two topics with the same news, the first is kept."""
    ranks = [
        signal.is_odometry,
        signal.news == "linear",
        signal.news == "force",
        signal.is_geodetic,
    ]
    wheels = re.search("wheel|encoder|drive|controller", signal.topic)
    filled = sum(map(signal.has, signal.quantities))
    rank = [*ranks, True].index(True)
    return rank, not wheels, -filled * (signal.news == "force"), len(signal.topic)


def _is_estimated(signal: Signal) -> bool:
    """A filter's covariance couples x and y, and its speed's variance moves at every step."""
    if not signal.has("coupling"):
        return False
    return bool(np.mean(np.diff(signal["linear_variance"][:, 0]) != 0) > 0.5)


def _repeats(one: Signal, other: Signal) -> bool:
    if one.is_unsized or other.is_unsized:
        return False
    if one.news == "range" and set(one.frames) != set(other.frames):
        return False
    for name in _TELLING:
        if other.has(name):
            if not one.has(name):
                return False
            axis = int(np.argmax(np.var(np.nan_to_num(other[name]), axis=0)))
            first, second = (Series(s.seconds, s[name][:, axis]) for s in (one, other))
            return is_copy(first, second, offset=True)
    return False


def _drop_derived(plan: Plan, use: Collection[str]) -> None:
    signals = [signal for signal, _ in plan.sensors]
    raw = {signal.news for signal in signals if not _is_estimated(signal)}
    why = {
        signal.topic: "its covariance is that of another filter's output"
        for signal in signals
        if _is_estimated(signal) and "linear" in raw
    }
    for one, other in itertools.combinations([s for s in signals if s.topic not in why], 2):
        if one.topic not in why and _repeats(one, other):
            why.setdefault(other.topic, f"it copies {one.topic}")
    for topic in (topic for topic in why if topic not in use):
        plan.unused[topic] = f"{why[topic]}. If it is a sensor of its own, pass --use {topic}."
    plan.sensors = [pair for pair in plan.sensors if pair[0].topic not in plan.unused]
