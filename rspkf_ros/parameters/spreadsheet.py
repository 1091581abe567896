"""Cells and numbers from a CSV file, as spreadsheets and people write them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rspkf_ros.errors import RspkfError
from rspkf_ros.files import read_text
from rspkf_ros.parameters import limits

_PLAIN = r"[-+]?(\d+{0}?\d*|{0}\d+)([eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}([{1} ']\d{{3}})+({0}\d*)?"
_NUMBER = {
    mark: re.compile(f"{_PLAIN}|{_GROUPED}".format(re.escape(mark), other), re.ASCII)
    for mark, other in (".,", ",.")
}
"""By decimal mark."""


class Row(NamedTuple):
    """One line, without its empty cells at the end."""

    line: int
    cells: list[str]

    def cell(self, place: int) -> str:
        """Empty beyond the end."""
        return self.cells[place] if place < len(self.cells) else ""


def looks_numeric(cell: str) -> bool:
    """Whether a cell begins as a number does."""
    return bool(re.match(r"[-+]?[.,]?\d", cell))


def _tidy(cell: str) -> str:
    cell = cell.strip().strip("\u200b\ufeff")
    plain = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").removeprefix("'")
    return plain if looks_numeric(plain) else cell


def _split(text: str, delimiter: str) -> list[Row]:
    rows = []
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for raw in reader:
        cells = [_tidy(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(reader.line_num, cells))
    return rows


class Sheet:
    """`rows` are the lines from the first that holds a number, and `heads` those above them."""

    def __init__(self, path: Path) -> None:
        self.path, text = path, read_text(path, limits.FILE_BYTES)
        try:
            splits = {mark: _split(text, mark) for mark in "\t;,| "}
        except csv.Error as error:
            raise RspkfError(f"{path} is not a CSV file: {error}. Check its quotes.") from None
        self._delimiter = max(splits, key=lambda mark: self._fit(splits[mark], mark))
        lines = splits[self._delimiter]
        data = [row for row in lines if not row.cells[0].startswith("#")]
        first = next((row.line for row in data if self._is_data(row)), math.inf)
        self.rows = [row for row in data if row.line >= first]
        if len(self.rows) > 2 and self.rows[-1].cells[0].lower() in ("total", "sum"):
            self.rows.pop()
        self.heads = [
            Row(line, [cells[0].lstrip("# "), *cells[1:]]) for line, cells in lines if line < first
        ]
        used = {place for row in self.rows for place, cell in enumerate(row.cells) if cell}
        if (indent := min(used, default=0)) and not any(any(r.cells[:indent]) for r in self.heads):
            for row in (*self.heads, *self.rows):
                del row.cells[:indent]

    @staticmethod
    def is_number(cell: str) -> bool:
        """Under either decimal mark."""
        return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())

    def _is_data(self, row: Row) -> bool:
        return len(row.cells) > 1 and any(map(self.is_number, row.cells))

    def _fit(self, rows: list[Row], mark: str) -> int:
        """Spaces part the words of a title too, so they count for less."""
        count = sum(self._is_data(row) for row in rows if not row.cells[0].startswith("#"))
        return count if mark == " " else 2 * count

    def fail(self, row: Row, place: int, problem: str) -> RspkfError:
        """An error that names a cell."""
        what = repr(row.cell(place)[:40]) if row.cell(place) else "an empty cell"
        return RspkfError(f"{self.path}:{row.line}: {what} in column {place + 1} {problem}")

    def numbers(self, places: Sequence[int]) -> list[list[float]]:
        """Some columns of every row. They all take one decimal mark."""
        mark = self._decimal_mark([(row, place) for row in self.rows for place in places])
        return [[self._number(row, place, mark) for place in places] for row in self.rows]

    def _decimal_mark(self, cells: list[tuple[Row, int]]) -> str:
        for row, place in cells:
            fits = [mark for mark in _NUMBER if _NUMBER[mark].fullmatch(row.cell(place))]
            if len(fits) == 1:
                return fits[0]
        # Every number is now whole, or like 1,234 or 1.234.
        commas = [(row, place) for row, place in cells if "," in row.cell(place)]
        if commas and (self._delimiter != ";" or any("." in r.cell(p) for r, p in cells)):
            raise self.fail(*commas[0], "may hold thousands or decimals. Write it like 1234.5.")
        return "," if commas else "."

    def _number(self, row: Row, place: int, mark: str) -> float:
        cell = row.cell(place)
        if _NUMBER[mark].fullmatch(cell):
            number = float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
            if math.isfinite(number):
                return number
        raise self.fail(row, place, f"is not a number. Write it like -1{mark}25.")
