"""The demo's route: a minute of weaving, for the rover of `config/demo_rover.yaml`."""

from collections import defaultdict

import numpy as np
from scipy.integrate import cumulative_trapezoid

from rspkf_ros.adversary.routes.schedule import regular_readings, select
from rspkf_ros.adversary.world.route import ErrorSizes, Route
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.presets.symbols import DATUM

SECONDS = 60
RATE = 5  # Hz, of the wheels and the gyro. A fix comes once a second.

_TIME_STEP = 0.01  # Seconds, in which the true motion is integrated.
_WHEEL_FIELDS = ("linear", "x"), ("angular", "z")


def _blank_readings(model: Model) -> PackedReadings:
    names = [source.name for source in model.sources]
    packed = regular_readings(model, SECONDS * RATE, RATE)
    # The simulator keeps an odometer's zeros, which it takes for a robot at rest.
    wheels = model.sources[index := names.index("wheels")]
    for read in (read for read in wheels.reads if read.path[-2:] in _WHEEL_FIELDS):
        packed.values[packed.starts[:-1][packed.sources == index] + wheels.prepare.reads[read]] = 1
    is_sent = (packed.sources != names.index("gnss")) | (packed.stamps % 10**9 == 0)
    return select(packed, np.flatnonzero(is_sent))


def _true_states(model: Model, seconds: Vector) -> Matrix:
    t = np.arange(0, SECONDS, _TIME_STEP)
    speed, yaw = 2 + 0.5 * np.sin(t / 2), 1.2 * np.sin(t / 4)
    x, y = cumulative_trapezoid(speed * [np.cos(yaw), np.sin(yaw)], t, initial=0)
    motion = {"x": x, "y": y, "yaw": yaw, "vx": speed, "vyaw": np.gradient(yaw, t)}
    # The gyro's bias is no part of the route: each run draws its own.
    return np.column_stack([np.interp(seconds, t, motion.get(n, 0 * t)) for n in model.states])


def slalom_route(model: Model) -> Route:
    """Its truth is known, so it needs no smoother. Its errors have the sizes in the file."""
    packed = _blank_readings(model)
    states = _true_states(model, (packed.stamps - packed.stamps[0]) / 1e9)
    datum = dict(zip(DATUM, model.document.tree["datum"], strict=True), has_datum=1.0)
    white = [np.ones(len(source.channels)) for source in model.sources]
    sizes = ErrorSizes(white, defaultdict(lambda: 1.0), np.ones(model.space.n))
    return Route(packed, states, datum, sizes, started=0)
