"""What smoothing gains on recordings of real robots, and what a million messages cost."""

import logging
import resource
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.recordings import CAR_ANTENNA, DATA, model_for
from benchmarks.rover import TYPES
from rspkf_ros import Estimate, Model, run_bag, smooth_bag
from rspkf_ros.analysis.scores import Errors, Track, score
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.reader import Bag
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.messages.encoder import encode
from rspkf_ros.share import share_path

Run = Callable[[Model, Path], Iterator[Estimate]]


def _track(model: Model, bag: str, run: Run) -> Track:
    estimates = list(run(model, DATA / bag))
    columns = zip(*((e.stamp, e.mean, e.covariance) for e in estimates), strict=True)
    stamps, means, covariances = map(np.array, columns)
    return Track(stamps, means, covariances, datum=model.datum(estimates[-1].belief))


def track_errors(model: Model, bag: str, run: Run) -> Errors:
    """Of the position, under `run_bag` or `smooth_bag`."""
    with Bag(DATA / bag) as opened:
        truth = read_topic(opened)
    return score(model.space, _track(model, bag, run), truth)["position"]


def mid_outage_errors(model: Model, run: Run) -> np.ndarray:
    """The car's horizontal error halfway through each outage."""
    track = _track(model, "car", run)
    with Bag(DATA / "car") as bag:
        truth, fixes = read_topic(bag).in_metres(track.datum), read_topic(bag, "/fix").stamps
    gaps = np.flatnonzero(np.diff(fixes) > 5e9)
    middle = np.searchsorted(truth.stamps, fixes[gaps] + np.diff(fixes)[gaps] // 2)
    at = np.searchsorted(track.stamps, truth.stamps[middle], "right") - 1
    antenna = track.means[at, :3] + Rotation.from_rotvec(track.means[at, 3:6]).apply(CAR_ANTENNA)
    return np.linalg.norm((antenna - truth.positions[middle])[:, :2], axis=1)


def _write_circles(path: Path, messages: int) -> None:
    """Wheels and a gyro in turn, each at 100 Hz."""
    twist = {"linear": {"x": 1.0}, "angular": {"z": 0.1}}
    fields = {"odom": {"twist": {"twist": twist}}, "imu": {"angular_velocity": {"z": 0.1}}}
    raws = {topic: encode(standard_schema(), TYPES[topic], own) for topic, own in fields.items()}
    with BagWriter(path) as writer:
        for topic in raws:
            writer.add_topic(topic, TYPES[topic])
        for k in range(messages):
            topic, stamp = ("odom", "imu")[k % 2], 10**9 + k * 5_000_000
            stamped = struct.pack("<iI", *divmod(stamp, 10**9))
            writer.write(topic, stamp, raws[topic][:4] + stamped + raws[topic][12:])


def cost(messages: int) -> tuple[float, float]:
    """Processor seconds of `rspkf smooth` under `planar`, and the most megabytes so far."""
    with tempfile.TemporaryDirectory() as folder:
        _write_circles(bag := Path(folder, "bag"), messages)
        words = ["smooth", share_path("config/planar.yaml"), bag, "-o", Path(folder, "out.tum")]
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run([sys.executable, "-m", "rspkf_ros", *words], check=True, capture_output=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime - before, usage.ru_maxrss / 1024


def main() -> None:
    logging.disable(logging.WARNING)
    for messages in (100_000, 1_000_000):
        print("{:,} messages: {:.0f} s, {:.0f} MB".format(messages, *cost(messages)))
    if not DATA.is_dir():
        print(f"Skipped the recordings: none in {DATA}. Set RSPKF_DATA.")
        return
    print("Position RMSE in m (NEES per degree of freedom): filtered; smoothed")
    for name in ("woods", "labyrinth", "mrclam"):
        both = [track_errors(model_for(name), name, run) for run in (run_bag, smooth_bag)]
        print(f"{name:10}", "; ".join(f"{errors.rmse:.3f} ({errors.nees:.1f})" for errors in both))
    medians = [np.median(mid_outage_errors(model_for("car"), r)) for r in (run_bag, smooth_bag)]
    print("car, median halfway through an outage: {:.2f}; {:.2f}".format(*medians))


if __name__ == "__main__":
    main()
