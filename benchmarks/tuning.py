"""What `rspkf tune` makes of wrong noise figures, on simulated and on real robots."""

import logging
import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks.recordings import DATA, model_for, outage_errors, position_errors
from benchmarks.timing import whole_command
from rspkf_ros import Model, load_model, run_bag
from rspkf_ros.analysis.recording import record
from rspkf_ros.analysis.scores import Errors, score, wrap
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.analysis.tuning.tuned_file import changes_for
from rspkf_ros.analysis.tuning.tuner import Tuner
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.playback import with_bag_types
from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.messages.encoder import encode, header
from rspkf_ros.parallel import parallel_map
from rspkf_ros.parameters.parameter_file import format_parameters

POINT = "geometry_msgs/msg/PointStamped"
PERIOD, SPEED_NOISE, VARIANCE = 0.1, 0.01, 0.25
SEEDS = 8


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


def tuned(model: Model, path: Path) -> dict[str, Model]:
    """The model before, with each kind of setting tuned alone, and as it would be written."""
    with Bag(path) as bag:
        tuning = Tuner(model, record(model, bag).packed).tune(partial(parallel_map, jobs=1))
    positions = tuning.positions | {"after": tuning.chosen}
    return {
        k: model.changed(changes_for(model, tuning.tunables, at)) for k, at in positions.items()
    }


def errors_of(model: Model, path: Path) -> Errors:
    """In position, over the whole bag."""
    with Bag(path) as bag:
        run, truth = record(model, bag), read_topic(bag)
    return score(model.space, run.track(truth), truth)["position"]


def _simulated(folder: Path) -> None:
    print(f"A cart: RMSE over that of the true noise figures, and NEES. {SEEDS} seeds.")
    print(f"{'median (least to most)':30}{'RMSE before':>12}{'RMSE after':>22}{'NEES after':>22}")
    for case, (name, cart) in enumerate(CARTS.items()):
        right, wrong = (
            load_model(c.settings()) for c in (cart._replace(process=1, variance=1), cart)
        )
        rows = []
        for seed in range(SEEDS):
            bag = cart.write_bag(folder / f"{case}_{seed}", seed)
            # Scored on another run, which the tuner never saw.
            other = cart._replace(steps=3000).write_bag(folder / f"{case}_{seed}_b", SEEDS + seed)
            models = (right, wrong, tuned(wrong, bag)["after"])
            best, before, after = (errors_of(model, other) for model in models)
            rows.append([before.rmse / best.rmse, after.rmse / best.rmse, after.nees])
        least, middle, most = np.quantile(rows, [0, 0.5, 1], axis=0)
        spans = (f"{middle[i]:.2f} ({least[i]:.2f} to {most[i]:.2f})".rjust(22) for i in (1, 2))
        print(f"{name:30}{middle[0]:12.2f}{''.join(spans)}", flush=True)


def _command(model: Model, bag: str, folder: Path) -> tuple[Model, float]:
    """What the command writes, and its seconds from start to exit on one core."""
    given, written = folder / "given.yaml", folder / "tuned.yaml"
    given.write_text(format_parameters(model.document.tree))
    command = "tune", given, DATA / bag, "-o", written, "--force", "-j", 1
    seconds, _ = whole_command(*command)
    return load_model(written), seconds


def _text(errors: Errors) -> str:
    return f"{errors.rmse:.4f} ({errors.nees:.2f})"


def _recordings(folder: Path) -> None:
    print("\nFrom process noise / 100 and no tolerance. Position RMSE in m (NEES)")
    for name in ("woods", "mrclam", "labyrinth"):
        model = model_for(name).standard().changed({"process.noise_scale": 0.01})
        written, seconds = _command(model, name, folder)
        models = tuned(model, DATA / name) | {"after": written}
        each = (f"{k} {_text(position_errors(one, name))}" for k, one in models.items())
        print(f"{name:10}", "; ".join(each), f"in {seconds:.0f} s", flush=True)
    print("\nFrom a user's first file: before; after")
    for name in ("plaza1", "euroc", "snapir", "berlin"):
        with Bag(DATA / name) as bag:
            model = with_bag_types(load_model(DATA.parent / f"examples/first/{name}.yaml"), bag)
        written, seconds = _command(model, name, folder)
        both = (_text(position_errors(one, name)) for one in (model, written))
        print(f"{name:10}", "; ".join(both), f"in {seconds:.0f} s", flush=True)
    model = model_for("car").changed({"sensors.imu.delay": 0.0})
    written, seconds = _command(model, "car", folder)
    each = (
        f"{np.median(metres):.2f} m, {(sigmas < 3).sum()} of {len(sigmas)} within 3 sigma"
        for metres, sigmas in map(outage_errors, (model, written))
    )
    print("car with no delay, median at an outage's end:", "; ".join(each), f"in {seconds:.0f} s")
    written, _ = _command(model := model_for("planar"), "turtlebot_jazzy", folder)
    runs = [list(run_bag(one, DATA / "turtlebot_dropouts")) for one in (model, written)]
    refused = [sum(estimate.status != "used" for estimate in run) for run in runs]
    turned = wrap(runs[1][-1].state["yaw"] - runs[0][-1].state["yaw"])
    print("planar tuned on the gentle TurtleBot, run on the other:", end=" ")
    print("{}; {} refused; the last heading moves {:.2f} rad".format(*refused, abs(turned)))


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
