"""Descents that go on where they end on a plateau or at a corner, of which a slope says too little.

A variable has no slope where the model clips it, where it is squared at 0, or where it is decades away from the values
at which it matters. Only trying other values shows whether the cost can fall. At a corner, a variable's slope promises
a fall that no step finds, and that stalls all the others until it is held.
"""

import numpy as np

from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Descents, Rules
from hpcopt.solvers.run import BUDGET, CONVERGED, STALLED

# A variable is flat if its length is so many times its range. On a log scale it is usual for an effect to fade
# towards a bound, and a descent follows that by itself.
_FLAT, _FLAT_IF_LOG = 1e4, 1e12
_LEAST_GAIN = 1e-3
_CORNER = 1e-4  # A promised fall that is smaller than this could be lost in the integrator's error.
_MOST_ESCAPES = 4
_EVEN = np.linspace(0, 1, 17)
_NEAR = 8.0 ** -np.arange(1, 5)
_DECADES = 4.0 ** -np.arange(1, 51)


def descend_past_plateaus(
    objective: LikelihoodObjective,
    starts: np.ndarray,
    rules: Rules,
    targets: np.ndarray | None = None,
    evaluations: np.ndarray | None = None,
) -> Descents:
    """Descend, and start again wherever flat variables can be given values with a lower cost."""
    variables, found = objective.variables, descend(objective, starts, rules, targets=targets, evaluations=evaluations)
    is_modelled = np.isin(np.arange(variables.size), objective.likelihood.slots[1::2]) & ~variables.is_integer
    longest = np.where(variables.is_log, _FLAT_IF_LOG, _FLAT) * (variables.upper - variables.lower)
    left = np.arange(len(starts))
    for escape in range(_MOST_ESCAPES + 1):
        is_flat, lower = (found.lengths > longest) & is_modelled, {}
        for number in left[(is_flat.any(axis=1) & (found.status != BUDGET) & (found.cost < np.inf))[left]].tolist():
            tried = probes(objective, found.x[number, : variables.size], np.flatnonzero(is_flat[number]))
            if found.evaluations[number] + len(tried) + 1 > rules.budget:
                found.status[number] = BUDGET
                continue
            costs = objective.costs(tried)
            found.evaluations[number] += len(tried)
            if costs.min() < found.cost[number] - _LEAST_GAIN * min(1.0, found.notes["misfit"][number]):
                lower[number], found.status[number] = tried[costs.argmin()], STALLED
        if not lower or escape == _MOST_ESCAPES:
            break
        left, again = np.array(list(lower)), objective.whole(np.array(list(lower.values())))
        further = descend(objective, again, rules._replace(is_far=False), None, None, targets, found.evaluations[left])
        _go_on(found, left, further)
    for number in np.flatnonzero((found.status == STALLED) & (found.cost < np.inf)).tolist():
        if found.evaluations[number] + variables.size + 1 < rules.budget:
            _hold_corner(objective, found, number, rules._replace(is_far=False), targets)
    return found


def _go_on(found: Descents, rows: np.ndarray | list[int], further: Descents) -> None:
    further.reached[:] = np.fmin(further.reached, found.reached[rows])
    for whole, part in zip(found, further, strict=True):
        whole[rows] = part


def _hold_corner(
    objective: LikelihoodObjective, found: Descents, number: int, rules: Rules, targets: np.ndarray | None
) -> None:
    """If one variable's cost rises where its slope says that it must fall, descend with that variable held."""
    variables, row = objective.variables, [number]
    x, slopes = found.x[number, : variables.size], found.gradient[number, : variables.size]
    # The quadratic model falls all along a step of this length, by nearly the step times the slope.
    with np.errstate(all="ignore"):
        steps = np.nan_to_num(-0.01 * slopes / np.diag(found.matrix[number])[: variables.size], posinf=0, neginf=0)
    steps = np.where((x + steps >= variables.lower) & (x + steps <= variables.upper), steps, 0)
    falls, rises = -slopes * steps, objective.costs(x + np.diag(steps)) - found.cost[number]
    found.evaluations[number] += variables.size
    if (falls := np.where(rises > 0, falls, 0)).max() < _CORNER:
        return
    held = np.arange(found.x.shape[1]) == falls.argmax()
    further = descend(objective, found.x[row], rules, held, None, targets, found.evaluations[row])
    if further.cost[0] <= found.cost[number]:
        # The others have moved, and the corner may no longer be the best place for this one.
        around = np.where(held[: variables.size], x + np.outer([-1, 1], steps), further.x[:, : variables.size])
        if further.status[0] == CONVERGED:
            is_affordable = further.evaluations[0] + 2 <= rules.budget
            further.evaluations[0] += 2 * is_affordable
            if not is_affordable or objective.costs(variables.nearest(around)).min() < further.cost[0]:
                further.status[0] = STALLED
        _go_on(found, row, further)


def probes(objective: LikelihoodObjective, x: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Return candidates that move these entries, one at a time and all together, across their ranges and towards 0."""
    variables, moves = objective.variables, []
    lower, upper = variables.lower, variables.upper
    across = np.vstack([lower + np.outer(_EVEN, upper - lower), x + np.outer([*_NEAR, *-_NEAR], upper - lower)])
    least = np.clip(0, lower, upper)  # A linear range may hide many decades next to its smallest magnitude.
    decades = np.vstack([least + np.outer(_DECADES, bound - least) for bound in (lower, upper)])
    values = np.vstack([across, np.where(variables.is_log, x, decades)]).clip(lower, upper)
    for moved in [*entries, *[entries] * (len(entries) > 1)]:
        moves.append(np.where(np.isin(np.arange(len(x)), moved), values, x))
    return np.unique(np.vstack(moves), axis=0)
