"""A sensor that repeats itself to the bit is stuck only if something shows that it should not."""

import math

import numpy as np

from rspkf_ros.fusion.checks.evidence import BIN, Series
from rspkf_ros.fusion.checks.path_checks import Path
from rspkf_ros.fusion.checks.rate_checks import SPEED_FLOOR, TURN_FLOOR, Account
from rspkf_ros.fusion.checks.sensor_history import Errors, Finding, SensorHistory, as_yaml

REPEATS = 4
"""A sensor that has repeated a message this often is frozen."""


def check_stuck(
    sensor: SensorHistory, accounts: list[Account], paths: list[Path]
) -> Finding | None:
    """For a frozen sensor."""
    others = [account for account in accounts if account.sensor is not sensor]
    tracks = [path.positions for path in paths if path.sensor.repeats < REPEATS]
    lasted = sensor.heard_at - sensor.frozen_at
    errors = _against_rates(sensor, others) if lasted >= BIN else None
    if errors is None and lasted > 1 and sensor.device == "imu":
        errors = _against_its_noise(sensor, _travel(sensor, others))
    if errors is None and lasted > 2:
        errors = _against_travel(sensor, _travel(sensor, others), tracks)
    if errors is None:
        return None
    text = f"{sensor.name}: it is stuck: it repeats one reading while the robot moves. It is set"
    text += " aside until it changes."
    if sensor.reads("Odometry") and sensor.device == "odometer" and not sensor.has_changed:
        mend = {f"{sensor.key}.differential": True}
        text += f" If its driver fills only the pose, and no twist, set {as_yaml(mend)}."
        return Finding((sensor.name,), "no_twist", text, mend, errors)
    return Finding((sensor.name,), "stuck", f"{text} Check its driver.", errors=errors)


def _frozen_value(sensor: SensorHistory, quantity: str) -> float:
    series = sensor.window[quantity]
    if len(series.times):
        return 0.0 if quantity == "yaw" else float(series.values[-1])
    # Its messages are refused for want of a variance. They may be all zeros too.
    return math.nan if any(sensor.values[7 * len(sensor.source.transforms) :]) else 0.0


def _travel(sensor: SensorHistory, others: list[Account]) -> float:
    """How far the odometers have gone since it froze."""
    speeds = [other.series for other in others if other.quantity == "vx"]
    return max((abs(s.values[s.times > sensor.frozen_at].sum()) * BIN for s in speeds), default=0)


def _against_rates(sensor: SensorHistory, others: list[Account]) -> Errors | None:
    start = sensor.frozen_at
    for other, quantity, series in others:
        wanted = ("vx",) if quantity == "vx" else ("vyaw", "yaw")
        own = [
            q
            for q in wanted
            if sensor.reports(q) and (q in sensor.source.channels or sensor.uses(q))
        ]
        if not own or series.times[-2] < start:
            continue
        is_turn = quantity != "vx"
        if is_turn and sensor.device == "odometer" and _frozen_value(sensor, "vx") == 0:
            continue  # Wheels do stand still, beside a gyro's bias or on a turntable.
        value = _frozen_value(sensor, own[0])
        values = series.values - other.bias * (quantity == "vyaw")
        margin = (TURN_FLOOR if is_turn else SPEED_FLOOR) + 4 * np.sqrt(series.noise[-2:])
        # A steady mismatch is a wrong scale. Only a change, or zero against motion, shows sticking.
        changed = np.abs(values[-2:] - np.interp(start, series.times, values)) > margin
        gaps = values - value + (sensor.bias if own[0] == "vyaw" and value else 0.0)
        if (value == 0 or changed.all()) and (np.abs(gaps[-2:]) > margin).all():
            pair = series.times, np.where(series.times > start, gaps, 0.0)
            return Errors(turn=pair) if is_turn else Errors(speed=pair)
    return None


def _against_its_noise(sensor: SensorHistory, travel: float) -> Errors | None:
    """A real accelerometer is never free of noise. A gyro may round a steady course to zero."""
    moves_on = _frozen_value(sensor, "vyaw") != 0 and travel > 0.1
    return Errors(heading=0.3) if sensor.was_noisy and (sensor.uses("az") or moves_on) else None


def _against_travel(sensor: SensorHistory, travel: float, tracks: list[Series]) -> Errors | None:
    if sensor.reports("x", "y"):
        claimed = sensor.window["x"].claimed
        moved = len(claimed) and travel > 1 + 4 * math.sqrt(claimed[-1])
        return Errors() if moved else None
    speed = _frozen_value(sensor, "vx") if sensor.device == "odometer" else math.nan
    for track in tracks:
        track = track.where(track.times > max(sensor.frozen_at, sensor.heard_at - 6))
        if len(track.times) < 4:
            continue
        margin = 0.5 + 6 * math.sqrt(track.claimed.mean())
        if speed == 0 and _goes_one_way(track, margin):
            return Errors()
        expected = abs(speed) * (track.times[-1] - track.times[-4])
        missed = abs(abs(track.values[-1] - track.values[-4]) - expected)
        if speed and sensor.was_noisy and missed > max(margin, 0.35 * expected):
            return Errors()
        still = np.abs(track.values - track.values[0]).max() < margin / 2
        if sensor.was_noisy and still and abs(speed) * np.ptp(track.times) > 1.5 * margin:
            return Errors()
    return None


def _goes_one_way(track: Series, margin: float) -> bool:
    """Steadily, that is: a step is a relocalisation, and no motion."""
    marks = track.values[np.linspace(0, len(track.times) - 1, 4).round().astype(int)]
    whole = marks[-1] - marks[0]
    parts = (np.diff(marks) * whole.conjugate()).real
    return bool(abs(whole) > margin and (parts > 0.15 * abs(whole) ** 2).all())
