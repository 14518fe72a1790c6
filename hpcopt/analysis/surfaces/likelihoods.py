"""What the runs at each setting say about the surface: counts of hits, or means with their scatter.

The process sees an unbounded scale, and each likelihood converts between that and the user's.
"""

import numpy as np
import scipy  # This loads scipy.special on first use, and most summaries need none of it.

from hpcopt.analysis.surfaces.embedding import Embedding, squared_distances
from hpcopt.analysis.surfaces.evidence import Pooled
from hpcopt.analysis.surfaces.process import Sites

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_LOG_WEIGHTS = np.log(_NODE_WEIGHTS) + _NODES**2 / 2
_EXACT = 1e-10  # A result that never varies gets this variance, on the unbounded scale.
_POOLED_FREEDOM, _NEIGHBOURS, _MOST_REPEATED = 24, 16, 2000
_WIDE, _STEADY = 4, 0.5  # A log scale needs a wider ratio of quartiles, and a lower squared coefficient of variation.


class Counts:
    """Hits among runs, on the probit scale. Where instances are pooled, they need not be whole numbers."""

    is_exact = False

    def __init__(self, hits: np.ndarray, runs: np.ndarray) -> None:
        self.hits, self.runs, self.is_unrepeated = hits, runs, np.zeros(len(runs), bool)

    def to_latent(self, rate: float) -> float:
        return float(scipy.special.ndtri(rate))

    def from_latent(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.special.ndtr(values))

    def first_sites(self) -> Sites:
        rate = (self.hits + 0.25) / (self.runs + 0.5)
        latent = scipy.special.ndtri(rate)
        precision = self.runs * np.exp(-latent * latent) / (2 * np.pi * rate * (1 - rate))
        return Sites(precision, precision * latent)

    def sites(self, at: np.ndarray, mean: np.ndarray, variance: np.ndarray, former: Sites) -> Sites:
        """Match the moments of the prediction times the binomial, by quadrature around their last estimate."""
        precision = 1 / variance + former.precision
        nodes = ((mean / variance + former.weighted) / precision)[:, None] + _NODES / np.sqrt(precision)[:, None]
        hits, misses = self.hits[at, None], (self.runs - self.hits)[at, None]
        lesser = scipy.special.log_ndtr(-np.abs(nodes))
        greater = np.log1p(-np.exp(lesser))
        logs = np.where(nodes < 0, hits * lesser + misses * greater, hits * greater + misses * lesser)
        logs += _LOG_WEIGHTS - (nodes - mean[:, None]) ** 2 / (2 * variance[:, None])
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        centre = (weights * nodes).sum(axis=1)
        spread = np.maximum((weights * (nodes - centre[:, None]) ** 2).sum(axis=1), 0.25 / precision)
        # One run cannot add more than 1 to the precision of a probit, nor take any away.
        gained = np.clip(1 / spread - 1 / variance, 1e-6, self.runs[at])
        return Sites(gained, centre * (gained + 1 / variance) - mean / variance)


class Means:
    """The likelihood of each setting's mean, given the scatter of its runs.

    Positive means that span a wide range and scatter little are fitted by their logarithm.
    """

    def __init__(self, places: Embedding, pooled: Pooled) -> None:
        runs, means, squares, freedom = pooled
        seen, repeated = runs > 0, freedom > 0
        low, high = means[seen].min(), means[seen].max()
        self._is_log = bool(low > 0 and np.quantile(means[seen], 0.75) > _WIDE * np.quantile(means[seen], 0.25))
        if self._is_log and repeated.any():
            self._is_log = (squares[repeated] / means[repeated] ** 2).sum() < _STEADY * freedom.sum()
        values = np.where(seen, means, high)
        squares = squares / values**2 if self._is_log else squares
        self.is_exact = bool(repeated.any() and not squares.any())
        self.is_unrepeated = seen & ~repeated & (not self.is_exact)
        errors = np.zeros(len(runs))
        if squares.any():
            errors[seen] = _variances(places.rows, np.flatnonzero(seen), squares, freedom) / runs[seen]
        # The logarithm of a noisy mean is too low by about half its variance.
        values = np.log(values) + errors / 2 if self._is_log else values
        self._centre = float(values[seen].mean()) if low < high else float(values[0])
        self._unit = float(np.sqrt(values[seen].var() + errors[seen].mean()))
        unit = self._unit or 1.0
        precision = seen / (errors / unit**2 + _EXACT)
        self._sites = Sites(precision, precision * (values - self._centre) / unit)

    def to_latent(self, value: float) -> float:
        if self._is_log and value <= 0:
            return -np.inf
        return float((np.log(value) if self._is_log else value) - self._centre) / (self._unit or 1e-150)

    def from_latent(self, values: np.ndarray) -> np.ndarray:
        values = self._centre + self._unit * values
        return np.exp(values) if self._is_log else values

    def first_sites(self) -> Sites:
        return self._sites

    def sites(self, at: np.ndarray, mean: np.ndarray, variance: np.ndarray, former: Sites) -> None:
        return None


def _variances(rows: np.ndarray, at: np.ndarray, squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The variance of one run at some settings. A few runs say little about it, so the nearest others lend theirs."""
    repeated = np.flatnonzero(freedom > 0)
    repeated = repeated[:: -(-len(repeated) // _MOST_REPEATED)]
    near, borrowed = min(_NEIGHBOURS, len(repeated)), []
    for start in range(0, len(at), 1024):
        distances = squared_distances(rows[at[start : start + 1024]], rows[repeated])
        nearest = repeated[np.argpartition(distances, near - 1, axis=1)[:, :near]]
        weights = np.minimum(freedom[nearest], 4)  # A setting with many runs must not speak for the whole region.
        borrowed.append((weights * squares[nearest] / freedom[nearest]).sum(axis=1) / weights.sum(axis=1))
    # A result that has not varied in a few runs may still have rare values.
    usual = np.concatenate(borrowed) + squares.sum() / freedom.sum() / 100
    return np.asarray((squares[at] + _POOLED_FREEDOM * usual) / (freedom[at] + _POOLED_FREEDOM))
