"""The mixture from which moves are proposed. It is learnt from the draws of all chains, and then held for a window."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.sampling.moves import HEADER

_MOST_POINTS, _MOST_COMPONENTS, _ITERATIONS = 4096, 16, 12
_LEAST_WEIGHT = 0.05  # The components share this much weight equally, so that a mode without chains is still tried.
_FEW_ACCEPTED, _WALKS_ACCEPTED = 0.45, 0.27  # Below the first rate a mixture grows, and a walk aims at the second.


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray  # These are the Cholesky factors of the covariances.
    stride: float  # A step of the walk is about so many standard deviations of a component.
    period: int  # One step in so many is of the walk.

    @classmethod
    def around(cls, clusters: Sequence[np.ndarray]) -> "Mixture":
        """Give each cluster of points a component."""
        size, means = clusters[0].shape[1], np.array([points.mean(axis=0) for points in clusters])
        factors = np.array([_factor(np.cov(points.T).reshape(size, size)) for points in clusters])
        return cls(np.full(len(clusters), 1 / len(clusters)), means, factors, 2.38 / np.sqrt(size), 2)

    @classmethod
    def unpacked(cls, numbers: np.ndarray, size: int) -> "Mixture":
        count, stride, period = numbers[:HEADER]
        rows = numbers[HEADER:][: int(count) * (1 + size + size * size)].reshape(int(count), -1)
        return cls(rows[:, 0], rows[:, 1 : 1 + size], rows[:, 1 + size :].reshape(-1, size, size), stride, int(period))

    def packed(self) -> np.ndarray:
        rows = np.column_stack([self.weights, self.means, self.factors.reshape(len(self.weights), -1)])
        return np.append([len(self.weights), self.stride, self.period], rows)

    def learnt(self, points: np.ndarray, worth: float, walks: float, draws: float) -> "Mixture":
        """Fit the mixture to points that are worth so many independent ones.

        `walks` and `draws` are the shares of its moves of those kinds that were accepted.
        """
        points, size = points[:: -(-len(points) // _MOST_POINTS) | 1], points.shape[1]
        worth, mixture = min(worth, len(points)), self
        affordable = min(_MOST_COMPONENTS, 2 * len(self.weights), int(worth / (2 * (size + 1) * (size + 2) / 2)))
        while draws < _FEW_ACCEPTED and len(mixture.weights) < affordable:
            mixture = mixture._split()
        for _ in range(_ITERATIONS if len(mixture.weights) > 1 else 1):
            mixture = mixture._refitted(points, worth)
        stride = min(self.stride * np.clip((walks + 0.03) / (_WALKS_ACCEPTED + 0.03), 0.15, 3), 3.5 / np.sqrt(size))
        return mixture._replace(stride=stride, period=2 ** (1 + min(int(draws / 0.2), 3)))

    def _split(self) -> "Mixture":
        """Split the heaviest component in two, along its longest axis."""
        at = int(self.weights.argmax())
        covariance = self.factors[at] @ self.factors[at].T
        scales = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
        axis = 0.7 * np.sqrt(values[-1]) * vectors[:, -1] * scales
        weights, means, factors = (np.concatenate([array, array[at : at + 1]]) for array in self[:3])
        for place, side in ((at, 1), (-1, -1)):
            weights[place], means[place] = self.weights[at] / 2, self.means[at] + side * axis
            factors[place] = _factor(covariance - np.outer(axis, axis))
        return self._replace(weights=weights, means=means, factors=factors)

    def _refitted(self, points: np.ndarray, worth: float) -> "Mixture":
        """Take one step of expectation and maximisation. A component with few points stays close to what it was."""
        size, count = points.shape[1], len(self.weights)
        shares = np.ones((1, len(points)))
        if count > 1:
            whitened = (points - self.means[:, None]) @ np.swapaxes(np.linalg.inv(self.factors), 1, 2)
            sizes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
            logs = (np.log(self.weights) - sizes)[:, None] - np.einsum("knd,knd->kn", whitened, whitened) / 2
            shares = np.exp(np.maximum(logs - logs.max(axis=0), -200))
        shares = shares / shares.sum(axis=0) / len(points)
        weights, old = shares.sum(axis=1), 0.25 * (size + 1) / worth  # The earlier shape counts as a few points.
        means = (shares @ points + old * self.means) / (weights + old)[:, None]
        gaps = points - means[:, None]
        sums = np.swapaxes(gaps * shares[:, :, None], 1, 2) @ gaps + old * self.factors @ np.swapaxes(
            self.factors, 1, 2
        )
        factors = np.array([_factor(one) for one in sums / (weights + old)[:, None, None]])
        return self._replace(
            weights=(1 - _LEAST_WEIGHT) * weights + _LEAST_WEIGHT / count, means=means, factors=factors
        )


def _factor(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.diag(covariance).clip(1e-30))
    return np.asarray(
        scales[:, None] * np.linalg.cholesky(covariance / np.outer(scales, scales) + 1e-11 * np.eye(len(scales)))
    )
