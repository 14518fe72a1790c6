"""Finishes a descent: rounds to a lattice, changes whole numbers, and looks again at a doubtful minimum."""

import numpy as np

from hpcopt.problems.objective import CompiledObjective
from hpcopt.problems.variables import Variables
from hpcopt.solvers.lbfgs.batches import Launch, descend_all, is_relaxed
from hpcopt.solvers.lbfgs.gradients import DIFFERENCE
from hpcopt.solvers.lbfgs.multipliers import usual_sizes
from hpcopt.solvers.run import BUDGET, CONVERGED, STALLED, Assignment, BudgetSpent, Outcome, Run

_MOST_MARGINS = 8
_FINER_DIFFERENCES = (1e-9, 1e-12)
_LEAST_FALL = 1e-8  # A fall counts if it exceeds this share of the cost.
_GOLDEN_RATIO = 1.618033988749895  # Multiples of this give a direction that favours no line of symmetry.


def finish(run: Run, descent: Outcome) -> int:
    """Go on from the end of a descent that this run has paid for, and return a status."""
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
    return _settle(run, _descent(run, start))


def _descent(run: Run, start: np.ndarray, margin: float = 0.0, difference: float = DIFFERENCE) -> Outcome:
    assignment = Assignment(run.objective, run.settings, run.targets)
    if (room := run.left - is_relaxed(assignment)) < 1:
        raise BudgetSpent
    keys = np.array([run.key], np.uint64)
    return descend_all([Launch(assignment, keys, start[None], np.array([room]), margin, difference)])[0]


def _adopt(run: Run, descent: Outcome) -> None:
    run.reached = np.fmin(run.reached, run.evaluations + descent.reached[0])
    run.evaluations += int(descent.evaluations[0])
    if descent.cost[0] < run.best:
        run.best, run.solution = descent.cost[0], descent.solution[0].copy()


def _rounded(run: Run, descent: Outcome) -> tuple[np.ndarray, float]:
    """Return a lattice point near the descent's end, and its cost. If it breaks a limit, descend again further away."""
    objective, margin, best = run.objective, 0.0, (descent.solution[0], np.inf)
    for attempt in range(_MOST_MARGINS + 1):
        run.evaluations += int(descent.evaluations[0])
        rows = _roundings(run.variables, descent.solution[0])
        costs = run.cost(rows)
        best = (rows[costs.argmin()], costs.min()) if costs.min() < best[1] or not attempt else best
        if best[1] < objective.ceiling or not descent.cost[0] < objective.ceiling or attempt == _MOST_MARGINS:
            break
        run.spend(1)
        (broken,) = objective.measure(rows[[costs.argmin()]]).constraints
        margin = 1.5 * margin + 1.5 * np.nan_to_num(np.max(broken / usual_sizes(objective)[1], initial=0), posinf=0)
        descent = _descent(run, descent.solution[0], margin)
    return best


def _roundings(variables: Variables, point: np.ndarray) -> np.ndarray:
    """Round to the nearest point. Also round controls so that their sums over time stay nearly true (Sager, 2005)."""
    if variables.names:
        return variables.nearest(point[None])
    sums = np.cumsum(((point - variables.lower) / variables.spacing).reshape(-1, variables.width), axis=0)
    levels = np.floor(sums + 0.5)
    levels[1:] -= levels[:-1].copy()
    return variables.nearest(np.array([point, variables.levels(levels.ravel())]))


def _settle(run: Run, descent: Outcome) -> int:
    variables, status, (cost,) = run.variables, int(descent.status[0]), descent.cost
    if not variables.on_lattice.any():
        _adopt(run, descent)
        is_open = status == STALLED and cost < run.objective.ceiling
        return _refine(run, descent) if is_open and _is_bracketed(run, descent, DIFFERENCE) else status
    point, cost = _rounded(run, descent)
    # Rounding may miss the best lattice point nearby, so step to the best neighbour while that helps.
    for _ in range(run.settings["iterations"]):
        sides = variables.nearest(np.array([point - variables.spacing, point + variables.spacing]))
        run.spend(sides.size)
        costs = run.objective.varied_costs(point, sides)
        side, entry = divmod(int(np.argmin(costs)), variables.size)
        if not costs[side, entry] < cost:
            break
        point[entry], cost = sides[side][entry], costs[side, entry]
        if cost < run.best:
            run.improve(point, cost)
    return status


def _refine(run: Run, descent: Outcome) -> int:
    """The floor of a valley that is narrower than a difference looks like a minimum, so look again with finer ones."""
    if isinstance(run.objective, CompiledObjective) and run.objective.sweeps():
        return CONVERGED
    for difference in _FINER_DIFFERENCES:
        _adopt(run, descent := _descent(run, descent.solution[0], difference=difference))
    if _is_bracketed(run, descent, difference):
        return CONVERGED
    # If the floor slopes, a descent from one side or the other comes down on a lower part of it.
    weights = 0.5 + np.arange(run.variables.size) * _GOLDEN_RATIO % 1
    for start in _sides(run.variables, descent.solution[0], DIFFERENCE * weights):
        _adopt(run, beside := _descent(run, start, difference=difference))
        if beside.cost[0] < descent.cost[0] - _LEAST_FALL * abs(descent.cost[0]):
            return STALLED
    return BUDGET if descent.status[0] == BUDGET else CONVERGED


def _is_bracketed(run: Run, descent: Outcome, difference: float) -> bool:
    """Tell whether tiny steps all multiply the cost, as at a minimum of 0, where no slope is small beside the cost."""
    (point,), (cost,) = descent.solution, descent.cost
    sides = _sides(run.variables, point, difference)
    run.spend(sides.size)
    rises = run.objective.varied_costs(point, sides) - cost
    return bool((rises >= 0).all() and rises.max() >= abs(cost))


def _sides(variables: Variables, point: np.ndarray, difference: float | np.ndarray) -> np.ndarray:
    """Return the points that lie ten difference steps below and above this one in every continuous variable."""
    step = 10 * difference * (variables.upper - variables.lower) * ~variables.is_integer
    return np.array([np.maximum(point - step, variables.lower), np.minimum(point + step, variables.upper)])


def _whole_neighbours(run: Run, far: bool) -> np.ndarray:
    """Vary one whole number of the best candidate at a time, by 1 or, if `far`, by any power of two."""
    variables, rows = run.variables, []
    values = variables.natural(run.solution)
    for entry in np.flatnonzero(variables.is_integer):
        low, high = variables.low[entry], variables.high[entry]
        strides = 2.0 ** np.arange(int(high - low).bit_length() if far else 1)
        for value in np.setdiff1d(np.clip(values[entry] + np.append(strides, -strides), low, high), values[entry]):
            rows.append(run.solution.copy())
            rows[-1][entry] = np.log(value) if variables.is_log[entry] else value
    return variables.nearest(np.reshape(rows, (-1, variables.size)))
