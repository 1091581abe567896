"""Read a recording, whatever its format and however it ended."""

import heapq
import logging
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property
from itertools import chain, pairwise
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from rosbags.serde import SerdeError
from rosbags.typesys.store import Typestore

from rspkf_ros.bags import definitions
from rspkf_ros.bags.installed import installed_types
from rspkf_ros.bags.layout import find_files, open_storage
from rspkf_ros.bags.storage import ZSTD_MAGIC, Channel, Message, Storage, zstd
from rspkf_ros.errors import RspkfError
from rspkf_ros.messages.schema import Schema

TRUTH_TOPIC = "ground_truth"


class Topic(NamedTuple):
    """One topic of a bag. Its name always has a leading slash."""

    name: str
    type: str
    count: int  # type: ignore[assignment]


class Bag:
    """A rosbag2 folder, a bare .mcap or .db3, or a ROS 1 bag. Its files are never changed."""

    path: Path
    topics: dict[str, Topic]
    schema: Schema
    """The layout of the bytes that `messages` gives."""
    ros1: bool
    start: int
    end: int
    """The first and last arrival, in nanoseconds."""
    custom: dict[str, str]
    warnings: list[str]

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self.warnings = []
        self._cleanup = ExitStack()
        self._cdr_stores: dict[str, Typestore] = {}
        try:
            files, metadata = find_files(self.path, self._warn)
            self._storages = self._open(files)
            channels = self._list_topics()
            self._define(channels, metadata.get("ros_distro") or self._storages[0].distro)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise RspkfError(f"Cannot read {self.path}: {error.strerror}.") from None
            raise
        self.start = self._storages[0].start
        self.end = max(storage.end for storage in self._storages)
        custom = metadata.get("custom_data")
        pairs = custom.items() if isinstance(custom, dict) else ()
        self.custom = {str(k): str(v) for k, v in pairs if not isinstance(v, list | dict)}

    def __enter__(self) -> "Bag":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Remove any unpacked or repaired copies."""
        self._cleanup.close()

    @cached_property
    def typestore(self) -> Typestore:
        """The bag's types, for rosbags."""
        return definitions.make_typestore(self._types)

    def find(self, topic: str) -> str | None:
        """The bag's name for a topic. A relative one may be in any single namespace."""
        matches = self._matches(topic)
        return matches[0] if len(matches) == 1 else None

    def require(self, topic: str) -> str:
        """Like `find`, but the topic must be there, and its type must be defined."""
        matches = self._matches(topic)
        if len(matches) > 1:
            raise RspkfError(
                f"'{topic}' could be {' or '.join(matches)} in {self.path}. Write the full name."
            )
        if not matches:
            listed = ", ".join(f"{name} ({kind})" for name, kind, _ in self.topics.values())
            raise RspkfError(f"{self.path} has no topic '{topic}'. It has: {listed}.")
        kind = self.topics[matches[0]].type
        if kind not in self.schema:
            raise RspkfError(
                f"{self.path} has no usable definition of {kind}, the type of {matches[0]}. "
                "Source the workspace that has it, or embed it with 'ros2 bag convert' on Jazzy."
            )
        return matches[0]

    def messages(self, topics: Iterable[str], start: int | None = None) -> Iterator[Message]:
        """(topic, arrival in ns, bytes as stored) for these topics, in order of arrival."""
        names = {name if name in self.topics else self.require(name) for name in topics}
        streams = [self._stream(storage, names, start or 0) for storage in self._storages]
        if len(streams) == 1:
            return streams[0]
        if all(first.end <= second.start for first, second in pairwise(self._storages)):
            return chain.from_iterable(streams)
        return heapq.merge(*streams, key=itemgetter(1))

    def decode(self, topic: str, raw: bytes) -> Any:
        """A message as a rosbags object."""
        store = self.typestore
        deserialize = store.deserialize_ros1 if self.ros1 else store.deserialize_cdr
        try:
            return deserialize(raw, self.topics[self.require(topic)].type)
        except SerdeError as error:
            raise self._malformed(topic, error) from None

    def to_cdr(self, topic: str, raw: bytes) -> bytes:
        """A message as ROS 2 sends it: the same fields, but for ROS 1's `header.seq`."""
        if not self.ros1:
            return raw
        kind = self.topics[self.require(topic)].type
        if kind not in self._cdr_stores:
            self._cdr_stores[kind] = definitions.cdr_typestore(self.schema, kind)
        try:
            return bytes(self._cdr_stores[kind].ros1_to_cdr(raw, kind))
        except SerdeError as error:
            raise self._malformed(topic, error) from None

    def _malformed(self, topic: str, error: Exception) -> RspkfError:
        return RspkfError(f"A message on {topic} in {self.path} does not fit its type: {error}")

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            logging.getLogger("rspkf").warning("%s", text)

    def _scratch(self) -> Path:
        return Path(self._cleanup.enter_context(TemporaryDirectory(prefix="rspkf-")))

    def _matches(self, topic: str) -> list[str]:
        name = _absolute(topic)
        if name in self.topics:
            return [name]
        return [] if topic == name else [known for known in self.topics if known.endswith(name)]

    def _open(self, files: list[Path]) -> list[Storage]:
        """The files that have messages, earliest first."""
        storages, faults = [], []
        for file in files:
            try:
                storage = open_storage(file, self._scratch)
            except RspkfError as error:
                faults.append(str(error))
                continue
            except sqlite3.Error as error:
                faults.append(f"{file} is not a readable bag: {error}. Try another copy.")
                continue
            count = sum(storage.counts[number] for number in storage.channels)
            if count:
                storages.append(storage)
            if storage.damaged and count:
                self._warn(
                    f"{file} was cut off or damaged. Using the {count:,} messages that can be "
                    f"read, which span {(storage.end - storage.start) / 1e9:.1f} s."
                )
            elif storage.damaged:
                faults.append(f"{file} is too cut or damaged to give a message. Try another copy.")
        if not storages:
            raise RspkfError(faults[0] if faults else f"{self.path} is empty: it has no messages.")
        for fault in faults:
            self._warn(f"Skipping a file. {fault}")
        return sorted(storages, key=lambda storage: storage.start)

    def _list_topics(self) -> list[Channel]:
        found = [
            (channel, storage.counts[number])
            for storage in self._storages
            for number, channel in storage.channels.items()
        ]
        encodings = {channel.encoding for channel, _ in found} & {"cdr", "ros1"}
        if len(encodings) != 1:
            cause = "mixes ROS 1 and ROS 2 messages" if encodings else "holds no ROS messages"
            raise RspkfError(f"{self.path} {cause}. Give one recording made by ROS.")
        self.ros1 = "ros1" in encodings
        topics: dict[str, Topic] = {}
        # Where a topic has two types, the busier one wins.
        for channel, count in sorted(found, key=lambda pair: -pair[1]):
            name = _absolute(channel.topic)
            if channel.encoding not in encodings:
                self._warn(f"Skipping {name} in {self.path}: it is encoded as {channel.encoding}.")
                continue
            topic = topics.get(name, Topic(name, channel.type, 0))
            if topic.type == channel.type:
                topics[name] = topic._replace(count=topic.count + count)
            elif count:
                self._warn(f"{name} in {self.path} is {topic.type}. Skipping its {channel.type}.")
        self.topics = dict(sorted(topics.items()))
        return [channel for channel, _ in found if channel.encoding in encodings]

    def _define(self, channels: list[Channel], distro: object) -> None:
        embedded = {channel.type: channel.definition for channel in channels if channel.definition}
        types = definitions.distribution_types(str(distro or ""), self.ros1)
        for kind, text in embedded.items():
            try:
                types.update(definitions.parse_definition(kind, text))
            except Exception:  # A type that nobody asks for must not spoil the bag.
                self._warn(f"The definition of {kind} in {self.path} cannot be read.")
        for kind in {channel.type for channel in channels} - types.keys() if not self.ros1 else ():
            with suppress(RspkfError):  # `require` explains, if the type is wanted.
                types.update(installed_types([kind], types))
        schema = definitions.to_schema(types, self.ros1)
        self.schema = {kind: schema[kind] for kind in schema if _is_whole(schema, kind)}
        self._types = {kind: types[kind] for kind in self.schema}

    def _stream(self, storage: Storage, names: set[str], start: int) -> Iterator[Message]:
        topics = {
            number: name
            for number, channel in storage.channels.items()
            if (name := _absolute(channel.topic)) in names
            and channel.type == self.topics[name].type
            and channel.encoding in ("cdr", "ros1")
        }
        try:
            messages = storage.messages(topics, start)
            if (first := next(messages, None)) is None:
                return
            messages = chain([first], messages)
            # No CDR starts like this, so compression shows even when metadata.yaml is lost.
            if not self.ros1 and first[2].startswith(ZSTD_MAGIC):
                messages = ((name, stamp, zstd.decompress(raw)) for name, stamp, raw in messages)
            yield from messages
        except Exception as error:  # Each format and each decompressor has errors of its own.
            raise RspkfError(
                f"{self.path} is damaged in the middle: {error}. Try another copy, or repair it "
                "with 'mcap recover', 'sqlite3 .recover' or 'rosbag reindex'."
            ) from error


def _absolute(topic: str) -> str:
    return topic if topic.startswith("/") else f"/{topic}"


def _is_whole(schema: Schema, kind: str) -> bool:
    try:
        definitions.types_used(schema, kind)
    except RspkfError:
        return False
    return True
