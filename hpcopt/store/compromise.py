"""The picks from a front, which a run stores and an analysis makes again for a store that has older ones."""

import numpy as np

CORRECTION = "compromise"  # among a store's corrections, if all its runs have picked by `scaled_norms`


def scaled_norms(scores: np.ndarray) -> np.ndarray:
    """Shaped (solution, pick): each objective, and last the distance from the best of them all.

    For that distance each objective runs from 0 to 1 over the front, so neither its unit nor its origin matters.
    """
    is_finite = np.isfinite(scores)  # A front that is not feasible may have other values.
    low = scores.min(axis=0, where=is_finite, initial=np.inf)
    span = scores.max(axis=0, where=is_finite, initial=-np.inf) - low
    with np.errstate(invalid="ignore"):
        shares = np.where(is_finite, (scores - low) / np.where(span > 0, span, 1), 1)
    return np.column_stack([scores, np.hypot.reduce(shares, axis=1)])


def picked(norms: np.ndarray) -> np.ndarray:
    """The solution with the least norm, for each pick. The compromise's norm settles ties, as between counts."""
    return np.array([np.lexsort((norms[:, -1], column))[0] for column in norms.T])
