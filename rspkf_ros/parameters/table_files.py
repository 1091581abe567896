"""Tables that are kept in CSV files, such as a surveyed map."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rspkf_ros.errors import RspkfError
from rspkf_ros.parameters.document import Document, Problems
from rspkf_ros.parameters.spreadsheet import Row, Sheet, looks_numeric

_AXES = ("x|east|easting", "y|north|northing", "z|up|height|elevation|altitude")
_KEYS = (
    r"(frame )?id|key",
    r".* id|(anchor|landmark|beacon|tag|marker|frame)(id)?",
    r"(.* )?name|label",
)
"""The likeliest first."""
_NOTES = r"(.* )?(note|comment|remark|description)s?"
_METRES = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048, "in": 0.0254}
_METRES |= {"feet": 0.3048, "inches": 0.0254, "metres": 1.0, "meters": 1.0}
_METRES |= {"metre": 1.0, "meter": 1.0}
_log = logging.getLogger("rspkf")


class _Column(NamedTuple):
    place: int
    name: str = ""
    unit: str = ""

    @property
    def axis(self) -> int | None:
        name = re.sub(r"^(pos|position|p) ?| (pos|position|coord|coordinate)$", "", self.name)
        return next((i for i, names in enumerate(_AXES) if re.fullmatch(names, name)), None)

    @property
    def key_rank(self) -> int:
        fits = (i for i, names in enumerate(_KEYS) if re.fullmatch(names, self.name))
        return next(fits, len(_KEYS))


def _named(row: Row) -> list[_Column]:
    """Split cells such as `X [mm]` and `x_m` into a name and a unit."""
    columns = []
    for place, cell in enumerate(row.cells):
        cell, unit = cell.lower(), ""
        if found := re.fullmatch(rf"(.+?)(?:[(\[](.*)[)\]]|[_ /]({'|'.join(_METRES)}))", cell):
            cell, unit = found[1], (found[2] or found[3] or "").strip()
        columns.append(_Column(place, " ".join(re.findall(r"[^\W_]+", cell)), unit))
    return columns


def _known(row: Row) -> int:
    return sum(c.axis is not None or c.key_rank < len(_KEYS) for c in _named(row))


def _columns(sheet: Sheet) -> list[_Column]:
    """By the line above the data that names the most of them, with any units below it."""
    width = max(len(row.cells) for row in sheet.rows)
    header = max(reversed(sheet.heads), key=_known, default=None)
    if header is None or _known(header) < (2 if len(header.cells) < width else 1):
        return [_Column(place) for place in range(width)]
    columns = _named(header)
    for row in (row for row in sheet.heads if row.line > header.line):
        for column in columns:
            if (unit := row.cell(column.place).strip("[]()").lower()) in _METRES:
                columns[column.place] = column._replace(unit=unit)
    for row in sheet.rows:
        for place in range(len(columns), len(row.cells)):
            if looks_numeric(row.cells[place]):
                mend = "Name its column, or quote a number that holds a comma."
                raise sheet.fail(row, place, f"lies beyond the header. {mend}")
    seen: set[int | None] = set()
    for column in (column for column in columns if column.axis is not None):
        if column.axis in seen:
            raise sheet.fail(header, column.place, "names an axis a second time. Keep one.")
        seen.add(column.axis)
    return columns


def _is_notes(sheet: Sheet, column: _Column, has_axes: bool) -> bool:
    if column.axis is not None:
        return False
    cells = [cell for row in sheet.rows if (cell := row.cell(column.place))]
    numbers = sum(map(sheet.is_number if has_axes else looks_numeric, cells))
    return bool(re.fullmatch(_NOTES, column.name)) or not numbers or 2 * numbers < len(cells)


def _key_column(sheet: Sheet, columns: list[_Column]) -> _Column:
    others = [column for column in columns if column.axis is None]
    if not others:
        raise RspkfError(f"{sheet.path} has no column of keys. Add one, named 'id'.")
    return min(others, key=lambda column: column.key_rank)


def _value_columns(sheet: Sheet, columns: list[_Column], points: bool) -> list[_Column]:
    """In the file's order, but that x, y and z take theirs among themselves."""
    axes = sorted((c for c in columns if c.axis is not None), key=lambda c: c.axis or 0)
    if points and any(re.fullmatch("lat(itude)?", column.name) for column in columns):
        raise RspkfError(f"{sheet.path} holds latitudes. Give anchors as x and y, in metres.")
    if points and [column.axis for column in axes[:2]] == [0, 1]:
        return axes
    kept = [column for column in columns if not _is_notes(sheet, column, len(axes) > 1)]
    return [column if column.axis is None else axes.pop(0) for column in kept]


def read_table(path: Path, points: bool = False) -> dict[str, list[float]]:
    """Rows of numbers by key. With `points`, only x, y and z are taken, if a header names them."""
    sheet = Sheet(path)
    if not sheet.rows:
        raise RspkfError(f"{path} has no row of a key and numbers, such as '7,1.5,-2'.")
    columns = _columns(sheet)
    key = _key_column(sheet, columns)
    columns = _value_columns(sheet, [column for column in columns if column != key], points)
    if not columns:
        raise sheet.fail(sheet.rows[0], key.place, "needs numbers beside it, as in '7,1.5,-2'.")
    factors = [1.0 if c.axis is None else _METRES.get(c.unit, 1.0) for c in columns]
    if units := sorted({c.unit for c, f in zip(columns, factors, strict=True) if f != 1}):
        _log.warning("%s gives places in %s. They were turned into metres.", path, units[0])
    table: dict[str, list[float]] = {}
    for row, numbers in zip(sheet.rows, sheet.numbers([c.place for c in columns]), strict=True):
        name = re.sub(r"^(-?\d+)[.,]0+$", r"\1", row.cell(key.place))
        if not name or name in table:
            mend = "is a duplicate key. Keep one." if name else "cannot be a key. Fill it in."
            raise sheet.fail(row, key.place, mend)
        table[name] = [number * factor for number, factor in zip(numbers, factors, strict=True)]
    return table


def with_table_files(document: Document) -> Document:
    """The document with each table that names a file replaced by that file's rows."""
    tables, sensors = document.tree.get("tables"), document.tree.get("sensors")
    if not isinstance(tables, dict):
        return document
    sensors = sensors.values() if isinstance(sensors, dict) else ()
    anchors = [sensor.get("anchors") for sensor in sensors if isinstance(sensor, dict)]
    problems, tables = Problems(document), dict(tables)
    folder = document.path.parent if document.path else Path()
    for name, given in tables.items():
        if isinstance(given, str):
            with problems.at(f"tables.{name}"):
                tables[name] = read_table(folder / given, name in anchors)
    problems.check()
    return replace(document, tree={**document.tree, "tables": tables})
