"""YAML with ROS's numbers, without its surprises, and with limits.

`1e-3` is a number, a bare `y` is the letter, keys are always text, and a key may stand once.
A file may hold other nodes' sections too, so a fault in one value is noted, not raised.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from rspkf_ros.errors import RspkfError
from rspkf_ros.files import read_text
from rspkf_ros.parameters import limits

_INTEGER = re.compile(r"[-+]?\d{1,18}", re.ASCII)
_FLOAT = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# launch_ros writes each list as a Python tuple.
_TAGS = re.compile(r"tag:yaml.org,2002:(str|int|float|bool|null|seq|map|python/tuple)|!")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_WORDS_FOR_FLOATS = {".inf": "inf", "+.inf": "inf", "-.inf": "-inf", ".nan": "nan"}
# In a margin or after a colon, it silently makes another key of the line.
_ODD_SPACE = re.compile(r"^( *|[^#\n\"']*:)[\xa0\u2000-\u200b\u202f\u3000]", re.MULTILINE)
_LIST_ENTRY = r"[-+]?\d+(,\d+)?"
_DECIMAL_COMMAS = re.compile(
    rf"^[^#\n]*\[ *(?=[^]\n]*\d,\d)(?P<list>{_LIST_ENTRY}(, +{_LIST_ENTRY})+) *]", re.MULTILINE
)
_log = logging.getLogger("rspkf")


@dataclass
class Item:
    """A value and where it stands. A list holds items, and so does a mapping."""

    value: Any
    line: int
    bare: bool = False
    """A scalar without quotes."""
    alias: bool = False
    size: int = 1
    depth: int = 0
    fault: str = ""
    """Why this value must not be used."""

    def plain(self) -> Any:
        """The value with no items left in it."""
        if isinstance(self.value, dict):
            return {key: item.plain() for key, item in self.value.items()}
        if isinstance(self.value, list):
            return [item.plain() for item in self.value]
        return self.value


def _scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text) or text.lower() in _WORDS_FOR_FLOATS:
        return float(_WORDS_FOR_FLOATS.get(text.lower(), text))
    return _WORDS.get(text.lower(), text)


def _add(mapping: dict[str, Item], key: str, item: Item) -> None:
    """As in ROS, the later of two values wins, and two mappings are joined."""
    if first := mapping.get(key):
        item = replace(item, fault=f"duplicate key '{key}', also on line {first.line}. Keep one.")
        if isinstance(first.value, dict) and isinstance(item.value, dict):
            later, item.value = item.value, dict(first.value)
            for inner, value in later.items():
                _add(item.value, inner, value)
    mapping[key] = item


class _Reader:
    def __init__(self, path: Path | str, events: Iterator[Any]) -> None:
        self._path, self._events = path, events
        self._anchors: dict[str, Item] = {}

    def fail(self, line: int, message: str) -> RspkfError:
        return RspkfError(f"{self._path}:{line}: {message}")

    def item(self, event: Any, depth: int = 0) -> Item:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self.fail(line, f"no anchor '{event.anchor}' comes before. Quote the text.")
            known = self._anchors[str(event.anchor)]
            return Item(known.value, line, known.bare, True, known.size, known.depth, known.fault)
        if isinstance(event, yaml.ScalarEvent):
            bare = not (event.tag or "").endswith("str") if event.tag else not event.style
            item = Item(_scalar(event.value) if bare else event.value, line, bare)
            if bare and re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", event.value):
                item.fault = f"{event.value} has a comma. Write numbers like 1234.5."
        elif isinstance(event, yaml.SequenceStartEvent):
            item = Item([], line)
            while not isinstance(inner := next(self._events), yaml.SequenceEndEvent):
                item.value.append(self._child(item, inner, depth))
        else:
            item = self._mapping(line, depth)
        if event.tag and not _TAGS.fullmatch(event.tag):
            item.fault = "YAML tags are not read here. Remove the word with the '!'."
        if event.anchor:
            self._anchors[event.anchor] = item
        return item

    def _child(self, parent: Item, event: Any, depth: int) -> Item:
        if depth < limits.FILE_DEPTH:
            child = self.item(event, depth + 1)
            parent.size += child.size
            if isinstance(parent.value, list):
                parent.fault = parent.fault or child.fault
            parent.depth = max(parent.depth, child.depth + 1)
        if max(depth, parent.depth) >= limits.FILE_DEPTH:
            raise self.fail(parent.line, f"nested over {limits.FILE_DEPTH} deep. Flatten it.")
        if parent.size > limits.FILE_VALUES:
            message = f"over {limits.FILE_VALUES:,} values, aliases included. Use fewer."
            raise self.fail(parent.line, message)
        return child

    def _mapping(self, line: int, depth: int) -> Item:
        item = Item({}, line)
        inherited: dict[str, Item] = {}
        while not isinstance(key := next(self._events), yaml.MappingEndEvent):
            at = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarEvent):
                raise self.fail(at, "a key must be a name. Quote it.")
            child = self._child(item, next(self._events), depth)
            child.line = at
            if key.value == "<<":
                for source in child.value if isinstance(child.value, list) else [child]:
                    if not isinstance(source.value, dict):
                        raise self.fail(at, "'<<' merges mappings only.")
                    inherited = {**source.value, **inherited}
                continue
            if child.value is None and key.value.count(")") > key.value.count("("):
                child.fault = "a comma inside { } split an expression. Put it in quotes."
            elif child.value is None and key.value.isdigit():
                child.fault = f"'{key.value}' has no value. For decimals, write 0.5 and not 0,5."
            _add(item.value, key.value, child)
        item.value = {**inherited, **item.value}
        return item


def _line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def read_yaml(path: Path) -> Item:
    """The file's one document."""
    return parse_yaml(read_text(path, limits.FILE_BYTES), path)


def parse_yaml(text: str, path: Path | str) -> Item:
    """The text's one document. `path` names it in errors."""
    events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    reader = _Reader(path, events)
    if found := _ODD_SPACE.search(text):
        problem = "holds a no-break space, as text from a web page does. Type a plain space."
        raise reader.fail(_line_at(text, found.start()), problem)
    for found in _DECIMAL_COMMAS.finditer(text):
        reading = f"[{found['list']}] is read as {found['list'].count(',') + 1} whole numbers"
        mend = "Write decimals like 0.5, or put a space after every comma."
        _log.warning("%s:%d: %s. %s", path, _line_at(text, found.start()), reading, mend)
    try:
        documents = [
            reader.item(next(events))
            for event in events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        mend = "Check the indentation, and quote text that holds ':', '[', '*' or a comma."
        if "\t" in "".join(text.split("\n")[line - 1 : line]):
            mend = "The line holds a tab. Use spaces."
        raise reader.fail(line, f"not valid YAML: {error.problem}. {mend}") from None
    except yaml.YAMLError:
        control = re.search(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", text)
        line = _line_at(text, control.start() if control else 0)
        raise reader.fail(line, "holds a control character. Is this a text file?") from None
    documents = [document for document in documents if document.value is not None]
    if len(documents) > 1:
        raise reader.fail(documents[1].line, "a second YAML document. Remove the '---' above.")
    return documents[0] if documents else Item({}, 1)
