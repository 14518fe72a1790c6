"""Which candidates survive. Scores that are not finite rank below all others."""

import numpy as np

from hpcopt.compiler.kernel import kernel

_AUGMENTATION = 0.001
_RAISED = 0.99  # If the reference rose all the way, nothing would draw the ends of the front outwards.


@kernel
def distances(scores: np.ndarray, reference: np.ndarray, scales: np.ndarray, from_ideal: bool) -> np.ndarray:
    """Return signed distances from the reference point, shaped (objective, row), in units of the pool's range.

    If `from_ideal`, they are in `scales`, and a reference below all of the pool is raised towards the pool's best.
    The same part of the front stays in view, but the weight vectors spread over it however small it looks from afar.
    """
    rows, size = scores.shape
    distance, finite = np.empty((size, rows)), np.empty(rows)
    for row in range(rows):
        finite[row] = 1.0
        for k in range(size):
            finite[row] *= np.isfinite(scores[row, k])
    for k in range(size):
        low, high = np.inf, -np.inf
        for row in range(rows):
            if finite[row]:
                low, high = min(low, scores[row, k]), max(high, scores[row, k])
        origin = reference[k] + (_RAISED * max(low - reference[k], 0.0) if from_ideal else 0.0)
        scale = scales[k] if from_ideal else (high - low if high > low else 1.0)
        for row in range(rows):
            distance[k, row] = (scores[row, k] - origin) / scale if finite[row] else np.inf
    return distance


def achievement(distance: np.ndarray, row: int, weights: np.ndarray, vector: int) -> float:
    largest, total = -np.inf, 0.0
    for k in range(len(distance)):
        term = weights[vector, k] * distance[k, row]
        largest, total = max(largest, term), total + term
    return largest + _AUGMENTATION * total


@kernel
def survivors(distance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Let each weight vector in turn take the remaining row that has the least `achievement`.

    There are as many weight vectors as survivors, so the first front is the whole next population.
    """
    size, rows = distance.shape
    chosen, handicap, largest, total = np.empty(len(weights), np.int64), np.empty(rows), np.empty(rows), np.empty(rows)
    for row in range(rows):
        handicap[row] = 0.0
    for vector in range(len(weights)):
        # The rows are the inner loop, which vectorises.
        for row in range(rows):
            largest[row], total[row] = -np.inf, handicap[row]
        for k in range(size):
            weight = weights[vector, k]
            for row in range(rows):
                term = weight * distance[k, row]
                largest[row] = term if term > largest[row] else largest[row]
                total[row] += term
        for row in range(rows):
            total[row] = largest[row] + _AUGMENTATION * total[row]
        best, lowest = 0, np.inf
        for row in range(rows):
            if total[row] < lowest:
                best, lowest = row, total[row]
        while handicap[best]:  # Only rows that are not finite are left.
            best += 1
        chosen[vector], handicap[best] = best, np.inf
    return chosen


def non_dominated(scores: np.ndarray) -> np.ndarray:
    """Return the finite rows that no other dominates, without repeats, in order of the first objective."""
    finite = np.flatnonzero(np.isfinite(scores).all(axis=1))
    distinct, first = np.unique(scores[finite], axis=0, return_index=True)
    # In sorted order, only an earlier row can dominate a later one.
    kept = [not (distinct[:row] <= distinct[row]).all(axis=1).any() for row in range(len(distinct))]
    return finite[first[np.array(kept, bool)]]
