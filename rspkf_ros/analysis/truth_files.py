"""The samples of a truth file, by its header's names and units, or else in TUM's order."""

import logging
import math
from array import array
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rspkf_ros.errors import RspkfError
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.parameters.column_names import ANGLES, AXES, QUATERNION, TIME, Column, unit_size
from rspkf_ros.parameters.headers import Header
from rspkf_ros.parameters.spreadsheet import Row, Sheet, is_number

PLACE = ("latitude", "longitude", "z")

_TUM = ("t", *AXES, *QUATERNION)
_RUN_COLUMNS = {"t", "source", "status", "nis", "theta"}
_UNREAD_ANGLES = ("heading", "course", "azimuth", "q0", "q1", "qz", "roll")
_MOST_BYTES = 1 << 29
_UNIX_TIMES = (9e8, 9e9)  # Seconds, from 1998 until nanoseconds outgrow 64 bits.
_GRID_EASTINGS = (1e5, 9e5)  # Metres, in any zone of UTM.
_log = logging.getLogger("rspkf")


class Samples(NamedTuple):
    """In the file's order. Stamps are nanoseconds, and values are metres and radians."""

    stamps: Sequence[int]
    values: dict[str, Vector]
    """By quantity, such as `x`, `qw`, `yaw` or `latitude`."""
    are_estimates: bool
    """The file is from `rspkf run`, so `values` are by state, and stamps may repeat."""


def read_samples(path: Path) -> Samples:
    """Only the numbers in use are kept."""
    sheet = Sheet(path, _MOST_BYTES, keyed=False)
    if not sheet.sample:
        raise RspkfError(f"{path} holds no poses. Each line needs '{' '.join(_TUM)}'.")
    header = Header(sheet)
    names = header.row.cells if header.row else []
    if are_estimates := _RUN_COLUMNS.issubset(names):
        clock = {names.index("t"): 1.0}
        states = [name for name in names if name not in _RUN_COLUMNS and name[:4] != "cov_"]
        columns = {name: Column(names.index(name)) for name in states}
    else:
        _fill_in_tum(header)
        clock, columns = _clock(header), _position(header) | _orientation(header)
    if not columns:
        raise RspkfError(f"{path} names no pose. Head its columns like '{' '.join(_TUM)}'.")
    factors = [header.factor(column) for column in columns.values()]
    stamps, numbers = _read(header, clock, columns)
    values = dict(zip(columns, (numbers * factors).T, strict=True))
    if not are_estimates:
        _warn_of_oddities(header, columns, values)
    return Samples(stamps, values, are_estimates)


def _fill_in_tum(header: Header) -> None:
    """Where the time or the position has no known name, and nothing speaks against TUM's order."""
    sheet, first = header.sheet, header.sheet.sample[0]
    named = {column.quantity for column in header.columns}
    if "t" in named and named & {"x", "latitude"}:
        return
    places = [place for place in sheet.number_places if place < len(first.cells)]
    columns = [column for column in header.columns if column.place in places]
    agrees = all(c.quantity in ("", "key", q) for c, q in zip(columns, _TUM, strict=False))
    if len(columns) in (4, 8) and agrees and ("x" in named) == ("z" in named):
        for column, quantity in zip(columns, _TUM, strict=False):
            header.columns[column.place] = column._replace(quantity=quantity)
        if header.row:
            order = " ".join(_TUM[: len(columns)])
            _log.warning("%s has names that are not known. It is read as '%s'.", sheet.path, order)
    elif header.row is None:
        raise RspkfError(
            f"{sheet.path}:{first.line}: found {len(places)} values. Add a header such as 't,x,y', "
            f"or give '{' '.join(_TUM)}', or the first four."
        )


def _clock(header: Header) -> dict[int, float]:
    """The places of the time's one or two columns, with their units in seconds."""
    sheet, times = header.sheet, [c for c in header.columns if c.quantity == "t"]
    if any(column.name.startswith("field ") for column in header.columns):  # `rostopic echo -p`
        times = [column._replace(unit=column.unit or "ns") for column in times]
        times = [c for c in times if any(r.cell(c.place) != "0" for r in sheet.sample)] or times

    def numbers(column: Column) -> list[float]:
        mark = sheet.decimal_mark([column.place, *sheet.number_places])
        return [abs(float(sheet.number(row, column.place, mark))) for row in sheet.sample]

    fine = {c: unit for c in times if (unit := unit_size(c.unit, TIME) or 1.0) < 1}
    fractions = [c for c in fine if len(fine) < len(times) and max(numbers(c)) * fine[c] < 1]
    whole = header.best(column for column in times if column not in fractions)
    if whole is None:
        raise RspkfError(f"{sheet.path} has no column of times. Head it 't', or like 't (ms)'.")
    clock, seen = {whole.place: header.factor(whole)}, numbers(whole)
    if all(number.is_integer() for number in seen) and (fraction := header.best(fractions)):
        clock[fraction.place] = header.factor(fraction)
    for unit in () if whole.unit else (1e-3, 1e-6, 1e-9):
        if _UNIX_TIMES[0] <= seen[0] * unit < _UNIX_TIMES[1]:
            clock[whole.place] = unit
    return clock


def _position(header: Header) -> dict[str, Column]:
    for column in (column for column in header.columns if column.name == "down"):
        if not header.find("z"):
            raise RspkfError(f"{header.name(column)} points down. Give east, north and up.")
    found = header.find(*AXES)
    if "x" in found and "y" in found:
        return found
    if len(place := header.find(*PLACE[:2])) == 2:
        return header.find(*PLACE, "status")
    for column in (found | place).values():
        raise RspkfError(
            f"{header.name(column)} is no whole position. Head two columns 'x' and 'y', or "
            "'latitude' and 'longitude'."
        )
    return {}


def _orientation(header: Header) -> dict[str, Column]:
    if header.find("qx") and len(found := header.find(*QUATERNION)) == 4:
        return found
    if "yaw" in (found := header.find(*ANGLES)):
        return found if len(found) == 3 else {"yaw": found["yaw"]}
    for column in [c for c in header.columns if (c.quantity or c.name) in _UNREAD_ANGLES][:1]:
        mend = "Give qx, qy, qz and qw, or a yaw that turns from x towards y."
        _log.warning("%s is not read as an orientation. %s", header.name(column), mend)
    return {}


def _read(
    header: Header, clock: dict[int, float], columns: dict[str, Column]
) -> tuple[Sequence[int], Matrix]:
    sheet, places = header.sheet, [column.place for column in columns.values()]
    mark, time_mark = sheet.decimal_mark([*places, *clock]), sheet.decimal_mark([*clock, *places])
    nanoseconds = {place: round(unit * 1e9) for place, unit in clock.items()}
    stamps, numbers = array("q"), array("d")
    for row in header.rows():
        _check_width(header, row)
        stamp = sum(Decimal(sheet.number(row, p, time_mark)) * n for p, n in nanoseconds.items())
        if not abs(float(stamp)) < _UNIX_TIMES[1] * 1e9:
            mend = "Give seconds, or name the unit, as in 't (ns)'."
            raise sheet.fail(row, next(iter(clock)), f"is out of range for a time. {mend}")
        stamps.append(round(stamp))
        numbers.extend([float(sheet.number(row, place, mark)) for place in places])
        if "qw" in columns and any(turn := numbers[-4:]) and abs(math.hypot(*turn) - 1) > 0.1:
            problem = "qx qy qz qw is not a unit quaternion. Check the columns."
            raise RspkfError(f"{sheet.path}:{row.line}: {problem}")
    return stamps, np.frombuffer(numbers).reshape(-1, len(places))


def _check_width(header: Header, row: Row) -> None:
    """Where blanks part the cells, or no header names them, a gap would shift the rest."""
    sheet, width = header.sheet, len(header.sheet.sample[0].cells)
    if len(row.cells) != width and (sheet.delimiter == " " or header.row is None):
        found, usual = (sum(map(is_number, r.cells)) for r in (row, sheet.sample[0]))
        if found != usual:
            raise RspkfError(
                f"{sheet.path}:{row.line}: found {found} values, and {usual} on line "
                f"{sheet.sample[0].line}. Give every line the same columns."
            )


def _warn_of_oddities(
    header: Header, columns: dict[str, Column], values: dict[str, Vector]
) -> None:
    """Numbers that do not suit their column. Angles of a doubtful unit are taken out."""
    angles = [name for name in ANGLES if name in values]
    if any(header.may_be_degrees(columns[name], values[name]) for name in angles):
        _log.warning("The orientation in %s is left out.", header.sheet.path)
        for name in angles:
            del values[name]
    if "latitude" in values and np.mean(np.abs(values["latitude"]) > 90) > 0.5:
        raise RspkfError(f"{header.name(columns['latitude'])} goes beyond 90. Give degrees.")
    is_east = "x" in values and "east" in columns["x"].name
    if is_east and _GRID_EASTINGS[0] < np.nanmedian(values["x"]) < _GRID_EASTINGS[1]:
        mend = "Unless the model works in that grid, pass --align, or give latitude and longitude."
        _log.warning("%s looks like a grid such as UTM. %s", header.name(columns["x"]), mend)
