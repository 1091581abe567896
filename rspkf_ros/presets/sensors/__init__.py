"""The sensor kinds: one file each, with a `KIND`."""

from rspkf_ros.presets.catalogue import collect
from rspkf_ros.presets.kind import Kind

KINDS: dict[str, Kind] = collect(__name__, "KIND")
