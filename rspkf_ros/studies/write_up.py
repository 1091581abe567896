"""A study's result, as tables to read and as a folder to keep."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from rspkf_ros.files import atomic_output
from rspkf_ros.studies.trial_scores import DIVERGED, Score

SCORE_HEADER = ("trials", "mean", "95% interval", "median", "95% interval", "worst", "diverged")
SCORE_NOTE = (
    "Means and medians are over trials, of each trial's mean squared error, with bootstrap\n"
    f"intervals. A trial above {DIVERGED:g} has diverged, and still counts in both. One whose\n"
    "arithmetic failed counts as infinite in the median, and is left out of the mean and the worst."
)


class Table(NamedTuple):
    """Cells are text."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        """Markdown, aligned for a terminal."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rows = [self.header, ["-" * width for width in widths], *self.rows]
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
        return "\n".join([f"## {self.title}", "", *lines])


class Report(NamedTuple):
    """`plot` draws the figures into a folder."""

    title: str
    tables: Sequence[Table]
    data: dict[str, Any]
    plot: Callable[[Path], None]

    def __str__(self) -> str:
        return "\n\n".join([f"# {self.title}", SCORE_NOTE, *map(str, self.tables)])

    def save(self, folder: Path, force: bool) -> None:
        """Write tables.md, results.json and the plots. In the JSON, infinity is null."""
        with atomic_output(folder, force) as draft:
            draft.mkdir()
            (draft / "tables.md").write_text(f"{self}\n", encoding="utf-8")
            options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY
            (draft / "results.json").write_bytes(orjson.dumps(self.data, option=options))
            self.plot(draft)


def number(value: float | None, digits: int = 3) -> str:
    """A figure for a table, or a dash for none."""
    if value is None:
        return "-"
    if 10**digits - 0.5 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def span(interval: tuple[float, float], digits: int = 3) -> str:
    """An interval for a table."""
    return " to ".join(number(end, digits) for end in interval)


def score_cells(score: Score, digits: int = 3) -> list[str]:
    """The cells under `SCORE_HEADER`."""
    return [
        f"{score.trials:,}",
        number(score.mean, digits),
        span(score.mean_interval, digits),
        number(score.median, digits),
        span(score.median_interval, digits),
        number(score.worst, digits),
        f"{score.diverged} ({score.failed} failed)" if score.failed else str(score.diverged),
    ]
