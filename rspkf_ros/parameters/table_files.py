"""Tables that are kept in CSV files, such as a surveyed map."""

import csv
import math
import re
from dataclasses import replace
from pathlib import Path

from rspkf_ros.errors import RspkfError
from rspkf_ros.files import read_text
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.document import Document, Problems


def _numbers(cells: list[str]) -> list[float] | None:
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError:
        return None
    return numbers if numbers and all(map(math.isfinite, numbers)) else None


def read_table(path: Path) -> dict[str, list[float]]:
    """Rows of a key and numbers, split by commas, semicolons or tabs, under an optional header."""
    rows: dict[str, list[float]] = {}
    for number, line in enumerate(read_text(path, limits.FILE_BYTES).split("\n"), 1):
        delimiter = next((mark for mark in "\t;" if mark in line), ",")
        cells = [
            cell.strip() for cell in next(csv.reader([line[:10_000]], delimiter=delimiter), [])
        ]
        while cells and not cells[-1]:
            cells.pop()
        if not cells or cells[0].startswith("#"):
            continue
        values = _numbers(cells[1:])
        if values is None and not rows and not any(re.match(r"[-+.\d]", cell) for cell in cells):
            continue
        if values is None:
            raise RspkfError(f"{path}:{number}: needs a key and then numbers, as in '7,1.5,-2'.")
        if cells[0] in rows:
            raise RspkfError(f"{path}:{number}: duplicate key '{cells[0]}'. Keep one.")
        rows[cells[0]] = values
    return rows


def with_table_files(document: Document) -> Document:
    """The document with each table that names a file replaced by that file's rows."""
    tables = document.tree.get("tables")
    if not isinstance(tables, dict):
        return document
    problems, tables = Problems(document), dict(tables)
    folder = document.path.parent if document.path else Path()
    for name, given in tables.items():
        if isinstance(given, str):
            with problems.at(f"tables.{name}"):
                tables[name] = read_table(folder / given)
    problems.check()
    return replace(document, tree={**document.tree, "tables": tables})
