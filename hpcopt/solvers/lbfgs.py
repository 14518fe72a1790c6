"""scipy's L-BFGS-B, with each gradient taken by central differences across the lanes. Also the `polish` step."""

import numpy as np

from hpcopt.parameters import Parameter, whole
from hpcopt.problems.landscape import Landscape
from hpcopt.solvers.base import Outcome, Settings, Solver, Tally, generator

SETTINGS = {"iterations": whole(1000), "tolerance": Parameter(1e-12, at_least=0)}
_DIFFERENCE = 1e-6  # of a control's range
_MOST_STARTS = 1000  # drawn in search of one that has a finite cost


def descend(landscape: Landscape, settings: Settings, start: np.ndarray, tally: Tally) -> None:
    """Offers the tally the start and the end. On a lattice, the points between are not solutions."""
    from scipy.optimize import fmin_l_bfgs_b

    low, high = landscape.space.low, landscape.space.high
    span, first_cost = high - low, landscape.costs(start[None])
    tally.offer(start[None], first_cost)
    if not np.isfinite(first_cost[0]) or not span.any():
        return
    # Scaled, the search is the same whatever the units. Its tolerance turns absolute for costs under 1, hence 1000.
    unit = abs(first_cost[0]) / 1000 or 1.0

    def cost_and_gradient(shares: np.ndarray) -> tuple[float, np.ndarray]:
        centre = np.minimum(low + shares * span, high)
        cost = landscape.costs(centre[None])
        if landscape.on_lattice:
            tally.count(1)
        else:
            tally.offer(centre[None], cost)
        if not np.isfinite(cost[0]):  # a finite wall, so that the line search backs away
            return (first_cost[0] + 1000 * unit) / unit, np.zeros(len(shares))
        ends = np.array([np.maximum(centre - _DIFFERENCE * span, low), np.minimum(centre + _DIFFERENCE * span, high)])
        costs = landscape.varied_costs(centre, ends)
        tally.count(costs.size)
        ends, costs = np.where(costs < np.inf, ends, centre), np.where(costs < np.inf, costs, cost)
        width = ends[1] - ends[0]
        return cost[0] / unit, (costs[1] - costs[0]) * span / np.where(width > 0, width, 1) / unit

    shares = fmin_l_bfgs_b(
        cost_and_gradient,
        (start - low) / np.where(span > 0, span, 1),
        bounds=[(0, 1)] * len(start),
        factr=settings["tolerance"] / np.finfo(float).eps,
        pgtol=0,
        maxiter=settings["iterations"],
        maxfun=30 * settings["iterations"],
    )[0]
    end = landscape.nearest(low + shares * span)
    cost = landscape.costs(end[None])
    tally.offer(end[None], cost)
    if landscape.on_lattice:
        _settle(landscape, end, cost, settings["iterations"], tally)


def _settle(landscape: Landscape, point: np.ndarray, cost: np.ndarray, limit: int, tally: Tally) -> None:
    """Rounding may miss the best lattice point nearby, so step to the best neighbour while that helps."""
    for _ in range(limit):
        sides = landscape.nearest(point + np.outer([-1, 1], landscape.space.spacing))
        costs = landscape.varied_costs(point, sides)
        side, entry = np.unravel_index(np.argmin(costs), costs.shape)
        tally.count(costs.size - 1)
        point, better = point.copy(), costs[side, entry] < cost[0]
        point[entry], cost = sides[side][entry], costs[side, entry : entry + 1]
        tally.offer(point[None], cost)
        if not better:
            return


def solve(landscape: Landscape, settings: Settings, keys: np.ndarray, targets: np.ndarray) -> Outcome:
    outcome = Outcome.blank(len(keys), landscape.size, len(targets))
    for run, key in enumerate(keys.tolist()):
        rng = generator(key)
        for _ in range(_MOST_STARTS):
            start = landscape.nearest(rng.uniform(landscape.space.low, landscape.space.high))
            descend(landscape, settings, start, Tally(outcome, run, targets))
            if outcome.cost[run] < np.inf:
                break
    return outcome


def polish(landscape: Landscape, outcome: Outcome, targets: np.ndarray) -> None:
    """Descend from the result of each run. No run gets worse."""
    defaults = {name: setting.default for name, setting in SETTINGS.items()}
    for run, start in enumerate(outcome.solution):
        descend(landscape, defaults, start.copy(), Tally(outcome, run, targets))


def prepare(landscape: Landscape, settings: Settings) -> None:
    import scipy.optimize  # noqa: F401

    start = landscape.nearest(landscape.baseline)
    landscape.costs(start[None])
    landscape.varied_costs(start, np.empty((0, landscape.size)))


solver = Solver(settings=SETTINGS, solve=solve, prepare=prepare)
