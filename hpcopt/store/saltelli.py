"""Saltelli's design, which a job samples and an analysis finds again. Stores depend on every detail here.

A base point is a pair of independent points, A and B. Its rows are A, then B, then for each parameter A with that
parameter's value taken from B (Saltelli and others, 2010).
"""

import warnings

import numpy as np


def base_points(parameters: int, count: int, seed: int) -> np.ndarray:
    """Return shares of each range, shaped (base point, A or B, parameter). A higher count begins with the same ones."""
    from scipy.stats import qmc

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # scipy wants a power of two as the count.
        shares = qmc.Sobol(2 * parameters, rng=np.random.default_rng(seed)).random(count)
    return np.asarray(shares.reshape(count, 2, parameters))


def rows(base: np.ndarray) -> np.ndarray:
    """Return the design, shaped (row, parameter), with the rows of each base point together."""
    size = base.shape[2]
    from_b = np.vstack([np.zeros(size, bool), np.ones(size, bool), np.eye(size, dtype=bool)])
    return np.where(from_b, base[:, 1:], base[:, :1]).reshape(-1, size)
