"""What may be wrong with a source: one of its parts for a while, or the file for good.

Each is a held value, which is 0 unless the filter's story says so. Expressions may read it.
"""

from typing import Any, NamedTuple

from rspkf_ros.errors import suggest
from rspkf_ros.parameters.document import Problems, Tree


class Part(NamedTuple):
    """Some groups of channels that fail together, or what they read of one landmark."""

    source: str
    name: str
    groups: tuple[str, ...]
    table: str | None = None
    key: Any = None
    """The landmark's, in that table."""

    @property
    def flag(self) -> str:
        """The name of its held value."""
        landmark = "" if self.table is None else f"_{self.key}"
        return f"{self.source}_{self.name}{landmark}_wrong"


class Mistake(NamedTuple):
    """One entry of a source's `mistakes`."""

    source: str
    name: str
    settings: Tree

    @property
    def flag(self) -> str:
        """The name of its held value."""
        return f"{self.source}_{self.name}_mistake"


def weighs_faults(settings: Tree) -> bool:
    """`filter.faults`. A model that `reports` or has a `watch` has asked for it in other words."""
    sources = [*settings["inputs"].values(), *settings["sensors"].values()]
    watched = any(c["watch"] for source in sources for c in source["channels"].values())
    given = settings["filter"]["faults"]
    return watched or any(s["reports"]["values"] for s in sources) if given is None else given


def groups_of(entry: Tree) -> list[str]:
    """A source's groups of channels, in order."""
    return list(dict.fromkeys(channel["group"] for channel in entry["channels"].values()))


def lay_out_suspects(settings: Tree, problems: Problems) -> tuple[list[Part], list[Mistake]]:
    """Under `filter.faults`, a group that no part lists is a part by itself."""
    parts, mistakes = list[Part](), list[Mistake]()
    for section in ("inputs", "sensors"):
        for source, entry in settings[section].items():
            left, tables = groups_of(entry), settings["tables"]
            for name, given in entry["parts"].items():
                key, table = f"{section}.{source}.parts.{name}", given["table"]
                groups = tuple(given["groups"] or ([name] if name in left else left * bool(table)))
                for group in (group for group in groups if group not in left):
                    problems.add(key, f"no group '{group}' is left for it. {suggest(group, left)}")
                if table is not None and table not in tables:
                    problems.add(key, f"there is no table '{table}'. {suggest(table, tables)}")
                parts += [Part(source, name, groups, table, k) for k in tables.get(table, [None])]
                left = [group for group in left if group not in groups]
            if settings["filter"]["faults"]:
                parts += [Part(source, group or "all", (group,)) for group in left]
            mistakes += [Mistake(source, *named) for named in entry["mistakes"].items()]
    return parts, mistakes
