"""An attack begins once the filter has started, since start rules and searches are not attacked."""

from collections.abc import Mapping

import numpy as np

from rspkf_ros.adversary.density.fields import centre_fields, make_link
from rspkf_ros.adversary.routes.schedule import regular_period, regular_readings, select
from rspkf_ros.fusion.engine import cycle
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, make_room
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.limits import PLACED_VARIANCE

_PLACE_VARIANCE, _HEADING_VARIANCE = 1.0, 0.01  # Where a made-up start-up has nothing to go by.
_SECONDS, _STAMPS = 1.0, (2, 200)  # Its length, and the limits on that.


def rules_fired(model: Model, belief: Vector) -> int:
    """How many of the start rules have."""
    return len({flag for s in model.sources for flag, _ in s.starts if belief[flag] != 0})


def is_placed(estimate: Estimate) -> bool:
    """Whether something is known of every state."""
    return bool(estimate.covariance.diagonal().max() < PLACED_VARIANCE)


def is_searching(model: Model, belief: Vector) -> bool:
    """Whether a bank of filters seeks the heading or the place."""
    return bool(belief[model.space.built_in["searching"]])


def needs_start_up(model: Model) -> bool:
    """Whether the prior leaves anything to be found from the first messages."""
    unknown = model.initial_covariance.diagonal().max() >= PLACED_VARIANCE
    return unknown or model.settings["body"]["search"] or any(s.starts for s in model.sources)


def regular_run(
    model: Model, steps: int, rate: float | None = None, inputs: Mapping[str, float] | None = None
) -> tuple[PackedReadings, Vector | None]:
    """`regular_readings`, and the belief before them if that is not the prior.

    The start-up is made up: the robot is at the prior's mean, and its sensors agree with that.
    """
    packed = regular_readings(model, steps, rate, inputs)
    if not needs_start_up(model):
        return packed, None
    stamps = int(np.clip(round(_SECONDS / regular_period(model, rate)), *_STAMPS))
    packed, runtime = regular_readings(model, steps + stamps, rate, inputs), Runtime(model, False)
    packed.stamps[:] -= packed.stamps[stamps * len(model.sources)] - packed.stamps[0]
    make_room(runtime, packed)
    variances = np.einsum("ii->i", runtime.filter.covariance)
    variances[variances >= PLACED_VARIANCE] = _PLACE_VARIANCE
    if model.settings["body"]["search"]:
        variances[model.body.heading] = min(variances[model.body.heading], _HEADING_VARIANCE)
    links, count = [make_link(model, s) for s in model.sources], stamps * len(model.sources)
    for i, index in enumerate(packed.sources[:count].tolist()):
        sensor, values = (
            runtime.sensors[index],
            packed.values[packed.starts[i] : packed.starts[i + 1]],
        )
        sensor.values[: len(values)] = values
        centre_fields(runtime.record, sensor, links[index], packed.elements[i])
        cycle.process(runtime.record, sensor, packed.stamps[i], packed.elements[i])
    runtime.adaptation.reset()  # Data with no noise teaches nothing true.
    return select(packed, np.arange(count, len(packed.stamps))), runtime.belief.copy()
