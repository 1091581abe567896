"""Random drives and their sensors' messages. It shares no code with the package."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

STEP, EPOCH, GRAVITY = 0.005, 1_700_000_000, np.array([0.0, 0.0, 9.80665])
DATUM = [47.0, 8.0, 400.0]
AXIS, HALF_TURN = np.array([0.0, 0.0, 1.0]), Rotation.from_euler("z", np.pi)
"""A marker's normal, and a turn about it."""

Message = dict[str, Any]
Record = tuple[float, str, Message]
"""The time of arrival in seconds from the start, the topic, and the message."""


class Errors(NamedTuple):
    """How a sensor is always wrong. Each kind of message uses those that it can have."""

    scale: Any = 0.0
    """Wheels have one for speeds and one for turns, and an IMU one for each of its six axes."""
    offset: Any = 0.0
    """The wheels' yaw rate per unit of speed, an IMU's three angles, or each anchor's range."""
    delay: float = 0.0
    turn: Any = (0.0, 0.0, 0.0)
    """Of the wheels' axes on the base."""
    slow: float = 0.0
    """A Gauss-Markov error's deviation, over that of the noise,"""
    lasts: float = 10.0
    """and its seconds."""


PERFECT = Errors()


def header(seconds: float, frame: str = "") -> Message:
    sec, nanosec = divmod(round(seconds * 1e9), 10**9)
    return {"stamp": {"sec": EPOCH + sec, "nanosec": nanosec}, "frame_id": frame}


def _named(values: Any) -> Message:
    return dict(zip("xyzw", values.tolist(), strict=False))


def _degrees(east: float, north: float, up: float) -> tuple[float, float, float]:
    """Through Earth-centred coordinates, with Bowring's formula on the way back."""
    axis, squared = 6378137.0, 0.00669437999014
    latitude, longitude = np.radians(DATUM[:2])
    sin, cos, minor = np.sin(latitude), np.cos(latitude), axis * np.sqrt(1 - squared)
    radius = axis / np.sqrt(1 - squared * sin**2)
    out = (radius + DATUM[2] + up) * cos - north * sin
    z = (radius * (1 - squared) + DATUM[2] + up) * sin + north * cos
    across = np.hypot(out, east)
    angle = np.arctan2(z * axis, across * minor)
    found = np.arctan2(
        z + squared / (1 - squared) * minor * np.sin(angle) ** 3,
        across - squared * axis * np.cos(angle) ** 3,
    )
    height = across / np.cos(found) - axis / np.sqrt(1 - squared * np.sin(found) ** 2)
    return np.degrees(found), np.degrees(longitude + np.arctan2(east, out)), height


def local_axes(positions: Any) -> Rotation:
    """From east, north and up at these positions, to the datum's."""

    def from_earth(latitude: Any, longitude: Any) -> Rotation:
        return Rotation.from_euler("xz", np.radians([90 - latitude, 90 + longitude]).T)

    return from_earth(*DATUM[:2]).inv() * from_earth(*_degrees(*np.transpose(positions))[:2])


class Drive:
    """The truth, every `STEP` seconds: rates that wander about a cruise, and stops.

    The speed and the turn rates gain `speed_noise` and `turn_noise` of variance a second. With
    `jerk_noise`, the acceleration wanders instead, and the robot leaves the plane. With
    `round_earth`, the plane is level where the drive starts, and down follows the ellipsoid.
    """

    def __init__(
        self,
        seed: int,
        seconds: float = 40.0,
        speed: float = 1.0,
        stops: tuple[tuple[float, float], ...] = ((0.0, 3.0),),
        heading: float = 0.0,
        start: tuple[float, float, float] = (0.0, 0.0, 0.0),
        speed_noise: float = 0.02,
        turn_noise: float = 0.02,
        jerk_noise: float = 0.0,
        round_earth: bool = False,
        braking_time: float = 2.0,
    ) -> None:
        self.random = np.random.default_rng(seed)
        self.times = t = np.arange(0, seconds + 1.5, STEP)
        self.seconds, going = seconds, np.ones(len(t))
        for begin, end in stops:
            away = np.maximum(begin - t, t - end) / braking_time
            going *= (1 - np.cos(np.pi * np.clip(away, 0, 1))) / 2
        velocity, angles = np.zeros((2, len(t), 3))
        velocity[:, 0] = speed + (0 if jerk_noise else self._wander(speed_noise, 8))
        angles[:, 2] = heading + np.cumsum(going * self._wander(turn_noise, 5)) * STEP
        for axis in range(3 if jerk_noise else 0):
            velocity[:, axis] += self._fade(self._wander(jerk_noise, 2) * STEP, 3)
        for axis in range(2 if jerk_noise else 0):
            angles[:, axis] = self._fade(going * self._wander(turn_noise, 1) * STEP, 1)
        self.velocity, self.attitude = going[:, None] * velocity, Rotation.from_euler("xyz", angles)
        self.round_earth = round_earth
        if round_earth:
            self.attitude = local_axes(start) * self.attitude
        turns = (self.attitude[:-1].inv() * self.attitude[1:]).as_rotvec() / STEP
        self.spin = np.vstack([turns, turns[-1:]]) * (going > 0)[:, None]
        travel = self.attitude.apply(self.velocity)
        self.position = start + (np.cumsum(travel, axis=0) - (travel + travel[0]) / 2) * STEP
        self.yaw = angles[:, 2]

    @staticmethod
    def _fade(steps: Any, seconds: float) -> Any:
        return lfilter([1], [1, STEP / seconds - 1], steps)

    def _wander(self, noise: float, seconds: float) -> Any:
        return self._fade(self.random.normal(0, np.sqrt(noise * STEP), len(self.times)), seconds)

    def _ticks(self, hz: float) -> Any:
        stride = round(1 / (hz * STEP))
        return np.arange(self.random.integers(min(stride, 4)), self.seconds / STEP, stride, int)

    def _noise(self, covariance: Any, count: int) -> Any:
        return self.random.normal(size=(count, len(covariance))) @ np.linalg.cholesky(covariance).T

    def _records(self, topic: str, ticks: Any, build: Callable[[int], Message]) -> list[Record]:
        times = self.times[ticks].tolist()
        return [(t, topic, {"header": header(t), **build(k)}) for k, t in enumerate(times)]

    def _earlier(self, ticks: Any, errors: Errors) -> Any:
        return np.clip(ticks - round(errors.delay / STEP), 0, len(self.times) - 1)

    def _slow(self, ticks: Any, variances: Any, errors: Errors) -> Any:
        """A column for each variance."""
        if not errors.slow:
            return np.zeros((len(ticks), len(variances)))
        kept = np.exp(-(ticks[1] - ticks[0]) * STEP / errors.lasts)
        steps = self.random.normal(size=(len(ticks), len(variances)))
        steps[1:] *= np.sqrt(1 - kept**2)
        return errors.slow * np.sqrt(variances) * lfilter([1], [1, -kept], steps, axis=0)

    def _place(self, ticks: Any, lever: Any) -> Any:
        return self.position[ticks] + self.attitude[ticks].apply(np.array(lever, float))

    def wheels(
        self,
        topic: str,
        hz: float,
        deviations: Any,
        lever: Any = (0, 0, 0),
        errors: Errors = PERFECT,
    ) -> list[Record]:
        """TwistWithCovarianceStamped, which is exactly zero at rest."""
        ticks, covariance = self._ticks(hz), np.diag(np.broadcast_to(deviations, 6) ** 2.0)
        seen = self._earlier(ticks, errors)
        spin, velocity = self.spin[seen], self.velocity[seen]
        travel = Rotation.from_rotvec(errors.turn).inv().apply(velocity + np.cross(spin, lever))
        twist = np.hstack([travel, spin]) * np.repeat(1 + np.broadcast_to(errors.scale, 2), 3)
        twist[:, 5] += errors.offset * velocity[:, 0]
        twist += self._noise(covariance, len(ticks)) * twist.any(axis=1)[:, None]
        flat = covariance.ravel().tolist()

        def build(k: int) -> Message:
            inner = {"linear": _named(twist[k, :3]), "angular": _named(twist[k, 3:])}
            return {"twist": {"twist": inner, "covariance": flat}}

        return self._records(topic, ticks, build)

    def joints(
        self, topic: str, hz: float, radius: float, track: float, counts: int = 1024
    ) -> list[Record]:
        """JointState of the wheels `left` and `right`, whose encoders have so many counts."""
        ticks, step = self._ticks(hz), 2 * np.pi / counts
        rates = (self.velocity[:, :1] + self.spin[:, 2:] * [-track / 2, track / 2]) / radius
        angles = (np.round(np.cumsum(rates, axis=0)[ticks] * STEP / step) * step).tolist()
        noise = self.random.normal(0, 0.01 / radius, (len(ticks), 2))
        rates = (rates[ticks] + noise * rates[ticks].any(axis=1)[:, None]).tolist()
        return self._records(
            topic,
            ticks,
            lambda k: {"name": ["left", "right"], "position": angles[k], "velocity": rates[k]},
        )

    def steering(
        self, topic: str, hz: float, wheelbase: float, wheel: Any = (0, 0), errors: Errors = PERFECT
    ) -> list[Record]:
        """AckermannDriveStamped, with the speed of the wheel at this x and y from the rear axle."""
        ticks = self._ticks(hz)
        speed, turn = self.velocity[ticks, 0], self.spin[ticks, 2]
        angles = np.arctan(np.divide(turn * wheelbase, speed, where=speed != 0, out=0 * speed))
        angles += errors.offset + self.random.normal(0, 0.005, len(ticks))
        rolled = np.sign(speed) * np.hypot(speed - turn * wheel[1], turn * wheel[0])
        rolled = rolled * (1 + errors.scale) + self.random.normal(0, 0.02, len(ticks)) * (
            speed != 0
        )
        return self._records(
            topic, ticks, lambda k: {"drive": {"speed": rolled[k], "steering_angle": angles[k]}}
        )

    def sightings(
        self,
        topic: str,
        hz: float,
        markers: dict[str, Any],
        mount: Any = (0,) * 6,
        flipped: Callable[[float], bool] = lambda _: False,
        reach: float = 8.0,
    ) -> list[Record]:
        """TFMessage, from the camera to each marker ahead of the base. Their z axes face out."""
        records, turn = [], Rotation.from_euler("xyz", mount[3:])
        places = np.array([row[:3] for row in markers.values()])
        facings = Rotation.from_euler("xyz", [row[3:] for row in markers.values()])
        for tick in self._ticks(hz):
            time, camera = float(self.times[tick]), (self.attitude[tick] * turn).inv()
            seen = camera.apply(places - self._place(tick, mount[:3]))
            ahead, links = turn.apply(seen), []
            for k, name in enumerate(markers):
                distance, facing = np.linalg.norm(seen[k]), camera * facings[k]
                ray = seen[k] / distance
                if (
                    distance > reach
                    or ahead[k, 0] < 0.7 * distance
                    or facing.apply(AXIS) @ ray > -0.2
                ):
                    continue
                if flipped(time):
                    facing = Rotation.from_rotvec(np.pi * ray) * facing * HALF_TURN
                facing = Rotation.from_rotvec(self.random.normal(0, 0.03, 3)) * facing
                place = (
                    seen[k]
                    + self.random.normal(0, 0.015, 3)
                    + ray * self.random.normal(0, 0.01 * distance)
                )
                pose = {"translation": _named(place), "rotation": _named(facing.as_quat())}
                links.append({"header": header(time), "child_frame_id": name, "transform": pose})
            records += [(time, topic, {"transforms": links})] * bool(links)
        return records

    def imu(
        self,
        topic: str,
        hz: float,
        deviations: Any,
        mount: Any = (0,) * 6,
        biases: Any = (0,) * 6,
        integrates: bool = False,
        bias_noise: Any = None,
        errors: Errors = PERFECT,
    ) -> list[Record]:
        """Imu. `deviations` are of its rates, forces and angles, and `biases` along the base.

        One that `integrates` gives the means over the interval that its message will drive.
        `bias_noise` is the variance that each bias gains a second.
        """
        ticks, turn = self._ticks(hz), Rotation.from_euler("xyz", mount[3:])
        later = ticks + (ticks[1] - ticks[0] if integrates else 1)
        gap, lever = (later - ticks)[:, None] * STEP, np.array(mount[:3], float)
        travel = self.attitude.apply(self.velocity + np.cross(self.spin, lever))
        level = local_axes(self.position[ticks]) if self.round_earth else Rotation.identity()
        push = (travel[later] - travel[ticks]) / gap + level.apply(GRAVITY)
        rates = (self.attitude[ticks].inv() * self.attitude[later]).as_rotvec() / gap
        forces = self.attitude[(ticks + later) // 2].inv().apply(push)
        sizes = np.broadcast_to(np.reshape(deviations, (3, -1)), (3, 3))
        noises = [size * self.random.normal(size=(len(ticks), 3)) for size in sizes]
        biases = np.tile(np.array(biases, float), (len(ticks), 1))
        if bias_noise is not None:
            biases += np.cumsum(self.random.normal(0, np.sqrt(gap * bias_noise)), axis=0)
        read = (np.hstack([rates, forces]) + biases) * (1 + np.asarray(errors.scale))
        rates = turn.inv().apply(read[:, :3]) + noises[0]
        forces = turn.inv().apply(read[:, 3:]) + noises[1]
        offsets = np.broadcast_to(errors.offset, 3)
        level_axes = Rotation.from_rotvec(np.outer(self.yaw[ticks], [0, 0, 1]))
        noises[2] += level_axes.apply(np.array(offsets))
        noises[2][:, 2:] += self._slow(ticks, sizes[2, 2:] ** 2, errors)
        facing = level.inv() * self.attitude[ticks] * turn
        facing = (Rotation.from_rotvec(noises[2]) * facing).as_quat()
        parts = {"angular_velocity": rates, "linear_acceleration": forces, "orientation": facing}
        claims = {
            f"{name}_covariance": np.diag(size**2).ravel().tolist()
            for name, size in zip(parts, sizes, strict=True)
        }
        return self._records(
            topic, ticks, lambda k: {name: _named(rows[k]) for name, rows in parts.items()} | claims
        )

    def fixes(
        self,
        topic: str,
        hz: float,
        covariance: Any,
        lever: Any = (0, 0, 0),
        errors: Errors = PERFECT,
    ) -> list[Record]:
        """NavSatFix about `DATUM`."""
        ticks = self._ticks(hz)
        noise = self._noise(covariance, len(ticks)) + self._slow(ticks, np.diag(covariance), errors)
        places = np.transpose(
            _degrees(*(self._place(self._earlier(ticks, errors), lever) + noise).T)
        )
        rest = {"status": {"status": 0}, "position_covariance": np.ravel(covariance).tolist()}
        names = "latitude", "longitude", "altitude"
        return self._records(
            topic, ticks, lambda k: dict(zip(names, places[k].tolist(), strict=True)) | rest
        )

    def poses(
        self,
        topic: str,
        hz: float,
        covariance: Any,
        lever: Any = (0, 0, 0),
        errors: Errors = PERFECT,
    ) -> list[Record]:
        """PoseWithCovarianceStamped."""
        ticks = self._ticks(hz)
        noise, flat = self._noise(covariance, len(ticks)), np.ravel(covariance).tolist()
        noise += self._slow(ticks, np.diag(covariance) * [1, 1, 1, 0, 0, 1], errors)
        seen = self._earlier(ticks, errors)
        places = self._place(seen, lever) + noise[:, :3]
        facing = (Rotation.from_rotvec(noise[:, 3:]) * self.attitude[seen]).as_quat()

        def build(k: int) -> Message:
            inner = {"position": _named(places[k]), "orientation": _named(facing[k])}
            return {"pose": {"pose": inner, "covariance": flat}}

        return self._records(topic, ticks, build)

    def ranges(
        self,
        topic: str,
        hz: float,
        deviation: float,
        anchors: dict[str, Any],
        lever: Any = (0, 0, 0),
        errors: Errors = PERFECT,
    ) -> list[Record]:
        """Range, to one anchor after another, in the plane."""
        ticks, names = self._ticks(hz), list(anchors)
        targets = np.array([anchors[names[k % len(names)]] for k in range(len(ticks))])
        places = self._place(self._earlier(ticks, errors), lever)[:, :2]
        distances = np.linalg.norm(places - targets, axis=1) * (1 + errors.scale)
        lasting = errors.offset + self._slow(ticks, [deviation**2] * len(names), errors)
        distances += lasting[np.arange(len(ticks)), np.arange(len(ticks)) % len(names)]
        distances = np.abs(distances + self.random.normal(0, deviation, len(ticks))).tolist()
        rest = {"min_range": 0.0, "max_range": 1e4, "variance": deviation**2}
        records = self._records(topic, ticks, lambda k: {"range": distances[k], **rest})
        for k, (_, _, message) in enumerate(records):
            message["header"]["frame_id"] = names[k % len(names)]
        return records
