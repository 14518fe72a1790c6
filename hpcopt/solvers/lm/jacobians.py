"""The gradient and matrix of many descents at once, from differences of solves."""

from typing import Any

import numpy as np

from hpcopt.kernels import adaptive, likelihood
from hpcopt.kernels.jit import inlined, internal
from hpcopt.kernels.likelihood import Likelihood
from hpcopt.kernels.memory import offset
from hpcopt.kernels.scales import COLUMNS, IS_LOG
from hpcopt.solvers.lm.state import IS_SLOW, LOOSENESS, Buffers, Descents, Rules, dataset_of, notes_of


@inlined
def _nudge(fit: Likelihood, space: Buffers, x: float, variable: int, curvature: float) -> float:
    """A small share of the variable's standard error, as far as that is known, and never lost in rounding."""
    span, size = (
        space.upper[variable] - space.lower[variable],
        1.0 if fit.table[variable * COLUMNS + IS_LOG] else abs(x),
    )
    coarse = 1.0 if space.sides == 1 else 100.0
    return min(coarse * max(1e-6 * size, min(1e-4 / np.sqrt(curvature), 1e-6 * span)), span / 2)


@inlined
def _correct(matrix: Any, stride: int, size: int, step: Any, change: Any, product: Any) -> None:
    """A BFGS update, which gives the matrix the true curvature along the last step."""
    assumed = actual = 0.0
    for row in range(size):
        product[row] = 0.0
        for column in range(size):
            product[row] += matrix[row * stride + column] * step[column]
        assumed, actual = assumed + step[row] * product[row], actual + step[row] * change[row]
    for row in range(size if assumed > 0 and actual > 0 else 0):
        for column in range(size):
            matrix[row * stride + column] += (
                change[row] * change[column] / actual - product[row] * product[column] / assumed
            )


@internal
def linearise(fit: Likelihood, rules: Rules, found: Descents, space: Buffers, first: int, count: int) -> None:
    """The gradient and matrix of some descents that have moved."""
    size, variables, each, solves = fit.size, fit.variables, likelihood.values_size(fit), space.sides * fit.variables
    for at in range(count):
        place = space.moved[first + at]
        number = space.active[place]
        x, matrix = offset(found.x, number * size), offset(found.matrix, number * size * size)
        for solve in range(solves):
            variable = solve % variables
            centre = x[variable]
            nudge = _nudge(fit, space, centre, variable, matrix[variable * size + variable])
            is_up = solve < variables and (space.sides == 2 or centre + nudge <= space.upper[variable])
            if nudge:
                x[variable] = (
                    min(centre + nudge, space.upper[variable]) if is_up else max(centre - nudge, space.lower[variable])
                )
            likelihood.fill(
                fit, space.records, at * solves + solve, x, place * space.plan_size, notes_of(found, number)[LOOSENESS]
            )
            space.nudged[at * solves + solve], x[variable] = x[variable], centre
    planning = adaptive.FOLLOWING if space.sides == 1 else adaptive.ALONE
    adaptive.integrate(fit.course, space.records, count * solves, space.values, space.plans, planning)
    for at in range(count):
        place = space.moved[first + at]
        number, centre = space.active[place], offset(space.centres, place * each)
        x = offset(found.x, number * size)
        for variable in range(variables):
            up, down = at * solves + variable, at * solves + variables + variable
            has_up = likelihood.is_solved(fit, space.records, up)
            has_down = space.sides == 2 and likelihood.is_solved(fit, space.records, down)
            above = offset(space.values, up * each) if has_up else centre
            below = offset(space.values, down * each) if has_down else centre
            gap = (space.nudged[up] if has_up else x[variable]) - (space.nudged[down] if has_down else x[variable])
            for one in range(fit.first[fit.columns]):
                slope = (likelihood.mean(fit, above, one) - likelihood.mean(fit, below, one)) * (1 / gap)
                space.jacobian[one * variables + variable] = slope if abs(slope) < np.inf else 0.0
        gradient, matrix = offset(found.gradient, number * size), offset(found.matrix, number * size * size)
        change = space.work
        for variable in range(variables):
            change[variable] = -gradient[variable]
        likelihood.linearise(
            fit, x, centre, dataset_of(fit, found, number), space.jacobian, rules.expected, gradient, matrix
        )
        found.evaluations[number] += solves
        if notes_of(found, number)[IS_SLOW]:
            for variable in range(variables):
                change[variable] += gradient[variable]
            _correct(matrix, size, variables, offset(found.trial, number * size), change, offset(change, variables))
