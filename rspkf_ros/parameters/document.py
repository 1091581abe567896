"""A model's settings as a tree that remembers its lines, and the problems found in it."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rspkf_ros.errors import RspkfError

Tree = dict[str, Any]


class ModelError(RspkfError):
    """One or more mistakes in a model, a line each."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


@dataclass(frozen=True)
class Document:
    """Settings, with the place where each dotted key was written."""

    tree: Tree
    path: Path | None = None
    places: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    """Things that work here, but not under a direct `--params-file`."""
    node_settings: Mapping[str, Any] = field(default_factory=dict)
    """What the files say to the filter node alone."""
    elsewhere: str = ""
    """If the files seem to be meant for another node, a sentence that says so."""
    files: tuple[Path, ...] = ()
    """The parameter files, and the files of their tables."""

    def locate(self, key: str) -> str:
        """`file:line: key`, by the nearest key that the user wrote."""
        nearest = key
        while nearest and nearest not in self.places:
            nearest = nearest.rpartition(".")[0]
        place = self.places.get(nearest) or self.path
        return ": ".join(str(part) for part in (place, key) if part)

    def changed(self, changes: Mapping[str, Any]) -> "Document":
        """A copy with other values at some dotted keys."""
        return replace(self, tree=merge(self.tree, nest(changes)))


class Problems:
    """Collects mistakes, so that one run reports them all."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._found: dict[str, None] = {}

    def add(self, key: str, message: str) -> None:
        """Note a mistake at a dotted key."""
        self._found[f"{self._document.locate(key)}: {message}"] = None

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Note an error raised inside, and carry on after the block."""
        try:
            yield
        except RspkfError as error:
            self.add(getattr(error, "key", key), str(error))

    def check(self) -> None:
        """Raise what has been noted, if anything."""
        if self._found:
            raise ModelError(*self._found)


def merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> Tree:
    """A deep copy of `base` in which `over` wins."""
    merged = copy.deepcopy(dict(base))
    for key, value in over.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = merge(merged[key], value) if both else copy.deepcopy(value)
    return merged


def split_key(key: str, under: Sequence[str] = ()) -> list[str]:
    """The steps of a dotted key that stands `under` others. The name of a row is one step."""
    path, rest = list(under), key.split(".")
    while rest and not _holds_rows(path):
        path.append(rest.pop(0))
    return path[len(under) :] + ([".".join(rest)] if rest else [])


def _holds_rows(path: Sequence[str]) -> bool:
    """Rows are named by frame ids and the like, which may hold dots."""
    match path:
        case ["tables", _] | ["sensors", _, "anchor_bias"]:
            return True
    return False


def nest(settings: Mapping[Any, Any], under: Sequence[str] = ()) -> Tree:
    """Turn dotted keys, which ROS allows at any level, into nested ones."""
    tree: Tree = {}
    for key, value in settings.items():
        *parents, last = split_key(str(key), under)
        if isinstance(value, Mapping):
            value = nest(value, [*under, *parents, last])
        branch = tree
        for parent in parents:
            if not isinstance(branch.get(parent), dict):
                branch[parent] = {}
            branch = branch[parent]
        both = isinstance(value, dict) and isinstance(branch.get(last), dict)
        branch[last] = merge(branch[last], value) if both else value
    return tree


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The inverse of `nest`."""
    flat = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat
