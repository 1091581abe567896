"""Which topics are sensors, and which are truth, commands, other filters' outputs, or copies."""

import re
from collections.abc import Collection
from itertools import combinations

import numpy as np

from rspkf_ros.analysis.drafting.measures import Series, is_copy
from rspkf_ros.analysis.drafting.plan import Entry, Plan
from rspkf_ros.analysis.drafting.signals import FORMS, Signal, read_signal
from rspkf_ros.bags.reader import Bag

_BY_NAME = {
    r"(ground_?)?truth|gt|mocap|vicon|optitrack|vrpn|qualisys|reference": "it looks like truth",
    r"cmd|cmdvel|commands?|goal|setpoint|desired|target|teleop|initialpose|clicked|(nav|joy|key)_vel"
    r"|velocity_smoother": "it looks like a command",
    r"(?<!imu_)(?<!imu_data_)filtered|[eu]kf\d*|fused|fusion|combined|rspkf|amcl"
    r"|odometry_(gps|local|global|navsat)": "it looks like another filter's output",
}
_HOUSEKEEPING = re.compile(r"(rcl_interfaces|rosgraph_msgs|rosbag2_interfaces|tf2_msgs|tf)/")
_FILLER = ("data", "raw", "sensor", "sensors", "msg", "stamped")
_MAIN = {
    "imu": ("angular", "force", "orientation"),
    "odometry": ("linear", "angular", "position"),
    "twist": ("linear", "angular"),
    "pose": ("position", "orientation"),
    "magnetic_field": ("field",),
    "range": ("range",),
    "pressure": ("pressure",),
}


def _role(topic: str) -> str | None:
    words = re.sub("[^a-z0-9]+", "_", topic.lower())
    fits = (why for names, why in _BY_NAME.items() if re.search(f"_({names})_", f"{words}_"))
    return next(fits, None)


def _name(signal: Signal, taken: Collection[str]) -> str:
    words = [w for w in re.findall("[a-z][a-z0-9]*", signal.topic.lower()) if w not in _FILLER]
    # A sensor's name starts the names of its states.
    short = "_".join(words[-1:])[:24] or signal.kind
    names = [short, "_".join(words)[-40:].lstrip("_0123456789") or short]
    return next(n for n in (*names, *(f"{short}_{k}" for k in range(2, 10**6))) if n not in taken)


def find_sensors(bag: Bag, use: Collection[str], ignore: Collection[str]) -> Plan:
    """A plan with a bare entry for each topic that may be a sensor. `use` overrules objections."""
    plan, others = Plan(), []
    for topic, type_, count in bag.topics.values():
        if not count or _HOUSEKEEPING.match(type_):
            continue
        if topic in ignore:
            plan.unused[topic] = "ignored, as asked."
        elif type_ not in FORMS or type_ not in bag.schema:
            others.append(topic)
        elif (role := _role(topic)) and topic not in use:
            plan.unused[topic] = f"{role}. If it is a sensor, pass --use {topic}."
        elif (signal := read_signal(bag, topic)) is None:
            plan.unused[topic] = "it has too few messages that can be read."
        elif (objection := _objection(signal)) and topic not in use:
            plan.unused[topic] = objection
        else:
            plan.sensors.append((signal, Entry()))
    if others:
        plan.unused[", ".join(others)] = "no kind reads these types. See 'Model files' to add one."
    plan.sensors.sort(key=lambda pair: _preference(pair[0]))
    _drop_derived(plan, use)
    for signal, entry in plan.sensors:
        entry.name = _name(signal, [other.name for _, other in plan.sensors])
    return plan


def _objection(signal: Signal) -> str | None:
    parts = _MAIN.get(signal.kind, ("position",))
    parked = signal.kind in ("odometry", "twist", "fix") and np.isfinite(signal[parts[0]]).any()
    if not parked and not any(map(signal.has, parts)):
        return "it holds only zeros, or values marked as absent."
    return None


def _preference(signal: Signal) -> tuple[int, bool, int, int]:
    """Of two topics with the same news, the first is kept."""
    kinds = ("odometry", "twist", "imu", "fix")
    wheels = re.search("wheel|encoder|drive|controller", signal.topic)
    filled = sum(map(signal.has, signal.quantities))
    rank = kinds.index(signal.kind) if signal.kind in kinds else len(kinds)
    return rank, not wheels, -filled * (signal.kind == "imu"), len(signal.topic)


def _is_estimated(signal: Signal) -> bool:
    """A filter's covariance couples x and y, and its speed's variance moves at every step."""
    if not signal.has("coupling"):
        return False
    return bool(np.mean(np.diff(signal["linear_variance"][:, 0]) != 0) > 0.5)


def _repeats(one: Signal, other: Signal) -> bool:
    if one.kind == "range" and set(one.frames) != set(other.frames):
        return False
    for name in _MAIN.get(other.kind, ("position",)):
        if other.has(name):
            if not one.has(name):
                return False
            axis = int(np.argmax(np.var(np.nan_to_num(other[name]), axis=0)))
            first, second = (Series(s.seconds, s[name][:, axis]) for s in (one, other))
            return is_copy(first, second, offset=True)
    return False


def _drop_derived(plan: Plan, use: Collection[str]) -> None:
    signals = [signal for signal, _ in plan.sensors]
    raw = {signal.kind for signal in signals if not _is_estimated(signal)}
    why = {
        signal.topic: "its covariance is that of another filter's output"
        for signal in signals
        if _is_estimated(signal) and raw & {"odometry", "twist"}
    }
    for one, other in combinations([s for s in signals if s.topic not in why], 2):
        if one.topic not in why and _repeats(one, other):
            why.setdefault(other.topic, f"it copies {one.topic}")
    for topic in (topic for topic in why if topic not in use):
        plan.unused[topic] = f"{why[topic]}. If it is a sensor of its own, pass --use {topic}."
    plan.sensors = [pair for pair in plan.sensors if pair[0].topic not in plan.unused]
