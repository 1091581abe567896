"""Tables that are kept in CSV files, such as a surveyed map."""

import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rspkf_ros.errors import RspkfError
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.column_names import (
    ANGLE,
    ANGLES,
    AXES,
    LENGTH,
    QUATERNION,
    Column,
    unit_size,
)
from rspkf_ros.parameters.document import Document, Problems
from rspkf_ros.parameters.headers import Header
from rspkf_ros.parameters.spreadsheet import Row, Sheet, is_number, looks_numeric

_NOTES = r"(.* )?(note|comment|remark|description)s?"
POSE_COLUMNS = (*AXES, *ANGLES, *QUATERNION)
"""Those that count in a table of markers."""

_ON_EARTH = ("latitude", "longitude")
_log = logging.getLogger("rspkf")


def _key_column(header: Header, rows: list[Row]) -> Column:
    sheet = header.sheet
    if named := [column for column in header.columns if column.quantity == "key"]:
        return min(named, key=lambda column: column.rank)
    others = [column for column in header.columns if column.quantity not in (*AXES, *ANGLES)]
    key = next((c for c in others if c.name or any(row.cell(c.place) for row in rows)), None)
    if key is None:
        raise RspkfError(f"{sheet.path} has no column of keys. Add one, named 'id'.")
    cells = [row.cell(key.place) for row in rows]
    if header.row is None and key.place and all(map(is_number, cells)):
        mend = "Fill in the keys, or add a header such as 'id,x,y'."
        if not all(cell.isdigit() for cell in cells):
            raise sheet.fail(rows[0], key.place - 1, f"stands where a key should. {mend}")
        _log.warning("%s is read as a key, after an empty column. %s", header.name(key), mend)
    return key


def _is_notes(column: Column, rows: list[Row], has_axes: bool) -> bool:
    cells = [row.cell(column.place) for row in rows]
    cells = [cell for cell in cells if cell.lower() not in ("", "nan", "n/a")]
    numbers = sum(map(is_number if has_axes else looks_numeric, cells))
    if not cells or re.fullmatch(_NOTES, column.name):
        return True
    return column.quantity not in ANGLES and 2 * numbers < len(cells)


def _value_columns(
    header: Header, rows: list[Row], key: Column, taken: Sequence[str]
) -> list[Column]:
    """Those `taken`, or else all in the file's order, with x, y and z sorted among themselves."""
    axes = header.find(*AXES)
    if taken and "x" in axes and "y" in axes:
        return list(header.find(*taken).values())
    if taken and header.find("latitude"):
        raise RspkfError(f"{header.sheet.path} holds latitudes. Give x and y, in metres.")
    # An unnamed column before a named key only numbers the rows.
    kept = [c for c in header.columns if c != key and (c.name or c.place > key.place)]
    kept = [c for c in kept if c in axes.values() or not _is_notes(c, rows, len(axes) > 1)]
    in_order = iter(axes.values())
    kept = [next(in_order) if column in axes.values() else column for column in kept]
    usual = [c for q in (*_ON_EARTH, *AXES, *ANGLES) for c in kept if c.quantity == q]
    lacks_x = "x" not in axes and any(c.name and (taken or c.name[:2] == "x ") for c in kept)
    if lacks_x or kept[: len(usual)] != usual:
        names = ", ".join(column.name for column in kept)
        mend = "For a place, start with columns named x and y."
        _log.warning("%s is read in the order %s. %s", header.sheet.path, names, mend)
    return kept


def _factor(header: Header, column: Column, taken: Sequence[str]) -> float:
    """Only what has a known meaning is converted. The model's own equations may do the rest."""
    if column.unit and not taken and column.quantity not in AXES:
        if unit_size(column.unit, LENGTH, ANGLE) != 1 and column.quantity not in _ON_EARTH:
            mend = "Convert it in the model, if that needs another unit."
            _log.warning("%s is kept in %s. %s", header.name(column), column.unit, mend)
        return 1.0
    factor = header.factor(column)
    if factor != 1:
        _log.warning("%s was turned from %s into SI units.", header.name(column), column.unit)
    elif column.unit and not unit_size(column.unit, LENGTH, ANGLE):
        _log.warning("%s is kept in %s: no known unit.", header.name(column), column.unit)
    return factor


def _without_commented_rows(rows: list[Row], key: Column) -> list[Row]:
    """`#3` is a name, unless it stands twice, or outside the column of keys."""
    hashed = Counter(r.cells[0] for r in rows if r.text[0] == "#" and not looks_numeric(r.cells[0]))
    return [row for row in rows if hashed[row.cells[0]] <= (key.place == 0)]


def read_table(path: Path, taken: Sequence[str] = ()) -> dict[str, list[float]]:
    """Rows of numbers by key. If the header names x and y, only the `taken` quantities count."""
    sheet = Sheet(path, limits.FILE_BYTES, keyed=True)
    if not sheet.sample:
        raise RspkfError(f"{path} has no row of a key and numbers, such as '7,1.5,-2'.")
    header = Header(sheet)
    rows = list(header.rows())
    key = _key_column(header, rows)
    rows = _without_commented_rows(rows, key)
    columns = _value_columns(header, rows, key, taken)
    if not columns:
        raise sheet.fail(sheet.sample[0], key.place, "needs numbers beside it, as in '7,1.5,-2'.")
    factors = {column.place: _factor(header, column, taken) for column in columns}
    mark = sheet.decimal_mark(list(factors))
    names = [row.cell(key.place) for row in rows]
    if not any(re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", name) for name in names):
        names = [re.sub(r"^(-?\d+)[.,]0+$", r"\1", name) for name in names]
    table: dict[str, list[float]] = {}
    for name, row in zip(names, rows, strict=True):
        if not name or name in table:
            mend = "is a duplicate key. Keep one." if name else "cannot be a key. Fill it in."
            raise sheet.fail(row, key.place, mend)
        table[name] = [float(sheet.number(row, place, mark)) * factors[place] for place in factors]
        for place, value in zip(factors, table[name], strict=True):
            if not math.isfinite(value):
                raise sheet.fail(row, place, "is not finite. Give a number, or remove the row.")
    for column, values in zip(columns, zip(*table.values(), strict=True), strict=True):
        if column.quantity in ANGLES:
            header.may_be_degrees(column, values)
    names = [column.quantity for column in columns]
    turn = QUATERNION if set(QUATERNION) & set(names) else ANGLES
    if not ({"x", "y"} <= set(names) and set(turn) & set(names) & set(taken)):
        return table
    named = {key: dict(zip(names, row, strict=True)) for key, row in table.items()}
    return {key: [row.get(part, 0.0) for part in (*AXES, *turn)] for key, row in named.items()}


def with_table_files(document: Document) -> Document:
    """The document with each table that names a file replaced by that file's rows."""
    tables, sensors = document.tree.get("tables"), document.tree.get("sensors")
    if not isinstance(tables, dict):
        return document
    sensors = sensors.values() if isinstance(sensors, dict) else ()
    uses = [(s, use) for s in sensors if isinstance(s, dict) for use in ("anchors", "markers")]
    taken = {str(s.get(use)): AXES if use == "anchors" else POSE_COLUMNS for s, use in uses}
    problems, tables = Problems(document), dict(tables)
    folder = document.path.parent if document.path else Path()
    for name, given in tables.items():
        if isinstance(given, str):
            with problems.at(f"tables.{name}"):
                tables[name] = read_table(folder / given, taken.get(name, ()))
    problems.check()
    return replace(document, tree={**document.tree, "tables": tables})
