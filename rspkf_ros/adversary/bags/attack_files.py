"""Write drawn samples: as a folder of bags on the model's own topics, or as an .npz."""

import json
import logging
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.adversary.bags.sample_bag import TRUTH_NAME, check_replay, write_sample
from rspkf_ros.adversary.bags.template import Template, is_stamped
from rspkf_ros.adversary.faults.noise_faults import REAL_FAULTS, Fault
from rspkf_ros.adversary.routes.leg_figures import Leg
from rspkf_ros.adversary.samplers.samples import Samples
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.parameter_file import format_parameters

MODEL_FILE, REPORT_FILE, PAGE_FILE = "model.yaml", "attack.json", "report.html"

_log = logging.getLogger("rspkf")


class SampleBag(NamedTuple):
    """What one bag has of its own."""

    name: str
    custom: Mapping[str, str]

    @staticmethod
    def names(count: int) -> list[str]:
        """Numbered, so that they sort."""
        return [f"sample_{index:0{max(3, len(str(count - 1)))}d}" for index in range(count)]


def _report(samples: Samples, settings: Mapping[str, Any], legs: Sequence[Leg]) -> dict[str, Any]:
    report = {**settings, "diagnostics": samples.diagnostics.summary()}
    return report | ({"legs": [leg.summary() for leg in legs]} if legs else {})


def write_arrays(
    path: Path,
    model: Model,
    samples: Samples,
    settings: Mapping[str, Any],
    force: bool = False,
    legs: Sequence[Leg] = (),
) -> None:
    """An .npz that loads without pickle."""
    starts: dict[str, Any] = {
        "leg_starts": np.searchsorted(samples.stamps, [leg.first for leg in legs]),
        "leg_means": [leg.mean for leg in legs],
        "leg_covariances": [leg.covariance for leg in legs],
    }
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
            attack=json.dumps(_report(samples, settings, legs), indent=2),
            **(starts if legs else {}),
        )


def write_bags(
    path: Path,
    template: Template,
    samples: Samples,
    settings: Mapping[str, Any],
    storage: str = "mcap",
    force: bool = False,
    progress: Callable[[int], object] | None = None,
    legs: Sequence[Leg] = (),
    page: Callable[[], str] | None = None,
    written: Model | None = None,
    custom: Callable[[int], Mapping[str, str]] = lambda _: {},
) -> None:
    """A bag for each sample, beside the model and a report of `settings` and the diagnostics.

    `written` is the model before its terms were fixed, which is the one to replay into.
    `custom` gives each sample's own custom data.
    """
    model, count = template.model, len(samples.states)
    check_writable(template)
    if settings.get("fault") not in REAL_FAULTS:
        for warning in (*_unsent(model, samples), *check_replay(template, samples)):
            samples.diagnostics.warnings.append(warning)
            _log.warning("%s", warning)
    bags = (SampleBag(name, custom(index)) for index, name in enumerate(SampleBag.names(count)))
    report, where = _report(samples, settings, legs), (path, storage, force)
    write_folder(
        template, samples, bags, report, page and page(), written or model, *where, progress
    )


def write_folder(
    template: Template,
    samples: Samples,
    bags: Iterable[SampleBag],
    report: Mapping[str, Any],
    page: str | None,
    model: Model,
    path: Path,
    storage: str,
    force: bool,
    progress: Callable[[int], object] | None = None,
) -> None:
    """Each bag carries the model too, and the report but for its long lists."""
    with atomic_output(path, force) as folder:
        folder.mkdir()
        text = format_parameters(_copy_plugin(model, folder))
        (folder / MODEL_FILE).write_text(text, encoding="utf-8")
        (folder / REPORT_FILE).write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
        if page:
            (folder / PAGE_FILE).write_text(page, encoding="utf-8", errors="replace")
        brief = {key: value for key, value in report.items() if key not in ("legs", "bags")}
        shared = {"rspkf_model": text, "rspkf_attack": json.dumps(brief, indent=2)}
        for index, (name, own) in enumerate(bags):
            custom = {**shared, "rspkf_sample": str(index), **own}
            with BagWriter(folder / name, storage, custom=custom) as bag:
                write_sample(bag, template, samples, index)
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


def check_writable(template: Template, fault: Fault | None = None) -> None:
    """Refuse, before the sampling, what no bag could hold."""
    if TRUTH_NAME in template.names.values():
        raise RspkfError(f"The model listens to {TRUTH_NAME}, where the truth goes. Rename that.")
    for index in fault.sources if fault and fault.name == "clock_offset" else ():
        if not is_stamped(template.schema, source := template.model.sources[index]):
            raise RspkfError(
                f"'{source.name}' is stamped on arrival, so it has no clock to offset."
            )


def _unsent(model: Model, samples: Samples) -> Iterator[str]:
    for index, source in enumerate(model.sources):
        sent = samples.sent[:, samples.packed.sources == index]
        if not sent.all():
            yield (
                f"{1 - sent.mean():.1%} of the messages of '{source.name}' are left out, since "
                "the filter would refuse what was drawn, such as a range past its limits."
            )
