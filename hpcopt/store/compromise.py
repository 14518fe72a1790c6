"""Picks solutions from a Pareto front. A run stores the picks, and an analysis makes them again for an older store."""

import numpy as np

CORRECTION = "compromise"  # A store lists this correction if all its runs picked by `scaled_norms`.


def scaled_norms(scores: np.ndarray) -> np.ndarray:
    """Return the norms, shaped (solution, pick): each objective, and last the distance from the ideal point.

    For that distance each objective runs from 0 to 1 over the front, so neither its unit nor its origin matters.
    """
    is_finite = np.isfinite(scores)  # A front that is not feasible may have other values.
    low = scores.min(axis=0, where=is_finite, initial=np.inf)
    span = scores.max(axis=0, where=is_finite, initial=-np.inf) - low
    with np.errstate(invalid="ignore"):
        shares = np.where(is_finite, (scores - low) / np.where(span > 0, span, 1), 1)
    return np.column_stack([scores, np.hypot.reduce(shares, axis=1)])


def picked(norms: np.ndarray) -> np.ndarray:
    """Return the solution with the least norm for each pick. The compromise's norm breaks ties."""
    return np.array([np.lexsort((norms[:, -1], column))[0] for column in norms.T])
