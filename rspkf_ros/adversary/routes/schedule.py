"""When each message comes, and what it holds beside its measurement."""

from collections.abc import Mapping, Sequence

import numpy as np

from rspkf_ros.adversary.density.measurement_fields import quaternions
from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions.graph import reachable
from rspkf_ros.fusion.inputs.frames import IDENTITY
from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings, pack_readings
from rspkf_ros.jit.records import Integers
from rspkf_ros.messages.reads import Read
from rspkf_ros.messages.schema import FieldPath
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Source
from rspkf_ros.parameters.physics import STANDARD_GRAVITY

FIRST_STAMP = 1_700_000_000 * 10**9
DEFAULT_RATE = 10.0
MOST_STEPS = 5_000_000

_USUAL: dict[FieldPath, float] = {
    ("latitude",): 45.0,
    ("fluid_pressure",): 101_325.0,
    ("linear_acceleration", "z"): STANDARD_GRAVITY,
    ("magnetic_field", "y"): 2e-5,
    ("magnetic_field", "z"): -4e-5,
}
"""Fields for which zero would be no reading on Earth."""


def _keys(source: Source) -> dict[Read, list[float]]:
    """The fields that are looked up in a table, with that table's keys."""
    nodes = reachable(output for program in source.programs for output in program.outputs)
    rows = [node for node in nodes if node.op == "row" and node.args[0].op == "read"]
    return {row.args[0].value: row.value.keys.tolist() for row in rows}


def _blanks(
    source: Source, given: Mapping[Read, float], datum: Sequence[float]
) -> list[tuple[tuple[float, ...], int]]:
    """The values and element counts of the messages that a source sends in turn."""
    keys, reads = _keys(source), (*source.reads, *source.element_reads)
    usual = _USUAL | dict(zip([("latitude",), ("longitude",), ("altitude",)], datum, strict=False))
    fixed = {read: usual[read.path] for read in reads if read.path in usual}
    fixed |= {group[3]: 1.0 for group in quaternions(reads)} | dict(given)

    def values(part: tuple[Read, ...], turn: int) -> list[float]:
        return [keys[r][turn % len(keys[r])] if r in keys else fixed.get(r, 0.0) for r in part]

    def count(part: tuple[Read, ...]) -> int:
        return max((len(keys[read]) for read in part if read in keys), default=1)

    elements = count(source.element_reads)
    inner = [value for i in range(elements) for value in values(source.element_reads, i)]
    poses = IDENTITY * len(source.transforms)
    turns = range(count(source.reads))
    return [((*poses, *values(source.reads, turn), *inner), elements) for turn in turns]


def _named_reads(model: Model) -> dict[str, tuple[Source, Read]]:
    found = {}
    for source in model.sources:
        for read, key in source.declared.items():
            name = key.removeprefix(f"{source.key}.read.")
            if name != key and list(source.declared.values()).count(key) == 1:
                found[name] = source, read
    return found


def regular_period(model: Model, rate: float | None) -> float:
    """The seconds between stamps."""
    if rate is not None and not 1e-3 <= rate <= 1e6:
        raise RspkfError(f"The rate must be from 0.001 to 1,000,000 Hz, not {rate:g}.")
    return 1 / rate if rate else model.process.period or 1 / DEFAULT_RATE


def regular_readings(
    model: Model, steps: int, rate: float | None = None, inputs: Mapping[str, float] | None = None
) -> PackedReadings:
    """A message from every source at each of `steps` stamps, a process period apart by default.

    Fields are zero, but for `_USUAL`, unit quaternions and the `read` names in `inputs`. A sensor
    sees every row of its table under `each`, and otherwise one row after another.
    """
    if not 1 <= steps <= MOST_STEPS:
        raise RspkfError(f"The steps must be from 1 to {MOST_STEPS:,}, not {steps}.")
    period = regular_period(model, rate)
    if FIRST_STAMP / 1e9 + steps * period >= 2**31:
        raise RspkfError(f"{steps:,} steps of {period:g} s overflow a ROS stamp. Take fewer.")
    named = _named_reads(model)
    for name in (name for name in inputs or {} if name not in named):
        raise RspkfError(f"No source reads one number as '{name}'. {suggest(name, named)}")
    given = [(*named[name], value) for name, value in (inputs or {}).items()]
    datum = model.document.tree.get("datum") or ()
    blanks = [
        _blanks(source, {read: value for owner, read, value in given if owner is source}, datum)
        for source in model.sources
    ]
    return pack_readings(
        [
            Reading(FIRST_STAMP + round(step * period * 1e9), index, *turns[step % len(turns)])
            for step in range(steps)
            for index, turns in enumerate(blanks)
        ]
    )


def counted_sources(model: Model) -> list[int]:
    """Those whose stamps count as steps: the sensors, so that a fast input does not use them up."""
    sensors = [i for i, s in enumerate(model.sources) if s.channels and not s.is_input]
    return sensors or list(range(len(model.sources)))


def step_stamps(model: Model, packed: PackedReadings) -> Integers:
    """The distinct stamps of `counted_sources`."""
    return np.unique(packed.stamps[np.isin(packed.sources, counted_sources(model))])


def select(packed: PackedReadings, messages: Integers) -> PackedReadings:
    """Some of these readings, given in rising order."""
    firsts = packed.starts[messages]
    lengths = packed.starts[messages + 1] - firsts
    starts = np.append(0, np.cumsum(lengths))
    wanted = np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lengths)
    stamps, sources, elements = (column[messages] for column in packed[:3])
    return PackedReadings(stamps, sources, elements, starts, packed.values[wanted])
