"""Finds the variables that rest on a bound, and how much each bound raises the cost."""

import numpy as np

from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.variables import Variables

_UNNOTICED = 0.01  # A variable is not on a bound if moving it there raises the cost by more than this.


def bounds_reached(objective: LikelihoodObjective, x: np.ndarray, cost: float, errors: np.ndarray) -> np.ndarray:
    """Return -1 for each variable at its lower bound, 1 for each at its upper bound, and 0 for the others."""
    variables = objective.variables
    near = np.minimum(1e-4 * (variables.upper - variables.lower), 0.01 * errors)
    sides = (variables.upper - x <= near) * 1 - (x - variables.lower <= near)
    if len(entries := np.flatnonzero(sides)):
        moved = np.where(np.eye(len(x), dtype=bool), np.where(sides > 0, variables.upper, variables.lower), x)
        rises = objective.costs(moved[entries]) - cost
        sides[entries[np.isfinite(rises) & (rises > _UNNOTICED)]] = 0
    return np.asarray(sides)


def inflations(matrix: np.ndarray) -> np.ndarray:
    """Return the variance inflation factors: how many times each entry's variance grows when the others are free."""
    with np.errstate(all="ignore"):
        scales = np.sqrt(np.diag(matrix))
        correlations = np.nan_to_num(matrix / np.outer(scales, scales), posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(correlations)
    return np.asarray(vectors**2 @ (1 / np.maximum(values, 1e-14)))


def pulls(variables: Variables, x: np.ndarray, gradient: np.ndarray, matrix: np.ndarray, held: int = -1) -> np.ndarray:
    """Estimate, for each variable, how far the cost would fall if the bound on which it rests were widened.

    The estimate is negated for a lower bound. A variable that hardly matters could promise much in a quadratic model,
    so a bound moves by no more than the variable's size or range, or by a decade on a log scale.
    """
    moves = (np.arange(variables.size) != held) & ~variables.is_integer
    x, gradient, gains = x[: variables.size], gradient[: variables.size], np.zeros(variables.size)
    room = np.where(gradient < 0, variables.upper - x, x - variables.lower)
    spans, block = variables.upper - variables.lower, matrix[np.ix_(*[np.flatnonzero(moves)] * 2)]
    with np.errstate(all="ignore"):
        gains[moves] = np.nan_to_num(gradient[moves] ** 2 * inflations(block) / (2 * np.diag(block)))
        is_resting = room < np.minimum(0.01 * spans, 1 / np.sqrt(np.diag(matrix)[: variables.size]))
    gains = np.minimum(gains, np.abs(gradient) * np.where(variables.is_log, np.log(10), np.maximum(spans, np.abs(x))))
    return np.where(is_resting & (np.abs(gradient) * room < 0.01 * gains), -np.sign(gradient) * gains, 0.0)
