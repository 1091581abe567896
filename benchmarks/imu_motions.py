"""Simulated motions of an IMU and a magnetometer, with their true orientation."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rspkf_ros import Estimator, Model, load_model, run_bag
from rspkf_ros.analysis.scores import nearest
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.bags.reader import Bag
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.messages.encoder import header

GRAVITY, FIELD = np.array([0, 0, 9.80665]), np.array([0, 2e-5, -4.4e-5])
BIAS = np.array([0.01, -0.02, 0.015])
MOTIONS = ("still", "tumble", "shake", "car", "magnet", "clipped gyro")


class Trial(NamedTuple):
    """N samples of each sensor along its own axes, in SI units."""

    rate: float
    gyro: Matrix
    force: Matrix
    field: Matrix
    scored: Vector
    """The indices of the samples that have a truth,"""
    truth: Rotation
    """and that."""


def simulate(motion: str, seed: int = 0, rate: float = 100.0, seconds: float = 90.0) -> Trial:
    """Five seconds at rest, and then one of `MOTIONS`. The gyro has a `BIAS`."""
    random, t = np.random.default_rng(seed), np.arange(-1, round(seconds * rate)) / rate
    moving = np.clip(t - 5, 0, 1)[:, None] ** 2

    def waves(size: float, hertz: float) -> Matrix:
        speeds, phases = random.uniform(0.5, 1.5, 3), random.uniform(0, 7, 3)
        return size * moving * np.sin(2 * np.pi * hertz * speeds * t[:, None] + phases)

    def during(start: float, end: float) -> Vector:
        return ((start < t) & (t <= end)).astype(float)

    angles = waves(
        *{"still": (0, 0), "tumble": (3, 0.3), "car": (0.02, 0.3)}.get(motion, (0.4, 0.2))
    )
    angles[:, 2] += random.uniform(-3, 3)
    push, field = waves(8, 1.0) if motion == "shake" else waves(0, 0), np.tile(FIELD, (len(t), 1))
    if motion == "car":  # Up to 15 m/s, a quarter turn, and a stop, on a rough road.
        ahead, turning = 1.5 * during(10, 20) - 3 * during(60, 65), np.pi / 20 * during(35, 45)
        angles[:, 2] += np.cumsum(turning) / rate
        along = np.column_stack([ahead, turning * np.cumsum(ahead) / rate, 0 * t])
        push = Rotation.from_rotvec(angles * [0, 0, 1]).apply(along) + waves(1, 12)
    if motion == "magnet":
        field += during(30, 45)[:, None] * np.array([2e-5, 1e-5, 1e-5])
    if motion == "clipped gyro":  # A flick of 70°, of which the gyro misses half.
        angles[:, 0] += np.cumsum(12 * during(20, 20.1)) / rate
    truth = Rotation.from_euler("xyz", angles)
    gyro = (truth[:-1].inv() * truth[1:]).as_rotvec() * rate
    midway = (truth[:-1] * Rotation.from_rotvec(gyro / rate / 2)).inv()
    gyro = gyro.clip(-6, 6) if motion == "clipped gyro" else gyro
    noises = random.standard_normal((3, len(gyro), 3))
    return Trial(
        rate,
        gyro + BIAS + 2e-4 * rate**0.5 * noises[0],
        midway.apply(push[1:] + GRAVITY) + 3e-3 * rate**0.5 * noises[1],
        truth[1:].inv().apply(field[1:]) + 4e-7 * noises[2],
        np.arange(round(5 * rate), len(gyro)),
        truth[1 + round(5 * rate) :],
    )


def settings(compass: bool = True) -> dict[str, Any]:
    """The preset with its defaults."""
    sensors = {"imu": {"kind": "imu", "topic": "imu"}}
    sensors |= {"compass": {"kind": "magnetic_field", "topic": "mag"}} if compass else {}
    return {"preset": "attitude", "sensors": sensors}


def messages(trial: Trial, compass: bool = True) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """Each sample's index, topic and message, with the magnetometer at a third of the rate."""
    zeros, absent = [0.0] * 9, [-1.0] + [0.0] * 8
    for k, row in enumerate(zip(*(part.tolist() for part in trial[1:4]), strict=True)):
        gyro, force, field = (dict(zip("xyz", part, strict=True)) for part in row)
        stamp = {"header": header(round(1e9 * (1 + k / trial.rate)))}
        imu = {"angular_velocity": gyro, "linear_acceleration": force}
        imu |= {f"{name}_covariance": zeros for name in imu}
        imu |= {"orientation": dict.fromkeys("xyzw", 0.0), "orientation_covariance": absent}
        yield k, "imu", stamp | imu
        if compass and k % 3 == 0:
            yield k, "mag", stamp | {"magnetic_field": field, "magnetic_field_covariance": zeros}


def errors(trial: Trial, filter_: Estimator | None = None) -> tuple[Matrix, Matrix]:
    """The filter's errors about the world's axes, and the variances that it claims for them."""
    filter_ = filter_ or Estimator(load_model(settings()))
    means, variances = np.zeros((2, len(trial.gyro), 3))
    for k, topic, message in messages(trial, "mag" in filter_.model.topics):
        for estimate in filter_.process(topic, message):
            means[k], variances[k] = estimate.mean[:3], estimate.covariance.diagonal()[:3]
    found = Rotation.from_rotvec(means[trial.scored])
    return (found * trial.truth.inv()).as_rotvec(), variances[trial.scored]


def bag_errors(model: Model, path: Path) -> Matrix:
    """The same errors on a recording, at each stamp of its truth."""
    with Bag(path) as bag:
        truth = read_topic(bag)
    last = {estimate.stamp: estimate.mean[:3] for estimate in run_bag(model, path)}
    found = np.array([*last.values()])[nearest(np.array([*last]), truth.stamps)]
    return (Rotation.from_rotvec(found) * Rotation.from_quat(truth.orientations).inv()).as_rotvec()


def degrees_rms(angles: Matrix) -> float:
    """Of each row's length."""
    return float(np.degrees(np.sqrt(np.mean(np.sum(angles**2, axis=1)))))
