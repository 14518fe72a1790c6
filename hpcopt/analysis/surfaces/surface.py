"""One result's surface over some settings, in the result's own units."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from hpcopt.analysis.surfaces.embedding import Embedding
from hpcopt.analysis.surfaces.evidence import Moments, pooled
from hpcopt.analysis.surfaces.likelihoods import Counts, Means
from hpcopt.analysis.surfaces.process import Posterior

_ALMOST_NEVER = 0.01
_THREAD_POOLS = ThreadpoolController()


class Effort(NamedTuple):
    knots: int
    steps: int  # A fit takes this many steps towards the likeliest smoothness.


THOROUGH = Effort(300, 16)


class Surface:
    """A surface through `evidence`, which is shaped (setting, instance) and must hold at least one value."""

    def __init__(self, places: Embedding, evidence: Moments, effort: Effort, start: np.ndarray | None = None) -> None:
        self.pooled = runs, means, _, _ = pooled(evidence)
        self.is_rate = evidence.is_binary
        # Threads would change the order of sums, and so the runs that a search asks for.
        with _THREAD_POOLS.limit(limits=1):
            self.likelihood = Counts(means * runs, runs) if self.is_rate else Means(places, self.pooled)
            self.posterior = Posterior(places, self.likelihood, *effort, start)
        self.estimate = self.likelihood.from_latent(self.posterior.mean)

    def bounds(self, risk: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a lower and an upper bound at each setting, each of which is wrong with probability `risk`."""
        lower, upper = map(self.likelihood.from_latent, self.posterior.bounds(NormalDist().inv_cdf(1 - risk)))
        if not self.is_rate:
            return lower, upper
        # Runs that all agree bound a probit on one side only, which a symmetric interval forgets.
        runs, rates = self.pooled[:2]
        least_rate = (risk / 10) ** (1 / np.maximum(runs, 1e-3))
        lower = np.where(rates == 1, np.maximum(lower, np.minimum(least_rate, self.estimate)), lower)
        upper = np.where(rates == 0, np.minimum(upper, np.maximum(1 - least_rate, self.estimate)), upper)
        # No probit is a rate of exactly 0 or 1, but many true rates are.
        never = (rates == 0) & (lower < _ALMOST_NEVER)
        always = (upper > 1 - _ALMOST_NEVER) & ((rates == 1) | (runs == 0))
        return np.where(never, 0, lower), np.where(always, 1, upper)

    def margin(self, level: float) -> np.ndarray:
        """Return by how many standard errors each setting is above the level."""
        return (self.posterior.mean - self.likelihood.to_latent(level)) / self.posterior.error

    def draws(self, count: int, rng: np.random.Generator, scale: float) -> np.ndarray:
        """Draw from the posterior, shaped (setting, draw), at `scale` times each draw's distance from the estimate."""
        with _THREAD_POOLS.limit(limits=1):
            mean = self.posterior.mean[:, None]
            return self.likelihood.from_latent(mean + scale * (self.posterior.draws(count, rng) - mean))

    def is_flat(self) -> bool:
        """Whether the runs show no setting to differ from any other."""
        mean, error = self.posterior.mean, self.posterior.error
        return bool(np.ptp(self.estimate) == 0 or (mean - 2 * error).max() <= (mean + 2 * error).min())
