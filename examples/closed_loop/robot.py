"""The simulated robot, its sensors, and a follower of waypoints."""

import cmath
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np

PERIOD, RADIUS, TRACK = 0.04, 0.1, 0.4
GYRO_NOISE, GYRO_BIAS, FIX_NOISE = 0.005, 0.01, 0.15
FIX_EVERY = 5  # Periods.

_SPEED, _TURN_RATE, _ARRIVED, _PATIENCE = 0.8, 1.2, 0.08, 25.0
_COUNT = math.tau / 2048


class Leg(NamedTuple):
    """Places are x + iy. On arriving, the robot drives on blindly for `push` seconds."""

    name: str
    goal: complex
    has_fixes: bool = True
    push: float = 0.0


ROUTE = (
    Leg("start", 5 - 1j),
    Leg("onto the ice", 8 + 1.2j),
    Leg("up to the wall", 8 + 6.4j, push=5.0),
    Leg("away from the wall", 4 + 5j),
    Leg("with no fixes", 0 + 6j, has_fixes=False),
    Leg("still with none", -1 + 2.5j, has_fixes=False),
    Leg("home", 0j),
)


class Readings(NamedTuple):
    """What the sensors say at one time."""

    seconds: float
    angles: list[float]
    turn_rate: float
    fix: complex | None


Locator = Callable[[Readings], tuple[complex, float]]
"""From readings to the place and heading that the robot believes it has."""


class Robot:
    """`track` holds its true and its believed place at each period."""

    def __init__(self, seed: int) -> None:
        self.model = mujoco.MjModel.from_xml_path(str(Path(__file__).with_name("world.xml")))
        self._data, self._random = mujoco.MjData(self.model), np.random.default_rng(seed)
        self.track: list[tuple[complex, complex]] = []
        self.spun = 0.0
        """Metres that the wheels rolled, beyond those that the robot moved."""

    @property
    def pose(self) -> tuple[complex, float]:
        """The true place and heading."""
        x, y, _, w, _, _, z = self._data.qpos[:7]
        return complex(x, y), 2 * math.atan2(z, w)

    def follow_route(self, locate: Locator) -> list[float]:
        """How far from each waypoint the robot truly is, when it believes that it is there."""
        misses, (place, heading) = [], self._drive(0, 0, True, locate, 1.0)
        for leg in ROUTE:
            deadline = self._data.time + _PATIENCE
            while abs(way := leg.goal - place) > _ARRIVED and self._data.time < deadline:
                off = cmath.phase(way / cmath.rect(1, heading))
                speed = min(_SPEED, 0.15 + abs(way)) * max(math.cos(off), 0.2 * (not misses))
                turn = float(np.clip(2 * off, -_TURN_RATE, _TURN_RATE))
                place, heading = self._drive(speed, turn, leg.has_fixes, locate)
            misses.append(abs(self.pose[0] - leg.goal))
            if leg.push:
                self._drive(_SPEED / 2, 0, True, locate, leg.push)
                place, heading = self._drive(-_SPEED / 2, 0, True, locate, 1.0)
        return misses

    def _drive(
        self, speed: float, turn: float, has_fixes: bool, locate: Locator, seconds: float = PERIOD
    ) -> tuple[complex, float]:
        data = self._data
        data.ctrl[:] = [(speed + side * turn * TRACK / 2) / RADIUS for side in (-1, 1)]
        for _ in range(round(seconds / PERIOD)):
            place, angles = self.pose[0], data.qpos[7:9].copy()
            mujoco.mj_step(self.model, data, round(PERIOD / self.model.opt.timestep))
            rolled = abs(np.mean(data.qpos[7:9] - angles)) * RADIUS
            self.spun += max(rolled - abs(self.pose[0] - place), 0.0)
            believed = locate(self._sense(has_fixes and len(self.track) % FIX_EVERY == 0))
            self.track.append((self.pose[0], believed[0]))
        return believed

    def _sense(self, has_fix: bool) -> Readings:
        data, noise = self._data, self._random.normal
        angles = (np.round(data.qpos[7:9] / _COUNT) * _COUNT).tolist()
        turn_rate = float(data.sensor("gyro").data[2] + noise(GYRO_BIAS, GYRO_NOISE))
        fix = self.pose[0] + complex(*noise(0, FIX_NOISE, 2)) if has_fix else None
        return Readings(data.time, angles, turn_rate, fix)


def wheel_odometry(place: complex, heading: float) -> Locator:
    """Dead reckoning by the wheels alone, from this pose."""
    last = [0.0, 0.0]

    def locate(readings: Readings) -> tuple[complex, float]:
        nonlocal place, heading, last
        left, right = (RADIUS * np.subtract(readings.angles, last)).tolist()
        turn, last = (right - left) / TRACK, readings.angles
        place, heading = place + cmath.rect((left + right) / 2, heading + turn / 2), heading + turn
        return place, heading

    return locate
