"""scipy's L-BFGS-B, with each gradient taken by central differences across the lanes. Also the `polish` step."""

from typing import NamedTuple

import numpy as np

from hpcopt.parameters import Parameter, whole
from hpcopt.problems.landscape import Landscape
from hpcopt.solvers.base import Outcome, Settings, Solver, Tally, generator

SETTINGS = {"iterations": whole(1000), "tolerance": Parameter(1e-12, at_least=0)}
_DIFFERENCE = 1e-6  # of a variable's scale
_SMALL = 1e-4  # of a variable's range
_LEAST_GAIN = 1e-6  # of the cost, for a descent to count as progress
_FLAT = 1e-4  # of the cost: a slope under this is a minimum's
_MOST_DESCENTS = 40
_MOST_STARTS = 1000  # drawn in search of one that has a finite cost


class _Descent(NamedTuple):
    end: np.ndarray
    cost: float
    slope: float  # the most that one variable, moved by its scale, would gain if the cost were linear
    iterations: int


def descend(landscape: Landscape, settings: Settings, start: np.ndarray, tally: Tally) -> None:
    """Offers the tally the start and the end. On a lattice, the points between are not solutions."""
    low, high = landscape.space.low, landscape.space.high
    span, first_cost = high - low, landscape.costs(start[None])
    tally.offer(start[None], first_cost)
    if not np.isfinite(first_cost[0]) or not span.any():
        return
    # A descent measures costs against its first, and variables against their range. It can end on a slope if either
    # is far too large. So another starts from there, and every other one measures small variables by their own size.
    latest, left, idle = _Descent(start, float(first_cost[0]), 0.0, 0), settings["iterations"], 0
    is_fine = False
    for _ in range(_MOST_DESCENTS):
        scale = np.where(_is_small(latest.end, low, span) & is_fine, np.abs(latest.end), span)
        before, latest = latest, _descend_once(landscape, settings["tolerance"], left, latest, scale, tally)
        left -= max(1, latest.iterations)
        if not landscape.on_lattice and (inside := _off_the_bounds(landscape, latest, tally)):
            latest, idle, is_fine = inside, 0, True
            continue
        is_fine = not is_fine
        idle = 0 if before.cost - latest.cost > max(settings["tolerance"], _LEAST_GAIN) * abs(before.cost) else idle + 1
        is_flat = latest.slope <= _FLAT * abs(latest.cost) and (scale == span).all()
        if left <= 0 or idle == 2 or not latest.cost or (is_flat and not _is_small(latest.end, low, span).any()):
            break
    end = landscape.nearest(latest.end)
    cost = landscape.costs(end[None])
    tally.offer(end[None], cost)
    if landscape.on_lattice:
        _settle(landscape, end, cost, settings["iterations"], tally)


def _off_the_bounds(landscape: Landscape, latest: _Descent, tally: Tally) -> _Descent | None:
    """A better point so close to a bound that a difference by the range stepped over it, if there is one."""
    low, high = landscape.space.low, landscape.space.high
    inwards = (high - low) * ((latest.end - low < 1e-14 * (high - low)) * 1.0 - (latest.end == high))
    entries = np.tile(np.flatnonzero(inwards), 2)
    if not len(entries) or len(entries) * landscape.size > 10**7:
        return None
    candidates = np.tile(latest.end, (len(entries), 1))
    candidates[np.arange(len(entries)), entries] += np.repeat([1e-9, 1e-12], len(entries) // 2) * inwards[entries]
    costs = landscape.costs(candidates)
    tally.offer(candidates, costs)
    if costs.min() >= latest.cost - _LEAST_GAIN * abs(latest.cost):
        return None
    return _Descent(candidates[np.argmin(costs)], float(costs.min()), 0.0, 0)


def _is_small(point: np.ndarray, low: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Where a difference by the range is too coarse, though the value is neither at its bound nor a rounded 0."""
    return (np.abs(point) < _SMALL * span) & (np.minimum(np.abs(point), point - low) > 1e-13 * span)


def _descend_once(
    landscape: Landscape, tolerance: float, iterations: int, start: _Descent, scale: np.ndarray, tally: Tally
) -> _Descent:
    from scipy.optimize import fmin_l_bfgs_b

    low, high = landscape.space.low, landscape.space.high
    span, difference = high - low, _DIFFERENCE * scale
    if start.slope:  # so that the first step aims to gain a tenth of the cost, and not to cross the whole range
        scale = scale * np.clip(abs(start.cost) / start.slope / 100, 1e-12, 1)
    divisor = np.where(scale > 0, scale, 1)
    origin = np.where(scale < span, start.end, low)
    # Scaled, the search is the same whatever the units. Its tolerance turns absolute for costs under 1, hence 1000.
    unit = abs(start.cost) / 1000 or 1.0

    def cost_and_gradient(shares: np.ndarray) -> tuple[float, np.ndarray]:
        centre = np.clip(origin + shares * scale, low, high)
        cost = landscape.costs(centre[None])
        if landscape.on_lattice:
            tally.count(1)
        else:
            tally.offer(centre[None], cost)
        if not np.isfinite(cost[0]):  # a finite wall, so that the line search backs away
            return (start.cost + 1000 * unit) / unit, np.zeros(len(shares))
        ends = np.array([np.maximum(centre - difference, low), np.minimum(centre + difference, high)])
        costs = landscape.varied_costs(centre, ends)
        tally.count(costs.size)
        ends, costs = np.where(costs < np.inf, ends, centre), np.where(costs < np.inf, costs, cost)
        width = ends[1] - ends[0]
        return cost[0] / unit, (costs[1] - costs[0]) * scale / np.where(width > 0, width, 1) / unit

    lowest, highest = (low - origin) / divisor, np.where(span > 0, (high - origin) / divisor, 1)
    shares, cost, facts = fmin_l_bfgs_b(
        cost_and_gradient,
        (start.end - origin) / divisor,
        bounds=list(zip(lowest, highest, strict=True)),
        factr=tolerance / np.finfo(float).eps,
        pgtol=0,
        maxiter=iterations,
        maxfun=30 * iterations,
    )
    room = np.minimum(
        np.where(facts["grad"] > 0, shares - lowest, highest - shares), difference / _DIFFERENCE / divisor
    )
    slope = float(np.max(np.abs(facts["grad"]) * room)) * unit
    if not cost * unit < start.cost:
        return start._replace(slope=slope, iterations=facts["nit"])
    return _Descent(np.clip(origin + shares * scale, low, high), cost * unit, slope, facts["nit"])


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
