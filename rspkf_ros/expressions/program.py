"""The part of a graph that becomes one kernel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from rspkf_ros.expressions.graph import Node, reachable


@dataclass(eq=False)
class Program:
    """Graph outputs that become one kernel (see `jit.kernel`)."""

    outputs: Sequence[Node]
    per_point: bool = False
    reads: Mapping[Any, int] = field(default_factory=dict)
    """Where the value of each `read` leaf lies."""
    points: int = 0
    """How many columns of the sigma points it needs, if not all."""
    address: int = 0
    """Set by `compile_programs`."""

    @property
    def nodes(self) -> list[Node]:
        """All that the outputs need, each after its arguments."""
        return reachable(self.outputs)

    def states_from(self, first: int) -> list[int]:
        """The places, from `first` on, in which it reads a point's offset."""
        varying = reachable(self.outputs, attrgetter("varying"))
        return sorted(n.value for n in varying if n.op == "offset" and n.value >= first)
