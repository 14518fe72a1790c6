"""How far the fits in a store have come with their intervals, which further runs add to each point's best run."""

from collections.abc import Callable

import numpy as np

from hpcopt.store.reader import Store
from hpcopt.store.study import ESTIMATES, Study

ABSENT, OUTDATED, PRESENT = range(3)  # intervals are outdated if the job now asks for others


def interval_states(study: Study, read: Callable[[str], np.ndarray | None]) -> np.ndarray | int:
    """`read` gives a variable of some points' best runs by name, or None if there is none."""
    if not study.declares(ESTIMATES) or (basis := read("fit_basis")) is None:
        return ABSENT
    is_as_asked = read("fit_request") == study.details["fit"]["request"]
    return np.where(basis == read("best_cost"), np.where(is_as_asked, PRESENT, OUTDATED), ABSENT)


def count_fits(store: Store) -> tuple[int, int]:
    """How many fits have their intervals, and how many have a start that succeeded and still wait for them."""
    if not store.study.declares(ESTIMATES) or "best_cost" not in store.variables:
        return 0, 0
    states = interval_states(store.study, lambda name: store.read(name) if name in store.variables else None)
    finished = int(np.count_nonzero(states == PRESENT))
    return finished, int(np.isfinite(store.read("best_cost")).sum()) - finished
