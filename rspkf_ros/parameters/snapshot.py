"""The parameter by which the output of `ros2 param dump` loads again.

A dump sorts its keys, lacks the tables, and shows a preset beside its own expansion. So the node
also offers its model as written, with a checksum of every other parameter. A parameter that still
has its checksum follows from that model, and any other is a change to it.
"""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rspkf_ros.errors import RspkfError
from rspkf_ros.parameters.document import Document, Tree, flatten, merge, nest

SNAPSHOT = "model_snapshot"


def _text(value: Any) -> str:
    """The same for a value before and after a trip through YAML."""
    if isinstance(value, list | tuple):
        return ",".join(map(_text, value))
    try:
        return repr(float(value))
    except (TypeError, ValueError, OverflowError):
        return str(value)


def _checksum(value: Any) -> int:
    return zlib.crc32(_text(value).encode(errors="replace"))


def take_snapshot(document: Document, parameters: Mapping[str, Any]) -> str:
    """The value of `SNAPSHOT`, for a node with these other parameters."""
    snapshot = {
        "model": document.tree,
        "path": document.path and str(document.path.absolute()),
        "checksums": {key: _checksum(value) for key, value in parameters.items()},
    }
    return json.dumps(snapshot, separators=(",", ":"))


def restore_snapshot(tree: Tree, place: str) -> tuple[Tree, Path | None]:
    """The settings that a dump stands for, and the file that its model came from."""
    given = flatten(tree)
    try:
        snapshot = json.loads(given.pop(SNAPSHOT))
        sums = snapshot["checksums"]
        changes = {key: value for key, value in given.items() if sums.get(key) != _checksum(value)}
        return merge(snapshot["model"], nest(changes)), snapshot["path"] and Path(snapshot["path"])
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
        raise RspkfError(f"{place}: {SNAPSHOT} is damaged. Dump the parameters again.") from None
