"""Find an error of satellite fixes that wanders slowly, by the likelihood of the innovations."""

import math
import pickle
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.analysis.calibration.terms import written
from rspkf_ros.analysis.forecast import NO_OUTAGES, replay
from rspkf_ros.analysis.tuning.parts import HELD_OUT, PARTS, affordable
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import Mapper

_SIZES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)  # Times the deviation that the fixes claim.
_SECONDS = (20.0, 60.0, 180.0)
_GAIN, _AS_GOOD = 0.03, 0.015  # Nats a value.
_TAILS = 5.0


class Wander(NamedTuple):
    """What was found for one sensor of kind `fix`."""

    source: int
    deviation: float
    seconds: float
    changes: dict[str, Any]


def _losses(model: bytes, packed: PackedReadings, stop: int, source: int, changes: Any) -> Vector:
    """The negative log likelihood of a fix's values on the fitted parts and on the held-out ones,
    and the deviation that they claim."""
    runtime = Runtime(pickle.loads(model).changed(changes))
    rows = replay(runtime, packed, stop, NO_OUTAGES, np.zeros(0, np.int64)).innovations
    rows = rows.where((packed.sources[rows.reading] == source) & (rows.channel < 2))
    held_out = np.isin(rows.reading * PARTS // stop, HELD_OUT)
    fitted = ~held_out & (rows.reading > rows.reading[:1].sum())
    if not (held_out.any() and fitted.any()):
        return np.full(3, math.inf)
    variance = rows.spread + rows.noise
    losses = np.log(variance) + (_TAILS + 1) * np.log1p(rows.miss**2 / variance / _TAILS)
    claimed = np.median(rows.noise) ** 0.5
    return np.array([losses[fitted].mean() / 2, losses[held_out].mean() / 2, claimed])


def find_wander(
    model: Model, packed: PackedReadings, budget: float, mapper: Mapper
) -> list[Wander]:
    """It shows only against other sensors, which hold the track while the fixes stray."""
    found = []
    stop = affordable(model, packed, budget / (len(_SIZES) + len(_SECONDS)))
    for index, source in enumerate(model.sources if len(np.unique(packed.sources)) > 1 else ()):
        options, key = written(model, index), model.written_key(source.key)
        if options.get("kind") != "fix" or "wander" in options or options.get("bias"):
            continue
        losses = partial(_losses, pickle.dumps(model), packed, stop, index)
        *plain, claimed = losses({})
        if not math.isfinite(claimed):
            continue
        tries = [(float(f"{size * claimed:.2g}"), s) for size, s in product(_SIZES, _SECONDS)]
        changes = [{f"{key}.wander": size, f"{key}.wander_time": s} for size, s in tries]
        graded = np.array(mapper(losses, changes))[:, :2]
        # The slowest part of an error cannot show, so of fits that are as good the widest is taken.
        best = int(np.flatnonzero(graded[:, 0] <= graded[:, 0].min() + _AS_GOOD)[-1])
        if np.all(graded[best] < np.array(plain) - _GAIN):
            found.append(Wander(index, *tries[best], changes[best]))
    return found
