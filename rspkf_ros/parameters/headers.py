"""Find the header among the lines above a sheet's data, and read the data by it."""

import logging
import math
import re
from collections.abc import Iterable, Iterator

from rspkf_ros.parameters.column_names import (
    ANGLE,
    AXES,
    DEGREE,
    EXAMPLES,
    LENGTH,
    Column,
    parse_column,
    parse_unit,
    unit_size,
)
from rspkf_ros.parameters.spreadsheet import DELIMITERS, Row, Sheet, looks_numeric, split_rows

_COMMENT = re.compile(r"^\s*(#|%|//)+ *")
_MOST_RADIANS = 6.3  # A whole turn, rounded up.
_log = logging.getLogger("rspkf")


def _known(row: Row) -> int:
    return sum(bool(parse_column(0, cell).quantity) for cell in row.cells)


def _resplit(row: Row, delimiter: str) -> Row:
    """Without the mark of a comment."""
    text = _COMMENT.sub("", row.text).replace("\n", " ")
    return row._replace(cells=next(split_rows([text], delimiter), row).cells)


def _placed(row: Row, names: list[str], places: list[int]) -> Row:
    by_place = dict(zip(places, names, strict=False))
    return row._replace(cells=[by_place.get(place, "") for place in range(places[-1] + 1)])


def _is_prose(row: Row) -> bool:
    """Such as `x y z in metres`, or `time in seconds, x forward`."""
    quantities = [parse_column(0, cell).quantity for cell in row.cells]
    if quantities[0] in AXES and not {"t", "key"} & set(quantities):
        return True
    return _known(row) <= min(2, len(quantities) / 2)


def _holds_only_units(row: Row) -> bool:
    return all(unit_size(unit, *EXAMPLES) for unit in map(parse_unit, row.cells) if unit)


def _as_headers(sheet: Sheet, row: Row) -> Iterator[Row]:
    """The ways in which a line could name the columns. It may have a separator of its own."""
    filled = sorted({i for data in sheet.sample for i, cell in enumerate(data.cells) if cell})
    needed = max(sheet.number_places, default=0) + 1
    is_comment = bool(_COMMENT.match(row.text))
    for delimiter in dict.fromkeys(sheet.delimiter + DELIMITERS):
        is_plain = delimiter == sheet.delimiter and not is_comment
        split = row if is_plain else _resplit(row, delimiter)
        cells, known = split.cells, _known(split)
        if delimiter == sheet.delimiter != " ":
            if (len(cells) >= needed and (known or is_plain)) or (known > 1 and is_plain):
                yield split
            continue
        # As in `# Columns: t x y z`.
        runs = (_placed(row, cells[i:], filled) for i in range(len(cells) - len(filled) + 1))
        yield from (run for run in runs if _known(run) == len(filled) and not _is_prose(run))
        fits = len(cells) in (len(filled), sum(place < needed for place in filled))
        if (fits and is_plain) or (not _is_prose(split) and (fits or known > 2 and not is_comment)):
            yield _placed(row, cells, filled) if fits else split


class Header:
    """The columns of a sheet that has data. With no header, `row` is None, and none has a name."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        heads = [row for row in reversed(sheet.heads) if not _holds_only_units(row)]
        choices = (found for row in heads for found in _as_headers(sheet, row))
        self.row = max(choices, key=_known, default=None)
        self._unit_rows: dict[int, Row] = {}
        if self.row is None:
            width = max(len(row.cells) for row in sheet.sample)
            self.columns = [Column(place) for place in range(width)]
            return
        self.columns = [parse_column(*cell) for cell in enumerate(self.row.cells)]
        for row in (row for row in sheet.heads if row.line > self.row.line):
            self._take_units(row)

    def _take_units(self, row: Row) -> None:
        """From a line below the header. A comment counts only with a word for each column."""
        is_comment = bool(_COMMENT.match(row.text))
        if is_comment:
            row = _resplit(row, self.sheet.delimiter)
            if len(row.cells) != len(self.columns):
                return
        elif len(row.cells) == 1:
            _log.warning("%s was left out: it has no numbers.", self.sheet.name(row, 0))
            return
        for column in self.columns:
            unit = parse_unit(row.cell(column.place))
            if unit and not column.unit and (not is_comment or unit_size(unit, *EXAMPLES)):
                self.columns[column.place] = column._replace(unit=unit)
                self._unit_rows[column.place] = row

    def name(self, column: Column) -> str:
        """The column's cell in the header, for a message."""
        return self.sheet.name(self.row or self.sheet.sample[0], column.place)

    def best(self, columns: Iterable[Column]) -> Column | None:
        """The likeliest of some columns for one quantity."""
        ranked = sorted(columns, key=lambda column: (column.rank, bool(column.unit)))
        for first, second in zip(ranked, ranked[1:2], strict=False):
            if (first.rank, bool(first.unit)) == (second.rank, bool(second.unit)):
                problem = f"names the same as column {first.place + 1}. Keep one."
                raise self.sheet.fail(self.row or self.sheet.sample[0], second.place, problem)
        return ranked[0] if ranked else None

    def find(self, *quantities: str) -> dict[str, Column]:
        """The columns of those of these quantities that the header names."""
        found = {q: self.best(c for c in self.columns if c.quantity == q) for q in quantities}
        return {quantity: column for quantity, column in found.items() if column}

    def factor(self, column: Column) -> float:
        """What turns a column into metres, radians or seconds. Latitudes stay in degrees."""
        if not column.unit:
            if column.kind == LENGTH or self.row is None:
                self._warn_of_other_units(column)
            return 1.0
        size = unit_size(column.unit, *([column.kind] if column.kind else [LENGTH, ANGLE]))
        if size is None and column.kind:
            row = self._unit_rows.get(column.place) or self.row or self.sheet.sample[0]
            problem = f"'{column.unit}' is no known unit of {column.kind}"
            mend = f"Convert the column to {EXAMPLES[column.kind]}, and name that unit."
            raise self.sheet.fail(row, column.place, f"is not read: {problem}. {mend}")
        return (size or 1.0) / (DEGREE if column.quantity in ("latitude", "longitude") else 1)

    def _warn_of_other_units(self, column: Column) -> None:
        for row in self.sheet.heads:
            for word in re.findall(r"[^\W\d_]{2,}", row.text.lower()):
                if word != "in" and unit_size(word, LENGTH) not in (None, 1.0):
                    why = f"has no unit and is read as metres, though line {row.line} says {word}"
                    _log.warning("%s %s. Head it like 'x (%s)'.", self.name(column), why, word)
                    return

    def may_be_degrees(self, column: Column, angles: Iterable[float]) -> bool:
        """Whether angles with no unit go beyond a turn in radians. If so, it warns."""
        if column.unit or not any(_MOST_RADIANS < abs(a) < math.inf for a in angles):
            return False
        mend = f"Head it '{column.name} (deg)' or '{column.name} (rad)'."
        _log.warning("%s is too large for radians. %s", self.name(column), mend)
        return True

    def rows(self) -> Iterator[Row]:
        """The data. A row whose cells have slipped out of their columns is refused."""
        sheet = self.sheet
        for row in sheet.rows():
            for place in range(len(self.columns), len(row.cells)) if self.row else ():
                if looks_numeric(row.cells[place]):
                    mend = "Name its column, or quote a number that holds a comma."
                    raise sheet.fail(row, place, f"lies beyond the header. {mend}")
            yield row
