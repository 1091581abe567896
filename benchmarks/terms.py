"""What the error terms cost: a message of a robot with wheels, an IMU and fixes."""

from collections.abc import Callable

import numpy as np

from benchmarks.simulator import DATUM, Drive, Message
from benchmarks.timing import interleaved
from rspkf_ros import Estimator, Model, load_model
from rspkf_ros.fusion.engine import cycle
from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.jit.compiler import entry_point

SENSORS = {"imu": "imu", "wheels": "twist", "gnss": "fix"}


def robot(preset: str) -> Model:
    """With every default."""
    sensors = {name: {"kind": kind, "topic": name} for name, kind in SENSORS.items()}
    return load_model({"preset": preset, "datum": DATUM, "sensors": sensors})


def robot_messages() -> list[tuple[str, Message]]:
    """An IMU at 100 Hz, wheels at 50 Hz and fixes at 5 Hz."""
    drive = Drive(0, speed=3.0)
    records = drive.imu("imu", 100, [0.01, 0.2, 0.02], integrates=True)
    records += drive.wheels("wheels", 50, 0.03) + drive.fixes("gnss", 5, 0.25 * np.eye(3))
    return [record[1:] for record in sorted(records, key=lambda record: record[0])]


def _jobs(model: Model) -> tuple[Callable[[], int], Callable[[], int]]:
    """The compiled step alone, and the whole of `Estimator.process`."""
    messages = robot_messages()
    estimator, readings = Estimator(model), list[Reading]()

    def whole() -> int:
        estimator.reset()
        for topic, message in messages:
            estimator.process(topic, message)
        return len(messages)

    estimator.on_reading = readings.append
    whole()
    estimator.on_reading, runtime = None, estimator.runtime
    process = entry_point(cycle.process_reading, runtime.record, 0, np.zeros(1), 0, 1)

    def compiled() -> int:
        runtime.reset()
        for stamp, source, values, elements in readings:
            process(runtime.record, source, values, stamp, elements)
        return len(readings)

    return compiled, whole


def main() -> None:
    print("µs a message, with terms and without")
    for preset in ("planar", "inertial"):
        model = robot(preset)
        pairs = zip(_jobs(model), _jobs(model.without_terms()), strict=True)
        for what, (on, off) in zip(("compiled step", "whole message"), pairs, strict=True):
            times = interleaved({"on": on, "off": off})
            size = f"{model.space.n} states and {model.space.size - model.space.n} terms"
            print(f"{preset}, {size}, {what}: {times['on']:.1f}, {times['off']:.1f}", end="; ")
            print(f"{times['on'] / times['off']:.2f} times")


if __name__ == "__main__":
    main()
