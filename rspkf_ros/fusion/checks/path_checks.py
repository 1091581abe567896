"""Findings from the path that the other sensors reckon, laid over measured positions."""

import cmath
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rspkf_ros.fusion.checks.comparisons import SHARE, Fit, fit_path, path_lag, sample
from rspkf_ros.fusion.checks.evidence import BIN, Series
from rspkf_ros.fusion.checks.rate_checks import Account
from rspkf_ros.fusion.checks.sensor_history import CLEARED, Errors, Finding, SensorHistory, blame

_WRONG_YAW = 0.3  # Radians. Less may be declination, or a crabbing gait.
_FEWEST = 6


class Path:
    """One position sensor's recent track. Positions and velocities are complex: x + iy.

    A robot that `rolls` moves only along its x axis.
    """

    def __init__(self, sensor: SensorHistory, speeds: list[Account], rolls: bool) -> None:
        self.sensor, self._speeds, self._rolls = sensor, speeds, rolls
        self.positions = seen = sensor.window.pair("x", "y")
        self.is_long = len(seen.times) >= _FEWEST and bool(
            np.var(seen.values) > 4 * seen.claimed.mean() + 0.01
        )
        if self.is_long:
            self._times = np.arange(seen.times[0], seen.times[-1] + BIN / 2, BIN / 2)

    def _on_grid(self, series: Series) -> Any:
        """None if the series has gaps."""
        values, near = sample(series, self._times)
        return values if near[3:-3].all() else None

    def _velocities(self, speed: Account | None) -> Any:
        """Along the base's axes. With no odometer, the track's own, taken as forwards."""
        if speed:
            window = speed.sensor.window
            return self._on_grid(
                window.pair("vx", "vy") if speed.sensor.uses("vy") else window["vx"]
            )
        if not self._rolls:
            return None
        seen, times = self.positions, self._times
        early, late = ((times + step).clip(seen.times[0], seen.times[-1]) for step in (-1, 1))
        moved = np.interp(late, seen.times, seen.values) - np.interp(early, seen.times, seen.values)
        return np.abs(moved) / (late - early)

    def _reckon(self, speed: Account | None, turn: Account | None, factor: float = 1.0) -> Any:
        """Velocities in the world, but for an unknown first heading unless `turn` is a compass."""
        velocities = self._velocities(speed)
        if velocities is None or turn is None:
            return velocities
        is_compass = turn.quantity == "yaw"
        angles = self._on_grid(turn.sensor.window["yaw"] if is_compass else turn.series)
        if angles is None:
            return None
        if not is_compass:
            rates = angles - (turn.sensor.bias if factor == 1 else 0)
            angles = (np.cumsum(rates) - rates / 2) * BIN / 2
        return velocities * np.exp(1j * factor * angles)

    def _fit(self, speed: Account | None, turn: Account | None, factor: float = 1.0) -> Fit | None:
        velocities = self._reckon(speed, turn, factor)
        return None if velocities is None else fit_path(self._times, velocities, self.positions)

    def rules_out(self, a: Account, b: Account, turn: Account | None) -> Account | None:
        """Which of two speeds, or of two yaw rates, does not fit the track while the other does."""
        if a.quantity == "vx":
            fits = [self._fit(one, turn) for one in (a, b)]
            sized = [f and f.is_good and abs(abs(f.factor) - 1) < SHARE / 2 for f in fits]
            return None if sized[0] == sized[1] else b if sized[0] else a
        first, second = (self._fit(next(iter(self._speeds), None), one) for one in (a, b))
        if first is None or second is None:
            return None
        return b if first.beats(second) else a if second.beats(first) else None

    def findings(self, turns: list[Account], tells_speed: bool) -> Iterator[tuple[Any, Finding]]:
        """Each under a key of its own."""
        name, turn, trusted = self.sensor.name, next(iter(turns), None), None
        for speed in self._speeds:
            found = self._check_speed(speed, turn) if speed.sensor is not self.sensor else None
            found = found if tells_speed or (found and found.cause == "axes") else CLEARED
            trusted = trusted or (speed if found is CLEARED or found is None else None)
            if found:
                yield ("path", name, speed.sensor.name), found
        if self._speeds and trusted is None:
            return
        for turn in (turn for turn in turns if turn.sensor.uses(turn.quantity)):
            check = self._check_compass if turn.quantity == "yaw" else self._check_gyro
            # With a second account of the turns, the pair's own check speaks.
            if (turn.quantity == "yaw" or len(turns) == 1) and (found := check(trusted, turn)):
                yield ("path", name, turn.sensor.name, turn.quantity), found

    def _check_speed(self, speed: Account, turn: Account | None) -> Finding | None:
        sensor, name, fit = speed.sensor, self.sensor.name, self._fit(speed, turn)
        if fit is None:
            return None
        whole = sensor.window.pair("vx", "vy")
        if (velocities := self._on_grid(whole)) is not None and np.abs(
            velocities.imag
        ).mean() > 0.05:
            plain = fit_path(self._times, velocities, self.positions)
            sideways = np.abs(velocities.imag).mean() > 0.3 * np.abs(velocities).mean()
            rolls = self._rolls and sideways
            if plain.is_good and abs(plain.factor - 1) < SHARE and (plain.beats(fit) or rolls):
                mend = {f"{sensor.key}.axes": "world"}
                if "use" in sensor.options and "vy" not in sensor.source.channels:
                    mend[f"{sensor.key}.use"] = " ".join(["vy", *sensor.source.channels])
                what = f"its velocity is along the world's axes, not the robot's, as {name} shows"
                errors = Errors(speed=(whole.times, np.abs(whole.values)), heading=1.0)
                return blame(sensor, "axes", what, mend, errors)
        if turn and (lag := path_lag(self._times, self._reckon(speed, turn), self.positions, fit)):
            late, early = (self.sensor, sensor) if lag > 0 else (sensor, self.sensor)
            what = f"its stamps lag those of {early.name} by {abs(lag):.1f} s"
            errors = Errors(speed=(whole.times[-1:], np.abs(whole.values[-1:]) * lag / BIN))
            return blame(late, "lag", what, late.shift("delay", abs(lag)), errors)
        size, window = abs(fit.factor), sensor.window
        # Turning about a lever arm, and climbing at a tilt, also lengthen or shorten a level track.
        climb, turning = (np.abs(window[part].values).sum() for part in ("vz", "vyaw"))
        slack = (0.35 * climb + sensor.arm * turning) / np.abs(whole.values).sum()
        if not (
            fit.is_good
            and abs(math.log(size)) > max(0.75 * SHARE + slack, 6 * fit.deviation / size)
        ):
            return CLEARED if fit.is_good and abs(size - 1) < SHARE / 3 else None
        what = f"its speed has a wrong scale: {1 / size:.3g} times what {name} shows"
        unsure = not self.sensor.reads("NavSatFix")
        what += f", unless {name} has the wrong scale" * unsure
        # The filter bends its heading to make up for the wrong speed.
        gaps, bent = np.abs(whole.values) * (size - 1), abs(math.log(size)) / 2
        errors = Errors(speed=(whole.times, gaps), heading=bent)
        finding = blame(sensor, "scale", what, sensor.rescale("vx", size), errors)
        finding.sensors += (name,) * unsure
        return finding

    def _check_gyro(self, speed: Account | None, turn: Account) -> Finding | None:
        sensor, fit = turn.sensor, self._fit(speed, turn)
        if fit is None or fit.is_good:
            turning = np.abs(turn.series.values).mean() > 0.1
            return CLEARED if fit and turning else None
        for factor, cause, what, mend in (
            (-1.0, "flipped", "its yaw rate has a flipped sign", sensor.rescale("vyaw", -1.0)),
            (
                math.pi / 180,
                "degrees",
                "its turn rates are in degrees",
                sensor.add_unit("degrees"),
            ),
        ):
            other, none = self._fit(speed, turn, factor), self._fit(speed, None)
            if not (other and none and other.beats(fit)):
                continue
            # Rates in degrees are so large that gentle turns betray them.
            if other.beats(none) or (factor > 0 and other.misfit < none.misfit):
                errors = Errors(turn=(turn.series.times, turn.series.values * (factor - 1)))
                return blame(sensor, cause, f"{what}, as {self.sensor.name} shows", mend, errors)
        return None

    def _check_compass(self, speed: Account | None, turn: Account) -> Finding | None:
        sensor, fit = turn.sensor, self._fit(speed, turn)
        if fit is None:
            return None
        mirrored = None if fit.is_good else self._fit(speed, turn, -1.0)
        clockwise = mirrored is not None and mirrored.beats(fit)
        fit = mirrored if mirrored and clockwise else fit
        angle = cmath.phase(fit.factor)
        if not fit.is_good or (speed is None and abs(angle) > 2.5):  # It may just be reversing.
            return None
        # In a turn, a sensor on a lever arm moves at an angle to the base.
        arms = self.sensor.arm + (speed.sensor.arm if speed else 0.0)
        swing = arms * np.abs(turn.series.values).mean() / np.abs(self._velocities(speed)).mean()
        if not clockwise and abs(angle) < max(_WRONG_YAW, 5 * fit.deviation) + min(swing, 0.5):
            return CLEARED if abs(angle) < _WRONG_YAW / 2 else None
        quarter = round(angle / (math.pi / 2)) * math.pi / 2
        angle = quarter if abs(angle - quarter) < 0.1 else angle
        what = f"its yaw is {-angle:+.2f} rad off the way that {self.sensor.name} shows it moving"
        if angle == math.pi / 2:
            what = f"its yaw is zero at north, where ROS has east, as {self.sensor.name} shows"
        if clockwise:
            what = f"its yaw turns clockwise, as {self.sensor.name} shows"
            angle -= 2 * sensor.setting("yaw_offset")
        mend = sensor.rescale("yaw", -1.0) if clockwise else {}
        if sensor.reads("Imu"):
            mend |= sensor.shift("yaw_offset", angle)
        elif sensor.reads("MagneticField"):
            mend |= sensor.remount(0.0, 0.0, -angle)
        else:
            mend |= sensor.shift("offset.yaw", angle if clockwise else -angle)
        errors = Errors(heading=math.pi / 2 if clockwise else abs(angle))
        return blame(sensor, "flipped" if clockwise else "heading", what, mend, errors)
