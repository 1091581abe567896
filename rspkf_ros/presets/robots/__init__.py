"""The presets: one file each, with a `PRESET`."""

from rspkf_ros.presets.catalogue import collect
from rspkf_ros.presets.preset import Preset

PRESETS: dict[str, Preset] = collect(__name__, "PRESET")

_OWN = Preset({}, lambda _: {})


def preset_named(name: str | None) -> Preset:
    """None stands for the user's own equations."""
    return _OWN if name is None else PRESETS[name]
