"""The joint optimum: damped Newton steps in the shared parameters, with every group fitted again at each."""

from collections.abc import Generator, Sequence

import numpy as np

from hpcopt.inference import bootstrap
from hpcopt.inference.derived import DerivedQuantities
from hpcopt.inference.joint.groups import EXACT, JointGroups, Survey
from hpcopt.inference.optimum import with_sds
from hpcopt.planning.lockstep import Lockstep
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Rules
from hpcopt.store.records import State

_STARTS, _OWN_STARTS, _DRAWS = 8, 8, 4  # Each of a group's own new starts is the best of so many draws.
_MOST_STEPS, _MOST_SEARCHES = 200, 4
_ROUGH = Rules(iterations=200, tolerance=1e-5)
_BETTER, _LOST = 1e-3, 1e-3  # A fall in cost under the second may be lost in the errors of the groups' solves.
_DIFFERENCE, _TESTED, _WIDEST = 0.3, 2.0, 3.0  # These are distances from the optimum, in standard errors.
_TOLERATED = 0.01  # The Quadratic of the other groups may be off by so much.


def _descent(
    groups: JointGroups, start: np.ndarray, tolerance: float
) -> Generator[np.ndarray, Survey, tuple[Survey, bool]]:
    """Yield the groups' variables to survey from. Return the end, and whether it has converged."""
    lower, upper = groups.variables.lower[groups.shared], groups.variables.upper[groups.shared]
    here, damping, spans = (yield start), 0.0, upper - lower
    matrix = here.matrices.sum(axis=0)
    for _ in range(_MOST_STEPS if here.cost < np.inf else 0):
        shared, gradient = here.x[0, groups.shared], here.gradients.sum(axis=0)
        is_free = np.where(gradient < 0, shared < upper, shared > lower)
        scales = np.sqrt(np.diag(matrix).clip(0) + 1e-6 / spans**2)[is_free]
        values, vectors = np.linalg.eigh(matrix[np.ix_(is_free, is_free)] / np.outer(scales, scales))
        values, along = values.clip(1e-12), vectors.T @ (gradient[is_free] / scales)
        if (most := along @ (along / values) / 2) < tolerance:
            return here, True
        step = np.zeros(len(shared))
        step[is_free] = -vectors @ (along / (values + damping)) / scales
        step = np.clip(shared + step / max(1, np.abs(step / spans).max() / 0.3), lower, upper) - shared
        gain = -step @ (gradient + matrix @ step / 2)
        there = yield groups.moved(here.x, here.slopes, np.clip(shared + step, lower, upper))
        if not here.cost - there.cost > 0.25 * abs(gain):
            damping = max(4 * damping, values.min())
        elif here.cost - there.cost > 0.75 * gain:
            damping /= 4
        if not there.cost < here.cost:
            if abs(gain) < _LOST and (most < 10 * _LOST or damping > 1e3):
                return here, most < 10 * _LOST
            continue
        here, matrix = there, there.matrices.sum(axis=0)
        # Near the end, a BFGS update gives the Gauss-Newton matrix the true curvature along the last step.
        change, product = here.gradients.sum(axis=0) - gradient, matrix @ step
        if most < 10 and step @ change > 0.25 * (step @ product) > 0:
            matrix = matrix + np.outer(change, change) / (step @ change) - np.outer(product, product) / (step @ product)
    return here, False


def _descend(
    groups: JointGroups, starts: Sequence[np.ndarray], rules: Rules, datasets: Sequence[np.ndarray] | None = None
) -> list[tuple[Survey, bool]]:
    """Make a joint descent from each start, all in step. `datasets` has a row for each start, group by group."""
    descents = Lockstep([_descent(groups, start, 10 * rules.tolerance) for start in starts])
    while descents.asking:
        data = None if datasets is None else [own[list(descents.asking)] for own in datasets]
        descents.answer(
            dict(zip(descents.asking, groups.survey(list(descents.asking.values()), rules, data), strict=True))
        )
    return [descents.found[number] for number in range(len(starts))]


def _searched_again(groups: JointGroups, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Search each group's own variables afresh, with the shared ones held. Return the best, and their costs."""
    variables, x, costs = groups.variables, x.copy(), np.empty(len(x))
    for number, objective in enumerate(groups.objectives):
        drawn = variables.at(rng.random((_OWN_STARTS * _DRAWS, variables.size)))
        drawn[:, groups.shared] = x[number, groups.shared]
        best = objective.costs(drawn).reshape(-1, _DRAWS).argmin(axis=1) + _DRAWS * np.arange(_OWN_STARTS)
        found = descend(objective, objective.whole(np.vstack([x[number], drawn[best]])), _ROUGH, groups.is_shared)
        chosen = found.cost.argmin() if found.cost.min() < found.cost[0] - _BETTER else 0
        x[number], costs[number] = found.x[chosen, : variables.size], found.cost[chosen]
    return x, costs


def join(groups: JointGroups, given: State, rng: np.random.Generator) -> State:
    """Find the joint optimum, from the natural values that each group prefers on its own.

    The first start has the median of the groups' shared values, and each other one has those of some group.
    """
    own = np.array([groups.variables.searched(start) for start in given["starts"]])
    lenders = rng.permutation(len(own))[: (_STARTS - 1) * bool(given["is_first"])]
    values = np.vstack([np.median(own, axis=0), own[lenders]])
    is_shared = groups.is_shared[: groups.variables.size]
    for _ in range(_MOST_SEARCHES):
        ends = [end for end, _ in _descend(groups, [np.where(is_shared, row, own) for row in values], _ROUGH)]
        best = min(ends, key=lambda end: end.cost)
        own, costs = _searched_again(groups, best.x, rng) if len(groups.own) else (best.x, best.costs)
        if not costs.sum() < best.cost - _BETTER * len(own) ** 0.5:
            break
    ((best, has_converged),) = _descend(groups, [own], EXACT)
    if best.cost == np.inf:
        raise ArithmeticError("no values of fit.shared were found at which every group's data have a finite likelihood")
    filled = [
        with_sds(groups.problem, one, one.whole(x[None]))[0] for one, x in zip(groups.objectives, best.x, strict=True)
    ]
    natural = groups.variables.natural(best.x)
    return _of_others(groups, best) | {
        "x": np.array(filled),
        "natural": natural,
        "costs": best.costs,
        "slopes": best.slopes,
        "is_settled": np.array(has_converged),
        "is_common": np.append(groups.is_shared, _are_common(groups, best.x, rng)),
        "start_costs": np.array([end.cost for end in ends]),
        "start_parameters": np.stack([groups.variables.natural(end.x) for end in ends], 1),
    }


def _of_others(groups: JointGroups, best: Survey) -> State:
    """Give each group the Quadratic of all the others, and the radius in standard errors within which that holds."""
    variables, shared = groups.variables, groups.shared
    centre, lower, upper = best.x[0, shared], variables.lower[shared], variables.upper[shared]
    metric = best.matrices.sum(axis=0) + np.diag(100 / (upper - lower) ** 2)
    scales = np.sqrt(np.abs(np.diag(metric)))
    values, vectors = np.linalg.eigh(metric / np.outer(scales, scales))
    axes = (vectors / np.sqrt(values.clip(1e-12))).T / scales  # Each row is one standard error long.
    diagonals = (axes + np.roll(axes, 1, axis=0))[: len(axes) * (len(axes) > 1)] / np.sqrt(2)
    moves = np.vstack([_DIFFERENCE * axes, _TESTED * axes, _TESTED * diagonals])
    points = np.clip(centre + np.vstack([moves, -moves]), lower, upper)
    found = groups.survey([groups.moved(best.x, best.slopes, point) for point in points])
    # All that follows is in units of the axes, and has the other groups' sum in the place of each group.
    moves, is_close = (points - centre) @ np.linalg.inv(axes), np.arange(len(points)) % len(moves) < len(axes)
    rises = np.nan_to_num(np.stack([one.costs - best.costs for one in found], 1), posinf=1e6)
    changes = np.stack([one.gradients - best.gradients for one in found], 1) @ axes.T
    rises, changes, gradients = (array.sum(axis=0) - array for array in (rises, changes, best.gradients))
    matrices = np.linalg.pinv(moves[is_close]) @ changes[:, is_close]
    values, vectors = np.linalg.eigh((matrices + np.swapaxes(matrices, 1, 2)) / 2)
    matrices = vectors * values.clip(0)[:, None] @ np.swapaxes(vectors, 1, 2)
    errors = np.abs(rises - gradients @ axes.T @ moves.T - np.sum(moves @ matrices * moves, axis=2) / 2).max(axis=1)
    matrices = np.linalg.inv(axes) @ matrices @ np.linalg.inv(axes).T
    return {
        "others": np.array(
            [groups.widened(x, 0.0, *own).packed() for x, *own in zip(best.x, gradients, matrices, strict=True)]
        ),
        "radius": np.minimum(_TESTED * np.cbrt(_TOLERATED / errors.clip(1e-12)), _WIDEST),
        "metric": np.tile(metric, (len(best.x), 1, 1)),
    }


def _are_common(groups: JointGroups, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Flag the derived quantities that depend on nothing in which the groups differ."""
    variables, found = groups.variables, []
    for values, own in zip(groups.values, x, strict=True):
        rows = np.where(groups.is_shared[: variables.size], own, [own, variables.at(rng.random(variables.size))])
        found.append(DerivedQuantities(groups.problem, values).at(variables.natural(rows), is_probing=True))
    return np.asarray((np.vstack(found) == found[0][0]).all(axis=0))


def refit_jointly(groups: JointGroups, x: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Fit `count` simulated tables. Return whole candidates shaped (group, refit, entry), or NaN where a fit failed."""
    problem, members = groups.problem, list(zip(groups.objectives, groups.values, x, strict=True))
    datasets = [bootstrap.simulated(problem, objective, values, own, rng, count) for objective, values, own in members]
    ends = [end for end, _ in _descend(groups, [x[:, : groups.variables.size]] * count, bootstrap.RULES, datasets)]
    rows = zip(groups.objectives, np.stack([end.x for end in ends], 1), datasets, strict=True)
    refits = np.array([with_sds(problem, objective, objective.whole(own), data) for objective, own, data in rows])
    return np.where(np.isfinite([end.cost for end in ends])[:, None], refits, np.nan)
