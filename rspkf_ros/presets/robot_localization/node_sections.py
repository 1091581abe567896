"""Find the filters and navsat_transform in robot_localization's files, and read their keys."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rspkf_ros.errors import RspkfError
from rspkf_ros.parameters.declare import Type
from rspkf_ros.parameters.yaml_reader import Item, read_yaml

SENSOR = re.compile(r"(odom|pose|twist|imu)(\d+)")

_NAVSAT_KEYS = {"magnetic_declination_radians", "yaw_offset", "wait_for_datum", "use_odometry_yaw"}


class Keys:
    """One node's parameters. Each is taken once, so what is left had no use."""

    def __init__(self, path: Path, pattern: str, items: dict[str, Item]) -> None:
        self.path, self.pattern, self.left = path, pattern, dict(items)
        self.name = pattern.rpartition("/")[2]
        self.notes: list[str] = []

    def take(self, key: str, type_: Type, default: Any = None) -> Any:
        """A checked value, or the default."""
        if (item := self.left.pop(key, None)) is None:
            return default
        try:
            if item.fault.startswith("duplicate"):
                self.note(f"{key}: it stands twice, and the later one was taken, as ROS does.")
            elif item.fault:
                raise RspkfError(item.fault)
            return type_.convert(item.plain())
        except RspkfError as error:
            raise RspkfError(f"{self.path}:{item.line}: {key}: {error}") from None

    def drop(self, *keys: str) -> None:
        """Take keys that change nothing in the result."""
        for key in keys:
            self.left.pop(key, None)

    def note(self, text: str) -> None:
        """Name a difference."""
        if text not in self.notes:
            self.notes.append(text)

    def note_leftovers(self) -> None:
        """Name every key that nothing took."""
        if self.left:
            self.note(f"Not carried over: {', '.join(self.left)}.")


def _mappings(item: Item, pattern: str = "") -> Iterator[tuple[str, dict[str, Item]]]:
    """ROS 1 has the keys at the top or under a node's name, and ROS 2 a level below that."""
    if isinstance(item.value, dict):
        yield pattern, item.value
        for key, child in item.value.items():
            inner = pattern if key == "ros__parameters" else f"{pattern}/{key.strip('/')}"
            yield from _mappings(child, inner)


def find_nodes(paths: Sequence[Path]) -> tuple[list[Keys], Keys | None]:
    """The filters, and navsat_transform if it is there."""
    filters, navsat = [], None
    for path in paths:
        found = [
            (
                pattern,
                {key: item for key, item in items.items() if not isinstance(item.value, dict)},
            )
            for pattern, items in _mappings(read_yaml(path))
        ]
        shared = {key: item for p, items in found if p == "/**" for key, item in items.items()}
        for pattern, items in found:
            if any(map(SENSOR.fullmatch, items)):
                filters.append(Keys(path, pattern, shared | items))
            elif _NAVSAT_KEYS & items.keys() or (items and "navsat_transform" in pattern):
                navsat = navsat or Keys(path, pattern, items)
    if not filters:
        raise RspkfError(
            f"{paths[0]} has no odom0, pose0, twist0 or imu0. Give an EKF or UKF's file."
        )
    return filters, navsat
