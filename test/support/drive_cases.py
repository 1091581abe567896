"""One ground robot with usual sensors, for tests that spoil its messages."""

import copy

import numpy as np

from benchmarks.drives import run
from benchmarks.simulator import DATUM, Drive, header

SENSORS = {
    "wheels": {"kind": "twist"},
    "imu": {"kind": "imu"},
    "gnss": {"kind": "fix"},
    "slam": {"kind": "pose"},
    "camera": {"kind": "twist"},
}


class Case:
    """`sensors` names some of `SENSORS`. `options` go to the `Drive`."""

    def __init__(self, sensors, preset="planar", seed=0, sigma=0.3, fix_hz=5, **options):
        self.drive = drive = Drive(seed, **{"seconds": 30, "turn_noise": 0.06, **options})
        makers = {
            "wheels": lambda: drive.wheels("wheels", 20, 0.02),
            "camera": lambda: drive.wheels("camera", 10, 0.02),
            "imu": lambda: drive.imu(
                "imu", 50, [0.005, 0.05, 0.02], integrates=preset == "inertial"
            ),
            "gnss": lambda: drive.fixes("gnss", fix_hz, sigma**2 * np.eye(3)),
            "slam": lambda: drive.poses("slam", 5, np.diag([sigma**2] * 3 + [1e-3] * 3)),
        }
        self.records = [record for name in sensors.split() for record in makers[name]()]
        chosen = {name: {"topic": name, **SENSORS[name]} for name in sensors.split()}
        self.model = {"preset": preset, "datum": DATUM, "sensors": chosen}

    def messages(self, topic, start=0.0, end=np.inf):
        return [m for t, name, m in self.records if name == topic and start <= t < end]

    def change(self, topic, path, function, start=0.0, end=np.inf):
        """Replace a field of each message in a span by a function of it."""
        *parents, last = path.split(".")
        for message in self.messages(topic, start, end):
            for part in parents:
                message = message[part]
            message[last] = function(message[last])
        return self

    def scale(self, topic, path, factors, *span):
        def scaled(value):
            pairs = zip(value.items(), np.broadcast_to(factors, len(value)), strict=True)
            return {axis: old * factor for (axis, old), factor in pairs}

        return self.change(topic, path, scaled, *span)

    def restamp(self, topic, offset, start=0.0, end=np.inf):
        for time, name, message in self.records:
            if name == topic and start <= time < end:
                message["header"] = header(time + offset)
        return self

    def freeze(self, topic, start, end=np.inf):
        first, *rest = self.messages(topic, start, end)
        for message in rest:
            message.update(copy.deepcopy({k: v for k, v in first.items() if k != "header"}))
        return self

    def drop(self, topic, start=0.0, end=np.inf):
        self.records = [r for r in self.records if not (r[1] == topic and start <= r[0] < end)]
        return self

    def run(self, **settings):
        """`settings` are by dotted key."""
        return run(self.drive, self.model | settings, self.records)


ANCHORS = {"north": [0.0, 30.0], "east": [30.0, 0.0], "<b>$west$": [-30.0, -10.0]}


def long_ranges(seconds=60):
    """Wheels, a gyro, and ranges that read 7% long."""
    case = Case("wheels imu", seconds=seconds)
    case.records += case.drive.ranges("uwb", 12, 0.05, ANCHORS)
    case.model["sensors"]["uwb"] = {"kind": "range", "topic": "uwb", "anchors": "radios"}
    case.model["tables"] = {"radios": ANCHORS}
    del case.model["datum"]
    return case.change("uwb", "range", lambda metres: 1.07 * metres)
