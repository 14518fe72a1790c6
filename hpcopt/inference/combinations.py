"""The products or sums that the data determine, where they do not determine the parameters in them."""

import numpy as np

from hpcopt.inference.curvature import Curvature
from hpcopt.problems.likelihood.objective import LikelihoodObjective

_SAME_COST = 0.01
_SIXTHS = 6  # The powers in a product must be whole numbers, halves or thirds.


def combinations(
    objective: LikelihoodObjective, x: np.ndarray, cost: float, curvature: Curvature
) -> tuple[np.ndarray, bool]:
    """Return a row of powers or of weights for each combination, and whether they are powers.

    A ridge's direction suggests both, so each is tried by a long move that keeps its combinations as they are. If
    neither leaves the cost alone, or there are both products and sums, there are no rows.
    """
    variables, tied, ridges = objective.variables, np.flatnonzero(curvature.is_tied), curvature.ridges
    if not 0 < len(ridges) < len(tied) or tied[-1] >= variables.size:
        return np.empty((0, len(x))), False
    values = objective.natural(x[None])[0, tied]
    changes = ridges[:, tied] * np.where(variables.is_log[tied], values, 1.0)

    def is_level(moves: np.ndarray, is_product: bool) -> bool:
        costs = objective.costs(_far_along(objective, x, tied, moves, is_product))
        return bool((np.abs(costs - cost) < _SAME_COST).all())

    for is_product in (True, False) if values.all() else (False,):
        moves = changes / values if is_product else changes
        rows = _kept_by(moves)
        if is_product and np.abs(rows * _SIXTHS - np.rint(rows * _SIXTHS)).max() > 0.01:
            continue
        # Where a/b is determined, a - c*b stays 0 along the ridge too, and so passes for a sum.
        if not is_product and any(is_level((row != 0)[None] * 1.0, True) for row in rows):
            continue
        if is_level(moves, is_product):
            found = np.zeros((len(rows), len(x)))
            found[:, tied] = np.rint(rows * _SIXTHS) / _SIXTHS if is_product else rows
            return found, is_product
    return np.empty((0, len(x))), False


def _kept_by(moves: np.ndarray) -> np.ndarray:
    """Return the weights of the sums that these moves leave unchanged, in reduced row echelon form."""
    scales = np.abs(moves / np.abs(moves).max(axis=1, keepdims=True)).max(axis=0)
    scaled = moves / scales
    rows = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))[2][len(moves) :]
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        if np.linalg.matrix_rank(rows[:, [*pivots, column]], tol=1e-3) > len(pivots):
            pivots.append(column)
    rows = np.linalg.solve(rows[:, pivots], rows)
    return np.asarray(np.where(np.abs(rows) > 1e-4, rows, 0) / scales * scales[pivots, None])


def _far_along(
    objective: LikelihoodObjective, x: np.ndarray, tied: np.ndarray, moves: np.ndarray, is_product: bool
) -> np.ndarray:
    """Return candidates that make each move both ways, until some parameter has changed by half or nears its bound."""
    variables, candidates = objective.variables, []
    centre = objective.natural(x[None])[0, : variables.size]
    for move in (*moves, *-moves):
        with np.errstate(divide="ignore", invalid="ignore"):
            longest = 0.5 / np.nanmax(np.abs(move if is_product else move / centre[tied]))
        for length in longest * 0.5 ** np.arange(60):
            values = centre.copy()
            values[tied] = centre[tied] * np.exp(length * move) if is_product else centre[tied] + length * move
            if ((variables.low <= values) & (values <= variables.high)).all():
                candidates.append(variables.searched(values))
                break
    return np.array(candidates).reshape(-1, variables.size)
