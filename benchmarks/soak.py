"""A long drive of a planar robot, with every kind of fault mixed into its serialised messages."""

import logging
import math
import random
import resource
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros import Estimator, load_model
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.messages.encoder import encode, header, offset_of

MODEL = {
    "preset": "planar",
    "datum": [0.0, 0.0, 0.0],
    "sensors": {
        "odom": {"kind": "odometry", "topic": "odom"},
        "imu": {"kind": "imu", "topic": "imu"},
        "fix": {"kind": "fix", "topic": "fix"},
    },
}
RADIUS, TURN = 20.0, 0.05
_DEGREE = (111_319.49, 110_574.28)  # Metres east and north, at the equator.
_FIELDS = {
    "odom": ("twist.twist.linear.x", "twist.twist.angular.z", "twist.covariance[0]"),
    "imu": ("angular_velocity.x", "angular_velocity.z", "angular_velocity_covariance[8]"),
    "fix": ("longitude", "latitude", "position_covariance[0]"),
}


class Result(NamedTuple):
    """How a soak went."""

    sent: int
    answered: Counter[str]
    counted: Counter[str]
    events: Counter[str]
    not_finite: int
    errors: list[float]
    """Distance from the truth, every thousand messages."""
    memory: list[float]
    """Resident megabytes, after each tenth."""


def _templates(types: dict[str, str]) -> dict[str, tuple[bytes, list[int]]]:
    three, six = (0.01 * np.eye(3)).ravel(), (0.01 * np.eye(6)).ravel()
    content: dict[str, Any] = {"header": header(0, "base_link"), "twist": {"covariance": six}}
    content |= {"angular_velocity_covariance": three, "position_covariance": three}
    schema, templates = standard_schema(), {}
    for topic, type_ in types.items():
        raw = encode(schema, type_, content)
        templates[topic] = raw, [offset_of(schema, type_, raw, path) for path in _FIELDS[topic]]
    return templates


def _drive(types: dict[str, str], seed: int) -> Iterator[tuple[str, bytes, complex]]:
    chance, templates = random.Random(seed), _templates(types)
    clock, driven, index = 1.7e9, 0.0, 0
    while True:
        index, clock, driven = index + 1, clock + 0.01, driven + 0.01
        if index % 30_011 == 0:  # The clock is set, either way, or all goes silent.
            leap = (-500.0, 120.0, 1e6)[index % 3]
            clock, driven = clock + leap, driven + (leap == 120.0) * leap
        topic = "fix" if index % 20 == 0 else "odom" if index % 2 else "imu"
        place = RADIUS * (math.sin(TURN * driven) + 1j * (1 - math.cos(TURN * driven)))
        noise = chance.gauss(0, 0.1), chance.gauss(0, 0.1)
        values = [RADIUS * TURN * (topic == "odom") + noise[0], TURN + noise[1], 0.01]
        if topic == "fix":
            values[:2] = (place.real + noise[0]) / _DEGREE[0], (place.imag + noise[1]) / _DEGREE[1]
        fault, stamp = chance.randrange(300), clock
        if fault < 5:
            values[chance.randrange(3)] = (math.nan, math.inf, 1e308, -80.0, 0.0)[fault]
        elif fault < 10:
            stamp = (clock - 0.5, clock - 3, clock + 3e8, 0.0, clock - 0.01)[fault - 5]
        raw, offsets = bytearray(templates[topic][0]), templates[topic][1]
        struct.pack_into("<iI", raw, 4, int(stamp), int(stamp % 1 * 1e9))
        for offset, value in zip(offsets, values, strict=True):
            struct.pack_into("<d", raw, offset, value)
        if fault == 10:
            del raw[chance.randrange(60) :]
        elif fault == 11:
            raw[chance.randrange(12, len(raw))] = chance.randrange(256)
        yield topic, bytes(raw), place


def soak(messages: int, seed: int = 0) -> Result:
    """Feed this many messages, and look at every estimate and output."""
    estimator = Estimator(load_model(MODEL))
    estimator.bind(standard_schema())
    answered: Counter[str] = Counter()
    not_finite, errors, memory = 0, [], []
    drive = _drive(estimator.model.topics, seed)
    for index, (topic, raw, place) in zip(range(1, messages + 1), drive, strict=False):
        for estimate in estimator.process_raw(topic, raw, 0):
            answered[estimate.status] += 1
            not_finite += not math.isfinite(estimate.mean.sum() + estimate.covariance.sum())
        not_finite += estimator.outputs() is None
        if index % 1000 == 0:
            errors.append(abs(complex(*estimator.estimate.mean[:2]) - place))
        if index % (messages // 10) == 0:
            memory.append(
                int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6
            )
    answered.update(estimate.status for estimate in estimator.flush())
    counted = sum((Counter(source.summary()) for source in estimator.health.sources), Counter())
    return Result(messages, answered, counted, estimator.health.events, not_finite, errors, memory)


def main() -> None:
    logging.disable(logging.ERROR)
    result = soak(1_000_000)
    print(f"sent {result.sent:,}, accounted for {result.counted.total():,}: {dict(result.counted)}")
    print(f"events: {dict(result.events)}; outputs that were not finite: {result.not_finite}")
    print("error: median {:.2f} m, 99% {:.2f} m".format(*np.quantile(result.errors, [0.5, 0.99])))
    print(f"memory: {result.memory[0]:.1f} MB after a tenth, {result.memory[-1]:.1f} MB at the end")


if __name__ == "__main__":
    main()
