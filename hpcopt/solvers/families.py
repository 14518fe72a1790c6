"""The distributions that the cross-entropy method draws from and refits."""

from typing import Protocol

import numpy as np


class Family(Protocol):
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray: ...

    def refit(self, elite: np.ndarray, smoothing: float) -> None:
        """Move this share of the way to the distribution that best explains the elite."""

    def spread(self) -> float:
        """How far the least settled entry is from a single value."""


class Normals:
    """Independent normals, clipped to bounds."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self._low, self._high = low, high
        self._mean, self._deviation = (low + high) / 2, (high - low) / 2

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        samples = self._mean + self._deviation * rng.standard_normal((count, len(self._mean)))
        return np.clip(samples, self._low, self._high)

    def refit(self, elite: np.ndarray, smoothing: float) -> None:
        self._mean += smoothing * (elite.mean(axis=0) - self._mean)
        self._deviation += smoothing * (elite.std(axis=0) - self._deviation)

    def spread(self) -> float:
        # A deviation counts against its range if that is under 1, and not at all once floats cannot be any closer.
        span, is_resolved = self._high - self._low, self._deviation <= 4 * np.spacing(np.abs(self._mean))
        return float(np.where(is_resolved, 0, self._deviation / np.where((span > 0) & (span < 1), span, 1)).max())


class Categoricals:
    """Independent choices, entry j among 0 to options[j] - 1."""

    def __init__(self, options: np.ndarray) -> None:
        self._chances = (np.arange(options.max()) < options[:, None]) / options[:, None]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        totals = np.cumsum(self._chances, axis=1)
        return np.column_stack([np.searchsorted(row, rng.random(count) * row[-1], "right") for row in totals])

    def refit(self, elite: np.ndarray, smoothing: float) -> None:
        counts = np.array([np.bincount(column, minlength=self._chances.shape[1]) for column in elite.T])
        self._chances += smoothing * (counts / len(elite) - self._chances)

    def spread(self) -> float:
        return float(1 - self._chances.max(axis=1).min())


class Tours:
    """Orders of 1 to n, walked from 0 by a transition matrix that never goes back to a place visited."""

    def __init__(self, options: np.ndarray) -> None:
        self._chances = np.full((len(options) + 1, len(options) + 1), 1 / (len(options) + 1))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        places = len(self._chances)
        tours, free = np.zeros((count, places), np.int64), np.tile(np.arange(places) > 0, (count, 1))
        for stop in range(1, places):
            totals = np.cumsum((self._chances[tours[:, stop - 1]] + 1e-300) * free, axis=1)
            tours[:, stop] = (totals > rng.random((count, 1)) * totals[:, -1:]).argmax(axis=1)
            free[np.arange(count), tours[:, stop]] = False
        return np.ascontiguousarray(tours[:, 1:])

    def refit(self, elite: np.ndarray, smoothing: float) -> None:
        closed, counts = np.pad(elite, ((0, 0), (1, 1))), np.zeros_like(self._chances)
        np.add.at(counts, (closed[:, :-1], closed[:, 1:]), 1)
        self._chances += smoothing * (counts / len(elite) - self._chances)

    def spread(self) -> float:
        return float(1 - self._chances.max(axis=1).min())
