"""One predict and update of 15 states and 6 measured values, called from Python."""

import re
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from benchmarks import terms
from benchmarks.timing import interleaved
from rspkf_ros import Estimator, Model, load_model
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.fusion.engine import cycle
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.compiler import entry_point
from rspkf_ros.jit.data_kinds import kind_of
from rspkf_ros.jit.libraries import find
from rspkf_ros.messages.encoder import encode, header

PERIOD = 10_000_000
VALUES = np.random.default_rng(0).normal(0, 0.1, (2000, 6))


def stepper(model: Model, values: np.ndarray) -> Callable[[], int]:
    """A job that hands each row of numbers to the compiled step."""
    runtime = Runtime(model)
    rt, rows = runtime.record, list(np.ascontiguousarray(values))
    runtime.reserve(0, 1)
    process = entry_point(cycle.process_reading, rt, 0, rows[0], 0, 1)

    def job() -> int:
        runtime.reset()
        for index, row in enumerate(rows):
            result = process(rt, 0, row, index * PERIOD, 1)
        assert result[0] == Status.USED
        return len(rows)

    return job


def _from_bytes(model: Model, messages: list[tuple[str, Any]]) -> Callable[[], int]:
    """Each message arrives a millisecond after its stamp, and its latency is followed."""
    estimator, schema = Estimator(model), standard_schema()
    estimator.bind(schema)
    raws = [encode(schema, model.topics[topic], message) for topic, message in messages]
    taken = [
        (topic, raw, _stamp(m) + 1_000_000) for (topic, m), raw in zip(messages, raws, strict=True)
    ]

    def job() -> int:
        estimator.reset()
        for topic, raw, arrival in taken:
            estimates = estimator.process_raw(topic, raw, arrival)
        assert estimates[0].status == "used"
        return len(taken)

    return job


def _stamp(message: Any) -> int:
    return message["header"]["stamp"]["sec"] * 10**9 + message["header"]["stamp"]["nanosec"]


def whole_message(model: Model) -> Callable[[], int]:
    """A job that takes the rows of VALUES from serialised bytes."""
    messages = []
    for index, row in enumerate(VALUES, 1):
        linear, angular = (dict(zip("xyz", part, strict=True)) for part in (row[:3], row[3:]))
        message = {
            "header": header(index * PERIOD),
            "twist": {"linear": linear, "angular": angular},
        }
        messages.append(("pose", message))
    return _from_bytes(model, messages)


def inertial_robot(calibrate: bool) -> Callable[[], int]:
    """The same for `inertial`: 15 states and the bank, and by default their error terms."""
    model = terms.robot("inertial")
    return _from_bytes(model if calibrate else model.without_terms(), terms.robot_messages())


def _filterpy() -> Callable[[], int]:
    """With a linear f and h, which flatters it."""
    transition = np.eye(15) + 0.01 * np.eye(15, k=6)

    def job() -> int:
        points = MerweScaledSigmaPoints(15, 1.0, 2.0, 0.0)
        ukf = UnscentedKalmanFilter(
            15, 6, 0.01, lambda x: x[:6], lambda x, _: transition @ x, points
        )
        for row in VALUES[:100]:
            ukf.predict()
            ukf.update(row)
        return 100

    return job


def _vector_share(library: Path | None) -> str:
    if not (library and shutil.which("objdump")):
        return "not counted, for want of binutils"
    assembly = subprocess.run(["objdump", "-d", library], capture_output=True, text=True).stdout
    packed = len(
        re.findall(r"\bv?f?n?m?(?:mul|add|sub)\d*pd\b|\bf(?:ml[as]|mul|add)\s+v\d", assembly)
    )
    widest = next((name for name in ("zmm", "ymm", "xmm", ".2d") if name in assembly), "none")
    return f"{packed} vector operations on {widest} registers"


def main() -> None:
    model = load_model(Path(__file__).with_name("kinematic.yaml"))
    times = interleaved(
        {
            "standard (c = 0)": stepper(model.standard(), VALUES),
            "robust, measured": stepper(model, VALUES),
            "robust, identity": stepper(model.changed({"filter.weighting": "identity"}), VALUES),
            "robust, from serialised bytes": whole_message(model),
            "the same, with error terms": whole_message(model.changed({"filter.calibrate": True})),
            "inertial, calibrate: false": inertial_robot(calibrate=False),
            "inertial, every default": inertial_robot(calibrate=True),
            "filterpy UKF": _filterpy(),
        }
    )
    for name, time in times.items():
        ratios = time / times["standard (c = 0)"], times["filterpy UKF"] / time
        print(f"{name:30} {time:7.2f} µs {ratios[0]:7.2f} x c = 0 {ratios[1]:6.1f} x filterpy")
    kinds = tuple(map(kind_of, (RuntimeRecord, 0, VALUES[0], 0, 1)))
    print("the core:", _vector_share(find(cycle.process_reading.library_name(kinds))))


if __name__ == "__main__":
    main()
