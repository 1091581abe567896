"""Tables of rows by key, and the numbers that stand for text in compiled code."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions.geometry import Vector
from rspkf_ros.expressions.graph import Node, constant, node

UNKNOWN_TEXT = 0.25
"""The number of any text that the model does not mention."""


class Words:
    """A number for each text in a model. Digits mean their integer; no other text is one."""

    def __init__(self) -> None:
        self.codes: dict[str, float] = {}

    def add(self, text: str) -> float:
        """The number of a text, which is new if need be."""
        code = float(text) if re.fullmatch(r"-?[0-9]{1,15}", text) else len(self.codes) + 0.5
        return self.codes.setdefault(text.removeprefix("/"), code)

    def find(self, text: str) -> float:
        """The number of a text from a message. ROS 1 frames may carry a leading slash."""
        return self.codes.get(text.removeprefix("/"), UNKNOWN_TEXT)


class Table:
    """Rows in the order of their keys, then a row of NaN for a key that is not there."""

    def __init__(self, rows: Mapping[str, Sequence[float]], words: Words) -> None:
        widths = {len(row) for row in rows.values()}
        if len(widths) != 1 or 0 in widths:
            found = f"Their sizes are {sorted(widths)}." if rows else "Add one."
            raise RspkfError(f"a table needs rows of one size. {found}")
        by_code = {words.add(key): row for key, row in rows.items()}
        if len(by_code) < len(rows):
            raise RspkfError("two keys mean the same, as '7' and '07' do. Keep one.")
        self.names = sorted(rows, key=words.add)
        """The keys as written, in the order of the rows."""
        self.keys = np.array(sorted(by_code))
        self.rows = np.array([*(by_code[key] for key in self.keys), [np.nan] * widths.pop()])

    def look_up(self, key: Node) -> Vector | Node:
        """The row for a key. A row of one number is that number."""
        if key.number is None:
            row = node("row", key, value=self)
            cells = [node("cell", row, value=column) for column in range(self.rows.shape[1])]
        elif key.number in self.keys:
            cells = [constant(cell) for cell in self.rows[np.searchsorted(self.keys, key.number)]]
        else:
            raise RspkfError(f"the table has no such key. {suggest('', self.names)}")
        return cells[0] if len(cells) == 1 else tuple(cells)
