"""Find the files that make up a bag, and open each by its content."""

import re
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

import yaml

from rspkf_ros.bags import mcap, ros1, sqlite
from rspkf_ros.bags.storage import ZSTD_MAGIC, Storage, zstd
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import read_text
from rspkf_ros.own_outputs import METADATA

MAX_METADATA_BYTES = 1 << 24

_SUFFIXES = (".mcap", ".db3", ".bag", ".bag.active", ".mcap.zstd", ".db3.zstd")
_EXPECTED = "Give a rosbag2 folder, or an .mcap, .db3 or ROS 1 .bag file."


def find_bags(path: Path) -> list[Path]:
    """The bags in a folder of bags, in order, or else the path itself."""
    entries = list(path.iterdir()) if path.is_dir() and not (path / METADATA).exists() else []
    files = [entry for entry in entries if entry.name.endswith(_SUFFIXES) and entry.is_file()]
    folders = [
        entry
        for entry in entries
        if entry.is_dir() and any(f.name.endswith((METADATA, *_SUFFIXES)) for f in entry.iterdir())
    ]
    # The parts of one recording that lost its metadata.yaml are numbered after their folder.
    is_split = all(re.match(rf"{re.escape(path.resolve().name)}_\d+\.", f.name) for f in files)
    if not path.exists():
        raise RspkfError(f"{path} does not exist. {_EXPECTED}")
    if is_split and not folders:
        return [path]
    return sorted(files + folders, key=lambda entry: _natural(entry.name))


def _natural(name: str) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def find_files(path: Path, warn: Callable[[str], None]) -> tuple[list[Path], dict[str, Any]]:
    """The storage files of a bag in order, and what its metadata.yaml says, if anything."""
    if not path.exists():
        raise RspkfError(f"{path} does not exist. {_EXPECTED}")
    if path.name == METADATA:
        path = path.parent
    if not path.is_dir():
        if not path.is_file():
            raise RspkfError(f"{path} is not an ordinary file. {_EXPECTED}")
        names, metadata = _read_metadata(path.parent)
        return [path], metadata if path.name in names else {}

    present = {file.name for file in path.iterdir() if file.name.endswith(_SUFFIXES)}
    # A recorder that died while compressing leaves the original beside half an archive.
    present -= {f"{name}.zstd" for name in present}
    names, metadata = _read_metadata(path)
    if listed := [name for name in names if (path / name).is_file()]:
        if missing := sorted(set(names) - set(listed)):
            warn(f"{path} lacks {', '.join(missing)}. Reading its other files.")
        if extra := sorted(present - {*names, *(name.removesuffix(".zstd") for name in names)}):
            warn(f"{path / METADATA} does not list {', '.join(extra)}, so that is not read.")
        return [path / name for name in listed], metadata

    if not present:
        inner = sorted(file.parent for file in path.glob(f"*/{METADATA}"))
        mend = f"Give one of the bags inside it, such as {inner[0]}." if inner else _EXPECTED
        raise RspkfError(f"{path} holds no recording. {mend}")
    ordered = sorted(present, key=_natural)
    warn(f"{path} has no usable {METADATA}. Reading {', '.join(ordered)} as one recording.")
    return [path / name for name in ordered], metadata


def open_storage(path: Path, scratch: Callable[[], Path]) -> Storage:
    """Open one file. `scratch` makes a temporary folder."""
    whole, readable = True, path
    if _head(path).startswith(ZSTD_MAGIC):
        readable = scratch() / path.stem
        whole = _decompress(path, readable)
    head = _head(readable)
    storage: Storage
    if head.startswith(mcap.MAGIC):
        storage = mcap.McapStorage(readable)
    elif head.startswith(ros1.MAGIC):
        storage = ros1.Ros1Storage(readable)
    elif head.startswith(sqlite.MAGIC):
        storage = sqlite.SqliteStorage(readable, scratch)
    elif head.startswith(b"version https:"):
        raise RspkfError(f"{path} is a Git LFS pointer, not a bag. Run 'git lfs pull'.")
    else:
        raise RspkfError(f"{path} is {'not a bag' if head else 'empty'}. {_EXPECTED}")
    storage.damaged |= not whole
    return storage


def _read_metadata(folder: Path) -> tuple[list[str], dict[str, Any]]:
    """Nothing, if the file is absent or broken: the storage files can speak for themselves."""
    try:
        text = read_text(folder / METADATA, MAX_METADATA_BYTES)
        metadata = yaml.safe_load(text)["rosbag2_bagfile_information"]
        return [PurePath(name).name for name in metadata["relative_file_paths"]], metadata
    except (RspkfError, yaml.YAMLError, KeyError, TypeError, ValueError, RecursionError):
        return [], {}


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _decompress(source: Path, target: Path) -> bool:
    """Unpack what can be unpacked, and say whether that was all."""
    with zstd.open(source) as packed, target.open("wb") as plain:
        try:
            while data := packed.read1(1 << 16):
                plain.write(data)
        except (EOFError, zstd.ZstdError):
            return False
    return True
