"""A sensor or an input: which fields it reads, and the kernels that make use of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.core.sigma_point_filter import Axes
from rspkf_ros.errors import RspkfError
from rspkf_ros.expressions.graph import Node, reachable
from rspkf_ros.expressions.program import Program
from rspkf_ros.jit.codes import Code
from rspkf_ros.messages.reads import Read
from rspkf_ros.messages.schema import FieldPath, Schema, find_field, has_header, names_path
from rspkf_ros.model.terms import Term
from rspkf_ros.parameters.document import Tree

TRANSFORMS = {"mount": "lever", "origin": "origin_shift"}
"""The rotation and the shift from the sensor to the base, and from its frame to the world."""


class Preparation(NamedTuple):
    """What is worked out at the mean for each element, in this order. There are m channels."""

    valid: Node
    known: Node
    """Whether its keys are in their tables."""
    tolerance: Node
    spares: Node
    applies: Node
    subject: Node
    """Which landmark it is of."""
    failed_check: Node
    """The first of its `checks` that does not hold, counted from 1."""
    active: list[Node]
    """Each channel's `when`."""
    measured: list[Node]
    noise: list[Node]
    """R: its diagonal, or all m² entries if the channels are correlated."""

    @property
    def outputs(self) -> list[Node]:
        """All of them."""
        conditions = self.valid, self.known, self.tolerance, self.spares, self.applies
        labels = self.subject, self.failed_check
        return [*conditions, *labels, *self.active, *self.measured, *self.noise]


class Start(Code):
    """What a start rule's kernel says first."""

    NOT_DUE = 0
    INSTEAD_OF_UPDATE = 1
    BEFORE_UPDATE = 2


class Occasion(Code):
    """Bits for when a start rule is tried. They are named as in its `at`."""

    START = 1
    STEP = 2
    EITHER = 3


@dataclass(frozen=True, eq=False)
class Source:
    """A message's numbers are its `transforms` (x y z qx qy qz qw each), its `reads`, and then
    `element_reads` for each element. A kernel sees those of one element, then the element's index.
    """

    name: str
    key: str
    settings: Tree
    is_input: bool
    each: FieldPath | None
    transforms: tuple[str, ...]
    """Those of `TRANSFORMS` that must be looked up in tf."""
    reads: tuple[Read, ...]
    element_reads: tuple[Read, ...]
    declared: Mapping[Read, str]
    """Every field that the file names, used or not, with its key."""
    numeric: frozenset[Read]
    """The reads that cannot be text."""
    channels: tuple[str, ...]
    variance_scale: tuple[float, ...]
    spared: tuple[int, ...]
    sees_world: tuple[bool, ...]
    """For each channel, whether it would see the whole robot turn. False if no states turn."""
    reads_rate: tuple[bool, ...]
    """For each channel: see `StateSpace.free_rates`."""
    turning_axes: tuple[Axes, ...]
    """For each point or vector that turns. Along the world's, `observe` takes a plain error."""
    correlated: bool
    linear: bool
    """Whether h is affine in the states."""
    preparation: Preparation
    prepare: Program
    """The kernel of that."""
    observe: Program
    """h for each channel, at the sigma points."""
    reports: Program
    """The value of each of `QUANTITIES`, NaN if absent; their variances; the anchor; the misfit."""
    gyro_biases: tuple[int, ...]
    """The place of each axis's bias state, or -1."""
    keep: Program
    keep_places: tuple[int, ...]
    starts: tuple[tuple[int, Program], ...]
    """Each rule's flag in the scope, and its kernel: a `Start`, n means, n variances (or -1),
    and the element's squared miss of the present mean, in its stated deviations."""
    terms: tuple[Term, ...]
    unseen_pairs: tuple[tuple[int, int], ...]
    unseen: Program
    """For each of those pairs of a state and a term: the state's error that would hide a unit of
    the term's from this source, at the mean."""

    @property
    def topic(self) -> str:
        """As written in the file."""
        return self.settings["topic"]

    @property
    def type(self) -> str:
        """As `package/msg/Name`."""
        return self.settings["type"]

    @property
    def is_needed(self) -> bool:
        """Whether a bag must have its messages."""
        return self.settings["enabled"] and not self.settings["optional"]

    @property
    def is_on_shared_topic(self) -> bool:
        """Whether a message may be another's, and then gets no answer."""
        return bool(self.settings["only"]["table"] or any(names_path(r.path) for r in self.reads))

    @property
    def delay(self) -> int:
        """In nanoseconds."""
        return round(self.settings["delay"] * 1e9)

    def header_at(self, schema: Schema) -> FieldPath | None:
        """What holds its header, if anything: the message or, under `only`, each element."""
        if has_header(schema, self.type):
            return ()
        if self.each and self.settings["only"]["field"]:
            kind = find_field(schema, self.type, (*self.each, 0)).type
            return (*self.each, None) if kind in schema and has_header(schema, kind) else None
        return None

    @property
    def start_occasions(self) -> list[int]:
        """The `Occasion` of each start rule."""
        return [Occasion[rule["at"].upper()] for rule in self.settings["start"].values()]

    @property
    def programs(self) -> list[Program]:
        """All of its kernels."""
        starts = (program for _, program in self.starts)
        return [self.prepare, self.observe, self.reports, self.keep, self.unseen, *starts]

    @property
    def are_measured(self) -> list[bool]:
        """Whether a message has a say in each channel, as it has none in "no side slip"."""
        return [
            any(node.op == "read" and isinstance(node.value, Read) for node in reachable(pair))
            for pair in zip(self.preparation.measured, self.observe.outputs, strict=True)
        ]

    @property
    def reported(self) -> tuple[str, ...]:
        """Those of `QUANTITIES` that it reports."""
        return tuple(self.settings["reports"]["values"] or ())


def check_covariance(matrix: Any, what: str, definite: bool) -> None:
    """Refuse a matrix that cannot be a covariance."""
    if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
        raise RspkfError(f"{what} is not symmetric. Check the entries across the diagonal.")
    scales = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    with np.errstate(all="ignore"):
        correlation = np.clip(matrix / np.outer(scales, scales), -2, 2)
    if np.linalg.eigvalsh(correlation)[0] <= (1e-14 if definite else -1e-9):
        raise RspkfError(f"{what} is not positive definite. Check for a negative variance.")
