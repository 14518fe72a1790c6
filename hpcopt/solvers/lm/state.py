"""What many descents carry from round to round."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.kernels.memory import offset
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.solvers.run import UNLIMITED

# A descent's notes have these numbers. `gain` and `length` are those of its trial step, `most` is the most gain that
# its model sees, `trial` is the kind of point being tried, and `retakes` counts the Jacobians retaken at this point.
_NOTES = "misfit radius gain most length iterations milestone since passed least_rtol is_slow trial plain_cost retakes"
NOTES = np.dtype([(name, float) for name in (*_NOTES.split(), "is_fresh")])
# A trial is a plain step, that step corrected for a bend, the plain step again, or the present point again.
PLAIN, CORRECTED, RESTORED, REPEATED = range(4)


class Rules(NamedTuple):
    iterations: int = 500
    tolerance: float = 1e-7
    radius: float = 0.3
    budget: int = UNLIMITED
    is_far: bool = False  # If the starts are far from the optimum, rough solves will do at first.
    expected: bool = False  # If this is set, the matrix is the expected information.
    least_gain: float = 1e-4  # A smaller fall in cost is taken to be lost in the integrator's error.
    is_exact: bool = False  # If this is set, Jacobians come from sensitivities and not from differences.


class Descents(NamedTuple):
    """The states of some descents. Each array has a row for each."""

    x: np.ndarray
    held: np.ndarray  # This flags each entry that is not to move.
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
    increments: np.ndarray
    notes: np.ndarray


class Buffers(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    targets: np.ndarray
    target_count: int
    sides: int  # A difference has two sides in a model with unseen jumps, whose solves cannot share a plan.
    plan_size: int
    room: int  # The Jacobians of so many descents are taken together.
    plans: np.ndarray
    records: np.ndarray
    centres: np.ndarray
    values: np.ndarray
    shifted: np.ndarray  # This is the value of the one changed variable in each of those solves.
    jacobians: np.ndarray  # Each active descent keeps its own, at its slot.
    slots: np.ndarray
    spare: np.ndarray  # This has room for a gradient and a matrix.
    work: np.ndarray
    active: np.ndarray
    moved: np.ndarray  # These are the places, among the active descents, of those that have moved.


def jacobian_of(fit: Likelihood, space: Buffers, place: int) -> Any:
    return offset(space.jacobians, space.slots[place] * fit.readings * fit.variables)


def dataset_of(fit: Likelihood, found: Descents, number: int) -> Any:
    return offset(found.datasets, number * fit.data_size)
