"""The negative log-likelihood of a model's solves, with its gradient and its Gauss-Newton matrix.

A candidate has an entry for each variable in search coordinates, and then the logarithm of each `sd` that is to be
estimated. Where that is NaN, the best one is taken, which has a closed form.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.arguments import packed
from hpcopt.compiler.functions import internal
from hpcopt.compiler.kernel import kernel
from hpcopt.compiler.values import type_of
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.maths import exp, log
from hpcopt.kernels.memory import LANES, offset, raw
from hpcopt.kernels.scales import COLUMNS, IS_LOG, natural
from hpcopt.kernels.space import COST_ARGUMENTS, finite_or_infinity
from hpcopt.stepping import adaptive, layout
from hpcopt.stepping.layout import SolveOptions, scalars_of

NOISES = ("normal", "lognormal", "poisson", "negative_binomial")
NORMAL, LOGNORMAL, POISSON, NEGATIVE_BINOMIAL = range(4)
NO_COUNT = 1e-3  # A mean that is less than this below 0 is put down to the integrator's error.


class Likelihood(NamedTuple):
    """Observations are in order of their column. A dataset has each, and then a constant for each column."""

    options: SolveOptions
    record: np.ndarray  # A solve's record is copied from this, which has the values that are not free.
    slots: np.ndarray  # These are pairs of a place in the record and the variable that goes there.
    slot_count: int
    table: np.ndarray  # This has the variables' scales; see kernels/scales.py.
    variables: int
    size: int  # A whole candidate has so many entries.
    columns: int
    first: np.ndarray  # This has each column's first observation, and then the number of observations.
    noise: np.ndarray
    dispersion: np.ndarray  # Each column's sd or size is this entry of a candidate, unless that is -1.
    floor: np.ndarray  # No column's estimated sd goes below this.
    now: np.ndarray  # This is the place of each observation's mean among a solve's values.
    before: np.ndarray  # The value at this place is subtracted from the mean, unless the place is -1.
    terms: np.ndarray  # The mean is the sum of so many values, from successive times up to `now`. Those are rises.
    given: np.ndarray  # This is each observation's size or 1 over its sd, or 1 where the candidate has that.
    data: np.ndarray  # This is the observed dataset, with logarithms under lognormal noise.


def fill(fit: Likelihood, records: Any, number: int, x: Any, cursor: int, least_rtol: float) -> None:
    """Fill in the record of a candidate's solve."""
    record, own = offset(records, number * fit.options.rows.record_size), scalars_of(fit.options, records, number)
    for entry in range(fit.options.rows.record_size):
        record[entry] = fit.record[entry]
    for row in range(fit.slot_count):
        variable = fit.slots[2 * row + 1]
        record[fit.slots[2 * row]] = natural(fit.table, variable, x[variable])
    own[layout.PLAN], own[layout.RTOL] = cursor, max(own[layout.RTOL], least_rtol)


def is_solved(fit: Likelihood, records: Any, number: int) -> bool:
    return scalars_of(fit.options, records, number)[layout.PHASE] == layout.SOLVED


def mean(fit: Likelihood, values: Any, observation: int) -> float:
    keep_loops_rolled()
    before = fit.before[observation]
    total = -values[before] if before >= 0 else 0.0
    for term in range(fit.terms[observation]):
        total += values[fit.now[observation] - term * fit.options.width]
    return total


@kernel
def means(fit: Likelihood, values: np.ndarray) -> np.ndarray:
    """Return the means of some solves, shaped (solve, observation)."""
    found = np.empty((len(values), len(fit.now)))
    for solve in range(len(values)):
        for one in range(len(fit.now)):
            found[solve, one] = mean(fit, raw(values[solve]), one)
    return found


def _deviance(y: float, m: float, size: float) -> float:
    """Return a count's cost above the least that any mean could give it. An infinite size means Poisson noise."""
    if not y:
        m = max(m, 0.0) if m > -NO_COUNT else np.inf
        return m if size == np.inf else size * math.log1p(m / size)
    if not m > 0:
        return np.inf
    return y * log(y / m) - (y - m if size == np.inf else (y + size) * math.log1p((y - m) / (m + size)))


def _log_gamma_rest(x: float) -> float:
    """Return lgamma(x) - (x log x - x), without the cancellation that a large x would bring."""
    if x < 12:
        return math.lgamma(x) - x * log(x) + x
    z = 1 / (x * x)
    return 0.5 * log(2 * math.pi / x) + (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z / 1680))) / x


def _dispersion_cost(y: float, size: float) -> float:
    """Return how much more a count costs under negative binomial than under Poisson noise, if it equals its mean."""
    return _log_gamma_rest(size) - _log_gamma_rest(y + size) if y else 0.0


def _saturated_cost(y: float) -> float:
    return _log_gamma_rest(y) + log(y) if y else 0.0


def constant_cost(noise: int, y: float, dispersion: float) -> float:
    """Return the cost of an observation that equals its mean. Under lognormal noise, `y` is its logarithm."""
    if noise <= LOGNORMAL:
        return 0.5 * log(2 * math.pi) + log(dispersion) + (y if noise == LOGNORMAL else 0.0)
    return _saturated_cost(y) + (_dispersion_cost(y, dispersion) if noise == NEGATIVE_BINOMIAL else 0.0)


@kernel
def saturated_costs(counts: np.ndarray) -> np.ndarray:
    """Return the cost of each count under Poisson noise, if it equals its mean."""
    costs = np.zeros(len(counts))
    for one in range(len(counts)):
        costs[one] = _saturated_cost(counts[one])
    return costs


def _dispersion_of(fit: Likelihood, x: Any, column: int) -> float:
    entry = fit.dispersion[column]
    return 1.0 if entry < 0 else natural(fit.table, entry, x[entry]) if entry < fit.variables else exp(x[entry])


@internal
def column_cost(fit: Likelihood, x: Any, values: Any, data: Any, column: int) -> tuple[float, float, float]:
    """Return a column's cost, the part of that which better means could remove, and the column's sd or size."""
    noise, dispersion, first, last = (
        fit.noise[column],
        _dispersion_of(fit, x, column),
        fit.first[column],
        fit.first[column + 1],
    )
    misfit, rest = 0.0, data[fit.first[fit.columns] + column]
    for one in range(first, last):
        m = mean(fit, values, one)
        if noise <= LOGNORMAL:
            misfit += ((data[one] - (m if noise == NORMAL else log(m))) * fit.given[one]) ** 2
        elif noise == POISSON:
            misfit += _deviance(data[one], m, np.inf)
        else:
            misfit += _deviance(data[one], m, dispersion * fit.given[one])
            rest += _dispersion_cost(data[one], dispersion * fit.given[one])
    if noise <= LOGNORMAL and last > first:
        dispersion = max(np.sqrt(misfit / (last - first)), fit.floor[column]) if np.isnan(dispersion) else dispersion
        misfit, rest = misfit / (2 * dispersion * dispersion), rest + (last - first) * log(dispersion)
    return finite_or_infinity(misfit + rest), misfit, dispersion


def total_cost(fit: Likelihood, x: Any, values: Any, data: Any) -> tuple[float, float]:
    cost = misfit = 0.0
    for column in range(fit.columns):
        part, removable, _ = column_cost(fit, x, values, data, column)
        cost, misfit = cost + part, misfit + removable
    return cost, misfit


def slope_and_weight(
    noise: int, y: float, m: float, dispersion: float, given: float, expected: bool
) -> tuple[float, float]:
    """Return the derivative of an observation's cost by its mean, and a second derivative that is never negative."""
    if noise <= LOGNORMAL:
        scale = given / dispersion
        return ((m - y) * scale**2, scale**2) if noise == NORMAL else ((log(m) - y) * scale**2 / m, (scale / m) ** 2)
    size = np.inf if noise == POISSON else dispersion * given
    if not m > 1e-100:
        return 0.0, 0.0
    variance = m + m * m / size
    slope, deviance = (m - y) / variance, _deviance(y, m, size)
    # That of the deviance residual takes far better steps than the expected one when the mean is far off.
    return slope, 1 / variance if expected or deviance < 1e-3 else slope * slope / (2 * deviance)


def dispersion_terms(noise: int, y: float, m: float, dispersion: float, given: float) -> tuple[float, float]:
    """Return what `slope_and_weight` does, but by the logarithm of the sd or size."""
    if noise <= LOGNORMAL:
        square = ((y - (m if noise == NORMAL else log(m))) * given / dispersion) ** 2
        return 1 - square, 2.0
    size, increment = dispersion * given, 1e-4
    above = _deviance(y, m, size * (1 + increment)) + _dispersion_cost(y, size * (1 + increment))
    below = _deviance(y, m, size / (1 + increment)) + _dispersion_cost(y, size / (1 + increment))
    return (above - below) / (2 * math.log1p(increment)), 0.5 * (m / (m + size)) ** 2 * (1 + 1 / (1 + 3 * size))


@internal
def linearise(
    fit: Likelihood, x: Any, values: Any, data: Any, jacobian: Any, expected: bool, gradient: Any, matrix: Any
) -> tuple[float, float]:
    """Fill in the gradient and the Gauss-Newton matrix. `jacobian` is shaped (observation, variable).

    Returns the means' weighted sums of squares: about the centre of each column, and about 0.
    """
    size, variables, variation, level = fit.size, fit.variables, 0.0, 0.0
    for entry in range(size * size):
        matrix[entry] = gradient[entry % size] = 0.0
    for column in range(fit.columns):
        noise, entry = fit.noise[column], fit.dispersion[column]
        dispersion = (
            column_cost(fit, x, values, data, column)[2] if entry >= variables else _dispersion_of(fit, x, column)
        )
        stretch = 1 / dispersion if 0 <= entry < variables and not fit.table[entry * COLUMNS + IS_LOG] else 1.0
        origin, weights, total, squares = mean(fit, values, fit.first[column]), 0.0, 0.0, 0.0
        for one in range(fit.first[column], fit.first[column + 1]):
            m, row = mean(fit, values, one), offset(jacobian, one * variables)
            slope, weight = slope_and_weight(noise, data[one], m, dispersion, fit.given[one], expected)
            weights, total = weights + weight, total + weight * (m - origin)
            squares, level = squares + weight * (m - origin) ** 2, level + weight * m * m
            for variable in range(variables):
                gradient[variable] += slope * row[variable]
                for other in range(variable + 1):
                    matrix[variable * size + other] += weight * row[variable] * row[other]
            if entry >= 0:
                slope, weight = dispersion_terms(noise, data[one], m, dispersion, fit.given[one])
                gradient[entry] += slope * stretch
                matrix[entry * size + entry] += weight * stretch * stretch
        variation += max(squares - total / weights * total, 0.0) if weights else 0.0
    for variable in range(size):
        for other in range(variable):
            matrix[other * size + variable] = matrix[variable * size + other]
    return variation, level


@kernel
def evaluate(
    arrays: Likelihood, candidates: np.ndarray, datasets: np.ndarray, records: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost and the sd or size for each candidate and column. `records` has a row for each candidate."""
    fit, count = raw(arrays), len(candidates)
    costs, dispersions = np.full((count, fit.columns), np.inf), np.full((count, fit.columns), np.nan)
    values = np.empty((count, fit.options.values_size))
    for number in range(count):
        fill(fit, raw(records), number, raw(candidates[number]), 0, 0.0)
    adaptive.integrate(fit.options, raw(records), count, raw(values), raw(values), layout.ALONE)
    for number in range(count):
        data = raw(datasets[number % len(datasets)])
        for column in range(fit.columns if is_solved(fit, raw(records), number) else 0):
            cost, _, dispersion = column_cost(fit, raw(candidates[number]), raw(values[number]), data, column)
            costs[number, column], dispersions[number, column] = cost, dispersion
    return costs, dispersions


class Workspace(NamedTuple):
    """The room that the cost function needs for a block of lanes."""

    fit: Likelihood
    candidates: np.ndarray
    records: np.ndarray
    values: np.ndarray


@kernel
def _cost(x: Any, used: int, costs: Any, workspace: Workspace) -> None:
    keep_loops_rolled()
    fit, candidates, records, values = raw(workspace)
    for lane in range(used):
        for entry in range(fit.size):
            candidates[lane * fit.size + entry] = x[entry * LANES + lane] if entry < fit.variables else np.nan
        fill(fit, records, lane, offset(candidates, lane * fit.size), 0, 0.0)
    adaptive.integrate(fit.options, records, used, values, values, layout.ALONE)
    for lane in range(used):
        candidate, solved = offset(candidates, lane * fit.size), offset(values, lane * fit.options.values_size)
        costs[lane] = total_cost(fit, candidate, solved, fit.data)[0] if is_solved(fit, records, lane) else np.inf


def behind_an_address(fit: Likelihood) -> tuple[int, np.ndarray, Workspace]:
    """Return the address of a cost function, its `numbers`, and what must be kept alive while it is in use."""
    sizes = fit.size, fit.options.rows.record_size, fit.options.values_size
    workspace = Workspace(fit, *(np.empty(LANES * size) for size in sizes))
    return _cost.address(*COST_ARGUMENTS[:-1], type_of(workspace)), packed(workspace), workspace
