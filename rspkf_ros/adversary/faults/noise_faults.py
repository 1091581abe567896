"""Faults: which sensor has one and when, and the paper's four, which are sized by its noise."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rspkf_ros.adversary.density.measurement_fields import MeasurementFields
from rspkf_ros.adversary.density.target import Target
from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers
from rspkf_ros.messages.reads import Read
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source

FAULTS = ("drift", "intermittent", "outliers", "dead_zone")
"""The paper's."""

REAL_FAULTS = ("dropout", "stuck", "step", "scale", "clock_offset", "wheel_slip")
"""Those of `field_faults`."""

_SIZES = {"step": None, "scale": 1.2, "clock_offset": 0.2, "wheel_slip": 2.0}
_LARGEST_SIZE = 1e9


class Fault(NamedTuple):
    """Make one with `make_fault`."""

    name: str
    sources: tuple[int, ...]
    part: str | None
    """One channel, or one `read` name of an input."""
    begin: int
    end: int
    """Stamps, in nanoseconds."""
    size: float | None

    @property
    def is_real(self) -> bool:
        """Whether it acts on messages, rather than on the noise."""
        return self.name in REAL_FAULTS

    @property
    def reach(self) -> tuple[int, int]:
        """The stamps that it may touch, with as long again for the filter to recover."""
        offset = round(abs(self.size or 0) * 1e9) if self.name == "clock_offset" else 0
        return self.begin - offset, 2 * self.end - self.begin + offset

    def covers(self, stamps: Integers) -> NDArray[np.bool_]:
        """Which of these stamps are in its time."""
        return (self.begin <= stamps) & (stamps <= self.end)


def wheel_fields(model: Model, source: Source) -> tuple[list[Read], list[Read]]:
    """The fields in use that hold a twist's speeds, and those that hold an odometry's position."""
    measurement_fields = MeasurementFields(model, source)
    reads, summed = (
        measurement_fields.free + measurement_fields.driving,
        source.type == "nav_msgs/msg/Odometry",
    )
    speeds = [read for read in reads if "linear" in read.path]
    return speeds, [read for read in reads if summed and "position" in read.path]


def fields_named(model: Model, source: Source, part: str | None) -> tuple[list[int], list[Read]]:
    """The channels, and the fields that drive the process, which a step or a scale acts on."""
    measurement_fields = MeasurementFields(model, source)
    channels = {
        name: i for i, name in enumerate(source.channels) if not measurement_fields.given[i]
    }
    names = {read: source.declared[read].rpartition(".")[2] for read in measurement_fields.driving}
    if part is None:
        return list(channels.values()), [] if channels else measurement_fields.driving
    if part in channels:
        return [channels[part]], []
    if part not in names.values():
        choices = suggest(part, [*channels, *dict.fromkeys(names.values())])
        raise RspkfError(f"'{source.name}' has no channel or input '{part}'. {choices}")
    return [], [read for read in names if names[read] == part]


def _sources(model: Model, name: str, sensor: str | None) -> list[Source]:
    by_name = {source.name: source for source in model.sources}
    if sensor is not None:
        if sensor not in by_name:
            raise RspkfError(f"There is no sensor '{sensor}'. {suggest(sensor, by_name)}")
        if name in FAULTS and not MeasurementFields(model, by_name[sensor]).free:
            raise RspkfError(f"'{sensor}' has no drawn noise for '{name}' to act on. Try 'step'.")
        return [by_name[sensor]]
    if name in FAULTS:
        return model.sources
    found = [s for s in model.sources if name != "wheel_slip" or any(wheel_fields(model, s))]
    if len(found) != 1:
        raise RspkfError(f"Say which has the fault, with --fault-sensor: {', '.join(by_name)}.")
    return found


def make_fault(
    model: Model,
    packed: PackedReadings,
    name: str,
    sensor: str | None = None,
    seconds: tuple[float, float] | None = None,
    size: float | None = None,
    origin: int | None = None,
) -> Fault:
    """`sensor` is NAME or NAME.PART. `seconds` count from `origin`, or else the first stamp."""
    if name not in (known := FAULTS + REAL_FAULTS):
        raise RspkfError(f"There is no fault '{name}'. {suggest(name, known)}")
    if size is not None and name not in _SIZES:
        raise RspkfError(f"The fault '{name}' has no size. Leave out --fault-size.")
    if size is not None and not abs(size) <= _LARGEST_SIZE:
        raise RspkfError(f"A fault's size must be a number within ±{_LARGEST_SIZE:g}, not {size}.")
    owner, _, part = (sensor or "").partition(".")
    sources, size = _sources(model, name, owner or None), _SIZES.get(name) if size is None else size
    if name in ("step", "scale"):
        if not fields_named(model, sources[0], part or None)[0] and size is None:
            raise RspkfError("An input has no deviation to size a step by. Give --fault-size.")
    elif part:
        raise RspkfError(f"'{name}' acts on a whole sensor. Leave out '.{part}'.")
    first, last = int(packed.stamps[0]), int(packed.stamps[-1])
    origin = first if origin is None else origin
    third = (last - first) // 3 if name in REAL_FAULTS else 0
    begin, end = first + third, last - third
    if seconds is not None:
        begin, end = (origin + round(min(max(at, -1e9), 1e9) * 1e9) for at in seconds)
    indices = tuple(model.sources.index(source) for source in sources)
    fault = Fault(name, indices, part or None, max(begin, first), min(end, last), size)
    if not (fault.covers(packed.stamps) & np.isin(packed.sources, indices)).any():
        raise RspkfError(
            "No message of that sensor falls in the fault's time. Give a --fault-time between "
            f"{(first - origin) / 1e9:g} and {(last - origin) / 1e9:g} s."
        )
    return fault


class Distortion(NamedTuple):
    """y = signal · h(x) + noise · v + bias · σ, and then 0 where |y| < dead_zone · σ."""

    signal: NDArray[np.float64]
    noise: NDArray[np.float64]
    bias: float
    dead_zone: float


def draw_distortion(fault: str, shape: Any, rng: np.random.Generator) -> Distortion:
    """What a fault does to each of an array of measured values."""
    if fault not in FAULTS:
        raise RspkfError(f"There is no fault '{fault}'. {suggest(fault, FAULTS)}")
    chance = rng.random(shape)
    return Distortion(
        signal=np.where((fault == "intermittent") & (chance < 0.2), 0.0, 1.0),
        noise=np.where((fault == "outliers") & (chance < 0.1), math.sqrt(5), 1.0),
        bias=0.5 if fault == "drift" else 0.0,
        dead_zone=0.1 if fault == "dead_zone" else 0.0,
    )


def apply_fault(
    fault: str, clean: ArrayLike, deviation: ArrayLike, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Noisy, faulty measurements of `clean`, which is h(x). `deviation` is the nominal noise's."""
    signal, sigma = np.broadcast_arrays(np.asarray(clean, float), np.asarray(deviation, float))
    effect = draw_distortion(fault, signal.shape, rng)
    noise = effect.noise * rng.standard_normal(signal.shape) + effect.bias
    measured = effect.signal * signal + sigma * noise
    return np.where(np.abs(measured) < effect.dead_zone * sigma, 0.0, measured)


def distort(target: Target, fault: Fault, rng: np.random.Generator) -> None:
    """Give the target's next runs one of the paper's faults."""
    t, packed = target.trace, target.packed
    faulty = fault.covers(packed.stamps) & np.isin(packed.sources, fault.sources)
    hit, effect = faulty[t.message[target.owners]], draw_distortion(fault.name, target.size, rng)
    t.signal_gain, t.noise_gain = np.where(hit, effect.signal, 1), np.where(hit, effect.noise, 1)
    t.bias, t.dead_zone = np.where(hit, effect.bias, 0.0), np.where(hit, effect.dead_zone, 0.0)
