"""Whole random drives through the presets: is the covariance honest, and is all quiet?"""

import gc
import logging
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.simulator import DATUM, EPOCH, STEP, Drive, Errors, Record
from rspkf_ros import Estimator, load_model
from rspkf_ros.parameters import term_priors as priors

PRESETS = ("planar", "inertial", "kinematic")
_SCORED_FROM = 5.0  # Seconds.
_DISHONEST = 10.0


class Run(NamedTuple):
    """A drive through a filter, scored four times a second."""

    estimator: Estimator
    times: Any
    errors: Any
    """(N, 6): position, then a rotation about the world's axes."""
    covariances: Any
    warnings: list[str]

    def nees(self, axes: list[int], since: float = _SCORED_FROM) -> Any:
        """Per degree of freedom, at each time."""
        rows = self.times >= since
        errors, covariances = (
            self.errors[rows][:, axes],
            self.covariances[rows][:, axes][:, :, axes],
        )
        solved = np.linalg.solve(covariances, errors[..., None])[..., 0]
        return np.sum(errors * solved, axis=1) / len(axes)

    def worst(self, since: float) -> tuple[float, float]:
        """The largest errors in the plane: metres, and radians of yaw."""
        errors = self.errors[self.times >= since]
        return np.hypot(*errors[:, :2].T).max(), np.abs(errors[:, 5]).max()


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage())


def run(drive: Drive, model: dict[str, Any] | Estimator, records: Iterable[Record]) -> Run:
    """Filter the messages in order of arrival."""
    estimator = model if isinstance(model, Estimator) else Estimator(load_model(model))
    heard, rows, due = _Warnings(), [], 0.25
    logging.getLogger("rspkf").addHandler(heard)
    try:
        for arrival, topic, message in sorted(records, key=lambda record: record[0]):
            estimator.process(topic, message, EPOCH * 10**9 + round(arrival * 1e9))
            if arrival >= due:
                rows.append([estimator.estimate.time - EPOCH, *estimator.outputs()[:43]])
                due += 0.25
    finally:
        logging.getLogger("rspkf").removeHandler(heard)
    table = np.array(rows)
    table = table[(table[:, 0] >= 0) & (table[:, 0] <= drive.seconds)]
    ticks = np.round(table[:, 0] / STEP).astype(int)
    turns = (Rotation.from_quat(table[:, 4:8]) * drive.attitude[ticks].inv()).as_rotvec()
    errors = np.hstack([table[:, 1:4] - drive.position[ticks], turns])
    return Run(estimator, table[:, 0], errors, table[:, 8:].reshape(-1, 6, 6), heard.texts)


def _covariance(random: Any, deviations: Any) -> Any:
    """Unequal and correlated, about these deviations."""
    sizes = np.asarray(deviations) * random.uniform(0.5, 2, len(deviations))
    loading = random.uniform(-0.6, 0.6, len(sizes))
    return np.outer(sizes, sizes) * (np.outer(loading, loading) + np.diag(1 - loading**2))


class Planted:
    """Draws lasting errors from the kinds' priors, `width` times as wide."""

    def __init__(self, seed: int, width: float) -> None:
        self._random, self._width = np.random.default_rng([seed, 7]), width
        self._slow = width * priors.LANDMARK_SLOW_ERROR * np.exp(self._random.normal())
        self.terms: dict[str, float] = {}

    def _draw(self, name: str, deviation: float) -> float:
        return self.terms.setdefault(name, self._random.normal(0, self._width * deviation))

    def wheels(self, preset: str) -> Errors:
        scale = [self._draw(f"wheels.scale_{n}", priors.ODOMETER_SCALE) for n in ("speed", "turn")]
        errors = Errors(scale, self._draw("wheels.offset_curvature", priors.CURVATURE))
        if preset != "inertial":  # Else the wheels define the base.
            return errors
        turn = [0, *(self._draw(f"wheels.mount_{n}", priors.ANGLE) for n in ("pitch", "yaw"))]
        return errors._replace(turn=turn)

    def imu(self) -> Errors:
        axes = "vroll", "vpitch", "vyaw", "ax", "ay", "az"
        angles = {"roll": priors.TILT, "pitch": priors.TILT, "yaw": priors.ANGLE}
        scale = [self._draw(f"imu.scale_{axis}", priors.IMU_SCALE) for axis in axes]
        offset = [self._draw(f"imu.offset_{name}", size) for name, size in angles.items()]
        return Errors(scale, offset, slow=self._slow)

    def placed(self, name: str, arm: Any, lasts: float = priors.SIGHTING_TIME) -> Any:
        """The true lever arm, and the errors."""
        shift = [self._draw(f"{name}.mount_{axis}", priors.MEASURED_LEVER) for axis in "xy"]
        delay = self._draw(f"{name}.delay", priors.DELAY)
        return np.add(arm, [*shift, 0]), Errors(delay=delay, slow=self._slow, lasts=lasts)

    def ranges(self, name: str, arm: Any, anchors: int) -> Any:
        arm, errors = self.placed(name, arm)
        own = [
            self._draw(f"{name}.offset_anchor_{k}", priors.ANCHOR_OFFSET) for k in range(anchors)
        ]
        offset = np.add(own, self._draw(f"{name}.offset_range", priors.RANGE_OFFSET))
        scale = self._draw(f"{name}.scale_range", priors.RANGE_SCALE)
        return arm, errors._replace(scale=scale, offset=offset)


class Case(NamedTuple):
    """A drive, a model whose noise figures are right for it, its messages, and their errors."""

    drive: Drive
    model: dict[str, Any]
    records: list[Record]
    planted: dict[str, float]


def random_case(preset: str, seed: int, width: float = 1.0) -> Case:
    """With a `width` of 0, no sensor has a lasting error but for an IMU's biases."""
    random = np.random.default_rng([seed, PRESETS.index(preset)])
    is_flat = preset == "planar"

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def lever() -> list[float]:
        return random.uniform(-0.5, 0.5, 3).tolist()

    placed_by = random.choice(["fix", "fix", "pose", *(["range", "nothing"] * is_flat)])
    anywhere = placed_by != "nothing"
    has_wheels = preset != "inertial" or random.random() < 0.5
    noise = {"turn_noise": between(0.005, 0.05)}
    noise |= {"speed_noise": between(0.02, 0.2)} if is_flat else {"jerk_noise": between(0.05, 0.5)}
    stops = [(0.0, random.uniform(1, 4))] * int(random.random() < 0.7)
    stops += [(at, at + random.uniform(1, 5)) for at in random.uniform(8, 35, random.integers(3))]
    start = random.uniform(-1, 1, 3) * between(1, 3000) * anywhere * [1, 1, 0 if is_flat else 0.01]
    drive = Drive(
        seed,
        speed=between(0.5, 2) * random.choice([1, 1, 1, -1]),
        stops=tuple(stops),
        heading=random.uniform(-np.pi, np.pi) * anywhere,
        start=tuple(start),
        **noise,
    )
    model: dict[str, Any] = {"preset": preset, "datum": DATUM, "sensors": {}}
    model["motion"] = noise | {"slip": 0.0} | ({"turn_slip": 0.0} if is_flat else {})
    records: list[Record] = []
    planted = Planted(seed, width)

    def add(name: str, kind: str, messages: list[Record], **options: Any) -> None:
        model["sensors"][name] = {"kind": kind, "topic": name, **options}
        records.extend(messages)

    if has_wheels:
        arm, hz = lever(), random.choice([1, 5, 10, 20, 50] if anywhere else [10, 20, 50])
        deviations = [between(0.01, 0.05) for _ in range(6)]
        messages = drive.wheels("wheels", hz, deviations, arm, planted.wheels(preset))
        add("wheels", "twist", messages, mount=[*arm, 0, 0, 0])
    mount, hz = [*lever(), *random.uniform(-3, 3, 3).tolist()], random.choice([20, 50, 100])
    if preset == "inertial":
        gyro, push = between(1e-6, 1e-4), between(1e-4, 1e-2)
        model["motion"] = {"gyro_noise": gyro, "accel_noise": push}
        biases = random.normal(0, [0.01] * 3 + [0.2] * 3)
        deviations = np.sqrt([gyro * hz, push * hz, 1])
        messages = drive.imu("imu", hz, deviations, mount, biases, True, errors=planted.imu())
        add("imu", "imu", messages, mount=mount)
    elif not is_flat or random.random() < 0.8:
        use = "vyaw" if is_flat else "roll pitch vroll vpitch vyaw"
        use += " yaw" * int(anywhere and random.random() < 0.3)
        biases = [0, 0, random.normal(0, 0.01) * is_flat, 0, 0, 0]
        deviations = [[between(0.002, 0.02) for _ in range(3)], [1] * 3, [0.02, 0.01, 0.05]]
        messages = drive.imu("imu", hz, deviations, mount, biases, errors=planted.imu())
        add("imu", "imu", messages, mount=mount, use=use)
    arm, hz, size = lever(), random.choice([1, 2, 5, 10]), between(0.03, 1.5)
    options: dict[str, Any] = {"mount": [*arm, 0, 0, 0]}
    if placed_by == "fix":
        wrong = planted.placed("gnss", arm, priors.SATELLITE_TIME)
        messages = drive.fixes("gnss", hz, _covariance(random, [size] * 3), *wrong)
        add("gnss", "fix", messages, **options)
    elif placed_by == "pose":
        covariance = _covariance(random, [size] * 3 + [0.03] * 3)
        messages = drive.poses("slam", hz, covariance, *planted.placed("slam", arm))
        add("slam", "pose", messages, **options)
    elif placed_by == "range":
        places = start[:2] + random.uniform(-40, 40, (random.integers(3, 7), 2))
        anchors = {f"anchor_{k}": place for k, place in enumerate(places.tolist())}
        model["tables"] = {"radios": anchors}
        wrong = planted.ranges("uwb", arm, len(anchors))
        messages = drive.ranges("uwb", max(hz, 5), min(size, 0.3), anchors, *wrong)
        add("uwb", "range", messages, anchors="radios", **options)
    return Case(drive, model, records, planted.terms)


class Score(NamedTuple):
    """Of one drive."""

    position_nees: float
    attitude_nees: float
    warnings: list[str]
    rmse: float
    term_scores: dict[str, float]
    """How many of its stated deviations each planted term is off, at the end."""


def score(preset: str, seed: int, width: float = 1.0, calibrate: bool = True) -> Score:
    """One random drive through its preset."""
    drive, model, records, planted = random_case(preset, seed, width)
    result = run(drive, model | {"filter": {"calibrate": calibrate}}, records)
    axes = ([0, 1], [5]) if preset == "planar" else ([0, 1, 2], [3, 4, 5])
    squares = result.errors[result.times >= _SCORED_FROM][:, axes[0]] ** 2
    learnt = [term for term in result.estimator.terms() if term.name in planted]
    return Score(
        *(result.nees(part).mean() for part in axes),
        result.warnings,
        np.sqrt(squares.sum(axis=1).mean()),
        {term.name: (term.mean - planted[term.name]) / term.deviation for term in learnt},
    )


def _report(title: str, scores: dict[int, Score]) -> None:
    *nees, warnings, _, terms = zip(*scores.values(), strict=True)
    figures = (f"{np.mean(one):.2f}, {np.median(one):.2f}, {np.max(one):.1f}" for one in nees)
    covered = np.mean([abs(miss) < 1.96 for own in terms for miss in own.values()])
    print("{:20} position {}; attitude {}".format(title, *figures), end="; ")
    print(
        f"{covered:.0%} of terms within 95% intervals; {sum(map(bool, warnings))} warn", flush=True
    )
    for seed, one in scores.items():
        if one.warnings or max(one[:2]) > _DISHONEST:
            text = one.warnings[0] if one.warnings else "no warning"
            print("  seed {}: NEES {:.1f} and {:.1f}; {}".format(seed, *one[:2], text))


def main(count: int = 150) -> None:
    score(PRESETS[0], count)
    gc.freeze()  # The collector would otherwise walk every module for each batch of messages.
    print("NEES per degree of freedom, as mean, median and worst of the drives' means")
    for index, preset in enumerate(PRESETS):
        seeds = range(index, count, len(PRESETS))
        for width in (1, 3, 0):
            scores = {seed: score(preset, seed, width) for seed in seeds}
            _report(f"{preset}, width {width}", scores)
        ratios = [scores[seed].rmse / score(preset, seed, 0, False).rmse for seed in seeds]
        usual, high = np.quantile(ratios, [0.5, 0.9])
        print(f"  RMSE over that with no terms: median {usual:.2f}, ninth decile {high:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
