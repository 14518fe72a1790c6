"""Constraints by the augmented Lagrangian (Birgin and Martínez, 2014, chapter 4).

A round minimises the cost plus a smooth penalty. Its end gives better Lagrange multipliers, which shift the penalty so
that it need not grow without bound. It starts from the sizes of the cost and the constraints, so it knows no units.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.constraints import excess, rank
from hpcopt.kernels.memory import VECTOR, offset
from hpcopt.problems.objective import Objective
from hpcopt.solvers.lbfgs.state import DescentBuffers, PerPoint
from hpcopt.solvers.run import BUDGET, CONVERGED, RUNNING, STALLED

FIRST_PENALTY, _GROWTH = 100.0, 5.0
_ENOUGH_PROGRESS = 0.25  # The penalty grows unless a round leaves only this share of the distance from the limits.
FIRST_ACCURACY, _SHARPENING, _FINEST = 0.1, 0.3, 1e-3  # A round ends at a slope of this share of the cost.
_GAP = 1e-6  # The distances from the limits may be worth this share of the cost.
_MARGIN = 1e-9  # No descent comes nearer to a limit than this share of its size, so a finer limit is moved inwards.
_MOST_ROUNDS, _MOST_STUCK = 100, 6
_PROBES = 8


def usual_sizes(objective: Objective) -> tuple[float, np.ndarray, np.ndarray]:
    """Measure how the cost and each constraint vary between a few fixed candidates, and set each value's stiffness."""
    variables, kinds = objective.variables, objective.constraints.kinds
    if not objective.is_constrained:
        return 0.0, np.empty(0), np.empty(0)
    if "sizes" not in objective.memo:
        levels = variables.lower + np.linspace(0, 1, _PROBES)[:, None] * (variables.upper - variables.lower)
        probes = np.vstack([variables.nearest(levels), objective.scattered(np.random.default_rng(0), _PROBES)])
        spreads = _spreads(np.column_stack(objective.measure(probes)))
        counts, sizes = np.bincount(kinds), np.zeros(kinds.max() + 1)
        np.maximum.at(sizes, kinds, spreads[1:])
        spread, sizes = spreads[0] or 1.0, np.where(sizes > 0, sizes, 1.0)[kinds]
        objective.memo["sizes"] = spread, sizes, spread / sizes**2 / counts[kinds]
    found: tuple[float, np.ndarray, np.ndarray] = objective.memo["sizes"]
    return found


def _spreads(rows: np.ndarray) -> np.ndarray:
    """Return the interquartile range of each column's finite values or, if that is tiny, their whole range."""
    ordered, columns = np.sort(np.where(np.isfinite(rows), rows, np.nan), axis=0), np.arange(rows.shape[1])
    last = np.maximum(np.isfinite(rows).sum(axis=0) - 1, 0)
    inner, whole = (ordered[last - cut, columns] - ordered[cut, columns] for cut in (last // 4, 0 * last))
    return np.nan_to_num(np.where(inner > 1e-3 * whole, inner, whole))


def _value(work: DescentBuffers, points: PerPoint, slot: Any, one: int) -> float:
    return work.values[(1 + one) * VECTOR + slot.lane] + slot.margin * points.sizes[slot.point, one]


def _shifted(work: DescentBuffers, points: PerPoint, slot: Any, one: int) -> float:
    margin = max(0.0, _MARGIN * points.sizes[slot.point, one] - points.rules[slot.point].feasibility / 2)
    return _value(work, points, slot, one) + margin


@internal
def standing(work: DescentBuffers, points: PerPoint, slot: Any) -> float:
    """Return the trial's cost, its rank if it is not feasible, or infinity if it has neither."""
    values, largest, total = offset(work.values, slot.lane), 0.0, 0.0
    if not work.limits:
        return values[0] if abs(values[0]) < np.inf else np.inf
    for one in range(work.limits):
        value = _value(work, points, slot, one)
        largest, total = max(largest, value), total + excess(value)
    slot.violation = largest
    return rank(values[0], largest, total, points.rules[slot.point].feasibility)


@internal
def merit(work: DescentBuffers, points: PerPoint, slot: Any) -> float:
    """Return the augmented Lagrangian at the trial, and fill in the `weights` of its gradient."""
    multipliers, weights = offset(work.multipliers, slot.lane * work.limits), offset(work.weights, slot.lane)
    total, weights[0] = work.values[slot.lane], 1.0
    for one in range(work.limits):
        value, multiplier = _shifted(work, points, slot, one), multipliers[one]
        stiffness = slot.penalty * points.stiffness[slot.point, one]
        weights[(1 + one) * VECTOR] = weight = excess(multiplier + stiffness * value)
        if weight:
            total += value * (multiplier + weight) / 2
        elif multiplier:
            total -= multiplier * multiplier / (2 * stiffness)
    return total if abs(total) < np.inf else np.inf


@internal
def next_round(work: DescentBuffers, points: PerPoint, slot: Any) -> int:
    """Update the multipliers at the end of a round, and return a status."""
    multipliers, rules = offset(work.multipliers, slot.lane * work.limits), points.rules[slot.point]
    distance = gap = 0.0
    for one in range(work.limits):
        value, stiffness = _shifted(work, points, slot, one), slot.penalty * points.stiffness[slot.point, one]
        distance = max(distance, abs(max(value, -multipliers[one] / stiffness)) / points.sizes[slot.point, one])
        multipliers[one] = max(0.0, multipliers[one] + stiffness * value)
        gap += multipliers[one] * abs(value) if multipliers[one] else 0.0
    is_feasible, size = slot.violation <= rules.feasibility, max(abs(work.values[slot.lane]), _GAP * rules.spread)
    if is_feasible and gap <= _GAP * size and slot.accuracy <= _FINEST:
        return BUDGET if slot.iterations >= rules.iterations else CONVERGED
    slot.stuck = slot.stuck + 1 if distance > 0.99 * slot.distance and slot.penalty > 1e3 * FIRST_PENALTY else 0
    if distance > _ENOUGH_PROGRESS * slot.distance and not (is_feasible and gap <= _GAP * size):
        slot.penalty *= _GROWTH
    slot.distance, slot.accuracy, slot.rounds = distance, max(_SHARPENING * slot.accuracy, _FINEST), slot.rounds + 1
    return STALLED if slot.stuck >= _MOST_STUCK or slot.rounds >= _MOST_ROUNDS else RUNNING
