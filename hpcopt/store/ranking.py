"""Ranks the runs of a point: feasible ones first, then by violation, by cost, and by run number."""

from collections.abc import Callable

import numpy as np


def standing(read: Callable[[str], np.ndarray | None], runs: np.ndarray) -> np.ndarray:
    """Return three rows of sort keys. `read` gives a variable of the best runs by name, or None if it is absent.

    Runs without any cost, such as those of a simulation, rank by their numbers alone.
    """
    costs, is_feasible, violations = map(read, ("best_cost", "best_feasible", "best_violation"))
    excess = np.zeros(len(runs))
    if is_feasible is not None and violations is not None:
        excess = np.where(is_feasible == 0, violations, 0)
    return np.array([excess, 0.0 * runs if costs is None else costs, runs], float)


def beats(new: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Return where a new run displaces the best so far. Both arguments come from `standing`."""
    wins = new[2] < held[2]
    for row in (1, 0):
        wins = (new[row] < held[row]) | ((new[row] == held[row]) & wins)
    return np.asarray(~np.isnan(new[1]) & (wins | np.isnan(held[1])))
