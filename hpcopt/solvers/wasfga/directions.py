"""The weight vectors: one per member of the population, each drawing the search towards one part of the front."""

import functools

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.sorting import argmin
from hpcopt.kernels.streams import uniform

_SAMPLES_PER_DIRECTION, _MOST_ROUNDS, _MOST_OPERATIONS = 32, 20, 2 * 10**9


@kernel
def _cluster_simplex(count: int, size: int, rounds: int) -> np.ndarray:
    """Cluster a fixed uniform sample of the simplex by k-means, and return the centres as columns."""
    sample = np.empty((count * _SAMPLES_PER_DIRECTION, size))
    centres = np.empty((size, count))
    for row in range(len(sample)):
        total = 0.0
        for k in range(size):
            sample[row, k] = 1e-9 - np.log(1.0 - uniform(0, row * size + k + 1))
            total += sample[row, k]
        for k in range(size):
            sample[row, k] /= total
            if row < count:
                centres[k, row] = sample[row, k]
    for _ in range(rounds):
        sums, members, distances = np.zeros((size, count)), np.zeros(count), np.empty(count)
        for row in range(len(sample)):
            distances[:] = 0.0
            for k in range(size):
                for centre in range(count):
                    distances[centre] += (centres[k, centre] - sample[row, k]) ** 2
            nearest = argmin(distances)
            members[nearest] += 1
            for k in range(size):
                sums[k, nearest] += sample[row, k]
        for centre in range(count):
            for k in range(size if members[centre] else 0):
                centres[k, centre] = sums[k, centre] / members[centre]
    return centres


def directions(count: int, size: int) -> np.ndarray:
    """Return `count` evenly spread, strictly positive vectors of `size` numbers that sum to 1."""
    if size == 1:
        return np.ones((count, 1))
    if size == 2:
        first = np.linspace(0.01, 0.99, count)
        return np.column_stack([first, 1 - first])
    rounds = min(_MOST_ROUNDS, _MOST_OPERATIONS // (_SAMPLES_PER_DIRECTION * count**2 * size))
    return np.ascontiguousarray(_cluster_simplex(count, size, rounds).T)


@functools.lru_cache(maxsize=16)
def weights(count: int, size: int) -> np.ndarray:
    inverse = 1 / directions(count, size)
    return inverse / inverse.sum(axis=1, keepdims=True)
