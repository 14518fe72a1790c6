"""The optimum that intervals are measured from, and the curvature there."""

import numpy as np

from hpcopt.inference.bounds import bounds_reached, inflations, pulls
from hpcopt.inference.combinations import combinations
from hpcopt.inference.curvature import curvature_at
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.simulation.refinement import judge
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.plateaus import descend_past_plateaus, probes
from hpcopt.solvers.lm.state import Descents, Rules
from hpcopt.solvers.run import CONVERGED
from hpcopt.stepping import layout
from hpcopt.store.intervals import EstimateDoubt
from hpcopt.store.records import State

_RULES = Rules(5000, 1e-9)
_MOST_ROUNDS = 8
_NEGLIGIBLE, _LOWER, _NO_MINIMUM = 1e-6, 1e-4, 1e-2  # These are falls in cost.
_AGREEMENT = 0.01  # A more exact solve may change the cost by so much.
_COARSE = 1e-5  # A descent takes longer differences than this share of a length only where variables are nearly tied.
_TIED = 1e8  # A variable may lie on a ridge if freeing the others raises its variance so many times.


def with_sds(
    problem: FitProblem, objective: LikelihoodObjective, candidates: np.ndarray, datasets: np.ndarray | None = None
) -> np.ndarray:
    """Return the candidates with the logarithm of each best sd filled in."""
    fit, filled = objective.likelihood, candidates.copy()
    if len(columns := np.flatnonzero(fit.dispersion >= fit.variables)):
        filled[:, fit.dispersion[columns]] = np.log(problem.layout.by_column(fit, candidates, datasets)[1][:, columns])
    return filled


def refine(problem: FitProblem, objective: LikelihoodObjective, start: np.ndarray) -> State:
    """Descend from `start`, which is in natural units and may come from any solver, to the optimum nearby.

    A descent's own differences are one-sided and its model is convex, so it can take a saddle, a kink or a faint slope
    for a minimum. Its end is therefore checked, by the exact curvature and by trying the points around it.
    """
    variables = objective.variables
    start = objective.whole(variables.nearest(variables.searched(start))[None])
    optimum = _Optimum(problem, objective, _along_valley(objective, descend_past_plateaus(objective, start, _RULES)))
    for _ in range(_MOST_ROUNDS):
        if (lower := optimum.lower()) is None:
            return optimum.state(optimum.is_minimum())
        lower = _along_valley(objective, lower)
        fall, optimum = optimum.cost - lower.cost[0], _Optimum(problem, objective, lower)
    return optimum.state(fall < _NO_MINIMUM and optimum.is_minimum())


def _along_valley(objective: LikelihoodObjective, found: Descents) -> Descents:
    """Go on with exact sensitivities where the error of a difference across a valley may swamp the slope along it."""
    is_coarse = (found.increments > _COARSE * found.lengths).any() or found.status[0] != CONVERGED
    if not (is_coarse and np.isfinite(found.cost[0]) and objective.sensitivities()):
        return found
    further = descend(objective, found.x, _RULES._replace(least_gain=_RULES.tolerance, is_exact=True))
    if further.cost[0] < found.cost[0] - _NEGLIGIBLE:
        return further
    return found._replace(status=further.status) if further.status[0] == CONVERGED else found


class _Optimum:
    """The end of one descent, with the curvature there."""

    def __init__(self, problem: FitProblem, objective: LikelihoodObjective, found: Descents) -> None:
        self._problem, self._objective, fit, variables = problem, objective, objective.likelihood, objective.variables
        self._take(found)
        for entry in np.flatnonzero(self._bound).tolist():
            self._leave_bound_along_ridge(entry)
        columns = np.flatnonzero(fit.dispersion >= fit.variables)
        self._is_floored = np.zeros(fit.size, bool)
        self._is_floored[fit.dispersion[columns]] = self._x[fit.dispersion[columns]] < np.log(fit.floor[columns]) + 1e-9
        is_free = ~self._is_floored
        is_free[: variables.size] = (self._bound == 0) & ~variables.is_integer
        self._curvature = curvature_at(objective, self._x, is_free, self._errors)

    def _take(self, found: Descents) -> None:
        objective, size = self._objective, self._objective.variables.size
        self.cost, self._has_converged = float(found.cost[0]), found.status[0] == CONVERGED
        self._x = with_sds(self._problem, objective, found.x)[0]
        here = descend(objective, found.x, Rules(iterations=0, expected=True))
        self._gradient, self._information = here.gradient[0], here.matrix[0]
        with np.errstate(divide="ignore"):
            self._errors = 1 / np.sqrt(np.diag(self._information))  # Each holds while all other entries are fixed.
        self._bound = bounds_reached(objective, self._x[:size], self.cost, self._errors[:size])

    def _leave_bound_along_ridge(self, entry: int) -> None:
        """Move a variable off its bound if that costs nothing. It would count as fixed there, and so hide a ridge."""
        objective, variables = self._objective, self._objective.variables
        if variables.is_integer[entry] or np.isinf(self._errors[entry]) or inflations(self._information)[entry] < _TIED:
            return
        start = objective.whole(self._x[None, : variables.size])
        starts, span = np.repeat(start, 3, axis=0), variables.upper[entry] - variables.lower[entry]
        starts[:, entry] -= self._bound[entry] * span * np.array([0.1, 0.01, 0.001])
        inside = descend(objective, starts, Rules(tolerance=_RULES.tolerance), np.arange(starts.shape[1]) == entry)
        if len(level := np.flatnonzero(inside.cost < self.cost + _NEGLIGIBLE)):
            had_converged = self._has_converged  # The new point is as low, so it is as much a minimum.
            self._take(Descents(*(array[level[:1]] for array in inside)))
            self._has_converged |= had_converged

    def lower(self) -> Descents | None:
        """Return a descent that ends lower, from Newton's step or from a point nearby, or None if there is none."""
        objective, curvature, variables = self._objective, self._curvature, self._objective.variables
        x, starts = self._x[: variables.size], []
        moves = np.multiply.outer([-1, -0.1, 0.1, 1], curvature.axes).reshape(-1, len(self._x))
        around = variables.nearest(x + moves[:, : variables.size])
        if not self._has_converged or curvature.is_rough.any():
            around = np.vstack([around, probes(objective, x, np.flatnonzero(~variables.is_integer))])
        if (costs := objective.costs(around)).min(initial=np.inf) < self.cost - _LOWER:
            starts.append(around[costs.argmin()])
        if curvature.gain > _NEGLIGIBLE:
            starts += [variables.nearest(x + share * curvature.step[: variables.size]) for share in (1, 0.25)]
        if not starts:
            return None
        found = descend_past_plateaus(objective, objective.whole(np.array(starts)), _RULES)
        best = [int(found.cost.argmin())]
        return Descents(*(array[best] for array in found)) if found.cost.min() < self.cost - _NEGLIGIBLE / 2 else None

    def is_minimum(self) -> bool:
        """Check that Newton's step promises no gain and, where it cannot see everything, that the descent converged."""
        sees_all = self._curvature.is_smooth and not self._bound.any()
        return self._curvature.gain < _NO_MINIMUM and bool(sees_all or self._has_converged)

    def state(self, is_settled: bool) -> State:
        objective, curvature, x = self._objective, self._curvature, self._x
        if not (is_settled and (curvature.is_smooth or objective.may_jump)):
            curvature = curvature.without_ridges()
        weights, are_powers = combinations(objective, x, self.cost, curvature)
        # A model that may jump often has no exact Hessian, and its errors then rest on the expected information.
        doubts = {
            EstimateDoubt.TIED: curvature.is_tied,
            EstimateDoubt.EXACT: self._is_floored,
            EstimateDoubt.ROUGH: curvature.is_rough & ((np.diag(curvature.covariance) == 0) | (not objective.may_jump)),
            EstimateDoubt.NEARLY_TIED: curvature.is_nearly_tied,
        }
        return {
            "x": x,
            "natural": objective.natural(x[None])[0, : objective.variables.size],
            "cost": np.array(self.cost),
            "covariance": curvature.covariance,
            "errors_alone": self._errors,
            "doubts": np.sum([flag.value * is_so for flag, is_so in doubts.items()], axis=0),
            "weights": weights,
            "are_powers": np.array(are_powers),
            "bound": self._bound,
            "pulls": pulls(objective.variables, x, self._gradient, self._information),
            "is_settled": np.array(is_settled),
        } | self._integration_error()

    def _integration_error(self) -> State:
        """Repeat the solve more exactly, which shows how far the integrator can be trusted, and in which column."""
        problem, fit = self._problem, self._objective.likelihood
        candidate = self._objective.whole(self._x[None, : fit.variables])

        def costs(options: layout.SolveOptions, record: np.ndarray) -> np.ndarray:
            return np.asarray(problem.layout.by_column(fit._replace(record=record, options=options), candidate)[0][0])

        def gaps(found: np.ndarray, better: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return np.append(better - found, better.sum() - found.sum())

        record = problem.layout.records(fit, candidate)[0]
        errors, needed = judge(fit.options, record, costs, gaps, _AGREEMENT, costs(fit.options, record))
        found = {"error": errors[-1], "error_column": np.nan_to_num(abs(errors[:-1]), nan=np.inf).argmax()}
        return {
            name: np.array(value) for name, value in (found | {f"{key}_needed": needed[key] for key in needed}).items()
        }
