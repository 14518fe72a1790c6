"""Many descents side by side. Each step of the loop takes one trial from every slot, and tells it the result.

A descent goes in passes. One can end on a slope if a variable's range is far too wide for it, so another starts from
there, and every other one measures small variables by their own size.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import VECTOR, offset, raw
from hpcopt.kernels.scales import COLUMNS, IS_INTEGER, LOWER, UPPER, nearest
from hpcopt.kernels.streams import uniform
from hpcopt.solvers.lbfgs import directions, gradients, multipliers, perturbation
from hpcopt.solvers.lbfgs.state import (
    NO_GRADIENT,
    PASS,
    ROUND,
    SEARCH,
    START,
    DescentBuffers,
    PerPoint,
    PerRun,
    rows_of,
)
from hpcopt.solvers.run import BUDGET, CONVERGED, RUNNING, STALLED, Outcome, note_targets

MOST_DRAWS = 10_000  # So many starts may be drawn in search of one that has a finite cost.
_ARMIJO, _WOLFE = 1e-4, 0.9  # These shares of the first slope set the conditions on a step.
_MOST_LENGTHENINGS, _MOST_TRIES = 12, 60
_SMALL = 1e-4  # A variable is small if it is below this share of its range.
_LEAST_GAIN = 1e-6  # A pass makes progress if it gains this share of the cost.
_LEAST_STRIDE, _LEAST_TRAVEL = 1e-13, 1e-10  # A shorter step or pass, in scales, ends a descent to a cost of 0.
_FLAT = 1e-4  # A slope below this share of the cost is that of a minimum.
_MOST_PASSES = 200


@internal
def _start(work: DescentBuffers, points: PerPoint, starts: PerRun, slot: Any) -> None:
    """Take the given start or, if there is none or it has failed, a random one. Whole numbers stay as they are."""
    table, rows = raw(points.tables[slot.point]), rows_of(work, slot)
    trial, low, high, scale = rows.trial, rows.low, rows.high, rows.scale
    for entry in range(work.size):
        lower, upper, x = table[entry * COLUMNS + LOWER], table[entry * COLUMNS + UPPER], starts.x[slot.run, entry]
        if slot.draws or np.isnan(x):
            share = uniform(slot.key, slot.draws * work.size + entry)
            x = nearest(table, entry, lower + share * (upper - lower))
        trial[entry] = x
        low[entry], high[entry] = (x, x) if table[entry * COLUMNS + IS_INTEGER] else (lower, upper)
        scale[entry] = high[entry] - low[entry]
    slot.draws += 1


def _take_on(work: DescentBuffers, points: PerPoint, starts: PerRun, slot: Any, run: int) -> None:
    slot.run, slot.point, slot.phase, slot.is_fine = run, starts.points[run], START, False
    slot.evaluations = slot.draws = slot.passed = slot.iterations = slot.pairs = slot.passes = 0
    slot.idle = slot.rounds = slot.stuck = slot.steps = slot.perturbations = 0
    slot.key, slot.is_given, slot.pending = starts.keys[run], not np.isnan(starts.x[run, 0]), RUNNING
    slot.penalty, slot.accuracy = multipliers.FIRST_PENALTY, multipliers.FIRST_ACCURACY
    slot.difference = points.rules[slot.point].difference
    slot.distance, slot.slope, slot.margin = np.inf, np.inf, starts.margins[run]
    for row in range(work.owned):
        work.own[row * VECTOR + slot.lane] = points.own[slot.point, row]
    for one in range(work.limits):
        work.multipliers[slot.lane * work.limits + one] = 0.0
    _start(work, points, starts, slot)


@internal
def _rescale(work: DescentBuffers, slot: Any, is_relaxed: bool) -> bool:
    """Set the scales. Return whether any variable is too small, or too near a bound, to be scaled by its range."""
    rows, is_any = rows_of(work, slot), False
    x, low, high, scale = rows.x, rows.low, rows.high, rows.scale
    for entry in range(work.size):
        span = own = high[entry] - low[entry]
        if not low[entry] < x[entry] < high[entry]:
            own = span if work.forward or is_relaxed else (1e-6 if x[entry] else 1e-12) * span
        elif 0 < abs(x[entry]) < _SMALL * span:
            own = abs(x[entry])
        scale[entry], is_any = own if slot.is_fine else span, is_any or own < span
    return is_any


@internal
def _end_pass(work: DescentBuffers, points: PerPoint, slot: Any) -> int:
    if perturbation.is_under_way(slot):
        return perturbation.end(work, slot)
    rules, size, earlier = points.rules[slot.point], abs(slot.merit), slot.slope
    slot.slope, was_fine = directions.slopes(work, slot)[0], slot.is_fine
    is_gain = slot.before - slot.merit > max(rules.tolerance, _LEAST_GAIN) * abs(slot.before)
    is_gain &= slot.travel > _LEAST_TRAVEL
    slot.idle, slot.passes, slot.is_fine = 0 if is_gain else slot.idle + 1, slot.passes + 1, not was_fine
    has_small = _rescale(work, slot, rules.is_relaxed)
    is_flat = slot.slope <= max(_FLAT, np.sqrt(rules.tolerance)) * size
    if slot.iterations >= rules.iterations or slot.passes >= _MOST_PASSES:
        status = BUDGET
    elif (is_flat and (not has_small or (work.forward and not was_fine))) or not (size or slot.slope):
        status = CONVERGED
    elif slot.idle == 2:
        status = CONVERGED if min(earlier, slot.slope) <= 100 * _FLAT * size else STALLED
    else:
        status = RUNNING
    if work.limits and status != RUNNING:
        slot.pairs = 0 if was_fine and has_small else slot.pairs
        return _end_round(work, slot)
    if status in (CONVERGED, STALLED):
        return perturbation.begin(work, slot, status, slot.merit)
    slot.phase, slot.pairs = PASS, 0
    directions.move(work, slot, 0.0)
    return status


def _end_round(work: DescentBuffers, slot: Any) -> int:
    slot.phase, slot.idle, slot.passes, slot.is_fine = ROUND, 0, 0, False
    _rescale(work, slot, False)
    directions.move(work, slot, 0.0)
    return RUNNING


@internal
def _judge(work: DescentBuffers, points: PerPoint, starts: PerRun, slot: Any) -> int:
    """Judge a trial by its cost, and either ask for its gradient or set a new trial. Return a status."""
    if slot.phase == ROUND:
        status = multipliers.next_round(work, points, slot)
        slot.iterations = 0
        if status == CONVERGED:
            slot.slope = directions.slopes(work, slot)[0]
            return perturbation.begin(work, slot, status, multipliers.merit(work, points, slot))
        if status != RUNNING:
            return status
    slot.new_merit = merit = multipliers.merit(work, points, slot)
    if slot.phase != SEARCH:
        if merit < np.inf:
            slot.wants_gradient = True
        elif slot.phase == START and slot.draws < MOST_DRAWS:
            _start(work, points, starts, slot)
        else:
            return perturbation.end(work, slot) if perturbation.is_under_way(slot) else STALLED
        return RUNNING
    expected, slot.tries = directions.linear_change(work, slot, False), slot.tries + 1
    if merit < slot.merit and merit <= slot.merit + _ARMIJO * expected:
        slot.wants_gradient = True
        return RUNNING
    slot.long = slot.step
    if slot.short:
        slot.step = slot.short if slot.tries >= _MOST_LENGTHENINGS else (slot.short + slot.long) / 2
    else:  # Go to the lowest point of a parabola.
        share = -expected / (2 * (merit - slot.merit - expected)) if expected < 0 else 0.25
        slot.step *= min(max(share, 0.1), 0.5) if share > 0 else 0.1
    directions.move(work, slot, slot.step)
    least = max(points.rules[slot.point].tolerance, 1e-16) * abs(slot.merit)
    if slot.tries >= _MOST_TRIES or not abs(directions.linear_change(work, slot, False)) > least:
        return _end_pass(work, points, slot)
    return RUNNING


@internal
def _advance(work: DescentBuffers, points: PerPoint, slot: Any) -> int:
    """Judge a trial by its gradient, and either lengthen the step or find a new direction. Return a status."""
    rules, is_step, gain = points.rules[slot.point], slot.phase == SEARCH, slot.merit - slot.new_merit
    total, gradient = 0.0, rows_of(work, slot).trial_gradient
    for entry in range(work.size):
        total += gradient[entry]
    if not abs(total) < np.inf:
        if perturbation.is_under_way(slot):
            return perturbation.end(work, slot)
        return NO_GRADIENT if work.forward else STALLED
    if is_step and slot.tries < _MOST_LENGTHENINGS:
        onwards = directions.linear_change(work, slot, True)
        if onwards < _WOLFE * directions.linear_change(work, slot, False):
            slot.short, slot.step = slot.step, (slot.step + slot.long) / 2 if slot.long < np.inf else 4 * slot.step
            directions.move(work, slot, slot.step)
            return RUNNING
    stride = directions.accept(work, slot, is_step)
    slot.travel = slot.travel + stride if is_step else 0.0
    slot.merit, slot.steps = slot.new_merit, slot.steps + is_step
    if not is_step:
        slot.before, slot.reference = slot.merit, abs(slot.merit) / 1000
    most, total = directions.slopes(work, slot)
    if perturbation.is_under_way(slot):
        if perturbation.judge(work, slot, rules.tolerance, is_step, most):
            return perturbation.end(work, slot)
        if not perturbation.is_under_way(slot):  # This point is lower, so it is measured again and kept.
            slot.phase = PASS
            directions.move(work, slot, 0.0)
            return RUNNING
    is_counted = is_step and not perturbation.is_under_way(slot)
    slot.iterations += is_counted
    if (
        work.limits
        and is_counted
        and total <= slot.accuracy * min(max(abs(slot.merit), 1e-6 * rules.spread), rules.spread)
    ):
        slot.pairs = 0 if slot.is_fine else slot.pairs
        return _end_round(work, slot)
    is_slow = is_step and (gain <= rules.tolerance * max(abs(slot.merit), slot.reference) or stride < _LEAST_STRIDE)
    if is_slow or not most or slot.iterations >= rules.iterations:
        return _end_pass(work, points, slot)
    is_first = slot.phase == START
    directions.find_direction(work, slot, np.inf if is_first or not slot.merit else abs(slot.merit) / 10)
    slot.phase, slot.step, slot.short, slot.long, slot.tries = SEARCH, 1.0, 0.0, np.inf, 0
    directions.move(work, slot, 1.0)
    return RUNNING


def _note(work: DescentBuffers, points: PerPoint, slot: Any, goals: np.ndarray, out: Outcome) -> None:
    """Count the trial, and keep it if it is the best so far. One that only tests a minimum is not kept."""
    cost, slot.evaluations = multipliers.standing(work, points, slot), slot.evaluations + 1
    if (cost < out.cost[slot.run] and not perturbation.is_under_way(slot)) or slot.evaluations == 1:
        out.cost[slot.run], trial = cost, rows_of(work, slot).trial
        for entry in range(work.size):
            out.solution[slot.run * work.size + entry] = trial[entry]
        reached = offset(out.reached, slot.run * len(goals))
        slot.passed = note_targets(goals, len(goals), reached, slot.passed, cost, slot.evaluations)


def _conclude(starts: PerRun, slot: Any, status: int, out: Outcome) -> None:
    if status != RUNNING or slot.evaluations >= starts.budgets[slot.run]:
        out.evaluations[slot.run], out.status[slot.run] = slot.evaluations, BUDGET if status == RUNNING else status
        slot.run, slot.wants_gradient = -1, False


@kernel
def descend(
    arrays: DescentBuffers, points: PerPoint, starts: PerRun, slots: np.ndarray, goals: np.ndarray, results: Outcome
) -> None:
    """Run all descents, each of which must have a budget of at least 1."""
    work, out, started = raw(arrays), raw(results), 0
    while True:
        is_busy = is_wanted = False
        for slot in slots:
            if slot.run < 0 and started < len(starts.keys):
                _take_on(work, points, starts, slot, started)
                started += 1
            is_busy |= slot.run >= 0
        if not is_busy:
            return
        gradients.measure(work, slots)
        for slot in slots:
            if slot.run >= 0:
                _note(work, points, slot, goals, out)
                status = NO_GRADIENT if work.values[slot.lane] == -np.inf else _judge(work, points, starts, slot)
                if slot.wants_gradient and slot.evaluations + gradients.price(work) >= starts.budgets[slot.run]:
                    status = BUDGET
                _conclude(starts, slot, status, out)
                is_wanted |= slot.wants_gradient
        if is_wanted:
            gradients.differentiate(work, slots)
        for slot in slots:
            if slot.wants_gradient:
                slot.evaluations, slot.wants_gradient = slot.evaluations + gradients.price(work), False
                _conclude(starts, slot, _advance(work, points, slot), out)
