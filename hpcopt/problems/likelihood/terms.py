"""The negative log-likelihood of a model's solves, with its gradient and its Gauss-Newton matrix.

A candidate has an entry for each variable in search coordinates, and then the logarithm of each `sd` that is to be
estimated. Where that is NaN, the best one is taken, which has a closed form.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.arguments import packed
from hpcopt.compiler.functions import call_at, internal
from hpcopt.compiler.kernel import kernel
from hpcopt.compiler.values import type_of
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.maths import exp, log
from hpcopt.kernels.memory import LANES, offset, raw
from hpcopt.kernels.scales import COLUMNS, IS_LOG, natural
from hpcopt.kernels.space import COST_ARGUMENTS, finite_or_infinity
from hpcopt.problems.likelihood import penalties
from hpcopt.problems.likelihood.densities import (
    LOGNORMAL,
    MISFIT,
    NORMAL,
    POISSON,
    REST,
    SLOPES,
    WEIGHTS,
    deviance,
    dispersion_cost,
    log_gamma_rest,
)
from hpcopt.stepping import adaptive, layout, queue
from hpcopt.stepping.layout import SolveOptions, scalars_of


class Likelihood(NamedTuple):
    """Observations are in order of their column.

    A dataset has each observation, then a constant for each column, then each observation's side if some column is not
    plain, and last a packed Quadratic if there is one. A plain column has one of the first four kinds of noise and no
    censored value. Its terms have closed forms.
    """

    options: SolveOptions
    solves: int  # A candidate takes so many solves. Their records, values and plans each follow one another.
    record: np.ndarray  # A candidate's records are copied from this, which has the values that are not free.
    is_moved: np.ndarray  # This flags, for each variable, the solves whose states may depend on it.
    slots: np.ndarray  # These are pairs of a place in the record and the variable that goes there.
    slot_count: int
    table: np.ndarray  # This has the variables' scales; see kernels/scales.py.
    variables: int
    size: int  # A whole candidate has so many entries.
    columns: int
    first: np.ndarray  # This has each column's first observation, and then the number of observations.
    noise: np.ndarray
    is_plain: np.ndarray
    dispersion: np.ndarray  # Each column's dispersion is this entry of a candidate, unless that is -1.
    df: np.ndarray  # Each column has these degrees of freedom, unless they are the entry in the next.
    df_entry: np.ndarray
    floor: np.ndarray  # No column's estimated sd goes below this.
    readings: int  # So many numbers are read from a solve: the observations' means, and then some dispersions.
    now: np.ndarray  # This is the place of each reading among a solve's values.
    before: np.ndarray  # The value at this place is subtracted from the reading, unless the place is -1.
    terms: np.ndarray  # The reading is the sum of so many values, from successive times up to `now`. Those are rises.
    partner: np.ndarray  # Each observation's dispersion is this reading, unless that is -1.
    given: np.ndarray  # This is each observation's fixed dispersion, or else 1. A plain column has 1 over an sd.
    general: int  # This is the address of `general_terms`, which writes into the next.
    scratch: np.ndarray
    priors: np.ndarray
    prior_count: int
    quadratic: int  # A dataset's Quadratic begins here, unless this is 0.
    data_size: int
    data: np.ndarray  # This is the observed dataset, with logarithms under lognormal noise.

    @property
    def record_size(self) -> int:
        return self.solves * self.options.rows.record_size

    @property
    def values_size(self) -> int:
        return self.solves * self.options.values_size

    @property
    def plan_size(self) -> int:
        return self.solves * self.options.plan_size


def fill(fit: Likelihood, records: Any, number: int, x: Any, cursor: int, least_rtol: float) -> None:
    """Fill in the records of a candidate's solves."""
    record = offset(records, number * fit.record_size)
    for entry in range(fit.record_size):
        record[entry] = fit.record[entry]
    for row in range(fit.slot_count):
        variable = fit.slots[2 * row + 1]
        record[fit.slots[2 * row]] = natural(fit.table, variable, x[variable])
    for solve in range(fit.solves):
        own = scalars_of(fit.options, record, solve)
        own[layout.PLAN], own[layout.RTOL] = cursor + solve * fit.options.plan_size, max(own[layout.RTOL], least_rtol)


def reuse(fit: Likelihood, records: Any, values: Any, number: int, variable: int, centre: Any) -> None:
    """Spare a candidate the solves that it shares with the `centre`, from which it differs in one variable."""
    each = fit.options.values_size
    for solve in range(fit.solves):
        if not fit.is_moved[variable * fit.solves + solve]:
            scalars_of(fit.options, records, number * fit.solves + solve)[layout.GOAL] = layout.KNOWN
            queue.copy(
                offset(values, number * fit.values_size + solve * each), 1, offset(centre, solve * each), 1, each
            )


def integrate(fit: Likelihood, records: Any, count: int, values: Any, plans: Any, planning: int) -> None:
    """Make the solves of so many candidates."""
    adaptive.integrate(fit.options, records, count * fit.solves, values, plans, planning)


def is_solved(fit: Likelihood, records: Any, number: int) -> bool:
    are_all = True
    for solve in range(number * fit.solves, (number + 1) * fit.solves):
        are_all &= scalars_of(fit.options, records, solve)[layout.PHASE] == layout.SOLVED
    return are_all


def mean(fit: Likelihood, values: Any, observation: int) -> float:
    keep_loops_rolled()
    before = fit.before[observation]
    total = -values[before] if before >= 0 else 0.0
    for term in range(fit.terms[observation]):
        total += values[fit.now[observation] - term * fit.options.width]
    return total


@kernel
def means(fit: Likelihood, values: np.ndarray) -> np.ndarray:
    """Return the readings of some solves, shaped (solve, reading)."""
    found = np.empty((len(values), len(fit.now)))
    for solve in range(len(values)):
        for one in range(len(fit.now)):
            found[solve, one] = mean(fit, raw(values[solve]), one)
    return found


def _entry(fit: Likelihood, x: Any, entry: int, otherwise: float) -> float:
    if entry < 0:
        return otherwise
    return natural(fit.table, entry, x[entry]) if entry < fit.variables else exp(x[entry])


def _dispersion_of(fit: Likelihood, x: Any, column: int) -> float:
    return _entry(fit, x, fit.dispersion[column], 1.0)


def _call_general(fit: Likelihood, x: Any, values: Any, data: Any, column: int, one: int, order: int) -> None:
    """Put the terms of an observation that is not plain into the scratch space."""
    s = (
        mean(fit, values, fit.partner[one])
        if fit.partner[one] >= 0
        else _dispersion_of(fit, x, column) * fit.given[one]
    )
    df, side = _entry(fit, x, fit.df_entry[column], fit.df[column]), data[fit.first[fit.columns] + fit.columns + one]
    call_at(fit.general, fit.noise[column], data[one], mean(fit, values, one), s, df, side, order, fit.scratch)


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
    if not fit.is_plain[column]:
        for one in range(first, last):
            _call_general(fit, x, values, data, column, one, 0)
            misfit, rest = misfit + fit.scratch[MISFIT], rest + fit.scratch[REST]
        return finite_or_infinity(misfit + rest), misfit, dispersion
    size = of_size = np.nan
    for one in range(first, last):
        m, given = mean(fit, values, one), fit.given[one]
        if fit.partner[one] >= 0:
            given = mean(fit, values, fit.partner[one])
            given, rest = (1 / given, rest + log(given)) if noise <= LOGNORMAL else (given, rest)
        if noise <= LOGNORMAL:
            misfit += ((data[one] - (m if noise == NORMAL else log(m))) * given) ** 2
        elif noise == POISSON:
            misfit += deviance(data[one], m, np.inf)
        else:
            if dispersion * given != size:  # Most observations have the size of the one before.
                size = dispersion * given
                of_size = log_gamma_rest(size)
            misfit += deviance(data[one], m, size)
            rest += of_size - log_gamma_rest(data[one] + size) if data[one] else 0.0 * of_size
    if noise <= LOGNORMAL and last > first:
        dispersion = max(np.sqrt(misfit / (last - first)), fit.floor[column]) if np.isnan(dispersion) else dispersion
        misfit, rest = misfit / (2 * dispersion * dispersion), rest + (last - first) * log(dispersion)
    return finite_or_infinity(misfit + rest), misfit, dispersion


def _prior_terms(fit: Likelihood, x: Any, prior: int) -> tuple[int, tuple[float, float, float, float]]:
    row = offset(fit.priors, prior * penalties.PRIOR_SIZE)
    variable = int(row[penalties.VARIABLE])
    is_log = fit.table[variable * COLUMNS + IS_LOG] != 0
    return variable, penalties.prior_terms(row, natural(fit.table, variable, x[variable]), is_log)


@internal
def penalty(fit: Likelihood, x: Any, data: Any) -> float:
    """Return the cost of the priors and of the dataset's Quadratic."""
    cost = penalties.quadratic_cost(offset(data, fit.quadratic), fit.variables, x) if fit.quadratic else 0.0
    for prior in range(fit.prior_count):
        cost += _prior_terms(fit, x, prior)[1][0]
    return cost


def total_cost(fit: Likelihood, x: Any, values: Any, data: Any) -> tuple[float, float]:
    cost = misfit = 0.0
    for column in range(fit.columns):
        part, removable, _ = column_cost(fit, x, values, data, column)
        cost, misfit = cost + part, misfit + removable
    return finite_or_infinity(cost + penalty(fit, x, data)), misfit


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
    slope, misfit = (m - y) / variance, deviance(y, m, size)
    # That of the deviance residual takes far better steps than the expected one when the mean is far off.
    return slope, 1 / variance if expected or misfit < 1e-3 else slope * slope / (2 * misfit)


def dispersion_terms(noise: int, y: float, m: float, dispersion: float, given: float) -> tuple[float, float]:
    """Return what `slope_and_weight` does, but by the logarithm of the sd or size."""
    if noise <= LOGNORMAL:
        square = ((y - (m if noise == NORMAL else log(m))) * given / dispersion) ** 2
        return 1 - square, 2.0
    size, increment = dispersion * given, 1e-4
    above = deviance(y, m, size * (1 + increment)) + dispersion_cost(y, size * (1 + increment))
    below = deviance(y, m, size / (1 + increment)) + dispersion_cost(y, size / (1 + increment))
    return (above - below) / (2 * math.log1p(increment)), 0.5 * (m / (m + size)) ** 2 * (1 + 1 / (1 + 3 * size))


def _add_reading(fit: Likelihood, row: Any, slope: float, weight: float, gradient: Any, matrix: Any) -> None:
    for variable in range(fit.variables):
        gradient[variable] += slope * row[variable]
        for other in range(variable + 1):
            matrix[variable * fit.size + other] += weight * row[variable] * row[other]


def _add_entry(fit: Likelihood, x: Any, entry: int, slope: float, weight: float, gradient: Any, matrix: Any) -> None:
    """Add terms that are by the logarithm of a candidate's entry, unless the entry is -1."""
    if entry >= 0:
        is_linear = entry < fit.variables and not fit.table[entry * COLUMNS + IS_LOG]
        stretch = 1 / x[entry] if is_linear and x[entry] else 1.0
        gradient[entry] += slope * stretch
        matrix[entry * fit.size + entry] += weight * stretch * stretch


def _add_penalties(fit: Likelihood, x: Any, data: Any, gradient: Any, matrix: Any) -> None:
    for prior in range(fit.prior_count):
        variable, (_, slope, _, weight) = _prior_terms(fit, x, prior)
        gradient[variable] += slope
        matrix[variable * fit.size + variable] += weight
    packed, count = offset(data, fit.quadratic), fit.variables
    for variable in range(count if fit.quadratic else 0):
        gradient[variable] += penalties.quadratic_slope(packed, count, x, variable)
        for other in range(variable + 1):
            matrix[variable * fit.size + other] += packed[2 * count + 1 + variable * count + other]


@internal
def linearise(
    fit: Likelihood, x: Any, values: Any, data: Any, jacobian: Any, expected: bool, gradient: Any, matrix: Any
) -> tuple[float, float]:
    """Fill in the gradient and the Gauss-Newton matrix. `jacobian` is shaped (reading, variable).

    Returns the means' weighted sums of squares: about the centre of each column, and about 0.
    """
    size, variables, variation, level, found = fit.size, fit.variables, 0.0, 0.0, fit.scratch
    for entry in range(size * size):
        matrix[entry] = gradient[entry % size] = 0.0
    for column in range(fit.columns):
        if fit.first[column] == fit.first[column + 1]:
            continue
        noise, entry = fit.noise[column], fit.dispersion[column]
        dispersion = (
            column_cost(fit, x, values, data, column)[2] if entry >= variables else _dispersion_of(fit, x, column)
        )
        origin, weights, total, squares = mean(fit, values, fit.first[column]), 0.0, 0.0, 0.0
        for one in range(fit.first[column], fit.first[column + 1]):
            m, noise_slope, noise_weight, partner = mean(fit, values, one), 0.0, 0.0, fit.partner[one]
            s = mean(fit, values, partner) if partner >= 0 else dispersion
            if fit.is_plain[column]:
                slope, weight = slope_and_weight(noise, data[one], m, s, fit.given[one], expected)
                if entry >= 0 or partner >= 0:
                    noise_slope, noise_weight = dispersion_terms(noise, data[one], m, s, fit.given[one])
            else:
                _call_general(fit, x, values, data, column, one, 1)
                slope, weight = found[SLOPES], found[WEIGHTS]
                noise_slope, noise_weight = found[SLOPES + 1], found[WEIGHTS + 1]
                _add_entry(fit, x, fit.df_entry[column], found[SLOPES + 2], found[WEIGHTS + 2], gradient, matrix)
            if partner >= 0 and s > 0:
                row = offset(jacobian, partner * variables)
                _add_reading(fit, row, noise_slope / s, noise_weight / s / s, gradient, matrix)
            weights, total = weights + weight, total + weight * (m - origin)
            squares, level = squares + weight * (m - origin) ** 2, level + weight * m * m
            _add_reading(fit, offset(jacobian, one * variables), slope, weight, gradient, matrix)
            _add_entry(fit, x, entry, noise_slope, noise_weight, gradient, matrix)
        variation += max(squares - total / weights * total, 0.0) if weights else 0.0
    _add_penalties(fit, x, data, gradient, matrix)
    for variable in range(size):
        for other in range(variable):
            matrix[other * size + variable] = matrix[variable * size + other]
    return variation, level


@kernel
def evaluate(
    arrays: Likelihood, candidates: np.ndarray, datasets: np.ndarray, costs: np.ndarray, dispersions: np.ndarray
) -> None:
    """Fill in the cost and dispersion of each candidate and column. One more column of costs gets the `penalty`."""
    fit, count = raw(arrays), len(candidates)
    values, records = np.empty((count, fit.values_size)), np.empty(count * fit.record_size)
    for number in range(count):
        fill(fit, raw(records), number, raw(candidates[number]), 0, 0.0)
    integrate(fit, raw(records), count, raw(values), raw(values), layout.ALONE)
    for number in range(count):
        x, data = raw(candidates[number]), raw(datasets[number % len(datasets)])
        costs[number, fit.columns] = penalty(fit, x, data)
        for column in range(fit.columns if is_solved(fit, raw(records), number) else 0):
            costs[number, column], _, dispersions[number, column] = column_cost(
                fit, x, raw(values[number]), data, column
            )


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
    integrate(fit, records, used, values, values, layout.ALONE)
    for lane in range(used):
        candidate, solved = offset(candidates, lane * fit.size), offset(values, lane * fit.values_size)
        costs[lane] = total_cost(fit, candidate, solved, fit.data)[0] if is_solved(fit, records, lane) else np.inf


def behind_an_address(fit: Likelihood) -> tuple[int, np.ndarray, Workspace]:
    """Return the address of a cost function, its `numbers`, and what must be kept alive while it is in use."""
    sizes = fit.size, fit.record_size, fit.values_size
    workspace = Workspace(fit, *(np.empty(LANES * size) for size in sizes))
    return _cost.address(*COST_ARGUMENTS[:-1], type_of(workspace)), packed(workspace), workspace
