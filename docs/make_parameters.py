"""Write parameters.md from the declarations: `python docs/make_parameters.py`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rspkf_ros.analysis.replay.replay_keys import REPLAY
from rspkf_ros.parameters.declare import REQUIRED, Setting, each_setting
from rspkf_ros.parameters.foreign_keys import NODE_SETTINGS
from rspkf_ros.parameters.model_keys import MODEL, SOURCE
from rspkf_ros.presets.preset_keys import KIND, PRESET
from rspkf_ros.presets.robots import PRESETS
from rspkf_ros.presets.sensors import KINDS

PAGE = Path(__file__).with_name("parameters.md")

Rows = list[tuple[str, ...]]
_HEAD = ("Key", "Type", "Default", "Meaning")


def _default(value: Any) -> str:
    if value is REQUIRED:
        return "required"
    if value is None or value in ("", []):
        return ""
    return f"`{str(value).lower() if isinstance(value, bool) else value}`"


def _cells(name: str, setting: Setting) -> tuple[str, ...]:
    return f"`{name}`", setting.type.name, _default(setting.default), setting.help


def _section(title: str, about: str, head: tuple[str, ...], rows: Rows) -> Iterator[str]:
    yield from (f"## {title}", "", *([about, ""] if about else []))
    yield from (f"| {' | '.join(head)} |", "|---" * len(head) + "|")
    yield from (f"| {' | '.join(row)} |" for row in rows)
    yield ""


def _table(title: str, about: str, section: Any) -> Iterator[str]:
    return _section(title, about, _HEAD, [_cells(*entry) for entry in each_setting(section)])


def _shared_table(title: str, about: str, column: str, owners: Mapping[str, Any]) -> Iterator[str]:
    """One row for a setting that several presets or kinds declare alike."""
    found = defaultdict[tuple[str, ...], list[str]](list)
    for owner, section in owners.items():
        for entry in each_setting(section):
            found[_cells(*entry)].append(f"`{owner}`")
    rows = [(", ".join(names), *cells) for cells, names in found.items()]
    return _section(title, about, (column, *_HEAD), rows)


def page() -> str:
    """The text of the reference."""
    model = {key: entry for key, entry in MODEL.items() if key not in ("inputs", "sensors")}
    own = {key: entry for key, entry in KIND.items() if entry != SOURCE.get(key)}
    motions = {name: preset.motion for name, preset in PRESETS.items()}
    options = {name: kind.options for name, kind in KINDS.items()}
    lines = [
        "# Parameter reference",
        "",
        "Generated from the declarations by `python docs/make_parameters.py`. NAME is a name of",
        "your choice. A setting *by state* is a mapping, a list in the order of `states`, or one",
        "value for all. [Model files](models.md) and [Presets](presets.md) explain the keys.",
        "",
        *_table("The model", "", {**PRESET, **model}),
        *_table("Sensors and inputs", "Under `sensors.NAME` or `inputs.NAME`.", SOURCE),
        *_shared_table("Presets", "Under `motion`.", "Presets", motions),
        *_table("Sensor kinds", "Under `sensors.NAME`, beside the keys of any sensor.", own),
        *_shared_table("Options of single kinds", "Under `sensors.NAME`.", "Kinds", options),
        *_table("The filter node", "These are not part of the model.", NODE_SETTINGS),
        *_table("The replay node", "See [Replay tests](adversary.md#replay-tests).", REPLAY),
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
