"""One predict and update of 15 states and 6 measured values, called from Python."""

import re
import struct
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from benchmarks.timing import interleaved
from rspkf_ros import Estimator, Model, load_model
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.core import linalg
from rspkf_ros.fusion.engine import cycle
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.compiler import compiled, entry_point
from rspkf_ros.jit.vectors import matrix
from rspkf_ros.messages.encoder import encode, header

PERIOD = 10_000_000
VALUES = np.random.default_rng(0).normal(0, 0.1, (2000, 6))


def stepper(model: Model, values: np.ndarray) -> Callable[[], int]:
    """A job that hands each row of numbers to the compiled step."""
    runtime = Runtime(model)
    rt, sensor, rows = runtime.record, runtime.sensors[0], values.tolist()
    process = entry_point(cycle.process, rt, sensor, 0, 1)
    load = struct.Struct(f"{values.shape[1]}d").pack_into

    def job() -> int:
        runtime.reset()
        for index, row in enumerate(rows):
            load(sensor.values, 0, *row)
            result = process(rt, sensor, index * PERIOD, 1)
        assert result[0] == Status.USED
        return len(rows)

    return job


def _whole_message(model: Model) -> Callable[[], int]:
    estimator, schema, messages = Estimator(model), standard_schema(), []
    estimator.bind(schema)
    for index, row in enumerate(VALUES, 1):
        linear, angular = (dict(zip("xyz", part, strict=True)) for part in (row[:3], row[3:]))
        message = {
            "header": header(index * PERIOD),
            "twist": {"linear": linear, "angular": angular},
        }
        messages.append(encode(schema, model.topics["pose"], message))

    def job() -> int:
        estimator.reset()
        for raw in messages:
            estimates = estimator.process_raw("pose", raw, 0)
        assert estimates[0].status == "used"
        return len(messages)

    return job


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


def _vector_share(assembly: str) -> str:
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
            "robust, from serialised bytes": _whole_message(model),
            "filterpy UKF": _filterpy(),
        }
    )
    for name, time in times.items():
        ratios = time / times["standard (c = 0)"], times["filterpy UKF"] / time
        print(f"{name:30} {time:7.2f} µs {ratios[0]:7.2f} x c = 0 {ratios[1]:6.1f} x filterpy")
    # Code from the cache cannot be disassembled, so this copy is compiled afresh.
    multiply = compiled(linalg.product.py_func)
    multiply._cache.load_overload = lambda *_: None
    multiply(*(matrix(16, 16) for _ in range(3)), 15, 15, 15)
    print("matrix product:", _vector_share(multiply.inspect_asm(multiply.signatures[0])))
    print("model kernels: ", _vector_share(model.library.get_asm_str()))


if __name__ == "__main__":
    main()
