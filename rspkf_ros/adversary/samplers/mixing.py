"""How well chains have mixed: split R-hat and effective sample size, both on normalised ranks."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Array = NDArray[np.float64]

MOST_R_HAT = 1.1
LEAST_ESS = 40.0


def _split_scores(series: Array) -> Array:
    """Each half of each chain as a chain, with normal scores of the ranks. Ties share theirs."""
    half = series.shape[1] // 2
    halves = np.vstack([series[:, :half], series[:, -half:]])
    _, which, counts = np.unique(halves, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 0.375) / (halves.size + 0.25))[which].reshape(halves.shape)


def mixing(series: Array, thin: int = 1) -> tuple[float, float, float]:
    """R-hat of (chains, iterations), and the autocorrelation times before and after thinning."""
    scores = _split_scores(series)
    length = scores.shape[1]
    means = scores.mean(axis=1)
    spectrum = np.abs(np.fft.rfft(scores - means[:, None], 2 * length)) ** 2
    covariance = np.fft.irfft(spectrum.mean(axis=0))[:length] / length
    within, pooled = covariance[0] * length / (length - 1), covariance[0] + means.var(ddof=1)
    if not within > 1e-20:
        return np.inf, float(series.shape[1]), series.shape[1] / thin
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    # Geyer's rule: sum pairs of lags while they stay positive and fall.
    pairs = np.minimum.accumulate(correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    pairs = pairs[pairs > 0]
    thinned = 1 + 2 * correlation[thin : 2 * len(pairs) : thin].sum()
    return float(np.sqrt(pooled / within)), max(2 * pairs.sum() - 1, 1.0), max(thinned, 1.0)


@dataclass
class Diagnostics:
    """What a sampler did. Nominal data is drawn directly, and keeps the defaults."""

    sampler: str
    ess: float
    """The effective size of the samples that were returned."""
    proposal: str = "nominal"
    burn_in: int = 0
    thin: int = 1
    step: float = 1.0
    """The mean share of the run that a proposal redraws. At 1, proposals are independent."""
    accepted: NDArray[np.bool_] = field(default_factory=lambda: np.ones((1, 0), bool))
    """(chains, iterations), burn-in included."""
    chain_ess: float | None = None
    """The effective size of all iterations after burn-in."""
    r_hat: float | None = None
    monte_carlo_r: NDArray[np.int64] = field(default_factory=lambda: np.zeros(1, np.int64))
    """At index r, how many estimates of M_t took r points, in accepted and rejected proposals."""
    bounded: bool = False
    """Whether the target was the one with a bounded tilt."""
    warnings: list[str] = field(default_factory=list)

    @property
    def acceptance(self) -> float:
        """The share of proposals accepted after burn-in."""
        later = self.accepted[:, self.burn_in :]
        return float(later.mean()) if later.size else 1.0

    @property
    def acceptance_history(self) -> Array:
        """(chains, iterations): the share accepted so far."""
        return np.cumsum(self.accepted, axis=1) / np.arange(1, self.accepted.shape[1] + 1)

    @property
    def mixed(self) -> bool:
        """Whether the chains agree, and were long enough to tell."""
        if self.r_hat is None or self.chain_ess is None:
            return True
        return self.r_hat <= MOST_R_HAT and self.chain_ess >= LEAST_ESS

    def judge(self, summaries: Array, samples: int) -> None:
        """Take the worst figures over (chains, iterations, quantities) after burn-in."""
        chains, length, _ = summaries.shape
        found = np.array([[np.inf, length, length / self.thin]])
        if length >= 4:
            varying = [s for s in np.moveaxis(summaries, 2, 0) if np.ptp(s) > 0]
            found = np.array([mixing(series, self.thin) for series in varying] or found)
        self.r_hat, time, thinned = found.max(axis=0).tolist()
        self.chain_ess = chains * length / time
        self.ess = min(max(samples / thinned, 1.0), float(samples))

    def summary(self) -> dict[str, Any]:
        """The figures, for JSON."""
        plain = ("sampler", "proposal", "burn_in", "thin", "step", "acceptance", "ess", "chain_ess")
        found = {name: getattr(self, name) for name in (*plain, "mixed", "bounded", "warnings")}
        found["chains"], found["iterations"] = self.accepted.shape
        found["r_hat"] = self.r_hat if self.r_hat != np.inf else None
        if total := self.monte_carlo_r.sum():
            places = [0.5, total / 4, total / 2, 3 * total / 4, total]
            quantiles = np.searchsorted(np.cumsum(self.monte_carlo_r), places).tolist()
            names = ("min", "lower_quartile", "median", "upper_quartile", "max")
            found["monte_carlo_r"] = dict(zip(names, quantiles, strict=True))
        return found
