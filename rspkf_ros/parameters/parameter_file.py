"""Find this node's settings in ROS 2 parameter files, and write such files."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from rspkf_ros.errors import RspkfError
from rspkf_ros.parameters.document import Document, Tree, merge, nest
from rspkf_ros.parameters.foreign_keys import NODE_SETTINGS, is_ours, warn_if_mistaken
from rspkf_ros.parameters.snapshot import SNAPSHOT, restore_snapshot
from rspkf_ros.parameters.yaml_reader import Item, read_yaml

NODE_NAME = "rspkf"
MODEL_MARKS = {"states", "preset"}

_Section = tuple[Path, str, Item]
_THEIR_SENSORS = {"odom0_config", "imu0_config", "pose0_config", "twist0_config"}
_MARK = "ros__parameters"
_ROS_BOOLEANS = {"y", "n", "yes", "no", "on", "off"}
_log = logging.getLogger("rspkf")


def sections(item: Item, name: str = "") -> Iterator[tuple[str, Item]]:
    """The parameters of each node in a file, with the node's name or pattern."""
    if isinstance(item.value, dict):
        for key, child in item.value.items():
            if key == _MARK:
                yield name, child
            elif _MARK in item.value and is_ours(key) and not any(sections(child)):
                _log.warning("'%s' on line %d is ignored. Indent it further.", key, child.line)
            else:
                yield from sections(child, f"{name}/{key.strip('/')}")


def _matches(pattern: str, node: str) -> bool:
    """A node's full name is matched as ROS does; a bare name matches in any namespace."""
    if not node.startswith("/"):
        return pattern.rpartition("/")[2] in ("*", "**", node)
    wild = {"**": r"(/\w+)*", "*": r"/\w+"}
    parts = re.sub(r"(/\*\*)+", "/**", pattern).split("/")[1:]
    return bool(re.fullmatch("".join(wild.get(p, "/" + re.escape(p)) for p in parts), node))


def _has_model(section: Item) -> bool:
    return isinstance(section.value, dict) and bool(MODEL_MARKS & section.value.keys())


def _walk(item: Item, key: str = "") -> Iterator[tuple[str, Item]]:
    for name, child in item.value.items() if isinstance(item.value, dict) else ():
        yield key + name, child
        yield from _walk(child, f"{key}{name}.")


def _ros_objection(item: Item) -> str | None:
    values = item.value if isinstance(item.value, list) else [item]
    if item.alias or any(value.alias for value in values):
        return "ROS does not read YAML aliases. Write the value out."
    if isinstance(item.value, dict):
        return None
    for value in values:
        if value.bare and isinstance(value.value, str) and value.value.lower() in _ROS_BOOLEANS:
            return f'ROS reads a bare {value.value} as a boolean. Write "{value.value}".'
    kinds = {type(value.value) for value in values}
    if kinds & {list, dict}:
        return "ROS does not read nested lists. Write one flat list."
    if len(kinds) > 1:
        return "ROS needs one type in a list. Write 0.0 for 0, or quote every entry."
    if not values or item.value is None:
        return "ROS does not read an empty value. Remove the key."
    return None


def read_document(
    paths: Sequence[Path], node: str = NODE_NAME, needs_model: bool = True
) -> Document:
    """Merge the sections of these files that apply to a node. Later ones win.

    `node` is a running node's full name, or a bare name for offline use. Under a wildcard, a key
    that is not ours is left to other nodes.
    """
    chosen: list[_Section] = []
    others: list[_Section] = []
    warnings = []
    for path in paths:
        root = read_yaml(path)
        found = list(sections(root))
        if not found and _has_model(root):
            chosen.append((path, "", root))
            warnings.append(f"{path}:1: ROS needs the settings under '/**:' and '{_MARK}:'.")
        for name, section in found:
            (chosen if _matches(name, node) else others).append((path, name, section))
    models = [entry for entry in chosen if _has_model(entry[2])]
    named = sorted({name for _, name, _ in models if name and "*" not in name})
    if len(named) > 1:
        raise RspkfError(f"{paths[0]} holds models for {', '.join(named)}. Choose with --node.")
    elsewhere = "" if models else _elsewhere(paths, node, chosen, others)
    if needs_model and not models:
        raise RspkfError(
            elsewhere
            or f"No model in {', '.join(map(str, paths)) or 'the parameters'}. It needs 'states' "
            f"or 'preset', under '/**:' and '{_MARK}:'."
        )
    tree: Tree = {}
    places: dict[str, str] = {}
    home = models[-1][0] if models else None
    for path, name, section in chosen:
        given = _read_section(path, name, section, places, warnings)
        if SNAPSHOT in given:
            given, home = restore_snapshot(given, places[SNAPSHOT])
        if "tolerance" in given:
            given = merge(given, {"filter": {"tolerance": given["tolerance"]}})
            del given["tolerance"]
        tree = merge(tree, given)
    own = {key: tree.pop(key) for key in NODE_SETTINGS if key in tree}
    files = (*paths, *_named_files(tree, home))
    return Document(tree, home, places, tuple(warnings), own, elsewhere, files)


def _named_files(tree: Tree, home: Path | None) -> list[Path]:
    if home is None:
        return []
    tables = tree["tables"].values() if isinstance(tree.get("tables"), dict) else ()
    return [home, *(home.parent / given for given in tables if isinstance(given, str))]


def _read_section(
    path: Path, name: str, section: Item, places: dict[str, str], warnings: list[str]
) -> Tree:
    """One section's settings. Its lines are added to `places`, and ROS's doubts to `warnings`."""
    items = dict(section.value) if isinstance(section.value, dict) else {}
    for key in [key for key in items if "*" in name.rpartition("/")[2] and not is_ours(key)]:
        item = items.pop(key)
        warn_if_mistaken(key, item.plain(), f"{path}:{item.line}")
    section = Item(items, section.line)
    written: dict[str, int] = {}
    for key, item in _walk(section):
        if item.fault:
            raise RspkfError(f"{path}:{item.line}: {item.fault}")
        if key in written and not isinstance(item.value, dict):
            message = f"duplicate key '{key}', also on line {written[key]}. Keep one."
            raise RspkfError(f"{path}:{item.line}: {message}")
        written[key] = item.line
        places[key] = f"{path}:{item.line}"
        if objection := _ros_objection(item):
            warnings.append(f"{places[key]}: {key}: {objection}")
    return nest(section.plain())


def _elsewhere(
    paths: Sequence[Path], node: str, chosen: list[_Section], others: list[_Section]
) -> str:
    """Why files that have no model for this node look as if they should have."""
    if models := [entry for entry in others if _has_model(entry[2])]:
        path, name, section = models[0]
        if len(models) > 1:
            names = " and ".join(f"'{name}'" for _, name, _ in models)
            return f"{path} holds models for {names}. Name the node so, or choose with --node."
        return (
            f"{path}:{section.line}: the model is keyed to the node '{name}', but this one is "
            f"'{node}'. Change that key to '/**', or choose that node's name (--node, offline)."
        )
    for path, _, section in chosen or others:
        if isinstance(section.value, dict) and _THEIR_SENSORS & section.value.keys():
            return (
                f"{path} is robot_localization's. Convert it with: rspkf import robot_localization"
            )
    if paths and not chosen:
        return (
            f"No model in {', '.join(map(str, paths))}: nothing there is for this node, '{node}'. "
            f"It needs 'states' or 'preset', under '/**:' and '{_MARK}:'."
        )
    return ""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _represent_text(dumper: _Dumper, text: str) -> Any:
    risky = text.lower() in _ROS_BOOLEANS or not re.match(r"[A-Za-z_/(]", text) or "[" in text
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, '"' if risky else None)


def _represent_list(dumper: _Dumper, values: list[Any]) -> Any:
    if any(isinstance(value, str) for value in values):
        values = [str(value) for value in values]
    elif any(isinstance(value, float) for value in values):
        values = [float(value) for value in values]
    return dumper.represent_sequence("tag:yaml.org,2002:seq", values, len(str(values)) < 90)


_Dumper.add_representer(str, _represent_text)
_Dumper.add_representer(list, _represent_list)


def format_parameters(tree: Tree, node: str = "/**") -> str:
    """A parameter file that both this package and ROS read back as `tree`."""
    whole = {node: {_MARK: _without_empty(tree)}}
    return yaml.dump(whole, Dumper=_Dumper, sort_keys=False, width=10_000, allow_unicode=True)


def _without_empty(tree: Tree) -> Tree:
    pruned = {key: _without_empty(v) if isinstance(v, dict) else v for key, v in tree.items()}
    return {key: value for key, value in pruned.items() if value not in (None, {}, [])}
