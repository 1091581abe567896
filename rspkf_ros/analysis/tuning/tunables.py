"""The numbers that tuning may change."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.model_keys import SOFT
from rspkf_ros.presets.symbols import ANGULAR

PROCESS, VARIANCE, TOLERANCE = "process noise", "variance", "tolerance"
NO_TOLERANCE = -4.0
"""The position at which c is 0. A smaller one changes nothing that a bag could show."""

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
    may_fall: bool = True

    @property
    def limits(self) -> tuple[float, float]:
        """The range of positions."""
        low, high = (NO_TOLERANCE, _LARGEST_TOLERANCE) if self.kind == TOLERANCE else _DECADES
        return min(low, self.start) if self.may_fall else self.start, max(high, self.start)

    def value(self, position: float) -> float:
        """The factor, or c, to the two digits that are written."""
        off = self.kind == TOLERANCE and position <= NO_TOLERANCE
        return 0.0 if off else float(f"{10**position:.2g}")


def _left_to_preset(model: Model, index: int) -> bool:
    shared = (model.document.tree.get("filter") or {}).get("tolerance")
    return shared is None and model.sources[index].settings["tolerance"] is None


def _kept_standard(model: Model, index: int) -> bool:
    """A kind that sets c to 0 does so to protect a bias, whose drift no forecast would show."""
    source = model.sources[index]
    section, _, name = model.written_key(source.key).partition(".")
    written = model.document.tree[section][name]
    return "tolerance" not in written and source.settings["tolerance"] == 0


def find_tunables(
    model: Model,
    channels: list[tuple[int, int]],
    lower: bool = False,
    has_truth: bool = False,
    shows_drift: bool = True,
) -> list[Tunable]:
    """For all process noise that is not zero, and for these (source, channel) pairs.

    Axes of one quantity that have the same noise share a tunable: a frame's axes are arbitrary.
    Without `lower`, a sensor's variance falls only against truth, since a smooth error is no small
    one, and process noise only if something shows the drift. Noise that sets a hard gate's width
    stays, or the gate would refuse harder motion. So does that of a preset's turn rates, since a
    heading that is lost may never be found again, and a tolerance, which is for the unforeseen.
    """
    gated = {s for s, _ in channels if model.sources[s].settings["gate"] not in (None, 1, SOFT)}
    # No forecast shows the noise of a state that is only reckoned, and a wander has its own key.
    spared = [set(source.spared) for source in model.sources if source.channels]
    fixed = set.intersection(*spared) if spared and "preset" in model.document.tree else set()
    fixed |= {i for i, name in enumerate(model.states) if re.search("_wander_[xyz]$", name)}
    fixed |= {term.places[0] for term in model.space.terms if not term.is_added}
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
        if kind == VARIANCE:
            names, owner = model.sources[index].channels, f"{model.sources[index].name}: "
            may_fall = has_truth and index not in gated
        else:
            names, owner = model.states, ""
            turns = "preset" in model.document.tree and names[places[0]] in ANGULAR
            may_fall = shows_drift and not (gated or turns)
        label = f"{owner}{kind} of {', '.join(names[place] for place in places)}"
        tunables.append(Tunable(str(kind), index, tuple(places), label, 0.0, lower or may_fall))
    for source in dict.fromkeys(source for source, _ in channels):
        given = model.sources[source].preparation.tolerance.number
        if given is None and _left_to_preset(model, source):
            given = _USUAL_TOLERANCE
        if given is not None and not _kept_standard(model, source):
            start = math.log10(given) if given else NO_TOLERANCE
            label = f"{model.sources[source].name}: tolerance"
            tunables.append(Tunable(TOLERANCE, source, (), label, start, lower))
    return tunables


def turn(runtime: Runtime, moves: Iterable[tuple[Tunable, float]]) -> None:
    """Put some tunables of a filter at new positions, and all else as its model has it."""
    runtime.record.noise_scale[:] = runtime.model.process.noise_scale
    for sensor, source in zip(runtime.sensors, runtime.model.sources, strict=True):
        sensor.variance_scale[:], sensor.tolerance = source.variance_scale, math.nan
    for tunable, position in moves:
        value, places = tunable.value(position), list(tunable.places)
        if tunable.kind == PROCESS:
            runtime.record.noise_scale[places] *= value
        elif tunable.kind == VARIANCE:
            runtime.sensors[tunable.source].variance_scale[places] *= value
        elif position != tunable.start:
            runtime.sensors[tunable.source].tolerance = value
