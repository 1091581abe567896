"""Write drawn samples: as a folder of bags on the model's own topics, or as an .npz."""

import json
import logging
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rspkf_ros.adversary.mixing import Array
from rspkf_ros.adversary.sampling import Samples
from rspkf_ros.adversary.target import Integration, Target
from rspkf_ros.adversary.template import Template
from rspkf_ros.bags.reader import TRUTH_TOPIC
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.frames import TF_TYPE
from rspkf_ros.fusion.packed_readings import PackedReadings
from rspkf_ros.messages.encoder import encode, header, offset_of
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.parameter_file import format_parameters

MODEL_FILE, REPORT_FILE = "model.yaml", "attack.json"

_TRUTH_NAME, _TRUTH_TYPE = f"/{TRUTH_TOPIC}", "sensor_msgs/msg/JointState"
_NOTICEABLE = 0.01  # In standard deviations.
_log = logging.getLogger("rspkf")


def _report(samples: Samples, settings: Mapping[str, Any]) -> str:
    return json.dumps({**settings, "diagnostics": samples.diagnostics.summary()}, indent=2)


def write_arrays(
    path: Path, model: Model, samples: Samples, settings: Mapping[str, Any], force: bool = False
) -> None:
    """An .npz that loads without pickle."""
    with atomic_output(path, force) as draft, draft.open("wb") as file:
        np.savez(
            file,
            states=samples.states,
            measurements=samples.measurements,
            estimates=samples.estimates,
            stamps=samples.stamps,
            state_names=np.array(model.states),
            measurement_names=np.array(samples.columns),
            model=format_parameters(model.document.tree),
            attack=_report(samples, settings),
        )


def write_bags(
    path: Path,
    template: Template,
    samples: Samples,
    settings: Mapping[str, Any],
    storage: str = "mcap",
    force: bool = False,
    progress: Callable[[int], object] | None = None,
) -> None:
    """A bag for each sample, beside the model and a report of `settings` and the diagnostics."""
    model, count = template.model, len(samples.states)
    problems = _check_messages(template, samples.packed, samples.uncarried)
    for warning in (*problems, *_check_replay(template, samples)):
        samples.diagnostics.warnings.append(warning)
        _log.warning("%s", warning)
    report = _report(samples, settings)
    with atomic_output(path, force) as folder:
        folder.mkdir()
        (folder / ".rspkf").touch()
        text = format_parameters(_copy_plugin(model, folder))
        (folder / MODEL_FILE).write_text(text, encoding="utf-8")
        (folder / REPORT_FILE).write_text(report + "\n", encoding="utf-8")
        for index in range(count):
            custom = {"rspkf_model": text, "rspkf_attack": report, "rspkf_sample": str(index)}
            name = f"sample_{index:0{max(3, len(str(count - 1)))}d}"
            with BagWriter(folder / name, storage, custom=custom) as bag:
                _write_sample(bag, template, samples, index)
            if progress:
                progress(1)


def _copy_plugin(model: Model, folder: Path) -> Tree:
    """The model's settings, for a copy in `folder`. A plugin that is not installed goes along."""
    where, slash, name = (model.settings["plugin"] or "").rpartition("/")
    if name:
        module = Path(*name.partition(":")[0].split(".")).with_suffix(".py")
        home = model.document.path.resolve().parent if model.document.path else Path()
        if (file := home / (where + slash) / module).is_file():
            (folder / module).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, folder / module)
            return model.document.changed({"plugin": name}).tree
    return model.document.tree


def _write_sample(bag: BagWriter, template: Template, samples: Samples, index: int) -> None:
    model, schema, names = template.model, template.schema, template.names
    filled = template.filled(samples.messages, samples.fields[index])
    for topic, name in names.items():
        bag.add_topic(name, model.topics[topic], schema)
    bag.add_topic(_TRUTH_NAME, _TRUTH_TYPE)
    if template.static:
        bag.add_topic("/tf_static", TF_TYPE, schema, latched=True)
    for raw in template.static:
        bag.write("/tf_static", template.messages[min(filled)].arrival, raw)
    # Each stamp's truth goes just ahead of the first message that bears it, or a later one.
    due: dict[int, list[int]] = {}
    owners = np.array(template.owners)[samples.messages]
    firsts = np.minimum.reduceat(owners, np.searchsorted(samples.packed.stamps, samples.stamps))
    firsts = np.minimum.accumulate(firsts[::-1])[::-1]
    for row in range(samples.started, len(firsts)):
        due.setdefault(int(firsts[row]), []).append(row)
    joints = {"header": header(0), "name": model.states, "position": [0.0] * len(model.states)}
    blank = encode(schema, _TRUTH_TYPE, joints)
    start = offset_of(schema, _TRUTH_TYPE, blank, "position[0]")
    middle, end = blank[12:start], blank[start + 8 * len(model.states) :]
    stamps = np.stack(np.divmod(samples.stamps, 10**9), axis=1).astype("<i4")
    states = samples.states[index].astype("<f8")
    for owner in sorted(filled):
        topic, arrival, _ = template.messages[owner]
        for row in due.get(owner, ()):
            parts = (blank[:4], stamps[row].tobytes(), middle, states[row].tobytes(), end)
            bag.write(_TRUTH_NAME, arrival, b"".join(parts))
        bag.write(names[topic], arrival, filled[owner])


def check_writable(template: Template) -> None:
    """Refuse, by one nominal run, what `write_bags` would refuse after all the sampling."""
    target = Target(template.model, template.packed, Integration(), 0)
    if target.reference():
        _check_messages(template, template.packed, target.trace.uncarried[None])


def _check_messages(template: Template, packed: PackedReadings, uncarried: Array) -> list[str]:
    if _TRUTH_NAME in template.names.values():
        raise RspkfError(f"The model listens to {_TRUTH_NAME}, where the truth goes. Rename that.")
    warnings = []
    for index, source in enumerate(template.model.sources):
        misses = uncarried[:, packed.sources == index]
        share = float(np.mean(misses > _NOTICEABLE)) if misses.size else 0.0
        text = (
            f"In {share:.1%} of the messages of '{source.name}', no field can carry what was "
            "drawn: a channel is a constraint or a constant rather than a reading."
        )
        if share > 0.05:
            raise RspkfError(f"{text} Write an .npz instead, or leave that channel out.")
        if share:
            warnings.append(text)
    return warnings


def _check_replay(template: Template, samples: Samples) -> Iterator[str]:
    """Filter the first sample's own bytes, and compare with the filter that was attacked."""
    estimator, space = Estimator(template.model, gated=False), template.model.space
    estimator.bind(template.schema)
    if template.static:
        estimator.frames.bind(template.schema)
    for raw in template.static:
        estimator.frames.add_message(raw, static=True)
    newest = {}
    for owner, raw in template.filled(samples.messages, samples.fields[0]).items():
        topic, arrival, _ = template.messages[owner]
        newest.update({e.stamp: e for e in estimator.process_raw(topic, raw, arrival)})
    newest.update({e.stamp: e for e in estimator.flush()})
    rows = [row for row, stamp in enumerate(samples.stamps.tolist()) if stamp in newest]
    found = [newest[stamp] for stamp in samples.stamps[rows].tolist()]
    gaps = np.array([e.mean for e in found]) - samples.estimates[0, rows]
    turning = [*space.angles, *(i + axis for i in space.rotations for axis in range(3))]
    gaps[:, turning] = (gaps[:, turning] + np.pi) % (2 * np.pi) - np.pi
    gaps /= np.sqrt([e.covariance.diagonal() for e in found]) + 1e-12
    sizes = np.sqrt(np.mean(gaps**2, axis=0))
    if sizes.max() > _NOTICEABLE:
        yield (
            f"On the bags, the estimate of '{space.names[sizes.argmax()]}' differs from the one "
            f"that was attacked by {sizes.max():.2g} of its standard deviation. A field rounds "
            "(float32, an integer), two sensors share one, or h or R reads the measurement. "
            "An .npz holds the exact values."
        )
