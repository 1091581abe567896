"""Sensors with no kind that see a preset's position, and so put the robot in a map."""

import re
from collections.abc import Mapping
from typing import Any

from rspkf_ros.expressions.algebra import Scalar
from rspkf_ros.parameters.document import Tree
from rspkf_ros.parameters.limits import UNKNOWN_VARIANCE
from rspkf_ros.presets.robot import Robot
from rspkf_ros.presets.symbols import POSITION

_NEARBY = 100.0**2
"""In m². The prior under a curved h, such as a range: sigma points from afar learn nothing."""


def _entries(section: Any) -> Mapping[str, Any]:
    return section if isinstance(section, Mapping) else {}


def _names_behind(text: Any, definitions: Mapping[str, Any]) -> set[str]:
    found, waiting = set[str](), [text]
    while waiting:
        plain = re.sub(
            r"position\s*\[\s*([012])\s*\]", lambda m: POSITION[int(m[1])], str(waiting.pop())
        )
        names = set(re.findall(r"(?<![\w.'\"])[^\W\d]\w*", plain)) - found
        found |= names
        waiting += [definitions[name] for name in names if name in definitions]
    return found | set(POSITION if "position" in found else ())


def add_own_placers(robot: Robot, tree: Tree, sensors: Tree) -> None:
    """Leave unknown what they see of the position, as a kind would."""
    variances: dict[str, float] = {}
    for name, sensor in sensors.items():
        definitions = {**_entries(tree.get("define")), **_entries(_entries(sensor).get("define"))}
        for channel in _entries(_entries(sensor).get("channels")).values():
            model = _entries(channel).get("model")
            seen = _names_behind(model, definitions) & {*POSITION[: 2 if robot.is_flat else 3]}
            is_direct = len(seen) == 1 and not re.search(r"\*\*|\w\(", str(model))
            for axis in seen:
                variances[axis] = max(
                    variances.get(axis, 0), UNKNOWN_VARIANCE if is_direct else _NEARBY
                )
            robot.uses.setdefault(name, set()).update(seen)
    for axis, variance in variances.items():
        robot.leave_unknown(Scalar(axis), variance)
    robot.measured |= variances.keys()
    robot.is_placed_by_hand = not variances.keys().isdisjoint(POSITION[:2])
    robot.checks_gyro |= robot.is_placed_by_hand
