"""Many descents of one likelihood in step, so that their solves share the lanes. None depends on any other.

In each round, every descent has its trial point solved. Those that move there get a Jacobian, from solves that follow
the same plan of steps. Then each proposes its next trial.

In a curved valley, a straight step climbs the wall. A slow descent therefore tries such a step a second time, bent by
what the first try showed of the curve: a second-order correction, which needs no new Jacobian.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import offset, raw
from hpcopt.problems.likelihood import terms
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.solvers.lm import trust_region
from hpcopt.solvers.lm.jacobians import linearise
from hpcopt.solvers.lm.lengths import first_nudges
from hpcopt.solvers.lm.state import (
    CORRECTED,
    GAIN,
    IS_FRESH,
    IS_SLOW,
    ITERATIONS,
    LEAST_RTOL,
    LENGTH,
    MILESTONE,
    MISFIT,
    MOST,
    PASSED,
    PLAIN,
    PLAIN_COST,
    RADIUS,
    REPEATED,
    RESTORED,
    SINCE,
    TRIAL,
    Buffers,
    Descents,
    Rules,
    dataset_of,
    jacobian_of,
    notes_of,
)  # fmt: skip
from hpcopt.solvers.run import BUDGET, CONVERGED, RUNNING, STALLED, note_targets
from hpcopt.stepping import adaptive, layout

_LOOSE = 1e-4  # the integrator's tolerance while a descent is far from its end
_CLOSE_GAIN, _CONVERGED_GAIN = 1e-4, 1e-2
_SLOW = 0.01  # of the misfit. Smaller gains mean large residuals, where the Gauss-Newton matrix needs correcting
_PATIENCE = 15  # iterations in which a descent must gain ten times the least gain that counts
_QUICK = 8  # Most descents end within so many iterations, and correcting their steps would only cost solves.
_MOST_ROWS, _MOST_NUMBERS = 256, 4_000_000


def descend(
    objective: LikelihoodObjective,
    starts: np.ndarray,
    rules: Rules = Rules(),  # noqa: B008
    held: np.ndarray | None = None,
    datasets: np.ndarray | None = None,
    targets: np.ndarray | None = None,
    evaluations: np.ndarray | None = None,
) -> Descents:
    """`starts` are whole candidates; see kernels/likelihood.py. `evaluations` are those already counted."""
    fit, variables, (count, size) = objective.likelihood, objective.variables, starts.shape
    targets = np.empty(0) if targets is None else targets
    options, sides, width = fit.options, 1 + objective.may_jump, variables.size
    upper = np.where(variables.is_integer, variables.lower, variables.upper)
    found = Descents(
        np.array(starts, float, order="C"),
        np.full(count, -1) if held is None else np.array(held, np.int64),
        np.tile(fit.data, (count, 1)) if datasets is None else np.ascontiguousarray(datasets),
        np.full(count, np.inf),
        np.zeros(count) if evaluations is None else np.array(evaluations, float),
        np.full(count, RUNNING),
        np.full((count, len(targets)), np.nan),
        np.zeros((count, size)),
        np.zeros((count, size, size)),
        np.array(starts, float, order="C"),
        np.array(starts, float, order="C"),
        np.zeros((count, width)),
        np.zeros((count, width)),
        np.ascontiguousarray(first_nudges(starts[:, :width], upper - variables.lower, objective.may_jump)),
        np.zeros((count, IS_FRESH + 1)),
    )
    values, plan = (
        options.time_count * (options.rows.states + options.rows.outputs),
        options.step_limit + options.time_count + 1,
    )
    most = max(1, min(count, _MOST_ROWS, _MOST_NUMBERS // (values + plan + len(fit.now) * width)))
    room = max(1, min(most, _MOST_ROWS // (sides * width), _MOST_NUMBERS // (values * sides * width)))
    solves = room * sides * width
    space = Buffers(
        lower=variables.lower,
        upper=upper,
        targets=targets,
        target_count=len(targets),
        sides=sides,
        plan_size=plan,
        room=room,
        plans=np.empty(most * plan),
        records=np.empty(max(most, solves) * options.rows.record_size),
        centres=np.empty(most * values),
        values=np.empty(solves * values),
        nudged=np.empty(solves),
        jacobians=np.empty(most * len(fit.now) * width),
        slots=np.arange(most),
        spare=np.empty(size * (size + 1)),
        work=np.empty(size * (size + trust_region.WORK_ROWS)),
        active=np.empty(most, np.int64),
        moved=np.empty(most, np.int64),
    )
    try:
        _descend(
            fit, rules._replace(is_far=rules.is_far and sides == 1), found, space, count, most, objective.space.stop
        )
    except Exception as error:
        raise objective.explained(error) from None
    return found


def _end(fit: Likelihood, found: Descents, number: int, status: int) -> None:
    """A descent on rough solves starts again from where it is, on exact ones."""
    notes = notes_of(found, number)
    if not notes[LEAST_RTOL]:
        found.status[number] = status
    notes[LEAST_RTOL], notes[IS_FRESH], notes[TRIAL] = 0.0, 1.0, PLAIN
    for entry in range(fit.size):
        found.trial[number * fit.size + entry] = found.x[number * fit.size + entry]


def _step(fit: Likelihood, found: Descents, space: Buffers, number: int, slope: Any) -> tuple[float, float, float]:
    size, variables, notes = fit.size, fit.variables, notes_of(found, number)
    return trust_region.propose(
        offset(found.x, number * size), offset(found.gradient, number * size), slope,
        offset(found.matrix, number * size * size), size, space.lower, space.upper,
        offset(found.widths, number * variables), variables, found.held[number], notes[RADIUS],
        notes[ITERATIONS] >= _QUICK, space.work, offset(found.trial, number * size),
    )  # fmt: skip


def _tries_again(fit: Likelihood, rules: Rules, found: Descents, space: Buffers, place: int, cost: float) -> bool:
    """Replace a disappointing plain step by its correction, or a correction that did worse by the plain step."""
    number, size = space.active[place], fit.size
    notes, trial = notes_of(found, number), offset(found.trial, number * size)
    x, plain = offset(found.x, number * size), offset(found.plain, number * size)
    if notes[TRIAL] == CORRECTED and notes[PLAIN_COST] < min(cost, found.cost[number]):
        notes[TRIAL] = RESTORED
        for entry in range(fit.variables):
            trial[entry] = plain[entry]
        return True
    is_poor = found.cost[number] - 0.75 * notes[GAIN] < cost < np.inf
    if notes[TRIAL] != PLAIN or notes[ITERATIONS] < _QUICK or not is_poor:
        notes[TRIAL] = PLAIN
        return False
    values, slope = offset(space.centres, place * fit.options.values_size), space.spare
    data, matrix = dataset_of(fit, found, number), offset(found.matrix, number * size * size)
    for entry in range(fit.variables):
        plain[entry] = trial[entry]
    jacobian = jacobian_of(fit, space, place)
    terms.linearise(fit, plain, values, data, jacobian, rules.expected, slope, offset(slope, size))
    for entry in range(fit.variables):
        for other in range(fit.variables):
            slope[entry] -= matrix[entry * size + other] * (trial[other] - x[other])
    _step(fit, found, space, number, slope)
    foreseen = cost
    for entry in range(fit.variables):
        rise = slope[entry]
        for other in range(fit.variables):
            rise += matrix[entry * size + other] * ((trial[other] + plain[other]) / 2 - x[other])
        foreseen += rise * (trial[entry] - plain[entry])
    # A correction is worth its solve only if it promises to win back most of what the plain step has lost.
    if cost - foreseen > 0.9 * (cost - found.cost[number] + notes[GAIN]):
        notes[TRIAL], notes[PLAIN_COST] = CORRECTED, cost
        return True
    for entry in range(fit.variables):
        trial[entry] = plain[entry]
    return False


def _judge(fit: Likelihood, rules: Rules, found: Descents, space: Buffers, place: int) -> bool:
    """Take or refuse a trial that has been solved, and resize the trust region. Returns whether it was taken."""
    number, cost, misfit = space.active[place], np.inf, 0.0
    notes, trial = notes_of(found, number), offset(found.trial, number * fit.size)
    if terms.is_solved(fit, space.records, place):
        values = offset(space.centres, place * fit.options.values_size)
        cost, misfit = terms.total_cost(fit, trial, values, dataset_of(fit, found, number))
    found.evaluations[number] += 1
    if notes[TRIAL] == REPEATED:
        return True
    if notes[IS_FRESH]:
        notes[RADIUS], notes[MILESTONE], notes[SINCE], found.cost[number] = rules.radius, cost, 0, cost
        if cost == np.inf:
            _end(fit, found, number, STALLED)
            return False
    elif _tries_again(fit, rules, found, space, place, cost):
        return False
    else:
        gain = found.cost[number] - cost
        if gain < 0.25 * notes[GAIN]:
            notes[RADIUS] = 0.25 * notes[LENGTH]
        elif gain > 0.75 * notes[GAIN]:
            notes[RADIUS] = max(notes[RADIUS], 2 * notes[LENGTH])
        if not gain > 0:
            # So small a gain is lost in the integrator's error, and no shorter step can show one.
            if notes[GAIN] < _CLOSE_GAIN * min(1.0, notes[MISFIT]):
                _end(fit, found, number, CONVERGED if notes[MOST] < _CONVERGED_GAIN else STALLED)
            return False
    notes[IS_SLOW] = not notes[IS_FRESH] and found.cost[number] - cost < _SLOW * misfit
    found.cost[number], notes[MISFIT], notes[IS_FRESH] = cost, misfit, 0.0
    for entry in range(fit.variables):  # `trial` keeps the step until the next is proposed
        found.x[number * fit.size + entry], trial[entry] = (
            trial[entry],
            trial[entry] - found.x[number * fit.size + entry],
        )
    for column in range(fit.columns if notes[ITERATIONS] + 1 >= _QUICK else 0):
        # A correction must weigh the columns as the matrix does.
        if fit.spread[column] >= fit.variables:
            values, data = offset(space.centres, place * fit.options.values_size), dataset_of(fit, found, number)
            sd = terms.column_cost(fit, offset(found.x, number * fit.size), values, data, column)[2]
            found.plain[number * fit.size + fit.spread[column]] = np.log(sd)
    if not notes[LEAST_RTOL]:
        reached, passed = offset(found.reached, number * space.target_count), int(notes[PASSED])
        notes[PASSED] = note_targets(
            space.targets, space.target_count, reached, passed, cost, found.evaluations[number]
        )
    return True


def _propose(fit: Likelihood, rules: Rules, found: Descents, space: Buffers, number: int) -> None:
    notes, cost, gradient = notes_of(found, number), found.cost[number], offset(found.gradient, number * fit.size)
    notes[GAIN], notes[MOST], notes[LENGTH] = _step(fit, found, space, number, gradient)
    # A likelihood has units of its own. But with a given sd that is far too large, all gains are small in them.
    unit, is_loose = min(1.0, notes[MISFIT]), notes[LEAST_RTOL] > 0
    notes[ITERATIONS], notes[SINCE] = notes[ITERATIONS] + 1, notes[SINCE] + 1
    if notes[MILESTONE] - cost > 10 * _CLOSE_GAIN * unit + 1e-4 * notes[MISFIT] * is_loose:
        notes[MILESTONE], notes[SINCE] = cost, 0
    if notes[MOST] <= (_CLOSE_GAIN if is_loose else rules.tolerance) * unit:
        _end(fit, found, number, CONVERGED)
    elif notes[SINCE] >= _PATIENCE or not abs(notes[GAIN]) < np.inf:
        _end(fit, found, number, CONVERGED if notes[MOST] < _CONVERGED_GAIN else STALLED)
    elif notes[ITERATIONS] > rules.iterations or found.evaluations[number] + 1 + is_loose > rules.budget:
        _end(fit, found, number, BUDGET)


@kernel
def _descend(
    arrays: Likelihood, rules: Rules, descents: Descents, buffers: Buffers, count: int, most: int, stop: np.ndarray
) -> None:
    fit, found, space, waiting, used = raw(arrays), raw(descents), raw(buffers), 0, 0
    exact = fit.record[fit.options.rows.scalars - fit.options.rows.controls + layout.RTOL]
    is_far, solves = rules.is_far and exact < _LOOSE and not fit.options.is_discrete, space.sides * fit.variables
    while used or waiting < count:
        if stop[0]:
            raise InterruptedError
        while used < most and waiting < count:
            notes, has_room = notes_of(found, waiting), found.evaluations[waiting] + 1 < rules.budget
            notes[IS_FRESH], notes[LEAST_RTOL] = 1.0, _LOOSE if is_far and has_room else 0.0
            space.active[used], used, waiting = waiting, used + 1, waiting + 1
        for place in range(used):
            number = space.active[place]
            trial, least_rtol = offset(found.trial, number * fit.size), notes_of(found, number)[LEAST_RTOL]
            terms.fill(fit, space.records, place, trial, place * space.plan_size, least_rtol)
        adaptive.integrate(fit.options, space.records, used, space.centres, space.plans, adaptive.PLANNING)
        moved = 0
        for place in range(used):
            if _judge(fit, rules, found, space, place):
                number = space.active[place]
                if found.evaluations[number] + solves + (notes_of(found, number)[LEAST_RTOL] > 0) > rules.budget:
                    _end(fit, found, number, BUDGET)
                else:
                    space.moved[moved], moved = place, moved + 1
        for first in range(0, moved, space.room):
            linearise(fit, rules, found, space, first, min(space.room, moved - first))
        for place in range(used - 1, -1, -1):
            number = space.active[place]
            notes = notes_of(found, number)
            if notes[TRIAL] != PLAIN:
                if found.evaluations[number] + 1 + (notes[LEAST_RTOL] > 0) > rules.budget:
                    _end(fit, found, number, BUDGET)
            elif not notes[IS_FRESH]:
                _propose(fit, rules, found, space, number)
            if found.status[number] != RUNNING:
                used -= 1
                space.active[place] = space.active[used]
                space.slots[place], space.slots[used] = space.slots[used], space.slots[place]
