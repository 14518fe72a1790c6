"""Which run of a point is its best: a feasible one before any other, then by violation, by cost, and by number."""

from collections.abc import Callable

import numpy as np


def standing(read: Callable[[str], np.ndarray | None], runs: np.ndarray) -> np.ndarray:
    """Three rows to sort by in turn. `read` gives a variable of the best runs by name, or None if there is none."""
    costs, is_feasible, violations = map(read, ("best_cost", "best_feasible", "best_violation"))
    excess = (
        np.zeros(len(runs)) if is_feasible is None or violations is None else np.where(is_feasible == 0, violations, 0)
    )
    return np.array([excess, np.full(len(runs), np.nan) if costs is None else costs, runs], float)


def beats(new: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Where a run displaces the best so far. Both are a `standing`."""
    wins = new[2] < held[2]
    for row in (1, 0):
        wins = (new[row] < held[row]) | ((new[row] == held[row]) & wins)
    return np.asarray(~np.isnan(new[1]) & (wins | np.isnan(held[1])))
