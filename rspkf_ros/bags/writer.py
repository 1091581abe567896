"""Write a standard rosbag2 folder, whole or not at all."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer

from rspkf_ros.bags.definitions import (
    cdr_typestore,
    standard_schema,
    standard_typestore,
    types_used,
)
from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.files import atomic_output
from rspkf_ros.messages.schema import Schema

STORAGES = {"mcap": StoragePlugin.MCAP, "sqlite3": StoragePlugin.SQLITE3}

_FOREVER = interfaces.QosTime(9223372036, 854775807)
_LATCHED = interfaces.Qos(
    history=interfaces.QosHistory.KEEP_LAST,
    depth=1,
    reliability=interfaces.QosReliability.RELIABLE,
    durability=interfaces.QosDurability.TRANSIENT_LOCAL,
    deadline=_FOREVER,
    lifespan=_FOREVER,
    liveliness=interfaces.QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=_FOREVER,
    avoid_ros_namespace_conventions=False,
)


class BagWriter:
    """A context manager. The bag appears at `path` when the block ends without an error."""

    def __init__(
        self,
        path: Path | str,
        storage: str = "mcap",
        force: bool = False,
        custom: Mapping[str, str] | None = None,
    ) -> None:
        self.path = Path(path)
        if storage not in STORAGES:
            raise RspkfError(f"There is no storage '{storage}'. {suggest(storage, STORAGES)}")
        # rosbags hands the path to SQLite as a URI, where these would name another file.
        if storage == "sqlite3" and set("?#%") & set(str(self.path.resolve())):
            raise RspkfError(f"Cannot write SQLite to {path}. Use a path without ?, # or %.")
        self._storage, self._force, self._custom = STORAGES[storage], force, custom or {}
        self._connections: dict[str, interfaces.Connection] = {}

    def __enter__(self) -> "BagWriter":
        with ExitStack() as stack:
            draft = stack.enter_context(atomic_output(self.path, self._force))
            # Version 9 spells QoS in a way that players before Jazzy cannot read.
            writer = Writer(draft, version=8, storage_plugin=self._storage)
            for key, value in self._custom.items():
                writer.set_custom_data(key, value)
            self._writer = stack.enter_context(writer)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def add_topic(
        self, name: str, type: str, schema: Schema | None = None, latched: bool = False
    ) -> None:
        """Declare a topic. A custom type needs `schema`; /tf_static needs `latched`."""
        if name in self._connections:
            raise RspkfError(f"{name} would be written twice to {self.path}. Rename one.")
        if schema is None:
            types_used(standard_schema(), type)
            store = standard_typestore()
        else:
            store = cdr_typestore({**standard_schema(), **schema}, type)
        self._connections[name] = self._writer.add_connection(
            name if name.startswith("/") else f"/{name}",
            type,
            typestore=store,
            offered_qos_profiles=[_LATCHED] if latched else [],
        )

    def write(self, topic: str, stamp_ns: int, raw_cdr: bytes | memoryview) -> None:
        """Add one message to a declared topic, with its time of arrival."""
        if not 0 <= stamp_ns < 1 << 63:
            raise RspkfError(f"A bag cannot hold the time {stamp_ns / 1e9:g} s, found on {topic}.")
        self._writer.write(self._connections[topic], int(stamp_ns), raw_cdr)
