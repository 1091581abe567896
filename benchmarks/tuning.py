"""What `rspkf tune` makes of wrong noise figures, and of the first files for real robots."""

import logging
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks.recordings import DATA
from benchmarks.timing import whole_command
from rspkf_ros import Model, load_model
from rspkf_ros.analysis.recording import record
from rspkf_ros.analysis.scores import Errors, score
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.playback import with_bag_types
from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.parameters.parameter_file import format_parameters

POINT = "geometry_msgs/msg/PointStamped"
PERIOD, SPEED_NOISE, VARIANCE = 0.1, 0.01, 0.25


class Cart(NamedTuple):
    """A cart whose speed is a random walk, and whose position is measured."""

    steps: int = 3000
    correlation: float = 0.0
    """Of the measurement noise, from one step to the next."""
    outliers: float = 0.0
    """The share of measurements that are 30 deviations off."""
    gate: bool = False
    process: float = 1.0
    """What the model's process noise is wrong by,"""
    variance: float = 1.0
    """and its measurement variance."""

    def settings(self) -> dict[str, Any]:
        """The model, which is exact if the noise is white and the factors are 1."""
        channel = {"field": "point.x", "model": "x", "variance": VARIANCE * self.variance}
        sensor = {"topic": "z", "type": POINT, "channels": {"x": channel}}
        return {
            "states": "x v",
            "initial": {"variance": 1.0},
            "process": {
                "period": PERIOD,
                "next": {"x": "x + dt*v", "v": "v"},
                "noise": {"x": 0.0, "v": SPEED_NOISE * self.process},
            },
            "sensors": {"z": sensor | ({"gate": 0.999} if self.gate else {})},
            "filter": {"tolerance": 0.0},
        }

    def write_bag(self, path: Path, seed: int) -> Path:
        """Measurements on /z, beside the truth."""
        random = np.random.default_rng(seed)
        pushes, white = random.standard_normal((2, self.steps))
        true = PERIOD * np.cumsum(np.cumsum(SPEED_NOISE**0.5 * pushes))
        noise = lfilter([(1 - self.correlation**2) ** 0.5], [1, -self.correlation], white)
        noise += 30 * np.sign(white) * (random.random(self.steps) < self.outliers)
        series = {"z": true + VARIANCE**0.5 * noise, TRUTH_TOPIC: true}
        with BagWriter(path) as writer:
            for topic in series:
                writer.add_topic(topic, POINT)
            for k in range(self.steps):
                stamp = round((100 + k * PERIOD) * 1e9)
                for topic, values in series.items():
                    message = {"header": header(stamp, ""), "point": {"x": values[k]}}
                    writer.write(topic, stamp, encode(standard_schema(), POINT, message))
        return path


CARTS = {
    "right already": Cart(),
    "right already, 30 s": Cart(steps=300),
    "process noise / 100": Cart(process=0.01),
    "process noise x 100": Cart(process=100),
    "variance / 100": Cart(variance=0.01),
    "variance x 100": Cart(variance=100),
    "process noise / 10,000, gate": Cart(process=1e-4, gate=True),
    "2% outliers, gate": Cart(outliers=0.02, gate=True),
    "the same, process noise / 100": Cart(outliers=0.02, gate=True, process=0.01),
    "2% outliers, no gate": Cart(outliers=0.02),
    "noise correlated by 0.9": Cart(correlation=0.9),
}


def errors_of(model: Model, path: Path) -> Errors:
    """In position, over the whole bag."""
    with Bag(path) as bag:
        run, truth = record(model, bag), read_topic(bag)
    return score(model.space, run.track(truth), truth)["position"]


def _tuned(model: Model, bag: Path, folder: Path) -> tuple[Model, float]:
    """What the command writes, and its seconds from start to exit on one core."""
    given, written = folder / "given.yaml", folder / "tuned.yaml"
    given.write_text(format_parameters(model.document.tree))
    seconds, _ = whole_command("tune", given, bag, "-o", written, "--force", "-j", 1)
    return load_model(written), seconds


def _row(name: str, before: Errors, after: Errors, seconds: float) -> None:
    both = "; ".join(f"{errors.rmse:.3f} ({errors.nees:.2f})" for errors in (before, after))
    print(f"{name:30}{both} in {seconds:.0f} s", flush=True)


def _simulated(folder: Path) -> None:
    print("A cart, on a run that the tuner never saw. Position RMSE in m (NEES): before; after")
    for case, (name, cart) in enumerate(CARTS.items()):
        model = load_model(cart.settings())
        tuned, seconds = _tuned(model, cart.write_bag(folder / f"{case}", 0), folder)
        unseen = cart._replace(steps=3000).write_bag(folder / f"{case}_unseen", 1)
        _row(name, errors_of(model, unseen), errors_of(tuned, unseen), seconds)


def _recordings(folder: Path) -> None:
    print("\nFrom a user's first file, with no truth used")
    for name in ("comma", "plaza1", "berlin", "labyrinth", "victoria", "euroc", "snapir"):
        with Bag(DATA / name) as bag:
            model = with_bag_types(load_model(DATA.parent / f"examples/first/{name}.yaml"), bag)
        tuned, seconds = _tuned(model, DATA / name, folder)
        _row(name, errors_of(model, DATA / name), errors_of(tuned, DATA / name), seconds)


def main() -> None:
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        _simulated(Path(folder))
        if DATA.is_dir():
            _recordings(Path(folder))
        else:
            print(f"Skipped: no recordings in {DATA}. Set RSPKF_DATA.")


if __name__ == "__main__":
    main()
