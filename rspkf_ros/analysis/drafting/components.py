"""By what a sensor tells: which components to fuse, and with what variance."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rspkf_ros.analysis.drafting.measures import (
    Series,
    is_copy,
    mismatch,
    ratio,
    size,
    white_variance,
)
from rspkf_ros.analysis.drafting.mounts import BaseFrame
from rspkf_ros.analysis.drafting.plan import Entry, Plan
from rspkf_ros.analysis.drafting.signals import Signal
from rspkf_ros.jit.records import Matrix
from rspkf_ros.parameters.physics import STANDARD_GRAVITY

_QUANTITIES = {
    "position": ("x", "y", "z"),
    "orientation": ("roll", "pitch", "yaw"),
    "linear": ("vx", "vy", "vz"),
    "angular": ("vroll", "vpitch", "vyaw"),
    "force": ("ax", "ay", "az"),
}
_FINEST = {"position": 0.01, "orientation": 1e-3, "linear": 0.01, "angular": 2e-3, "force": 0.02}
"""No deviation is drafted below these: real errors also persist, which differences hide."""
_SLIP = 0.02
_FIX_VARIANCE = {"x": 4.0, "y": 4.0, "z": 16.0}
_AGREE = 0.1


def two_digits(value: float) -> float:
    """As it is written."""
    return float(f"{value:.2g}")


def along_base(signal: Signal, entry: Entry, base_frame: BaseFrame, name: str) -> Matrix:
    """A vector quantity in the base's axes."""
    return base_frame.rotation(signal, entry).apply(signal[name])


def _use(
    signal: Signal, entry: Entry, base_frame: BaseFrame, names: Sequence[str], reason: str = ""
) -> None:
    """Set `use`, and measure the variances that the driver leaves at zero."""
    entry.set("use", " ".join(names), reason)
    variances = {}
    for quantity, components in _QUANTITIES.items():
        absolute = quantity in ("position", "orientation")
        for axis, name in enumerate(components):
            if name not in names:
                continue
            own = np.eye(3)[axis]
            own = own if absolute else base_frame.rotation(signal, entry).inv().apply(own)
            if signal.reports(quantity, int(np.abs(own).argmax())):
                continue
            values = (signal.angles() if quantity == "orientation" else signal[quantity]) @ own
            slip = _SLIP * size(values) if signal.news != "force" and not absolute else 0.0
            floor = _FIX_VARIANCE[name] if signal.is_geodetic else _FINEST[quantity] ** 2
            variances[name] = two_digits(max(white_variance(values, absolute) + slip**2, floor))
    if variances:
        reason = "The driver gives none, so this is from the data's scatter."
        if signal.is_geodetic:
            reason = "The driver gives none. This suits a plain receiver; RTK has about 1e-3."
        entry.set("default_variance", variances, reason)


def _gyro(plan: Plan, base_frame: BaseFrame) -> tuple[Signal, Series] | None:
    for signal, entry in plan.used("force"):
        if signal.has("angular"):
            turns = along_base(signal, entry, base_frame, "angular")[:, 2]
            return signal, Series(signal.seconds, turns * _degrees(signal))
    return None


def _degrees(signal: Signal) -> float:
    """The factor to rad/s. A gyro in degrees reads 57 times as much as its own attitude turns."""
    rates = np.linalg.norm(signal["angular"], axis=1)
    if signal.has("orientation"):
        steps = np.linalg.norm(np.diff(signal.angles(), axis=0), axis=1)
        turned = Series(signal.seconds[1:], steps * signal.rate)
        if found := ratio(Series(signal.seconds, rates), turned):
            return math.pi / 180 if 30 < found < 100 else 1.0
    return math.pi / 180 if size(rates) > 35 else 1.0  # The range of most gyros.


def _objection_to_turns(signal: Signal, turns: Series, plan: Plan, base_frame: BaseFrame) -> str:
    """Why the turn rate of wheels should not be used beside a gyro."""
    if not (found := _gyro(plan, base_frame)):
        return ""
    imu, gyro = found
    if signal.has("orientation") and imu.has("orientation"):
        yaws = (Series(s.seconds, s.angles()[:, 2]) for s in (signal, imu))
        if is_copy(next(yaws), next(yaws), offset=True):
            return f"Its yaw is a copy of {imu.topic}'s, so its turn rate is no news."
    if is_copy(turns, gyro, offset=True):
        return f"Its turn rate is a copy of {imu.topic}'s."
    times = ratio(turns, gyro)
    if times is not None and times < 0:
        plan.unknowns.append(
            f"Which way is left: {signal.topic} and {imu.topic} turn in opposite senses. The "
            "gyro is believed. Check its mount, and the wheels' sign."
        )
    if times is not None and abs(times - 1) > _AGREE:
        return f"Its turns are {times:.2f} times the gyro's, as when wheels skid."
    if (share := mismatch(turns, gyro)) > 2 * _AGREE:
        return f"Its turns differ from the gyro's by {share:.0%}, as when wheels skid."
    return ""


def _world_axes(signal: Signal) -> bool:
    """Whether the twist follows the pose's own change better than it would once turned."""
    if not (signal.has("position") and signal.has("orientation")):
        return False
    steps = np.diff(signal["position"][:, :2], axis=0) @ [1, 1j]
    moves = signal["linear"][1:, :2] @ [1, 1j] * np.diff(signal.seconds)
    turned = moves * np.exp(1j * signal.angles()[1:, 2])
    return bool(np.nansum(np.abs(steps - moves)) < 0.3 * np.nansum(np.abs(steps - turned)))


def _speeds(signal: Signal, entry: Entry, plan: Plan, base_frame: BaseFrame) -> None:
    preset = plan.values["preset"]
    flat, moves = preset == "planar", signal.has("linear") or not signal.has("angular")
    if signal.has("position") and not signal.has("linear"):
        _pose(signal, entry, plan, base_frame)
        return
    names = ["vx"] if flat else ["vx", "vy", "vz"]
    linear = along_base(signal, entry, base_frame, "linear")
    if _world_axes(signal):
        entry.set("axes", "world", "Its twist lies along the axes of its pose's frame.")
    elif flat and size(linear[:, 1]) > max(0.2 * size(linear[:, 0]), 0.05):
        plan.set("motion.holonomic", True, f"{signal.topic} moves sideways.")
        names.append("vy")
    names, reason = names if moves else [], ""
    has_turns = "angular" in signal.quantities and (
        signal.has("angular") or not signal.has("linear")
    )
    if preset != "inertial" and has_turns:
        turns = Series(signal.seconds, along_base(signal, entry, base_frame, "angular")[:, 2])
        reason = _objection_to_turns(signal, turns, plan, base_frame)
        spatial = not flat and signal.has("angular", slice(2))
        names += [] if reason else ["vroll", "vpitch"] * spatial + ["vyaw"]
    if not names:
        entry.left_out = reason or "it has no speed."
    _use(signal, entry, base_frame, names or ["vyaw"], reason)


def _pose(signal: Signal, entry: Entry, plan: Plan, base_frame: BaseFrame) -> None:
    flat = plan.values["preset"] == "planar"
    names, reason = (
        ["x", "y"] if signal.has("position", slice(2)) or signal.is_geodetic else [],
        "",
    )
    if not flat and np.isfinite(signal["position"][:, 2]).any():
        reason = "" if names else "Its x and y are always zero."
        names += ["z"] if signal.has("position", 2) or names else []
    if signal.has("orientation"):
        names += (
            ["yaw"] if flat or not signal.has("orientation", slice(2)) else ["roll", "pitch", "yaw"]
        )
    if not names:
        entry.left_out = "it holds a height alone, which 'planar' lacks."
    _use(signal, entry, base_frame, names or ["z"], reason)
    if not signal.is_geodetic and drifts(signal):
        entry.set("differential", True, f"A pose in {signal.frame} drifts, so its change is fused.")


def drifts(signal: Signal) -> bool:
    """Whether a pose is one of odometry, by REP 105's names."""
    return "odom" in signal.frame.rpartition("/")[2]


def _imu(signal: Signal, entry: Entry, plan: Plan, base_frame: BaseFrame) -> None:
    preset, names, reason = plan.values["preset"], list[str](), ""
    first = plan.used("force")[0][1] is entry
    units = {}
    if signal.has("angular") and _degrees(signal) != 1:
        units["degrees"] = _QUANTITIES["angular"], math.pi / 180
    if preset != "planar" and signal.has("force"):
        felt = np.nanmedian(np.linalg.norm(signal["force"], axis=1))
        steady = np.linalg.norm(np.nanmedian(signal["force"], axis=0))
        if 0.85 < felt < 1.3 and steady > 0.5:
            units["g"] = _QUANTITIES["force"], STANDARD_GRAVITY
        elif felt < STANDARD_GRAVITY / 2:
            entry.set("gravity", False, "Its acceleration has had gravity taken out.")
    if units:
        entry.set(
            "units", " ".join(units), "Its readings are not in the SI units that ROS asks for."
        )
    if preset in ("inertial", "attitude") and first:
        return
    if signal.has("angular") and preset not in ("inertial", "attitude"):
        names += _QUANTITIES["angular"][2 * (preset == "planar") :]
    if signal.has("orientation") and preset == "planar" and names:
        reason = "Its absolute yaw is left out, since motors and iron bend a compass."
    elif signal.has("orientation"):
        names += _QUANTITIES["orientation"][2 * (preset == "planar") :]
        plan.unknowns.append(
            f"Whether the yaw of {signal.topic} is 0 towards east, as ROS asks. If not, set "
            f"sensors.{entry.name}.yaw_offset."
        )
    elif preset == "kinematic" and signal.has("force"):
        names += _QUANTITIES["force"]
    if not names:
        entry.left_out = f"'{preset}' has no use for what it holds."
    _use(signal, entry, base_frame, names or ["vyaw"], reason)
    given = entry.values.get("default_variance", {})
    for components, factor in units.values():
        given |= {k: two_digits(v * factor**2) for k, v in given.items() if k in components}


def _range(signal: Signal, entry: Entry, plan: Plan, base_frame: BaseFrame) -> None:
    anchors, frames = sorted(set(signal.frames)), np.array(signal.frames)
    if not ("range_variance" in signal.quantities and signal.reports("range", 0)):
        noises = [white_variance(signal["range"][frames == name, 0], True) for name in anchors[:99]]
        variance = two_digits(max(float(np.median(noises)), 0.05**2))
        entry.set("default_variance", variance, "From the data's scatter.")
    if len(anchors) == 1 and base_frame.is_placed(anchors[0]):
        entry.left_out = "it looks like a rangefinder. If it points at level ground, put it back."
        entry.set("ground", 0.0, "The height of that ground.")
        return
    entry.set("anchors", "anchors", "The table that holds each anchor's place, by frame id.")
    if "tables.anchors" not in plan.values:
        entry.left_out = "the anchors' places are not known."
        plan.unknowns.append(
            f"The places of the anchors on {signal.topic}: {', '.join(anchors[:12])}. Write them "
            "to a CSV file, as id,x,y or id,x,y,z, and pass it with --anchors."
        )


def _compass(signal: Signal, entry: Entry, plan: Plan, base_frame: BaseFrame) -> None:
    if plan.values["preset"] == "attitude":
        plan.unknowns.append(
            f"The magnetic declination. Until sensors.{entry.name}.declination is set, north is "
            "magnetic north."
        )
        return
    entry.left_out = "on a vehicle, a magnetometer must first be calibrated for the iron near it."
    if not signal.reports("field", 0):
        entry.set("default_variance", 0.01, "Of the heading.")


def _pressure(signal: Signal, entry: Entry, plan: Plan, base_frame: BaseFrame) -> None:
    pascals = signal["pressure"][:, 0]
    if np.nanmax(pascals) > 1.1e5:
        entry.set("medium", "water", "The pressure is too high for air.")
    if not signal.reports("pressure", 0):
        variance = two_digits(max(white_variance(pascals, quiet=True), 1.0))
        entry.set("default_variance", variance, "In Pa², from the data's scatter.")
    if plan.values["preset"] in ("planar", "attitude"):
        entry.left_out = f"'{plan.values['preset']}' has no height."


CHOOSERS: dict[str, Callable[[Signal, Entry, Plan, BaseFrame], None]] = {
    "force": _imu,
    "linear": _speeds,
    "position": _pose,
    "range": _range,
    "field": _compass,
    "pressure": _pressure,
}
"""By `Signal.news`."""
