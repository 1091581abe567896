"""Find the messages of a broken SQLite file, page by page.

SQLite reaches a row through pages of pointers, and writes those after the rows that they point to.
So a file that is cut off can hold thousands of messages, and no way to any of them.
"""

import mmap
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rspkf_ros.bags.storage import written_size

_TABLE_LEAF, _LEAF_HEADER = 13, 8
_NULL, _ZERO, _ONE, _FIRST_BLOB = 0, 8, 9, 12
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, _ZERO: 0, _ONE: 0}
"""By the type code of a column."""

Row = tuple[int, int, int, bytes]
"""The id, the topic's id, the time of arrival and the data."""


def page_size(header: bytes) -> int:
    """From the first bytes of a file."""
    size = int.from_bytes(header[16:18], "big")
    return size if size > 1 else 1 << 16


def message_rows(path: Path) -> Iterator[Row]:
    """Every whole row that has the columns of a message. One may come twice."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        size, reserved, end = page_size(data[:32]), data[20], written_size(path)
        pages = _Pages(data, size, size - reserved, end // size)
        for page in map(pages.read, range(2, pages.count + 1)):
            cells = int.from_bytes(page[3:5], "big") if page[:1] == bytes([_TABLE_LEAF]) else 0
            for at in range(_LEAF_HEADER, min(_LEAF_HEADER + 2 * cells, size), 2):
                with suppress(LookupError, ValueError):
                    yield _message(*pages.cell(page, int.from_bytes(page[at : at + 2], "big")))


class _Pages:
    def __init__(self, data: mmap.mmap, size: int, usable: int, count: int) -> None:
        self._data, self._size, self._usable, self.count = data, size, usable, count

    def read(self, number: int) -> bytes:
        if not 1 <= number <= self.count:
            raise IndexError("the page is lost")
        return self._data[(number - 1) * self._size : number * self._size][: self._usable]

    def cell(self, page: bytes, at: int) -> tuple[int, bytes]:
        """A row's id and record. The format fixes how much of a long one stays on its page."""
        length, at = _varint(page, at)
        number, at = _varint(page, at)
        most, least = self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        if length <= most:
            return number, page[at : at + length]
        if length > len(self._data):
            raise ValueError("the row is longer than the file")
        local = least + (length - least) % (self._usable - 4)
        local = local if local <= most else least
        parts, link = [page[at : at + local]], page[at + local : at + local + 4]
        for _ in range(local, length, self._usable - 4):
            overflow = self.read(int.from_bytes(link, "big"))
            link = overflow[:4]
            parts.append(overflow[4:])
        return number, b"".join(parts)[:length]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The value, and the place after it. No length or id needs the ninth byte."""
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    raise ValueError("the number has no end")


def _message(number: int, record: bytes) -> Row:
    codes, at = [], 1
    for _ in range(4):
        code, at = _varint(record, at)
        codes.append(code)
    integers = []
    for code in codes[1:3]:
        start, at = at, at + _INTEGER_BYTES[code]
        integers.append(1 if code == _ONE else int.from_bytes(record[start:at], "big", signed=True))
    if codes[0] != _NULL or codes[3] != _FIRST_BLOB + 2 * (len(record) - at):
        raise ValueError("the row is no message")
    return number, integers[0], integers[1], record[at:]
