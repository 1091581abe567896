"""Findings about one sensor: against physics, and against the estimate."""

import math

import numpy as np

from rspkf_ros.fusion.checks.comparisons import SCALE, relate, sample
from rspkf_ros.fusion.checks.rate_checks import Account
from rspkf_ros.fusion.checks.sensor_history import (
    CLEARED,
    Errors,
    Finding,
    SensorHistory,
    as_yaml,
    blame,
)
from rspkf_ros.parameters.physics import STANDARD_GRAVITY

_SPINNING = 5.0  # rad/s, for seconds on end.
_STRAYS, _REMEMBERED = 3, 60.0  # This many in this many seconds are a habit.
_SURPRISED = 6.0  # NIS per value, in most of the window.


def check_gravity(sensor: SensorHistory, on_wheels: bool) -> Finding | None:
    """An accelerometer feels about 9.8 m/s², and on wheels feels it from below."""
    axes = [sensor.window[name].values for name in ("ax", "ay", "az")]
    if len({len(axis) for axis in axes}) > 1 or len(axes[0]) < 3:
        return None
    sizes, up = np.linalg.norm(axes, axis=0) / STANDARD_GRAVITY, axes[2] / STANDARD_GRAVITY
    size, lost = float(np.median(sizes)), Errors(heading=1.0)
    if not sensor.source.settings["reports"]["gravity"]:
        if not (np.abs(up - 1) < 0.2).all():
            return CLEARED
        what = "its acceleration includes gravity"
        return blame(sensor, "gravity", what, {f"{sensor.key}.gravity": True}, lost)
    if on_wheels and (np.abs(up + 1) < 0.2).all():
        what = "it feels gravity from above, so it is upside down"
        return blame(sensor, "flipped", what, sensor.remount(math.pi, 0, 0), lost)
    if 0.6 < size < 1.6:
        return CLEARED
    if abs(size * STANDARD_GRAVITY - 1) < 0.15 and np.ptp(sizes) < 0.3 * size:
        return blame(
            sensor, "g", "its acceleration is in g, not in m/s²", sensor.add_unit("g"), lost
        )
    if np.abs(up).max() < 0.05 and len(up) > 5:
        what = "its acceleration lacks gravity"
        return blame(sensor, "gravity", what, {f"{sensor.key}.gravity": False}, lost)
    if np.ptp(sizes) < 0.2 * size and len(up) > 5:
        mend = {
            k: v for name in ("ax", "ay", "az") for k, v in sensor.rescale(name, 1 / size).items()
        }
        what = f"its acceleration has a wrong scale: it feels {size * STANDARD_GRAVITY:.3g} m/s²"
        return blame(sensor, "scale", what, mend, lost)
    return None


def check_spin(sensor: SensorHistory) -> Finding | None:
    """A gyro that nothing else can check still does not spin like a top for seconds."""
    rate = sensor.window["vyaw"]
    last = rate.values[-6:]
    if len(last) < 6 or not ((last > _SPINNING).all() or (last < -_SPINNING).all()):
        return None
    what = f"it reads {last[-1]:.0f} rad/s. Unless the robot spins that fast, its rates are degrees"
    return blame(sensor, "degrees", what, sensor.add_unit("degrees"), Errors(heading=math.pi))


def check_pushes(sensor: SensorHistory, speed: Account, turn: Account | None) -> Finding | None:
    """An accelerometer's level axes follow the speed's change, and the speed times the yaw rate."""
    expected = {"ax": speed.series.slope()}
    if turn is not None:
        rates, near = sample(turn.series, speed.series.times)
        inward = speed.series._replace(values=speed.series.values * rates)
        expected["ay"] = inward.where(near)
    for name, series in expected.items():
        found = relate(series, sensor.window[name], 0.2) if sensor.uses(name) else None
        if found and found.kind == SCALE and abs(found.amount + 1) < 0.2:
            what = f"its {name} has a flipped sign, against the speed of {speed.sensor.name}"
            return blame(sensor, "flipped", what, sensor.rescale(name, -1.0), Errors(heading=0.5))
    return None


def check_surprise(sensor: SensorHistory) -> Finding | None:
    """What is left when no cause is known: a sensor that keeps surprising the filter."""
    surprise = sensor.window["surprise"].values
    strays = [miss for time, miss in sensor.strays if time > sensor.heard_at - _REMEMBERED]
    if len(strays) >= _STRAYS and sensor.reads("NavSatFix"):
        size = math.sqrt(sum(strays) + sensor.setting("wander") ** 2)
        what = (
            "it keeps straying from the other sensors by more than it claims, as fixes do in a city"
        )
        mend = {f"{sensor.key}.wander": float(f"{size:.2g}")}
        return blame(sensor, "wander", what, mend, Errors(heading=0.2, position=size))
    if len(surprise) < 8:
        return None
    usual = float(np.median(surprise))
    if usual < _SURPRISED:
        return CLEARED if usual < _SURPRISED / 3 else None
    mend = {
        f"{sensor.key}.variance_scale": float(
            f"{sensor.setting('variance_scale', '', 1) * usual:.2g}"
        )
    }
    text = (
        f"{sensor.name}: it is {usual**0.5:.1f} times as far from the estimate as its variance "
        f"allows, so it or another sensor claims too much. Run 'rspkf tune', or set "
        f"{as_yaml(mend)}."
    )
    # A filter that follows a noisy position too closely reads a heading into the noise.
    bent = 0.05 * math.sqrt(usual) if sensor.reports("x", "y") else 0.0
    return Finding((sensor.name,), "surprise", text, mend, Errors(heading=bent))


def check_placed(sensor: SensorHistory) -> Finding | None:
    """Ranges that are only remembered, and never fused, have not placed the robot."""
    if len(sensor.window["range"].times) < 10:
        return None
    if len(sensor.window["surprise"].times):
        return CLEARED
    text = (
        f"{sensor.name}: its ranges cannot tell where the robot is, since too few anchors answer. "
        "Give the start as initial.mean, with x and y."
    )
    return Finding((sensor.name,), "unplaced", text)
