"""What a descent cannot do: keep to a lattice, and change whole numbers. It takes turns with steps that do."""

import numpy as np

from hpcopt.solvers.lbfgs.batches import Launch, descend_all, is_relaxed
from hpcopt.solvers.lbfgs.gradients import DIFFERENCE
from hpcopt.solvers.run import BUDGET, CONVERGED, STALLED, Assignment, BudgetSpent, Outcome, Run


def finish(run: Run, descent: Outcome) -> int:
    """Takes up the one run of a descent that this run has paid for, and returns a status."""
    status = _settle(run, descent)
    for _ in range(run.settings["iterations"] if run.variables.is_integer.any() else 0):
        before = run.best
        if len(neighbours := _whole_neighbours(run, far=True)):
            run.cost(neighbours)
        if run.best < before:
            status = _descend_from(run, run.solution)
            continue
        # A neighbour may be better only once the other variables have followed it.
        for neighbour in _whole_neighbours(run, far=False) if not run.variables.is_integer.all() else ():
            if run.best == before and np.isfinite(run.cost(neighbour[None])[0]):
                _descend_from(run, neighbour)
        if run.best == before:
            break
    return status


def _descend_from(run: Run, start: np.ndarray) -> int:
    assignment = Assignment(run.landscape, run.settings, run.targets)
    if (room := run.left - is_relaxed(assignment)) < 1:
        raise BudgetSpent
    (descent,) = descend_all([Launch(assignment, np.array([run.key], np.uint64), start[None], np.array([room]))])
    return _settle(run, descent)


def _settle(run: Run, descent: Outcome) -> int:
    variables, status, (point,), (cost,) = run.variables, int(descent.status[0]), descent.solution, descent.cost
    if not variables.on_lattice.any():
        run.reached = np.fmin(run.reached, run.evaluations + descent.reached[0])
        run.evaluations += int(descent.evaluations[0])
        if cost < run.best:
            run.best, run.solution = cost, point.copy()
        is_open = status == STALLED and cost < run.landscape.ceiling
        return CONVERGED if is_open and _is_bracketed(run, point, cost) else status
    run.evaluations += int(descent.evaluations[0])
    point = variables.nearest(point)
    cost = run.cost(point[None])[0]
    # Rounding may miss the best lattice point nearby, or break a constraint. So step to the best neighbour.
    for _ in range(run.settings["iterations"] if status != BUDGET or run.left else 0):
        sides = variables.nearest(point + np.outer([-1, 1], variables.spacing))
        run.spend(sides.size)
        costs = run.landscape.varied_costs(point, sides)
        side, entry = divmod(int(np.argmin(costs)), variables.size)
        if not costs[side, entry] < cost:
            break
        point[entry], cost = sides[side][entry], costs[side, entry]
        if cost < run.best:
            run.improve(point, cost)
    return status


def _is_bracketed(run: Run, point: np.ndarray, cost: float) -> bool:
    """At a minimum of 0 no slope is small beside the cost. Instead, a tiny step any way raises the cost many times."""
    variables = run.variables
    reach = 10 * DIFFERENCE * (variables.upper - variables.lower) * ~variables.is_integer
    sides = np.array([np.maximum(point - reach, variables.lower), np.minimum(point + reach, variables.upper)])
    run.spend(sides.size)
    rises = run.landscape.varied_costs(point, sides) - cost
    return bool((rises >= 0).all() and rises.max() >= abs(cost))


def _whole_neighbours(run: Run, far: bool) -> np.ndarray:
    """The best candidate with one whole number changed by 1 or, if `far`, by any power of two."""
    variables, rows = run.variables, []
    values = variables.natural(run.solution)
    for entry in np.flatnonzero(variables.is_integer):
        low, high = variables.low[entry], variables.high[entry]
        strides = 2.0 ** np.arange(int(high - low).bit_length() if far else 1)
        for value in np.setdiff1d(np.clip(values[entry] + np.append(strides, -strides), low, high), values[entry]):
            rows.append(run.solution.copy())
            rows[-1][entry] = np.log(value) if variables.is_log[entry] else value
    return variables.nearest(np.reshape(rows, (-1, variables.size)))
