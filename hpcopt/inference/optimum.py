"""The optimum that intervals are measured from, and the curvature there."""

import numpy as np

from hpcopt.kernels import flow
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood import LikelihoodLandscape
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Rules
from hpcopt.solvers.run import CONVERGED
from hpcopt.store.records import State

_NUDGE = 0.01  # of a standard error
_SINGULAR = 1e-11  # an eigenvalue of the correlation form of the information


def with_sds(
    problem: FitProblem, landscape: LikelihoodLandscape, candidates: np.ndarray, datasets: np.ndarray | None = None
) -> np.ndarray:
    """With the logarithm of each best sd in its place."""
    fit, filled = landscape.likelihood, candidates.copy()
    if len(columns := np.flatnonzero(fit.spread >= fit.variables)):
        filled[:, fit.spread[columns]] = np.log(problem.by_column(fit, candidates, datasets)[1][:, columns])
    return filled


def natural(landscape: LikelihoodLandscape, candidates: np.ndarray) -> np.ndarray:
    size = landscape.variables.size
    return np.column_stack([landscape.variables.natural(candidates[:, :size]), np.exp(candidates[:, size:])])


def refine(problem: FitProblem, landscape: LikelihoodLandscape, start: np.ndarray) -> State:
    """`start` is in natural units. Whichever solver found it, a descent takes it to the optimum nearby."""
    variables, fit = landscape.variables, landscape.likelihood
    found = descend(landscape, landscape.whole(variables.nearest(variables.searched(start))[None]), Rules(5000, 1e-9))
    information = descend(landscape, found.x, Rules(iterations=0, expected=True)).matrix[0]
    x, curvature = found.x[0, : variables.size], np.diag(information)[: variables.size]
    with np.errstate(divide="ignore"):
        near = np.minimum(1e-4 * (variables.upper - variables.lower), 0.01 / np.sqrt(curvature))
    bound = (variables.upper - x <= near) * 1 - (x - variables.lower <= near)
    is_inside = np.pad(bound, (0, fit.size - variables.size)) == 0  # the others count as fixed
    # The same solve, a hundred times as exact, shows how far the integrator can be trusted.
    record = fit.record.copy()
    record[problem.flow.scalar(flow.RTOL)] /= 100
    course = fit.course._replace(atol=fit.course.atol / 100, step_limit=10 * fit.course.step_limit)
    exact = problem.by_column(fit._replace(record=record, course=course), found.x)[0].sum()
    whole = with_sds(problem, landscape, found.x)[0]
    is_inside[: variables.size] &= ~variables.is_integer
    return {
        "x": whole,
        "cost": found.cost[0],
        "covariance": _observed(landscape, whole, _inverse(information * np.outer(is_inside, is_inside)), is_inside),
        "bound": bound,
        "error": np.array(exact - found.cost[0]),
        "is_settled": found.status[0] == CONVERGED,
    }


def _observed(landscape: LikelihoodLandscape, x: np.ndarray, expected: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The covariance by the cost's own curvature, from differences of its gradient along the axes of the expected one.

    The two differ where residuals are large. Where the curvature cannot be had, it is the expected one.
    """
    variables, block = landscape.variables, np.ix_(is_free, is_free)
    if landscape.may_jump or not is_free.any() or not np.isfinite(expected[block]).all():
        return expected
    deviations = np.sqrt(np.diag(expected[block]))
    values, vectors = np.linalg.eigh(expected[block] / np.outer(deviations, deviations))
    axes = np.zeros((len(values), len(x)))
    axes[:, is_free] = (vectors * np.sqrt(values.clip(0))).T * deviations
    sides = np.vstack([x + _NUDGE * axes, x - _NUDGE * axes])
    if (
        np.abs(sides[:, : variables.size] - (variables.lower + variables.upper) / 2)
        > (variables.upper - variables.lower) / 2
    ).any():
        return expected
    found = descend(landscape, sides, Rules(iterations=0))
    curvature = np.subtract(*np.split(found.gradient, 2)) @ axes.T / (2 * _NUDGE)
    curvature, covariance = (curvature + curvature.T) / 2, expected.copy()
    if not np.isfinite(found.cost).all() or not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] < 0.1:
        return expected
    covariance[block] = (axes.T @ np.linalg.solve(curvature, axes))[block]
    return covariance


def _inverse(information: np.ndarray) -> np.ndarray:
    """With an infinite variance for each entry that takes part in a direction without curvature."""
    scale = np.sqrt(np.diag(information))
    scale = np.where((scale > 0) & np.isfinite(scale), scale, np.inf)
    values, vectors = np.linalg.eigh(np.nan_to_num(information / np.outer(scale, scale)))
    is_flat = values < _SINGULAR
    covariance = (vectors[:, ~is_flat] / values[~is_flat]) @ vectors[:, ~is_flat].T / np.outer(scale, scale)
    undetermined = np.flatnonzero(np.sum(vectors[:, is_flat] ** 2, axis=1) > 1e-6)
    covariance[undetermined, undetermined] = np.inf
    return np.asarray(covariance)
