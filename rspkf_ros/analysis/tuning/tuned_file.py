"""Turn positions of tunables into settings, and those into a copy of the user's file."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from rspkf_ros.analysis.tuning.tunables import PROCESS, TOLERANCE, Tunable
from rspkf_ros.analysis.tuning.yaml_edit import set_value
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output, read_text
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.document import Document, split_key
from rspkf_ros.parameters.parameter_file import NODE_NAME, format_parameters, read_document

Changes = dict[str, Any]
"""New values by dotted key, as `Model.changed` takes them."""

_log = logging.getLogger("rspkf")


def changes_for(model: Model, tunables: Sequence[Tunable], positions: Vector) -> Changes:
    """A plain number is rewritten. Anything else gets a `noise_scale` or a `variance_scale`."""
    factors = {-1: [1.0] * len(model.states)}
    factors |= {i: [1.0] * len(source.channels) for i, source in enumerate(model.sources)}
    changes: Changes = {}
    for tunable, position in zip(tunables, positions, strict=True):
        if tunable.kind == TOLERANCE and position != tunable.start:
            changes[f"{_tolerance_owner(model, tunable.source)}.tolerance"] = tunable.value(
                position
            )
        for place in tunable.places:
            factors[-1 if tunable.kind == PROCESS else tunable.source][place] = tunable.value(
                position
            )
    changes |= _process_changes(model, factors.pop(-1))
    for index, own in factors.items():
        changes |= _sensor_changes(model, index, own)
    return changes


def _tolerance_owner(model: Model, index: int) -> str:
    """A lone sensor keeps to `filter.tolerance`, which can be set at run time."""
    source, sensors = model.sources[index], [s for s in model.sources if s.channels]
    alone = sensors == [source] and source.settings["tolerance"] is None
    return "filter" if alone else model.written_key(source.key)


def written(model: Model, key: str) -> Any:
    """What the file has under a dotted key, or None."""
    found: Any = model.document.tree
    for part in split_key(key):
        found = found.get(part) if isinstance(found, dict) else None
    return found


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _times(number: float, factor: float) -> float:
    return float(f"{number * factor:.12g}")


def _one_or_each(values: list[float]) -> Any:
    return values[0] if len(set(values)) == 1 else values


def _process_changes(model: Model, factors: list[float]) -> Changes:
    space, given = model.space, written(model, "process.noise")
    changes: Changes = {}
    entries = space.by_state(given, "process.noise")
    plain = {
        name: _times(entry, factors[space.place(name)[0]])
        for name, entry in entries.items()
        if _is_number(entry)
        and len({factors[i] for i in space.place(name)}) == 1
        and not any(f"{name}_{axis}" in entries for axis in "xyz" if len(space.place(name)) > 1)
    }
    if isinstance(given, dict):
        changes = {f"process.noise.{n}": v for n, v in plain.items() if v != entries[n]}
    elif len(plain) < len(entries):
        plain = {}
    elif plain != entries:
        values = list(plain.values())
        alike = plain if len(set(values)) > 1 else values[0]
        changes = {"process.noise": values if isinstance(given, list) else alike}
    done = {i for name in plain for i in space.place(name)}
    old = model.process.noise_scale
    new = [old[i] if i in done else _times(old[i], factor) for i, factor in enumerate(factors)]
    scale = written(model, "process.noise_scale")
    names = [*space.declared, *(scale if isinstance(scale, dict) else ())]
    scales = {n: [_one_or_each([s[i] for i in space.place(n)]) for s in (old, new)] for n in names}
    return changes | _scale_changes("process.noise_scale", scale, scales)


def _sensor_changes(model: Model, index: int, factors: list[float]) -> Changes:
    source, changes, scales = model.sources[index], {}, {}
    key = model.written_key(source.key)
    for name, factor, old in zip(source.channels, factors, source.variance_scale, strict=True):
        given = written(model, entry := f"{key}.channels.{name}.variance")
        if factor != 1 and _is_number(given) and not source.correlated:
            changes[entry], factor = _times(given, factor), 1.0
        scales[name] = [old, old if factor == 1 else _times(old, factor)]
    key = f"{key}.variance_scale"
    return changes | _scale_changes(key, written(model, key), scales)


def _scale_changes(key: str, given: Any, scales: dict[str, list[Any]]) -> Changes:
    """`scales` holds the old and the new value by name."""
    moved = {f"{key}.{name}": new for name, (old, new) in scales.items() if new != old}
    if isinstance(given, dict) or not moved:
        return moved
    return {key: {name: new for name, (_, new) in scales.items() if new != 1} or 1.0}


def write_tuned(
    source: Path,
    changes: Changes,
    output: Path,
    force: bool = False,
    node: str = NODE_NAME,
    note: str = "",
) -> None:
    """Copy a model file with these changes, and with `note` as a closing comment.

    The copy is loaded before it takes its place.
    """
    original, text = read_document([source], node), read_text(source, limits.FILE_BYTES)
    changes = changes | _moved(original, source.resolve().parent, output.resolve().parent)
    wanted = original.changed(changes)
    comment = "".join(f"\n# {_printable(line)}".rstrip() for line in note.splitlines())
    with atomic_output(output, force) as draft:
        if not _edit(draft, text, changes, wanted, node):
            _log.warning(
                "%s cannot be edited in place, since anchors or sections share its values. "
                "%s holds this node's settings alone, without the comments.",
                *(source, output),
            )
            draft.write_text(format_parameters(wanted.tree), "utf-8")
        if comment:
            draft.write_text(f"{draft.read_text('utf-8').rstrip()}\n{comment}\n", "utf-8")
        Model(replace(read_document([draft], node), path=output.resolve()))


def _printable(line: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in line)


def _edit(draft: Path, text: str, changes: Changes, wanted: Document, node: str) -> bool:
    try:
        draft.write_text(text, "utf-8")
        for key, value in changes.items():
            places = read_document([draft], node).places.values()
            lines = {int(place.rpartition(":")[2]) for place in places}
            draft.write_text(text := set_value(text, split_key(key), value, lines), "utf-8")
        edited = read_document([draft], node)
    except (RspkfError, yaml.YAMLError):
        return False
    return edited.tree == wanted.tree and len(edited.warnings) <= len(wanted.warnings)


def _moved(document: Document, old: Path, new: Path) -> Changes:
    """Tables and plugins are found from the model's folder, so their paths must follow the copy."""
    if old == new:
        return {}
    changes = {
        f"tables.{name}": os.path.relpath((old / given).resolve(), new)
        for name, given in (document.tree.get("tables") or {}).items()
        if isinstance(given, str) and not os.path.isabs(given)
    }
    where, _, factory = str(document.tree.get("plugin") or "").rpartition("/")
    folder, module = (old / where).resolve(), re.split("[.:]", factory)[0]
    beside = (folder / module).is_dir() or (folder / f"{module}.py").is_file()
    if module and beside and not os.path.isabs(where):
        changes["plugin"] = os.path.relpath(folder / factory, new)
    return changes
