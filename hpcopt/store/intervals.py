"""The intervals of a store's fits: which fits have them, and the codes that qualify them."""

import enum
from collections.abc import Callable

import numpy as np

from hpcopt.store.reader import Store
from hpcopt.store.study import ESTIMATES, Study

ABSENT, OUTDATED, PRESENT = range(3)  # Intervals are outdated if the job asks for different ones.
THRESHOLD = 1.92073  # The cost has risen by this much at the ends of a 95 % interval.
GOOD_R_HAT, BAD_R_HAT = 1.01, 1.05


class EstimateDoubt(enum.IntFlag):
    """The bits of `estimate_doubts`."""

    TIED = 1  # Only a combination of this parameter with others is determined.
    EXACT = 2  # This sd is at the least value that the integrator's error allows.
    ROUGH = 4  # The cost's curvature could not be measured along this parameter.
    NEARLY_TIED = 8  # A descent can hardly tell this parameter from some others.
    BOOTSTRAPPED = 16  # The profile of this derived quantity was lost, so its interval is the bootstrap's.
    ONLY_PRIOR = 32  # This parameter's posterior is hardly different from its prior.
    ON_LOWER = 64  # This parameter's posterior rests on its lower bound, or in the next case on its upper one.
    ON_UPPER = 128


def groups_of(study: Study) -> np.ndarray:
    """Return the points in rows, each of which has all the groups of `fit.by` at one setting of the other axes."""
    key, points = f"problem.{study.details['fit'].get('by')}", np.arange(study.points).reshape(study.shape)
    for number, axis in enumerate(study.axes):
        if key in axis.keys:
            return np.moveaxis(points, number, -1).reshape(-1, len(axis))
    return points.reshape(-1, 1)


def interval_states(study: Study, read: Callable[[str], np.ndarray | None]) -> np.ndarray | int:
    """Return the state of each point's intervals. `read` gives a variable of the best runs, or None if it is absent."""
    if not study.declares(ESTIMATES) or (basis := read("fit_basis")) is None:
        return ABSENT
    is_as_asked = read("fit_request") == study.details["fit"]["request"]
    return np.where(basis == read("best_cost"), np.where(is_as_asked, PRESENT, OUTDATED), ABSENT)


def count_fits(store: Store) -> tuple[int, int]:
    """Count the fits that have their intervals, and those that have a successful start and still wait for them."""
    if not store.study.declares(ESTIMATES) or "best_cost" not in store.variables:
        return 0, 0
    finished = int(np.count_nonzero(interval_states(store.study, store.read_if_present) == PRESENT))
    return finished, int(np.isfinite(store.read("best_cost")).sum()) - finished
