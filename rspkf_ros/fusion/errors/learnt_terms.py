"""What a belief says of each error term."""

from typing import NamedTuple

import numpy as np

from rspkf_ros.jit.records import Matrix
from rspkf_ros.model.terms import Term


class LearntTerm(NamedTuple):
    """One error term, beside what the file's `factor`, `offset`, `delay` and `mount` correct."""

    term: Term
    mean: float
    """A scale of 0.02 reads 2% high, and a delay of 0.1 is stamped that late. 0 if it is slow."""
    deviation: float
    """Of that mean. For a slow error it is the error's size, and 0 until the sensor is heard."""
    prior_deviation: float
    white_factor: float = 1.0
    slow_factor: float = 1.0
    """For a slow error: what has been learnt of the noise's variance and of its own."""

    @property
    def name(self) -> str:
        """Such as `uwb.scale_range`."""
        return f"{self.term.source}.{self.term.name}"


def explained_covariance(covariance: Matrix, states: list[int], terms: list[int]) -> Matrix:
    """The part of some states' covariance that knowing these terms would remove."""
    terms = [place for place in terms if covariance[place, place] > 0]
    deviations = np.sqrt(covariance.diagonal()[terms])
    cross = covariance[np.ix_(states, terms)] / deviations
    correlation = covariance[np.ix_(terms, terms)] / np.outer(deviations, deviations)
    return cross @ np.linalg.pinv(correlation, hermitian=True) @ cross.T
