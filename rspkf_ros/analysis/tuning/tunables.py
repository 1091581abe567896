"""The numbers that tuning may change."""

import math
import re
from typing import NamedTuple

import numpy as np

from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.model_keys import SOFT
from rspkf_ros.presets.symbols import ANGULAR

PROCESS, VARIANCE, TOLERANCE = "process noise", "variance", "tolerance"
NO_TOLERANCE = -6.0
"""The position at which c is 0."""

_DECADES = (-2.0, 6.0)  # One gentle recording is weak evidence that a noise is small.
_LARGEST_TOLERANCE = -1.0
_USUAL_TOLERANCE = 1.1e-4  # Stands for a preset's own, which follows the sensor's rate.


class Tunable(NamedTuple):
    """Its position is the log10 of a factor on what the model has, or of c itself."""

    kind: str
    source: int
    """-1 for process noise."""
    places: tuple[int, ...]
    """The states or channels that it scales together."""
    label: str
    start: float = 0.0
    family: str = ""
    """Tunables of one family are expected to be wrong by a like factor."""
    may_fall: bool = True

    @property
    def limits(self) -> tuple[float, float]:
        """The range of positions."""
        if self.kind == TOLERANCE:
            return min(NO_TOLERANCE, self.start), max(_LARGEST_TOLERANCE, self.start)
        return _DECADES if self.may_fall else (0.0, _DECADES[1])

    def value(self, position: float) -> float:
        """The factor, or c, to the two digits that are written."""
        off = self.kind == TOLERANCE and position <= NO_TOLERANCE
        return 0.0 if off else float(f"{10**position:.2g}")


def own_tolerance(model: Model, source: int) -> float | None:
    """A source's c as the model has it, or None if it varies."""
    return model.sources[source].preparation.tolerance.number


def _left_to_preset(model: Model, index: int) -> bool:
    shared = (model.document.tree.get("filter") or {}).get("tolerance")
    return shared is None and model.sources[index].settings["tolerance"] is None


def _kept_standard(model: Model, index: int) -> bool:
    """A kind that sets c to 0 does so to protect a bias, whose drift no forecast would show."""
    source = model.sources[index]
    section, _, name = model.written_key(source.key).partition(".")
    written = model.document.tree[section][name]
    return "tolerance" not in written and source.settings["tolerance"] == 0


def find_tunables(model: Model, channels: list[tuple[int, int]], lower: bool) -> list[Tunable]:
    """For all process noise that is not zero, and for these (source, channel) pairs.

    Axes of one quantity that have the same noise share a tunable: a frame's axes are arbitrary.
    Noise that sets a hard gate's width falls only with `lower`: what suits a gentle recording
    would have the gate refuse good messages on harder motion. So does the noise of a preset's
    turn rates, since the heading that is lost in a sudden turn may never be found again.
    """
    gated = {s for s, _ in channels if model.sources[s].settings["gate"] not in (None, 1, SOFT)}
    # No forecast shows the noise of a state that is only reckoned, and a wander has its own key.
    spared = [set(source.spared) for source in model.sources if source.channels]
    fixed = set.intersection(*spared) if spared and "preset" in model.document.tree else set()
    fixed |= {i for i, name in enumerate(model.states) if re.search("_wander_[xyz]$", name)}
    alike: dict[tuple[object, ...], list[int]] = {}
    for place, noise in enumerate(model.process.noise.outputs[: len(model.states)]):
        silent = noise.number == 0 or (noise.op == "mul" and 0 in [a.number for a in noise.args])
        if not silent and place not in fixed and model.process.noise_scale[place] > 0:
            stem = re.sub(
                "([xyz]|roll|pitch|yaw)$", lambda m: "#" * min(len(m[0]), 2), model.states[place]
            )
            alike.setdefault((PROCESS, -1, stem, id(noise)), []).append(place)
    for source, channel in channels:
        name = model.sources[source].channels[channel]
        stem = re.sub("[xy]$", "#", name).replace("pitch", "roll")
        alike.setdefault((VARIANCE, source, stem), []).append(channel)
    tunables = []
    for (kind, index, *_), places in alike.items():
        assert isinstance(index, int)
        names, owner, family = model.states, "", PROCESS
        if kind == VARIANCE:
            sensor = model.sources[index]
            names, owner = sensor.channels, f"{sensor.name}: "
            family = owner + sensor.settings["channels"][names[places[0]]]["group"]
        label = f"{owner}{kind} of {', '.join(names[place] for place in places)}"
        may_fall = lower or not (index in gated if kind == VARIANCE else gated)
        turns = kind == PROCESS and "preset" in model.document.tree and names[places[0]] in ANGULAR
        may_fall &= lower or not turns
        tunables.append(Tunable(str(kind), index, tuple(places), label, 0.0, family, may_fall))
    for source in dict.fromkeys(source for source, _ in channels):
        given = own_tolerance(model, source)
        if given is None and _left_to_preset(model, source):
            given = _USUAL_TOLERANCE
        if given is not None and not _kept_standard(model, source):
            start = math.log10(given) if given else NO_TOLERANCE
            tunables.append(
                Tunable(TOLERANCE, source, (), f"{model.sources[source].name}: c", start)
            )
    return tunables


def turn(runtime: Runtime, tunables: list[Tunable], positions: Vector) -> None:
    """Set a running filter. A tunable at its start leaves the model's own value."""
    model = runtime.model
    for tunable, position in zip(tunables, positions, strict=True):
        value, places = tunable.value(position), list(tunable.places)
        if tunable.kind == PROCESS:
            scales = np.array(model.process.noise_scale)
            runtime.record.noise_scale[places] = scales[places] * value
        elif tunable.kind == VARIANCE:
            scales = np.array(model.sources[tunable.source].variance_scale)
            runtime.sensors[tunable.source].variance_scale[places] = scales[places] * value
        else:
            runtime.sensors[tunable.source].tolerance = (
                math.nan if position == tunable.start else value
            )
