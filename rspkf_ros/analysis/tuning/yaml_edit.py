"""Change values in the text of a parameter file, and leave every other character alone."""

import json
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

_MARK = "ros__parameters"
_SAFE_KEY = re.compile(r"(?!(y|n|yes|no|on|off|true|false|null)$)[a-z_][\w.]*", re.I | re.ASCII)


@dataclass
class _Span:
    """Where a value stands in the text."""

    start: int
    end: int
    flow: bool = True
    shared: bool = False
    """It is an anchor or an alias, so a change here would show elsewhere."""
    entries: dict[str, "_Span"] | None = None
    items: list["_Span"] = field(default_factory=list)
    key_line: int = 0
    key_column: int = 0
    key_end: int = 0


def _parse(event: Any, events: Iterator[Any]) -> _Span:
    span = _Span(event.start_mark.index, event.end_mark.index, shared=event.anchor is not None)
    if not isinstance(event, yaml.CollectionStartEvent):
        return span
    span.flow = bool(event.flow_style)
    span.entries = {} if isinstance(event, yaml.MappingStartEvent) else None
    while not isinstance(inner := next(events), yaml.CollectionEndEvent):
        if span.entries is None:
            span.items.append(child := _parse(inner, events))
        else:
            span.entries[inner.value] = child = _parse(next(events), events)
            child.key_line, child.key_column = inner.start_mark.line + 1, inner.start_mark.column
            child.key_end = inner.end_mark.index
        span.end = child.end
    if span.flow and inner.end_mark:
        span.end = inner.end_mark.index
    return span


def _sections(span: _Span) -> Iterator[_Span]:
    for key, child in (span.entries or {}).items():
        yield from [child] if key == _MARK else _sections(child)


def _descend(span: _Span, path: list[str]) -> tuple[_Span, list[str]]:
    """The deepest value on the path that may be changed, and the rest of the path."""
    found = [(span, path)]
    for key, child in (span.entries or {}).items():
        steps = next((n for n in range(len(path), 0, -1) if ".".join(path[:n]) == key), 0)
        rest = path[steps:]
        if steps and not child.shared and (child.entries or not rest):
            found.append(_descend(child, rest))
    return min(found, key=lambda pair: len(pair[1]))


def _key(name: str) -> str:
    return name if _SAFE_KEY.fullmatch(name) else json.dumps(name, ensure_ascii=False)


def flow_text(value: Any) -> str:
    """Numbers, flags, text, lists and mappings as YAML on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_key(k)}: {flow_text(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(flow_text, value)) + "]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    # Without a point, some readers take 1e-05 for text.
    return re.sub(r"^(-?\d+)e", r"\1.0e", repr(float(value)))


def set_value(text: str, path: list[str], value: Any, lines: Collection[int]) -> str:
    """The text with a value replaced or added, in a section that has a key on one of `lines`."""
    events = yaml.parse(text, yaml.SafeLoader)
    roots = [_parse(next(events), events) for e in events if isinstance(e, yaml.DocumentStartEvent)]
    root = next(root for root in roots if root.entries)
    sections = [
        section
        for section in _sections(root)
        if any(child.key_line in lines for child in (section.entries or {}).values())
    ]
    found = [_descend(section, path) for section in reversed(sections or [root])]
    span, rest = min(found, key=lambda pair: len(pair[1]))
    return _insert(text, span, rest, value) if rest else _replace(text, span, value)


def _replace(text: str, span: _Span, value: Any) -> str:
    if isinstance(value, list) and len(value) == len(span.items):
        for item, number in reversed(list(zip(span.items, value, strict=True))):
            text = _replace(text, item, number)
        return text
    end = len(text[: span.end].rstrip())
    if not span.flow or span.start == span.end:
        return f"{text[: span.key_end]}: {flow_text(value)}{text[end:]}"
    return text[: span.start] + flow_text(value) + text[end:]


def _insert(text: str, span: _Span, path: list[str], value: Any) -> str:
    assert span.entries
    last = list(span.entries.values())[-1]
    if path[0] in span.entries:  # That entry is shared or empty, so a dotted key goes beside it.
        path = [".".join(path)]
    if span.flow:
        for name in reversed(path):
            value = {name: value}
        return f"{text[: last.end]}, {flow_text(value)[1:-1]}{text[last.end :]}"
    keys = [f"\n{' ' * (last.key_column + 2 * i)}{_key(name)}:" for i, name in enumerate(path)]
    end = (text + "\n").index("\n", len(text[: last.end].rstrip()))
    return f"{text[:end]}{''.join(keys)} {flow_text(value)}{text[end:]}"
