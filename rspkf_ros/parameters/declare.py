"""The vocabulary in which settings are declared, and the check of a tree against them."""

import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.parameters.document import Problems, Tree

REQUIRED: Any = object()


class Type(NamedTuple):
    """What a setting holds. `convert` gives the clean value or raises."""

    name: str
    convert: Callable[[Any], Any]


class Setting(NamedTuple):
    """A key with a value. A default of None means that it may be left out."""

    type: Type
    default: Any
    help: str


class Named(NamedTuple):
    """A mapping whose keys the user chooses."""

    entry: Any
    """A `Setting` or a `Section`."""


Section = Mapping[str, Any]
"""Fixed keys, each a `Setting`, a `Named` or another `Section`."""


def _wrong(value: Any, wanted: str) -> RspkfError:
    shown = repr(value) if len(repr(value)) < 60 else f"{repr(value)[:57]}..."
    return RspkfError(f"must be {wanted}, not {'empty' if value is None else shown}.")


def number(low: float = -math.inf, high: float = math.inf, strict: bool = False) -> Type:
    """A finite number within bounds, which `strict` excludes."""
    name = "number"
    if low > -math.inf:
        name += f" {'above' if strict else 'from'} {low:g}"
    if high < math.inf:
        name += f" {'and below' if strict else 'to'} {high:g}"

    def convert(value: Any) -> float:
        try:
            parsed = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            parsed = math.nan
        if not (math.isfinite(parsed) and low <= parsed <= high) or (
            strict and parsed in (low, high)
        ):
            raise _wrong(value, f"a {name}")
        return parsed

    return Type(name, convert)


def integer(low: int, high: int) -> Type:
    """A whole number within bounds."""

    def convert(value: Any) -> int:
        if number(low, high).convert(value) % 1:
            raise _wrong(value, "a whole number")
        return int(float(value))

    return Type(f"integer from {low} to {high}", convert)


def choice(*words: str) -> Type:
    """One of some words."""

    def convert(value: Any) -> str:
        if value not in words:
            raise RspkfError(f"{value!r} is not known. {suggest(str(value), words)}")
        return value

    return Type(", ".join(f"`{word}`" for word in words), convert)


def pattern(name: str, expression: str, example: str) -> Type:
    """Text of a certain form."""

    def convert(value: Any) -> str:
        if not isinstance(value, str) or not re.fullmatch(expression, value, re.ASCII):
            raise _wrong(value, f"a {name} such as '{example}'")
        return value

    return Type(name, convert)


def listed(entry: Type, *sizes: int) -> Type:
    """A flat list. Rows are joined, and one value is a list of one."""

    def convert(value: Any) -> list[Any]:
        rows = value if isinstance(value, list | tuple) else [value]
        flat = [item for row in rows for item in (row if isinstance(row, list | tuple) else [row])]
        if sizes and len(flat) not in sizes:
            raise RspkfError(f"needs {' or '.join(map(str, sizes))} values, not {len(flat)}.")
        return [entry.convert(item) for item in flat]

    count = f"{' or '.join(map(str, sizes))} " if sizes else ""
    noun, space, limits = entry.name.partition(" ")
    return Type(f"list of {count}{noun}s{space}{limits}", convert)


def keyed(entry: Type, what: str) -> Type:
    """A mapping by name, or else one value that stands for all."""

    def convert(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return entry.convert(value)
        converted = {}
        for key, item in value.items():
            try:
                converted[key] = entry.convert(item)
            except RspkfError as error:
                raise RspkfError(f"'{key}' {error}") from None
        return converted

    return Type(f"{entry.name} by {what}", convert)


def check_name(name: Any) -> str:
    """A name that an expression can use."""
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise RspkfError(f"{name!r} cannot be a name. Use letters, digits and '_', and no keyword.")
    if unicodedata.normalize("NFKC", name) != name:
        raise RspkfError(f"{name!r} holds a look-alike letter. Use plain ones.")
    return name


def _names(value: Any) -> list[str]:
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(words, list | tuple):
        raise _wrong(value, "names, as one string or a list")
    names = [check_name(word) for word in words]
    if len(set(names)) < len(names):
        twice = next(a for a, b in zip(sorted(names), sorted(names)[1:], strict=False) if a == b)
        raise RspkfError(f"'{twice}' stands twice. Keep one.")
    return names


def _boolean(value: Any) -> bool:
    word = str(value).lower()
    if word not in ("true", "yes", "on", "y", "false", "no", "off", "n"):
        raise _wrong(value, "true or false")
    return word in ("true", "yes", "on", "y")


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise _wrong(value, "text")
    return value


def _expression(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_expression(item) for item in value]
    if isinstance(value, str | bool):
        return value
    if value is None or isinstance(value, Mapping):
        raise _wrong(value, "a number or an expression")
    return number().convert(value)


NAMES = Type("names", _names)
BOOLEAN = Type("boolean", _boolean)
TEXT = Type("text", _text)
EXPRESSION = Type("expression", _expression)


def validate(tree: Any, section: Section, problems: Problems, key: str = "") -> Tree:
    """Clean values for every declared key, with defaults for those left out."""
    given = _mapping(tree, problems, key)
    prefix = f"{key}." if key else ""
    for unknown in (name for name in given if name not in section):
        problems.add(prefix + unknown, f"unknown key. {suggest(unknown, section)}")
    return {
        name: _value(given.get(name), name in given, declared, problems, prefix + name)
        for name, declared in section.items()
    }


def _mapping(tree: Any, problems: Problems, key: str) -> Mapping[str, Any]:
    if tree is not None and not isinstance(tree, Mapping):
        problems.add(key, str(_wrong(tree, "a mapping of 'key: value' lines")))
    return tree if isinstance(tree, Mapping) else {}


def _value(value: Any, present: bool, declared: Any, problems: Problems, key: str) -> Any:
    if isinstance(declared, Named):
        entries = _mapping(value, problems, key).items()
        return {k: _value(v, True, declared.entry, problems, f"{key}.{k}") for k, v in entries}
    if not isinstance(declared, Setting):
        return validate(value, declared, problems, key)
    if present:
        with problems.at(key):
            return declared.type.convert(value)
    elif declared.default is REQUIRED:
        problems.add(key, f"is missing. {declared.help}")
    elif declared.default is not None:
        return declared.type.convert(declared.default)
    return None


def each_setting(declared: Any, key: str = "") -> Iterator[tuple[str, Setting]]:
    """Every declaration with its dotted key, where NAME stands for the user's choice."""
    if isinstance(declared, Setting):
        yield key, declared
    elif isinstance(declared, Named):
        yield from each_setting(declared.entry, f"{key}.NAME")
    else:
        for name, inner in declared.items():
            yield from each_setting(inner, f"{key}.{name}" if key else name)
