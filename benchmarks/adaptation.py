"""What `filter.adaptive` makes of wrong noise figures, and what it costs."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.stats import gmean

from benchmarks.recordings import DATA, model_for
from benchmarks.step import VALUES, stepper
from benchmarks.timing import interleaved
from rspkf_ros import Model, load_model
from rspkf_ros.analysis.recording import record
from rspkf_ros.analysis.scores import Track, score
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.bags.reader import Bag
from rspkf_ros.fusion.engine.cycle import process
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, load_reading, make_room
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Vector

ROBOTS = ("woods", "mrclam", "labyrinth")
FAULTS = [(noise, variance) for noise in (1, 0.01, 100) for variance in (1, 0.01, 100)]
"""What the process noise and the sensor's variances are wrong by."""

FILTERS = {
    "fixed": (0, 0),
    "tolerance alone": (0, 1),
    "scales alone": (1, 0),
    "adaptive": (1, 1),
}
"""Whether each learns the scales, and raises the tolerance."""

SLIP = 0.3
"""In m/s, added to the wheels' speed for the last 3 s of each minute."""


@compiled
def _filter(rt: RuntimeRecord, packed: PackedReadings, means: Matrix, spreads: Matrix) -> None:
    for k in range(len(packed.stamps)):
        process(rt, load_reading(rt, packed, k), packed.stamps[k], packed.elements[k])
        for i in range(3):
            means[k, i] = rt.f.scope[i]
            for j in range(3):
                spreads[k, 3 * i + j] = rt.f.covariance[i, j]


class Robot:
    """A recording whose model has the states x, y and yaw, an input and a sensor."""

    def __init__(self, name: str, slips: bool = False) -> None:
        self.model = model_for(name).standard()
        with Bag(DATA / name) as bag:
            self.packed, self._truth = record(self.model, bag).packed, read_topic(bag)
        self._truth = replace(self._truth, orientations=None)
        if slips:
            packed, reads = self.packed, [read.path for read in self.model.sources[0].reads]
            slipping = (packed.sources == 0) & ((packed.stamps - packed.stamps[0]) / 1e9 % 60 > 57)
            speed = reads.index(("twist", "linear", "x"))
            packed.values[packed.starts[:-1][slipping] + speed] += SLIP
        self._runtime = Runtime(self.model.changed({"filter.adaptive": True}))
        make_room(self._runtime, self.packed)

    def errors(self, name: str, noise: Vector | float, variance: Vector | float) -> list[float]:
        """The position's RMSE and NEES over the whole run, with these factors on the figures."""
        runtime, count = self._runtime, len(self.packed.stamps)
        runtime.reset()
        runtime.record.noise_scale[:], runtime.sensors[1].variance_scale[:] = noise, variance
        learning = runtime.adaptation.process
        learning.learns_scales, learning.raises_tolerance = FILTERS[name]
        means, spreads = np.zeros((count, 3)), np.zeros((count, 9))
        _filter(runtime.record, self.packed, means, spreads)
        track = Track(self.packed.stamps, means, spreads.reshape(-1, 3, 3))
        errors = score(self.model.space, track, self._truth)["position"]
        return [errors.rmse, errors.nees]

    def best_rmse(self) -> float:
        """Of a fixed filter whose position noise, yaw noise and variances are set by truth."""
        channels = len(self.model.sources[1].channels)

        def rmse(logs: Vector) -> float:
            return self.errors("fixed", np.exp(logs[[0, 0, 1]]), np.exp([0, logs[2]][:channels]))[0]

        start = min((np.array([x, x, 0.0]) for x in np.arange(-4, 7)), key=rmse)
        simplex = start + np.vstack([np.zeros(3), 1.5 * np.eye(3)])
        options = {"initial_simplex": simplex, "maxfev": 70}
        return minimize(rmse, start, method="Nelder-Mead", options=options).fun


def _accuracy(slips: bool) -> None:
    print("\nWith wheel slip" if slips else "As recorded", end=". ")
    print("RMSE over the best fixed filter's (NEES), for noise x, variance x")
    print(" " * 27, *(f"{f'{noise:g}, {variance:g}':>13}" for noise, variance in FAULTS))
    results: dict[str, list[Matrix]] = {name: [] for name in FILTERS}
    for robot in ROBOTS:
        recording = Robot(robot, slips)
        best = recording.best_rmse()
        print(f"{robot}: the best is {best:.4f} m")
        for name, runs in results.items():
            runs.append(np.array([recording.errors(name, *fault) for fault in FAULTS]) / [best, 1])
            print(f"  {name:25}", *(f"{f'{a:.2f} ({b:.1f})':>13}" for a, b in runs[-1]), flush=True)
    for name, runs in results.items():
        rmse, nees = np.vstack(runs).T
        print(f"{name:16} geometric mean {gmean(rmse):.2f}, worst {rmse.max():.2f};", end=" ")
        print(f"NEES {gmean(nees):.1f}, from {nees.min():.2f} to {nees.max():.1f}")


def _replayer(model: Model, packed: PackedReadings) -> Callable[[], int]:
    runtime, count = Runtime(model), len(packed.stamps)
    make_room(runtime, packed)
    means, spreads = np.zeros((count, 3)), np.zeros((count, 9))

    def job() -> int:
        runtime.reset()
        _filter(runtime.record, packed, means, spreads)
        return count

    return job


def _cost(name: str, model: Model, job: Callable[[Model], Callable[[], int]]) -> None:
    times = interleaved(
        {str(on): job(model.changed({"filter.adaptive": on})) for on in (False, True)}
    )
    plain, adaptive = times.values()
    print(f"{name:10} {plain:.2f} µs a step; adaptive {adaptive:.2f} µs, {adaptive / plain:.2f} x")


def main() -> None:
    logging.disable(logging.WARNING)
    kinematic = load_model(Path(__file__).with_name("kinematic.yaml"))
    _cost("15 states", kinematic, lambda model: stepper(model, VALUES))
    if not DATA.is_dir():
        print(f"Skipped: no recordings in {DATA}. Set RSPKF_DATA.")
        return
    for name in ROBOTS:
        packed = Robot(name).packed
        _cost(name, model_for(name), lambda model, packed=packed: _replayer(model, packed))
    for slips in (False, True):
        _accuracy(slips)


if __name__ == "__main__":
    main()
