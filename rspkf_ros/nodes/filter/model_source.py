"""Find the filter node's model in its arguments.

Files go through this package's reader, so that the node and the commands agree on them.
"""

import logging
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from rspkf_ros.errors import RspkfError
from rspkf_ros.parameters.declare import BOOLEAN, TEXT, Setting
from rspkf_ros.parameters.document import Document
from rspkf_ros.parameters.model_keys import ROS_KEYS
from rspkf_ros.parameters.parameter_file import read_document, sections
from rspkf_ros.parameters.yaml_reader import read_yaml
from rspkf_ros.share import share_path

DEFAULT_MODEL = "config/planar.yaml"
NODE_SETTINGS = {
    "model_file": Setting(TEXT, "", "A parameter file with the model, for this package's reader."),
    "lean_loop": Setting(BOOLEAN, True, "False leaves messages to rclpy's slower executor."),
}
"""Parameters of the node that are no part of the model."""

_FLAG = "--params-file"
_MARKS = {"states", "preset"}
_log = logging.getLogger("rspkf")


def parameter_files(argv: list[str]) -> list[Path]:
    """The files that the arguments name, in order."""
    return [Path(value) for flag, value in pairwise(argv) if flag == _FLAG]


def without_files(argv: list[str]) -> list[str]:
    """The same arguments with no parameter file."""
    return [word for before, word in pairwise(["", *argv]) if _FLAG not in (before, word)]


def _assigned(argv: list[str], overrides: dict[str, Any]) -> dict[str, Any]:
    """The overrides that were given with -p."""
    found = {}
    for flag, rule in pairwise(argv):
        name, _, text = rule.partition(":=")
        if flag in ("-p", "--param") and (name := name.rpartition(":")[2]) in overrides:
            # ROS reads a bare y or n as a boolean, and here they are names.
            found[name] = text if text in ("y", "n", "Y", "N") else overrides[name]
    return found


def _holds_model(path: Path) -> bool:
    root = read_yaml(path)
    parts = [root, *(section for _, section in sections(root))]
    return any(isinstance(part.value, dict) and _MARKS & part.value.keys() for part in parts)


def find_document(argv: list[str], overrides: dict[str, Any], node: str) -> Document:
    """The settings of `model_file`, then those of each --params-file, then those of -p."""
    files, assigned = parameter_files(argv), _assigned(argv, overrides)
    if named := overrides.get("model_file"):
        files.insert(0, Path(str(named)).expanduser())
    if named or any(map(_holds_model, files)):
        document = read_document(files, node).changed(assigned)
    elif _MARKS & overrides.keys():
        document = Document({}).changed(overrides | assigned)
    elif files and not overrides:
        raise RspkfError(
            f"Nothing in {', '.join(map(str, files))} is for this node, '{node}'. Put a model "
            "under '/**:' and 'ros__parameters:'."
        )
    else:
        path = share_path(DEFAULT_MODEL)
        _log.info("No model was given, so this is the default one: %s.", path)
        document = read_document([path], node).changed(overrides | assigned)
    places = {**document.places, **{name: "-p" for name in assigned if name not in ROS_KEYS}}
    tree = {key: value for key, value in document.tree.items() if key not in NODE_SETTINGS}
    alias = {"filter.tolerance": tree.pop("tolerance")} if "tolerance" in tree else {}
    return replace(document, tree=tree, places=places).changed(alias)
