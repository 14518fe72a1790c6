"""A Gaussian process over the settings, fitted by expectation propagation (Minka, 2001).

The value at a setting is a smooth part plus a local deviation. The smooth part has a Matérn kernel with a length for
each coordinate, and rests on a limited number of knots (FITC: Snelson and Ghahramani, 2006). The deviations are
independent, and larger where the smooth part is steep. That is what keeps the intervals honest beside a cliff, which
any smooth function rounds off.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from hpcopt.analysis.surfaces.embedding import Embedding, squared_distances

_OFFSET = 4.0  # This is the prior variance of the overall level.
_JITTER = 1e-7
_DAMPING = 0.8
# Intervals allow for a cliff that the fit has rounded off. Its variance, for each unit of squared steepness, is as many
# standard errors above the estimate as the runs leave room for, up to that of a sheer drop. A gentle rise hides none.
_CLIFF_ERRORS, _SHEER, _GENTLE = 2, 1.5, 0.5
_RESOLUTION = 0.06  # The kernel resolves no less than this share of one of its lengths.
_MOST_LEARNT_FROM = 1500  # The hyperparameters are learnt from at most this many settings.
_BLOCK = 4096  # This many settings are predicted at once.
# The logarithms of the amplitude, the least deviation, and the deviation for each unit of steepness. Lengths follow.
_AMPLITUDE, _DEVIATION, _CLIFF, _LENGTHS = range(4)
_PRIOR_MEANS, _PRIOR_SPREADS = np.log([1.0, 0.05, 0.3]), np.array([0.7, 1.0, 1.0])


class Sites(NamedTuple):
    """Each setting's runs, summed up as one Gaussian observation. Both numbers are 0 where there are no runs."""

    precision: np.ndarray
    weighted: np.ndarray  # This is the observation times its precision.


class SiteLikelihood(Protocol):
    is_unrepeated: np.ndarray  # These settings have one value, which may deviate by chance.

    def first_sites(self) -> Sites: ...

    def sites(self, at: np.ndarray, mean: np.ndarray, variance: np.ndarray, former: Sites) -> Sites | None:
        """Improve some settings' sites, given what all others predict there. Return None if the first were exact."""


class Posterior:
    """The `mean` and standard `error` at every place. `hyperparameters` can start a later fit."""

    def __init__(
        self, places: Embedding, likelihood: SiteLikelihood, knots: int, steps: int, start: np.ndarray | None = None
    ) -> None:
        count = len(places.names)
        self._places, self._likelihood, self._sites = places, likelihood, likelihood.first_sites()
        self._prior = np.append(_PRIOR_MEANS, np.full(count, math.log(0.6 * math.sqrt(max(count, 1)))))
        self.hyperparameters = self._prior if start is None else start
        seen = np.flatnonzero(self._sites.precision > 0)
        sample = seen if len(seen) <= _MOST_LEARNT_FROM else _informative(seen, self._sites.precision)
        self._learn(sample, knots, steps, 0.4 if start is None else 0.2)
        self._place_knots(seen, knots, 2 if len(sample) == len(seen) else 5)
        self._predict()

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw surfaces from the posterior, shaped (place, draw)."""
        weights = self._weights[:, None] + self._root.T @ rng.standard_normal((len(self._weights), count))
        through_knots = self._whitener.T @ weights
        smooth = np.concatenate([self._kernel(rows)[0] @ through_knots for rows in self._blocks()])
        shrink, own = self._shrink[:, None], self._own[:, None]
        deviations = np.sqrt(shrink * own) * rng.standard_normal(smooth.shape)
        return np.asarray(shrink * (smooth + own * self._sites.weighted[:, None]) + deviations)

    def _learn(self, at: np.ndarray, knots: int, steps: int, stride: float) -> None:
        """Climb the marginal likelihood by resilient steps, which need only the signs of its slopes."""
        strides, former = np.full(len(self._prior), stride), np.zeros(len(self._prior))
        spreads = np.append(_PRIOR_SPREADS, np.ones(len(self._prior) - _LENGTHS))
        self._place_knots(at, knots, 2)
        for step in range(steps):
            slopes = self._slopes(at) - (self.hyperparameters - self._prior) / spreads**2
            strides *= np.where(slopes * former < 0, 0.5, np.where(slopes * former > 0, 1.2, 1))
            former = slopes
            self.hyperparameters = self.hyperparameters + np.sign(slopes) * np.minimum(strides, 0.7)
            self.hyperparameters = np.clip(self.hyperparameters, self._prior - 6, self._prior + 4)
            if step < steps - 1:
                self._featurise(at, self._heights)
                self._condition(at)

    def _place_knots(self, at: np.ndarray, knots: int, passes: int) -> None:
        """Choose knots among the settings `at`, and condition on those settings."""
        self._knots = at[_spread_out(self._scaled(at), self._sites.precision[at], knots)]
        self._featurise(at, np.zeros(len(self._knots)))
        self._condition(at)
        self._featurise(at, self._heights)
        for _ in range(passes - 1):
            self._condition(at)

    def _scaled(self, at: np.ndarray | slice) -> np.ndarray:
        return np.asarray(self._places.rows[at] / np.exp(self.hyperparameters[_LENGTHS:])[self._places.owners])

    def _kernel(self, at: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the covariance between some places and the knots, its decay, and their squared distances."""
        squares = squared_distances(self._scaled(at), self._scaled(self._knots))
        distance = np.sqrt(3 * squares)
        decay = np.exp(2 * self.hyperparameters[_AMPLITUDE] - distance)
        return decay * (1 + distance) + _OFFSET, decay, squares

    def _featurise(self, at: np.ndarray, heights: np.ndarray) -> None:
        """Compute the features of the settings `at`, given the `heights` of the smooth part at the knots."""
        self._between_knots = self._kernel(self._knots)
        among = self._between_knots[0] + _JITTER * np.eye(len(self._knots))
        self._whitener = _inverse_root(among)
        self._former_through = self._whitener.T @ (self._whitener @ heights)
        self._to_knots = self._kernel(at)
        self._features, self._unexplained, self._steepness = self._describe(self._scaled(at), self._to_knots)

    def _describe(self, rows: np.ndarray, kernel: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return some places' features, the variance that the knots miss there, and the squared steepness."""
        covariance, decay, squares = kernel
        features = covariance @ self._whitener.T
        whole = self._variance(_AMPLITUDE) + _OFFSET
        missed = np.maximum(whole - np.einsum("ij,ij->i", features, features), 0)
        return features, missed, self._steepness_at(rows, decay, squares)

    def _steepness_at(self, rows: np.ndarray, decay: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The squared change of the smooth part over one step, from its slope and its bend.

        A step goes to the next value of a setting, or as far as the kernel can resolve if that is further.
        """
        places, knots, pulls = self._places, self._scaled(self._knots), -3 * decay * self._former_through
        steps = np.maximum(places.steps / np.exp(self.hyperparameters[_LENGTHS:])[places.owners], _RESOLUTION)
        steps *= places.steps > 0
        total = pulls.sum(axis=1)
        slopes = (rows * total[:, None] - pulls @ knots) * steps
        along = squared_distances(rows * steps, knots * steps) * np.sqrt(3 / (squares + 1e-12))
        bends = (steps @ steps) * total - np.einsum("ij,ij->i", pulls, along)
        return np.asarray(np.einsum("ij,ij->i", slopes, slopes) + bends * bends / 4)

    def _condition(self, at: np.ndarray) -> None:
        """Solve for the weights of the features, and improve the sites for the next time."""
        features, sites = self._features, Sites(self._sites.precision[at], self._sites.weighted[at])
        own = self._unexplained + self._variance(_CLIFF) * self._steepness + self._variance(_DEVIATION)
        shrink = 1 / (1 + sites.precision * own)
        self._precision, self._weighted = precision, weighted = sites.precision * shrink, sites.weighted * shrink
        scaled = features * np.sqrt(precision)[:, None]
        self._root = _inverse_root(scaled.T @ scaled + np.eye(len(self._knots)))
        self._weights = self._root.T @ (self._root @ (features.T @ weighted))
        self._heights = self._between_knots[0] @ (self._whitener.T @ self._weights)
        self._rooted = features @ self._root.T
        self._smooth = features @ self._weights
        self._smooth_variance = np.einsum("ij,ij->i", self._rooted, self._rooted)
        rest = np.maximum(1 - precision * self._smooth_variance, 1e-9)
        left_out = (self._smooth - self._smooth_variance * weighted) / rest, self._smooth_variance / rest + own
        if better := self._likelihood.sites(at, *left_out, sites):
            for old, new in zip(self._sites, better, strict=True):
                old[at] += _DAMPING * (new - old[at])

    def _slopes(self, at: np.ndarray) -> np.ndarray:
        """The derivatives of the log marginal likelihood of the sites by the hyperparameters."""
        precision = self._precision
        pull = self._weighted - precision * self._smooth
        diagonal = pull * pull - precision * (1 - precision * self._smooth_variance)
        # With G = pull pull' less the inverse covariance, and its diagonal removed, `half` is G times the features.
        half = np.outer(pull, self._weights) - precision[:, None] * (self._rooted @ self._root)
        half -= diagonal[:, None] * self._features
        to_knots = half @ self._whitener
        between = self._whitener.T @ (self._features.T @ to_knots) / -2
        slopes, knots = np.zeros(len(self._prior)), self._scaled(self._knots)
        slopes[_AMPLITUDE] = diagonal.sum() * self._variance(_AMPLITUDE)
        slopes[_DEVIATION] = diagonal.sum() * self._variance(_DEVIATION)
        slopes[_CLIFF] = diagonal @ self._steepness * self._variance(_CLIFF)
        for weights, (covariance, decay, _), rows in (
            (to_knots, self._to_knots, self._scaled(at)),
            (between, self._between_knots, knots),
        ):
            slopes[_AMPLITUDE] += 2 * (np.vdot(weights, covariance) - _OFFSET * weights.sum())
            weights = 3 * weights * decay
            by_column = weights.sum(axis=1) @ rows**2 + weights.sum(axis=0) @ knots**2
            by_column -= 2 * (rows * (weights @ knots)).sum(axis=0)
            slopes[_LENGTHS:] += np.bincount(self._places.owners, by_column, len(self._places.names))
        return slopes

    def _blocks(self) -> list[slice]:
        return [slice(start, start + _BLOCK) for start in range(0, len(self._places.rows), _BLOCK)]

    def _predict(self) -> None:
        parts = []
        for rows in self._blocks():
            features, missed, steepness = self._describe(self._scaled(rows), self._kernel(rows))
            rooted = features @ self._root.T
            parts.append([features @ self._weights, np.einsum("ij,ij->i", rooted, rooted), missed, steepness])
        smooth, smooth_variance, missed, steepness = np.hstack(parts)
        nugget = self._variance(_CLIFF) * steepness + self._variance(_DEVIATION)
        noisy = 1 + self._sites.precision * (nugget + missed) * self._likelihood.is_unrepeated
        self._sites = Sites(self._sites.precision / noisy, self._sites.weighted / noisy)

        def given_own_runs(own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            shrink = 1 / (1 + self._sites.precision * own)
            mean = shrink * (smooth + own * self._sites.weighted)
            return mean, np.sqrt(shrink * (shrink * smooth_variance + own)), shrink

        self._own = missed + nugget
        self.mean, self.error, self._shrink = given_own_runs(self._own)
        cliff_terms = self._steepness * self._precision * (1 - self._precision * self._smooth_variance)
        information = np.sum(cliff_terms**2) / 2
        unseen = min(_CLIFF_ERRORS / math.sqrt(information + 1e-12), _SHEER)
        hidden = np.minimum(unseen * steepness**2 / (steepness + _GENTLE**2), 1)
        self._if_cliff = given_own_runs(self._own + hidden)[:2]

    def bounds(self, errors: float) -> tuple[np.ndarray, np.ndarray]:
        """Return bounds `errors` standard errors away. They cover a cliff too, which few runs take for a slope."""
        mean, error = np.array([(self.mean, self.error), self._if_cliff]).transpose(1, 0, 2)
        return (mean - errors * error).min(axis=0), (mean + errors * error).max(axis=0)

    def _variance(self, which: int) -> float:
        return math.exp(2 * self.hyperparameters[which])


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the Cholesky factor, by halves, since numpy has no solver for triangles."""

    def inverted(lower: np.ndarray) -> np.ndarray:
        if (half := len(lower) // 2) < 16:
            return np.asarray(np.linalg.inv(lower))
        whole = np.zeros_like(lower)
        whole[:half, :half], whole[half:, half:] = inverted(lower[:half, :half]), inverted(lower[half:, half:])
        whole[half:, :half] = -whole[half:, half:] @ lower[half:, :half] @ whole[:half, :half]
        return whole

    return inverted(np.linalg.cholesky(matrix))


def _spread_out(rows: np.ndarray, precision: np.ndarray, count: int) -> np.ndarray:
    """Choose rows that are far from each other, and closer together where the runs say more."""
    if len(rows) <= count:
        return np.arange(len(rows))
    weights = np.sqrt(np.minimum(precision, 100 * np.median(precision)) + 0.1 * np.median(precision))
    chosen, gaps, lengths = [int(weights.argmax())], np.full(len(rows), np.inf), (rows * rows).sum(axis=1)
    while len(chosen) < count:
        np.minimum(gaps, (lengths + lengths[chosen[-1]] - 2 * (rows @ rows[chosen[-1]])) * weights, out=gaps)
        gaps[chosen[-1]] = -np.inf
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)


def _informative(seen: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """A seeded sample of the settings, in which those with more runs are likelier."""
    weights = np.sqrt(np.minimum(precision[seen], 100 * np.median(precision[seen])))
    return np.sort(seen[np.argsort(np.random.default_rng(0).exponential(size=len(seen)) / weights)[:_MOST_LEARNT_FROM]])
