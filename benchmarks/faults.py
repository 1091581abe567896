"""The fault matrix: random drives, times each sensor, times each way in which it can fail."""

import copy
import gc
import logging
import multiprocessing
import sys
import time
from typing import NamedTuple

import numpy as np

from benchmarks import drives
from benchmarks.simulator import DATUM, Drive, Message, Record
from rspkf_ros import Estimator, load_model

KINDS = ("dropout", "stuck", "zeros", "step", "ramp", "scale", "outliers")
RIGS = {
    "planar": ("wheels", "camera", "imu", "gnss", "slam"),
    "inertial": ("imu", "spare", "wheels", "gnss", "slam"),
}
"""In each, two other sensors know what any one reads."""

_AFTER = 5.0  # Seconds after a fault that are scored too.
_METRE = 1 / 111_200, 1 / 76_000  # In degrees of latitude and of longitude.
_TWIST = {"twist.twist.linear.x": 0.4, "twist.twist.angular.z": 0.3}
_RATES = {f"angular_velocity.{axis}": 0.1 for axis in "xyz"}
_FIELDS = {
    "twist": _TWIST,
    "imu": _RATES | {f"linear_acceleration.{axis}": 1.0 for axis in "xyz"},
    "fix": {"latitude": 6 * _METRE[0], "longitude": 6 * _METRE[1]},
    "pose": {"pose.pose.position.x": 3.0, "pose.pose.position.y": 3.0},
}
"""What a fault changes, and by about how much."""
_KIND_OF = {"wheels": "twist", "camera": "twist", "imu": "imu", "spare": "imu"}
_KIND_OF |= {"gnss": "fix", "slam": "pose"}
_ORIGIN = {"latitude": DATUM[0], "longitude": DATUM[1]}


class Cell(NamedTuple):
    """One fault on one drive."""

    ratio: float
    """Of its position's RMSE, to that with the faulty data left out."""
    nees: float
    """The larger of the position's and the heading's."""
    is_named: bool
    blames_another: bool


def random_drive(preset: str, seed: int) -> tuple[Drive, dict, list[Record]]:
    """Rates, noise and speed vary with the seed."""
    random = np.random.default_rng([seed, 21])
    drive = Drive(
        seed,
        seconds=36,
        speed=random.uniform(0.8, 3),
        heading=random.uniform(-3, 3),
        turn_noise=random.uniform(0.005, 0.04),
    )
    imu_hz, fix, pose = random.choice([40, 50, 100]), *random.uniform([0.2, 0.1], [0.8, 0.3])
    noise, integrates = [0.005, 0.05, 0.02], preset == "inertial"
    makers = {
        "wheels": lambda: drive.wheels("wheels", random.choice([10, 20, 50]), 0.02),
        "camera": lambda: drive.wheels("camera", 10, 0.04),
        "imu": lambda: drive.imu("imu", imu_hz, noise, integrates=integrates),
        "spare": lambda: drive.imu("spare", 50, noise, integrates=True),
        "gnss": lambda: drive.fixes("gnss", random.choice([2, 5, 10]), fix**2 * np.eye(3)),
        "slam": lambda: drive.poses("slam", 5, np.diag([pose**2] * 3 + [1e-3] * 3)),
    }
    sensors = {name: {"kind": _KIND_OF[name], "topic": name} for name in RIGS[preset]}
    records = [record for name in sensors for record in makers[name]()]
    return drive, {"preset": preset, "datum": DATUM, "sensors": sensors}, records


def _field(message: Message, path: str) -> tuple[Message, str]:
    *parents, last = path.split(".")
    for name in parents:
        message = message[name]
    return message, last


def spoil(
    records: list[Record], sensor: str, kind: str, seed: int
) -> tuple[list[Record], list[Record], tuple[float, float]]:
    """The records with a fault, the same with its messages left out, and its span."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    start, length = random.uniform(16, 22), random.uniform(4, 8)
    hit = [r for r in records if r[1] == sensor and start <= r[0] < start + length]
    rest = [r for r in records if r[1] != sensor or not start <= r[0] < start + length]
    fields, spoilt = _FIELDS[_KIND_OF[sensor]], []
    sizes = random.choice([-1, 1], len(fields)) * random.uniform(0.7, 2, len(fields))
    factor = random.choice([0.5, 1.5])
    for stamp, topic, message in copy.deepcopy(hit if kind != "dropout" else []):
        is_outlier = random.random() < 0.5
        for (path, usual), size in zip(fields.items(), sizes, strict=True):
            (parent, name), origin = _field(message, path), _ORIGIN.get(path, 0.0)
            parent[name] = {
                "zeros": origin,
                "step": parent[name] + size * usual,
                "ramp": parent[name] + size * usual * 2 * (stamp - start) / length,
                "scale": origin + factor * (parent[name] - origin),
                "outliers": parent[name] + is_outlier * random.normal(0, 3 * usual),
            }.get(kind, parent[name])
        if kind == "stuck":
            message = hit[0][2] | {"header": message["header"]}
        spoilt.append((stamp, topic, message))
    return rest + spoilt, rest, (start, start + length)


def cell(preset: str, sensor: str, kind: str, seed: int) -> Cell:
    drive, model, records = random_drive(preset, seed)
    *both, (start, end) = spoil(records, sensor, kind, seed)
    faulty, left_out = (drives.run(drive, model, one) for one in both)

    def rmse(run: drives.Run) -> float:
        rows = (run.times >= start) & (run.times < end + _AFTER)
        return np.sqrt(np.mean(run.errors[rows, :2] ** 2))

    count = np.sum((faulty.times >= start) & (faulty.times < end + _AFTER))
    nees = max(faulty.nees(axes, start)[:count].mean() for axes in ([0, 1], [5]))
    named = [finding.sensors for finding in faulty.estimator.health.findings()]
    is_named, blames_another = any(sensor in n for n in named), any(sensor not in n for n in named)
    return Cell(rmse(faulty) / rmse(left_out), nees, is_named, blames_another)


def clean_warnings(seed: int) -> list[str]:
    """Of a drive of `benchmarks.drives`, whose sensors have no lasting errors but biases."""
    return drives.score(drives.PRESETS[seed % len(drives.PRESETS)], seed, width=0).warnings


def slipping(preset: str, hz: int) -> tuple[dict, list[Record], tuple[float, float]]:
    """A model, its records in order and the span in which wheels slip beside a fast IMU."""
    drive, model, records = random_drive(preset, 0)
    model["sensors"].pop("spare", None)
    records = [record for record in records if record[1] not in ("imu", "spare")]
    records += drive.imu("imu", hz, [0.005, 0.05, 0.02], integrates=preset == "inertial")
    records, _, span = spoil(records, "wheels", "step", 0)
    return model, sorted(records, key=lambda record: record[0]), span


def cost(hz: int = 200) -> None:
    """CPU time while wheels slip beside a fast IMU, as each message's best of three runs."""
    model, records, (start, end) = slipping("inertial", hz)
    spent, rivals = np.zeros((3, len(records))), np.zeros(len(records))
    for row in spent:
        estimator = Estimator(load_model(model))
        for k, (_, topic, message) in enumerate(records):
            before = time.thread_time()
            (estimate,) = estimator.process(topic, message)
            row[k], rivals[k] = time.thread_time() - before, estimator.rivals(estimate.belief)
    each, stamps = spent.min(axis=0)[1:], np.array([record[0] for record in records[1:]])
    busiest = np.bincount(stamps.astype(int), each).max()
    usual = np.median(each[rivals[1:] == 0])
    during = each[(stamps >= start) & (stamps < end)].sum() / (end - start)
    print(
        f"inertial at {hz} Hz: {during:.0%} of a core in a fault, {busiest:.0%} in the busiest "
        f"second, with up to {rivals.max():.0f} filters. The slowest message takes "
        f"{1e3 * each.max():.1f} ms, and a usual one {1e6 * usual:.0f} µs."
    )


def _row(title: str, cells: list[Cell]) -> None:
    ratio, nees, named, blames = np.transpose(cells)
    shares = (f"{np.mean(share):7.1%}" for share in (ratio <= 2, nees < 3, named, blames))
    print(f"{title:18}{len(cells):5}", *shares, f"{np.median(ratio):7.2f}{ratio.max():7.1f}")


def main(seeds: int = 4, clean: int = 1000, first: int = 0) -> None:
    cell("planar", "gnss", "step", 0)
    gc.freeze()
    logging.getLogger("rspkf").addHandler(logging.NullHandler())
    cost()
    rigs = [(preset, sensor) for preset, sensors in RIGS.items() for sensor in sensors]
    tasks = [(*rig, kind, first + seed) for rig in rigs for kind in KINDS for seed in range(seeds)]
    with multiprocessing.get_context("fork").Pool() as pool:
        cells = dict(zip(tasks, pool.starmap(cell, tasks, 4), strict=True))
        print(f"{'':18} runs  within  NEES<3   named another  median  worst (ratio)")
        for rig in rigs:
            _row(" ".join(rig), [one for task, one in cells.items() if task[:2] == rig])
        for kind in KINDS:
            _row(kind, [one for task, one in cells.items() if task[2] == kind])
        _row("all", list(cells.values()))
        for task, one in cells.items():
            if one.ratio > 2 or one.nees >= 3 or one.blames_another:
                blame = ", blames another" * one.blames_another
                print(" ", *task, f"ratio {one.ratio:.1f}, NEES {one.nees:.1f}{blame}", flush=True)
        warnings = pool.map(clean_warnings, range(first, first + clean), 4)
    print(f"{sum(map(bool, warnings))} of {clean} clean drives warn")
    for seed, texts in enumerate(warnings, first):
        print(*(f"  seed {seed}: {text}\n" for text in texts[:1]), end="")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
