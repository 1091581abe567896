"""Find the filter node's model in its arguments.

Files and assignments go through this package's reader, so that the node and the commands agree.
"""

import logging
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from rspkf_ros.errors import RspkfError
from rspkf_ros.parameters.document import Document
from rspkf_ros.parameters.foreign_keys import NODE_SETTINGS, is_ours, warn_if_mistaken
from rspkf_ros.parameters.parameter_file import MODEL_MARKS, read_document
from rspkf_ros.parameters.yaml_reader import parse_yaml
from rspkf_ros.share import share_path

DEFAULT_MODEL = "config/planar.yaml"

_FLAG = "--params-file"
_log = logging.getLogger("rspkf")


def parameter_files(argv: list[str]) -> list[Path]:
    """The files that the arguments name, in order."""
    return [Path(value) for flag, value in pairwise(argv) if flag == _FLAG]


def without_files(argv: list[str]) -> list[str]:
    """The same arguments with no parameter file."""
    return [word for before, word in pairwise(["", *argv]) if _FLAG not in (before, word)]


def _assigned(argv: list[str], node: str) -> dict[str, Any]:
    """What -p gives this node. A launch file's SetParameter gives the same to every node."""
    found = {}
    for rule in (rule for flag, rule in pairwise(argv) if flag in ("-p", "--param")):
        name, _, text = rule.partition(":=")
        target, _, name = name.rpartition(":")
        if target and target != node.rpartition("/")[2]:
            continue
        if not (target or is_ours(name)):
            warn_if_mistaken(name, None, "-p")
            continue
        value = parse_yaml(text, f"-p {name}").plain()
        found[name] = text if value == {} else value
    return found


def find_document(argv: list[str], node: str) -> Document:
    """The settings of `model_file`, then those of each --params-file, then those of -p."""
    files, assigned = parameter_files(argv), _assigned(argv, node)
    own = {key: assigned.pop(key) for key in NODE_SETTINGS if key in assigned}
    given = read_document(files, node, needs_model=False)
    if named := {**given.node_settings, **own}.get("model_file"):
        document = read_document([Path(str(named)).expanduser(), *files], node)
    elif MODEL_MARKS & {*given.tree, *assigned}:
        document = given
    else:
        if given.elsewhere:
            raise RspkfError(given.elsewhere)
        path = share_path(DEFAULT_MODEL)
        _log.info("No model was given, so this is the default one: %s.", path)
        document = read_document([path, *files], node)
    if "tolerance" in assigned:
        assigned["filter.tolerance"] = assigned.pop("tolerance")
    return replace(
        document.changed(assigned),
        places={**document.places, **dict.fromkeys(assigned, "-p")},
        node_settings={**document.node_settings, **own},
    )
