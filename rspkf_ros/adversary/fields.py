"""Put a drawn measurement into the fields of its message.

This happens as the filter runs, so that `keep` and `start` see what a bag will hold.
"""

import math
from collections.abc import Iterable

import numpy as np

from rspkf_ros.core.linalg import cholesky, solve_lower, solve_upper
from rspkf_ros.core.manifold import wrap
from rspkf_ros.expressions.graph import Node, reachable
from rspkf_ros.fusion.runtime import SensorRecord
from rspkf_ros.fusion.stacking import WHEN
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.kernel import call
from rspkf_ros.jit.records import Integers, Matrix, Record, Vector
from rspkf_ros.jit.vectors import LANES, matrix
from rspkf_ros.messages.reads import Read
from rspkf_ros.model.source import Source

_NUDGE = 1e-7
_MOST_ITERATIONS = 12


class Link(Record):
    """How the m channels of a source depend on its fields. A slot is a place in its `row`."""

    linear: int
    direct: Integers  # Each channel's slot, if all are plain fields. Else empty.
    free: Integers  # The slots that a measurement may change.
    quaternions: Integers  # Four slots each.
    centred: int  # Whether h or R reads a free slot.
    goal: Vector  # (m,) The wanted value, less h at the mean. NaN for any.
    misses: Matrix  # (1 + free, m) What is left of `goal`, then its slopes.
    saved: Vector
    normal: Matrix
    pivots: Vector
    step: Matrix
    zeros: Matrix
    images: Matrix


find_link = Link.finder()


def _smooth_reads(outputs: Iterable[Node]) -> set[Read]:
    """The fields that these depend on, other than as keys or in conditions."""
    seen: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node not in seen and node.op not in ("row", "<", "<=", "==", "!="):
            seen.add(node)
            waiting += node.args[1:] if node.op == "select" else node.args
    return {node.value for node in seen if node.op == "read" and isinstance(node.value, Read)}


def _values(source: Source) -> list[Node]:
    m = len(source.channels)
    return list(source.prepare.outputs[WHEN + m : WHEN + 2 * m])


def free_reads(source: Source) -> list[Read]:
    """The fields that carry the measurement: those of a channel's value, or else of its h."""
    found: set[Read] = set()
    for value, model in zip(_values(source), source.observe.outputs, strict=True):
        found |= _smooth_reads([value]) or _smooth_reads([model])
    return [
        read for read in (source.element_reads if source.each else source.reads) if read in found
    ]


def quaternions(reads: Iterable[Read]) -> list[list[Read]]:
    """The groups of these that are the x, y, z and w of one field."""
    known = list(reads)
    groups = [
        [read._replace(path=(*read.path[:-1], axis)) for axis in "xyzw"]
        for read in known
        if read.path[-1:] == ("w",)
    ]
    return [group for group in groups if all(part in known for part in group)]


def make_link(source: Source, states: int) -> Link:
    """Work out from a source's expressions which fields to write."""
    m, slots, free = len(source.channels), source.prepare.reads, free_reads(source)
    plain = [value.value for value in _values(source) if value.op == "read" and value.value in free]
    others = reachable([*source.observe.outputs, *source.prepare.outputs[WHEN + 2 * m :]])
    centred = any(node.op == "read" and node.value in free for node in others)
    direct = plain if len(set(plain)) == m and not centred else []
    return Link(
        linear=source.linear,
        direct=np.array([slots[read] for read in direct], np.int64),
        free=np.array([slots[read] for read in free], np.int64),
        quaternions=np.array([slots[r] for group in quaternions(free) for r in group], np.int64),
        centred=centred,
        goal=np.zeros(m),
        misses=np.zeros((1 + len(free), m)),
        saved=np.zeros(len(free)),
        normal=matrix(m, m),
        pivots=np.zeros(m),
        step=matrix(m, 1),
        zeros=matrix(states, LANES),
        images=matrix(m, LANES),
    )


@compiled
def load_row(s: SensorRecord, values: Vector, element: int) -> None:
    """Lay out one element of a message for the kernels."""
    row = s.row
    for i in range(s.shared):
        row[i] = values[i]
    for i in range(s.shared, s.shared + s.per_element):
        row[i] = values[i + element * s.per_element]
    row[len(row) - 1] = element


@compiled
def _miss(s: SensorRecord, link: Link, scope: Vector, out: int) -> float:
    """Fill a row of `misses` from `s.row`, and return its sum of squares."""
    m, squares = len(s.angular), 0.0
    call(s.prepare, scope, s.row, s.row, s.prepared, 0)
    call(s.observe, scope, s.row, link.zeros, link.images, LANES)
    for i in range(m):
        miss = 0.0
        if s.prepared[WHEN + i] != 0 and not math.isnan(link.goal[i]):
            miss = link.goal[i] + link.images[i, 0] - s.prepared[WHEN + m + i]
            miss = wrap(miss) if s.angular[i] else miss
        link.misses[out, i] = miss
        squares += miss * miss
    return squares


@compiled
def _gauss_newton_step(s: SensorRecord, link: Link, scope: Vector) -> None:
    """The smallest change of the free slots that would close the miss."""
    m, row, free, misses = len(s.angular), s.row, link.free, link.misses
    for k in range(len(free)):
        nudge = _NUDGE * max(abs(link.saved[k]), 1.0)
        row[free[k]] = link.saved[k] + nudge
        _miss(s, link, scope, 1 + k)
        row[free[k]] = link.saved[k]
        for i in range(m):
            change = misses[0, i] - misses[1 + k, i]
            slope = (wrap(change) if s.angular[i] else change) / nudge
            misses[1 + k, i] = slope if abs(slope) < 1e300 else 0.0
    for i in range(m):
        link.step[i, 0] = misses[0, i]
        for j in range(i, m):
            link.normal[i, j] = 0.0
            for k in range(len(free)):
                link.normal[i, j] += misses[1 + k, i] * misses[1 + k, j]
    cholesky(link.normal, link.pivots, link.normal, m)
    solve_lower(link.step, link.normal, link.pivots, m, 1)
    solve_upper(link.step, link.normal, link.pivots, m, 1)
    for k in range(len(free)):
        for i in range(m):
            row[free[k]] += misses[1 + k, i] * link.step[i, 0]
    parts = link.quaternions
    for first in range(0, len(parts), 4):
        squares = 0.0
        for k in range(first, first + 4):
            squares += row[parts[k]] ** 2
        for k in range(first, first + 4):
            row[parts[k]] /= math.sqrt(squares)


@compiled
def solve_fields(s: SensorRecord, link: Link, scope: Vector, element: int) -> None:
    """Change one element of `s.values` to meet `goal`. The top of `misses` gets what is left."""
    row, free = s.row, link.free
    load_row(s, s.values, element)
    squares = _miss(s, link, scope, 0)
    for _ in range(_MOST_ITERATIONS):
        if not squares > 1e-17:
            break
        for k in range(len(free)):
            link.saved[k] = row[free[k]]
        _gauss_newton_step(s, link, scope)
        before, squares = squares, _miss(s, link, scope, 0)
        if not squares < before:
            for k in range(len(free)):
                row[free[k]] = link.saved[k]
            _miss(s, link, scope, 0)
            break
    for k in range(len(free)):
        s.values[free[k] + element * s.per_element] = row[free[k]]
