"""The belief with which a leg of an attack starts: as a message, and back into a filter."""

import json
from typing import Any

import numpy as np

from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions import geometry
from rspkf_ros.fusion.engine.cycle_records import LastMessage
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.errors.adaptation_memory import check_saved
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.jit.vectors import LANES, padded
from rspkf_ros.messages.decoder import Decoder
from rspkf_ros.messages.encoder import encode
from rspkf_ros.messages.schema import Field
from rspkf_ros.model.source import check_covariance
from rspkf_ros.presets.symbols import DATUM

START_TOPIC, START_TYPE = "~/leg_start", "std_msgs/msg/String"
START_IN_BAGS = "/rspkf/leg_start"
LEGS_REFUSED = (
    "The filter's accept_leg_starts is false. To replay the legs of an attack, start it with "
    "'-p accept_leg_starts:=true', or use adversarial_test.launch.py."
)

_FORMAT, _VERSION = "rspkf_ros leg start", 1
_SCHEMA = {START_TYPE: (Field("data", "string"),)}
_STATE_COLUMNS, _CHANNEL_COLUMNS = 14, 11
"""A start with no `learnt` has an adaptive filter's factors at the end of its memory: first in each
row of the states' table, then of each source's. A channel has two more columns a landmark."""


def _places(runtime: Runtime) -> Integers:
    """Where each number of the format's `memory` lies in a belief, or -1 if it is unused."""
    spans, sources = runtime.spans, runtime.model.sources

    def span(name: str) -> list[int]:
        return list(range(spans[name].start, spans[name].stop))

    places = span("voters")
    for source in sources:
        own = span(source.key)
        places += own[: LastMessage.SIZE] + [-1] * len(source.channels) + own[LastMessage.SIZE :]
    places += [*span("errors"), -1, -1, -1, *span("ranges_heard"), -1, *span("ranges")]
    size, end = runtime.adaptation.size, len(runtime.belief)
    length = spans["clock"].stop + len(places) + size
    return np.array([*places, *[-1] * (padded(length) - length), *range(end - size, end)])


def _memory(runtime: Runtime) -> Vector:
    """What a belief holds after its clock. Only a filter of the same layout can read it."""
    return np.append(runtime.belief, 0.0)[_places(runtime)]


def _set_memory(runtime: Runtime, memory: Vector) -> None:
    places = _places(runtime)[: len(memory)]
    runtime.belief[places[places >= 0]] = memory[places >= 0]


def _layout(runtime: Runtime) -> list[Any]:
    model = runtime.model
    return [*model.states, *(source.name for source in model.sources), len(_memory(runtime))]


def encode_start(runtime: Runtime) -> bytes:
    """The present belief, as a serialised message of `START_TYPE`."""
    f, space = runtime.filter, runtime.model.space
    start = {
        "format": _FORMAT,
        "version": _VERSION,
        "clock": runtime.clock.numbers.view(np.int64).tolist(),
        "states": space.names,
        "mean": f.scope[: f.own].tolist(),
        "covariance": f.covariance[: f.own, : f.own].tolist(),
        "time": f.scope[f.n : f.n + 2].tolist(),
        "held": {name: f.scope[at] for name, at in space.held.items()},
        "layout": _layout(runtime),
        "memory": _memory(runtime).tobytes().hex(),
        **runtime.adaptation.saved(),
    }
    return encode(_SCHEMA, START_TYPE, {"data": json.dumps(start)})


def set_start(estimator: Estimator, raw: bytes) -> None:
    """Go on from the belief in a serialised message. A bad one changes nothing.

    States and held values are matched by name, so that kept bags can test a changed model.
    """
    runtime = estimator.runtime
    before = runtime.belief.copy()
    try:
        (text,), _ = Decoder(_SCHEMA, START_TYPE, [("data",)])(raw)
        start = json.loads(text)
        if (start["format"], start["version"]) != (_FORMAT, _VERSION):
            raise ValueError("its format is not known")
        runtime.reset()
        _load(runtime, start)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, RspkfError, TypeError,
            ValueError) as error:  # fmt: skip
        runtime.belief[:] = before
        raise RspkfError(
            f"The start of a leg cannot be used: {str(error)[:200].rstrip('.')}. "
            "Draw the bag again, with this model."
        ) from None
    estimator.forget()


def _load(runtime: Runtime, start: dict[str, Any]) -> None:
    f, space, names = runtime.filter, runtime.model.space, start["states"]
    theirs = [i for i, name in enumerate(names) if name in space.names]
    if 2 * len(theirs) <= len(names):
        raise ValueError("it holds the states of another model")
    ours = [space.names.index(names[i]) for i in theirs]
    covariance = np.array(start["covariance"], float)[np.ix_(theirs, theirs)]
    runtime.set_states(ours, np.array(start["mean"], float)[theirs], covariance)
    f.scope[f.n : f.n + 2] = start["time"]
    for name, at in space.held.items():
        f.scope[at] = start["held"].get(name, f.scope[at])
    _keep_own_datum(runtime)
    if not (np.isfinite(f.scope).all() and np.isfinite(covariance).all()):
        raise ValueError("a number is not finite")
    check_covariance(covariance, "its covariance", definite=False)
    runtime.clock.numbers.view(np.int64)[:] = start["clock"]
    memory = np.frombuffer(bytes.fromhex(start["memory"]))
    if runtime.adaptation.on and "learnt" not in start:
        if start["layout"][:-1] == _layout(runtime)[:-1]:
            _load_unnamed_factors(runtime, memory)
    elif start["layout"] == _layout(runtime):
        _set_memory(runtime, memory)
    else:
        check_saved(start)
        runtime.adaptation.restore(start)


def _keep_own_datum(runtime: Runtime) -> None:
    """A model that gives a datum keeps it, and has the robot where it then is on Earth."""
    model, scope = runtime.model, runtime.filter.scope
    own, theirs = model.document.tree.get("datum"), model.datum(scope)
    if own and theirs and tuple(own) != theirs:
        shift = geometry.enu(geometry.vector(*theirs), geometry.vector(*own))
        for axis, place in model.space.pose.position.items():
            scope[place] += shift[axis].value
        scope[[model.space.held[name] for name in DATUM]] = own


def _load_unnamed_factors(runtime: Runtime, memory: Vector) -> None:
    model, adaptation = runtime.model, runtime.adaptation
    names = [model.states, *(source.channels for source in model.sources)]
    widths = [_STATE_COLUMNS, *(_CHANNEL_COLUMNS + 2 * s.subjects for s in adaptation.sensors)]
    rest = len(_memory(runtime)) - adaptation.size - runtime.errors.size
    ends = np.cumsum([0, *(len(own) * width for own, width in zip(names, widths, strict=True))])
    ends += len(memory) - ends[-1]
    if abs(ends[0] - rest) >= LANES:  # More than padding: it was drawn for another model.
        return
    noise, *variances = (
        dict(zip(own, memory[start:end:width].tolist(), strict=True))
        for own, width, start, end in zip(names, widths, ends, ends[1:], strict=False)
    )
    by_source = {source.name: own for source, own in zip(model.sources, variances, strict=True)}
    check_saved(saved := {"learnt": {"noise_scale": noise, "variance_scale": by_source}})
    if not runtime.errors.size:
        _set_memory(runtime, memory[: min(rest, ends[0])])
    adaptation.restore(saved)
