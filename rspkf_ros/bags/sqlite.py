"""SQLite files of rosbag2, including those that a recorder never closed."""

import shutil
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from rspkf_ros.bags.sqlite_pages import message_rows, page_size
from rspkf_ros.bags.storage import Channel, Message, Storage

MAGIC = b"SQLite format 3\0"


class SqliteStorage(Storage):
    """One .db3 file. Any repair happens on a copy, in the folder that `scratch` makes."""

    def __init__(self, path: Path, scratch: Callable[[], Path]) -> None:
        super().__init__(path)
        self._apply_journals(scratch)
        with self.path.open("rb") as file:
            header = file.read(32)
        cut = self.path.stat().st_size < page_size(header) * int.from_bytes(header[28:32], "big")
        with closing(self._connect()) as database:
            # A recorder that lacks a definition stores it with the encoding 'unknown'.
            definitions = dict(
                _optional(
                    database,
                    "SELECT topic_type, encoded_message_definition FROM message_definitions"
                    " WHERE encoding IN ('ros2msg', 'ros2idl')",
                )
            )
            for (distro,) in _optional(database, "SELECT ros_distro FROM schema"):
                self.distro = distro
            topics = database.execute("SELECT id, name, type, serialization_format FROM topics")
            for number, name, kind, encoding in topics:
                self.channels[number] = Channel(name, kind, encoding, definitions.get(kind, ""))
        try:
            self._count()
        except sqlite3.DatabaseError:
            cut = True
        if cut:
            self.damaged = True
            self._rebuild(scratch() / "rebuilt.db3")
            self._count()

    def messages(self, topics: Mapping[int, str], start: int) -> Iterator[Message]:
        query = (
            "SELECT topic_id, timestamp, data FROM messages WHERE timestamp >= ? AND topic_id IN"
            f" ({','.join('?' * len(topics))}) ORDER BY timestamp, id"
        )
        with closing(self._connect()) as database:
            for channel, stamp, raw in database.execute(query, (start, *topics)):
                yield topics[channel], stamp, raw

    def _connect(self) -> sqlite3.Connection:
        # Immutable, so that SQLite leaves no lock or journal beside the user's file.
        uri = f"{self.path.resolve().as_uri()}?immutable=1"
        database = sqlite3.connect(uri, uri=True, check_same_thread=False)
        # Otherwise SQLite refuses a file that is shorter than its header says.
        database.execute("PRAGMA writable_schema = ON")
        return database

    def _count(self) -> None:
        with closing(self._connect()) as database:
            rows = database.execute(
                "SELECT topic_id, count(*), min(timestamp), max(timestamp) FROM messages"
                " GROUP BY topic_id"
            ).fetchall()
        if not all(isinstance(value, int) for row in rows for value in row):
            raise sqlite3.DatabaseError("a message has no time or topic")
        self.counts = Counter({row[0]: row[1] for row in rows})
        self.start = min((row[2] for row in rows), default=0)
        self.end = max((row[3] for row in rows), default=0)

    def _apply_journals(self, scratch: Callable[[], Path]) -> None:
        journals = [Path(f"{self.path}-{kind}") for kind in ("wal", "journal")]
        if journals := [path for path in journals if path.is_file() and path.stat().st_size]:
            self.damaged = True
            folder = scratch()
            for source in (self.path, *journals):
                shutil.copyfile(source, folder / source.name)
            self.path = folder / self.path.name
            with closing(sqlite3.connect(self.path)) as database, suppress(sqlite3.DatabaseError):
                database.execute("PRAGMA journal_mode = DELETE")

    def _rebuild(self, target: Path) -> None:
        with closing(sqlite3.connect(target)) as database:
            database.execute(
                "CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id, timestamp, data)"
            )
            rows = message_rows(self.path)
            database.executemany("INSERT OR IGNORE INTO messages VALUES (?, ?, ?, ?)", rows)
            database.execute("CREATE INDEX arrival ON messages(timestamp)")
            database.commit()
        self.path = target


def _optional(database: sqlite3.Connection, query: str) -> list[Any]:
    """Rows of a table that older recorders do not write."""
    try:
        return database.execute(query).fetchall()
    except sqlite3.DatabaseError:
        return []
