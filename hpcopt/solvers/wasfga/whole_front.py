"""Selection where there is no reference point: all of the front is wanted, evenly, whatever its shape and units.

Fixed weight vectors would crowd at the edges of a front that has gaps, and lose parts of one that is still far off.
So candidates are ranked by dominance, and the last rank that fits is thinned where it is densest.
"""

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.sorting import argmin


@kernel
def _ranks(scores: np.ndarray) -> np.ndarray:
    """Rank sorted rows, of which only an earlier one can dominate a later one. A repeat counts as dominated."""
    keep_loops_rolled()
    ranks = np.zeros(len(scores), np.int64)
    for row in range(len(scores)):
        for earlier in range(row):
            dominates = True
            for k in range(scores.shape[1]):
                dominates &= scores[earlier, k] <= scores[row, k]
            ranks[row] = max(ranks[row], dominates * (ranks[earlier] + 1))
    return ranks


def ranked(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's rank from 0, and distances shaped (objective, row) that span 0 to 1 within rank 0."""
    finite = np.flatnonzero(np.isfinite(scores).all(axis=1))
    ranks, distance = np.full(len(scores), len(scores)), np.full(scores.shape, np.inf)
    if len(finite):
        order = finite[np.lexsort(scores[finite].T[::-1])]
        ranks[order] = _ranks(scores[order])
        front = scores[ranks == 0]
        scale = np.ptp(front, axis=0)
        scale = np.where(scale > 0, scale, np.ptp(scores[finite], axis=0))
        distance[finite] = (scores[finite] - front.min(axis=0)) / np.where(scale > 0, scale, 1)
    return ranks, np.ascontiguousarray(distance.T)


def _nearest(distance: np.ndarray, is_kept: np.ndarray, row: int, other: int) -> tuple[int, float]:
    """Return the kept row, apart from `other`, that is nearest to `row`, and the square of its distance."""
    keep_loops_rolled()
    found, least = row, np.inf
    for rival in range(len(is_kept)):
        gap = 0.0
        for k in range(len(distance)):
            gap += (distance[k, rival] - distance[k, row]) ** 2
        if gap < least and is_kept[rival] and rival != row and rival != other:
            found, least = rival, gap
    return found, least


@kernel
def _thinned(distance: np.ndarray, count: int) -> np.ndarray:
    """Flag `count` rows to keep. Of the closest two, always drop the one that is closer to a third."""
    rows = distance.shape[1]
    is_kept, neighbours, gaps = np.full(rows, True, np.bool_), np.empty(rows, np.int64), np.empty(rows)
    for row in range(rows):
        neighbours[row], gaps[row] = _nearest(distance, is_kept, row, row)
    for _ in range(rows - count):
        first = argmin(gaps)
        second = neighbours[first]
        is_first = _nearest(distance, is_kept, first, second)[1] <= _nearest(distance, is_kept, second, first)[1]
        gone = first if is_first else second
        is_kept[gone], gaps[gone] = False, np.inf
        for row in range(rows):
            if is_kept[row] and neighbours[row] == gone:
                neighbours[row], gaps[row] = _nearest(distance, is_kept, row, row)
    return is_kept


def spread_out(ranks: np.ndarray, distance: np.ndarray, count: int) -> np.ndarray:
    """Return the rows that survive."""
    last = np.sort(ranks)[count - 1]
    sure, contested = np.flatnonzero(ranks < last), np.flatnonzero(ranks == last)
    room, theirs = count - len(sure), np.ascontiguousarray(distance[:, contested].clip(max=1e100))
    return np.append(sure, contested[_thinned(theirs, room)])


def own_weights(ranks: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return the weight vector that points at each member, scaled so that its own achievement goes by its rank."""
    return np.ascontiguousarray(((1 + ranks) / distance.clip(0.01, 1e100)).T)
