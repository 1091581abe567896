"""Which parameters are the model's, the node's, or meant for other nodes."""

import functools
import logging
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from rspkf_ros.parameters.declare import BOOLEAN, TEXT, Section, Setting
from rspkf_ros.parameters.model_keys import MODEL, ROS_KEYS
from rspkf_ros.parameters.snapshot import SNAPSHOT

NODE_SETTINGS: Section = {
    "model_file": Setting(TEXT, "", "A parameter file with the model, for this package's reader."),
    "lean_loop": Setting(BOOLEAN, True, "False leaves messages to rclpy's slower executor."),
    "disabled_at_startup": Setting(BOOLEAN, False, "Fuse nothing until `enable` is called."),
}
"""Parameters of the filter node that are no part of the model."""

PRESET_KEYS = ("preset", "motion", "datum")
_OURS = (*MODEL, *PRESET_KEYS, *NODE_SETTINGS, *ROS_KEYS, SNAPSHOT, "tolerance")
_PARENTS = {
    key: parent for parent, keys in MODEL.items() if isinstance(keys, Mapping) for key in keys
}


def is_ours(key: str) -> bool:
    """Whether a dotted key starts with one of this package's."""
    return key.partition(".")[0] in _OURS


@functools.cache  # A command may read one file several times.
def _warn(text: str) -> None:
    logging.getLogger("rspkf").warning("%s", text)


def warn_if_mistaken(key: str, value: Any, place: str) -> None:
    """For a key that every node is given and this one ignores: say so if it looks like ours."""
    name = key.partition(".")[0]
    if close := get_close_matches(name.lower(), _OURS, n=1, cutoff=0.8):
        hint = f"Did you mean '{close[0]}'?"
    elif name in _PARENTS:
        hint = f"Does it belong under '{_PARENTS[name]}'?"
    elif isinstance(value, Mapping) and "topic" in value and value.keys() & {"kind", "channels"}:
        hint = "Does it belong under 'sensors'?"
    else:
        return
    _warn(f"{place}: {key}: unknown key, ignored as another node's. {hint}")
