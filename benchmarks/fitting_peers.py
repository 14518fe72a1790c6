"""A fit as a user would write it for scipy, lmfit or pyPESTO: `odeint` over rates that numba has compiled."""

import inspect
import warnings
from collections.abc import Callable

import numba
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.densities import POISSON
from hpcopt.usercode.copying import uncompiled
from hpcopt.usercode.scalar.bridge import data_of, reader

FAILED = 1e6  # each residual of a solve that fails


def compiled_rates(model) -> Callable:
    """`rates(y, t, numbers)`, in the form that odeint calls fastest."""
    rates, (read, _) = numba.njit(model.code.given, error_model="numpy"), reader(model.arguments(model.defaults()), 1)
    if "t" in inspect.signature(model.code.given).parameters:
        return numba.njit(lambda y, t, numbers: rates(y, read(data_of(numbers), data_of(numbers)), t))
    return numba.njit(lambda y, t, numbers: rates(y, read(data_of(numbers), data_of(numbers))))


class Residuals:
    """Of a point in search coordinates. Their squares sum to a number that rises with the cost."""

    def __init__(self, problem: FitProblem, rtol: float) -> None:
        self._problem, self._rtol, self._rates = problem, rtol, compiled_rates(problem.model)
        self._values = values = problem.with_free(problem.defaults())
        self._fit, self._series = problem.likelihood(values), problem.series(values)
        self._start, self._p = problem.model.start_values(values), np.array(problem.model.arguments(values), float)
        self._places = [problem.model.arguments(values)._fields.index(name) for name in problem.variables.names]
        self._times, self._outputs = (
            np.append(0, self._fit.options.times),
            [uncompiled(one.call) for one in problem.model.outputs.values()],
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        fit, y, variables = self._fit, self._series.value, self._problem.variables
        self._p[self._places] = np.where(variables.is_log, np.exp(x), x)
        states, facts = odeint(
            self._rates, self._start, self._times, (self._p,), rtol=self._rtol, atol=self._rtol / 100, mxstep=2000,
            full_output=True,
        )  # fmt: skip
        values = np.column_stack([states, *(output(states.T, None, None) for output in self._outputs)])[1:]
        mean = values.ravel()[fit.now]
        if fit.noise[0] == POISSON:
            found = np.sign(y - mean) * np.sqrt(2 * np.maximum(y * np.log(y / mean) - y + mean, 0))
        else:
            found = (y - mean) * fit.given
        if (
            fit.size > fit.variables
        ):  # with the best sd of each column, the cost rises with the product of their squares
            squares = np.bincount(self._series.column, found**2)
            found = found * np.sqrt(np.exp(np.log(squares).mean()) / squares)[self._series.column]
        is_good = facts["message"] == "Integration successful." and np.isfinite(found).all()
        return found if is_good else np.full(len(y), FAILED)


def by_scipy(residuals: Residuals, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, step: float) -> np.ndarray:
    return least_squares(residuals, start, bounds=(lower, upper), diff_step=step, ftol=1e-6, max_nfev=300).x


def by_lmfit(residuals: Residuals, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, step: float) -> np.ndarray:
    import lmfit

    parameters = lmfit.Parameters()
    for number, (value, low, high) in enumerate(zip(start, lower, upper, strict=True)):
        parameters.add(f"x{number}", value, min=low, max=high)
    found = lmfit.minimize(
        lambda p: residuals(np.array(list(p.valuesdict().values()))), parameters, epsfcn=step**2, ftol=1e-6,
        max_nfev=300 * (len(start) + 1), calc_covar=False,
    )  # fmt: skip
    return np.array(list(found.params.valuesdict().values()))


def by_pypesto(
    residuals: Residuals, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, step: float
) -> np.ndarray:
    """With its optimiser fides, on the Gauss-Newton matrix of forward differences."""
    import pypesto
    import pypesto.optimize

    def objective(x):
        found, steps = residuals(x), step * np.maximum(np.abs(x), 1e-2 * (upper - lower))
        jacobian = np.array([residuals(x + row) - found for row in np.diag(steps)]).T / steps
        return found @ found / 2, jacobian.T @ found, jacobian.T @ jacobian

    problem = pypesto.Problem(pypesto.Objective(objective, grad=True, hess=True), lower, upper, x_guesses=[start])
    fides = pypesto.optimize.FidesOptimizer(None, {"maxiter": 300, "frtol": 1e-6}, verbose=50)
    found = pypesto.optimize.minimize(problem, fides, 1, progress_bar=False).optimize_result.x[0]
    return start if found is None else found


def search(
    method: Callable, residuals: Residuals, problem: FitProblem, rng: np.random.Generator, step: float
) -> np.ndarray:
    """From a uniform start at which the model does not fail."""
    lower, upper = problem.variables.lower, problem.variables.upper
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        while residuals(start := rng.uniform(lower, upper))[0] == FAILED:
            pass
        return method(residuals, start, lower, upper, step)
