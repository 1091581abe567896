"""What the filter believes after a message."""

from typing import NamedTuple

from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.jit.vectors import padded


class Layout(NamedTuple):
    """Where the mean and the covariance lie in a belief."""

    states: tuple[str, ...]
    covariance_at: int
    size: int
    """The states, and the error terms that follow them."""

    def covariance_indices(self, with_terms: bool = False) -> list[list[int]]:
        """The place of each entry of the covariance."""
        n, side = self.size if with_terms else len(self.states), padded(self.size)
        return [[self.covariance_at + i * side + j for j in range(n)] for i in range(n)]

    def joint_covariance(self, belief: Vector) -> Matrix:
        """A view of that of the states and the terms."""
        size, start = self.size, self.covariance_at
        return belief[start : start + size * padded(size)].reshape(size, -1)[:, :size]


class Estimate(NamedTuple):
    """The newest estimate after one message, and what became of that message."""

    stamp: int
    """Of the estimate, in nanoseconds. It is not the message's if that was late or refused."""
    source: str
    status: str
    """`used`, or the reason for refusing the message."""
    nis: float
    """The normalised innovation squared, or NaN if there was no measurement."""
    theta: float
    values: int
    """How many measured values the update took: the degrees of freedom of `nis`."""
    belief: Vector
    layout: Layout

    @property
    def time(self) -> float:
        """The stamp in seconds."""
        return self.stamp / 1e9

    @property
    def mean(self) -> Vector:
        """(n,), in the order of the model's `states`."""
        return self.belief[: len(self.layout.states)].copy()

    @property
    def covariance(self) -> Matrix:
        """The least favorable covariance, (n, n)."""
        n = len(self.layout.states)
        return self.layout.joint_covariance(self.belief)[:n, :n].copy()

    @property
    def state(self) -> dict[str, float]:
        """The mean by name."""
        return dict(zip(self.layout.states, self.mean.tolist(), strict=True))
