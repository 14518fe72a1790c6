"""The gradient and matrix of many descents at once, from differences of solves or from sensitivities."""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.memory import offset
from hpcopt.kernels.scales import COLUMNS, IS_LOG
from hpcopt.problems.likelihood import terms
from hpcopt.problems.likelihood.terms import Likelihood, mean
from hpcopt.solvers.lm import lengths
from hpcopt.solvers.lm.state import (
    PLAIN,
    REPEATED,
    Buffers,
    Descents,
    Rules,
    dataset_of,
    jacobian_of,
)
from hpcopt.stepping import layout

_MOST_RETAKES = 5


def _correct(matrix: Any, stride: int, size: int, step: Any, change: Any, product: Any, is_firm: Any) -> None:
    """Make a BFGS update, which gives the matrix the true curvature along the last step.

    In a curved valley the gradient changes with the height on the wall, and a step along the floor seems to cross the
    wall. So there is no update if the change is mostly across the step, or is far less than the matrix assumes.
    """
    assumed = actual = across = 0.0
    for row in range(size):
        product[row] = 0.0
        for column in range(size):
            product[row] += matrix[row * stride + column] * step[column]
        assumed, actual = assumed + step[row] * product[row], actual + step[row] * change[row]
        across += change[row] ** 2 / matrix[row * stride + row] if is_firm[row] else 0.0
    for row in range(size if assumed > 0 and actual > 0.25 * assumed and across < 2 * size * actual else 0):
        for column in range(size):
            matrix[row * stride + column] += (
                change[row] * change[column] / actual - product[row] * product[column] / assumed
            )


def _is_turning(fit: Likelihood, below: Any, centre: Any, above: Any) -> bool:
    """Tell whether the means change alike on both sides, as when a difference spans a whole peak and misses it."""
    across = bend = 0.0
    for one in range(fit.first[fit.columns]):
        low, middle, high = mean(fit, below, one), mean(fit, centre, one), mean(fit, above, one)
        across, bend = across + abs(high - low), bend + abs(high + low - 2 * middle)
    return bend > 10 * across


def _take_sensitivities(exact: Likelihood, found: Descents, space: Buffers, first: int, count: int) -> None:
    """Each solve follows its descent's plan, so these are the derivatives of the very steps that gave the cost."""
    variables, distance = exact.variables, exact.options.counts.parameters // 2
    for solve in range(count * variables):
        place, variable = space.moved[first + solve // variables], solve % variables
        number, record = space.active[place], offset(space.records, solve * exact.record_size)
        x = offset(found.x, number * exact.size)
        terms.fill(exact, space.records, solve, x, place * space.plan_size, found.notes[number].least_rtol)
        for row in range(exact.slot_count):
            if exact.slots[2 * row + 1] == variable:
                slot = exact.slots[2 * row]
                record[slot + distance] = record[slot] if exact.table[variable * COLUMNS + IS_LOG] else 1.0
    terms.integrate(exact, space.records, count * variables, space.values, space.plans, layout.FOLLOWING)
    for solve in range(count * variables):
        jacobian = jacobian_of(exact, space, space.moved[first + solve // variables])
        is_solved = terms.is_solved(exact, space.records, solve)
        for one in range(exact.readings):
            slope = mean(exact, offset(space.values, solve * exact.values_size), one)
            jacobian[one * variables + solve % variables] = slope if is_solved and abs(slope) < np.inf else 0.0


def _take_differences(fit: Likelihood, found: Descents, space: Buffers, first: int, count: int) -> None:
    size, variables, each, solves = fit.size, fit.variables, fit.values_size, space.sides * fit.variables
    for at in range(count):
        place = space.moved[first + at]
        number = space.active[place]
        x = offset(found.x, number * size)
        for solve in range(solves):
            variable = solve % variables
            centre, increment = x[variable], found.increments[number * variables + variable]
            is_up = solve < variables and (space.sides == 2 or centre + increment <= space.upper[variable])
            if increment:
                x[variable] = (
                    min(centre + increment, space.upper[variable])
                    if is_up
                    else max(centre - increment, space.lower[variable])
                )
            terms.fill(
                fit, space.records, at * solves + solve, x, place * space.plan_size, found.notes[number].least_rtol
            )
            terms.reuse(
                fit, space.records, space.values, at * solves + solve, variable, offset(space.centres, place * each)
            )
            space.shifted[at * solves + solve], x[variable] = x[variable], centre
    planning = layout.FOLLOWING if space.sides == 1 else layout.ALONE
    terms.integrate(fit, space.records, count * solves, space.values, space.plans, planning)
    for at in range(count):
        place = space.moved[first + at]
        number, centre = space.active[place], offset(space.centres, place * each)
        x, jacobian = offset(found.x, number * size), jacobian_of(fit, space, place)
        for variable in range(variables):
            up, down = at * solves + variable, at * solves + variables + variable
            has_up = terms.is_solved(fit, space.records, up)
            has_down = space.sides == 2 and terms.is_solved(fit, space.records, down)
            above = offset(space.values, up * each) if has_up else centre
            below = offset(space.values, down * each) if has_down else centre
            if has_up and has_down and _is_turning(fit, below, centre, above):
                has_down, below = False, centre
            gap = (space.shifted[up] if has_up else x[variable]) - (space.shifted[down] if has_down else x[variable])
            for one in range(fit.readings):
                slope = (mean(fit, above, one) - mean(fit, below, one)) * (1 / gap)
                jacobian[one * variables + variable] = slope if abs(slope) < np.inf else 0.0


@internal
def linearise(
    fit: Likelihood, exact: Likelihood, rules: Rules, found: Descents, space: Buffers, first: int, count: int
) -> None:
    """Linearise the descents that have moved. One whose increments prove far off is to try again."""
    size, variables, solves = fit.size, fit.variables, space.sides * fit.variables
    if rules.is_exact:
        _take_sensitivities(exact, found, space, first, count)
    else:
        _take_differences(fit, found, space, first, count)
    for at in range(count):
        place = space.moved[first + at]
        number, centre = space.active[place], offset(space.centres, place * fit.values_size)
        x, jacobian, notes = offset(found.x, number * size), jacobian_of(fit, space, place), found.notes[number]
        gradient, matrix = offset(found.gradient, number * size), offset(found.matrix, number * size * size)
        change = space.work
        for variable in range(variables):
            change[variable] = -gradient[variable]
        variation, level = terms.linearise(
            fit, x, centre, dataset_of(fit, found, number), jacobian, rules.expected, gradient, matrix
        )
        found.evaluations[number] += solves
        signal = np.sqrt(variation + 2 * abs(notes.misfit) + min(1.0, level)) or 1.0
        were_right = lengths.measure(fit, found, space, number, signal, np.sqrt(level)) | rules.is_exact
        # A solve that fails shows no slope, but the increment was too long.
        for variable in range(0 if rules.is_exact else variables):
            up, down = at * solves + variable, at * solves + solves - variables + variable
            if not (terms.is_solved(fit, space.records, up) or terms.is_solved(fit, space.records, down)):
                found.increments[number * variables + variable] = 0.01 * abs(space.shifted[up] - x[variable])
                were_right = False
        if not were_right and notes.retakes < _MOST_RETAKES:
            notes.trial, notes.retakes, notes.is_slow = REPEATED, notes.retakes + 1, 0.0
            for entry in range(variables):
                found.trial[number * size + entry] = x[entry]
            continue
        notes.trial, notes.retakes = PLAIN, 0.0
        if notes.is_slow:
            product, is_firm = offset(change, variables), offset(change, 2 * variables)
            for variable in range(variables):
                change[variable] += gradient[variable]
                span = space.upper[variable] - space.lower[variable]
                is_firm[variable] = found.lengths[number * variables + variable] < span
            _correct(matrix, size, variables, offset(found.trial, number * size), change, product, is_firm)
