"""Which parts of a recording are fitted, which are held out, and how much is affordable."""

import numpy as np

from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.model.model import Model

PARTS, HELD_OUT = 10, (3, 6, 9)
"""The parts that are held out are spread, since many recordings begin or end at rest."""
FEWEST_READINGS = 2000


def split(stop: int) -> tuple[list[range], list[range]]:
    """The stretches to fit, and those to hold out. Parts have equal numbers of readings."""
    parts = [range(stop * i // PARTS, stop * (i + 1) // PARTS) for i in range(PARTS)]
    fitted = zip((-1, *HELD_OUT), HELD_OUT, strict=False)
    held_out = [parts[i] for i in HELD_OUT]
    return [range(parts[a + 1].start, parts[b].start) for a, b in fitted], held_out


def work(model: Model, packed: PackedReadings, values: Integers) -> Vector:
    """Roughly the processor seconds of one pass up to each reading, which has so many values."""
    n, points = model.rule.points.shape
    step = model.process.period or model.process.max_step
    steps = np.ceil(np.diff(packed.stamps, prepend=packed.stamps[0]) / 1e9 / step - 1e-6)
    each = (steps + (values > 0) + values / 2) * (0.4 + n * n * points / 2000) + values**3 / 2000
    return np.cumsum(each) * 1e-6


def affordable(model: Model, packed: PackedReadings, seconds: float) -> int:
    """How many readings one pass can take in this time."""
    widths = np.array([len(source.channels) for source in model.sources])
    stop = np.searchsorted(work(model, packed, widths[packed.sources] * packed.elements), seconds)
    return min(max(int(stop), FEWEST_READINGS), len(packed.stamps))
