"""Tests on a table of ranks, shaped (instance, setting): Friedman's, and sign tests against the best setting."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcopt.analysis.statistics import RISK

SHUFFLES = 9999
_MOST_ENUMERATED, _MOST_ORDERED = 50_000, 7  # The exact test takes at most this many sums of ranks, and settings.
_MOST_SHUFFLED, _AT_ONCE = 20_000, 1_000_000  # These limit the entries of the table, and of its shuffled copies.
EXACT, SHUFFLED, APPROXIMATE = "exact", f"{SHUFFLES:,} permutations", "chi-squared"


class Friedman(NamedTuple):
    statistic: float  # The statistic is corrected for ties.
    p_value: float
    method: str


def friedman(ranks: np.ndarray) -> Friedman:
    """The test that all settings are alike, in which case each instance's ranks could have come in any order."""
    size = ranks.shape[1]
    # Twice a rank's distance from the middle is a whole number even with ties, so equal statistics compare as equal.
    scores = np.rint(2 * ranks - size - 1).astype(np.int64)
    scores = scores[scores.any(axis=1)]
    if not len(scores):
        return Friedman(0.0, 1.0, EXACT)
    spread = _spread(scores.sum(axis=0))
    statistic = float((size - 1) * spread / _spread(scores.ravel()))
    if scores.size > _MOST_SHUFFLED:
        return Friedman(statistic, float(special.chdtrc(size - 1, statistic)), APPROXIMATE)
    spreads, chances, method = _by_chance(tuple(sorted(map(tuple, np.sort(scores, axis=1).tolist()))))
    return Friedman(statistic, min(1.0, float(chances[spreads >= spread].sum())), method)


def _spread(sums: np.ndarray) -> np.ndarray:
    return np.asarray(np.square(sums, dtype=float).sum(axis=-1))


@functools.lru_cache(64)
def _by_chance(rows: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, np.ndarray, str]:
    """The spreads of the settings' sums when each row is put in a random order, their chances, and the method."""
    if len(rows[0]) <= _MOST_ORDERED and (found := _enumerated(rows)):
        return *found, EXACT
    rng, scores, spreads = np.random.default_rng(0), np.array(rows), []
    for some in np.array_split(np.arange(SHUFFLES), -(-SHUFFLES * scores.size // _AT_ONCE)):
        spreads.append(_spread(rng.permuted(np.tile(scores, (len(some), 1, 1)), axis=2).sum(axis=1)))
    # The table that was seen counts as one more permutation, which keeps the p-value from being too small.
    return np.concatenate([*spreads, [np.inf]]), np.full(SHUFFLES + 1, 1 / (SHUFFLES + 1)), SHUFFLED


def _enumerated(rows: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the exact distribution, or None if it is too large. Sums that differ only in order are merged."""
    sums, work = np.array(rows[:1]), 0
    chances: np.ndarray = np.ones(1)
    for row in rows[1:]:
        orders = np.array(sorted(set(itertools.permutations(row))))
        if (work := work + len(sums) * len(orders)) > _MOST_ENUMERATED:
            return None
        sums, merged = np.unique(np.sort(sums[:, None] + orders).reshape(-1, len(row)), axis=0, return_inverse=True)
        chances = np.bincount(merged.ravel(), np.repeat(chances / len(orders), len(orders)))
    return _spread(sums), chances


class SignTests(NamedTuple):
    """The sign test of each setting against the best, whose own p-value is NaN."""

    behind: np.ndarray  # This counts the instances on which a setting trails the best.
    ahead: np.ndarray
    p_value: np.ndarray


def against_best(ranks: np.ndarray, best: int) -> SignTests:
    """Run exact sign tests. The data chose the best, so Holm's correction allows for every pair of settings.

    A test of two mean ranks would depend on which other settings took part. A sign test concerns its pair alone.
    """
    size = ranks.shape[1]
    behind, ahead = (ranks > ranks[:, [best]]).sum(axis=0), (ranks < ranks[:, [best]]).sum(axis=0)
    alone = 2 * special.bdtr(ahead, ahead + behind, 0.5)
    others = np.delete(np.arange(size), best)
    others = others[np.argsort(alone[others], kind="stable")]
    adjusted = np.full(size, np.nan)
    adjusted[others] = np.maximum.accumulate(alone[others] * (math.comb(size, 2) - np.arange(size - 1)))
    return SignTests(behind, ahead, np.minimum(adjusted, 1))


def instances_for_any_difference(size: int) -> int:
    """The fewest instances on which Friedman's test can tell `size` settings apart: if all give the same order."""
    return 1 + math.ceil(-math.log(RISK) / math.lgamma(size + 1))


def instances_for_a_pair(size: int) -> int:
    """The fewest instances on which one of `size` settings can be shown to trail the best: if it does on all."""
    return math.ceil(math.log2(2 * math.comb(size, 2) / RISK))
