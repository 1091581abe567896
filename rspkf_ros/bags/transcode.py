"""Turn a bag's messages into those of the installed distribution.

Layouts differ: `sensor_msgs/Range` gained a variance after Humble, and ROS 1 headers have `seq`.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from rspkf_ros.bags.definitions import HEADER, types_used
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.messages.decoder import CODES
from rspkf_ros.messages.encoder import encode
from rspkf_ros.messages.schema import Schema

_log = logging.getLogger("rspkf")


def _layout(schema: Schema, type_: str) -> dict[str, tuple[str, int | None]]:
    """Every field under a type, in order. Primitives of one width and kind count as the same."""
    return {
        f"{name}.{field.name}": (CODES.get(field.type, field.type), field.length)
        for name in sorted(types_used(schema, type_) - {HEADER})
        for field in schema[name]
    }


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    names = getattr(value, "__dataclass_fields__", None)
    return value if names is None else {name: _plain(getattr(value, name)) for name in names}


def transcoder(bag: Bag, topic: str, installed: Schema) -> Callable[[bytes], bytes]:
    """A function from a topic's stored bytes to bytes that can be published."""
    type_ = bag.topics[topic].type
    theirs, ours = _layout(bag.schema, type_), _layout(installed, type_)
    if list(theirs.items()) == list(ours.items()):
        return partial(bag.to_cdr, topic)
    if changed := [key for key in theirs.keys() & ours.keys() if theirs[key] != ours[key]]:
        raise RspkfError(
            f"{min(changed)} has one type in {bag.path} and another in the installed package. "
            "Source the version that recorded the bag, or filter it with 'rspkf run'."
        )
    if odd := sorted(theirs.keys() ^ ours.keys()):
        text = "%s: only one of the bag and the installed package has %s. The filter gets 0 for it."
        _log.warning(text, topic, ", ".join(odd))
    return lambda raw: encode(installed, type_, _plain(bag.decode(topic, raw)))
