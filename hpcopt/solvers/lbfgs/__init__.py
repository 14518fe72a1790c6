"""Local descent by scipy's L-BFGS-B, with steps along the lattice and the whole numbers. Also the `polish` step."""

import numpy as np

from hpcopt.parameters import Parameter, whole
from hpcopt.solvers.base import Solver
from hpcopt.solvers.lbfgs.descent import descend
from hpcopt.solvers.run import CONVERGED, STALLED, Assignment, Run, Settings

SETTINGS = {"iterations": whole(1000), "tolerance": Parameter(1e-12, at_least=0)}
_MOST_STARTS = 1000  # drawn in search of one that has a finite cost


def search(run: Run) -> int:
    variables = run.variables
    for attempt in range(_MOST_STARTS):
        is_guessed = run.guess is not None and not attempt
        start = run.guess if is_guessed else variables.nearest(run.rng.uniform(variables.lower, variables.upper))
        assert start is not None
        if np.isfinite(cost := run.cost(start[None])[0]):
            return _improve(run, run.settings, start, cost)
    return STALLED


def polish(run: Run) -> None:
    """Descend from the run's result. It never gets worse."""
    defaults = {name: setting.default for name, setting in SETTINGS.items()}
    if np.isfinite(run.best):
        _improve(run, defaults, run.solution, run.cost(run.solution[None])[0])


def _improve(run: Run, settings: Settings, start: np.ndarray, cost: float) -> int:
    """Descents hold whole numbers still, so they take turns with steps in those."""
    status = _descend_and_settle(run, settings, start, cost)
    for _ in range(settings["iterations"] if run.variables.is_integer.any() else 0):
        before = run.best
        if len(neighbours := _whole_neighbours(run, far=True)):
            run.cost(neighbours)
        if run.best < before:
            status = _descend_and_settle(run, settings, run.solution, run.best)
            continue
        # A neighbour may be better only once the other variables have followed it.
        for neighbour in _whole_neighbours(run, far=False) if not run.variables.is_integer.all() else ():
            if run.best == before and np.isfinite(cost := run.cost(neighbour[None])[0]):
                _descend_and_settle(run, settings, neighbour, cost)
        if run.best == before:
            break
    return status


def _descend_and_settle(run: Run, settings: Settings, start: np.ndarray, cost: float) -> int:
    variables = run.variables
    if not ((variables.upper > variables.lower) & ~variables.is_integer).any():
        return CONVERGED
    end, status = descend(run, settings["tolerance"], settings["iterations"], start, float(cost))
    point = variables.nearest(end)
    cost = run.cost(point[None])[0]
    # Rounding may miss the best lattice point nearby, so step to the best neighbour while that helps.
    for _ in range(settings["iterations"] if variables.on_lattice.any() else 0):
        sides = variables.nearest(point + np.outer([-1, 1], variables.spacing))
        run.spend(sides.size)
        costs = run.landscape.varied_costs(point, sides)
        side, entry = np.unravel_index(np.argmin(costs), costs.shape)
        if not costs[side, entry] < cost:
            break
        point[entry], cost = sides[side][entry], costs[side, entry]
        if cost < run.best:
            run.improve(point, cost)
    return status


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


def prepare(assignment: Assignment) -> None:
    import scipy.optimize  # noqa: F401

    assignment.landscape.varied_costs(assignment.landscape.baseline, np.empty((0, assignment.landscape.variables.size)))


solver = Solver(settings=SETTINGS, search=search, prepare=prepare)
