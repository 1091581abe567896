"""Write parameters.md from the declarations: `python docs/make_parameters.py`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rspkf_ros.analysis.replay.replay_keys import REPLAY
from rspkf_ros.parameters.declare import REQUIRED, each_setting
from rspkf_ros.parameters.model_keys import MODEL, SOURCE, SUBSCRIPTION
from rspkf_ros.presets.preset_keys import KIND, PRESET
from rspkf_ros.presets.robots import PRESETS
from rspkf_ros.presets.sensors import KINDS

PAGE = Path(__file__).with_name("parameters.md")


def _default(value: Any) -> str:
    if value is REQUIRED:
        return "required"
    if value is None or value in ("", []):
        return ""
    return f"`{str(value).lower() if isinstance(value, bool) else value}`"


def _table(title: str, about: str, section: Any, key: str = "") -> Iterator[str]:
    yield from (f"## {title}", "", *([about, ""] if about else []))
    yield from ("| Key | Type | Default | Meaning |", "|---|---|---|---|")
    for name, setting in each_setting(section, key):
        yield f"| `{name}` | {setting.type.name} | {_default(setting.default)} | {setting.help} |"
    yield ""


def page() -> str:
    """The text of the reference."""
    sources = ("inputs", "sensors")
    lines = [
        "# Parameter reference",
        "",
        "Generated from the declarations by `python docs/make_parameters.py`. NAME is a name of",
        "your choice. A setting *by state* is a mapping, a list in the order of `states`, or one",
        "value for all. [Model files](models.md) and [Presets](presets.md) explain the keys.",
        "",
        *_table("The model", "", {k: v for k, v in MODEL.items() if k not in sources}),
        *_table("Sensors and inputs", "Under `sensors.NAME` or `inputs.NAME`.", SOURCE),
        *_table("Presets", "", PRESET),
    ]
    for name, preset in PRESETS.items():
        lines += _table(f"Preset `{name}`", "", preset.motion, "motion")
    shared = ", ".join(f"`{key}`" for key in SUBSCRIPTION if KIND[key] == SUBSCRIPTION[key])
    own = {key: setting for key, setting in KIND.items() if setting != SUBSCRIPTION.get(key)}
    lines += _table("Sensor kinds", f"Under `sensors.NAME`, beside {shared}.", own)
    for name, kind in KINDS.items():
        lines += _table(f"Kind `{name}`", "", kind.options)
    lines += _table("The replay node", "See [Replay tests](replay.md).", REPLAY)
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
