"""Read a message in compiled code, if it has the lengths and the texts of an earlier one.

Nearly every message of a topic does. Its numbers then lie in the same places, and all that was
made of its texts, such as a sensor's mount, still holds.
"""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from struct import calcsize

import numpy as np

from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.raw_bytes import number_at
from rspkf_ros.jit.records import Integers, Record, Vector
from rspkf_ros.messages.decoder import Place

OTHER_SHAPE = -(2**63)
"""In place of a stamp."""


class Shape(Record):
    """Offsets are into the message's bytes."""

    source: int
    delay: int
    elements: int
    fixed: Integers  # The offset and the value of each byte that must be the same.
    fields: Integers  # The offset, `struct` code and place in `values` of each number.
    stamp: Integers  # The offset and code of its seconds, then of its nanoseconds. Or empty.
    values: Vector


@compiled
def gather(shape: Shape, raw: bytes, arrival: int) -> int:
    """Fill `values` from a message of the right length, and return its stamp."""
    fixed, fields, stamp = shape.fixed, shape.fields, shape.stamp
    for k in range(0, len(fixed), 2):
        if raw[fixed[k]] != fixed[k + 1]:
            return OTHER_SHAPE
    for k in range(0, len(fields), 3):
        shape.values[fields[k + 2]] = number_at(raw, fields[k], fields[k + 1])
    if not len(stamp):
        return arrival
    seconds, nanoseconds = number_at(raw, stamp[0], stamp[1]), number_at(raw, stamp[2], stamp[3])
    return int(seconds) * 1_000_000_000 + int(nanoseconds)


@dataclass(slots=True)
class KnownShape:
    """That of one little-endian message."""

    shape: Shape
    values: "array[float]"
    """The memory of the shape's."""
    elements: int
    version: int
    """Of the frames from which its mounts came."""


def shape_of(
    raw: bytes, fixed: Iterable[Place], stamp: Sequence[Place], places: Sequence[Place | None]
) -> Shape:
    """`places` has one for each value, or None for a value that is no number of the message."""
    offsets = [at + i for at, code in fixed for i in range(calcsize(f"<{code}"))]
    return Shape(
        fixed=_flat([(at, raw[at]) for at in offsets]),
        fields=_flat([(place[0], ord(place[1]), i) for i, place in enumerate(places) if place]),
        stamp=_flat([(at, ord(code)) for at, code in stamp]),
    )


def _flat(rows: Sequence[Sequence[int]]) -> Integers:
    return np.array(rows, np.int64).ravel()
