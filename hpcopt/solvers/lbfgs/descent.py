"""scipy's L-BFGS-B, with each gradient taken by central differences across the lanes, whatever the units.

One pass measures costs against its first, and variables against their range. It can end on a slope if either is far
too large. So another starts from there, and every other one measures small variables by their own size.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.solvers.run import BUDGET, CONVERGED, STALLED, BudgetSpent, Run

_DIFFERENCE = 1e-6  # of a variable's scale
_SMALL = 1e-4  # of a variable's range
_LEAST_GAIN = 1e-6  # of the cost, for a pass to count as progress
_FLAT = 1e-4  # of the cost: a slope under this is a minimum's
_MOST_PASSES = 200


class _Pass(NamedTuple):
    end: np.ndarray
    cost: float
    slope: float = 0.0  # the most that one variable, moved by its scale, would gain if the cost were linear
    iterations: int = 0


def descend(run: Run, tolerance: float, iterations: int, start: np.ndarray, cost: float) -> tuple[np.ndarray, int]:
    """The end, which may lie between the points of a lattice, and a status. Whole numbers stay as they are."""
    variables = run.variables
    low, high = (np.where(variables.is_integer, start, bound) for bound in (variables.lower, variables.upper))
    latest, span, idle, is_fine = _Pass(start, cost), high - low, 0, False
    for _ in range(_MOST_PASSES):
        scale = np.where(_is_small(latest.end, low, span) & is_fine, np.abs(latest.end), span)
        before, latest = latest, _one_pass(run, tolerance, iterations, latest, low, high, scale)
        iterations, is_fine = iterations - max(1, latest.iterations), not is_fine
        is_flat = latest.slope <= _FLAT * abs(latest.cost) and (scale == span).all()
        idle = 0 if before.cost - latest.cost > max(tolerance, _LEAST_GAIN) * abs(before.cost) else idle + 1
        if iterations <= 0:
            break
        if not variables.on_lattice.any() and (inside := _off_the_bounds(run, latest, low, high)):
            latest, idle, is_fine = inside, 0, True
        elif (is_flat and not _is_small(latest.end, low, span).any()) or not (latest.cost or latest.slope):
            return latest.end, CONVERGED
        elif idle == 2:
            is_level = min(before.slope, latest.slope) <= 100 * _FLAT * abs(latest.cost)
            return latest.end, CONVERGED if is_level or _is_bracketed(run, latest, low, high) else STALLED
    return latest.end, BUDGET


def _is_small(point: np.ndarray, low: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Where a difference by the range is too coarse, though the value is neither at its bound nor a rounded 0."""
    return (np.abs(point) < _SMALL * span) & (np.minimum(np.abs(point), point - low) > 1e-13 * span)


def _is_bracketed(run: Run, latest: _Pass, low: np.ndarray, high: np.ndarray) -> bool:
    """At a minimum of 0 no slope is small beside the cost. Instead, a tiny step any way raises the cost many times."""
    reach = 10 * _DIFFERENCE * (high - low)
    sides = np.array([np.maximum(latest.end - reach, low), np.minimum(latest.end + reach, high)])
    run.spend(sides.size)
    rises = run.landscape.varied_costs(latest.end, sides) - latest.cost
    return bool((rises >= 0).all() and rises.max() >= abs(latest.cost))


def _off_the_bounds(run: Run, latest: _Pass, low: np.ndarray, high: np.ndarray) -> _Pass | None:
    """A better point so close to a bound that a difference by the range stepped over it, if there is one."""
    span, end = high - low, latest.end
    inwards = span * ((end - low < 1e-14 * span) * 1.0 - (end == high))
    if not inwards.any():
        return None
    sides = end + np.outer([1e-9, 1e-12], inwards)
    run.spend(sides.size)
    costs = run.landscape.varied_costs(end, sides)
    side, entry = np.unravel_index(np.argmin(costs), costs.shape)
    if costs[side, entry] >= latest.cost - _LEAST_GAIN * abs(latest.cost):
        return None
    return _Pass(np.where(np.arange(len(end)) == entry, sides[side], end), float(costs[side, entry]))


def _one_pass(
    run: Run, tolerance: float, iterations: int, start: _Pass, low: np.ndarray, high: np.ndarray, scale: np.ndarray
) -> _Pass:
    from scipy.optimize import fmin_l_bfgs_b

    span, difference, is_relaxed = high - low, _DIFFERENCE * scale, run.variables.on_lattice.any()
    if start.slope:  # so that the first step aims to gain a tenth of the cost, and not to cross the whole range
        scale = scale * np.clip(abs(start.cost) / start.slope / 100, 1e-12, 1)
    divisor, origin = np.where(scale > 0, scale, 1), np.where(scale < span, start.end, low)
    # Scaled, the search is the same whatever the units. Its tolerance turns absolute for costs under 1, hence 1000.
    unit, lowest = abs(start.cost) / 1000 or 1.0, start

    def cost_and_gradient(shares: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal lowest
        centre = np.clip(origin + shares * scale, low, high)
        if not is_relaxed:
            cost = run.cost(centre[None])
        elif run.left < 2 * len(centre) + 2:  # points between the lattice's are no solutions, so round while we can
            run.cost(lowest.end[None])
            raise BudgetSpent
        else:
            run.spend(1)
            cost = run.landscape.costs(centre[None])
            lowest = _Pass(centre, cost[0]) if cost[0] < lowest.cost else lowest
        if not np.isfinite(cost[0]):  # a finite wall, so that the line search backs away
            return (start.cost + 1000 * unit) / unit, np.zeros(len(shares))
        ends = np.array([np.maximum(centre - difference, low), np.minimum(centre + difference, high)])
        run.spend(ends.size)
        costs = run.landscape.varied_costs(centre, ends)
        ends, costs = np.where(costs < np.inf, ends, centre), np.where(costs < np.inf, costs, cost)
        width = ends[1] - ends[0]
        return cost[0] / unit, (costs[1] - costs[0]) * scale / np.where(width > 0, width, 1) / unit

    floor, ceiling = (low - origin) / divisor, np.where(span > 0, (high - origin) / divisor, 1)
    shares, cost, facts = fmin_l_bfgs_b(
        cost_and_gradient,
        (start.end - origin) / divisor,
        bounds=list(zip(floor, ceiling, strict=True)),
        factr=tolerance / np.finfo(float).eps,
        pgtol=0,
        maxiter=iterations,
        maxfun=30 * iterations,
    )
    room = np.minimum(np.where(facts["grad"] > 0, shares - floor, ceiling - shares), difference / _DIFFERENCE / divisor)
    slope = float(np.max(np.abs(facts["grad"]) * room)) * unit
    if not cost * unit < start.cost:
        return start._replace(slope=slope, iterations=facts["nit"])
    return _Pass(np.clip(origin + shares * scale, low, high), cost * unit, slope, facts["nit"])
