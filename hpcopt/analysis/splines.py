"""A smooth surface through counts of hits: logistic regression on P-splines (Eilers and Marx, 1996)."""

import math

import numpy as np
from scipy import linalg, sparse, special
from scipy.interpolate import BSpline

_MOST_SEGMENTS = {1: 40, 2: 18, 3: 6}  # along each coordinate, by their number
_RIDGE = 0.04  # on the mean square of the coefficients; keeps the log odds finite where no run hits, or every run does
_MOST_ROUNDS = 60


def log_odds(places: np.ndarray, hits: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each row of `places`, which lie in the unit cube: the fitted log odds, and their standard error.

    The error is the Bayesian one, which allows for the bias of smoothing on average over the surface (Nychka, 1988).
    """
    basis, penalties = _basis(places)
    weights, coefficients = np.ones(len(penalties)), np.zeros(basis.shape[1])
    for _ in range(_MOST_ROUNDS):
        prior = np.tensordot(weights, penalties, 1) + _RIDGE / len(coefficients) * np.eye(len(coefficients))
        former = coefficients
        coefficients, covariance = _most_probable(basis, prior, hits, runs, coefficients)
        # Towards the smoothness that makes the counts likeliest (Wood and Fasiolo, 2017).
        freedom = (penalties * (linalg.inv(prior) - covariance)).sum(axis=(1, 2))
        roughness = penalties @ coefficients @ coefficients
        weights = np.clip(weights * freedom / np.maximum(roughness, 1e-12), 1e-4, 1e6)
        if np.abs(special.expit(basis @ coefficients) - special.expit(basis @ former)).max() < 5e-4:
            break
    blocks = (basis[start : start + 4096] for start in range(0, len(places), 4096))
    variances = np.concatenate([block.multiply(block @ covariance).sum(axis=1) for block in blocks])
    return basis @ coefficients, np.sqrt(variances)


def _basis(places: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Products of cubic B-splines, and for each coordinate the matrix that sums squared second differences."""
    rows, basis, sizes = len(places), sparse.csr_array(np.ones((len(places), 1))), []
    for place in places.T:
        segments = int(np.clip(len(np.unique(place)) - 1, 1, _MOST_SEGMENTS[places.shape[1]]))
        own = BSpline.design_matrix(place, np.arange(-3, segments + 4) / segments, 3)
        values = basis.data.reshape(rows, -1, 1) * own.data.reshape(rows, 1, -1)
        columns = basis.indices.reshape(rows, -1, 1) * own.shape[1] + own.indices.reshape(rows, 1, -1)
        starts = np.arange(rows + 1) * values[0].size
        basis = sparse.csr_array((values.ravel(), columns.ravel(), starts), (rows, basis.shape[1] * own.shape[1]))
        sizes.append(own.shape[1])
    penalties = []
    for along in range(len(sizes)):
        bends = np.diff(np.eye(sizes[along]), 2, axis=0)
        before, after = np.eye(math.prod(sizes[:along])), np.eye(math.prod(sizes[along + 1 :]))
        penalties.append(np.kron(np.kron(before, bends.T @ bends), after))
    return basis, np.array(penalties)


def _most_probable(
    basis: sparse.csr_array, prior: np.ndarray, hits: np.ndarray, runs: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, by Newton's method with halved steps, and their covariance."""

    def loss(coefficients: np.ndarray) -> float:
        odds = basis @ coefficients
        return float(runs @ np.logaddexp(0, odds) - hits @ odds + coefficients @ prior @ coefficients / 2)

    found = start
    for _ in range(_MOST_ROUNDS):
        rates = special.expit(basis @ found)
        curvature = (basis.T @ basis.multiply((runs * rates * (1 - rates))[:, None])).toarray()
        factor, slope = linalg.cho_factor(curvature + prior), basis.T @ (hits - runs * rates) - prior @ found
        step, before = linalg.cho_solve(factor, slope), loss(found)
        if slope @ step < 1e-4:
            break
        while loss(found + step) > before:
            step /= 2
        found = found + step
    return found, linalg.cho_solve(factor, np.eye(len(found)))
