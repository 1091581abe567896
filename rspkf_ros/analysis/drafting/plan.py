"""A model in the making, with the reason for each choice, and its text."""

import json
import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from rspkf_ros.analysis.drafting.signals import Signal
from rspkf_ros.analysis.tuning.yaml_edit import flow_text
from rspkf_ros.parameters.document import Tree, nest

FINDINGS = "Seen in a trial run, for 'rspkf tune' or you to mend"

_WIDTH = 100


@dataclass
class Choices:
    """Settings by dotted key, each with its reason."""

    values: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    def set(self, key: str, value: Any, reason: str = "") -> None:
        """Choose a value."""
        self.values[key], self.reasons[key] = value, reason


@dataclass
class Entry(Choices):
    """A sensor. One with a reason to be left out is written as a comment."""

    name: str = ""
    left_out: str = ""


@dataclass
class Plan(Choices):
    """The whole model."""

    sensors: list[tuple[Signal, Entry]] = field(default_factory=list)
    unused: dict[str, str] = field(default_factory=dict)
    """Why each other topic is of no use."""
    unknowns: list[str] = field(default_factory=list)
    """What the bag could not tell."""
    findings: list[str] = field(default_factory=list)

    def used(self, *news: str) -> list[tuple[Signal, Entry]]:
        """The sensors that are not left out, with any `Signal.news` or with one of these."""
        return [(s, e) for s, e in self.sensors if not e.left_out and s.news in (news or [s.news])]

    def tree(self) -> Tree:
        """The settings, as `load_model` takes them."""
        return nest({**self.values, "sensors": {e.name: e.values for _, e in self.used()}})

    def text(self, title: str) -> str:
        """The parameter file."""
        lines = list(_comment(title, 0))
        for heading, items in (
            ("Not known from the bag:", self.unknowns),
            (f"{FINDINGS}:", self.findings),
            ("Other topics:", [f"{topic}: {why}" for topic, why in self.unused.items()]),
        ):
            lines += ["#", f"# {heading}"] * bool(items)
            lines += [line for item in items for line in _comment(f"- {item}", 0, "  ")]
        lines += ["/**:", "  ros__parameters:", *_settings(self, 4), "    sensors:"]
        for _, entry in sorted(self.sensors, key=lambda pair: bool(pair[1].left_out)):
            own = [f"      {entry.name}:", *_settings(entry, 8)]
            if entry.left_out:
                own = [f"      # {line[6:]}" for line in own]
                own = [*_comment(f"Left out: {entry.left_out}", 6), *own]
            lines += own
        return "\n".join(lines) + "\n"


def printable(text: str) -> str:
    """Names in a bag may hold anything, and a line break would end a comment."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _comment(text: str, indent: int, hang: str = "") -> list[str]:
    start = " " * indent + "# "
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=start,
        subsequent_indent=start + hang,
        break_on_hyphens=False,
    )


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return json.dumps(value)
    if not isinstance(value, str):
        return flow_text(value)
    bare = re.fullmatch(r"[A-Za-z_/][\w/.]*( \w+)*", value, re.ASCII)
    word = value.lower() in ("y", "n", "yes", "no", "on", "off", "true", "false", "null")
    return value if bare and not word else _quoted(value)


def _quoted(text: str) -> str:
    """JSON would split an emoji into two escapes, which YAML refuses."""
    return yaml.dump(text, default_style='"', width=math.inf).rstrip()


def _settings(choices: Choices, indent: int) -> Iterator[str]:
    opened: list[str] = []
    sections = list(dict.fromkeys(key.partition(".")[0] for key in choices.values))
    for key in sorted(choices.values, key=lambda k: (sections.index(k.partition(".")[0]), k)):
        *path, name = key.split(".")
        for depth, part in enumerate(path):
            if opened[: depth + 1] != path[: depth + 1]:
                yield f"{' ' * (indent + 2 * depth)}{part}:"
        opened, margin, reason = path, indent + 2 * len(path), choices.reasons[key]
        line = f"{' ' * margin}{name}: {_value(choices.values[key])}"
        if reason and len(line) + len(reason) + 4 <= _WIDTH:
            yield f"{line}  # {printable(reason)}"
        else:
            yield from (*_comment(reason, margin), line)
