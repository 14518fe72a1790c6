"""What many descents carry from round to round."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.kernels.memory import offset
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.solvers.run import UNLIMITED

# In a descent's notes. GAIN and LENGTH are those of its trial step, and MOST is the most gain that its model sees.
MISFIT, RADIUS, GAIN, MOST, LENGTH, ITERATIONS, MILESTONE, SINCE, PASSED, LEAST_RTOL, IS_SLOW = range(11)
# TRIAL says what kind of point is being tried, and RETAKES counts the Jacobians that were taken again at this point.
TRIAL, PLAIN_COST, RETAKES, IS_FRESH = range(11, 15)
# A trial is a plain step, that step corrected for a bend, the plain step again, or the present point again.
PLAIN, CORRECTED, RESTORED, REPEATED = range(4)


class Rules(NamedTuple):
    iterations: int = 500
    tolerance: float = 1e-7
    radius: float = 0.3
    budget: int = UNLIMITED
    is_far: bool = False  # whether the starts are, so that rough solves will do at first
    expected: bool = False  # whether to give the expected information


class Descents(NamedTuple):
    """With a row for each."""

    x: np.ndarray
    held: np.ndarray  # an entry that is not to move, or -1
    datasets: np.ndarray
    cost: np.ndarray
    evaluations: np.ndarray
    status: np.ndarray
    reached: np.ndarray
    gradient: np.ndarray
    matrix: np.ndarray
    trial: np.ndarray
    plain: np.ndarray  # A plain step waits here while its correction is tried, with the present point's sds.
    lengths: np.ndarray  # These three have an entry for each variable; see lengths.py.
    widths: np.ndarray
    nudges: np.ndarray
    notes: np.ndarray


class Buffers(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    targets: np.ndarray
    target_count: int
    sides: int  # of a difference: 2 for a model that may jump, whose solves cannot share a plan
    plan_size: int
    room: int  # descents whose Jacobians are taken together
    plans: np.ndarray
    records: np.ndarray
    centres: np.ndarray
    values: np.ndarray
    nudged: np.ndarray  # for each of those solves, the value of its one changed variable
    jacobians: np.ndarray  # Each active descent keeps its own, at its slot.
    slots: np.ndarray
    spare: np.ndarray  # This has room for a gradient and a matrix.
    work: np.ndarray
    active: np.ndarray
    moved: np.ndarray  # places among the active


def notes_of(found: Descents, number: int) -> Any:
    return offset(found.notes, number * (IS_FRESH + 1))


def jacobian_of(fit: Likelihood, space: Buffers, place: int) -> Any:
    return offset(space.jacobians, space.slots[place] * fit.first[fit.columns] * fit.variables)


def dataset_of(fit: Likelihood, found: Descents, number: int) -> Any:
    return offset(found.datasets, number * (fit.first[fit.columns] + fit.columns))
