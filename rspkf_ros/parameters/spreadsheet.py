"""Rows, cells and numbers from a text table, as spreadsheets, programs and people write them."""

import csv
import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple

from rspkf_ros.errors import RspkfError
from rspkf_ros.files import read_text

DELIMITERS = "\t;,| "
"""The likeliest first. The space stands for any run of blanks."""

_SAMPLE_ROWS = 200  # These decide the layout. The rest are streamed.
_PLAIN = r"[-+]?((\d+{0}?\d*|{0}\d+)(e[-+]?\d{{1,3}})?|nan|inf)"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}([{1} ']\d{{3}})+({0}\d*)?"
_NUMBER = {
    mark: re.compile(f"{_PLAIN}|{_GROUPED}".format(re.escape(mark), other), re.ASCII | re.I)
    for mark, other in (".,", ",.")
}
"""By decimal mark."""
_FAILED = re.compile(r"#[^\sa-z]+[!?]|#N/?[ADV]|#{5,}|Err:\d+|(?i:n/a)")
"""What a spreadsheet leaves in place of a number."""
_UNSPLIT = re.compile(r"[-+\d.e]+([\s,]+[-+\d.e]+)+|\d+([\t;|]| +-?\d).*|.*[\t;|]-?\d+")
"""A cell that another delimiter would have split into numbers."""
_END = "\uffff"  # Follows the last line, so that a quote which is never closed takes it in.
_log = logging.getLogger("rspkf")


class Row(NamedTuple):
    """One line, without its empty cells at the end."""

    line: int
    cells: list[str]
    text: str

    def cell(self, place: int) -> str:
        """Empty beyond the end."""
        return self.cells[place] if place < len(self.cells) else ""


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def looks_numeric(cell: str) -> bool:
    """Whether a cell begins as a number does, or is a formula that failed."""
    return bool(re.match(r"[-+]?[.,]?\d", cell)) or (_is_value(cell) and cell.lower() != "n/a")


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool(_FAILED.fullmatch(cell))


def _tidy(cell: str) -> str:
    cell = cell.strip()
    if cell.isascii() and "'" not in cell:
        return cell
    cell = cell.strip("\u200b\ufeff")
    plain = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip("'")
    return plain if is_number(plain) else cell


def _words(line: str) -> list[str]:
    """A unit in brackets stays with the name before it."""
    line = re.sub(r'^"([^"]*)"$|,\s', r"\1 ", line)
    words = re.findall(r'"([^"]*)"|([^ \t\n(\[]+(?: *[(\[].*?[)\]])*|\S+)', line)
    return [quoted or bare for quoted, bare in words]


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The lines that hold anything."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    if delimiter == " ":
        records = ((number, _words(line), line) for number, line in enumerate(lines, 1))
    else:
        records = ((reader.line_num, raw, delimiter.join(raw)) for raw in reader)
    for number, raw, text in records:
        cells = [_tidy(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells, text)


def _number_places(rows: list[Row]) -> list[int]:
    columns = zip_longest(*(row.cells for row in rows), fillvalue="")
    counts = ((sum(map(looks_numeric, cells)), sum(map(bool, cells))) for cells in columns)
    return [place for place, (numbers, filled) in enumerate(counts) if 2 * numbers >= filled > 0]


class Sheet:
    """`heads` are the lines above the data, and `sample` is the first of its `rows()`.

    In a `keyed` sheet each row has a name, which may be any text. Other rows are mostly numbers.
    """

    def __init__(self, path: Path, max_bytes: int, keyed: bool) -> None:
        self.path, self._text, self._keyed = path, read_text(path, max_bytes), keyed
        self.number_places: list[int] = []
        self.delimiter = max(DELIMITERS, key=self._fit)
        # The other rows show what a row keyed `#3` must look like.
        plain = [row for row in self._top(self.delimiter) if not row.cells[0].startswith("#")]
        self.number_places = _number_places([row for row in plain if self._is_data(row)])
        top = self._top(self.delimiter)
        self._start = self._first_line(top)
        lines = self._split(self.delimiter) if math.isfinite(self._start) else ()
        self.heads = list(takewhile(lambda row: row.line < self._start, lines))
        self.sample = [row for row in top if row.line >= self._start and not self._is_note(row)]
        self.number_places = _number_places(self.sample)

    def _split(self, delimiter: str) -> Iterator[Row]:
        lines = (found[0] for found in re.finditer(r".*\n|.+", self._text))
        lines = (line.replace('"', "") if line.startswith("# ") else line for line in lines)
        try:
            yield from split_rows(chain(lines, [_END]), delimiter)
        except csv.Error as error:
            raise RspkfError(f"{self.path} is not a CSV file: {error}. Check its quotes.") from None

    def _content(self, delimiter: str) -> Iterator[Row]:
        rows = (self._uncommented(row, delimiter) for row in self._split(delimiter))
        return (row for row in rows if row.cells and row.cells != [_END])

    def _uncommented(self, row: Row, delimiter: str) -> Row:
        """A '#' begins a comment, but for one in a key such as `#3`, or in `#DIV/0!`."""
        for place, cell in enumerate(row.cells if "#" in row.text else ()):
            before, mark, after = (part.rstrip() for part in cell.partition("#"))
            if not mark or (before and not is_number(before)):
                continue
            is_name = bool(after[:1].strip())
            is_text = is_name or delimiter != " " if place else is_name and self._has_numbers(row)
            has_failed = _FAILED.fullmatch(cell) and self._is_data(row)
            if before or not ((self._keyed and is_text) or has_failed):
                return row._replace(cells=row.cells[:place] + [before] * bool(before))
        return row

    def _has_numbers(self, row: Row) -> bool:
        cells = [row.cell(place) for place in self.number_places if place]
        is_whole = len(row.cells) > max(self.number_places, default=0) and self._is_data(row)
        return is_whole and all(looks_numeric(cell) for cell in cells if cell)

    def _top(self, delimiter: str) -> list[Row]:
        return list(islice(self._content(delimiter), _SAMPLE_ROWS))

    def _is_data(self, row: Row) -> bool:
        values, filled = sum(map(_is_value, row.cells)), sum(map(bool, row.cells))
        if self._keyed:
            return len(row.cells) > 1 and values > 0
        return 2 * values > filled > 1 or (values > 2 and is_number(row.cells[0]))

    def _is_note(self, row: Row) -> bool:
        first = next(filter(None, row.cells), "")
        return first.lower() in ("total", "sum") or not (is_number(first) or self._is_data(row))

    def _fit(self, delimiter: str) -> tuple[int, int]:
        """How many rows it splits fully and alike, and how many it finds any numbers in."""
        data = [row.cells for row in self._top(delimiter) if self._is_data(row)]
        layouts = Counter(
            tuple(map(_is_value, cells))
            for cells in data
            if not any(_UNSPLIT.fullmatch(cell) and not is_number(cell) for cell in cells)
        )
        if not self._keyed:
            return max(layouts.values(), default=0), len(data)
        # Spaces part the words of a key too, so they count for less.
        weight = 1 if delimiter == " " else 2
        return weight * layouts.total(), weight * len(data)

    def _first_line(self, top: list[Row]) -> float:
        """Details such as `Rows,4` may stand above a header, with fewer numbers than the data."""
        first, most, is_below_header = math.inf, 0, False
        for row in top:
            if not self._is_data(row):
                is_below_header |= sum(map(bool, row.cells)) > 2
                continue
            values = sum(map(_is_value, row.cells))
            if not most or (is_below_header and values > most == 1):
                first = row.line
            most, is_below_header = max(most, values), False
        return first

    def rows(self) -> Iterator[Row]:
        """The data, without the notes and totals at its end."""
        notes: list[Row] = []
        for row in (row for row in self._content(self.delimiter) if row.line >= self._start):
            if row.cells[-1].endswith(_END):
                raise self.fail(row, len(row.cells) - 1, "opens a quote that never ends. Close it.")
            notes.append(row)
            if not self._is_note(row):
                yield from notes
                notes.clear()
        for row in notes:
            _log.warning("%s was left out, as a note or a total.", self.name(row, 0))

    def name(self, row: Row, place: int) -> str:
        """A cell, for a message."""
        what = repr(row.cell(place)[:40]) if row.cell(place) else "an empty cell"
        return f"{self.path}:{row.line}: {what} in column {place + 1}"

    def fail(self, row: Row, place: int, problem: str) -> RspkfError:
        """An error that names a cell."""
        return RspkfError(f"{self.name(row, place)} {problem}")

    def decimal_mark(self, places: Sequence[int]) -> str:
        """That of the first number in these columns which fits only one."""
        comma, has_point = None, False
        for row in (row for row in self._content(self.delimiter) if row.line >= self._start):
            for place, cell in zip(places, map(row.cell, places), strict=True):
                fits = [mark for mark in _NUMBER if _NUMBER[mark].fullmatch(cell)]
                if len(fits) == 1:
                    return fits[0]
                if fits and "," in cell:
                    comma = comma or (row, place)
                has_point |= bool(fits) and "." in cell
        # Every number is now whole, or like 1,234 or 1.234.
        if comma and (self.delimiter != ";" or has_point):
            raise self.fail(*comma, "may hold thousands or decimals. Write it like 1234.5.")
        return "," if comma else "."

    def number(self, row: Row, place: int, mark: str) -> str:
        """A cell as Python spells numbers. It stays text, since a stamp outgrows a float."""
        cell = row.cell(place)
        if not _NUMBER[mark].fullmatch(cell):
            raise self.fail(row, place, f"is not a number. Write it like -1{mark}25.")
        cell = cell.replace(" ", "").replace("'", "")
        return cell.replace(",", "") if mark == "." else cell.replace(".", "").replace(",", ".")
