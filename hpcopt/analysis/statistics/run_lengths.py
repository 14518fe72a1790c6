"""How many evaluations it takes to hit."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.analysis.access import Block, blocks, is_number
from hpcopt.analysis.statistics import binomial
from hpcopt.analysis.statistics.success import Success, mean_evaluations
from hpcopt.errors import InputError
from hpcopt.store import FAILED, MISSING, Store
from hpcopt.store.study import SEARCHES

RESAMPLES = 2000
MOST_BATCHES = 2000  # Longer rows of runs are resampled in this many batches.
WHOLE_RUNS = "The hit threshold is not a stored target, so a run that hit is charged all its evaluations."


class Lengths(NamedTuple):
    """The outcome and length of each run, shaped (point, run)."""

    finished: np.ndarray
    hit: np.ndarray
    spent: np.ndarray  # Evaluations count until the hit, or else to the end. A missing run has 0.


def stored_target(store: Store, thresholds: np.ndarray) -> np.ndarray:
    """Return each threshold's place along `target`, or -1 if it is no stored target."""
    found = np.full(len(thresholds), -1)
    if "evaluations_to_target" in store.variables:
        for index, target in enumerate(store.study.labels.get("target", ())):
            found[np.isclose(thresholds, target, rtol=1e-14, atol=0)] = index
    return found


def whole_runs_note(store: Store, success: Success, points: np.ndarray) -> str:
    thresholds = success.threshold(points)
    inexact = stored_target(store, thresholds[~np.isnan(thresholds)]) < 0
    if not inexact.any():
        return ""
    return WHOLE_RUNS if inexact.all() else f"At {inexact.sum():,} points, t{WHOLE_RUNS[1:]}"


def require_evaluations(store: Store) -> None:
    if not store.study.declares(SEARCHES) and not is_number(store, "evaluations"):
        raise InputError(f"{store.path} has no run lengths: those need one number named 'evaluations' for each run")


def lengths(block: Block, thresholds: np.ndarray) -> Lengths:
    """Read the run lengths. A failed run is a miss, and is charged the mean evaluations of its point's other runs."""
    status, spent, hit = block.read("status"), block.read("evaluations"), block.read("cost") <= thresholds[:, None]
    spent = np.where(status == FAILED, mean_evaluations(spent, status)[:, None], spent)
    target = stored_target(block.store, thresholds)
    if (target >= 0).any():
        reached = np.take_along_axis(block.read("evaluations_to_target"), target[:, None, None], axis=2)[..., 0]
        spent = np.where(hit & (target >= 0)[:, None] & ~np.isnan(reached), reached, spent)
    return Lengths(status != MISSING, hit, np.where(status != MISSING, spent, 0))


def _lengths_to_hits(store: Store, success: Success, points: np.ndarray | None) -> Iterator[Lengths]:
    return (lengths(block, success.threshold(block.points)) for block in blocks(store, points))


def expected(runs: Lengths) -> np.ndarray:
    """Return the ERT: all evaluations spent, over the number of hits. It is infinite without a hit."""
    hits = runs.hit.sum(axis=1)
    without = np.where(runs.finished.any(axis=1), np.inf, np.nan)
    return np.where(hits > 0, runs.spent.sum(axis=1) / np.maximum(hits, 1), without)


def interval(runs: Lengths, risk: float) -> np.ndarray:
    """The percentile bootstrap interval of ERT, shaped (2, point). A point's depends on its own runs alone."""
    counts, hits = runs.finished.sum(axis=1), runs.hit.sum(axis=1)
    bounds = np.full((2, len(counts)), np.nan)
    tail = max(int(risk / 2 * (RESAMPLES + 1)) - 1, 0)
    ranks = [tail, RESAMPLES - 1 - tail]
    for count in np.unique(counts[hits > 0]).tolist():
        alike = np.flatnonzero((counts == count) & (hits > 0))
        starts = np.linspace(0, count, min(count, MOST_BATCHES), endpoint=False).astype(int)
        for rows in np.array_split(alike, -(-len(alike) // 256)):
            parts = (part[rows][runs.finished[rows]].reshape(-1, count) for part in (runs.spent, runs.hit))
            spent, hit = (np.add.reduceat(part.astype(float), starts, axis=1) @ _weights(len(starts)) for part in parts)
            resampled = np.where(hit > 0, spent / np.maximum(hit, 1), np.inf)
            bounds[:, rows] = np.partition(resampled, ranks, axis=1)[:, ranks].T
    # Resampling cannot draw an outcome that was never seen, so there the hit rate's own interval widens the bound.
    lowest_rate, highest_rate = binomial.wilson(hits, counts, risk)
    with np.errstate(all="ignore"):
        mean = runs.spent.sum(axis=1) / counts
        bounds[0] = np.where(hits == 0, mean / highest_rate, bounds[0])
        bounds[1] = np.where((hits == 0) | (hits == counts), np.fmax(bounds[1], mean / lowest_rate), bounds[1])
    return bounds


@functools.lru_cache(2)
def _weights(size: int) -> np.ndarray:
    """Count how often each of `size` items is drawn in each resample."""
    drawn = np.random.default_rng(size).integers(size, size=(RESAMPLES, size)) * RESAMPLES
    drawn += np.arange(RESAMPLES)[:, None]
    return np.bincount(drawn.ravel(), minlength=size * RESAMPLES).reshape(size, RESAMPLES).astype(float)


def ert_of(store: Store, success: Success, points: np.ndarray | None = None, risk: float | None = None) -> np.ndarray:
    """Return a row of ERTs and, given a `risk`, rows of their lower and upper bounds."""
    require_evaluations(store)
    parts = _lengths_to_hits(store, success, points)
    return np.hstack([np.vstack([expected(runs), *(() if risk is None else interval(runs, risk))]) for runs in parts])


def mean_spent(store: Store, success: Success, points: np.ndarray) -> np.ndarray:
    """The mean evaluations of a run at each of the sorted `points`, until it hits or ends."""
    parts = _lengths_to_hits(store, success, points)
    return np.concatenate([runs.spent.sum(axis=1) / np.maximum(runs.finished.sum(axis=1), 1) for runs in parts])


def default_budgets(store: Store, success: Success, points: np.ndarray | None, count: int) -> np.ndarray:
    """Return log-spaced budgets, from the quickest run to the longest."""
    low, high = budget_range(runs.spent for runs in _lengths_to_hits(store, success, points))
    return np.unique(np.geomspace(low, high, count).round())


def budget_range(parts: Iterable[np.ndarray]) -> tuple[float, float]:
    """Return a budget just under the shortest of these run lengths, and the longest."""
    low, high = np.inf, 1.0
    for spent in parts:
        spent = spent[(spent > 0) & np.isfinite(spent)]
        low, high = spent.min(initial=low), spent.max(initial=high)
    return max(1, min(low, high) - 1), high


def ecdf_of(store: Store, success: Success, points: np.ndarray | None, budgets: np.ndarray) -> np.ndarray:
    return np.concatenate([shares_within(runs, budgets) for runs in _lengths_to_hits(store, success, points)])


def shares_within(runs: Lengths, budgets: np.ndarray) -> np.ndarray:
    """The share of finished runs that hit within each of the sorted `budgets`, shaped (point, budget)."""
    rows, width = len(runs.hit), len(budgets) + 1
    bins = np.nonzero(runs.hit)[0] * width + np.searchsorted(budgets, runs.spent[runs.hit])
    within = np.bincount(bins, minlength=rows * width).reshape(rows, width)[:, :-1].cumsum(axis=1)
    counts = runs.finished.sum(axis=1, keepdims=True)
    return within / np.where(counts > 0, counts, np.nan)
