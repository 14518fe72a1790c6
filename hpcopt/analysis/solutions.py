"""What the runs of a search found, by name, and why they stopped."""

import numpy as np

from hpcopt.analysis.access import blocks
from hpcopt.analysis.statistics.success import Groups
from hpcopt.analysis.wording import number, printable
from hpcopt.store import Store, ranking
from hpcopt.store.study import SEARCHES

MOST_NAMED = 30  # A summary names at most this many variables.
_REASONS = {"converged": "converged", "stalled": "stalled", "budget": "ran out of evaluations or iterations"}


def has_names(store: Store) -> bool:
    return store.study.declares(SEARCHES) and "parameter" in store.study.labels and "best_controls" in store.variables


def best_values(store: Store, start: int, stop: int) -> np.ndarray:
    """Read the variables of each point's best solution, shaped (point, parameter)."""
    return store.read("best_controls", start, stop)[:, 0]


def winners(store: Store, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's best cost, and the best point of each problem."""
    excess, costs, _ = ranking.standing(
        lambda name: store.read(name) if name in store.variables else None, store.read("best_run")
    )
    return costs, groups.first(~np.isnan(costs), excess, costs)


def values_line(store: Store, point: int) -> str:
    names, values = store.study.labels["parameter"], best_values(store, point, point + 1)[0]
    pairs = zip(names[:MOST_NAMED], values, strict=False)
    shown = [f"{printable(name, 60)} = {number(value, 7)}" for name, value in pairs]
    more = f", and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
    return ", ".join(shown) + more


def stop_lines(store: Store) -> list[str]:
    """Say why the runs stopped, unless all of them converged."""
    if (name := store.study.own_name("solver_status")) not in store.variables.keys() & store.study.flags.keys():
        return []
    words = store.study.flags[name]
    counts = sum(np.array([np.sum(block.read(name) == code) for code in range(len(words))]) for block in blocks(store))
    parts = {word: f"{count:,} {_REASONS[word]}" for word, count in zip(words, np.ravel(counts), strict=True) if count}
    return [f"Why the runs stopped: {', '.join(parts.values())}."] if parts.keys() - {"converged"} else []
